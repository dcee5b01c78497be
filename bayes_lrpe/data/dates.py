"""Dates and times of day, turned into seconds."""

import re
from datetime import datetime, timedelta
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_lrpe.data.block import DATE_LIKE, Block, as_text
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

DAY = 86400.0
_GREGORIAN_YEAR = 365.2425
_MODEL_YEARS = {"noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366, "360_day": 360, "360": 360}
_UNEVEN_YEARS = (_GREGORIAN_YEAR, 365.25, 365, 366)  # The calendars whose months differ in length.
_MONTH_SPREAD = 5  # Days by which the starts, middles or ends of months stray from an even grid.
_EVEN_MONTH = 1e-3  # How far, relatively, an even step may be from the mean month: 30.42 passes for 30.44.
_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d(\.\d+)?)?")
_DATE_FORMATS = [
    *("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%Y/%m", "%m/%Y", "%b %Y", "%B %Y", "%b-%Y", "%b-%y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d, %Y", "%B %d, %Y", "%b %d %Y"),
    *("%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
]
_CLOCK_FORMATS = ["", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p"]


def holds_dates(column: NDArray[Any]) -> bool:
    """Tell whether a column holds dates, durations or times of day."""
    if column.dtype.kind not in "OUS":
        return column.dtype.kind in "Mm"
    return any(DATE_LIKE.match(cell) for cell in as_text(column[:20]).dropna())


def to_seconds(block: Block, name: str) -> Array:
    """Return a column of dates, durations or times of day in seconds, with NaN where it is empty."""
    column = block[name]
    if column.dtype.kind in "Mm":
        return _since_epoch(column)
    if hasattr(column[0], "calendar"):  # cftime dates, of a model calendar that pandas cannot parse
        origin = column[0].replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        return np.array([(date - origin) / timedelta(seconds=1) for date in column])
    cells = as_text(column)
    readings = _readings(cells)
    unread = [np.flatnonzero(np.isnan(seconds) & cells.notna().to_numpy()) for seconds in readings]
    complete = [seconds for seconds, rows in zip(readings, unread, strict=True) if not rows.size]
    if not complete:
        row = max(rows[0] for rows in unread)
        raise DataError(
            f"{block.where(row)}: {cells.iloc[row][:40]!r} in column {name!r} cannot be read as a date. "
            "Write every date like 2024-01-31 or 2024-01-31 12:00:00."
        )
    if all(np.array_equal(seconds, complete[0], equal_nan=True) for seconds in complete):
        return complete[0]
    even = [seconds for seconds in complete if _is_even(seconds[~np.isnan(seconds)])]
    if len(even) != 1:
        row = int(np.nanargmax(np.abs(complete[0] - complete[-1]) > 0))
        raise DataError(
            f"{block.where(row)}: the date {cells.iloc[row]!r} is ambiguous, since the day or the month "
            "may come first. Write dates like 2024-01-31."
        )
    return even[0]


def from_digits(numbers: Array) -> Array | None:
    """Return seconds if the numbers are dates written like 202401 or 20240131."""
    present = numbers[~np.isnan(numbers)]
    if not present.size or (present % 1).any():
        return None
    for scale in (1, 100):
        if present.min() >= 100_001 * scale and present.max() < 300_000 * scale:
            day = numbers % 100 if scale > 1 else 1
            seconds = from_parts(
                {"year": numbers // (100 * scale), "month": numbers // scale % 100, "day": day}
            )
            return seconds if np.isfinite(seconds).sum() == present.size else None
    return None


def from_parts(parts: dict[str, Any]) -> Array:
    """Return seconds from columns named year, month, day, hour and so on; NaN where they are no date."""
    return _since_epoch(pd.to_datetime(pd.DataFrame({"day": 1, **parts}), errors="coerce").to_numpy())


def month_length(calendar: str) -> float:
    """Return the mean length in days of the months of a calendar, named as in netCDF files."""
    return _MODEL_YEARS.get(calendar.strip().lower(), _GREGORIAN_YEAR) / 12


def count_months(days: Array, month: float | None = None) -> Array | None:
    """Return the number of each month if the steps are calendar months.

    Months show by their differing lengths. Even steps count as months only if the file declares a
    calendar, of which `month` is the mean month in days.
    """
    steps = np.diff(days)
    forward = steps[steps > 0]
    if not forward.size or forward.min() < 27.5:
        return None
    if month is not None:
        strides = forward / month
        if strides.min() < 11.5 and np.allclose(strides, np.rint(strides), rtol=_EVEN_MONTH, atol=0):
            return np.r_[0, np.cumsum(np.rint(steps / month))]
    if not (forward % forward.min()).any():
        return None
    for year in _UNEVEN_YEARS:
        months = np.rint((days - days[0]) * 12 / year)
        if np.ptp(days - months * year / 12) < _MONTH_SPREAD:
            return months
    return None


def _since_epoch(times: NDArray[Any]) -> Array:
    if times.dtype.kind == "M":
        times = times.astype("M8[us]") if np.datetime_data(times.dtype)[0] in "YM" else times
        times = times - np.datetime64(0, "s")
    return times / np.timedelta64(1, "s")


def _readings(cells: "pd.Series[Any]") -> list[Array]:
    """Parse the cells in every format that fits the first one."""
    first = cells.dropna().iloc[0]
    if _TIME_OF_DAY.fullmatch(first):
        full = cells + ":00" if first.count(":") == 1 else cells
        return [_since_epoch(pd.to_timedelta(full, errors="coerce").to_numpy())]
    formats = []
    if not re.match(r"\d{4}-\d\d(?!.*[AP]M)", first):
        formats = [day + clock for day, clock in product(_DATE_FORMATS, _CLOCK_FORMATS)]
    fitting = [form for form in formats if _fits(first, form)] or ["ISO8601"]
    parsed = (pd.to_datetime(cells, format=form, errors="coerce", utc=True) for form in fitting)
    return [_since_epoch(dates.dt.tz_localize(None).to_numpy()) for dates in parsed]


def _fits(cell: str, form: str) -> bool:
    try:
        datetime.strptime(cell, form)
    except ValueError:
        return False
    return True


def _is_even(seconds: Array) -> bool:
    months = count_months(seconds / DAY)
    steps = np.diff(seconds if months is None else months)
    return bool(steps.size and steps[0] > 0 and np.allclose(steps, steps[0]))
