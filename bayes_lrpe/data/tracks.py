"""Tables that hold several particles: find the column that tells them apart, and make each a run."""

import re
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayes_lrpe.data.anomalies import Place
from bayes_lrpe.data.block import Block, as_text, warn
from bayes_lrpe.data.clock import Clock, time_kind
from bayes_lrpe.data.runs import Run, Step, are_copies
from bayes_lrpe.data.spacing import Rows, spacing_of_tracks
from bayes_lrpe.data.trajectory import Column, column_index, row_chunks
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_NUMBERED = r"[ _.-]?(?:id|index|idx|label|name|number|num|nr|no\.?|n\W?|nº|#)"
# In order of preference. They cover trackpy, TrackMate, Imaris, ilastik, CellProfiler, and ImageJ's Manual
# Tracking, MTrackJ and MOSAIC.
_TRACK_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"(?:track|trajectory|traj){_NUMBERED}|tid|trackobjects_label\w*",
        "track|trajectory|traj|particle",
        rf"(?:particle|bead){_NUMBERED}",
    )
]
_FIRST_ROWS = 200  # They show whether a column holds labels.
_SHARED_TIMES = 0.3  # The share of rows whose time another row has, beyond which restarts do not explain it.
_LEAP = 10  # In ordinary steps: the data have moved to another object.


def find_track(
    blocks: list[Block], track: Column | Literal[False] | None, wanted: list[Column] | None
) -> str | None:
    """Return the name of the column `track`, or by default of the one that is named and filled like it."""
    first = blocks[0]
    if track is False:
        return None
    if track is not None:
        try:
            name = first.names[column_index(track, first.names)]
        except DataError as error:
            raise DataError(f"{first.label}: track must name a column. {error}") from None
        if lacking := [block for block in blocks if name not in block]:
            raise DataError(f"{lacking[0].where(0)}: this block has no column {name!r}. Choose with block=.")
        return name
    data = wanted or [name for name in first.names if name != first.index and not time_kind(name)]
    for pattern in _TRACK_NAMES:
        for name in filter(pattern.fullmatch, first.names):
            if data != [name] and all(name in block and _holds_labels(block[name]) for block in blocks):
                return name
    return None


def cut_into_tracks(
    block: Block, values: Array, track: str, clock: Clock | None, number: int
) -> tuple[list[Run], Step | None]:
    """Return the runs of each track in `values`, the rows of block `number`, and their step if it shows."""
    labels = _labels(block[track])
    if (labels < 0).all():
        raise DataError(
            f"{block.label}: the track column {track!r} is empty. To ignore it, pass track=False."
        )
    if (loose := np.flatnonzero(labels < 0)).size:
        warn(f"{block.where(loose[0])}: rows with no {track!r} are left out ({loose.size:,} in all).")
    if clock is None:
        rows = np.argsort(labels, kind="stable")[loose.size :]
        parts = np.split(values[rows], np.flatnonzero(np.diff(labels[rows])) + 1)
        return [Run(part, Place(number, label, 0.0)) for label, part in enumerate(parts)], None

    times = clock.times[number].astype(np.float64)
    frames = _frames(block, clock)
    keys = times if frames is None else frames
    if (infinite := np.isinf(times) | np.isinf(keys)).any():
        raise DataError(f"{block.where(int(infinite.argmax()))}: the time {clock.name!r} is infinite.")
    rows = np.lexsort((keys, labels))
    rows = rows[((labels >= 0) & ~np.isnan(times + keys))[rows]]
    if not rows.size:
        raise DataError(f"{block.label}: the time column {clock.name!r} is empty.")
    same_track = np.diff(labels[rows]) == 0
    if (twice := np.flatnonzero(same_track & (np.diff(keys[rows]) == 0))).size:
        row = rows[twice[0] + 1]
        raise DataError(
            f"{block.where(row)}: track {block[track][row]} of column {track!r} has two rows at the time "
            f"{times[row]:.10g}. If tracks split or merge, export each branch as its own track; if the table "
            "joins several movies, give each its own file; or name another column with track=."
        )
    if not same_track.any():
        raise DataError(
            f"{block.label}: no value of {track!r} occurs twice, so it does not mark tracks. Name another "
            "column with track=, or pass track=False."
        )
    spacing = spacing_of_tracks(
        times[rows], keys[rows], same_track, lambda row: block.where(rows[row]), exact=clock.exact
    )
    values, first = values[rows], spacing.origins.min()
    runs = [
        Run(values[start:stop], Place(number, int(labels[rows[start]]), (origin - first) / spacing.step))
        for start, stop, origin in zip(spacing.starts, spacing.stops, spacing.origins, strict=True)
    ]
    return runs, Step(spacing.step, spacing.error, block.where(0))


def refuse_mixed_objects(block: Block, values: Array, times: Array | None, clock: Clock | None) -> None:
    """Refuse a table that plainly holds several objects, which would be joined or taken for restarts."""
    others = [name for name in block.names if name != block.index and not (clock and name in clock.columns)]
    candidates = [name for name in others if not time_kind(name) and _holds_labels(block[name])]
    shared = 0.0
    # With no labels, times that stand still may just be rounded, and only a counter is sure to be exact.
    if times is not None and (candidates or (clock and clock.exact) or (times[1:] < times[:-1]).any()):
        shared = _shared_times(times)
    for name in candidates:
        column = block[name]
        if _follow_each_other(column, values) or (
            times is not None and shared > _SHARED_TIMES and _separates(_labels(column), times)
        ):
            raise DataError(
                f"{block.label}: the rows belong to {_labels(column).max() + 1:,} different objects, which "
                f"column {name!r} tells apart. Pass track={name!r} to read each as a run, or track=False if "
                "they are one series."
            )
    if clock is None or times is None or shared <= _SHARED_TIMES:
        return
    steps = np.diff(times)
    interleaved = clock.exact and np.mean(steps == 0) > _SHARED_TIMES and not are_copies(values, steps)
    if interleaved or np.count_nonzero(steps < 0) > 2:
        raise DataError(
            f"{block.label}: the sampling is uneven: {shared:.0%} of the rows repeat the {clock.name!r} of "
            "another, as if the table held several particles. Name the column that tells them apart with "
            "track=, or link the particles into tracks first. If these are restarts, pass track=False."
        )


def _holds_labels(column: NDArray[Any]) -> bool:
    """Tell whether a column starts with whole numbers or words."""
    head = column[:_FIRST_ROWS]
    if head.dtype.kind == "f":
        return not (head % 1 > 0).any()
    if head.dtype.kind in "OUS":
        return not as_text(head).dropna().str.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*([eE].*)?").any()
    return head.dtype.kind in "iu"


def _labels(column: NDArray[Any]) -> Rows:
    """Number the distinct values from 0, with -1 for an empty cell."""
    return pd.factorize(as_text(column) if column.dtype.kind in "OUS" else column, sort=True)[0]


def _frames(block: Block, clock: Clock) -> Array | None:
    """The frame numbers beside a time, which show gaps however coarsely that was rounded."""
    names = [name for name in block.names if name in clock.columns and time_kind(name) == "frame"]
    return block.numbers(names[0]) if names else None


def _shared_times(times: Array) -> float:
    """The share of rows that repeat an earlier time. Runs that each start the clock anew repeat none."""
    if (times[1:] > times[:-1]).all():
        return 0.0
    steps = np.diff(times)
    if (steps > 0).any():
        first_step = np.nanmin(times) + 1.5 * np.median(steps[steps > 0])
        if np.mean(steps == 0) < _SHARED_TIMES and (times[1:][steps < 0] < first_step).all():
            return 0.0
    present = times[~np.isnan(times)]
    return 1 - len(np.unique(present)) / max(len(present), 1)


def _separates(labels: Rows, times: Array) -> bool:
    """Tell whether the rows of each label have distinct times, which mostly follow by the least step."""
    rows = np.lexsort((times, labels))
    steps = np.diff(times[rows])[np.diff(labels[rows]) == 0]
    steps = steps[~np.isnan(steps)]
    if len(steps) < len(rows) / 2 or not steps.all():
        return False
    return bool(np.mean(steps < 1.5 * np.median(np.diff(np.unique(times[~np.isnan(times)])))) > 0.5)


def _follow_each_other(column: NDArray[Any], values: Array) -> bool:
    """Tell whether each label has one stretch of rows, and the data leap from each stretch to the next."""
    head = _labels(column[:_FIRST_ROWS])
    if np.count_nonzero(np.diff(head)) > head.max() or head.max() > len(head) / 3:
        return False
    changes = np.concatenate(
        [
            start + np.flatnonzero(later != column[start : start + len(later)])
            for start, later in row_chunks(column[1:])
        ]
        or [np.empty(0, dtype=int)]
    )
    if not 2 <= len(changes) < len(column) / 3 or _labels(column[np.r_[0, changes + 1]]).max() < len(changes):
        return False
    steps = np.diff(values, axis=0)
    usual = np.sqrt(np.nansum(np.delete(steps, changes, axis=0) ** 2, axis=0) / len(steps))
    leaps = np.abs(steps[changes]) > _LEAP * usual
    return bool((leaps[:, usual > 0].mean(axis=0) > 0.5).any())
