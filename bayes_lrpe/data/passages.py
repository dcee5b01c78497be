"""States of a record, and the passages between two of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

_LONGEST_GAP = 10
"""Missing samples that a passage may span. A longer gap could hide a round trip."""
_UNFINISHED = 1 / 3
"""If the ends of runs cut off more of the time than this, the passages that finish are a biased choice."""


class Interval(NamedTuple):
    """From `low` up to `high`; on a circle of that `period`, with `high` at most one turn above `low`."""

    low: float
    high: float
    period: float | None

    def holds(self, x: Array) -> Array:
        """Whether each x lies in it. NaN does not."""
        if self.period is None:
            return (self.low <= x) & (x <= self.high)
        return (x - self.low) % self.period <= self.high - self.low

    def chance(self, x: Array, sd: Array) -> Array:
        """The chance that x plus normal noise lies in it."""
        if self.period is None:
            return ndtr((self.high - x) / sd) - ndtr((self.low - x) / sd)
        images = self.low + (x - self.low) % self.period + self.period * np.array([[-1], [0], [1]])
        return self._replace(period=None).chance(images, sd).sum(axis=0)

    def overlaps(self, other: "Interval") -> bool:
        """Whether they share more than an end."""
        if self.period is None:
            return max(self.low, other.low) < min(self.high, other.high)
        pairs = ((self, other), (other, self))
        return any((b.low - a.low) % self.period < a.high - a.low - 1e-9 * self.period for a, b in pairs)


@dataclass(frozen=True)
class Region:
    """A state: the union of `boxes`, each with an interval for some columns, in the data's units."""

    boxes: tuple[dict[str, Interval], ...]

    @classmethod
    def parse(
        cls, role: str, state: Any, columns: Sequence[str], only: str | None, periods: Mapping[str, float]
    ) -> "Region":
        """Read an interval of the column `only`, a mapping from `columns` to intervals, or a list."""
        is_list = isinstance(state, Sequence | np.ndarray) and not isinstance(state, str) and len(state) > 0
        boxes = []
        for box in state if is_list and not isinstance(state[0], Real) else [state]:
            if not isinstance(box, Mapping):
                if only is None:
                    raise DataError(f"{role} must name its columns, as in {{{columns[0]!r}: (low, high)}}.")
                box = {only: box}
            if not box:
                raise DataError(f"{role} must give an interval for at least one column.")
            for name in box:
                if name not in columns:
                    raise unknown_name(f"column in {role}", name, columns)
            boxes.append({name: _interval(role, pair, periods.get(name)) for name, pair in box.items()})
        return cls(tuple(boxes))

    @property
    def columns(self) -> list[str]:
        """Those that it depends on."""
        return list(dict.fromkeys(name for box in self.boxes for name in box))

    def holds(self, values: Mapping[str, Array]) -> Array:
        """Whether each sample lies in it."""
        inside = (
            np.all([part.holds(values[name]) for name, part in box.items()], axis=0) for box in self.boxes
        )
        return np.any(list(inside), axis=0)

    def chance(self, values: Mapping[str, Array], sds: Mapping[str, Array]) -> Array:
        """The chance that each sample lies in it after independent normal noise."""
        parts = ([part.chance(values[name], sds[name]) for name, part in box.items()] for box in self.boxes)
        return np.minimum(np.sum([np.prod(factors, axis=0) for factors in parts], axis=0), 1.0)

    def overlaps(self, other: "Region") -> bool:
        """Whether some sample could lie in both."""
        pairs = product(self.boxes, other.boxes)
        return any(all(a[name].overlaps(b[name]) for name in a.keys() & b.keys()) for a, b in pairs)


def _interval(role: str, pair: Any, period: float | None) -> Interval:
    try:
        low, high = (float(end) for end in pair if not isinstance(end, str))
    except (TypeError, ValueError):
        low = high = np.nan
    if period is None and low < high:
        return Interval(low, high, None)
    if period is not None and np.isfinite([low, high]).all() and low != high:
        return Interval(low, low + (min(high - low, period) if low < high else (high - low) % period), period)
    rule = "with low < high" if period is None else "with finite ends, since its column is periodic"
    raise DataError(f"{role} must be an interval (low, high) {rule}; got {pair!r:.80}.")


def visits(start: Region, end: Region, values: Mapping[str, Array]) -> Array:
    """1 for each sample in `start`, −1 for each in `end`, and otherwise 0."""
    return np.where(end.holds(values), np.int8(-1), start.holds(values).astype(np.int8))


class Count(NamedTuple):
    """The mean passage time, its standard error, and the number of passages. With none, both are NaN."""

    time: float
    se: float
    events: int


def count_passages(data: Trajectory, start: Region, end: Region) -> Count:
    """Time each passage from entering `start`, having last been in `end`, until `end` is reached.

    If runs are too short for that, it is all the time after a visit to `start`, over all arrivals from it.
    """
    names = list(dict.fromkeys(start.columns + end.columns))
    durations, is_first, is_last = [], [], []
    for run in data._runs:
        values = {name: run[:, data.index(name)] for name in names}
        codes, present = visits(start, end, values), np.flatnonzero(np.isfinite(sum(values.values())))
        for stretch in np.split(present, 1 + np.flatnonzero(np.diff(present) > 1 + _LONGEST_GAP)):
            seen = stretch[codes[stretch] != 0]
            entries = seen[np.diff(codes[seen], prepend=0) != 0]
            spells = np.flatnonzero(codes[entries] == 1)
            durations.append(
                np.diff(entries, append=stretch[-1:] if len(entries) else entries)[spells] * data.dt
            )
            is_first.append(spells == 0)
            is_last.append(spells == len(entries) - 1)
    times, arrives = np.concatenate(durations), ~np.concatenate(is_last)
    whole = times[arrives & ~np.concatenate(is_first)]
    if len(whole) and whole.sum() >= (1 - _UNFINISHED) * times.sum():
        spread = whole.std(ddof=1) if len(whole) > 2 else whole.mean()  # as for an exponential time
        return Count(float(whole.mean()), float(spread / np.sqrt(len(whole))), len(whole))
    if not (events := int(arrives.sum())):
        return Count(np.nan, np.nan, 0)
    return Count(float(times.sum() / events), float(times.sum() / events**1.5), events)
