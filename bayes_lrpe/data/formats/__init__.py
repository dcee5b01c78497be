"""One reader per format. Each returns the blocks of named columns that a file holds."""

import os
import sys
from typing import Any

import pandas as pd

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.formats import (
    arrays,
    colvars,
    gromacs,
    ipi,
    labelled,
    labview,
    lammps,
    lammps_fix,
    months,
    netcdf,
    plumed,
    scopes,
    tables,
)
from bayes_lrpe.data.formats.text import load_text
from bayes_lrpe.data.trajectory import Column
from bayes_lrpe.support.errors import DataError


def read_blocks(
    source: Any, wanted: list[Column] | None, time: Column | None, decimal: str | None, block: int | None
) -> list[Block]:
    """Read a file or an object with the reader that its content calls for. No block is empty."""
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ','; got {decimal!r}.")
    xarray = sys.modules.get("xarray")
    if isinstance(source, pd.DataFrame | pd.Series):
        label = f"pandas {type(source).__name__}"
        blocks = [labelled.from_pandas(source, label)]
    elif xarray is not None and isinstance(source, xarray.Dataset | xarray.DataArray):
        label = f"xarray {type(source).__name__}"
        blocks = [labelled.from_xarray(source, label, wanted, time)]
    elif isinstance(source, str | os.PathLike):
        label = os.fsdecode(source)
        try:
            blocks = _read_file(os.path.expanduser(label), wanted, time, decimal, block)
        except OSError as error:
            raise DataError(f"{label}: cannot read the file: {error.strerror or error}.") from error
    else:
        raise DataError(
            f"Cannot read a {type(source).__name__}. Give a path, or a pandas or xarray object; for an "
            "array, use Trajectory(values, dt)."
        )
    blocks = [found.named_as([*(wanted or ()), time]) for found in blocks if len(found)]
    if not blocks:
        raise DataError(f"{label}: there are no rows of data.")
    return blocks


def _read_file(
    path: str, wanted: list[Column] | None, time: Column | None, decimal: str | None, block: int | None
) -> list[Block]:
    with open(path, "rb") as file:
        magic = file.peek(8)[:8]
        if magic.startswith(b"\x93NUMPY"):
            return [arrays.read_npy(path)]
        if magic.startswith(b"PK\x03\x04"):
            return [arrays.read_npz(path, wanted)]
        if magic.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")):
            return netcdf.read(path, magic, wanted, time)
        text = load_text(file, path)
    if plumed.recognises(text):
        return plumed.read(text)
    if gromacs.recognises(text):
        return gromacs.read(text, wanted, block)
    for program in (lammps, lammps_fix, colvars, ipi):
        if program.recognises(text):
            return program.read(text)
    for instrument in (labview, scopes):
        if instrument.recognises(text):
            return instrument.read(text, decimal)
    if months.asks_for_series(wanted, time) and (layout := months.find_layout(text)):
        return months.read(text, layout)
    return tables.read(text, decimal)
