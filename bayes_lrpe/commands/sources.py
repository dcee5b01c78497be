"""The data of a command: only those columns of the user's files that the model needs."""

import warnings
from dataclasses import replace
from typing import Any

from bayes_lrpe.commands.columns import data_columns
from bayes_lrpe.commands.terminal import warn
from bayes_lrpe.data import Trajectory, read_trajectory
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics import SDE
from bayes_lrpe.dynamics.base import Dynamics, column_names
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.support.errors import DataError


def default_positions(name: str, columns: list[str], chosen: bool) -> dict[str, Any]:
    """`position` and perhaps `velocity`, where the columns leave no doubt. `chosen` means by the user."""
    if len(columns) == 1:
        return {"position": columns[0]}
    if {"x", "v"} <= set(columns):
        return {"position": "x"} | ({"velocity": "v"} if name == "langevin" else {})
    if chosen and name == "overdamped":
        return {"position": columns}
    also = ", and any velocity with --velocity" if name == "langevin" else ""
    raise DataError(f"Name the position with --position{also}. The columns are: {', '.join(columns[:30])}.")


def read_needed(
    files: list[str], reader: dict[str, Any], specification: Specification
) -> tuple[Trajectory, Specification]:
    """Read the files. Column numbers in the specification become names, since fewer columns are read."""
    dynamics, choices = specification.dynamics, specification.choices
    extra = [] if choices.conjugate_columns is None else listed_columns(choices.conjugate_columns)
    needed = _stated_columns(dynamics)
    if "columns" in reader or not needed or not all(isinstance(column, str) for column in needed + extra):
        names = data_columns(files[0], reader)
        dynamics = dynamics.named(names)
        needed = _stated_columns(dynamics) or [channel.name for channel in dynamics.channels(names)]
        if extra:
            extra = column_names(extra, names)
            choices = replace(choices, conjugate_columns=extra)
        specification = replace(specification, dynamics=dynamics, choices=choices)
        if {*needed, *extra} == set(names):
            return read_trajectory(files, **reader), specification
    reader = reader | {"columns": list(dict.fromkeys(needed + extra))}
    return read_trajectory(files, **reader), specification


def warn_of_other_step(files: list[str], reader: dict[str, Any], data: Trajectory) -> None:
    """Warn if a model file's dt, which may be a template's, overrides the files' own step."""
    reader = reader | {"dt": None, "columns": data.names[0]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            own = read_trajectory(files, **reader).dt
    except DataError:
        return
    if abs(own - data.dt) > 1e-3 * data.dt:
        warn(
            f"The model file sets dt = {data.dt:g}, but the data's own step is {own:g}. Every rate is for "
            f"dt = {data.dt:g}. If that is not meant, delete dt from [data] or pass --dt {own:g}."
        )


def _stated_columns(dynamics: Dynamics) -> list[Any]:
    """The columns that the model names; none if it takes them from the data."""
    if isinstance(dynamics, SDE):
        return [
            dynamics.columns.get(name, name) for name in dynamics.variables if name not in dynamics.hidden
        ]
    stated = (getattr(dynamics, key, None) for key in ("columns", "position", "velocity"))
    return [column for columns in stated if columns is not None for column in listed_columns(columns)]
