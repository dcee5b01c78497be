"""netCDF files, which xarray opens, and the groups that those of version 4 may hold."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats.labelled import from_xarray, is_clock
from bayes_lrpe.data.trajectory import Column
from bayes_lrpe.support.errors import DataError, unknown_name

if TYPE_CHECKING:
    import xarray as xr


def read(path: str, magic: bytes, wanted: list[Column] | None, time: Column | None) -> list[Block]:
    """Read a netCDF file. Times stay in the file's own unit."""
    import xarray as xr

    if magic.startswith(b"CDF\x05"):
        raise DataError(f"{path}: the CDF-5 variant of netCDF is not read. Convert it with nccopy -k nc4.")
    options: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
    try:
        with open(path, "rb") as file, ExitStack() as stack:
            if magic.startswith(b"\x89HDF"):
                groups = xr.open_groups(file, engine="h5netcdf", phony_dims="sort", **options)
            else:
                groups = {"/": xr.open_dataset(file, engine="scipy", **options)}
            for dataset in groups.values():
                stack.enter_context(dataset)
            if len(groups) == 1:
                return [from_xarray(groups["/"], path, wanted, time)]
            return _read_groups(groups, path, wanted, time)
    except DataError:
        raise
    except (OSError, ValueError, TypeError, KeyError, IndexError, RuntimeError) as error:
        raise DataError(f"{path}: the netCDF file is cut short or damaged ({error}).") from error


def _read_groups(
    groups: dict[str, "xr.Dataset"], label: str, wanted: list[Column] | None, time: Column | None
) -> list[Block]:
    """Return one block for each time axis. With no names to look for, series at the root come first."""
    names = [column for column in wanted or () if isinstance(column, str)]
    datasets = _named_in_full(groups, names)
    if not datasets:
        raise DataError(f"{label}: no group holds a variable that could be a time series.")
    # A variable with a second dimension gives columns whose names begin with its own.
    chosen = {
        path: dataset
        for path, dataset in datasets.items()
        if any(name.startswith(str(key)) for name in names for key in dataset.data_vars)
    }
    if not chosen:
        timed = {path: dataset for path, dataset in datasets.items() if _runs_along_a_clock(dataset)}
        chosen = timed or datasets
        if names and "/" not in chosen:
            known = [str(key) for dataset in datasets.values() for key in dataset.data_vars]
            raise DataError(f"{label}: {unknown_name('variable', names[0], known)}")
        if "/" in chosen:
            chosen = {"/": chosen["/"]}
    blocks: list[Block] = []
    for dataset in chosen.values():
        own = [name for name in names if name in dataset.data_vars]
        block = from_xarray(dataset, label, list(own) or wanted, time)
        same = next((n for n, other in enumerate(blocks) if _same_times(block, other)), None)
        if same is None:
            blocks.append(block)
        else:
            blocks[same] = _side_by_side(block, blocks[same])
    return blocks


def _named_in_full(groups: dict[str, "xr.Dataset"], asked: list[str]) -> dict[str, "xr.Dataset"]:
    """Return the groups that hold series, each with the clocks that it inherits.

    A variable is named "group/name" where its own name is not unique, or where it was asked for so.
    """
    series = {
        path: [
            str(key)
            for key, variable in dataset.data_vars.items()
            if variable.size > 1 and not is_clock(str(key), variable.variable) and not _is_bound(key, dataset)
        ]
        for path, dataset in groups.items()
    }
    counts = Counter(key for keys in series.values() for key in keys)
    datasets = {}
    for path, keys in series.items():
        renames = {}
        for key in keys:
            full = f"{path.rstrip('/')}/{key}"
            default = full[1:] if counts[key] > 1 else key
            renames[key] = next((name for name in (full, full[1:]) if name in asked), default)
        if keys:
            datasets[path] = _with_inherited(groups, path).rename_vars(renames)
    return datasets


def _is_bound(key: object, dataset: "xr.Dataset") -> bool:
    return any(variable.attrs.get("bounds") == key for variable in dataset.variables.values())


def _with_inherited(groups: dict[str, "xr.Dataset"], path: str) -> "xr.Dataset":
    """Add the coordinates that CF lets a group find: in its nearest ancestor, or else in any other group."""
    dataset = groups[path]
    ancestors = [str(parent) for parent in PurePosixPath(path).parents]
    for other in [*ancestors, *(other for other in groups if other not in (path, *ancestors))]:
        for key, variable in groups[other].variables.items():
            fits = variable.ndim == 1 and dataset.sizes.get(variable.dims[0]) == variable.size
            if (
                fits
                and key not in dataset.variables
                and (key in variable.dims or is_clock(str(key), variable))
            ):
                dataset = dataset.assign_coords({key: variable})
    return dataset


def _runs_along_a_clock(dataset: "xr.Dataset") -> bool:
    clocks = {v.dims[0] for key, v in dataset.variables.items() if is_clock(str(key), v)} | {"time"}
    return any(
        clocks.intersection(variable.dims) and not is_clock(str(key), variable.variable)
        for key, variable in dataset.data_vars.items()
    )


def _same_times(block: Block, other: Block) -> bool:
    if len(block) != len(other) or (block.time, block.day) != (other.time, other.day):
        return False
    return block.time is None or np.array_equal(block[block.time], other[block.time])


def _side_by_side(block: Block, earlier: Block) -> Block:
    """Put the columns of `block` after the series of `earlier`. The coordinates that they share come last."""
    names = [name for name in earlier.names if name not in block]
    columns = [*(earlier[name] for name in names), *block.columns]
    return replace(block, names=[*names, *block.names], columns=columns)
