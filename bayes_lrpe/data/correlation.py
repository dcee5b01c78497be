"""Autocorrelations and correlation times, which set the lags, the blocks and the first estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from bayes_lrpe.data.record import Record
from bayes_lrpe.support.arrays import Array

FEWEST_CORRELATION_TIMES = 15
"""A rate is known to √(2/N) of itself from N correlation times: with fewer, to worse than a third."""
_MOST_SAMPLES = 2**19
"""What is read of a record. It shows an autocorrelation to about 0.1%, and bounds time and memory."""
_FEWEST_PAIRS = 0.25
"""As a share of the samples. A lag with fewer pairs is over twice as noisy as the first."""
_SIGNIFICANT = 4.0
"""In standard errors: chance goes so far at one lag in ten thousand."""
_VISIBLE = 2.5
"""In standard errors. A decay is followed down to this level, below which noise would often hide its end."""
_HIGHEST_LEVEL = 0.6
"""As a share of the strength: however noisy the record, a decay must fall this far to count."""
_CENTROID_ROUNDS = 3
"""Each sets the window for the next, and the first guess is within a small factor."""
_ENOUGH_TIMES = 200
"""Correlation times that show their own length to a tenth. A part that holds fewer is thinned."""
_THINNING = 4


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """The autocorrelation of one row at lags 0, 1, 2, …, from `n_samples` samples.

    `slow_time` is the correlation time from a thinned record, if those samples were too few to show it.
    """

    values: Array
    n_samples: int
    slow_time: int = 0

    @property
    def noise(self) -> float:
        """Four standard errors of white noise's autocorrelation: anything smaller may be chance."""
        return _SIGNIFICANT / np.sqrt(self.n_samples)

    @property
    def strength(self) -> float:
        """The size of the autocorrelation at the first lags, where white noise has dropped out."""
        return float(np.abs(self.values[1:4]).max(initial=0.0))

    @property
    def half_life(self) -> int:
        """The first lag below half of `strength`: the fastest time scale that matters."""
        below = self.values < self.strength / 2
        return int(below.argmax()) if below.any() else self.time

    @cached_property
    def time(self) -> int:
        """The lag at which the envelope falls to 1/e, for an exponential decay with or without swings.

        It is twice the centroid of the squared autocorrelation, less its noise, over three such times. That
        varies smoothly with the record, so the lags that follow from it do not chase the noise. If the runs
        end before the decay does, it is the longest lag that they allow.
        """
        if self.slow_time:
            return self.slow_time
        if self.strength < self.noise:
            return 1
        time = crossing = self._crossing
        if 2 * crossing >= len(self.values):
            return crossing
        for _ in range(_CENTROID_ROUNDS):
            squares = self.values[1 : int(3 * time) + 2] ** 2
            lags = np.arange(1, len(squares) + 1)
            noise = (1 + 2 * squares.sum()) / self.n_samples * np.minimum(lags / time, 1.0) ** 2
            weights = squares - noise
            centroid = (lags - 0.5) @ weights / max(weights.sum(), 1e-300)
            time = np.clip(2 * centroid, crossing / 2, 4 * crossing)
        return max(round(time), 1)

    @property
    def least_time(self) -> int:
        """A cautious `time`, so that chance alone does not get a record refused.

        It is never below what the first `half_life` implies, because a very short record hides its own decay.
        """
        return self.slow_time or max(min(self.time, self._crossing), round((self.half_life - 1) / np.log(2)))

    @property
    def quoted_time(self) -> int:
        """The correlation time that users are told, wherever they are told it."""
        return max(self.time, self.least_time)

    @cached_property
    def _crossing(self) -> int:
        """The first t with nothing large up to 2t, which bridges zeros, or significant up to 10t (beats)."""
        sizes = np.abs(self.values)
        se = np.sqrt((2 * np.cumsum(sizes**2) - 1) / self.n_samples)  # Bartlett's formula
        level = np.clip(_VISIBLE * se, self.strength / np.e, _HIGHEST_LEVEL * self.strength)
        above = np.concatenate([[0], np.cumsum(sizes > level)])
        significant = sizes > np.maximum(level, _SIGNIFICANT * se)
        lags = np.arange(1, len(sizes))
        quiet = lags[above[np.minimum(2 * lags + 1, len(sizes))] == above[lags]]
        while len(quiet):
            returns = np.flatnonzero(significant[quiet[0] : 10 * quiet[0] + 20])
            if not len(returns):
                return int(quiet[0])
            quiet = quiet[quiet > quiet[0] + returns[-1]]
        return max(len(lags), 1)


def autocorrelation(record: Record, row: int) -> Autocorrelation:
    """Estimate it from a bounded part of the record, thinned for the decay if that part is too short."""
    stride, estimate = 1, _estimate(record, row, 1)
    thinned = estimate
    while (
        2 * thinned.n_samples * stride < record.n_samples
        and thinned.n_samples < _ENOUGH_TIMES * thinned.time
        and 2 * _THINNING * stride < record.lengths.max()
    ):
        stride *= _THINNING
        thinned = _estimate(record, row, stride)
    return replace(estimate, slow_time=stride * thinned.time) if stride > 1 else estimate


def correlation_times(lengths: Sequence[int], correlations: Sequence[Autocorrelation]) -> tuple[float, int]:
    """The fewest correlation times that any row spans, given each row's samples, and which row that is."""
    counts = [length / each.quoted_time for length, each in zip(lengths, correlations, strict=True)]
    return min(counts), int(np.argmin(counts))


def lagged_covariance(record: Record, lag: int) -> Array:
    """E[z(t + lag) z(t)ᵀ] from a bounded part of the record; shape (row, row)."""
    total, count = np.zeros((len(record.sources),) * 2), 0
    stride = max(1, lag // 4)
    for run in np.argsort(-record.lengths, kind="stable"):
        stop = min(int(record.lengths[run]) - lag, _MOST_SAMPLES * stride)
        if stop <= 0 or count >= _MOST_SAMPLES:
            break
        early = record.read(run, 0, stop, stride)
        total += record.read(run, lag, stop + lag, stride) @ early.T
        count += early.shape[1]
    return total / max(count, 1)


def _estimate(record: Record, row: int, stride: int) -> Autocorrelation:
    series, total = [], 0
    single = record.row(row)
    for run in np.argsort(-record.lengths, kind="stable"):
        series.append(
            single.read(run, 0, min(record.lengths[run], (_MOST_SAMPLES - total) * stride), stride)[0]
        )
        total += len(series[-1])
        if total >= _MOST_SAMPLES:
            break
    lengths = np.array([len(s) for s in series])
    longer = len(lengths) - np.cumsum(np.bincount(lengths))[:-1]
    pairs = np.cumsum(longer[::-1])[::-1]
    n_lags = min(int((pairs >= _FEWEST_PAIRS * total).sum()), max(total // 4, 2))
    sums = np.zeros(n_lags)
    sizes = np.array([fft.next_fast_len(int(n + min(n, n_lags)), real=True) for n in lengths])
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        padded = np.zeros((len(members), size))
        for i, member in enumerate(members):
            padded[i, : lengths[member]] = series[member]
        kept = min(n_lags, int(lengths[members].max()))
        sums[:kept] += fft.irfft((np.abs(fft.rfft(padded)) ** 2).sum(axis=0), size)[:kept]
    values = sums / pairs[:n_lags]
    return Autocorrelation(values / max(values[0], 1e-300), total)
