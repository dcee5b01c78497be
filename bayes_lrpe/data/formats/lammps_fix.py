"""LAMMPS's ``fix ave/time`` in vector mode and in YAML. Its other ``fix`` output is a plain table."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from bayes_lrpe.data.block import Block, check_width
from bayes_lrpe.data.formats.rows import parse_rows
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

_VECTOR_HEADER = b"# TimeStep Number-of-rows"
_KEYWORDS = re.compile(rb"keywords: \[(.*)\] *\n")
_YAML_HEADER = re.compile(rb"\nkeywords: \[.*\] *\ndata:")
_YAML_STEP = re.compile(rb"\n *(\d+): *(?=\n)")
_YAML_ROW = re.compile(rb" *- \[([^\]]*)")


class _Array(NamedTuple):
    """What vector mode writes at one step, and where that begins in the file."""

    position: int
    step: str
    length: int
    cells: str


def recognises(text: Text) -> bool:
    """Tell whether `text` is in this format."""
    head = b"\n" + text.data[: 1 << 16]
    return _VECTOR_HEADER in head or bool(_YAML_HEADER.search(head))


def read(text: Text) -> list[Block]:
    """Read the file. In YAML, each document is a block."""
    starts = list(text.find_all(b"keywords: ["))
    if not starts:
        return [_read_vectors(text)]
    return [_read_yaml(text, start, stop) for start, stop in pairwise([*starts, len(text.data)])]


def yaml_as_table(body: bytes) -> tuple[list[str], bytes]:
    """Return the keywords of a YAML document, and its rows as a table, line for line.

    Other lines, such as messages in a log, become blank.
    """
    keywords = _KEYWORDS.search(body)
    names = re.findall(r"[^\s,'\"]+", keywords[1].decode(errors="replace")) if keywords else []
    rows = (row[1] if (row := _YAML_ROW.match(line)) else b"" for line in body.split(b"\n"))
    return names, b"\n".join(rows).replace(b",", b" ")


def _read_yaml(text: Text, start: int, stop: int) -> Block:
    body = text.data[start:stop]
    names, table = yaml_as_table(body)
    if not names:
        raise DataError(f"{text.where(start)}: the list of keywords is empty or not closed.")
    steps = list(_YAML_STEP.finditer(body))
    if not steps:
        return parse_rows(table, text.label, text.line_number(start), names)
    arrays = []
    for step, end in zip(steps, [*(step.start() for step in steps[1:]), len(body)], strict=True):
        lines = yaml_as_table(body[step.end() : end])[1].decode(errors="replace").split("\n")
        rows = [line for line in lines if line.strip()]
        arrays.append(_Array(start + step.start() + 1, step[1].decode(), len(rows), " ".join(rows)))
    return _side_by_side(text, names, arrays, ends_whole=body.rstrip(b" ").endswith((b"\n", b"]", b"...")))


def _read_vectors(text: Text) -> Block:
    lines = text.lines(text.line_end(text.data.find(_VECTOR_HEADER)))
    values = next(lines, (0, ""))[1].split()[2:]
    return _side_by_side(text, values, list(_arrays(text, lines)), ends_whole=text.data.endswith(b"\n"))


def _arrays(text: Text, lines: Iterable[tuple[int, str]]) -> Iterator[_Array]:
    """Gather each line "step count" and the numbered rows that follow it."""
    records = ((at, line) for at, line in lines if line.strip() and not line.startswith("#"))
    for position, line in records:
        head = line.split()
        count = int(head[1]) if len(head) == 2 and head[1].isdecimal() else 0
        group = [line.split() for _, line in islice(records, count)]
        if len(group) == count and [cells[0] for cells in group] != [str(row + 1) for row in range(count)]:
            raise DataError(f"{text.where(position)}: this step is not followed by rows 1 to {count}.")
        yield _Array(position, head[0], len(group), " ".join([cell for cells in group for cell in cells[1:]]))


def _side_by_side(text: Text, values: list[str], arrays: list[_Array], *, ends_whole: bool) -> Block:
    """Make one row of each step's array."""
    if not arrays or not arrays[0].length:
        return Block(text.label, [], [])
    count = arrays[0].length
    width = len(arrays[0].cells.split()) // count
    check_width(count * width, text.where(arrays[0].position))
    if len(values) == 1 and width > 1:  # Old versions name a whole array once.
        values = [f"{values[0].removesuffix('[*]')}[{column + 1}]" for column in range(width)]
    for array in arrays[:-1]:
        if array.length != count:
            raise DataError(
                f"{text.where(array.position)}: this step has {array.length} rows and the first has "
                f"{count}, so a row does not follow one quantity. Write an array of fixed length."
            )
    names = ["TimeStep", *(_element(value, row + 1) for row in range(count) for value in values)]
    rows = [f"{array.step} {array.cells}" for array in arrays]
    numbers = [text.line_number(array.position) for array in arrays]
    body = "".join(row + "\n" * span for row, span in zip(rows, np.diff(numbers).tolist(), strict=False))
    body += rows[-1] + ("\n" if ends_whole else "")
    return parse_rows(body.encode(), text.label, numbers[0], names)


def _element(value: str, row: int) -> str:
    """Name an element as LAMMPS does: row 2 of the column c_a[3] is c_a[2][3]."""
    array, bracket, column = value.partition("[")
    return f"{array}[{row}]{bracket}{column}"
