"""What a long wait is for: a spinner or a bar, on a terminal or in a notebook."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.markup import escape

from bayes_lrpe.support.interrupts import interruptible


@contextmanager
def stage(description: str, shown: bool) -> Iterator[None]:
    """Show `description` while the block runs. Ctrl-C ends the block, whatever the code inside does."""
    with interruptible():
        if shown and (console := _watched_console()):
            with console.status(escape(description)):
                yield
        else:
            yield


@contextmanager
def progress_bar(description: str, done: int, total: int, shown: bool) -> Iterator[Callable[[], None]]:
    """Show a bar while the block runs, and yield the call that advances it."""
    if shown and (console := _watched_console()):
        from rich.progress import Progress

        with Progress(console=console, transient=True, redirect_stdout=False) as progress:
            bar = progress.add_task(escape(description), total=total, completed=done)
            yield lambda: progress.advance(bar)
    else:
        yield lambda: None


def _watched_console() -> Console | None:
    console = Console(stderr=True)
    return console if console.is_terminal or console.is_jupyter else None
