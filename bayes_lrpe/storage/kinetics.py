"""The tables [passage] and [profile]: two states, and the positions at which profiles are wanted."""

import warnings
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from bayes_lrpe.data.trajectory import Trajectory, listed_columns
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.potentials import Particle
from bayes_lrpe.prediction.passage import parse_states
from bayes_lrpe.storage.kinds import NUMBER, Kind, Table, checked
from bayes_lrpe.support.errors import DataError, FitWarning, unknown_name

MAX_POINTS = 20_000
"""Of a profile. Each is evaluated for hundreds of draws."""

_NUMBERS = NUMBER.listed("a list of positions")
_INTERVAL = Kind("[low, high]", lambda value: _NUMBERS.accepts(value) and len(value) == 2)
_BOX = _INTERVAL.either(_INTERVAL.named("a table from columns to such"))
_STATE = _BOX.either(_BOX.listed("a list of either, for their union"))
_RANGE_KEYS = ("start", "stop", "step")
_RANGE = Kind("{start = …, stop = …, step = …}", lambda v: NUMBER.named("").accepts(v) and len(v) > 0)
_AXIS = _NUMBERS.either(_RANGE)

PASSAGE = {"start": _STATE, "end": _STATE}
PROFILE = {"at": _AXIS.either(_AXIS.named("a table from columns to either"))}


@dataclass(frozen=True)
class States:
    """The arguments of `Fit.passage_time`."""

    start: Any
    end: Any

    @classmethod
    def read(cls, table: Any) -> "States":
        """Check the table as far as can be done without the data."""
        return cls(**checked("[passage]", table, PASSAGE, PASSAGE))

    def check(self, family: Family[Any], data: Trajectory) -> None:
        """Refuse now what `passage_time` would refuse after the fit, and notice a state in other units."""
        try:
            regions = parse_states(family, self.start, self.end)
        except DataError as error:
            periods = [
                f"{name} has the period {period:.6g}." for name, period in family.scaling.periods.items()
            ]
            raise DataError(" ".join([str(error), *periods])) from None
        for role, state, region in zip(PASSAGE, (self.start, self.end), regions, strict=True):
            runs = data.segments_for(region.columns)
            columns = [{name: run[:, data.index(name)] for name in region.columns} for run in runs]
            if any(region.holds(values).any() for values in columns):
                continue
            ranges = ", and ".join(
                f"{name} runs from {min(c[name].min() for c in columns):.4g} "
                f"to {max(c[name].max() for c in columns):.4g}"
                for name in region.columns
            )
            text = state_text(state, region.columns[0])
            message = f"No sample lies in the {role} state, {text}: {ranges}. Check its units."
            if getattr(family.dynamics, "potential", None) == "spline":  # it ends where the record does
                raise DataError(message)
            warnings.warn(f"{message} Its passage times are an extrapolation.", FitWarning, stacklevel=2)


def state_text(state: Any, column: str) -> str:
    """A state as the command line writes it. `column` is that of an interval with no name."""
    boxes = [state] if _BOX.accepts(state) else state
    named = (box if isinstance(box, dict) else {column: box} for box in boxes)
    return " or ".join(
        ",".join(f"{name}={low:g}:{high:g}" for name, (low, high) in box.items()) for box in named
    )


def read_positions(table: Any) -> list[float] | dict[str, list[float]]:
    """The table [profile] as the argument `at` of `Fit.profile`."""
    at = checked("[profile]", table, PROFILE, PROFILE)["at"]
    if _AXIS.accepts(at):
        return _listed(at)
    axes = {name: _listed(axis) for name, axis in at.items()}
    _refuse_many(prod(map(len, axes.values())))
    return axes


def check_positions(at: list[float] | dict[str, list[float]], family: Family[Any]) -> None:
    """Refuse now what `Fit.profile` would refuse after the fit."""
    dynamics = family.dynamics
    if (
        not isinstance(dynamics, Particle)
        or dynamics.is_free
        or dynamics.dimension > 2
        or family.state.variable_behind(0) is None
    ):
        raise DataError(
            "A profile needs an Overdamped or Langevin model in a potential of one or two positions."
        )
    names = listed_columns(dynamics.position)
    if isinstance(at, list) and len(names) > 1:
        raise DataError(f"The profile's positions must name their column: {' or '.join(names)}.")
    for name in at if isinstance(at, dict) else ():
        if name not in names:
            raise unknown_name("column for the profile", name, names)


def _listed(axis: list[float] | Table) -> list[float]:
    """A range includes its stop."""
    if isinstance(axis, dict):
        ends = checked("the profile's positions", axis, dict.fromkeys(_RANGE_KEYS, NUMBER), _RANGE_KEYS)
        start, stop, step = (ends[key] for key in _RANGE_KEYS)
        if not (-np.inf < start <= stop < np.inf and 0 < step < np.inf):
            raise DataError(
                f"The profile's positions need start <= stop and step > 0; got {start}, {stop} and {step}."
            )
        count = (stop - start) / step + 1 + 1e-9
        _refuse_many(count)
        return (start + step * np.arange(int(count))).round(12 - int(np.log10(step))).tolist()
    if not axis or not np.isfinite(axis).all():
        raise DataError(f"The profile needs at least one position, and all finite; got {axis!r:.80}.")
    _refuse_many(len(axis))
    return axis


def _refuse_many(count: float) -> None:
    if count > MAX_POINTS:
        raise DataError(
            f"The profile has {count:.3g} positions; the limit is {MAX_POINTS:,}. Raise the step."
        )
