"""A spinner for stages whose length is unknown."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console


@contextmanager
def stage(description: str, shown: bool) -> Iterator[None]:
    """Show `description` while the block runs, on a terminal or in a notebook."""
    console = Console(stderr=True) if shown else None
    if console is not None and (console.is_terminal or console.is_jupyter):
        with console.status(description):
            yield
    else:
        yield
