"""Plain text on the terminal."""

import re
import sys
from collections.abc import Sequence
from typing import TextIO

from bayes_lrpe.commands.spelling import as_options

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print text that may hold names from a file: no control characters, and none that cannot be encoded."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    print(
        _CONTROL.sub("?", text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True
    )


def warn(text: str) -> None:
    """Print a warning, with any keywords in it spelled as options."""
    say(f"Warning: {as_options(text)}", sys.stderr)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells as a table, with the first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in rows)
    return "\n".join("  ".join(line).rstrip() for line in lines)
