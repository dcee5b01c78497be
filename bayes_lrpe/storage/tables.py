"""A `Specification` as plain tables, and back."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np

from bayes_lrpe.dynamics import SDE, Dynamics, Measurement
from bayes_lrpe.dynamics.base import Columns
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.response.statistics import Choices
from bayes_lrpe.storage.kinds import (
    COLUMN,
    COLUMNS,
    FLAG,
    NUMBER,
    RANGE,
    TABLE,
    TEXT,
    TEXTS,
    TIMES,
    WHOLE,
    Kind,
    Table,
    checked,
    listed_times,
    plain,
)
from bayes_lrpe.storage.priors import read_prior
from bayes_lrpe.support.errors import DataError, unknown_name

TABLES = ("dynamics", "measurement", "fit", "bounds", "priors", "sampler")
MEASUREMENT = {"noise": FLAG, "exposure": NUMBER, "lowpass": FLAG}
FIT = {
    "lags": TIMES,
    "observables": TEXTS,
    "forcing": TEXTS.either(TEXT.named("a table from each column to a formula")),
    "entries": TEXT,
    "conjugate": TEXT,
    "conjugate_columns": COLUMNS,
    "conjugate_order": WHOLE,
    "model_error": TEXT,
    "closed_form": FLAG,
    "surrogate_order": WHOLE,
    "time_step": NUMBER,
    "effort": NUMBER,
    "precision": TEXT,
    "random_seed": WHOLE,
}
SAMPLER = {
    **dict.fromkeys(["draws", "tune", "chains", "cores", "max_treedepth"], WHOLE),
    "target_accept": NUMBER,
    "nuts_sampler": TEXT,
    "init": TEXT,
}
_SDE = {
    "variables": TEXTS,
    "parameters": RANGE.named("a table from each name to [low, high]"),
    "hidden": TEXTS.either(NUMBER.named("a table of starting values")),
    "columns": COLUMN.named("a table from each variable to its column"),
    "settling_time": NUMBER,
}
_FUNCTIONS = dict.fromkeys(["file", "drift", "diffusion"], TEXT)
_ANYTHING = Kind("anything", lambda _: True)
_BY_TYPE: dict[Any, Kind] = {
    bool: FLAG,
    bool | None: FLAG,
    int: WHOLE,
    float: NUMBER,
    str: TEXT,
    Columns: COLUMNS,
    Columns | None: COLUMNS,
}

MakeSDE = Callable[[Table, Table], SDE]
"""Builds an `SDE` from the keys `file`, `drift` and `diffusion`, and from its other arguments."""


def chosen_class(where: str, table: Any, classes: Mapping[str, Any]) -> Any:
    """The class that a table's `name` picks, in any case."""
    name = checked(where, table, _ANYTHING).get("name")
    if name is None:
        raise DataError(f"{where} needs the key 'name'. Choose from: {', '.join(classes)}.")
    by_case = {key.lower(): kind for key, kind in classes.items()}
    if not isinstance(name, str) or name.lower() not in by_case:
        raise unknown_name(f"name in {where}:", name, classes)
    return by_case[name.lower()]


def constructor_arguments(where: str, table: Table, kind: Any, others: Mapping[str, Kind]) -> Table:
    """Check a table against a dataclass's fields and the keys `others`, and return the former."""
    kinds = (
        _SDE if kind is SDE else {field.name: _BY_TYPE.get(field.type, _ANYTHING) for field in fields(kind)}
    )
    required = [
        field.name
        for field in fields(kind)
        if field.name in kinds and field.default is MISSING and field.default_factory is MISSING
    ]
    given = checked(where, table, {"name": TEXT, **kinds, **others}, required)
    return {key: value for key, value in given.items() if key in kinds}


def read_specification(tables: Table, make_sde: MakeSDE) -> Specification:
    """Read the tables in `TABLES`. This is the one reader of model files and of saved fits."""
    if "dynamics" not in tables:
        raise DataError('The table [dynamics] is missing. It names the model, as in name = "Linear".')
    keywords = checked("[fit]", tables.get("fit", {}), FIT)
    if "lags" in keywords:
        keywords["lags"] = listed_times("lags", keywords["lags"])
    priors = checked("[priors]", tables.get("priors", {}), TABLE)
    return Specification.from_keywords(
        _read_dynamics(tables["dynamics"], make_sde),
        measurement=Measurement(**checked("[measurement]", tables.get("measurement", {}), MEASUREMENT)),
        bounds=checked("[bounds]", tables.get("bounds", {}), RANGE),
        **keywords,
        **checked("[sampler]", tables.get("sampler", {}), SAMPLER),
        priors={name: read_prior(name, table) for name, table in priors.items()},
    )


def _read_dynamics(table: Table, make_sde: MakeSDE) -> Dynamics:
    kind = chosen_class("[dynamics]", table, Dynamics.registry)
    arguments = constructor_arguments("[dynamics]", table, kind, _FUNCTIONS if kind is SDE else {})
    if kind is SDE:
        return make_sde({key: table[key] for key in _FUNCTIONS if key in table}, arguments)
    return kind(**arguments)


def specification_tables(specification: Specification) -> Table:
    """The tables for a specification, with every default written out.

    What a table cannot always hold is left to the caller: the priors, an SDE's functions, and any options of
    the sampler that are not in `SAMPLER`.
    """
    spec = specification
    sampler = {key: plain(value) for key, value in spec.sampler.items() if key in SAMPLER}
    return {
        "dynamics": dynamics_table(spec.dynamics),
        "measurement": _fields_table(spec.measurement),
        "fit": choices_table(spec.choices)
        | _fields_table(spec.numerics)
        | {"model_error": spec.model_error, "random_seed": spec.random_seed},
        "bounds": {
            name: [np.asarray(end, dtype=float).tolist() for end in pair]
            for name, pair in spec.bounds.items()
        },
        "sampler": {key: value for key, value in sampler.items() if SAMPLER[key].accepts(value)},
    }


def dynamics_table(dynamics: Dynamics) -> Table:
    """The table [dynamics], without an SDE's functions."""
    name = "SDE" if isinstance(dynamics, SDE) else type(dynamics).__name__
    if name != "SDE" and not (type(dynamics) is Dynamics.registry.get(name) and is_dataclass(dynamics)):
        raise DataError(
            f"Expected a model that is a dataclass with a name of its own, such as "
            f"{', '.join(Dynamics.registry)}; got {dynamics!r:.80}."
        )
    table = _fields_table(dynamics)
    return {"name": name} | {key: value for key, value in table.items() if name != "SDE" or key in _SDE}


def choices_table(choices: Choices) -> Table:
    """The keys of [fit] that choose the statistics."""
    table = _fields_table(choices)
    if "lags" in table:
        table["lags"] = np.asarray(choices.lags, dtype=float).tolist()
    if isinstance(table.get("forcing"), dict):
        table["forcing"] = {name: "1" if shape == 1 else shape for name, shape in table["forcing"].items()}
    return table


def _fields_table(settings: Any) -> Table:
    values = ((field, getattr(settings, field.name)) for field in fields(settings))
    return {
        f.name: bool(value) if f.type is bool else plain(value) for f, value in values if value is not None
    }
