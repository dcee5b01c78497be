"""Find the columns of a calendar, by the usual names of its parts or else by their values."""

import re
from itertools import pairwise

import numpy as np

from bayes_lrpe.data.block import Block, as_text
from bayes_lrpe.support.arrays import Array

_PARTS = {
    "year": re.compile(r"years?|yrs?|yy|yyyy", re.IGNORECASE),
    "month": re.compile(r"(months?|mon|mnth|mth|mo|mn|mm|mmm)(/m+)?", re.IGNORECASE),
    "day": re.compile(r"day|dy|da|dd", re.IGNORECASE),
    "hour": re.compile(r"hour|hr|hh", re.IGNORECASE),
    "minute": re.compile(r"minute|min|mi|mn|mm", re.IGNORECASE),
    "second": re.compile(r"second|sec|ss", re.IGNORECASE),
}
_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES, 1)}
_FIRST_COLUMNS = 6  # A calendar without names stands at the front of a table.
_FIRST_ROWS = 100  # They rule out most columns at no cost.


def calendar_columns(block: Block, names: list[str]) -> dict[str, str]:
    """Map "year", "month" and any finer parts to columns among `names`. Empty if there is no calendar."""
    found: dict[str, str] = {}
    for part, pattern in _PARTS.items():
        if part in ("minute", "second") and "hour" not in found:
            break  # Alone, "min" is a minimum and "mm" is rain.
        named = (name for name in names if pattern.fullmatch(name) and name not in found.values())
        if name := next((name for name in named if _may_be(part, block, name)), None):
            found[part] = name
        elif part in ("year", "month"):
            return _unnamed_calendar(block, names)
    return found


def part_values(block: Block, name: str) -> Array:
    """The numbers in a column of a calendar, where months may be written as English names."""
    if block[name].dtype.kind in "OUS" and not block.holds_numbers(name):
        return as_text(block[name]).str[:3].str.lower().map(_MONTHS).to_numpy(dtype=np.float64)
    return block.numbers(name)


def _may_be(part: str, block: Block, name: str) -> bool:
    if block[name].dtype.kind not in "fiuOUS":
        return False
    head = block[name][:_FIRST_ROWS]
    values = head if head.dtype.kind in "fiu" else part_values(block, name)[:_FIRST_ROWS]
    values = values[~np.isnan(values)]
    if part == "second":
        return bool(values.size)
    low, high = _RANGES[part]
    return bool(values.size and ((values >= low) & (values <= high) & (values % 1 == 0)).all())


def _unnamed_calendar(block: Block, names: list[str]) -> dict[str, str]:
    """Find a year beside a month that goes round with it, and then a day and an hour if times repeat."""
    numeric = [name for name in names if block[name].dtype.kind in "fiu"]
    for position, pair in enumerate(pairwise(numeric[:_FIRST_COLUMNS])):
        for year, month in (pair, pair[::-1]):
            if not (_may_be("year", block, year) and _may_be("month", block, month)):
                continue
            found, ticks = {"year": year, "month": month}, 12.0 * block[year] + block[month]
            steps = np.diff(ticks)
            changes = steps[steps != 0]
            if len(changes) < 12 or np.mean(changes == 1) < 0.9 or np.nanmax(block[month]) != 12:
                continue
            for part, name in zip(("day", "hour", "minute"), numeric[position + 2 :], strict=False):
                if np.mean(np.diff(ticks) == 0) < 0.5 or not _may_be(part, block, name):
                    break
                found[part], ticks = name, 100 * ticks + block[name]
            if np.mean(np.diff(ticks) > 0) > 0.9:
                return found
    return {}
