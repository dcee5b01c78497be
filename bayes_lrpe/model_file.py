"""Model files: one TOML file that says what to fit, to which data, and what to predict."""

import os
import runpy
import tomllib
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

from bayes_lrpe import dynamics as models
from bayes_lrpe import systems
from bayes_lrpe.data.reading import split_keywords
from bayes_lrpe.dynamics import SDE
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.prediction.derived import checked_energy
from bayes_lrpe.storage.kinds import COLUMN, COLUMNS, FLAG, NUMBER, TEXT, WHOLE, Kind, Table, checked
from bayes_lrpe.storage.kinetics import PASSAGE, PROFILE, States, read_positions
from bayes_lrpe.storage.prediction import PREDICTION, Prediction
from bayes_lrpe.storage.tables import (
    FIT,
    MEASUREMENT,
    SAMPLER,
    TABLES,
    chosen_class,
    constructor_arguments,
    read_specification,
)
from bayes_lrpe.support.arguments import checked_count
from bayes_lrpe.support.errors import DataError, unknown_name

__all__ = ["ModelFile", "read_model_file"]

MAX_BYTES = 1_000_000
MAX_SAMPLES = 10**9

_FALSE = Kind("false", lambda value: value is False)
_CODE = NUMBER.either(TEXT)
_DATA = {
    "columns": COLUMNS,
    "dt": NUMBER,
    "time": COLUMN.either(_FALSE),
    "periods": NUMBER.either(_FALSE).named("a table from each column to its period, or to false"),
    "block": WHOLE,
    "decimal": TEXT,
    "track": COLUMN.either(_FALSE),
    "missing": _CODE.either(_CODE.listed("a list of such")),
    "detrend": FLAG,
    "cycle": NUMBER,
}
_DERIVED = {"kT": NUMBER}
_SYSTEMS = {name: getattr(systems, name) for name in systems.__all__}
_TABLES = ("data", "system", *TABLES, "derived", "passage", "profile", "prediction")
_KEYS = {
    "data": _DATA,
    "measurement": MEASUREMENT,
    "fit": FIT,
    "sampler": SAMPLER,
    "derived": _DERIVED,
    "passage": PASSAGE,
    "profile": PROFILE,
    "prediction": PREDICTION,
}


@dataclass(frozen=True, eq=False)
class ModelFile:
    """What a model file says.

    Attributes
    ----------
    specification
        The arguments of `fit`. Its `dynamics` is what `load` needs for an SDE.
    reader
        Keywords for `read_trajectory`.
    system, n_samples
        The full system to simulate where there are no data, or None, and the length of that record.
    prediction
        The arguments of `Fit.predict_response`, or None.
    anomalies
        Keywords for `Trajectory.anomalies`. Empty if the data are to be fitted as they are.
    kT
        The argument of `Fit.derived`, or None.
    states
        The `start` and `end` of `Fit.passage_time`, or None.
    at
        The argument of `Fit.profile`, or None.
    """

    specification: Specification
    reader: Table
    system: Any
    n_samples: int
    prediction: Prediction | None
    anomalies: Table = field(default_factory=dict)
    kT: float | None = None
    states: States | None = None
    at: list[float] | dict[str, list[float]] | None = None

    @classmethod
    def of(cls, tables: Table, folder: Path) -> "ModelFile":
        """Check and read the tables. An SDE's Python file is looked for in `folder`, and is run."""
        _check_layout(tables)
        system, n_samples = _read_system(tables["system"]) if "system" in tables else (None, 0)
        prediction = Prediction.read(tables["prediction"]) if "prediction" in tables else None
        reader, anomalies = split_keywords(checked("[data]", tables.get("data", {}), _DATA))
        specification = read_specification(_with_own_model(tables, folder), partial(_make_sde, folder))
        kT = checked_energy(checked("[derived]", tables.get("derived", {}), _DERIVED).get("kT"))
        states = States.read(tables["passage"]) if "passage" in tables else None
        at = read_positions(tables["profile"]) if "profile" in tables else None
        return cls(specification, reader, system, n_samples, prediction, anomalies, kT, states, at)


def read_model_file(path: str | os.PathLike[str]) -> ModelFile:
    """Read and check a model file. If it names a Python file, as an `SDE` does, this runs it.

    Raises
    ------
    DataError
        With the file's name, if it cannot be read or holds a mistake.
    """
    tables = read_tables(path)
    try:
        return ModelFile.of(tables, Path(path).parent)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def read_tables(path: str | os.PathLike[str]) -> Table:
    """Parse a model file, and check the names of its tables."""
    try:
        with open(path, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise DataError(f"Cannot read the model file {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise DataError(f"{path} is too large for a model file: the limit is {MAX_BYTES:,} bytes.")
    try:
        tables = tomllib.loads(content.decode("utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not a model file, which is TOML in UTF-8: {error}.") from None
    try:
        _check_layout(tables)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None
    return tables


def reader_keywords(table: Any) -> Table:
    """The table [data] as keywords for `read_trajectory`."""
    return split_keywords(checked("[data]", table, _DATA))[0]


def _check_layout(tables: Table) -> None:
    """Refuse an unknown table, and say where a key belongs if it is in the wrong one."""
    for name, table in tables.items():
        if not isinstance(table, dict):
            _refuse_misplaced(name, "at the top of the file")
            raise DataError(f"{name} = {table!r:.40} must stand under a table such as [dynamics].")
        if name not in _TABLES:
            raise unknown_name("table", name, _TABLES)
        for key in table if name in (*_KEYS, "dynamics") else ():
            if not get_close_matches(key, _KEYS.get(name, ["columns"]), cutoff=0.8):
                _refuse_misplaced(key, f"in [{name}]")
    if "data" in tables and "system" in tables:
        raise DataError("Give [data] to read files, or [system] to simulate a record, but not both.")


def _refuse_misplaced(key: str, where: str) -> None:
    if homes := [f"[{name}]" for name, keys in _KEYS.items() if key in keys]:
        raise DataError(f"The key {key!r} belongs in {' or '.join(homes)}, not {where}.")


def _read_system(table: Table) -> tuple[Any, int]:
    kind = chosen_class("[system]", table, _SYSTEMS)
    system = kind(**constructor_arguments("[system]", table, kind, {"n_samples": NUMBER}))
    if "n_samples" not in table:
        raise DataError("[system] needs the key 'n_samples', the length of the record to simulate.")
    return system, checked_count("n_samples", table["n_samples"], 1, MAX_SAMPLES)


def _with_own_model(tables: Table, folder: Path) -> Table:
    """Run the `file` of a model that is not built in, which enters that model in the registry."""
    table = dict(tables.get("dynamics", {}))
    built_in = [name.lower() for name in models.__all__]
    if not isinstance(table.get("file"), str) or str(table.get("name", "sde")).lower() in built_in:
        return tables
    _run(folder / table.pop("file"))
    return tables | {"dynamics": table}


def _run(path: Path) -> dict[str, Any]:
    if not os.path.isfile(path):
        raise DataError(f"There is no file {path}. In [dynamics], file is relative to the model file.")
    try:
        return runpy.run_path(str(path.resolve()), run_name="model_functions")
    except (Exception, SystemExit) as error:
        raise DataError(f"Running {path} failed with {type(error).__name__}: {error}") from None


def _make_sde(folder: Path, functions: Table, arguments: Table) -> SDE:
    if "file" not in functions:
        raise DataError("[dynamics] needs the key 'file': the Python file that defines drift and diffusion.")
    path = folder / functions["file"]
    known = {name: value for name, value in _run(path).items() if callable(value)}
    for role in ("drift", "diffusion"):
        name = functions.get(role, role)
        if name not in known:
            raise unknown_name(f"function in {path.name}:", name, known)
        arguments[role] = known[name]
    return SDE(**arguments)
