"""Brownian motion in a potential."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Frame, Record
from bayes_lrpe.dynamics.base import Columns, Family, column_names
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.dynamics.parameters import Parameter, symmetric_parameter
from bayes_lrpe.dynamics.potentials import Particle
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.support.arrays import Array, Values


@dataclass(frozen=True)
class Overdamped(Particle):
    """dx = D ∇log ρ dt + √(2D) dW, with ρ fitted to the data.

    The fitted parameter is `diffusion`: a scalar for one position, else a symmetric matrix.

    Parameters
    ----------
    position
        One column or several, by name or number.
    potential
        The form of −log ρ: "harmonic", "quartic", "hermite", or "free" for a diffusing particle.
    order
        The degree of the Hermite series, for `potential="hermite"`.
    """

    position: Columns
    potential: str = "quartic"
    _: KW_ONLY
    order: int = 5

    def channels(self, names: Sequence[str]) -> list[Channel]:
        return [Channel(name, self.is_free) for name in column_names(self.position, names)]

    def named(self, names: Sequence[str]) -> "Overdamped":
        return replace(self, position=column_names(self.position, names))

    def n_parameters(self, n_channels: int) -> int:
        return n_channels * (n_channels + 1) // 2

    def family(self, frame: Frame, measurement: Measurement) -> "_OverdampedFamily":
        equilibrium, defaults = self._positions(frame)
        if self.is_free:
            defaults = replace(defaults, lags=_first_lags)
        kind = _FreeFamily if self.is_free else _OverdampedFamily
        return kind(self, frame, measurement, State.of(frame), equilibrium, defaults)


def _first_lags(correlation_time: int, half_life: int) -> Array:
    """Free increments are independent. An instrument links neighbours, and three more lags test the rest."""
    return np.arange(1, 5)


class _OverdampedFamily(Family[Overdamped]):
    @property
    def mechanics(self) -> Mechanics | None:
        return Mechanics(self.state.recorded, has_inertia=False, is_free=self.dynamics.is_free)

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        unit = np.outer(self.frame.scale, self.frame.scale) / self.frame.dt
        return [symmetric_parameter("diffusion", unit, list(self.state.recorded), reference["diffusion"])]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        rates = np.sqrt([1 / correlation.time for correlation in correlations])
        return [{"diffusion": self.equilibrium.covariance(moments) * np.outer(rates, rates)}]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        diffusion = np.atleast_2d(theta["diffusion"])
        return LinearModel(diffusion @ np.linalg.inv(covariance), covariance, 2 * diffusion)

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance = self.state_covariance(theta, moments)
        density = self.equilibrium.density(moments, covariance)
        if density is None:
            return self.linear(theta, covariance)
        return OverdampedModel(density, np.atleast_2d(theta["diffusion"]))


class _FreeFamily(_OverdampedFamily):
    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        """Free diffusion looks the same at any sampling step."""

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        return [{"diffusion": self.equilibrium.covariance(moments) / 2}]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        return LinearModel(0 * covariance, 0 * covariance, 2 * np.atleast_2d(theta["diffusion"]))
