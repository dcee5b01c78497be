"""The least-squares estimate with its errors, before and after there is a surrogate."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.least_squares import Minimum, standard_errors
from bayes_lrpe.response.covariance import DataCovariance
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.surrogate.expansion import Surrogate

CLEAR_MARGIN = 3
"""A second minimum that loses by fewer standard errors than this could have won on another record."""
ERROR_LIMIT = 0.5
"""A numerical error of more standard errors of the data widens the intervals by over 12%."""


class SecondMinimum(NamedTuple):
    """The closest other minimum: by how many standard errors it loses, and its physical values."""

    margin: float
    place: str


class LagScan(NamedTuple):
    """The leading parameter's size on each rung of lags, with its error, and which rung was fitted."""

    rates: Array
    errors: Array
    chosen: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """A least-squares estimate, with what is known of its errors before there is a surrogate.

    Attributes
    ----------
    reference, space
        The coordinates, and the standardised values that define them.
    modelled
        How the model's statistics are computed.
    data, simulation
        Σ_data with its links to the equilibrium, and Σ_simulation.
    curvature
        See `curvature_factor`.
    scan
        How the lags were chosen, if displacements were fitted.
    """

    reference: Values
    space: Space
    modelled: ModelResponse
    best: Minimum
    data: DataCovariance
    simulation: Array
    curvature: Array
    second_minimum: SecondMinimum
    scan: LagScan | None

    @cached_property
    def gain(self) -> Array:
        """How the estimate moves with the measured statistics; shape (coordinate, statistic)."""
        return self.curvature @ self.best.gain(self.space)

    @property
    def is_ambiguous(self) -> bool:
        """Whether another minimum fits as well. The fit then warns, and is not worth refining at length."""
        return self.second_minimum.margin < CLEAR_MARGIN

    def equilibrium(self, measured: MeasuredResponse) -> dict[str, float]:
        """The parameters of the density before the instrument, in the data's units."""
        family, moments = measured.family, measured.moments
        return family.equilibrium.describe(
            moments, family.state_covariance(self.space.values(self.best.u), moments)
        )

    def relative_error(self, covariance: Array) -> float:
        """The largest effect of an error on any coordinate, in standard errors of the data."""
        return relative_error(self.gain, covariance, self.data.covariance)


@dataclass(frozen=True, eq=False)
class Training(Estimate):
    """A validated surrogate, and the least-squares estimate on it."""

    surrogate: Surrogate

    @cached_property
    def surrogate_covariance(self) -> Array:
        """Σ_surrogate, from the held-out nodes."""
        errors = self.surrogate.errors
        return errors.T @ errors / len(errors)

    @property
    def surrogate_error(self) -> float:
        """The held-out error, in standard errors of the data."""
        return self.relative_error(self.surrogate_covariance)

    @property
    def covariance(self) -> Array:
        """Σ = Σ_data + Σ_simulation + Σ_surrogate."""
        return self.data.covariance + self.simulation + self.surrogate_covariance

    def coordinate_covariance(self, gain: Array) -> Array:
        """That of an estimate with this `gain`, with what a smoothness prior leaves open."""
        return gain @ self.covariance @ gain.T + self.best.prior_covariance(self.space)

    @property
    def se(self) -> Array:
        """The standard error of each coordinate of the least-squares estimate."""
        return np.sqrt(np.maximum(self.coordinate_covariance(self.gain).diagonal(), 0.0))

    @property
    def small_sample_factor(self) -> float:
        """The variance factor that gives a normal 90% interval the width of Student's.

        Weights from the same blocks also lean towards the directions whose noise came out low by chance.
        """
        dof, weighting = self.data.dof, self.best.weighting
        student = float((special.stdtrit(dof, 0.95) / special.ndtri(0.95)) ** 2)
        spare = 0 if weighting is None or self.scan is None else max(len(weighting) - self.space.size, 0)
        return student * (1 + spare / dof) ** 2


def relative_error(gain: Array, covariance: Array, noise: Array) -> float:
    """The largest ratio, over coordinates, of the error that `covariance` causes to that of `noise`."""
    return float(np.max(standard_errors(gain, covariance) / np.maximum(standard_errors(gain, noise), 1e-300)))
