"""Make angles and coordinates in a box continuous where they were wrapped at a periodic boundary."""

from collections.abc import Iterator, Mapping

import numpy as np

from bayes_lrpe.data.block import warn
from bayes_lrpe.data.boxes import find_box
from bayes_lrpe.data.extremes import Extremes
from bayes_lrpe.data.trajectory import row_chunks
from bayes_lrpe.support.arrays import Array

_USUAL_RANGES = ((-np.pi, np.pi), (0.0, 2 * np.pi), (-180.0, 180.0), (0.0, 360.0))
_BINS = 3600


def make_continuous(
    runs: list[Array],
    names: list[str],
    extremes: list[Extremes],
    periods: Mapping[str, float | None],
    label: str,
) -> tuple[list[Array], dict[str, float]]:
    """Return `runs` with no jumps at periodic boundaries, and the period of each periodic column.

    The runs are copied only if a column changes.
    `periods` holds the declared periods, and None for a column that is to be left alone. Any other
    column is tested for wrapping in one of the usual ranges of an angle, or in a box of any width.
    """
    copied = False
    found = {name: period for name in names if (period := periods.get(name)) is not None}
    for position, (name, extreme) in enumerate(zip(names, extremes, strict=True)):
        span = extreme.high - extreme.low
        if not 0 < span < np.inf:
            continue
        angles = [run[:, position] for run in runs]
        period = periods[name] if name in periods else _find_period(angles, extreme, name, label)
        if period is None or span <= period / 2:
            continue
        found[name] = period
        mended = _mend(angles, period, f"{label}: column {name!r}")
        if mended is not None:
            if not copied:
                runs, copied = [np.array(run) for run in runs], True
            for run, column in zip(runs, mended, strict=True):
                run[:, position] = column
    return runs, found


def _find_period(column: list[Array], extremes: Extremes, name: str, label: str) -> float | None:
    """Return the period with which a column plainly wraps, and say so."""
    period, kind = _evident_period(column, extremes.low, extremes.high), "an angle"
    if period is None:
        box = find_box(column, extremes)
        if box is None:
            return None
        if not box.steady:
            warn(
                f"{label}: column {name!r} jumps like a coordinate in a periodic box whose width varies "
                f"around {box.width:.4g}, so no one period undoes the jumps. Save unwrapped coordinates. To "
                f"keep the jumps without this warning, pass periods={{{name!r}: None}}."
            )
            return None
        period, kind = box.width, "a coordinate in a box"
    warn(
        f"{label}: column {name!r} jumps like {kind} that wraps with period {period:.6g}, and is read as "
        f"one. Confirm that with periods={{{name!r}: {period:.9g}}}, or keep the jumps with "
        f"periods={{{name!r}: None}}."
    )
    return period


def _step_sizes(angles: list[Array]) -> Iterator[Array]:
    for column in angles:
        for start, chunk in row_chunks(column[1:]):
            yield np.abs(chunk - column[start : start + len(chunk)])


def _count_jumps(angles: list[Array], size: float) -> int:
    return sum(int(np.count_nonzero(steps > size)) for steps in _step_sizes(angles))


def _evident_period(angles: list[Array], low: float, high: float) -> float | None:
    """Recognise a column that fills a usual range to both ends, and jumps between them but not halfway."""
    for start, stop in _USUAL_RANGES:
        period = stop - start
        if all(-1e-3 * period <= margin <= 0.05 * period for margin in (low - start, stop - high)):
            across = _count_jumps(angles, 0.7 * period)
            if _count_jumps(angles, 0.4 * period) - across < 0.25 * across:
                return period
    return None


def _mend(angles: list[Array], period: float, subject: str) -> list[Array] | None:
    """Move the cut to where there are no data, or else unwrap. Return None if all is well as it is."""
    cut, width = _widest_empty_arc(angles, period)
    turns = [np.floor((column - cut) / period) for column in angles]
    every = np.concatenate(turns)
    most = np.nanquantile(every, 0.5, method="lower")
    moved = [column - period * (turn - most) for column, turn in zip(angles, turns, strict=True)]
    if width and not _count_jumps(moved, period / 2):
        return moved if np.nanmin(every) < np.nanmax(every) else None
    if not _count_jumps(angles, period / 2):
        return None
    if width >= period / 3:
        return moved
    warn(
        f"{subject} winds around its period of {period:.6g}, so it was unwrapped. Overdamped and Langevin "
        "fit it on its circle, or as a free particle with potential='free'."
    )
    for column in moved:
        present = ~np.isnan(column)
        column[present] = np.unwrap(column[present].astype(np.float64), period=period)
    return moved


def _widest_empty_arc(angles: list[Array], period: float) -> tuple[float, float]:
    """Return the middle and the width of the widest arc that holds no sample."""
    occupied = np.zeros(_BINS, dtype=bool)
    for column in angles:
        occupied[np.floor(column[~np.isnan(column)] % period / period * _BINS).astype(int) % _BINS] = True
    bins = np.flatnonzero(occupied)
    empty = np.diff(bins, append=bins[0] + _BINS) - 1
    widest = empty.argmax()
    return float(bins[widest] + 1 + empty[widest] / 2) * period / _BINS, float(empty[widest]) * period / _BINS
