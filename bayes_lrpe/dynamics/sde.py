"""A reduced model that the user writes as two Python functions."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from scipy.stats import qmc

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.dynamics.base import Dynamics, Family, column_names
from bayes_lrpe.dynamics.defaults import Defaults, spread_lags
from bayes_lrpe.dynamics.equilibria import Unknown
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.simulation.custom import CustomModel, Equations
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name

_RESERVED = ("tau", "noise", "position", "response", "chain", "draw", "statistic", "coordinate", "channel")


@dataclass(frozen=True)
class SDE(Dynamics):
    """dX = drift dt + diffusion dW (Itô), from functions of single numbers that numba can compile.

    The parameters may change the equilibrium, so the first four moments of each recorded variable are
    fitted beside the response, which is taken with a Gaussian conjugate variable for data and model alike.

    Parameters
    ----------
    drift, diffusion
        Functions whose arguments are named after variables and parameters, in any order. `drift` returns
        one number per variable. `diffusion` returns one noise amplitude per variable, or a matrix as a
        tuple of rows.
    variables
        The names of the state's variables. Those that are not `hidden` are read from the data.
    parameters
        Maps each parameter's name to (low, high), between which it is searched.
    hidden
        Variables that are not recorded; or a mapping from each to its starting value, by default zero.
    columns
        Maps a variable to its column, where the names differ.
    settling_time
        How long a simulation runs before it is used. By default, six of the data's correlation times.

    Examples
    --------
    >>> def drift(x, v, mu):
    ...     return v, mu * (1 - x * x) * v - x
    >>> def diffusion(sigma):
    ...     return 0.0, sigma
    >>> model = SDE(drift, diffusion, variables=["x", "v"], parameters={"mu": (0.1, 3), "sigma": (0.1, 2)})
    """

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    variables: Sequence[str]
    parameters: Mapping[str, tuple[float, float]]
    _: KW_ONLY
    hidden: Sequence[str] | Mapping[str, float] = ()
    columns: Mapping[str, str | int] = field(default_factory=dict)
    settling_time: float | None = None

    def __post_init__(self) -> None:
        variables = (self.variables,) if isinstance(self.variables, str) else tuple(self.variables)
        hidden = [self.hidden] if isinstance(self.hidden, str) else self.hidden
        starts = dict(hidden) if isinstance(hidden, Mapping) else dict.fromkeys(hidden, 0.0)
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise DataError("parameters must map at least one name to its (low, high).")
        ranges = {name: _checked_range(name, pair) for name, pair in self.parameters.items()}
        for name, value in (("variables", variables), ("hidden", starts), ("parameters", ranges)):
            object.__setattr__(self, name, value)
        names = (*variables, *ranges)
        if len(set(names)) < len(names):
            raise DataError(f"Variables and parameters need distinct names; got {names}.")
        for name in (*starts, *self.columns):
            if name not in variables:
                raise unknown_name("variable", name, variables)
        if len(starts) == len(variables):
            raise DataError("At least one variable must be recorded, not hidden.")
        if self.settling_time is not None and not 0 <= self.settling_time < np.inf:
            raise DataError(f"settling_time must be a time of zero or more, not {self.settling_time!r}.")
        used = set()
        for role, function in (("drift", self.drift), ("diffusion", self.diffusion)):
            if not inspect.isfunction(getattr(function, "py_func", function)):
                raise DataError(f"{role} must be a plain Python function, not {function!r}.")
            for name in inspect.signature(function).parameters:
                if name not in names:
                    raise unknown_name(f"argument of {role}", name, names)
                used.add(name)
        if unused := [name for name in ranges if name not in used]:
            raise DataError(f"Neither drift nor diffusion takes the parameter {unused[0]!r}.")

    @property
    def equations(self) -> Equations:
        """The functions, with the names of their possible arguments."""
        return Equations(self.drift, self.diffusion, tuple(self.variables), tuple(self.parameters))

    def channels(self, names: Sequence[str]) -> list[Channel]:
        columns = [self.columns.get(name, name) for name in self.variables if name not in self.hidden]
        return [Channel(name) for name in column_names(columns, names)]

    def named(self, names: Sequence[str]) -> "SDE":
        return replace(
            self, columns={key: column_names(column, names)[0] for key, column in self.columns.items()}
        )

    def n_parameters(self, n_channels: int) -> int:
        return len(self.parameters)

    def family(self, scaling: Scaling, measurement: Measurement) -> "_CustomFamily":
        assert isinstance(self.hidden, Mapping)
        readout = np.eye(len(self.variables))[[name not in self.hidden for name in self.variables]]
        starts = np.array([self.hidden.get(name, 0.0) for name in self.variables])
        # A hidden variable's size is unknown. It may be a rate of change, so allow for one per sample.
        hidden_unit = max(scaling.scale.max() * max(1.0, 1 / scaling.dt), 1.0)
        state = replace(
            State.of(scaling),
            variables=tuple(self.variables),
            origin=starts + scaling.location @ readout,
            unit=np.where(readout.any(axis=0), scaling.scale @ readout, hidden_unit),
            readout=readout,
        )
        exponents = Monomials.up_to(tuple(range(len(readout))), 4).exponents[1:]
        static = tuple(e for e in exponents if sum(e) <= 2 or sum(e) == max(e))
        defaults = Defaults(scaling.names, scaling.names, _lags, static)
        return _CustomFamily(self, scaling, measurement, state, Unknown(scaling), defaults)


def _lags(correlation_time: int, half_life: int) -> Array:
    """No more than about two oscillations: a limit cycle keeps its phase far longer, at great cost."""
    return spread_lags(min(2 * correlation_time, 12 * half_life), half_life, 10)


def _checked_range(name: str, pair: Any) -> tuple[float, float]:
    if name in _RESERVED or name.endswith("__"):  # as PyMC ends the names of its transformed variables
        raise DataError(f"The name {name!r} is used by the fit itself. Give the parameter another one.")
    try:
        low, high = map(float, pair)
        if -np.inf < low < high < np.inf:
            return low, high
    except (TypeError, ValueError):
        pass
    raise DataError(f"parameters[{name!r}] must be finite (low, high) with low < high; got {pair!r}.")


class _CustomFamily(Family[SDE]):
    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        return [
            Entries(name, np.array(1.0), {}, low, high, 0.0 if low > 0 else (high - low) / 20)
            for name, (low, high) in self.dynamics.parameters.items()
        ]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        """Sobol points over the ranges, evenly in the logarithm where a range is positive."""
        ranges = self.dynamics.parameters
        points = qmc.Sobol(len(ranges), rng=0).random_base2(min(3 + len(ranges), 8))
        columns = [
            low * (high / low) ** column if low > 0 else low + (high - low) * column
            for column, (low, high) in zip(points.T, ranges.values(), strict=True)
        ]
        return [dict(zip(ranges, row, strict=True)) for row in np.transpose(columns)]

    def model(self, theta: Values, moments: Moments) -> Model:
        scaling, dynamics = self.scaling, self.dynamics
        low, high = ((end - scaling.location) / scaling.scale for end in (scaling.low, scaling.high))
        normals = np.random.default_rng(0).standard_normal((256, len(low)))
        settling = dynamics.settling_time
        return CustomModel(
            dynamics.equations,
            np.array([theta[name] for name in dynamics.parameters], dtype=float),
            self.state.origin,
            self.state.unit,
            scaling.dt,
            (np.clip(normals, 0.9 * low, 0.9 * high) @ self.state.readout).T,
            6.0 * scaling.correlation_time if settling is None else settling / scaling.dt,
        )
