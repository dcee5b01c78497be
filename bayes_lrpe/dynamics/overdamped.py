"""Brownian motion in a potential."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Frame, Record
from bayes_lrpe.dynamics.base import Columns, column_names
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Parameter, symmetric_parameter
from bayes_lrpe.dynamics.potentials import Particle, ParticleFamily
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
        return [Channel(name, self.potential == "free") for name in column_names(self.position, names)]

    def named(self, names: Sequence[str]) -> "Overdamped":
        return replace(self, position=column_names(self.position, names))

    def n_parameters(self, n_channels: int) -> int:
        return n_channels * (n_channels + 1) // 2

    def family(self, frame: Frame, measurement: Measurement) -> "_OverdampedFamily":
        return _OverdampedFamily(self, frame, measurement)


class _OverdampedFamily(ParticleFamily[Overdamped]):
    @property
    def n_recorded(self) -> int:
        return self.dimension

    def lags(self, correlation_time: int, fall: int) -> Array:
        return np.arange(1, 5) if self.differenced else super().lags(correlation_time, fall)

    def refuse_unresolved(self, correlations: Sequence[Autocorrelation]) -> None:
        if not self.differenced:  # free diffusion looks the same at any sampling step
            super().refuse_unresolved(correlations)

    def parameters(self, reference: Values, moments: Array) -> list[Parameter]:
        unit = np.outer(self.frame.scale, self.frame.scale) / self.frame.dt
        return [symmetric_parameter("diffusion", unit, list(self.recorded), reference["diffusion"])]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Array
    ) -> list[Values]:
        rates = np.sqrt([0.5 if self.differenced else 1 / correlation.time for correlation in correlations])
        return [{"diffusion": self.covariance(moments) * np.outer(rates, rates)}]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        diffusion = np.atleast_2d(theta["diffusion"])
        if self.differenced:
            return LinearModel(np.zeros_like(diffusion), np.zeros_like(diffusion), 2 * diffusion)
        return LinearModel(diffusion @ np.linalg.inv(covariance), covariance, 2 * diffusion)

    def model(self, theta: Values, moments: Array) -> Model:
        density = self.density(theta, moments)
        if density is None:
            return super().model(theta, moments)
        return OverdampedModel(density, np.atleast_2d(theta["diffusion"]))
