"""What the instrument does to the signal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from bayes_lrpe.data.record import Frame
from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

_FAINT = 0.02
"""A noise variance, as a share of the signal's, that is just large enough to matter."""
_LEAST_VARIANCE = 1e-6
"""What is left to the signal at least, so that its covariance can be inverted."""
_TOLERANCE = 1e-11
"""For the covariance before the instrument, whose differences over 10⁻⁵ the search takes."""
_MOST_ITERATIONS = 60


@dataclass(frozen=True)
class Measurement:
    """The instrument's effects, which are applied to the model before it is compared with the data.

    Parameters
    ----------
    noise
        Whether each sample carries white detector noise. Its standard deviation is fitted, as `noise`.
    exposure
        The time over which each sample is averaged, from 0 to `dt`.
    """

    noise: bool = False
    exposure: float = 0.0

    def __post_init__(self) -> None:
        if self.noise not in (True, False):
            raise DataError(f"noise must be True or False, not {self.noise!r}: its size is fitted.")
        if not isinstance(self.exposure, Real) or not 0 <= self.exposure < math.inf:
            raise DataError(f"exposure must be a time of zero or more, not {self.exposure!r}.")

        object.__setattr__(self, "noise", bool(self.noise))
        object.__setattr__(self, "exposure", float(self.exposure))

    def __bool__(self) -> bool:
        return bool(self.noise or self.exposure)


@dataclass(frozen=True, eq=False)
class Instrument:
    """A `Measurement` in a record's standardised units: its parameters, and what it does to a model."""

    measurement: Measurement
    frame: Frame
    state: State

    @property
    def exposure(self) -> float:
        """The exposure, in samples."""
        return min(self.measurement.exposure / self.frame.dt, 1.0)

    @property
    def largest_step(self) -> float:
        """A simulator's step that resolves the exposure to under 1% of the variance within it."""
        return max(self.exposure / 12, 1 / 96) if self.exposure else math.inf

    def parameters(self, ceilings: Array) -> list[Parameter]:
        """The standard deviation of each detector's noise, below the `ceilings` of its rows."""
        if not self.measurement.noise:
            return []
        detectors = self.state.detectors
        unit = np.array([self.frame.scale[rows[0]] for rows in detectors.values()])
        high = np.array([ceilings[rows].min() for rows in detectors.values()])
        coords = {"channel": list(detectors)} if len(unit) > 1 else {}
        shape = unit.shape if coords else ()
        return [Entries("noise", unit.reshape(shape), coords, 0.0, high.reshape(shape), _FAINT, squared=True)]

    def guess(self, variance: float) -> Values:
        """Values of `parameters` for a rough `variance` of the noise."""
        ceilings = np.ones(len(self.state.recorded))
        return {p.name: np.full(p.unit.shape, np.sqrt(variance)) for p in self.parameters(ceilings)}

    def noise_variances(self, theta: Values) -> Array:
        """The variance of the detector noise; shape (column,)."""
        variances = np.zeros(len(self.state.recorded))
        if self.measurement.noise:
            for rows, level in zip(self.state.detectors.values(), np.ravel(theta["noise"]), strict=True):
                variances[rows] = level**2
        return variances

    def record(
        self, ensemble: Ensemble, theta: Values, n_samples: int, interval: int, n_kept: int | None = None
    ) -> Array:
        """What is recorded of the replicas every `interval` samples; shape (replica, time, column)."""
        values = ensemble.record(self.state.readout, n_samples, interval, self.exposure, n_kept)
        if self.measurement.noise:
            noise = ensemble.rng.standard_normal(values.shape, dtype=np.float32)
            values += np.sqrt(self.noise_variances(theta), dtype=np.float32)[:, None, None] * noise
        return np.moveaxis(values, 0, 2)

    def covariances(self, model: LinearModel, theta: Values, lags: Array) -> Array:
        """Cov(z_k, z_0) of a linear model's recording at whole `lags`; shape (lag, column, column)."""
        covariances = model.recorded_covariance(self.state.readout, lags, self.exposure)
        if self.measurement.noise:
            covariances[lags == 0] += np.diag(self.noise_variances(theta))
        return covariances

    def increment_covariances(self, model: LinearModel, theta: Values, lags: Array) -> Array:
        """The same for the increments z_k − z_(k−1), of which neighbours share one sample's noise."""
        covariances = model.recorded_covariance(self.state.readout, lags, self.exposure, differenced=True)
        noise = np.diag(self.noise_variances(theta))
        covariances[lags == 0] += 2 * noise
        covariances[lags == 1] -= noise
        return covariances

    def undo(
        self, recorded: Array, theta: Values, linear: Callable[[Values, Array], LinearModel | None]
    ) -> Array:
        """The covariance before the instrument, with which the model `linear` gives the `recorded` one.

        Detector noise adds its variance, and exposure removes the variance within a frame. To first order
        in the exposure, and exactly for linear dynamics, both act on ρ as a Gaussian convolution.
        """
        target = recorded - np.diag(self.noise_variances(theta))
        np.fill_diagonal(target, np.maximum(target.diagonal(), _LEAST_VARIANCE))
        if not self.exposure:
            return target
        readout, covariance, relaxation, last = self.state.readout, target, 1.0, None
        for _ in range(_MOST_ITERATIONS):
            model = linear(theta, covariance)
            if model is None:
                raise DataError("To allow for exposure, the model's family needs the method `linear`.")
            blurred = model.recorded_covariance(readout, np.zeros(1, np.int64), self.exposure)[0]
            lost = readout @ model.covariance @ readout.T - blurred
            error = np.where(recorded != 0, target + lost - covariance, 0.0)
            if np.abs(error).max() < _TOLERANCE:
                break
            if last is not None:  # Aitken's relaxation
                change = error - last
                relaxation = float(np.clip(-relaxation * np.sum(last * change) / np.sum(change**2), 0.2, 20))
            covariance, last = covariance + relaxation * error, error
        return covariance
