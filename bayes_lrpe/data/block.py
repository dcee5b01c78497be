"""What every reader returns: named columns, before time, gaps and angles are dealt with."""

import re
import sys
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_lrpe.data.limits import MAX_COLUMNS
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, FitWarning

MISSING = frozenset(
    {"", "nan", "-nan", "+nan", "NaN", "-NaN", "NAN", "-NAN", "-nan(ind)", "nan(ind)"}
    | {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaT", "null", "NULL", "None"}
)
DATE_LIKE = re.compile(
    r"\d{4}[-/]\d\d?(?!\d)|\d{1,4}([-/.])\d\d?\1\d{1,4}(?![\d,])|\d\d?:\d\d|\d\d?/\d{4}$"
    r"|(\d\d?[- ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]\d",
    re.IGNORECASE,
)
_MEANT_AS_NUMBER = re.compile(r"\W{0,3}\d[\d\W]*([eEdD][-+]?\d+|[^\W\d]{1,3})?")


@dataclass
class Block:
    """The rows under one header.

    Attributes
    ----------
    label : str
        The file or object, for messages.
    names, columns
        One name and one 1-D array per column. A column may hold text or dates.
    lines : sequence of int, optional
        The line of the file on which each row stands.
    matrix : ndarray, optional
        A 2-D array of which `columns` are views, so that a choice of columns need not copy.
    time : str, optional
        The column that the format defines as the time.
    index : str, optional
        An unnamed column of row labels. It is never data.
    day : float, optional
        The length of a day in the unit of `time`, if that counts calendar time.
    month : float, optional
        The mean length in days of a month, if the file declares a calendar.
    unit : str, optional
        The unit of `time`, if the reader chose it.
    dt : float, optional
        The time between rows, if the file states it.
    periods : dict
        The columns that the format declares periodic.
    aliases : dict
        Other names that the file gives its columns, each mapped to the one in `names`.
    units : dict
        The units that the file states for its columns, outside their names.
    decimal : str
        The decimal mark of numbers that are still text.
    timestep : str, optional
        The integrator's step, where the time column only counts steps.
    caution : str, optional
        A warning to give if this block is used together with an earlier one.
    """

    label: str
    names: list[str]
    columns: list[NDArray[Any]]
    lines: Sequence[int] | NDArray[np.integer] | None = None
    matrix: NDArray[Any] | None = None
    time: str | None = None
    index: str | None = None
    day: float | None = None
    month: float | None = None
    unit: str | None = None
    dt: float | None = None
    periods: dict[str, float] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    decimal: str = "."
    timestep: str | None = None
    caution: str | None = None

    def __post_init__(self) -> None:
        self.names = _distinct_names(self.names)
        self._positions = {name: position for position, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def __contains__(self, name: object) -> bool:
        return name in self._positions

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self.columns[self._positions[name]]

    def named_as(self, asked: Iterable[object]) -> "Block":
        """Return the block with each column that was asked for by an alias under that name."""
        new = {
            self.aliases[name]: name for name in map(str, asked) if name in self.aliases and name not in self
        }
        if not new:
            return self
        time = None if self.time is None else new.get(self.time, self.time)
        return replace(self, names=[new.get(name, name) for name in self.names], time=time)

    def where(self, row: int) -> str:
        """Say where a row is, to begin a message."""
        return f"{self.label}, row {row}" if self.lines is None else f"{self.label}, line {self.lines[row]}"

    def holds_numbers(self, name: str) -> bool:
        """Tell a column of numbers, even badly written ones, from labels, dates and empty columns."""
        column = self[name]
        if column.dtype.kind in "fiuc":
            return not np.isnan(column[:1]).all() or not np.isnan(column).all()
        if column.dtype.kind not in "OUS":
            return False
        cells = as_text(column).dropna()
        sample = cells.iloc[:: max(1, len(cells) // 200)]
        count = sum(bool(_MEANT_AS_NUMBER.fullmatch(cell)) and not DATE_LIKE.match(cell) for cell in sample)
        return count > len(sample) / 4

    def numbers(self, name: str) -> Array:
        """Return a column as floats, or name the first cell that is not a number."""
        column = self[name]
        if column.dtype.kind == "f":
            return column
        if column.dtype.kind in "iub":
            return column.astype(np.float64)
        if column.dtype.kind not in "OUS":
            raise DataError(f"{self.label}: column {name!r} holds {column.dtype} values, not real numbers.")
        cells = as_text(column)
        plain = cells if self.decimal == "." else cells.str.translate(str.maketrans(",.", ".,"))
        values = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=np.float64, na_value=np.nan)
        if (bad := np.flatnonzero(np.isnan(values) & cells.notna().to_numpy())).size:
            cell = cells.iloc[bad[0]]
            advice = "Mend the cell, empty it to mark a gap, or leave the column out with columns=."
            if re.fullmatch(r"[-+]?\d[\d.,\s']*", cell):
                advice = (
                    f"The decimal mark was taken to be {self.decimal!r}: pass decimal= if it is not, and "
                    "save numbers without thousands separators."
                )
            raise DataError(
                f"{self.where(bad[0])}: {cell[:40]!r} in column {name!r} is not a number. {advice}"
            )
        return values

    def values(self, names: list[str]) -> Array:
        """Return the columns `names` side by side; a view of `matrix` if they are evenly spaced in it."""
        if self.matrix is not None and self.matrix.dtype.kind == "f":
            positions = [self._positions[name] for name in names]
            strides = set(np.diff(positions).tolist()) or {1}
            if len(strides) == 1:
                return self.matrix[:, positions[0] :: strides.pop()][:, : len(names)]
        columns = [self.numbers(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if (infinite := np.isinf(column)).any():
                raise DataError(
                    f"{self.where(int(infinite.argmax()))}: column {name!r} is infinite. Remove the cause, "
                    "or mark the sample as a gap with NaN."
                )
        return np.stack(columns).T


def as_text(column: NDArray[Any]) -> "pd.Series[Any]":
    """Return the cells as trimmed strings, with missing ones as NaN."""
    cells = pd.Series(column.astype(str) if column.dtype.kind == "S" else column, dtype=object)
    text = cells.astype(str).str.strip()
    return text.where(cells.notna() & ~text.isin(MISSING))


def check_width(width: int, where: str) -> None:
    """Refuse more columns than the limit."""
    if width > MAX_COLUMNS:
        raise DataError(
            f"{where}: {width:,} columns, and the limit is {MAX_COLUMNS:,}. Each row must be one time: "
            "transpose the data if it is not, or save only the columns to fit."
        )


def warn(message: str) -> None:
    """Give a `FitWarning` that points at the caller's line, however deep the reader is."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("bayes_lrpe."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, FitWarning, stacklevel=level)


def _distinct_names(names: list[str]) -> list[str]:
    """Name blank columns by their position, and add the position to names that repeat."""
    names = [unicodedata.normalize("NFC", name).strip() or f"x{n}" for n, name in enumerate(names)]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name}_{n}" for n, name in enumerate(names)]
