"""Run independent tasks on threads, processes or a cluster, and keep what has finished."""

import os
import sys
import threading
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import cloudpickle
import numba
import numpy as np

from bayes_lrpe.simulation.cache import ResultCache, task_key
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.interrupts import POLL_SECONDS, cancellable, interruptible, stop_if_interrupted
from bayes_lrpe.support.progress import progress_bar

Task = TypeVar("Task")
Finished = Generator[tuple[int, np.ndarray], None, None]
Keep = Callable[[int, np.ndarray], None]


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
        self, function: Callable[[Task], np.ndarray], tasks: Iterable[Task], description: str | None = None
    ) -> list[np.ndarray]:
        """Return `function(task)` for each task, in the order of `tasks`.

        `function` must depend on nothing but its task, because a task may be run twice, or not at all if
        it is in the cache. An exception, or Ctrl-C, returns at once: it cancels the tasks that have not
        started, and those on threads end at their next `stop_if_interrupted`. `description` labels the
        progress bar; without one there is no bar.
        """
        tasks = list(tasks)
        cache = None if self.cache is None else ResultCache(self.cache)
        keys = [task_key(function, task) for task in tasks] if cache else []
        stored = [cache.load(key) for key in keys] if cache else []
        results = {index: result for index, result in enumerate(stored) if result is not None}
        pending = {index: task for index, task in enumerate(tasks) if index not in results}

        def keep(index: int, result: np.ndarray) -> None:
            if cache:
                cache.store(keys[index], np.asarray(result))

        shown = self.progressbar and bool(description) and bool(pending)
        with (
            interruptible(),
            progress_bar(str(description), len(results), len(tasks), shown) as tick,
            closing(self._run(function, pending, keep)) as finished,
        ):
            for index, result in finished:
                results[index] = np.asarray(result)
                tick()
        return [results[index] for index in range(len(tasks))]

    def _run(self, function: Callable[[Task], np.ndarray], tasks: dict[int, Task], keep: Keep) -> Finished:
        """Yield each task's number and result as it finishes."""
        if _is_client(self.executor):
            yield from _submit(self.executor.get_executor(pure=False), function, tasks, keep)
        elif self.executor is not None:
            yield from _submit(self.executor, function, tasks, keep)
        else:
            # Even one task gets a thread, since compiled code would keep this one from seeing Ctrl-C.
            pool = ThreadPoolExecutor(thread_count(), thread_name_prefix="bayes_lrpe")
            try:
                yield from _submit(pool, function, tasks, keep)
            finally:
                pool.shutdown(wait=False)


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


def _submit(
    executor: Executor, function: Callable[[Task], np.ndarray], tasks: dict[int, Task], keep: Keep
) -> Finished:
    """A thread calls `keep` itself, before it starts its next task, so that a killed process loses none."""

    def run_and_keep(index: int) -> np.ndarray:
        result = function(tasks[index])
        keep(index, result)
        return result

    on_threads = isinstance(executor, ThreadPoolExecutor)
    futures: dict[Future[np.ndarray], int] = {}
    finished: SimpleQueue[Future[np.ndarray]] = SimpleQueue()
    cancelled = threading.Event()
    try:
        for index, task in tasks.items():
            if on_threads:
                future = executor.submit(cancellable(run_and_keep, cancelled), index)
            else:
                future = executor.submit(_unpack_and_run, _pack(function, task))
            futures[future] = index
            future.add_done_callback(finished.put)
        for _ in tasks:
            future = _next_finished(finished)
            if not on_threads:
                keep(futures[future], future.result())
            yield futures[future], future.result()
    finally:
        cancelled.set()
        # Last first, or a worker that becomes free would keep starting the next task in the queue.
        for future in reversed(futures):
            future.cancel()


def _next_finished(finished: SimpleQueue[Future[np.ndarray]]) -> Future[np.ndarray]:
    while True:
        with suppress(Empty):
            return finished.get(timeout=POLL_SECONDS)
        stop_if_interrupted()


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
