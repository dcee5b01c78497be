"""Periodic columns as a model needs them: on a line if they keep to part of their circle, or else on it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayes_lrpe.data.record import Channel
from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.support.arrays import Array

_BINS = 360
_CUT_WINDOW = 30
"""The cut goes in the middle of the emptiest arc of this many bins, not in a bin that chance left empty."""
WIDE_GAP = 1 / 3
"""With this share of the circle empty, even a step of over half a period did not go through the gap."""
_STRAYS = 0.005
"""A column with less than this share of its samples over a quarter turn from its mean has one well."""


@dataclass(frozen=True)
class Circle:
    """How a periodic column lies on its circle.

    Attributes
    ----------
    cut
        Where the circle is emptiest.
    is_straight
        Whether the values, as they are, neither jump nor go round.
    is_wide, winds
        Whether the column leaves no wide gap, and whether it passes the cut.
    has_one_well
        Whether it keeps to one half of the circle, apart from rare turns.
    """

    period: float
    cut: float
    is_straight: bool
    is_wide: bool
    winds: bool
    has_one_well: bool

    @classmethod
    def of(cls, data: Trajectory, name: str) -> "Circle":
        """Survey one of `data.periods`."""
        period = data.periods[name]
        runs = [run[:, data.index(name)] for run in data.segments_for(name)]
        counts = np.sum(
            [
                np.bincount((run % period * (_BINS / period)).astype(int) % _BINS, minlength=_BINS)
                for run in runs
            ],
            axis=0,
        )
        arcs = np.sum([np.roll(counts, -k) for k in range(-_CUT_WINDOW // 2, _CUT_WINDOW // 2)], axis=0)
        turns = np.exp(2j * np.pi * (np.arange(_BINS) + 0.5) / _BINS)
        alignment = (turns * np.conj(counts @ turns)).real
        cut = np.lexsort((alignment, arcs))[0] * period / _BINS
        cut += period * np.floor((float(runs[0][0]) - cut) / period)  # the first sample keeps its value
        span = max(run.max() for run in runs) - min(run.min() for run in runs)
        is_straight = span < (1 - WIDE_GAP) * period or (span < period and not _jumps(runs, period))
        wrapped = [_wrap(cut, period, run) for run in runs]
        is_narrow = (
            max(run.max() for run in wrapped) - min(run.min() for run in wrapped) < (1 - WIDE_GAP) * period
        )
        winds = not (is_straight or is_narrow) and _jumps(wrapped, period)
        has_one_well = counts[alignment < 0].sum() < _STRAYS * counts.sum()
        return cls(period, float(cut), bool(is_straight), not is_narrow, bool(winds), bool(has_one_well))


def circles(data: Trajectory, names: Iterable[str]) -> dict[str, Circle]:
    """Those of `names` that are periodic."""
    return {name: Circle.of(data, name) for name in names if name in data.periods}


def on_circles(data: Trajectory, found: Mapping[str, Circle]) -> Trajectory:
    """`data` with each of the columns `found` wrapped at its cut."""
    return _changed(
        data, {name: partial(_wrap, c.cut, c.period) for name, c in found.items() if not c.is_straight}
    )


def on_lines(data: Trajectory, channels: Iterable[Channel]) -> Trajectory:
    """`data` for a model that knows no periods. A column that winds is unwrapped, unless it has one well."""
    free = {channel.name for channel in channels if channel.differenced}
    changes: dict[str, Callable[[Array], Array]] = {}
    for name, circle in circles(data, {channel.name for channel in channels}).items():
        if circle.winds and (name in free or not circle.has_one_well):
            changes[name] = partial(_unwrap, circle.period)
        elif not circle.is_straight:
            changes[name] = partial(_wrap, circle.cut, circle.period)
    return _changed(data, changes)


def _wrap(cut: float, period: float, values: Array) -> Array:
    return values - period * np.floor((values - cut) / period)


def _unwrap(period: float, values: Array) -> Array:
    present = ~np.isnan(values)
    values[present] = np.unwrap(values[present], period=period)
    return values


def _jumps(runs: list[Array], period: float) -> bool:
    return any(np.abs(np.diff(run)).max(initial=0.0) > period / 2 for run in runs)


def _changed(data: Trajectory, changes: Mapping[str, Callable[[Array], Array]]) -> Trajectory:
    if not changes:
        return data
    runs = [np.array(run, dtype=float) for run in data._runs]
    for run in runs:
        for name, change in changes.items():
            run[:, data.index(name)] = change(run[:, data.index(name)])
    return Trajectory(
        runs, data.dt, data.names, source=data.source, periods=data.periods, time_unit=data.time_unit
    )
