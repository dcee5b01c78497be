"""Saved fits: one netCDF file that ArviZ opens, and from which the parts of a fit are rebuilt.

`docs/saved-fits.md` describes the format. Nothing in a file is ever run or unpickled.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.dynamics import SDE, Dynamics
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.storage.code import SavedPrior, describe_priors, describe_sde, is_same_prior, restore_sde
from bayes_lrpe.storage.groups import read_checks, read_draws, read_posterior, write_groups
from bayes_lrpe.storage.kinds import Table
from bayes_lrpe.storage.tables import choices_table, dynamics_table, read_specification, specification_tables
from bayes_lrpe.storage.validation import check_layout, check_sizes, check_values, refuse_outside_content
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.files import atomic_path
from bayes_lrpe.support.versions import versions

FORMAT = "bayes_lrpe fit"
FORMAT_VERSION = 1

_OWN = "bayes_lrpe"
_CHUNK_LENGTH = 1024
"""Along each axis. HDF5 keeps a checksum only for an array that is stored in chunks."""


@dataclass(frozen=True, eq=False)
class FitParts:
    """What a file holds. `arviz_groups` are the standard groups, such as "posterior", by name."""

    specification: Specification
    posterior: Posterior
    draws: Draws
    arviz_groups: Mapping[str, xr.Dataset]
    checks: pd.DataFrame


def write_fit(path: str | os.PathLike[str], parts: FitParts) -> None:
    """Write the file atomically."""
    specification, posterior = parts.specification, parts.posterior
    measured, tables = posterior.measured, specification_tables(specification)
    tables["priors"], other_priors = describe_priors(posterior)
    sampler = {key: repr(v) for key, v in specification.sampler.items() if key not in tables["sampler"]}
    code = {"priors": other_priors, "sampler": sampler}
    if isinstance(specification.dynamics, SDE):
        code["sde"] = describe_sde(specification.dynamics, posterior)
    documents = {
        "specification": tables,
        "resolved": {
            "dynamics": dynamics_table(measured.family.dynamics),
            "fit": choices_table(measured.choices),
        },
        "code": code,
        "versions": versions(),
    }
    attributes = {name: json.dumps(document) for name, document in documents.items()}
    own = write_groups(posterior, parts.draws, parts.checks)
    groups = {
        "/": xr.Dataset(attrs={"format": FORMAT, "format_version": FORMAT_VERSION, **attributes}),
        **{f"/{name}": group for name, group in parts.arviz_groups.items()},
        **{f"/{_OWN}/{name}": group for name, group in own.items()},
    }
    _rebuild(groups, None, {})  # a file that could not be loaded is refused now, while the fit still exists
    encoding = {name: _encoding(group) for name, group in groups.items()}
    with atomic_path(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def read_fit(path: str | os.PathLike[str], dynamics: Dynamics | None, priors: Mapping[str, Any]) -> FitParts:
    """Read the file and close it. `dynamics` and `priors` are the code that it holds only as text."""
    groups = _read(path)
    try:
        return _rebuild(groups, dynamics, priors)
    except DataError as error:
        raise DataError(f"Cannot load {path}. {error}") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"Cannot load {path}. It is incomplete or damaged: {error!r:.200}.") from error


def _read(path: str | os.PathLike[str]) -> dict[str, xr.Dataset]:
    """Every group of the file, in memory, if it is a saved fit that this release can read."""
    try:
        with open(os.path.expanduser(path), "rb") as stream:
            is_netcdf4 = stream.read(4) == b"\x89HDF"
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    foreign = DataError(f"{path} is not a saved fit. Expected a file from Fit.save or from bayes-lrpe.")
    if not is_netcdf4:
        raise foreign
    options: Table = {
        "engine": "h5netcdf",
        "phony_dims": "sort",
        "decode_times": False,
        "decode_timedelta": False,
    }
    location = os.path.abspath(os.path.expanduser(path))
    try:
        with h5py.File(location, "r") as file:
            try:
                refuse_outside_content(file)
            except DataError as error:
                raise DataError(f"Cannot load {path}. {error}") from None
        with xr.open_datatree(location, **options) as tree:
            version = tree.attrs.get("format_version")
            if str(tree.attrs.get("format")) != FORMAT or not isinstance(version, int | np.integer):
                raise foreign
            if version > FORMAT_VERSION:
                raise DataError(
                    f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade bayes-lrpe."
                )
            return {node.path: node.to_dataset().load().drop_encoding() for node in tree.subtree}
    except DataError:
        raise
    except Exception as error:  # HDF5 reports damage through many types
        raise DataError(f"{path} is truncated or damaged, so it cannot be loaded: {error}") from error


def _rebuild(
    groups: Mapping[str, xr.Dataset], dynamics: Dynamics | None, priors: Mapping[str, Any]
) -> FitParts:
    tables, resolved, code = (
        json.loads(groups["/"].attrs[key]) for key in ("specification", "resolved", "code")
    )
    if dynamics is None and tables["dynamics"]["name"] not in Dynamics.registry:
        raise DataError(
            f"Its model, {tables['dynamics']['name']!r:.80}, is not one of the package's. Import the file "
            "that defines it first."
        )
    if dynamics is not None:
        _refuse_other_model(dynamics, [tables["dynamics"], resolved["dynamics"]])

    def make_sde(_: Table, arguments: Table) -> SDE:
        return restore_sde(code["sde"], arguments, dynamics if isinstance(dynamics, SDE) else None)

    specification = read_specification(tables, make_sde)
    specification = replace(specification, priors={**specification.priors, **_other_priors(code, priors)})
    own = {name.removeprefix(f"/{_OWN}/"): g for name, g in groups.items() if name.startswith(f"/{_OWN}/")}
    standard = {name[1:]: group for name, group in groups.items() if name.split("/")[1] not in ("", _OWN)}
    check_sizes(own, standard)
    check_values(own)
    resolved = read_specification(tables | resolved | {"priors": {}}, make_sde)
    posterior = read_posterior(own, resolved, specification.priors)
    draws, checks = read_draws(own, standard["sample_stats"]), read_checks(own)
    check_layout(own, write_groups(posterior, draws, checks))
    return FitParts(specification, posterior, draws, standard, checks)


def _refuse_other_model(dynamics: Dynamics, saved: list[Table]) -> None:
    """`saved` has the model with its columns as they were given, and by name."""
    given = dynamics_table(dynamics)
    if given not in saved:
        key = next(key for key in (*saved[0], *given) if given.get(key) != saved[0].get(key))
        raise DataError(
            f"dynamics is not the model that was fitted: its {key} is {given.get(key)!r}, "
            f"not {saved[0].get(key)!r}."
        )


def _other_priors(code: Table, given: Mapping[str, Any]) -> dict[str, Any]:
    """The priors that no table describes: the user's if they are the same, else stand-ins."""
    for name, prior in given.items():
        if name not in code["priors"]:
            raise DataError(
                f"Leave {name!r} out of priors: it is only for those that the file holds as text. "
                "To change priors, use resample(priors=...)."
            )
        if not is_same_prior(name, prior, code["priors"][name]):
            raise DataError(
                f"priors[{name!r}] is not the one that was fitted, {code['priors'][name]['text']}. "
                "To change priors, use resample(priors=...)."
            )
    return {name: given.get(name, SavedPrior(about)) for name, about in code["priors"].items()}


def _encoding(group: xr.Dataset) -> dict[Any, Table]:
    """A checksum on every array of floats, so that damage is found and not read as numbers."""
    return {
        name: {"fletcher32": True, "chunksizes": tuple(min(n, _CHUNK_LENGTH) for n in variable.shape)}
        for name, variable in group.items()
        if variable.dtype.kind == "f" and variable.ndim and variable.size
    }
