"""Scans of whole columns in little memory, from which wrapping and fill codes are recognised."""

from typing import NamedTuple

import numpy as np

from bayes_lrpe.data.trajectory import row_chunks
from bayes_lrpe.support.arrays import Array

_SAMPLES = 50_000
_CACHED_VALUES = 2**16  # So many stay in the processor's cache from one scan to the next.


class Extremes(NamedTuple):
    """A column's least and greatest value, and the size of its largest step. NaN where there is none."""

    low: float
    high: float
    step: float


def find_extremes(runs: list[Array]) -> list[Extremes]:
    """Return the extremes of each column of runs that have the shape (time, column)."""
    low, high, step = np.full((3, runs[0].shape[1]), np.nan)
    rows = max(_CACHED_VALUES // len(low), 16)
    for run in runs:
        for start in range(0, len(run), rows):
            least, greatest, largest = _of_rows(run[start : start + rows + 1])
            low, high, step = np.fmin(low, least), np.fmax(high, greatest), np.fmax(step, largest)
    return [Extremes(*column) for column in zip(low.tolist(), high.tolist(), step.tolist(), strict=True)]


def _of_rows(rows: Array) -> tuple[Array, Array, Array]:
    # NumPy reduces long rows much faster than short ones.
    columns = np.ascontiguousarray(rows.T) if rows.shape[1] < 16 else rows.T
    with np.errstate(over="ignore", invalid="ignore"):  # Infinite values are refused later.
        steps = columns[:, 1:] - columns[:, :-1]
    largest = np.fmax.reduce(np.abs(steps, out=steps), axis=1, initial=np.nan)
    return np.fmin.reduce(columns, axis=1), np.fmax.reduce(columns, axis=1), largest


def neighbours(runs: list[Array], size: float) -> tuple[Array, Array]:
    """Return the values before and after each step of a column that is larger than `size`."""
    before, after = [np.empty(0)], [np.empty(0)]
    for run in runs:
        for start, later in row_chunks(run[1:]):
            earlier = run[start : start + len(later)]
            steps = later - earlier
            large = np.flatnonzero(np.abs(steps, out=steps) > size)
            before.append(earlier[large])
            after.append(later[large])
    return np.concatenate(before), np.concatenate(after)


def thinned(runs: list[Array]) -> tuple[Array, Array]:
    """Return a bounded sample of a column's values, and of its steps, with no NaN."""
    stride = sum(map(len, runs)) // _SAMPLES | 1
    values = np.concatenate([run[::stride] for run in runs], dtype=np.float64)
    steps = np.concatenate([run[1::stride] - run[:-1:stride] for run in runs], dtype=np.float64)
    return values[~np.isnan(values)], steps[~np.isnan(steps)]
