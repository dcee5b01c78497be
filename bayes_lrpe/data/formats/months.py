"""Monthly series that are printed with one row per year, as climate centres publish them."""

import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_lrpe.data.block import MISSING, Block, warn
from bayes_lrpe.data.formats.rows import NUMBER, Dialect, judge_last_number
from bayes_lrpe.data.formats.text import Text
from bayes_lrpe.data.trajectory import Column
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_SERIES = re.compile(r"x|table\d+")
_SPELLINGS = [
    "january february march april may june july august september october november december",
    "januar februar märz|mrz|maerz april mai juni juli august september oktober november dezember",
    "janvier février|fevrier mars avril mai juin juillet août|aout septembre octobre novembre décembre|dec",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "djf jfm fma mam amj mjj jja jas aso son ond ndj",
]
_NUMBERED_MONTH = re.compile(r"(?:m|mon|month)?[_ ]?0?(\d\d?)")
_YEAR_NAME = re.compile(r"years?|yr|yyyy|jahr|année|año", re.IGNORECASE)
_YEAR = re.compile(r"\d{1,4}(\.0*)?|\d\.\d{3}0*[eE]\+0*3")
_GAP = re.compile(r"\*+|-+|\.|M")
_WORD = re.compile(r"\S+?(?:(?<=[\d*])(?=-)|(?!\S))")  # Wide fill codes touch: -999.9-999.9
_DECLARED_FILL = re.compile(r"missing[ _a-z]{0,16}[:= ] *(-\d+\.?\d*|9{2,}\.?\d*)", re.IGNORECASE)
_CALENDAR_YEARS = range(1500, 2301)  # With no header, other numbers are more likely to count frames.
_HEAD = 1 << 14
_ROWS_TO_JUDGE = 3
_LEADING_COLUMNS = 8  # A station's number, name and place may come before the year.


class _Row(NamedTuple):
    position: int
    line: str
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    """Where a table has its year and its first month, and how many cells a whole row has.

    `order` sorts the twelve columns by time.
    """

    dialect: Dialect
    year: int
    first_month: int
    width: int
    order: list[int]


def asks_for_series(wanted: list[Column] | None, time: Column | None) -> bool:
    """Tell a call for the monthly series from one for the table's own columns, such as its Januaries."""
    return time is None and all(_SERIES.fullmatch(str(column)) for column in wanted or ())


def find_layout(text: Text) -> Layout | None:
    """Return the layout if the table has a column for each month, by its header or by its years."""
    head = text.data[:_HEAD].decode(errors="replace").split("\n")
    wide = [line for line in head[:200] if len(line.replace(",", " ").replace(";", " ").split()) > 11]
    numeric = [line for line in wide if len(re.findall(r"\d+", line)) > 12]
    if not numeric:
        return None
    sample = numeric[len(numeric) // 2]
    separator = next((mark for mark in ";\t|" if sample.count(mark) >= 12), None)
    if separator is None and sample.count(",") >= 12 and (len(sample.split()) < 13 or ", " in sample):
        separator = ","
    dialect = Dialect(separator)
    lines = [_split(line, dialect) for line in head[:200]]
    width = len(_split(sample, dialect))
    for line in wide:
        names = _split(line.lstrip("#% "), dialect)
        for labels in (names, line.lstrip("#% ").split()):
            if (layout := _from_header(labels, dialect, width)) is not None:
                return layout
    return Layout(dialect, 0, 1, width, list(range(12))) if _is_bare_table(lines, width) else None


def read(text: Text, layout: Layout) -> list[Block]:
    """Read the months in their order. If the years begin again, that is another table, and another block."""
    fills = [float(fill) for fill in _DECLARED_FILL.findall(text.data.decode(errors="replace"))]
    rows: list[_Row] = []
    for position, line in text.lines():
        cells = _split(line, layout.dialect)
        filled = [cell for cell in cells if cell]
        if (
            rows
            and len(filled) == 1
            and NUMBER.fullmatch(filled[0])
            and not _follows(filled[0], rows, layout)
        ):
            fills.append(_number(filled[0]))  # NOAA PSL gives the fill value here, and then free text.
            break
        if _is_row(cells, layout) and (rows or not _is_span(filled)):
            rows.append(_Row(position, line, cells))
    if not rows:
        return []
    years = np.array([int(float(row.cells[layout.year])) for row in rows])
    values = _values(text, rows, layout)[:, layout.order]
    values[np.isin(values, fills)] = np.nan

    steps = np.diff(years)
    if not steps.all():
        row = int(np.argmin(steps != 0)) + 1
        raise DataError(
            f"{text.where(rows[row].position)}: the year {years[row]} has a second row. Keep one row for "
            "each year, of one quantity."
        )
    direction = -1 if np.sum(steps < 0) > np.sum(steps > 0) else 1
    edges = [0, *(np.flatnonzero(steps * direction < 0) + 1).tolist(), len(rows)]
    lines = np.array([text.line_number(row.position) for row in rows])
    blocks = []
    for number, (start, stop) in enumerate(pairwise(edges)):
        order = np.arange(start, stop)[::direction]
        months = (12.0 * years[order, None] + np.arange(12)).ravel()
        names = ["month", "x" if len(edges) == 2 else f"table{number}"]
        columns = [months, values[order].ravel()]
        blocks.append(
            Block(
                text.label, names, columns, np.repeat(lines[order], 12), time="month", unit="calendar months"
            )
        )
    return blocks


def _split(line: str, dialect: Dialect) -> list[str]:
    return dialect.split(line) if dialect.separator else _WORD.findall(line)


def _number(cell: str) -> float:
    return float(cell.replace(",", ".")) if NUMBER.fullmatch(cell) else np.nan


def _is_gap(cell: str) -> bool:
    return cell in MISSING or bool(_GAP.fullmatch(cell))


def _month_order(labels: list[str]) -> list[int] | None:
    """Return the positions of twelve labels in the order of time, if they name the months.

    A water year may start with any month. A pivot table sorts the months by their names.
    """
    labels = [label.lower().strip('."') for label in labels]
    for spelling in _SPELLINGS:
        fits = np.array(
            [
                [any(name.startswith(label) for name in month.split("|")) for label in labels]
                for month in spelling.split()
            ]
        )
        if all(labels) and any(np.roll(fits, first, axis=0).diagonal().all() for first in range(12)):
            return list(range(12))
        if (fits.sum(axis=0) == 1).all() and (fits.sum(axis=1) == 1).all():
            return list(fits.argmax(axis=1))
    return None


def _from_header(labels: list[str], dialect: Dialect, width: int) -> Layout | None:
    if sum(not NUMBER.fullmatch(label) for label in labels) < 12 and not any(
        map(_YEAR_NAME.fullmatch, labels)
    ):
        return None
    for first in range(min(len(labels) - 11, _LEADING_COLUMNS)):
        twelve = labels[first : first + 12]
        years = [n for n, label in enumerate(labels) if _YEAR_NAME.fullmatch(label.strip('"'))]
        numbers = [
            found and int(found[1]) for found in map(_NUMBERED_MONTH.fullmatch, map(str.lower, twelve))
        ]
        numbered = years and numbers == list(range(1, 13)) and "13" not in labels
        order = list(range(12)) if numbered else _month_order(twelve)
        if order is None:
            continue
        if first == 0 and years and years[0] == width - 1 == 12:
            return Layout(dialect, 12, 0, width, order)
        # The years may have no name, or one of several words.
        spare_words = 0 if dialect.separator else max(0, len(labels) - width)
        start = max(1, first - spare_words)
        year = years[0] if years and years[0] < start else start - 1
        return Layout(dialect, year, start, max(width, start + 12), order)
    return None


def _is_span(cells: list[str]) -> bool:
    """Recognise the first line of NOAA PSL's format, which holds the first and the last year."""
    return len(cells) == 2 and all(map(str.isdecimal, cells)) and int(cells[0]) <= int(cells[1])


def _is_bare_table(lines: list[list[str]], width: int) -> bool:
    """Recognise successive years, each with twelve numbers and perhaps their mean or sum, and no names."""
    whole = [n for n, cells in enumerate(lines) if len(cells) == width and _YEAR.fullmatch(cells[0])]
    if len(whole) < _ROWS_TO_JUDGE:
        return False
    above = [[cell for cell in cells if cell and cell != "#"] for cells in lines[: whole[0]]]
    rows = np.array([[_number(cell) for cell in lines[n]] for n in whole])
    rows = rows[:, ~np.isnan(rows).all(axis=0)]
    if np.median(np.abs(np.diff(rows[:, 0]))) != 1:
        return False
    if any(_is_span(cells) and int(cells[0]) == rows[0, 0] for cells in above):
        return rows.shape[1] == 13
    named = any(len(cells) == rows.shape[1] for cells in above[-2:])
    if named or int(rows[0, 0]) not in _CALENDAR_YEARS:
        return False
    if rows.shape[1] == 14:
        return bool(np.mean([_sums_up(row[13], row[1:13]) for row in rows]) > 0.5)
    return rows.shape[1] == 13


def _sums_up(last: float, months: Array) -> bool:
    """Tell whether a number is the mean or the sum of the months, but for rounding and their lengths."""
    tolerance = 0.1 * np.ptp(months)
    return bool(min(abs(last - months.mean()), abs(last - months.sum())) <= tolerance)


def _is_row(cells: list[str], layout: Layout) -> bool:
    """Tell a year's row, even a damaged one, from titles, repeated headers and footers."""
    months = cells[layout.first_month : layout.first_month + 12]
    if not months or len(cells) <= layout.year or not _YEAR.fullmatch(cells[layout.year]):
        return False
    return 2 * sum(bool(NUMBER.fullmatch(cell)) or _is_gap(cell) for cell in months) > len(months)


def _follows(cell: str, rows: list[_Row], layout: Layout) -> bool:
    """Tell a year that has no months yet from a fill value."""
    return _number(cell) == _number(rows[-1].cells[layout.year]) + 1


def _values(text: Text, rows: list[_Row], layout: Layout) -> Array:
    """Return the twelve months of each row."""
    whole = [row for row in rows if len(row.cells) == layout.width]
    ends = {tuple(word.end() for word in _WORD.finditer(row.line)) for row in whole[:20]}
    aligned = ends.pop() if len(ends) == 1 and layout.dialect.separator is None else ()
    latest = max(rows[0], rows[-1], key=lambda row: float(row.cells[layout.year]))
    values = np.full((len(rows), 12), np.nan)
    for number, row in enumerate(rows):
        cells = row.cells
        if (
            row is rows[-1]
            and whole
            and not text.data.endswith(b"\n")
            and text.data.endswith(row.line.encode())
        ):
            cells = _without_cut_number(text, row, whole)
        if len(row.cells) != layout.width:
            cells = _placed(text, row._replace(cells=cells), layout, aligned, is_latest=row is latest)
        for month, cell in enumerate(cells[layout.first_month : layout.first_month + 12]):
            values[number, month] = _number(cell)
            if np.isnan(values[number, month]) and not _is_gap(cell):
                raise DataError(
                    f"{text.where(row.position)}: {cell[:40]!r} is not a number. Mend the cell, or write "
                    "NaN to mark a gap."
                )
    return values


def _without_cut_number(text: Text, row: _Row, whole: list[_Row]) -> list[str]:
    above = [other.cells[min(len(row.cells), len(other.cells)) - 1] for other in whole if other is not row]
    drop, cause = judge_last_number(row.cells[-1], above)
    if not drop or _is_gap(row.cells[-1]):
        return row.cells
    warn(f"{text.where(row.position)}: the last line {cause}. That number is left out.")
    return [*row.cells[:-1], ""]


def _placed(text: Text, row: _Row, layout: Layout, aligned: tuple[int, ...], *, is_latest: bool) -> list[str]:
    """Put the cells of a row that is not whole in their columns."""
    ends = [word.end() for word in _WORD.finditer(row.line)]
    if aligned and set(ends) <= set(aligned):
        by_end = dict(zip(ends, row.cells, strict=True))
        return [by_end.get(end, "") for end in aligned]
    months = row.cells[layout.first_month :]
    has_summary = layout.width > layout.first_month + 12
    if len(months) >= 12 and (has_summary or not any(months[12:])):
        return row.cells
    if len(months) < 12 and is_latest:
        numbers = np.array([_number(cell) for cell in months])
        if has_summary and not layout.dialect.separator and len(months) > 2:
            return row.cells[:-1] if _sums_up(numbers[-1], numbers[:-1]) else row.cells
        return row.cells
    raise DataError(
        f"{text.where(row.position)}: expected a year and 12 months but found {len(months)} values. Mend the "
        "line, or mark its missing months with NaN."
    )
