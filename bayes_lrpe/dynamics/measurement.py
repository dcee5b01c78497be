"""What the instrument does to the signal."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real

import numpy as np

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.lowpass import Lowpass
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

_FAINT = 0.02
"""A noise variance, as a share of the signal's, that is just large enough to matter."""
_LEAST_VARIANCE = 1e-6
"""What is left to the signal at least, so that its covariance can be inverted."""
_TOLERANCE = 1e-11
"""For the covariance before the instrument, whose differences over 10⁻⁵ the search takes."""
_MOST_ITERATIONS = 60
_HIGHEST_CUTOFF = 1.0
"""In cycles per sample. A faster filter only lowers the variance a little, as a larger share would."""
_FILTER_STEP = 1 / 12
"""Straight lines between steps then miss 2% of the variance that the fastest filter removes."""
_LONGEST_FREE_DELAY = 4
"""In correlation times of the increments, which the filter itself may have set."""
_SETTLING_DELAYS = 4
"""In time constants of the slowest filter. Its start then holds 0.03% of the delay's variance."""
_FILTER_LAGS = 8
"""Up to this lag, or to the model's first, a filter gets lags of its own."""


@dataclass(frozen=True)
class Measurement:
    """The instrument's effects, which are applied to the model before it is compared with the data.

    Parameters
    ----------
    noise
        Whether each sample carries white detector noise. Its standard deviation is fitted, as `noise`.
    exposure
        The time over which each sample is averaged, from 0 to `dt`.
    lowpass
        Whether the detector is slow, as a photodiode is. It passes the share `lowpass_share` at once, and the
        rest through a first-order filter of cut-off `lowpass_cutoff`, in cycles per unit of time. Both are
        fitted. The filter must be faster than the system. It acts first, then the exposure, then the noise.
    """

    noise: bool = False
    exposure: float = 0.0
    _: KW_ONLY
    lowpass: bool = False

    def __post_init__(self) -> None:
        if self.noise not in (True, False):
            raise DataError(f"noise must be True or False, not {self.noise!r}: its size is fitted.")
        if self.lowpass not in (True, False):
            raise DataError(f"lowpass must be True or False, not {self.lowpass!r}: its cut-off is fitted.")
        if not isinstance(self.exposure, Real) or not 0 <= self.exposure < math.inf:
            raise DataError(f"exposure must be a time of zero or more, not {self.exposure!r}.")

        object.__setattr__(self, "noise", bool(self.noise))
        object.__setattr__(self, "exposure", float(self.exposure))
        object.__setattr__(self, "lowpass", bool(self.lowpass))

    def __bool__(self) -> bool:
        return bool(self.noise or self.exposure or self.lowpass)


@dataclass(frozen=True, eq=False)
class Instrument:
    """A `Measurement` in a record's standardised units: its parameters, and what it does to a model."""

    measurement: Measurement
    scaling: Scaling
    state: State

    @property
    def exposure(self) -> float:
        """The exposure, in samples."""
        return min(self.measurement.exposure / self.scaling.dt, 1.0)

    @property
    def largest_step(self) -> float:
        """A simulator's step that resolves the filter, and the exposure to 1% of the variance within it."""
        if self.exposure:
            return max(self.exposure / 12, 1 / 96)
        return _FILTER_STEP if self.measurement.lowpass else math.inf

    @property
    def longest_delay(self) -> float:
        """The filter's greatest time constant, in samples.

        Exchanging it with a relaxation time of the system can leave the spectrum as it was. So the faster of
        the two is taken to be the detector. Free positions have no such time.
        """
        if self.scaling.channels[0].differenced:
            return _LONGEST_FREE_DELAY * self.scaling.correlation_time
        return self.scaling.correlation_time / 2

    def lags(self, lags: Array) -> Array:
        """A model's default `lags`, with the first ones added if a filter is to be fitted from them."""
        if not self.measurement.lowpass:
            return lags
        last = max(_FILTER_LAGS, int(lags[0]))
        early = np.outer(2 ** np.arange(last.bit_length()), [1, 3]).ravel()  # 1, 2, 3, 4, 6, 8, 12, …
        return np.union1d(lags, early[early <= last])

    def parameters(self, ceilings: Array) -> list[Parameter]:
        """Each detector's noise, as a standard deviation below the `ceilings` of its rows, and its filter."""
        detectors = self.state.detectors
        coords = {"channel": list(detectors)} if len(detectors) > 1 else {}
        shape = (len(detectors),) if coords else ()
        parameters: list[Parameter] = []
        if self.measurement.noise:
            unit = np.reshape([self.scaling.scale[rows[0]] for rows in detectors.values()], shape)
            high = np.reshape([ceilings[rows].min() for rows in detectors.values()], shape)
            parameters.append(Entries("noise", unit, coords, 0.0, high, _FAINT, squared=True))
        if self.measurement.lowpass:
            rate, lowest = np.full(shape, 1 / self.scaling.dt), 1 / (2 * np.pi * self.longest_delay)
            parameters.append(Entries("lowpass_cutoff", rate, coords, lowest, _HIGHEST_CUTOFF))
            parameters.append(Entries("lowpass_share", np.ones(shape), coords, 0.0, 1.0, 1.0, squared=True))
        return parameters

    def guess(self, variance: float) -> Values:
        """Values of `parameters` for a rough `variance` of the noise, and a filter in mid-range."""
        cutoff = np.sqrt(_HIGHEST_CUTOFF / (2 * np.pi * self.longest_delay))
        values = {"noise": np.sqrt(variance), "lowpass_cutoff": cutoff, "lowpass_share": 0.5}
        ceilings = np.ones(len(self.state.recorded))
        return {p.name: np.full(p.unit.shape, values[p.name]) for p in self.parameters(ceilings)}

    def _by_column(self, by_detector: Array) -> Array:
        values = np.zeros(len(self.state.recorded))
        for rows, value in zip(self.state.detectors.values(), np.ravel(by_detector), strict=True):
            values[rows] = value
        return values

    def noise_variances(self, theta: Values) -> Array:
        """The variance of the detector noise; shape (column,)."""
        if not self.measurement.noise:
            return np.zeros(len(self.state.recorded))
        return self._by_column(theta["noise"]) ** 2

    def _lowpass(self, theta: Values) -> Lowpass:
        return Lowpass(
            2 * np.pi * self._by_column(theta["lowpass_cutoff"]),
            self._by_column(theta["lowpass_share"]),
            math.ceil(_SETTLING_DELAYS * self.longest_delay),
        )

    def _noiseless(self, model: LinearModel, theta: Values, lags: Array, differenced: bool = False) -> Array:
        """`LinearModel.recorded_covariance` after the filter and the exposure."""
        readout = self.state.readout
        if self.measurement.lowpass:
            model, readout = self._lowpass(theta).attached(model, readout)
        return model.recorded_covariance(readout, lags, self.exposure, differenced)

    def record(
        self, ensemble: Ensemble, theta: Values, n_samples: int, interval: int, n_kept: int | None = None
    ) -> Array:
        """What is recorded of the replicas every `interval` samples; shape (replica, time, column)."""
        readout, sampling = self.state.readout, (n_samples, interval, self.exposure, n_kept)
        if self.measurement.lowpass:
            values = ensemble.record_filtered(readout, self._lowpass(theta), *sampling)
        else:
            values = ensemble.record(readout, *sampling)
        if self.measurement.noise:
            noise = ensemble.rng.standard_normal(values.shape, dtype=np.float32)
            values += np.sqrt(self.noise_variances(theta), dtype=np.float32)[:, None, None] * noise
        for row, column in enumerate(values):
            if (period := self.scaling.circle(row)) is not None:
                column -= period * np.floor((column - self.scaling.learned["ends"][row][0]) / period)
        return np.moveaxis(values, 0, 2)

    def covariances(self, model: LinearModel, theta: Values, lags: Array) -> Array:
        """Cov(z_k, z_0) of a linear model's recording at whole `lags`; shape (lag, column, column)."""
        covariances = self._noiseless(model, theta, lags)
        if self.measurement.noise:
            covariances[lags == 0] += np.diag(self.noise_variances(theta))
        return covariances

    def increment_covariances(self, model: LinearModel, theta: Values, lags: Array) -> Array:
        """The same for the increments z_k − z_(k−1), of which neighbours share one sample's noise."""
        covariances = self._noiseless(model, theta, lags, differenced=True)
        noise = np.diag(self.noise_variances(theta))
        covariances[lags == 0] += 2 * noise
        covariances[lags == 1] -= noise
        return covariances

    def undo(
        self, recorded: Array, theta: Values, linear: Callable[[Values, Array], LinearModel | None]
    ) -> Array:
        """The covariance before the instrument, with which the model `linear` gives the `recorded` one.

        Detector noise adds its variance, while exposure and a filter remove some. To first order in their
        times, and exactly for linear dynamics, all act on ρ as a Gaussian convolution.
        """
        target = recorded - np.diag(self.noise_variances(theta))
        np.fill_diagonal(target, np.maximum(target.diagonal(), _LEAST_VARIANCE))
        if not (self.exposure or self.measurement.lowpass):
            return target
        readout, covariance, relaxation, last = self.state.readout, target, 1.0, None
        for _ in range(_MOST_ITERATIONS):
            model = linear(theta, covariance)
            if model is None:
                raise DataError(
                    "To allow for exposure or lowpass, the model's family needs the method `linear`."
                )
            blurred = self._noiseless(model, theta, np.zeros(1, np.int64))[0]
            lost = readout @ model.covariance @ readout.T - blurred
            error = np.where(recorded != 0, target + lost - covariance, 0.0)
            if np.abs(error).max() < _TOLERANCE:
                break
            if last is not None:  # Aitken's relaxation
                change = error - last
                relaxation = float(np.clip(-relaxation * np.sum(last * change) / np.sum(change**2), 0.2, 20))
            covariance, last = covariance + relaxation * error, error
        return covariance
