"""Ctrl-C that is never lost, and that reaches the threads which the interrupted work has started.

PyMC and nutpie catch `KeyboardInterrupt` and go on with the draws that they have. Python itself drops one
that is raised in a callback from C, as happens while numba compiles, and an import may turn it into another
error. Only the main thread ever receives it.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

Result = TypeVar("Result")

POLL_SECONDS = 0.2
"""How long any wait may last before it looks for an interrupt. Windows does not wake a wait for one."""

_cancellations: ContextVar[tuple[threading.Event, ...]] = ContextVar("cancellations", default=())


class _Handler:
    """Raises `KeyboardInterrupt` on Ctrl-C, and again whenever it finds that one was swallowed."""

    def __init__(self) -> None:
        self.was_interrupted = False
        self._closed = threading.Event()
        self._repeater = threading.Thread(target=self._repeat, daemon=True)

    def __call__(self, *_: Any) -> None:
        is_stray = self.was_interrupted and self._closed.is_set()  # the repeater's last call
        if not self.was_interrupted:
            self.was_interrupted = True
            self._repeater.start()
        is_unwinding = isinstance(sys.exception(), KeyboardInterrupt)  # cleaning up must not be cut short
        if not (is_unwinding or is_stray):
            raise KeyboardInterrupt

    def _repeat(self) -> None:
        while not self._closed.wait(POLL_SECONDS):
            _thread.interrupt_main()

    def close(self) -> None:
        self._closed.set()
        if self._repeater.is_alive():
            self._repeater.join()


@contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C the block soon ends with `KeyboardInterrupt`, whatever the code inside makes of it.

    A program that has its own handler for the signal keeps it.
    """
    with ExitStack() as stack:
        if _is_main_thread() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            handler = _Handler()
            stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
            stack.callback(handler.close)
            signal.signal(signal.SIGINT, handler)
        try:
            yield
        except Exception:
            stop_if_interrupted()
            raise
        stop_if_interrupted()


def stop_if_interrupted() -> None:
    """Call this between the pieces of long work, and before a result replaces an older one.

    Raises
    ------
    KeyboardInterrupt
        In the main thread, after a Ctrl-C that was swallowed.
    concurrent.futures.CancelledError
        In a task that nobody waits for any more.
    """
    if any(event.is_set() for event in _cancellations.get()):
        raise CancelledError
    handler = signal.getsignal(signal.SIGINT)
    if isinstance(handler, _Handler) and handler.was_interrupted and _is_main_thread():
        raise KeyboardInterrupt


def cancellable(function: Callable[..., Result], cancelled: threading.Event) -> Callable[..., Result]:
    """`function` for another thread, where `stop_if_interrupted` ends it once `cancelled` is set.

    It also ends if the task that called this is cancelled.
    """
    events = (*_cancellations.get(), cancelled)

    def run(*arguments: Any) -> Result:
        token = _cancellations.set(events)
        try:
            stop_if_interrupted()
            return function(*arguments)
        finally:
            _cancellations.reset(token)

    return run


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ignore Ctrl-C and a request to terminate, for a moment that must not be cut in two."""
    with ExitStack() as stack:
        if _is_main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        yield


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
