"""The Ornstein–Uhlenbeck process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.dynamics.base import Columns, Dynamics, LinearFamily, column_names, frozen
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.equilibria import Gaussian
from bayes_lrpe.dynamics.guessing import relaxation_matrices
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Parameter, damping_parameter
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.support.arrays import Array, Values


@dataclass(frozen=True)
class Linear(Dynamics):
    """dX = −Γ (X − mean) dt + σ dW, with σ set by the data's covariance. The paper's b is −Γ.

    The fitted parameter is `gamma`: a scalar for one column, else a matrix.

    Parameters
    ----------
    columns
        The columns that make up X, by name or number. By default, all.
    """

    columns: Columns | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "columns", frozen(self.columns))

    def channels(self, names: Sequence[str]) -> list[Channel]:
        return [
            Channel(name) for name in column_names(names if self.columns is None else self.columns, names)
        ]

    def named(self, names: Sequence[str]) -> "Linear":
        return Linear([channel.name for channel in self.channels(names)])

    def n_parameters(self, n_channels: int) -> int:
        return n_channels**2

    def family(self, scaling: Scaling, measurement: Measurement) -> "RelaxationFamily":
        defaults = Defaults(scaling.names, scaling.names)
        return RelaxationFamily(self, scaling, measurement, State.of(scaling), Gaussian(scaling), defaults)


class RelaxationFamily(LinearFamily[Any]):
    """Every channel is a variable, and Γ couples them all."""

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        covariance = self.state_covariance(reference, moments)
        names = list(self.state.recorded)
        return [damping_parameter(self.scaling.scale, self.scaling.dt, names, reference["gamma"], covariance)]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        return [
            {"gamma": gamma} for gamma in relaxation_matrices(record, correlations, range(len(correlations)))
        ]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        return LinearModel.stationary(np.atleast_2d(theta["gamma"]), covariance)
