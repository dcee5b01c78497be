"""The protocol of a reduced model: a `Dynamics` that the user writes, and its `Family` on one record."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from bayes_lrpe.data.circles import on_lines
from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.data.trajectory import Trajectory, column_index, listed_columns
from bayes_lrpe.dynamics.bath import Memory
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.equilibria import Equilibrium, Unconfined
from bayes_lrpe.dynamics.measurement import Instrument, Measurement
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.dynamics.parameters import Parameter
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

_LEAST_CORRELATION = 0.1
"""With less than this left after one sample, a rate could be almost anything above 1/dt."""

Columns = str | int | Sequence[str | int]


class Dynamics(ABC):
    """A reduced model as the user states it: a frozen dataclass whose fields are its settings.

    Defining a subclass enters it in `registry` under its name. Model files, the command line and saved fits
    all find it there.
    """

    registry: ClassVar[dict[str, type["Dynamics"]]] = {}

    def __init_subclass__(cls, registered: bool = True) -> None:
        known = Dynamics.registry.get(cls.__name__)
        if registered and not (known and known.__module__.startswith("bayes_lrpe.")):
            Dynamics.registry[cls.__name__] = cls

    @abstractmethod
    def channels(self, names: Sequence[str]) -> list[Channel]:
        """What the model reads from data with these column names. The channels that it records lead."""

    @abstractmethod
    def family(self, scaling: Scaling, measurement: Measurement) -> "Family[Any]":
        """Bind the model to an instrument, and to the units of a record with one row per channel."""

    def n_parameters(self, n_channels: int) -> int:
        """At least how many numbers are fitted, so that too large a model is refused before any work."""
        return 1

    def named(self, names: Sequence[str]) -> "Dynamics":
        """The same model, with any column numbers replaced by `names`."""
        return self

    def prepare(self, data: Trajectory, has_lags: bool) -> tuple["Dynamics", Trajectory]:
        """The model as it applies to `data`, and `data` with its periodic columns as the model needs them.

        With `has_lags` the user has chosen the statistics, and the model changes only if it must.
        """
        return self.named(data.names), on_lines(data, self.channels(data.names))

    def standardise(self, record: Record) -> Scaling:
        """The record's units. They start as each channel's mean and standard deviation."""
        return record.scaling


D = TypeVar("D", bound=Dynamics)


@dataclass(frozen=True, eq=False)
class Family(ABC, Generic[D]):
    """A reduced model in a record's standardised units, with time in samples and its parameters still open.

    It is composed of a `state`, an `equilibrium` and `defaults`. A member is picked by `theta`, the fitted
    parameters by name, and by `moments`, those of the equilibrium. A family never holds the trajectory.
    """

    dynamics: D
    scaling: Scaling
    measurement: Measurement
    state: State
    equilibrium: Equilibrium
    defaults: Defaults

    @abstractmethod
    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        """The fitted parameters, with coordinates that are regular near the values `reference`."""

    @abstractmethod
    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        """Rough values of `theta`, the most likely first. `correlations` has one entry per recorded row."""

    @abstractmethod
    def model(self, theta: Values, moments: Moments) -> Model:
        """The member. A `LinearModel` is solved in closed form, and any other is simulated."""

    def linear(self, theta: Values, covariance: Array) -> LinearModel | None:
        """The nearest linear model whose recorded rows have `covariance` (column, column), if there is one.

        It starts the search and corrects for exposure. It never stands in for `model`.
        """
        return None

    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        """Raise `DataError` if the record cannot show what the parameters describe."""
        least = 0.0 if self.measurement.noise else _LEAST_CORRELATION
        for name in self.defaults.forced:
            correlation = correlations[self.state.recorded.index(name)]
            if correlation.strength < max(correlation.noise, least):
                raise DataError(
                    f"Column {name!r} is sampled too coarsely: its autocorrelation at the first lags is at "
                    f"most {correlation.strength:.2f} in {correlation.n_samples} samples, so its dynamics "
                    f"happen within dt = {self.scaling.dt:g}. Record it more often, or for longer."
                )

    @property
    def mechanics(self) -> Mechanics | None:
        """How to read the state as a particle whose friction is the same everywhere, if it is one."""
        return None

    @property
    def memory(self) -> Memory | None:
        """The friction kernel, if there is one. The fit is then judged by the total friction."""
        return None

    @cached_property
    def instrument(self) -> Instrument:
        """The measurement in these units."""
        return Instrument(self.measurement, self.scaling, self.state)

    def state_covariance(self, theta: Values, moments: Moments) -> Array:
        """The covariance of the recorded rows before the instrument; shape (column, column)."""
        recorded = self.equilibrium.covariance(moments)
        if not self.measurement or isinstance(self.equilibrium, Unconfined):
            return recorded
        return self.instrument.undo(recorded, theta, self.linear)

    def linearised(self, theta: Values, moments: Moments) -> LinearModel | None:
        """`linear` at the `state_covariance`."""
        return self.linear(theta, self.state_covariance(theta, moments))


class LinearFamily(Family[D]):
    """A family whose members are their own nearest linear models."""

    @abstractmethod
    def linear(self, theta: Values, covariance: Array) -> LinearModel: ...

    def model(self, theta: Values, moments: Moments) -> Model:
        return self.linear(theta, self.state_covariance(theta, moments))


def is_feasible(family: Family[Any], theta: Values, moments: Moments) -> bool:
    """Whether some density has these moments."""
    try:
        if np.linalg.eigvalsh(family.equilibrium.covariance(moments))[0] <= 0:
            return False
        family.model(theta, moments)
    except DataError:
        return False
    return True


def column_names(columns: Columns, names: Sequence[str]) -> list[str]:
    """Resolve names or numbers, refusing a column that is given twice."""
    chosen = [names[column_index(column, names)] for column in listed_columns(columns)]
    if len(set(chosen)) < len(chosen) or not chosen:
        raise DataError(f"The model needs at least one column, and each only once; got {chosen}.")
    return chosen


def frozen(columns: Columns | None) -> Any:
    """Columns as given, with a list made a tuple so that the dynamics stay immutable."""
    return columns if columns is None or isinstance(columns, str | int) else tuple(listed_columns(columns))
