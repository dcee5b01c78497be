"""Equilibria of positions together with their velocities, which are Gaussian and independent of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.dynamics.equilibria import Equilibrium
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.features import Features, Moments
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.support.arrays import Array, side_by_side


@dataclass(frozen=True, eq=False)
class _WithVelocities(Equilibrium):
    """The record's rows are the `positions`, then as many rates of change."""

    positions: Equilibrium

    @cached_property
    def _gaussian(self) -> ScoreMatching:
        n = len(self.positions.scaling.names)
        return ScoreMatching(tuple(range(n, 2 * n)))

    @property
    def layout(self) -> tuple[Features, ...]:
        return (*self.positions.layout, self._gaussian.features)

    def conjugate(self, row: int) -> Conjugate:
        return self._gaussian if row in self._gaussian.rows else self.positions.conjugate(row)

    def kickable(self, row: int) -> bool:
        return row in self._gaussian.rows or self.positions.kickable(row)

    def density(self, moments: Moments, covariance: Array) -> Density | None:
        n = len(self._gaussian.rows)
        return self.positions.density(moments, covariance[:n, :n])

    def noise_ceilings(self, moments: Moments) -> Array:
        own = self.positions.noise_ceilings(moments)
        return np.append(own, super().noise_ceilings(moments)[len(own) :])

    def _rate_covariance(self, moments: Moments) -> Array:
        return self._gaussian.features.covariance(moments[self._gaussian.features])


class PhaseSpace(_WithVelocities):
    """The velocities are recorded."""

    def covariance(self, moments: Moments) -> Array:
        return side_by_side(self.positions.covariance(moments), self._rate_covariance(moments))

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        n = len(self._gaussian.rows)
        return super().describe(moments, covariance) | self.positions.describe(moments, covariance[:n, :n])


@dataclass(frozen=True, eq=False)
class Differences(_WithVelocities):
    """The positions' increments, whose units are `increments`, stand for the velocities."""

    increments: Scaling

    def covariance(self, moments: Moments) -> Array:
        return self.positions.covariance(moments)

    def velocity_variance(self, moments: Moments) -> Array:
        """In units of the positions per sample; shape (position, position)."""
        ratio = self.increments.scale / self.scaling.scale
        return self._rate_covariance(moments) * np.outer(ratio, ratio)

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        names, unit = self.scaling.names, self.scaling.scale / self.scaling.dt
        entries = np.ndenumerate(self.velocity_variance(moments) * np.outer(unit, unit))
        own = {f"velocity_variance[{names[i]}, {names[j]}]": float(value) for (i, j), value in entries}
        return self.positions.describe(moments, covariance) | own
