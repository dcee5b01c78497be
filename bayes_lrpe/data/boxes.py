"""Recognise a coordinate that a periodic box of unknown width and origin has wrapped.

Such a coordinate leaves at one end of its range and comes back at the other. A signal with two states also
leaps across its range, but from wherever in a state it happens to be, not from the very edge.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincc

from bayes_lrpe.data.extremes import Extremes, neighbours, thinned
from bayes_lrpe.data.spacing import fewest_digits
from bayes_lrpe.support.arrays import Array

_LEAST_JUMP = 0.8  # Of the range. A column with no larger step needs no closer look.
_HALFWAY = (0.4, 0.6)  # A step of this share of the range could have gone either way round.
_MOST_HALFWAY = 0.1  # Such steps per crossing.
_MOST_CROSSINGS = 0.4  # Per step. A coordinate that sits on the edge with no memory crosses on every other.
_CHANCE = 1e-3  # That jumps which have nothing to do with the edges begin and end as near to them.
_SHARP_EDGE = 2.5  # In ordinary steps. At a sharp edge, a crossing falls short of the range by one step.
_BLURRED_EDGE = 0.15  # Of the range. Atoms stray outside a box until the program next wraps them.
_FEWEST_BLURRED = 5  # Crossings, since a blurred edge leaves only their mean to give the width.


class PeriodicBox(NamedTuple):
    """A box's width, and whether that is constant enough for the crossings to be undone."""

    width: float
    steady: bool


def find_box(runs: list[Array], extremes: Extremes) -> PeriodicBox | None:
    """Return the box that has wrapped a column, which is given as one 1-D array per run, if there is one."""
    span = extremes.high - extremes.low
    if not 0 < _LEAST_JUMP * span < extremes.step < np.inf:
        return None
    before, after = neighbours(runs, _HALFWAY[0] * span)
    crossing = np.abs(after - before) > _HALFWAY[1] * span
    n_crossings = int(crossing.sum())
    if (~crossing).sum() > _MOST_HALFWAY * n_crossings or n_crossings > _MOST_CROSSINGS * sum(map(len, runs)):
        return None
    upper, lower = np.maximum(before, after)[crossing], np.minimum(before, after)[crossing]
    values, steps = thinned(runs)
    steps = steps[np.abs(steps) < span / 2]
    if _counts(steps) or _chance_at_edges(values, upper, lower, extremes) > _CHANCE:
        return None

    usual = float(np.sqrt(np.mean(steps**2)))
    crossing_step = usual**2 / float(np.abs(steps).mean())  # Long steps are likelier to cross.
    jumps = upper - lower
    width = float(jumps.mean()) + crossing_step
    shortfall = span - float(np.median(jumps))
    if shortfall <= _SHARP_EDGE * usual:
        # The edges lie just beyond the extremes, or, on a lattice, one site beyond. Each crossing
        # is another chance to come close to them.
        spacing = float(np.diff(np.unique(values)).min())
        least = span + spacing if width > span + spacing / 2 else span
        margin = crossing_step * min(2.5 / n_crossings, 1)
        return PeriodicBox(fewest_digits(least + margin, margin + 1e-12 * least), True)
    if shortfall > _BLURRED_EDGE * span or n_crossings < _FEWEST_BLURRED:
        return None
    error = 2 * float(jumps.std()) / np.sqrt(n_crossings)
    return PeriodicBox(
        fewest_digits(width - crossing_step / 2, error + crossing_step / 2),
        bool(jumps.std() <= _SHARP_EDGE * usual),
    )


def _counts(steps: Array) -> bool:
    """Tell a counter that starts again, such as a month, or a column that only ever jumps."""
    moves = steps[steps != 0]
    return not moves.size or bool(np.mean(np.isclose(moves, np.median(moves), rtol=0.01, atol=0)) > 0.9)


def _chance_at_edges(values: Array, upper: Array, lower: Array, extremes: Extremes) -> float:
    """Fisher's p-value that the jumps' ends are drawn at random from their halves of the range."""
    middle = (extremes.low + extremes.high) / 2
    evidence = 0.0
    for half, ends in ((-values[values > middle], -upper), (values[values <= middle], lower)):
        nearer = np.searchsorted(np.sort(half), ends, side="right")
        evidence -= np.log((nearer + 1) / (len(half) + 1)).sum()
    return float(gammaincc(2 * len(upper), evidence))
