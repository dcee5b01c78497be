"""Labelled data: pandas and xarray objects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_lrpe.data.block import Block, check_width
from bayes_lrpe.data.clock import time_kind
from bayes_lrpe.data.formats import cf
from bayes_lrpe.data.trajectory import Column, default_names
from bayes_lrpe.support.errors import DataError, unknown_name

if TYPE_CHECKING:
    import xarray as xr


def from_pandas(table: "pd.DataFrame | pd.Series[Any]", label: str) -> Block:
    """Read a data frame. Its index comes after its columns, so that it does not shift their numbers."""
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    check_width(frame.shape[1], label)
    if frame.index.nlevels > 1:
        raise DataError(f"{label}: the index has several levels. Pass a list with one data frame per run.")
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    names = list(default_names(frame.shape[1])) if numbered else [str(name) for name in frame.columns]
    columns = [_as_array(column) for _, column in frame.items()]
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    name = "index" if index.name is None else str(index.name)
    if name in names:
        return Block(label, names, columns)
    block = Block(label, [*names, name], [*columns, _as_array(index.to_series())])
    if not time_kind(name):
        block.index = block.names[-1]
    return block


def _as_array(column: "pd.Series[Any]") -> NDArray[Any]:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        # Daily and monthly dates are even on the local calendar, and shorter steps in UTC.
        daily = (column.dropna() == column.dropna().dt.normalize()).all()
        return (column.dt.tz_localize(None) if daily else column.dt.tz_convert(None)).to_numpy()
    if not isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return column.to_numpy()


def from_xarray(
    source: "xr.Dataset | xr.DataArray", label: str, wanted: list[Column] | None, time: Column | None
) -> Block:
    """Read the variables that run along time. The time coordinate comes after them."""
    import xarray as xr

    dataset = source.to_dataset(name=source.name or "x") if isinstance(source, xr.DataArray) else source
    dimension = _time_dimension(dataset, label, time)
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    variables = {
        str(key): variable.squeeze(
            [dim for dim in variable.dims if dim != dimension and variable.sizes[dim] == 1]
        )
        for key, variable in dataset.data_vars.items()
        if dimension in variable.dims and key not in bounds
    }
    names: list[str] = []
    columns: list[NDArray[Any]] = []
    by_name = wanted is not None and all(isinstance(column, str) for column in wanted)
    for key, variable in variables.items():
        if variable.ndim > 1 and by_name and all(name in variables and name != key for name in wanted or ()):
            continue
        if variable.ndim > 2:
            raise DataError(
                f"{label}: variable {key!r} has the dimensions {variable.dims}. Select or average it down "
                "to a time series with xarray, or name other variables with columns=."
            )
        check_width(len(names) + variable.size // max(1, variable.sizes[dimension]), label)
        values = cf.masked_values(variable.transpose(dimension, ...), label)
        names += [key] if values.ndim == 1 else _column_names(key, variable, dimension, len(variables) == 1)
        columns += [values] if values.ndim == 1 else list(values.T)

    clocks = [key for key, coordinate in dataset.coords.items() if coordinate.dims == (dimension,)]
    clocks = [
        key
        for key in clocks
        if key in (dimension, time) or time_kind(str(key)) or cf.counts_time(dataset[key])
    ]
    columns += [cf.masked_values(dataset[key], label) for key in clocks]
    block = Block(label, [*names, *map(str, clocks)], columns)
    block.units = {str(k): str(v.attrs["units"]) for k, v in dataset.variables.items() if "units" in v.attrs}
    if dimension in clocks:
        if cf.counts_time(dataset[dimension]) or time_kind(dimension) == "time":
            block.time = dimension
        elif not time_kind(dimension):
            block.index = dimension
    if block.time is None:
        dated = (name for name in block.names if name in dataset.variables and cf.counts_time(dataset[name]))
        block.time = next(dated, None)
    clock = time if isinstance(time, str) else block.time
    if clock is not None:
        block.day, block.month = cf.day_and_month(dataset[clock])
    return block


def is_clock(name: str, variable: "xr.Variable") -> bool:
    """Tell by its name, type or unit whether a variable holds times."""
    return variable.ndim == 1 and bool(
        time_kind(name) not in (None, "T") or variable.dtype.kind in "Mm" or cf.counts_time(variable)
    )


def _time_dimension(dataset: "xr.Dataset", label: str, time: Column | None) -> str:
    if isinstance(time, str):
        if time not in dataset.variables or dataset[time].ndim != 1:
            raise DataError(f"{label}: {unknown_name('time coordinate', time, map(str, dataset.coords))}")
        return str(dataset[time].dims[0])
    dimensions = [str(dim) for dim, size in dataset.sizes.items() if size > 1]
    clocks = [
        str(variable.dims[0])
        for key, variable in dataset.variables.items()
        if is_clock(str(key), variable) or (variable.ndim == 1 and time_kind(str(key)))
    ]
    for found in (["time"], [dim for dim in dimensions if time_kind(dim)], clocks, dimensions):
        if len(candidates := set(found) & set(dimensions)) == 1:
            return candidates.pop()
    raise DataError(
        f"{label}: cannot tell which dimension is time; found {', '.join(dimensions) or 'none'}. Name the "
        "time coordinate with time=."
    )


def _column_names(key: str, variable: "xr.DataArray", dimension: str, alone: bool) -> list[str]:
    """Name the columns of a variable by the labels of its second dimension, or else by number."""
    labels = variable[next(dim for dim in variable.dims if dim != dimension)].to_numpy()
    if labels.dtype.kind not in "OUS":
        return [f"{key}{number}" for number in range(len(labels))]
    return [str(name) if alone else f"{key}_{name}" for name in labels.astype(str)]
