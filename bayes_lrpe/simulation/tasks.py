"""Run independent tasks on threads, processes or a cluster, and keep what has finished."""

import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import cloudpickle
import numba
import numpy as np

from bayes_lrpe.simulation.cache import ResultCache, task_key
from bayes_lrpe.support.errors import DataError

Task = TypeVar("Task")
Finished = Generator[tuple[int, np.ndarray], None, None]


@dataclass(frozen=True)
class Runner:
    """Where tasks run, and where their results are kept.

    Parameters
    ----------
    executor : concurrent.futures.Executor or distributed.Client, optional
        It is left open. The default is a pool of as many threads as numba is set to use.
    cache : path, optional
        A folder for finished results. A call that was interrupted resumes from it.
    progressbar : bool
        Whether to show progress, on a terminal or in a notebook.
    """

    executor: Any = None
    cache: str | os.PathLike[str] | None = None
    progressbar: bool = False

    def __post_init__(self) -> None:
        if not (self.executor is None or isinstance(self.executor, Executor) or _is_client(self.executor)):
            raise DataError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {self.executor!r}. "
                "Pass, for example, ProcessPoolExecutor(4) or distributed.Client(address), "
                "or leave it out to use threads."
            )
        if not (self.cache is None or isinstance(self.cache, str | os.PathLike)):
            raise DataError(f"cache must be the path of a folder, not {self.cache!r}.")

    def map(
        self, function: Callable[[Task], np.ndarray], tasks: Iterable[Task], description: str = ""
    ) -> list[np.ndarray]:
        """Return `function(task)` for each task, in the order of `tasks`.

        `function` must depend on nothing but its task, because a task may be run twice, or not at all if
        it is in the cache. An exception, or Ctrl-C, cancels the tasks that have not started. `description`
        labels the progress bar; without one there is no bar.
        """
        tasks = list(tasks)
        cache = None if self.cache is None else ResultCache(self.cache)
        keys = [task_key(function, task) for task in tasks] if cache else []
        stored = [cache.load(key) for key in keys] if cache else []
        results = {index: result for index, result in enumerate(stored) if result is not None}
        pending = {index: task for index, task in enumerate(tasks) if index not in results}
        with (
            _progress(description if self.progressbar and pending else "", len(results), len(tasks)) as tick,
            closing(self._run(function, pending)) as finished,
        ):
            for index, result in finished:
                results[index] = np.asarray(result)
                if cache:
                    cache.store(keys[index], results[index])
                tick()
        return [results[index] for index in range(len(tasks))]

    def _run(self, function: Callable[[Task], np.ndarray], tasks: dict[int, Task]) -> Finished:
        """Yield each task's number and result as it finishes."""
        if _is_client(self.executor):
            yield from _submit(self.executor.get_executor(pure=False), function, tasks)
        elif self.executor is not None:
            yield from _submit(self.executor, function, tasks)
        elif (n_threads := min(thread_count(), len(tasks))) <= 1:
            yield from ((index, function(task)) for index, task in tasks.items())
        else:
            with ThreadPoolExecutor(n_threads, thread_name_prefix="bayes_lrpe") as pool:
                yield from _submit(pool, function, tasks)


def thread_count() -> int:
    """Return `numba.get_num_threads()` without starting numba's threads, after which a fork is unsafe."""
    try:
        numba.threading_layer()
    except ValueError:
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def _is_client(executor: object) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def _submit(executor: Executor, function: Callable[[Task], np.ndarray], tasks: dict[int, Task]) -> Finished:
    futures: dict[Future[np.ndarray], int] = {}
    try:
        for index, task in tasks.items():
            if isinstance(executor, ThreadPoolExecutor):
                futures[executor.submit(function, task)] = index
            else:
                futures[executor.submit(_unpack_and_run, _pack(function, task))] = index
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        # Last first, or a worker that becomes free would keep starting the next task in the queue.
        for future in reversed(futures):
            future.cancel()


def _pack(function: Callable[[Task], np.ndarray], task: Task) -> bytes:
    """Serialise with cloudpickle, which unlike pickle can send lambdas and functions from a notebook."""
    try:
        return cloudpickle.dumps((function, task))
    except Exception as error:
        raise DataError(
            f"A task cannot be sent to the executor's workers ({error}). Make your functions refer only to "
            "plain values, or leave out executor."
        ) from error


def _unpack_and_run(payload: bytes) -> np.ndarray:
    function, task = cloudpickle.loads(payload)
    return function(task)


@contextmanager
def _progress(description: str, done: int, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar if there is a description and someone to see it, and yield the call that advances it."""
    if description:
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        console = Console(stderr=True)
        if console.is_terminal or console.is_jupyter:
            with Progress(console=console, transient=True, redirect_stdout=False) as progress:
                bar = progress.add_task(escape(description), total=total, completed=done)
                yield lambda: progress.advance(bar)
            return
    yield lambda: None
