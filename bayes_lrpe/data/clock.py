"""Find the time column of a file, and put its values on a numeric scale."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bayes_lrpe.data import dates
from bayes_lrpe.data.block import Block, warn
from bayes_lrpe.data.calendars import calendar_columns, part_values
from bayes_lrpe.data.trajectory import Column, column_index
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_TIME_NAME = re.compile(
    r"(?:v_|elapsed[ _]|sim[ _]?|position[ _])?"
    r"(time[ _]?stamp|date[ _]?time|time[ _]?step|time|date|step|frame|slice|month|year|t)s?"
    r"(?:\s*[(\[].*|\s*[_ /.]\s*"
    r"(?:[fpnuµμm]?s|sec|seconds?|min|minutes?|h|hours?|d|days?|utc|no|n[^a-z]|nr|number|id|index))?",
    re.IGNORECASE,
)
# In order of preference: a time carries a unit and a counter does not. A capital T is often a temperature.
_KINDS = ["timestamp", "datetime", "time", "t", "date", "timestep", "step", "frame", "month", "year", "T"]
_COUNTERS = {"timestep", "step", "frame", "month", "year"}
_ROWS_TO_JUDGE = 1_000_000
_FEWEST_UNSORTED = 10  # Distinct values, to tell unsorted times from data that take a few levels.


@dataclass
class Clock:
    """The times of a file's rows.

    Attributes
    ----------
    name : str
        The time column.
    times : list of ndarray
        One array per block.
    unit : {"", "seconds", "months", "rows"}
        Empty for the file's own unit. Dates count seconds or calendar months, and row labels count rows.
    exact : bool
        Whether the times are counts, which cannot have been rounded.
    columns : set of str
        Every column that tells the time, and so is not data.
    shuffled : bool
        Whether the times are distinct and in no order, so that the rows must be sorted.
    """

    name: str
    times: list[Array]
    unit: str = ""
    exact: bool = False
    columns: set[str] = field(default_factory=set)
    shuffled: bool = False


def time_kind(name: str) -> str | None:
    """Return which of the usual names for time `name` is, such as "time" for "Time (ps)"."""
    match = _TIME_NAME.fullmatch(name.strip())
    if match is None:
        return None
    if match[1] == "T":
        return "T"
    return re.sub("[ _]", "", match[1].lower()).replace("slice", "frame")


def find_clock(
    blocks: list[Block], time: Column | Literal[False] | None, *, tracked: bool = False
) -> Clock | None:
    """Return the times in the column `time`, or by default in the one that looks like the time.

    If the table is `tracked`, it holds several particles, and its times may repeat and come in any order.
    """
    if time is False:
        return None
    first = blocks[0]
    shared = [name for name in first.names if all(name in block for block in blocks)]
    kinds = {name: kind for name in shared if (kind := time_kind(name))}
    ranked = sorted(kinds, key=lambda name: _KINDS.index(kinds[name]))
    chosen = first.time if time is None else first.names[column_index(time, first.names)]
    clocks = [_read(blocks, chosen)] if chosen is not None and chosen in shared else []
    clocks += _from_date_parts(blocks, shared)
    unsorted = []
    for name in ranked:
        taken = any(name in clock.columns for clock in clocks)
        if not taken and _is_readable(first, name) and not (clocks and kinds[name] == "T"):
            clock = _read(blocks, name)
            if tracked:
                is_time = kinds[name] not in ("t", "T") or _is_unsorted_time(clock, tracked)
            else:
                is_time = not clocks and clock.unit == "seconds"
            if _increases(clock, first, alone=not clocks and not tracked) or is_time:
                clocks.append(clock)
            else:
                unsorted.append(clock)
    if not clocks:
        clocks = [clock for clock in unsorted if _is_unsorted_time(clock, tracked)]
    if not clocks:
        clocks = [c for c in _from_other_columns(blocks, shared) if not (tracked and c.unit == "rows")]
    if not clocks:
        _check_no_clock(blocks, shared)
        return None
    best = _add_time_of_day(clocks, blocks, kinds) if time is None else clocks[0]
    best.columns = best.columns.union(*(clock.columns for clock in clocks))
    best.shuffled = all(map(_is_shuffled, best.times))
    return _in_months(best, first.day, first.month)


def _is_readable(block: Block, name: str) -> bool:
    return dates.holds_dates(block[name]) or block.holds_numbers(name)


def _read(blocks: list[Block], name: str) -> Clock:
    if dates.holds_dates(blocks[0][name]):
        return Clock(name, [dates.to_seconds(block, name) for block in blocks], "seconds", columns={name})
    times = [block.numbers(name) for block in blocks]
    kind = time_kind(name)
    if kind in ("date", "month"):
        seconds = [found for numbers in times if (found := dates.from_digits(numbers)) is not None]
        if len(seconds) == len(times):
            return Clock(name, seconds, "seconds", columns={name})
    if kind == "month" and all(np.isin(numbers, range(1, 13)).all() for numbers in times):
        times = [months + 12 * np.cumsum(np.diff(months, prepend=0) < 0) for months in times]
    counts = kind in _COUNTERS or name == blocks[0].index
    exact = counts and not any((numbers[:1000] % 1 > 0).any() for numbers in times)
    return Clock(name, times, "rows" if exact and name == blocks[0].index else "", exact, {name})


def _increases(clock: Clock, block: Block, *, alone: bool) -> bool:
    """Tell whether a column runs forward, apart from restarts. Refuse one that only runs backward."""
    steps = np.diff(np.concatenate([times[:_ROWS_TO_JUDGE] for times in clock.times]))
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if alone and backward > 1 and not forward and time_kind(clock.name) != "T":
        raise DataError(
            f"{block.where(0)}: column {clock.name!r} runs backward. Sort the rows from the earliest "
            "time to the latest."
        )
    stuck = not backward and time_kind(clock.name) == "time"
    return bool(forward > 1.9 * backward or stuck)


def _is_unsorted_time(clock: Clock, tracked: bool) -> bool:
    """Tell whether a column would be evenly spaced if it were sorted, as data under a like name are not."""
    times = np.concatenate(clock.times)[:_ROWS_TO_JUDGE]
    distinct = np.unique(times[np.isfinite(times)])
    kind = time_kind(clock.name)
    may_repeat = kind in ("time", "timestep", "frame") or (tracked and kind in ("t", "T"))
    if len(distinct) < _FEWEST_UNSORTED or (len(distinct) < np.isfinite(times).sum() and not may_repeat):
        return False
    steps = np.diff(distinct)
    return bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.35) > 0.7)


def _is_shuffled(times: Array) -> bool:
    """Tell distinct times that go back far more often than restarts would make them."""
    head = times[:_ROWS_TO_JUDGE]
    backward = np.count_nonzero(head[1:] < head[:-1])
    if backward < max(3, len(head) / 20) or backward == len(head) - 1:
        return False
    present = times[~np.isnan(times)]
    return len(np.unique(present)) == len(present)


def _from_date_parts(blocks: list[Block], shared: list[str]) -> list[Clock]:
    """Join columns of years, months, days and so on, unless a column holds the whole date."""
    first = blocks[0]
    parts = calendar_columns(first, shared)
    if not parts or any(dates.holds_dates(first[name]) for name in shared):
        return []
    values = [{part: part_values(block, name) for part, name in parts.items()} for block in blocks]
    if len(parts) == 2:
        months = [
            np.where(np.isin(each["month"], range(1, 13)), 12 * each["year"] + each["month"], np.nan)
            for each in values
        ]
        return [Clock(parts["month"], months, "months", True, set(parts.values()))]
    times = [dates.from_parts(each) for each in values]
    if np.isnan(times[0]).all():
        return []
    return [Clock(parts["month"], times, "seconds", columns=set(parts.values()))]


def _from_other_columns(blocks: list[Block], shared: list[str]) -> list[Clock]:
    """Fall back on dates under any name, then on row labels."""
    first = blocks[0]
    names = [name for name in shared if dates.holds_dates(first[name])][:1]
    if first.index is not None and first.index in shared and first.holds_numbers(first.index):
        names.append(first.index)
    clocks = [_read(blocks, name) for name in names]
    return [clock for clock in clocks if clock.unit == "seconds" or _increases(clock, first, alone=True)]


def _check_no_clock(blocks: list[Block], shared: list[str]) -> None:
    for block in blocks:
        for name in block.names:
            kind = time_kind(name)
            if name not in shared and (name == block.time or kind in ("time", "step", "timestep")):
                raise DataError(
                    f"{block.where(0)}: this block has the time column {name!r} and another has not. "
                    "Choose one with block=, or pass time=False and dt= to read each as a run."
                )
            if block is blocks[0] and kind in ("time", "timestamp", "datetime", "date"):
                warn(
                    f"{block.label}: column {name!r} does not hold increasing times, so the rows are taken "
                    "in the order of the file, with no check for gaps. If that is right, pass time=False."
                )


def _add_time_of_day(clocks: list[Clock], blocks: list[Block], kinds: dict[str, str]) -> Clock:
    """Add up a column of dates and a column of times of day; otherwise return the preferred clock."""
    best = clocks[0]
    days = [name for name, kind in kinds.items() if kind == "date" and dates.holds_dates(blocks[0][name])]
    if days and best.unit == "seconds" and np.nanmax(np.abs(best.times[0])) <= dates.DAY:
        best.columns.add(days[0])
        if best.name != days[0]:
            midnights = _read(blocks, days[0]).times
            best.times = [day + time for day, time in zip(midnights, best.times, strict=True)]
    return best


def _in_months(clock: Clock, day: float | None, month: float | None) -> Clock:
    """Count months where the steps are calendar months, so that they become even."""
    if clock.unit == "months":
        return clock
    if clock.unit == "seconds":
        day = dates.DAY
    elif day is None:
        # Plain numbers are days only if they show a February among the longer months.
        steps = np.diff(clock.times[0][:40])
        if clock.exact or not (np.isin(steps, (28, 29, 29.5)).any() and (steps == 31).any()):
            return clock
    days = np.concatenate(clock.times).astype(np.float64) / (day or 1.0)
    present = np.isfinite(days)
    months = dates.count_months(days[present], month)
    if months is not None:
        days[present] = months
        clock.times = np.split(days, np.cumsum([len(times) for times in clock.times])[:-1])
        clock.unit, clock.exact = "months", True
    return clock
