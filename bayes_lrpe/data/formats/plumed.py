"""PLUMED's COLVAR files: columns named by "#! FIELDS", with periods in "#! SET" lines."""

import math
import re
from itertools import pairwise

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.rows import read_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_FIELDS = b"#! FIELDS"
_BOUND = re.compile(r"#! SET\s+(min|max)_(\S+)\s+(\S+)")
_MULTIPLE_OF_PI = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([\d.]+))?", re.IGNORECASE)


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format."""
    return _FIELDS in text.data[: 1 << 16]


def read(text: Text) -> list[Block]:
    """Read one block per header. A restart writes the header again, even in the middle of a line."""
    headers = [at for at in text.find_all(b"#") if text.data.startswith(_FIELDS, at)]
    for position, line in text.lines():
        if not headers or position >= headers[0]:
            break
        if re.match(r"\s*[-+.\d]+\s+[-+.\d]", line):
            raise DataError(f"{text.where(position)}: there are rows before the first '#! FIELDS' line.")
    blocks = []
    for header, stop in pairwise([*headers, len(text.data)]):
        lines = text.lines(header)
        names = next(lines)[1].split()[2:]
        if not names:
            raise DataError(f"{text.where(header)}: the '#! FIELDS' line names no columns.")
        bounds: dict[str, dict[str, float]] = {}
        start = stop
        for position, line in lines:
            if position >= stop or (line.strip() and not line.startswith("#")):
                start = min(position, stop)
                break
            if bound := _BOUND.match(line):
                bounds.setdefault(bound[2], {})[bound[1]] = _number(bound[3], text, position)
        block = read_rows(text, start, stop, names)
        block.time = "time" if "time" in block else None
        for name, ends in bounds.items():
            if len(ends) == 2 and 0 < ends["max"] - ends["min"] < math.inf:
                block.periods[name] = ends["max"] - ends["min"]
        blocks.append(block)
    return blocks


def _number(word: str, text: Text, position: int) -> float:
    try:
        if multiple := _MULTIPLE_OF_PI.fullmatch(word):
            return float(multiple[1] + (multiple[2] or "1")) * math.pi / float(multiple[3] or 1)
        return float(word)
    except (ValueError, ZeroDivisionError):
        raise DataError(
            f"{text.where(position)}: the bound {word[:40]!r} is not a number or a multiple of pi."
        ) from None
