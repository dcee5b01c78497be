"""What a long wait is for: a spinner or a bar on a terminal or in a notebook, or else a line in a log."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from rich.console import Console
from rich.markup import escape

from bayes_lrpe.support.interrupts import interruptible

_LONG_SECONDS = 2.0
"""A shorter wait is not worth a line of a log."""

_write_line: ContextVar[Callable[[str], None] | None] = ContextVar("write_line", default=None)
_display: ContextVar[Any] = ContextVar("display", default=None)


@contextmanager
def logging_long_waits(write_line: Callable[[str], None]) -> Iterator[None]:
    """Within the block, where there is no terminal, name each long wait through `write_line`."""
    token = _write_line.set(write_line)
    try:
        yield
    finally:
        _write_line.reset(token)


@contextmanager
def stage(description: str, shown: bool) -> Iterator[None]:
    """Show `description` while the block runs. Ctrl-C ends the block, whatever the code inside does."""
    with interruptible(), _showing(description, shown, lambda console: console.status(escape(description))):
        yield


@contextmanager
def progress_bar(description: str, done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Show a bar while the block runs, and yield the call that advances it."""

    def new_bar(console: Console) -> Any:
        from rich.progress import Progress

        bar = Progress(console=console, transient=True, redirect_stdout=False)
        bar.add_task(escape(description), total=total, completed=done)
        return bar

    with _showing(description, shown, new_bar) as bar:
        yield lambda: None if bar is None else bar.advance(bar.task_ids[0])


@contextmanager
def _showing(description: str, shown: bool, new_display: Callable[[Console], Any]) -> Iterator[Any]:
    """Yield the display, if anyone is watching. It takes the place of an outer one until the block ends."""
    console, display = Console(stderr=True) if shown else None, None
    with ExitStack() as stack:
        if console is not None and (console.is_terminal or console.is_jupyter):
            if (outer := _display.get()) is not None:
                outer.stop()
                stack.callback(outer.start)
            display = stack.enter_context(new_display(console))
            stack.callback(_display.reset, _display.set(display))
        elif shown and (write_line := _write_line.get()) is not None:
            timer = threading.Timer(_LONG_SECONDS, write_line, [f"{description}..."])
            stack.callback(timer.cancel)
            timer.start()
        yield display
