"""A smooth positive function of one position, such as D(x), given by its values at knots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.parameters import Parameter
from bayes_lrpe.support.arrays import Array, Values

N_KNOTS = 14
_TAIL = 0.001
"""The share of the samples beyond each end knot, where the function is constant."""
_BINS = 200
_DENSITY_POWER = 1 / 3
"""Knots crowd where the samples do, but less, so that barriers and tails keep some."""


def learn_knots(record: Record) -> list[float]:
    """Knots for the first row, in standardised units."""
    sample, period = record.thinned(200_000)[0], record.scaling.circle(0)
    if period is None:
        ends, shares = np.quantile(sample, [_TAIL, 1 - _TAIL]), np.linspace(0, 1, N_KNOTS)
    else:
        ends = (sample.min() + sample.max() + np.array([-period, period])) / 2
        shares = (np.arange(N_KNOTS) + 0.5) / N_KNOTS
    counts, edges = np.histogram(sample, _BINS, tuple(ends))
    window = np.hanning(_BINS // N_KNOTS + 2)
    smooth = np.convolve(counts, window, "same") / np.convolve(np.ones(_BINS), window, "same")
    weights = (smooth + _TAIL * smooth.mean()) ** _DENSITY_POWER
    return np.interp(shares, np.append(0.0, np.cumsum(weights)) / weights.sum(), edges).tolist()


@dataclass(frozen=True, eq=False)
class Profile:
    """exp of the cubic spline through `logs` at `knots`: natural, or periodic if there is a `period`."""

    knots: Array
    logs: Array
    period: float | None

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import CubicSpline  # slow to import, and rarely needed

        if self.period is None:
            return CubicSpline(self.knots, self.logs, bc_type="natural")
        knots, logs = np.append(self.knots, self.knots[0] + self.period), np.append(self.logs, self.logs[0])
        return CubicSpline(knots, logs, bc_type="periodic")

    def __call__(self, x: Array) -> Array:
        return np.exp(self._spline(np.clip(x, *self.knots[[0, -1]]) if self.period is None else x))


@dataclass(frozen=True, eq=False)
class Smooth(Parameter):
    """Positive values at knots. The coordinates are their logarithms u, with a prior that keeps them smooth.

    Second differences of u are normal with standard deviation `bend`, and first ones with ten times that. So
    a small `bend` leaves a constant, and a larger one lets a trend through long before a wiggle.
    """

    bend: float = 1.0
    is_periodic: bool = False

    @property
    def limits(self) -> tuple[Array, Array]:
        return np.full(self.unit.size, -np.inf), np.full(self.unit.size, np.inf)

    @property
    def roughness(self) -> Array:
        identity, rows = np.eye(self.size), []
        for order, weight in ((2, 1.0), (1, 0.1)):
            chain = np.vstack([identity, identity[:order]]) if self.is_periodic else identity
            rows.append(weight * np.diff(chain, order, axis=0))
        return np.vstack(rows) / self.bend

    def log_factor(self, u: Any, xp: Any) -> Any:
        return -0.5 * ((u[..., None, :] * self.roughness).sum(axis=-1) ** 2).sum(axis=-1)

    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        return xp.exp(u)

    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        return xp.log(value)

    def spread(self, u: Array) -> Array:
        return np.ones(self.size)
