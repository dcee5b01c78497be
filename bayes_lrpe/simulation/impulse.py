"""The impulse I(t) = ∫₀ᵗ δf(s) ds of a force that is known only as a function to call.

A simulator that sampled δf at its own steps would miss a pulse between two of them. So the force is probed
far more finely, once, and each step receives its share of the impulse.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_FEWEST_CELLS = 20_000
"""Each is probed at its ends and middle, so a pulse of 1/40,000 of the whole time is seen wherever it is."""
_OFFSET = 1e-6
"""Probes lie this share of a cell after round times, where narrower pulses tend to start or be centred."""
_TOLERANCE = 1e-8
"""The error of one cell, as a share of ∫|δf|. It leaves room for thousands of jumps."""
_MOST_CELLS = 1_000_000
"""Each costs a call of the user's function, so this many take seconds."""
_MOST_HALVINGS = 40
"""A cell that is halved more often has ends that double precision cannot tell apart."""
_ALIAS_PROBES = 500
_ALIAS_TOLERANCE = 0.01
"""Between its probes a resolved force is missed by far less than this share, and an aliased one by all."""
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_CHECKS_PER_STEP = 4

WINDOW_STEPS = 10
"""A model's own step is at most a tenth of its fastest time, so it sums a force over this many or more."""


@dataclass(frozen=True, eq=False)
class Impulse:
    """The force `values` and its integral `totals` at increasing `times`, from zero to the end."""

    times: Array
    values: Array
    totals: Array

    @classmethod
    def of(cls, force: Callable[[Array], Array], end: float) -> "Impulse":
        """Integrate `force`, a function of an array of times, by Simpson's rule on cells that adapt to it.

        It is called only strictly between 0 and `end`.

        Raises
        ------
        DataError
            If the force is zero at every probe, or cannot be resolved.
        """
        edges = _first_edges(end)
        times = _interleaved(edges, (edges[1:] + edges[:-1]) / 2)  # a cell is three points in a row
        values = force(times)
        if not values.any():
            raise DataError(
                f"A forcing is zero at all {len(times):,} times at which it was sampled, up to {end:g}. A "
                f"pulse narrower than {end / (2 * _FEWEST_CELLS):.2g} can fall between them: widen it, or "
                "start it at time zero. If it starts later, ask for later times. For no force, give the "
                "number 0."
            )
        for _ in range(_MOST_HALVINGS):
            widths = np.diff(times[::2])
            errors = widths * np.abs(values[1::2] - (values[:-1:2] + values[2::2]) / 2)
            rough = np.flatnonzero(errors > _TOLERANCE * np.trapezoid(np.abs(values), times))
            if not len(rough) and not _is_aliased(force, times, values):
                return cls._integrated(times, values)
            if not len(rough) or len(widths) + len(rough) > _MOST_CELLS:
                break
            places = _interleaved(2 * rough + 1, 2 * rough + 2)
            quarters = (times[places - 1] + times[places]) / 2
            times, values = np.insert(times, places, quarters), np.insert(values, places, force(quarters))
        raise DataError(
            f"A forcing varies too quickly to be integrated up to time {end:g}. It must be bounded, and give "
            "the same value whenever it is called with the same time."
        )

    @classmethod
    def _integrated(cls, times: Array, values: Array) -> "Impulse":
        cells = np.diff(times[::2]) * (values[:-1:2] + 4 * values[1::2] + values[2::2]) / 6
        totals = np.cumsum([0.0, times[0] * values[0], *cells])
        return cls(np.append(0.0, times[::2]), np.append(values[0], values[::2]), totals)

    @cached_property
    def _curve(self) -> CubicHermiteSpline:
        return CubicHermiteSpline(self.times, self.totals, self.values)

    def __call__(self, times: Array | float) -> Array:
        """I(t)."""
        return self._curve(np.minimum(times, self.times[-1]))

    def means(self, starts: Array, ends: Array) -> Array:
        """The mean force over each interval."""
        return (self(ends) - self(starts)) / (ends - starts)

    def largest_within(self, window: float) -> float:
        """The most by which I varies within a time `window`: the scale of a response that lasts so long."""
        _, starts = np.unique(self.times // window, return_index=True)
        return float(
            (np.maximum.reduceat(self.totals, starts) - np.minimum.reduceat(self.totals, starts)).max()
        )

    def timing_error(self, step: float, window: float) -> float:
        """How much I changes if the force is held at its mean over each `step`.

        It is the mean change over the worst `window`, as a share of `largest_within`, and so about the
        relative error of a response that changes on that time scale.
        """
        end = self.times[-1]
        edges = np.linspace(0.0, end, max(round(end / step), 1) + 1)
        numbers = np.arange(_CHECKS_PER_STEP * (len(edges) - 1))
        checks = (numbers + numbers * _GOLDEN_RATIO % 1) * end / len(numbers)  # in step with no period
        changes = np.abs(self(checks) - np.interp(checks, edges, self(edges)))
        areas = np.bincount((checks // window).astype(int), changes) * end / len(numbers)
        return float(areas.max() / min(window, end) / self.largest_within(window))


def _first_edges(end: float) -> Array:
    """Just after each multiple of a round width, with more near zero, where a pulse most often is."""
    widest = end / _FEWEST_CELLS
    decade = 10.0 ** np.floor(np.log10(widest))
    width = next(factor * decade for factor in (5, 2.5, 1) if factor * decade <= widest * (1 + _OFFSET))
    later = width * (np.arange(1, np.ceil(end / width - 3 * _OFFSET)) + _OFFSET)
    return np.concatenate([np.geomspace(_OFFSET * width, width / 2), later, [end - _OFFSET * width]])


def _is_aliased(force: Callable[[Array], Array], times: Array, values: Array) -> bool:
    """Whether the force looks smooth only because it repeats itself from one probe to the next."""
    between = times[-1] * (np.arange(1, _ALIAS_PROBES + 1) * _GOLDEN_RATIO % 1)
    misses = np.abs(force(between) - np.interp(between, times, values))
    return bool(misses.mean() > _ALIAS_TOLERANCE * np.trapezoid(np.abs(values), times) / times[-1])


def _interleaved(first: Array, second: Array) -> Array:
    """first[0], second[0], first[1], …"""
    return np.insert(first, np.arange(1, len(second) + 1), second)
