"""The table [prediction]: a forcing, and where and when to watch its effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics import Overdamped
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.inference.problem import Numerics
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.prediction.experiment import readouts
from bayes_lrpe.response.expression import Expression
from bayes_lrpe.response.forces import parse_forces, response_times
from bayes_lrpe.storage.kinds import NUMBER, TABLE, TEXT, TEXTS, TIMES, Kind, Table, checked, listed_times
from bayes_lrpe.support.errors import DataError

PREDICTION = {"forcing": TABLE, "times": TIMES, "observables": TEXTS, "prob": NUMBER, "effort": NUMBER}

_DEFAULT_TIMES = 50
_AMPLITUDE = NUMBER.either(Kind("a formula in t", TEXT.accepts))
_FORCE = _AMPLITUDE.either(
    Kind(
        "[formula for the shape, amplitude]",
        lambda v: isinstance(v, list) and len(v) == 2 and TEXT.accepts(v[0]) and _AMPLITUDE.accepts(v[1]),
    )
)


def outline(
    specification: Specification, names: Sequence[str], dt: float, periods: Mapping[str, float]
) -> Family[Any]:
    """A family with the variables and columns that a fit would have, made without reading the record."""
    dynamics = specification.dynamics.named(names)
    if isinstance(dynamics, Overdamped):  # the knots of D(x) come from the record, and add no variable
        dynamics = replace(dynamics, diffusion="constant")
    channels = tuple(dynamics.channels(names))
    ones = np.ones(len(channels))
    scaling = Scaling(channels, 0 * ones, ones, -ones, ones, dt, periods=periods)
    return dynamics.family(scaling, specification.measurement)


@dataclass(frozen=True)
class Prediction:
    """The arguments of `Fit.predict_response`. `times` is None where they are to span the fitted lags."""

    forcing: dict[str, Any]
    times: list[float] | None
    options: Table

    @classmethod
    def read(cls, table: Any) -> "Prediction":
        """Check the table as far as can be done without the data."""
        options = checked("[prediction]", table, PREDICTION, ["forcing"])
        forcing = {
            name: (force[0], _amplitude(force[1])) if isinstance(force, list) else _amplitude(force)
            for name, force in checked("[prediction] forcing", options.pop("forcing"), _FORCE).items()
        }
        times = None
        if "times" in options:
            times = response_times(listed_times("times", options.pop("times"))).tolist()
        central_interval(options.get("prob", 0.9))
        Numerics(effort=options.get("effort", 1.0))
        return cls(forcing, times, options)

    def check(self, specification: Specification, names: Sequence[str], dt: float) -> None:
        """Refuse now what `predict_response` would refuse after a fit to data with these columns."""
        family = outline(specification, names, dt, {})
        if self.options.get("observables") == []:
            raise DataError("observables must name at least one variable.")
        for text in listed_columns(self.options.get("observables", [])):
            Expression.parse(text, list(readouts(family)))
        end = dt if self.times is None else max(self.times)
        for force in parse_forces(self.forcing, family.state.variables):
            force.at((np.arange(200) + 0.5) * end / 200)

    def times_for(self, last_lag: float) -> list[float]:
        """The times, or by default even ones up to the last fitted lag."""
        step = last_lag / _DEFAULT_TIMES
        return self.times or listed_times("times", {"start": step, "stop": last_lag, "step": step})


@dataclass(frozen=True)
class _FunctionOfTime:
    formula: Expression

    def __call__(self, time: float) -> float:
        return float(self.formula({"t": np.asarray(time), "pi": np.asarray(np.pi)}))


def _amplitude(value: float | str) -> Any:
    """A number, or a function for a formula that holds t."""
    if not isinstance(value, str):
        return value
    try:
        formula = Expression.parse(value, ["t", "pi"])
    except DataError as error:
        try:  # an `Expression` must hold a variable, which "0.5 / 48" does not
            formula = Expression.parse(f"({value}) + 0 * pi", ["pi"])
        except DataError:
            raise DataError(f"A force's amplitude is a number or a formula in t. {error}") from None
    function = _FunctionOfTime(formula)
    return function if "t" in formula.names else function(0.0)
