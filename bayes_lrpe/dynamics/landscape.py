"""The equilibrium of `potential="spline"`, and the grid and smoothness that it learns from a record."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Record, Scaling
from bayes_lrpe.dynamics.equilibria import Equilibrium
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.features import Features, Moments
from bayes_lrpe.equilibrium.spline_density import PenalisedLikelihood, choose_stiffness
from bayes_lrpe.equilibrium.splines import Axis, Splines
from bayes_lrpe.support.arrays import Array

MAX_POSITIONS = 2
_CELLS = {1: 64, 2: 20}
"""Per axis. The penalty sets the smoothness, so these only have to be more than a landscape needs."""
_MARGIN = 0.08
"""The room beyond the data, as a share of their range, in which the density dies away."""
_EDGE, _CROWDED = 0.01, 0.1
"""An end is a wall if the last hundredth of the range is a tenth as full as an average one."""
_FEWEST_AT_WALL = 8
"""Fewer samples there are one excursion into a tail."""
_BLOCKS, _FOLDS = 50, 5
"""Blocks are dealt to the folds in turn, so that each fold visits every well even if crossings are few."""


def learn_landscape(record: Record, n_positions: int) -> dict[str, Any]:
    """The ends of each axis, in standardised units, and the penalty that predicts held-out blocks best."""
    scaling, sample = record.scaling, record.thinned(200_000)
    learned: dict[str, Any] = {"ends": [_ends(scaling, row, sample[row]) for row in range(n_positions)]}
    splines, folds = _splines(scaling, learned["ends"]), []
    for start, stop in pairwise(np.linspace(0, record.n_samples, _BLOCKS + 1).astype(int).tolist()):
        folds.append(sum(splines.sums(chunk.z) for chunk in record.chunks(start, stop)))
    return learned | {
        "stiffness": choose_stiffness(splines, np.array(folds).reshape(-1, _FOLDS, len(splines)).sum(axis=0))
    }


def _ends(scaling: Scaling, row: int, sample: Array) -> list[float]:
    low, high = (np.array([scaling.low[row], scaling.high[row]]) - scaling.location[row]) / scaling.scale[row]
    if (period := scaling.circle(row)) is not None:
        return [float(low + high - period) / 2, float(low + high + period) / 2]
    near = np.array([sample - low, high - sample]) < _EDGE * (high - low)
    is_wall = near.sum(axis=1) > max(_CROWDED * _EDGE * len(sample), _FEWEST_AT_WALL)
    below, above = np.where(is_wall, 0.0, _MARGIN * (high - low))
    return [float(low - below), float(high + above)]


def _splines(scaling: Scaling, ends: list[list[float]]) -> Splines:
    axes = (
        Axis(low, high, _CELLS[len(ends)], scaling.circle(row) is not None)
        for row, (low, high) in enumerate(ends)
    )
    return Splines(tuple(range(len(ends))), tuple(axes))


@dataclass(frozen=True, eq=False)
class Landscape(Equilibrium):
    """−log ρ is a penalised spline, on the grid in `scaling.learned`."""

    @cached_property
    def _estimator(self) -> PenalisedLikelihood:
        learned = self.scaling.learned
        return PenalisedLikelihood(_splines(self.scaling, learned["ends"]), learned["stiffness"])

    @property
    def layout(self) -> tuple[Features, ...]:
        return (self._estimator.splines,)

    def covariance(self, moments: Moments) -> Array:
        """Splines give x from their centres, and x² from the centres' squares less a third of a cell's."""
        splines = self._estimator.splines
        grids = [axis.low + axis.width * (np.arange(axis.size) - 1) for axis in splines.axes]
        centres = np.array(np.meshgrid(*grids, indexing="ij")).reshape(len(grids), -1)
        spread = np.atleast_2d(np.cov(centres, aweights=moments[splines], ddof=0))
        return spread - np.diag([axis.width**2 / 3 for axis in splines.axes])

    def conjugate(self, row: int) -> Conjugate:
        return self._estimator

    def kickable(self, row: int) -> bool:
        return False  # at a wall, a kick has an effect that −∂ log ρ lacks

    def density(self, moments: Moments, covariance: Array) -> Density:
        blur = tuple((self.covariance(moments) - covariance).diagonal().round(12).tolist())
        return replace(self._estimator, blur=blur).fit(moments[self._estimator.splines])

    def noise_ceilings(self, moments: Moments) -> Array:
        """Nothing recorded is sharper than the noise: its variance is below 1/E[(∂ log ρ)²] (Stam, 1959)."""
        sharpness = self.density(moments, self.covariance(moments)).stiffness().diagonal()
        return np.minimum(super().noise_ceilings(moments), 1 / np.sqrt(np.maximum(sharpness, 1e-12)))

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        """A mean and a covariance say nothing on a circle. `Fit.profile` gives the landscape."""
        scaling = self.scaling
        if scaling.circles:
            return {f"period[{name}]": scaling.periods[name] for name in scaling.circles}
        return super().describe(moments, covariance)
