"""Find the time column of a file, and put its values on a numeric scale."""

import re
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from bayes_lrpe.data import dates
from bayes_lrpe.data.block import Block, warn
from bayes_lrpe.data.trajectory import Column, column_index
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_TIME_NAME = re.compile(
    r"(?:v_|elapsed[ _]|sim[ _]?)?"
    r"(time[ _]?stamp|date[ _]?time|time[ _]?step|time|date|step|frame|month|year|t)s?"
    r"(?:\s*[(\[].*|\s*[_ /.]\s*"
    r"(?:[fpnuµμm]?s|sec|seconds?|min|minutes?|h|hours?|d|days?|utc|no|number|id))?",
    re.IGNORECASE,
)
# In order of preference: a time carries a unit and a counter does not. A capital T is often a temperature.
_KINDS = ["timestamp", "datetime", "time", "t", "date", "timestep", "step", "frame", "month", "year", "T"]
_COUNTERS = {"timestep", "step", "frame", "month", "year"}
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_ROWS_TO_JUDGE = 1_000_000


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
    """

    name: str
    times: list[Array]
    unit: str = ""
    exact: bool = False
    columns: set[str] = field(default_factory=set)


def time_kind(name: str) -> str | None:
    """Return which of the usual names for time `name` is, such as "time" for "Time (ps)"."""
    match = _TIME_NAME.fullmatch(name.strip())
    if match is None:
        return None
    return "T" if match[1] == "T" else re.sub("[ _]", "", match[1].lower())


def find_clock(blocks: list[Block], time: Column | Literal[False] | None) -> Clock | None:
    """Return the times in the column `time`, or by default in the one that looks like the time."""
    if time is False:
        return None
    first = blocks[0]
    shared = [name for name in first.names if all(name in block for block in blocks)]
    kinds = {name: kind for name in shared if (kind := time_kind(name))}
    ranked = sorted(kinds, key=lambda name: _KINDS.index(kinds[name]))
    chosen = first.time if time is None else first.names[column_index(time, first.names)]
    clocks = [_read(blocks, chosen)] if chosen is not None and chosen in shared else []
    clocks += _from_date_parts(blocks, shared)
    for name in ranked:
        taken = any(name in clock.columns for clock in clocks)
        if not taken and _is_readable(first, name) and not (clocks and kinds[name] == "T"):
            clock = _read(blocks, name)
            if _increases(clock, first, alone=not clocks) or (not clocks and clock.unit == "seconds"):
                clocks.append(clock)
    if not clocks:
        clocks = _from_other_columns(blocks, shared)
    if not clocks:
        _check_no_clock(blocks, shared)
        return None
    best = _add_time_of_day(clocks, blocks, kinds) if time is None else clocks[0]
    best.columns = best.columns.union(*(clock.columns for clock in clocks))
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


def _from_date_parts(blocks: list[Block], shared: list[str]) -> list[Clock]:
    """Join columns named year, month, day and so on, unless a column holds the whole date."""
    parts = {name.lower(): name for name in shared if name.lower() in _DATE_PARTS}
    first = blocks[0]
    if not {"year", "month"} <= set(parts) or not all(map(first.holds_numbers, parts.values())):
        return []
    if any(dates.holds_dates(first[name]) for name in shared):
        return []
    times = [
        dates.from_parts({part: block.numbers(name) for part, name in parts.items()}) for block in blocks
    ]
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
                    "Choose one with block=, or pass time=False and dt to read each as a run."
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
