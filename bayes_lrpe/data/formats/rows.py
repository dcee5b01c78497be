"""Parse the rows of a text table with pandas' C parser, and name the line when that fails."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_lrpe.data.block import MISSING, Block, check_width, warn
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.support.errors import DataError

NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?|inf|Inf|infinity|Infinity)")
# Spreadsheets write errors such as #N/A and #DIV/0! where a number should be: those are not comments.
COMMENT = r"#(?!N/A|[A-Z/0]+[!?]|#{3,}[,;\t])"
_COMMENT_LINE = re.compile(rf"\n[ \t]*{COMMENT}[^\n]*".encode())
_COMMENT_TAIL = re.compile(rf"[ \t]{COMMENT}[^\n]*".encode())
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average)s?:?", re.IGNORECASE)
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)


@dataclass(frozen=True)
class Dialect:
    """The separator of a table, None for any white space, and its decimal mark."""

    separator: str | None = None
    decimal: str = "."

    def split(self, line: str) -> list[str]:
        """Return the cells of one line."""
        if self.separator is None:
            return [quoted or bare for quoted, bare in _WORD.findall(line)]
        cells = line.split(self.separator)
        if '"' in line and len(line) < csv.field_size_limit():
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        return [cell.strip() for cell in cells]


WHITESPACE = Dialect()


def read_rows(text: Text, start: int, stop: int, names: list[str], dialect: Dialect = WHITESPACE) -> Block:
    """Parse the rows between two positions of `text`."""
    return parse_rows(text.data[start:stop], text.label, text.line_number(start), names, dialect)


def parse_rows(body: bytes, label: str, line: int, names: list[str], dialect: Dialect = WHITESPACE) -> Block:
    """Parse `body`, which begins on line `line` of its file. Every row must have a cell for each name."""
    width = len(names)
    check_width(width, f"{label}, line {line}")
    if b"#" in body:
        body = _COMMENT_LINE.sub(b"\n" if width > 1 else b"\n#", b"\n" + body)[1:]
        if dialect.separator is None:
            body = _COMMENT_TAIL.sub(b" ", body)
    blank = re.match(rb"(?:[ \t#]*\n)*" if dialect.separator != "\t" else rb"(?: *\n)*", body)
    if blank and blank.end():
        body, line = body[blank.end() :], line + blank[0].count(b"\n")
    # pandas would take the surplus cells of the first row for an index.
    (_, first), *others = islice(_records(body[: body.find(b"\n", 1 << 12) + 1 or None], dialect), 2)
    if others or len(first) > width:
        _check_row(first, f"{label}, line {line}", width)
    body = _without_bad_end(body, label, line, width, dialect)
    if not body:
        return Block(label, names, [])
    try:
        frame = _parse(body, width, dialect, numeric=all(map(NUMBER.fullmatch, first)))
    except (pd.errors.ParserError, OverflowError) as error:
        for offset, cells in _records(body, dialect):
            _check_row(cells, f"{label}, line {line + offset}", width)
        raise DataError(f"{label}, after line {line}: the table cannot be parsed: {error}") from error
    columns = [frame[position].to_numpy() for position in range(width)]
    offsets, keep = _check_rows(body, columns, label, line, dialect)
    if keep is not None:
        columns, offsets = [column[keep] for column in columns], offsets[keep]
    return Block(label, names, columns, lines=line + offsets, decimal=dialect.decimal)


def _parse(body: bytes, width: int, dialect: Dialect, *, numeric: bool) -> pd.DataFrame:
    """Return one row per line, blank ones too. Columns that do not parse as numbers stay text."""
    head = body[: 1 << 16]
    read = partial(
        pd.read_csv,
        sep=dialect.separator or r"\s+",
        decimal=dialect.decimal,
        header=None,
        names=range(width),
        skipinitialspace=dialect.separator != "\t" and (b" " in head or b'"' in body),
        skip_blank_lines=False,
        keep_default_na=False,
        na_values=MISSING,
        encoding_errors="replace",
    )
    # Old pandas counts leading zeros among the 17 digits that it keeps. When it parses in chunks, which
    # is faster, it also overlooks surplus cells in the first row of a chunk.
    if _OLD_PANDAS and re.search(rb"[.,]0{8,}[1-9]", head):
        read = partial(read, float_precision="round_trip")
    if numeric and not _OLD_PANDAS:
        with suppress(ValueError):
            return read(io.BytesIO(body), dtype=np.float64)
    return read(io.BytesIO(body), low_memory=False)


def _records(body: bytes, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Yield the line offset and the cells of each row, slowly. A quoted cell may span lines."""
    lines = enumerate(body.decode(errors="replace").removesuffix("\n").split("\n"))
    for offset, line in lines:
        if line.count('"') % 2 and any(
            cell.lstrip().startswith('"') for cell in line.split(dialect.separator)
        ):
            for _, more in lines:
                line += " " + more
                if more.count('"') % 2:
                    break
        yield offset, dialect.split(line) if line.strip(" ") else []


def _check_row(cells: list[str], where: str, width: int) -> None:
    if any(cells) and len(cells) != width:
        shown = " | ".join(cells)
        raise DataError(
            f"{where}: expected {width} values but found {len(cells)}: {shown[:80]!r}. Mend the line, or "
            "mark its missing values with NaN."
        )


def _check_rows(
    body: bytes, columns: list[NDArray], label: str, line: int, dialect: Dialect
) -> tuple[NDArray[np.intp], NDArray[np.bool_] | None]:
    """Refuse short rows, which pandas pads. Return each row's line offset, and which rows are not blank."""
    count, width = len(columns[0]), len(columns)
    offsets = np.arange(count)
    suspects = pd.isna(columns[-1])
    if width == 1 and columns[0].dtype.kind == "O":
        suspects |= columns[0] == "#"
    quoted = b'"' in body
    if quoted and body.count(b"\n") + (not body.endswith(b"\n")) != count:
        records = list(_records(body, dialect))
        for offset, cells in records:
            _check_row(cells, f"{label}, line {line + offset}", width)
        if len(records) != count:
            raise DataError(f"{label}, after line {line}: a quotation mark is not closed.")
        return np.array([offset for offset, _ in records]), np.array([bool(cells) for _, cells in records])
    if not suspects.any():
        return offsets, None
    if dialect.separator and not quoted and body.count(dialect.separator.encode()) == count * (width - 1) > 0:
        return offsets, None
    ends = np.r_[-1, np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n")), len(body)]
    keep = np.ones(count, dtype=bool)
    blanks = []
    for row in np.flatnonzero(suspects).tolist():
        content = body[ends[row] + 1 : ends[row + 1]].decode(errors="replace")
        cells = dialect.split(content)
        if width == 1 and not content.strip():
            blanks.append(line + row)
        elif content == "#" or (len(cells) != width and not any(cells)):
            keep[row] = False
        elif len(cells) != width:
            _check_row(cells, f"{label}, line {line + row}", width)
    if blanks:
        warn(
            f"{label}, line {blanks[0]}: in a table of one column, a blank line is an empty cell, so it is "
            f"read as a gap ({len(blanks)} in all). Delete the line if no sample is missing."
        )
    return offsets, keep


def _without_bad_end(body: bytes, label: str, line: int, width: int, dialect: Dialect) -> bytes:
    """Leave out trailing blank lines, and a last line that was cut short or that sums up the others."""
    size = max(1 << 14, 200 * width)
    tail = body[-size:]
    while not tail.strip() and size < len(body):
        size *= 8
        tail = body[-size:]
    lines = tail.split(b"\n")
    end = len(body)
    while lines and lines[-1].strip() in (b"", b"#"):
        end -= len(lines.pop()) + 1
    if not lines:
        return b""
    earlier = lines[size < len(body) : -1][-100:]
    *before, last = (dialect.split(content.decode(errors="replace")) for content in (*earlier, lines[-1]))
    before = [cells for cells in before if len(cells) == width]
    drop, cause = False, ""
    if len(last) < width and any(last):
        drop, cause = True, f"is cut short, with {len(last)} of {width} values"
    elif before and any(map(_SUMMARY.fullmatch, last)) and not any(map(_SUMMARY.fullmatch, before[-1])):
        drop, cause = True, "sums up the table"
    elif end == len(body) and len(last) == width and not body.endswith((b" ", b"\t")):
        drop, cause = judge_last_number(last[-1], [cells[-1] for cells in before])
    if cause:
        number = line + body.count(b"\n", 0, end)
        action = "It is left out." if drop else "It is kept: delete it if the file was cut."
        warn(f"{label}, line {number}: the last line {cause}. {action}")
    return body[: end - len(lines[-1])] if drop else body[: end + 1]


def judge_last_number(last: str, above: list[str]) -> tuple[bool, str]:
    """Judge a number that ends a file with no line end, by the form of those above it.

    Returns whether to drop its line, and the cause for a warning.
    """
    above = [cell for cell in above if NUMBER.fullmatch(cell)]
    if not above or last in MISSING:
        return False, ""
    cut = f"has no line end and seems cut short at {last!r}"
    if not NUMBER.fullmatch(last):
        return True, cut
    # What follows the decimal mark has a fixed length in formats such as %f and %e.
    tails = {len(re.sub(r"^[-+]?\d*", "", cell)) for cell in above}
    if len(tails) == 1 and min(tails) > 0 and len(above) > 2:
        short = len(re.sub(r"^[-+]?\d*", "", last)) < min(tails)
        return short, cut if short else ""
    largest = max(abs(float(cell.replace(",", "."))) for cell in above)
    if any("e" in cell.lower() for cell in above) and abs(float(last.replace(",", "."))) > 30 * largest:
        return True, cut  # It has lost its exponent, or a digit of it.
    lengths = sorted(len(cell.lstrip("+-")) for cell in above)
    length = len(last.lstrip("+-"))
    if length < lengths[0] - 1 and length < 12:
        return True, cut
    if length < min(lengths[len(lengths) // 2], 12):
        return False, f"has no line end, and {last!r} is shorter than most numbers above it"
    return False, ""
