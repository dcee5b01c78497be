"""Say what lies behind a column's outliers: a fill code, a periodic box, one bad value or a jump."""

from typing import NamedTuple

import numpy as np

from bayes_lrpe.data.boxes import find_box
from bayes_lrpe.data.extremes import find_extremes, thinned
from bayes_lrpe.data.fills import describe_fills, find_fills
from bayes_lrpe.data.trajectory import Trajectory, row_chunks, whole_runs
from bayes_lrpe.support.arrays import Array

_SURROUNDINGS = 5  # Samples on each side, whose median a bad value stands out from.
_ALONE = 0.75  # Of the step. A sample so far from that median is a spike; at a lasting jump it is half.


class Glitch(NamedTuple):
    """A fault of a column, its size in standard deviations of sound values or steps, and what to do."""

    size: float
    column: str
    advice: str


def repeated_glitch(data: Trajectory, column: str) -> Glitch | None:
    """Find fill codes or the crossings of a box, which may be too many to count as outliers."""
    runs = whole_runs(data, column)[0]
    extremes = find_extremes([run[:, None] for run in runs])[0]
    if fills := find_fills(runs, extremes):
        values, steps = thinned(runs)
        sound = values[~np.isin(values, [fill.value for fill in fills])]
        distance = max(abs(fill.value - sound.mean()) for fill in fills)
        spread = min(sound.std(), _spread(steps[np.abs(steps) < distance / 2]) or np.inf)
        advice = f"Column {describe_fills(column, fills)}"
        first = _first_row(runs, fills[0].value)
        return Glitch(float(distance / spread), column, f"{advice} The first is in {_where(runs, *first)}.")
    if column not in data.periods and (box := find_box(runs, extremes)):
        steps = thinned(runs)[1]
        advice = (
            f"Column {column!r} jumps like a coordinate that wraps with period {box.width:.6g}. Unwrap it, "
            f"or read the file with periods={{{column!r}: {box.width:.9g}}}."
        )
        return Glitch(box.width / _spread(steps[np.abs(steps) < box.width / 2]), column, advice)
    return None


def describe_outlier(data: Trajectory, column: str, order: int) -> str:
    """Give the value and the row behind the most unusual of a column's differences of this order."""
    runs = whole_runs(data, column)[0]
    values, steps = thinned(runs)
    centre = (np.median(values), np.median(steps), 0.0)[order]
    largest, number, row = -1.0, 0, 0
    for each, run in enumerate(runs):
        for start, chunk in row_chunks(run):
            sizes = np.nan_to_num(np.abs(np.diff(run[start : start + len(chunk) + order], order) - centre))
            if sizes.size and sizes.max() > largest:
                largest, number, row = float(sizes.max()), each, start + int(sizes.argmax())
    run = runs[number]
    if order:
        involved = run[row : row + order + 1]
        after = row + 1 + int(np.abs(np.diff(involved)).argmax())
        nearby = run[max(after - 1 - _SURROUNDINGS, 0) : after + 1 + _SURROUNDINGS]
        offsets = np.abs(run[after - 1 : after + 1] - np.nanmedian(nearby))
        if offsets.max() < _ALONE * abs(run[after] - run[after - 1]):
            wrapping = "" if column in data.periods else " If it wraps, give its period with periods=."
            return (
                f"Column {column!r} jumps from {run[after - 1]:.8g} to {run[after]:.8g} in "
                f"{_where(runs, number, after)}. Split the record there.{wrapping} If the rows are of "
                "several particles, name their column with track=."
            )
        row = after - 1 + int(offsets.argmax())
    return (
        f"Column {column!r} has an outlier, {run[row]:.8g}, in {_where(runs, number, row)}. If that is a "
        f"glitch, replace it by NaN, or read the file with missing=[{run[row]:.8g}]."
    )


def _spread(steps: Array) -> float:
    return float(np.sqrt(np.mean(steps**2))) if steps.size else 0.0


def _first_row(runs: list[Array], value: float) -> tuple[int, int]:
    return next((n, int((run == value).argmax())) for n, run in enumerate(runs) if (run == value).any())


def _where(runs: list[Array], number: int, row: int) -> str:
    if len(runs) == 1:
        return f"row {row} (counted from 0)"
    return f"row {row} of run {number} (row {sum(map(len, runs[:number])) + row} of all, counted from 0)"
