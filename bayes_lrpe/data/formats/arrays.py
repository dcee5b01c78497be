"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import zipfile
import zlib
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_lrpe.data.block import Block, check_width
from bayes_lrpe.data.clock import time_kind
from bayes_lrpe.data.trajectory import Column, checked_dt, default_names
from bayes_lrpe.support.errors import DataError

_DAMAGE = (ValueError, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error, NotImplementedError)


def read_npy(path: str) -> Block:
    """Map a .npy file into memory."""
    try:
        array = np.asarray(np.load(path, mmap_mode="r"))
    except _DAMAGE as error:
        raise _unreadable(path, error) from error
    return _as_block(array, path)


def read_npz(path: str, wanted: list[Column] | None) -> Block:
    """Read the arrays of a .npz file as columns. A scalar ``dt`` and a list of ``names`` are understood."""
    try:
        with open(path, "rb") as file, np.load(file) as archive:
            arrays = {key: value for key in archive.files if isinstance(value := archive[key], np.ndarray)}
    except _DAMAGE as error:
        raise _unreadable(path, error) from error
    if not arrays:
        raise DataError(
            f"{path}: this archive holds no NumPy arrays. If it is a spreadsheet, save it as CSV."
        )
    dt = arrays.pop("dt").item() if "dt" in arrays and arrays["dt"].size == 1 else None
    labels = arrays.pop("names").astype(str).ravel().tolist() if _is_text(arrays.get("names")) else None
    series = {key: array for key, array in arrays.items() if array.size > 1}
    if len({len(array) for array in series.values()}) > 1:
        guides = [key for key in series if key in (wanted or ())] or [key for key in series if time_kind(key)]
        lengths = {len(series[key]) for key in guides}
        fitting = {key: array for key, array in series.items() if len(array) in lengths}
        if len(lengths) != 1 or all(map(time_kind, fitting)):
            shapes = ", ".join(f"{key} {array.shape}" for key, array in list(series.items())[:30])
            raise DataError(
                f"{path}: the arrays differ in length: {shapes}. Time must run along the first axis; name "
                "arrays of one length with columns=."
            )
        series = fitting

    names: list[str] = []
    columns: list[NDArray[Any]] = []
    alone = sum(not time_kind(key) for key in series) == 1
    for key, array in series.items():
        part = _as_block(array, f"{path}, array {key!r}")
        if labels is not None and alone and not time_kind(key):
            if len(labels) != len(part.names):
                raise DataError(f"{path}: there are {len(labels)} names for {len(part.names)} columns.")
            names += labels
        elif array.dtype.names or (alone and len(part.names) > 1):
            names += part.names
        else:
            names += [key] if len(part.names) == 1 else [f"{key}{n}" for n in range(len(part.names))]
        columns += part.columns
    check_width(len(names), path)
    try:
        return Block(path, names, columns, dt=None if dt is None else checked_dt(dt))
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def _is_text(array: NDArray[Any] | None) -> bool:
    return array is not None and array.dtype.kind in "US"


def _unreadable(path: str, error: Exception) -> DataError:
    if "object" in str(error).lower():
        return DataError(
            f"{path}: the file holds Python objects, which are not loaded. Save arrays of numbers."
        )
    return DataError(f"{path}: the file is cut short or damaged ({error}).")


def _as_block(array: NDArray[Any], label: str) -> Block:
    fields = array.dtype.names
    if fields and array.ndim == 1 and all(array[name].ndim == 1 for name in fields):
        check_width(len(fields), label)
        return Block(label, list(fields), [array[name] for name in fields])
    if fields or array.ndim not in (1, 2):
        raise DataError(f"{label}: the array has shape {array.shape}. Save it as (time,) or (time, column).")
    matrix = array[:, None] if array.ndim == 1 else array
    rows, width = matrix.shape
    check_width(width, label)
    if width > max(rows, 100):
        raise DataError(
            f"{label}: the array has {rows:,} rows and {width:,} columns. Time must run along the first "
            "axis: save its transpose."
        )
    return Block(label, list(default_names(width)), list(matrix.T), matrix=matrix)
