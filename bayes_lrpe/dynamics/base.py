"""The protocol of a reduced model: a `Dynamics` that the user writes, and its `Family` on one record."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Frame, Record
from bayes_lrpe.data.trajectory import column_index, listed_columns
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

MAX_PARAMETERS = 40
_LAG_ZERO = np.zeros(1, dtype=np.int64)

Columns = str | int | Sequence[str | int]


class Dynamics(ABC):
    """A reduced model, as the user states it."""

    @abstractmethod
    def channels(self, names: Sequence[str]) -> list[Channel]:
        """What the model reads from data with these column names. The channels that it records lead."""

    def refuse_size(self, n_channels: int) -> None:
        """Raise `DataError`, before any data are read, if there would be too many parameters."""
        if (count := self.n_parameters(n_channels)) > MAX_PARAMETERS:
            raise DataError(
                f"The model would have {count} fitted parameters; the limit is {MAX_PARAMETERS}. "
                "Fit fewer columns, or a smaller model."
            )

    @abstractmethod
    def n_parameters(self, n_channels: int) -> int:
        """The number of fitted numbers, apart from detector noise."""

    def named(self, names: Sequence[str]) -> "Dynamics":
        """The same model, with any column numbers replaced by `names`."""
        return self

    def standardise(self, frame: Frame) -> Frame:
        """Adjust the units, which start as each channel's mean and standard deviation."""
        return frame

    @abstractmethod
    def family(self, frame: Frame, measurement: Measurement) -> "Family[Any]":
        """Bind the model to a record's units and instrument."""


D = TypeVar("D", bound=Dynamics)


@dataclass(frozen=True, eq=False)
class Family(ABC, Generic[D]):
    """A reduced model in a record's standardised units, with its parameters still open.

    A member is picked by `theta`, the fitted parameters by name, and by `moments`, the equilibrium moments
    of the record as the instrument gave it. A family never holds the trajectory.
    """

    dynamics: D
    frame: Frame
    measurement: Measurement

    # The state, and what is recorded of it.

    @property
    @abstractmethod
    def n_recorded(self) -> int:
        """How many leading rows of the frame the model produces."""

    @property
    def recorded(self) -> tuple[str, ...]:
        """The columns that the model produces."""
        return self.frame.names[: self.n_recorded]

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the state's variables, hidden ones included."""
        return self.recorded

    @property
    def units(self) -> tuple[Array, Array]:
        """The origin and the unit of each variable."""
        return self.frame.location[: self.n_recorded], self.frame.scale[: self.n_recorded]

    @property
    def readout(self) -> Array:
        """The recorded columns as combinations of the variables; shape (column, variable)."""
        return np.eye(self.n_recorded, len(self.variables))

    @property
    def predicted(self) -> tuple[str, ...]:
        """What a prediction shows by default."""
        return self.recorded

    @property
    def differenced(self) -> bool:
        """Whether the statistics are those of increments."""
        return self.frame.channels[0].differenced

    @property
    def exposure(self) -> float:
        """The exposure, in samples."""
        return min(self.measurement.exposure / self.frame.dt, 1.0)

    # The statistics that are fitted by default.

    @property
    def forced(self) -> tuple[str, ...]:
        """The columns to which the response is taken."""
        return self.recorded

    @property
    def observed(self) -> tuple[str, ...]:
        """The columns whose response is fitted."""
        return self.forced

    @property
    def static_exponents(self) -> list[tuple[int, ...]]:
        """Monomials of the recorded rows whose means are fitted too, since the parameters move them."""
        return []

    def lags(self, correlation_time: int, fall: int) -> Array:
        """Default lags, in samples, to just beyond the correlation time: twelve, or more for many swings.

        Later lags are mostly noise. For a harmonic oscillator, two correlation times add 10% to the error.
        """
        count = int(np.clip(5 * np.sqrt(correlation_time / fall), 12, 40))
        return spread_lags(-(-9 * correlation_time // 8), fall, count)

    def conjugate(self, row: int) -> Conjugate:
        """The model's own conjugate variable for a force on a recorded row."""
        return ScoreMatching(tuple(range(self.n_recorded)))

    @property
    def has_own_conjugate(self) -> bool:
        """Whether the model's density is known. If not, model and data share one estimator of B."""
        return True

    def kickable(self, row: int) -> bool:
        """Whether `conjugate` is exact for the model, so that its response is the response to a kick."""
        return not self.measurement and not self.differenced

    def refuse_unresolved(self, correlations: Sequence[Autocorrelation]) -> None:
        """Raise `DataError` if the sampling hides what the parameters describe."""
        for row in map(self.recorded.index, self.forced):
            correlation = correlations[row]
            if correlation.strength < max(correlation.noise, 0.0 if self.measurement.noise else 0.1):
                raise DataError(
                    f"Column {self.recorded[row]!r} is sampled too coarsely: its autocorrelation at the "
                    f"first lags is at most {correlation.strength:.2f} in {correlation.n_samples} samples, "
                    f"so its dynamics happen within dt = {self.frame.dt:g}. Record it more often, or for "
                    "longer."
                )

    def refuse_inconsistent(self, record: Record) -> None:
        """Raise `DataError` if the columns plainly are not what the model takes them for."""

    # The equilibrium.

    def moment_sums(self, z: Array) -> Array:
        """Sums over a chunk (row, time) whose means are `moments`."""
        return self._second_order.sums(z)

    def covariance(self, moments: Array) -> Array:
        """The covariance of the recorded rows, with zeros where the model has none."""
        return self._second_order.covariance(moments)

    @property
    def _second_order(self) -> Monomials:
        return Monomials.up_to(tuple(range(self.n_recorded)), 2)

    def density(self, theta: Values, moments: Array) -> Density | None:
        """The fitted density of the leading rows, if it is not Gaussian."""
        return None

    def equilibrium(self, theta: Values, moments: Array) -> dict[str, float]:
        """The paper's θ_eq in the data's units, for reports."""
        scale = self.frame.scale
        covariance = self.state_covariance(theta, moments)
        means = {f"mean[{name}]": self.frame.location[i] for i, name in enumerate(self.recorded)}
        return means | {
            f"covariance[{self.recorded[i]}, {self.recorded[j]}]": covariance[i, j] * scale[i] * scale[j]
            for i, j in zip(*np.nonzero(np.triu(covariance)), strict=True)
        }

    # The fitted parameters.

    @abstractmethod
    def parameters(self, reference: Values, moments: Array) -> list[Parameter]:
        """The dynamics' fitted parameters, with coordinates that are regular near `reference`."""

    @abstractmethod
    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Array
    ) -> list[Values]:
        """Rough values from which to search, the most likely first."""

    @property
    def trusts_guesses(self) -> bool:
        """Whether the search may skip its random restarts."""
        return False

    @property
    def noise_groups(self) -> dict[str, list[int]]:
        """The recorded rows that share each level of detector noise."""
        return {name: [row] for row, name in enumerate(self.recorded)}

    def noise_parameter(self, moments: Array) -> Parameter:
        """The standard deviation of the detector noise."""
        unit = np.array([self.frame.scale[rows[0]] for rows in self.noise_groups.values()])
        coords = {"channel": list(self.noise_groups)} if len(unit) > 1 else {}
        ceilings = self.noise_ceilings(moments)
        high = np.array([ceilings[rows].min() for rows in self.noise_groups.values()])
        shape = unit.shape if coords else ()
        return Entries("noise", unit.reshape(shape), coords, 0.0, high.reshape(shape), 0.02, squared=True)

    def noise_ceilings(self, moments: Array) -> Array:
        """The most noise that each recorded row can hold, and still leave the moments of some density."""
        return 0.999 * np.sqrt(self.covariance(moments).diagonal())

    def noise_variances(self, theta: Values) -> Array:
        """The variance of the detector noise on each recorded row."""
        variances = np.zeros(self.n_recorded)
        if self.measurement.noise:
            for rows, level in zip(self.noise_groups.values(), np.ravel(theta["noise"]), strict=True):
                variances[rows] = level**2
        return variances

    # Its members.

    @property
    def is_linear(self) -> bool:
        """Whether `linearised` is the model itself."""
        return True

    @property
    def precision(self) -> str:
        """The default for simulations. Single is enough where paths with the same noise stay together."""
        return "single"

    @abstractmethod
    def linear(self, theta: Values, covariance: Array) -> LinearModel | None:
        """The nearest linear model whose recorded variables have this covariance, if there is one."""

    def linearised(self, theta: Values, moments: Array) -> LinearModel | None:
        """`linear`, with the instrument's effect taken out of the covariance."""
        return self.linear(theta, self.state_covariance(theta, moments))

    def model(self, theta: Values, moments: Array) -> Model:
        """The member to simulate."""
        model = self.linearised(theta, moments)
        assert model is not None
        return model

    def is_feasible(self, theta: Values, moments: Array) -> bool:
        """Whether some density has these moments."""
        try:
            if np.linalg.eigvalsh(self.covariance(moments))[0] <= 0:
                return False
            self.model(theta, moments)
        except DataError:
            return False
        return True

    def state_covariance(self, theta: Values, moments: Array) -> Array:
        """The covariance before the instrument, such that the model's recording has the data's.

        Detector noise adds its variance, and exposure removes the variance within a frame. To first order
        in the exposure, and exactly for linear dynamics, both act on ρ as a Gaussian convolution.
        """
        recorded = self.covariance(moments)
        if not self.measurement or self.differenced:
            return recorded
        target = recorded - np.diag(self.noise_variances(theta))
        np.fill_diagonal(target, np.maximum(target.diagonal(), 1e-6))
        covariance, relaxation, last = target, 1.0, None
        for _ in range(60 if self.exposure else 0):
            model = self.linear(theta, covariance)
            if model is None:
                break
            sharp = self.readout @ model.covariance @ self.readout.T
            blurred = model.recorded_covariance(self.readout, _LAG_ZERO, self.exposure)[0]
            residual = (recorded != 0) * (target + sharp - blurred - covariance)
            if np.abs(residual).max() < 1e-11:
                break
            if last is not None:  # Aitken's relaxation
                change = residual - last
                relaxation = float(np.clip(-relaxation * np.sum(last * change) / np.sum(change**2), 0.2, 20))
            covariance, last = covariance + relaxation * residual, residual
        return covariance


def spread_lags(window: int, fall: int, count: int) -> Array:
    """About `count` whole lags up to `window`, denser near zero.

    They share a large divisor, which saves simulation, but one that still resolves the first `fall`.
    """
    stride = max(1, min(window // (12 * count), fall // 6))
    last = max(window // stride, 3)
    if last <= count:
        return stride * np.arange(1, last + 1)
    first = max(1.0, min(last / (6 * count), fall / (2 * stride)))
    lags, ranks = np.round(np.geomspace(first, last, count)).astype(np.int64), np.arange(count)
    return stride * (np.maximum.accumulate(lags - ranks) + ranks)


def column_names(columns: Columns, names: Sequence[str]) -> list[str]:
    """Resolve names or numbers, refusing a column that is given twice."""
    chosen = [names[column_index(column, names)] for column in listed_columns(columns)]
    if len(set(chosen)) < len(chosen) or not chosen:
        raise DataError(f"The model needs at least one column, and each only once; got {chosen}.")
    return chosen


def frozen(columns: Columns | None) -> Any:
    """Columns as given, with a list made a tuple so that the dynamics stay immutable."""
    return columns if columns is None or isinstance(columns, str | int) else tuple(listed_columns(columns))


def unused_name(name: str, taken: Sequence[str]) -> str:
    """`name`, with underscores added until no column has it."""
    return unused_name(name + "_", taken) if name in taken else name
