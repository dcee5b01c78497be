"""Autocorrelations and correlation times, which set the lags, the blocks and the first estimate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from bayes_lrpe.arrays import Array
from bayes_lrpe.data.record import Record

_BUDGET = 2**19
_FEWEST_PAIRS = 0.25


@dataclass(frozen=True, eq=False)
class Autocorrelation:
    """The autocorrelation of one row at lags 0, stride, 2·stride, …, from `n_samples` samples."""

    values: Array
    stride: int
    n_samples: int

    @property
    def noise(self) -> float:
        """Four standard errors of white noise's autocorrelation: anything smaller may be chance."""
        return 4.0 / np.sqrt(self.n_samples)

    @property
    def strength(self) -> float:
        """The size of the autocorrelation at the first lags, where white noise has dropped out."""
        return float(np.abs(self.values[1:4]).max(initial=0.0))

    @cached_property
    def time(self) -> int:
        """The lag, in samples, at which the envelope has fallen to 1/e of `strength`.

        It is the first t with no larger value between t and 2t, which bridges an oscillation's zeros. If the
        runs end first, it is the longest lag that they allow.
        """
        level = max(self.strength / np.e, min(self.noise, self.strength / 2))
        above = np.concatenate([[0], np.cumsum(np.abs(self.values) > level)])
        lags = np.arange(1, len(self.values))
        quiet = above[np.minimum(2 * lags + 1, len(self.values))] == above[lags]
        return self.stride * int(lags[quiet][0] if quiet.any() else max(len(lags), 1))


def autocorrelation(record: Record, row: int) -> Autocorrelation:
    """Estimate it from a bounded part of the record, thinned until that part spans many correlation times."""
    stride = 1
    while True:
        estimate = _estimate(record, row, stride)
        complete = estimate.n_samples * stride >= record.n_samples / 2
        if complete or 200 * estimate.time < estimate.n_samples * stride or 8 * stride > record.lengths.max():
            return estimate
        stride *= 4


def lagged_covariance(record: Record, lag: int) -> Array:
    """E[z(t + lag) z(t)ᵀ] from a bounded part of the record; shape (row, row)."""
    total, count = np.zeros((len(record.sources),) * 2), 0
    stride = max(1, lag // 4)
    for run in np.argsort(-record.lengths, kind="stable"):
        stop = min(int(record.lengths[run]) - lag, _BUDGET * stride)
        if stop <= 0 or count >= _BUDGET:
            break
        early = record.read(run, 0, stop, stride)
        total += record.read(run, lag, stop + lag, stride) @ early.T
        count += early.shape[1]
    return total / max(count, 1)


def _estimate(record: Record, row: int, stride: int) -> Autocorrelation:
    series, total = [], 0
    single = record.row(row)
    for run in np.argsort(-record.lengths, kind="stable"):
        series.append(single.read(run, 0, min(record.lengths[run], (_BUDGET - total) * stride), stride)[0])
        total += len(series[-1])
        if total >= _BUDGET:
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
    return Autocorrelation(values / max(values[0], 1e-300), stride, total)
