"""Cut the rows of a file into unbroken runs, following its clock through gaps and restarts."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayes_lrpe.data.anomalies import Place
from bayes_lrpe.data.block import Block, warn
from bayes_lrpe.data.clock import Clock
from bayes_lrpe.data.spacing import Rows, Spacing, exactly_even, find_spacing
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_COPY = 0.01  # Of an ordinary step: a row that differs by less was only computed again.
_NEAR_COPY = 2.0  # The same where a counter repeats seldom, as a thermostat may act in between.
_GLANCE = 2000  # Rows on each side of the first repeat, which rule out copies at little cost.
_FEW_REPEATS = 0.25  # The share of a counter's values that may repeat, if the rows are not copies.


class Run(NamedTuple):
    """Evenly sampled rows, and where they lie in time."""

    values: Array
    place: Place


class Step(NamedTuple):
    """The time between rows, its uncertainty, and where it was found."""

    size: float
    error: float
    where: str


class _Piece(NamedTuple):
    """Rows of one block along which the time never runs backward."""

    values: Array
    spacing: Spacing
    where: str
    after_header: bool


@dataclass
class _Stretch:
    values: Array
    origin: float


def cut_into_runs(
    blocks: list[Block], values: list[Array], clock: Clock, hint: float | None
) -> tuple[list[Run], Step | None]:
    """Return the evenly sampled runs in `values`, one array per block, and their step if they show one."""
    pieces: list[_Piece] = []
    repeated: list[tuple[str, int]] = []
    for block, rows, times in zip(blocks, values, clock.times, strict=True):
        if np.isfinite(times[[0, -1]]).all() and (even := exactly_even(times)) is not None:
            pieces.append(_Piece(rows, even, block.where(0), True))
            continue
        order = _timed_rows(block, times, clock)
        if clock.shuffled or len(order) < len(times):
            rows, times = rows[order], times[order]
        if (repeats := _repeated_steps(rows, times, clock)).size:
            repeated.append((block.where(int(order[repeats[0] + 1])), repeats.size))
            order, rows, times = (np.delete(array, repeats, axis=0) for array in (order, rows, times))
        if order.size:
            pieces += _pieces(block, order, rows, times, clock, hint)
    if repeated:
        warn(
            f"{repeated[0][0]}: the time repeats that of the row before "
            f"({sum(count for _, count in repeated)} in all). The later row is used."
        )
    if not pieces:
        raise DataError(f"{blocks[0].label}: the time column {clock.name!r} is empty.")
    steps = [Step(p.spacing.step, p.spacing.error, p.where) for p in pieces if p.spacing.step > 0]
    if not steps:
        return separate_runs([piece.values for piece in pieces]), None
    step = common_step(steps, "Choose one block with block=, or split the file.")

    finished: list[list[_Stretch]] = []
    for piece in pieces:
        spacing = piece.spacing
        for number, origin in enumerate(spacing.origins.tolist()):
            stretch = _Stretch(piece.values[spacing.starts[number] : spacing.stops[number]], origin)
            if not finished or (number == 0 and _starts_anew(finished[-1], piece, step.size, clock)):
                finished.append([])
            _rewind(finished[-1], origin, step.size)
            finished[-1].append(stretch)
    return [run for n, stretches in enumerate(finished) for run in _join(stretches, step.size, n)], step


def separate_runs(values: list[Array]) -> list[Run]:
    """Runs that share no clock."""
    return [Run(rows, Place(number, 0, 0.0)) for number, rows in enumerate(values)]


def are_copies(values: Array, steps: Array, tolerance: float = _COPY) -> bool:
    """Tell whether the data move by less than `tolerance` ordinary steps where the time's `steps` are 0."""
    moves = np.nan_to_num(np.abs(np.diff(values, axis=0)))
    if not (steps > 0).any():
        return not moves.any()
    ordinary = moves[steps > 0].mean(axis=0)
    return bool(ordinary.any() and (moves[steps == 0].mean(axis=0) <= tolerance * ordinary).all())


def common_step(steps: list[Step], advice: str) -> Step:
    """Return the best known of `steps`, which must all agree."""
    best = min(steps, key=lambda step: step.error)
    for step in steps:
        if abs(step.size - best.size) > step.error + best.error + 1e-4 * best.size:
            first, second = sorted((step, best), key=steps.index)
            raise DataError(
                f"{second.where}: the time step is {second.size:.6g}, but it is {first.size:.6g} at "
                f"{first.where}. All runs must have the same dt. {advice}"
            )
    return best


def _timed_rows(block: Block, times: Array, clock: Clock) -> Rows:
    """The rows that have a time, in the order in which to read them."""
    if (infinite := np.isinf(times)).any():
        raise DataError(f"{block.where(int(infinite.argmax()))}: the time {clock.name!r} is infinite.")
    rows = np.flatnonzero(~np.isnan(times))
    if not clock.shuffled:
        return rows
    warn(f"{block.label}: the rows are not in the order of {clock.name!r}, so they were sorted by it.")
    return rows[np.argsort(times[rows])]


def _pieces(
    block: Block, rows: Rows, values: Array, times: Array, clock: Clock, hint: float | None
) -> list[_Piece]:
    """Cut the `values` and `times` of some `rows` of a block wherever the time goes back."""
    pieces = []
    for start, stop in pairwise([0, *(np.flatnonzero(np.diff(times) < 0) + 1).tolist(), len(times)]):

        def where(row: int, start: int = start) -> str:
            return block.where(int(rows[start + row]))

        spacing = find_spacing(times[start:stop], where, exact=clock.exact, hint=hint)
        if start and spacing.stops[0] - spacing.starts[0] < 2:
            raise _out_of_order(where(0))
        pieces.append(_Piece(values[start:stop], spacing, where(0), start == 0))
    return pieces


def _repeated_steps(values: Array, times: Array, clock: Clock) -> Array:
    """The rows whose step the next row writes again. Times that were only rounded alike are not such."""
    repeats = np.flatnonzero(times[1:] == times[:-1])
    if not repeats.size:
        return repeats
    steps = np.diff(times)
    few = clock.exact and len(np.unique(times[repeats])) < _FEW_REPEATS * np.count_nonzero(steps)
    tolerance = _NEAR_COPY if few else _COPY
    start, stop = max(repeats[0] - _GLANCE, 0), repeats[0] + _GLANCE
    likely = are_copies(values[start : stop + 1], steps[start:stop], tolerance)
    return repeats if likely and are_copies(values, steps, tolerance) else repeats[:0]


def _out_of_order(where: str) -> DataError:
    return DataError(
        f"{where}: the time runs backward, and not as it does at a restart. Sort the rows by time, mend "
        "this one, or, if the clocks were changed, give the times in UTC."
    )


def _last_time(stretch: _Stretch, step: float) -> float:
    return stretch.origin + (len(stretch.values) - 1) * step


def _starts_anew(run: list[_Stretch], piece: _Piece, step: float, clock: Clock) -> bool:
    """Tell a clock that was reset, which begins a new run, from a restart that carries on."""
    spacing = piece.spacing
    origin, last = spacing.origins[0], _last_time(run[-1], step)
    if origin > last - step / 2:
        return False
    if origin < run[0].origin + 1.5 * step:  # A restarted program may leave out its first row.
        return True
    end = spacing.origins[-1] + (spacing.stops[-1] - spacing.starts[-1] - 1) * step
    if not piece.after_header and clock.unit == "seconds":
        raise _out_of_order(piece.where)
    if not piece.after_header or end < last - step / 2:
        warn(
            f"{piece.where}: the time goes back from {last:.10g} to {origin:.10g}. This is read as a "
            f"restart, so the earlier rows from {origin:.10g} on are left out. If these are separate runs, "
            "put them in separate files."
        )
    return False


def _rewind(run: list[_Stretch], origin: float, step: float) -> None:
    """Drop the rows from the time `origin` on, which a restart has replaced."""
    while run:
        keep = int(np.ceil((origin - run[-1].origin) / step - 0.5))
        if keep > 0:
            run[-1].values = run[-1].values[:keep]
            return
        run.pop()


def _join(stretches: list[_Stretch], step: float, clock: int) -> list[Run]:
    """Join the stretches that follow each other by exactly one step."""
    groups = [[stretches[0]]]
    for before, after in pairwise(stretches):
        if abs(after.origin - _last_time(before, step) - step) > 0.2 * step:
            groups.append([])
        groups[-1].append(after)
    runs = []
    for group in groups:
        values = group[0].values if len(group) == 1 else np.concatenate([part.values for part in group])
        runs.append(Run(values, Place(clock, 0, (group[0].origin - stretches[0].origin) / step)))
    return runs
