"""What is measured on a record: which statistics, at which lags, and in how many blocks."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.defaults import Ladder
from bayes_lrpe.response.displacements import Displacements
from bayes_lrpe.response.lags import given_lags
from bayes_lrpe.response.statistics import Choices, Statistics
from bayes_lrpe.support.errors import DataError

FEWEST_BLOCKS = 10
_SHORT_BLOCKS = 100
"""Weights need this many blocks. A displacement's error is short-lived, so its blocks may be short."""
_MEMORY_BLOCKS, _MEMORY_WINDOW = 400, 128
"""A kernel takes dozens of lags, whose weights need more blocks. Those come second to lags of two decades."""
_BLOCKS_PER_STATISTIC, _DENSE_LAGS = 6, 4
"""With fewer blocks the weights are blurred, so beyond the first lags only powers of two are kept."""


def chosen_ladder(family: Family[Any], choices: Choices, prefers_paper: bool) -> Ladder | None:
    """The family's ladder, unless the user's choices ask for the paper's statistics and cost."""
    ladder = family.defaults.ladder
    if ladder is None:
        return None
    if replace(choices, lags=None) != Choices():
        if "knots" in family.scaling.learned:
            raise DataError(
                "diffusion='spline' has statistics of its own. Of their settings, only lags applies."
            )
        if ladder.reach is not None:
            raise DataError(
                "A model with memory has statistics of its own. Of their settings, only lags applies."
            )
        return None
    return None if ladder.keeps_responses and (prefers_paper or choices.lags is not None) else ladder


def planned_displacements(record: Record, ladder: Ladder, times: Any) -> Displacements:
    """The ladder's probes at the user's `times`, or else at the lags that the record supports."""
    if times is not None:
        lags = tuple(given_lags(record, times).tolist())
        return Displacements(ladder.probes, lags, (lags,))
    shortest = max(ladder.rung or (2,))
    # Beyond the correlation time a displacement has levelled off, and a block must hold two lags.
    longest = min(shortest * record.scaling.correlation_time, record.n_samples // (2 * _SHORT_BLOCKS))
    if ladder.reach is not None:
        supported = max(record.n_samples // (2 * _MEMORY_BLOCKS), _MEMORY_WINDOW)
        reach = max(ladder.reach * record.scaling.correlation_time, _MEMORY_WINDOW)
        longest = int(min(reach, supported, record.n_samples // (2 * _SHORT_BLOCKS)))
    candidates = ladder.lags(max(longest, shortest)).tolist()
    lags = tuple(lag for lag in candidates if lag <= 2 or record.pairs(lag) >= record.n_samples / 4)
    n_blocks = record.n_samples // (2 * lags[-1])
    if ladder.reach is not None and n_blocks < _BLOCKS_PER_STATISTIC * len(lags) * len(ladder.probes):
        lags = tuple(lag for lag in lags if lag <= _DENSE_LAGS or lag.bit_count() == 1 or lag == lags[-1])
    if ladder.rung is None:
        return Displacements(ladder.probes, lags, (lags,))
    rungs = (tuple(sorted({*ladder.anchor, *(lag * multiple for multiple in ladder.rung)})) for lag in lags)
    return Displacements(ladder.probes, lags, tuple(rung for rung in rungs if rung[-1] in lags) or (lags,))


def block_length(statistics: Statistics) -> int:
    """The length that makes blocks nearly independent, in samples."""
    return max(5 * statistics.window, 8 * statistics.scaling.correlation_time)


def independent_blocks(record: Record, statistics: Statistics) -> int:
    """As many blocks of that length as the covariance can use."""
    most = int(np.clip(6 * statistics.size, 250, 1000))
    return int(np.clip(record.n_samples // block_length(statistics), FEWEST_BLOCKS, most))


def is_costly(family: Family[Any]) -> bool:
    """Whether the equilibrium is a spline in a plane, which errs in hundreds of directions.

    Each block adds one, and each costs two runs of the model. So there are no more blocks than weights need.
    """
    return len(family.scaling.learned.get("ends", ())) > 1


def jackknife_blocks(record: Record, statistics: Statistics, family: Family[Any]) -> int:
    """The number of blocks to leave out in turn."""
    n_blocks = independent_blocks(record, statistics)
    if statistics.displacements:
        n_blocks = max(n_blocks, min(_SHORT_BLOCKS, record.n_samples // 5))
    if statistics.displacements and family.memory is not None:
        n_blocks = max(n_blocks, min(record.n_samples // (2 * statistics.window), _MEMORY_BLOCKS))
    return min(n_blocks, _SHORT_BLOCKS) if is_costly(family) else n_blocks
