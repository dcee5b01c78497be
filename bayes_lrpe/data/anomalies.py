"""Take a straight trend and a mean cycle out of runs, by least squares on the times of their samples."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from bayes_lrpe.data.block import warn
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_FEWEST_CYCLES = 2  # The mean of fewer would be the record itself.
_SHORT_CYCLE = 24  # In samples. Up to here every harmonic is taken out: each month, or hour, has its mean.
_MOST_HARMONICS = 100
_NEIGHBOURS = 16  # Frequencies on either side of a harmonic, which show how large chance would make it.
_ROWS = 20_000  # Of the design matrix at a time.


class Place(NamedTuple):
    """Where a run lies in time.

    Runs with the same `clock` share a trend and a cycle, and `start` counts samples on that clock. Those
    that also have the same `track` are stretches of one series.
    """

    clock: Hashable
    track: int
    start: float


@dataclass(frozen=True)
class _Terms:
    """A slope, if `trend`, and the cosine and sine of each of the `frequencies`, in cycles per sample."""

    trend: bool
    frequencies: Array

    def pieces(self, times: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some rows, and the terms there with shape (row, term)."""
        middle, span = times.mean(), max(np.ptp(times), 1.0)
        for start in range(0, len(times), _ROWS):
            rows = slice(start, start + _ROWS)
            phases = 2 * np.pi * np.outer(times[rows] - times[0], self.frequencies)
            terms = [np.cos(phases), np.sin(phases)]
            if self.trend:
                terms.append((times[rows, None] - middle) / span)
            yield rows, np.hstack(terms)

    def fit(self, times: Array, tracks: Array, values: Array) -> tuple[Array, Array]:
        """Return the coefficients, and the values less the terms. Each track may have a level of its own."""
        size = 2 * len(self.frequencies) + int(self.trend)
        counts = np.bincount(tracks)
        centred = values - (np.bincount(tracks, values) / np.maximum(counts, 1))[tracks]
        gram, moments, sums = np.zeros((size, size)), np.zeros(size), np.zeros((len(counts), size))
        for rows, terms in self.pieces(times):
            gram += terms.T @ terms
            moments += centred[rows] @ terms
            firsts = np.flatnonzero(np.diff(tracks[rows], prepend=-1))
            np.add.at(sums, tracks[rows][firsts], np.add.reduceat(terms, firsts))
        gram -= sums.T @ (sums / np.maximum(counts, 1)[:, None])
        coefficients = np.linalg.lstsq(gram, moments, rcond=1e-9)[0]
        rest = values - np.concatenate([terms @ coefficients for _, terms in self.pieces(times)])
        return coefficients, rest - rest.mean()


def checked_cycle(cycle: Any, dt: float) -> float | None:
    """Return the period `cycle`, a time, in samples."""
    if cycle is None:
        return None
    if isinstance(cycle, bool) or not isinstance(cycle, Real) or not 2 - 1e-9 <= float(cycle) / dt < np.inf:
        raise DataError(
            f"cycle must be a period of at least two samples, in the unit of dt = {dt:g}; got {cycle!r}."
        )
    return float(cycle) / dt


def sample_times(runs: Sequence[Array], places: Sequence[Place]) -> Array:
    """The time of each row of the runs, end to end, in samples."""
    return np.concatenate(
        [place.start + np.arange(len(run)) for run, place in zip(runs, places, strict=True)]
    )


def subtract(
    runs: list[Array], places: list[Place], wraps: list[float | None], trend: bool, period: float | None
) -> list[Array]:
    """Return new runs without their mean, their trend, and their cycle of `period` samples.

    `wraps` holds the period of each column that is periodic. Such a column is first made continuous.
    """
    clocks: dict[Hashable, list[int]] = {}
    for number, place in enumerate(places):
        if len(runs[number]):
            clocks.setdefault(place.clock, []).append(number)
    result = list(runs)
    for members in clocks.values():
        lengths = [len(runs[number]) for number in members]
        times = sample_times([runs[n] for n in members], [places[n] for n in members])
        if period is not None and np.ptp(times) + 1 < _FEWEST_CYCLES * period * (1 - 1e-9):
            raise DataError(
                f"A run spans only {(np.ptp(times) + 1) / period:.2g} cycles, and their mean needs "
                f"{_FEWEST_CYCLES}. The period is a time, in the unit of dt. Leave out shorter runs."
            )
        tracks = np.repeat([places[number].track for number in members], lengths)
        values = np.concatenate([runs[number] for number in members], dtype=np.float64)
        for column, wrap in zip(values.T, wraps, strict=True):
            present = ~np.isnan(column)
            if wrap is not None:
                column[present] = np.unwrap(column[present], period=wrap)
            if present.any():
                column[present] = _anomalies(times[present], tracks[present], column[present], trend, period)
        for number, run in zip(members, np.split(values, np.cumsum(lengths)[:-1]), strict=True):
            result[number] = run
    if len(clocks) > 1:
        _warn_of_short_runs(result, len(clocks), 2 if trend else 1)
    return result


def _anomalies(times: Array, tracks: Array, values: Array, trend: bool, period: float | None) -> Array:
    if not np.ptp(values) or (period is None and not trend):
        return values - values.mean()
    if period is None:
        return _Terms(trend, np.empty(0)).fit(times, tracks, values)[1]
    frequencies = np.arange(1, min(int(period / 2 + 1e-9), _MOST_HARMONICS) + 1) / period
    coefficients, rest = _Terms(trend, frequencies).fit(times, tracks, values)
    if period <= _SHORT_CYCLE:
        return rest
    # Each harmonic takes some of the noise with it, so keep only those that stand out of the noise.
    cosines, sines = coefficients[: 2 * len(frequencies)].reshape(2, -1)
    spectrum = np.abs(fft.rfft(rest)) ** 2 / len(rest)
    bins = np.rint(frequencies * len(rest)).astype(int)
    noise = np.array([spectrum[max(k - _NEIGHBOURS, 0) : k + _NEIGHBOURS + 1].mean() for k in bins])
    needed = len(rest) * (cosines**2 + sines**2) / 4 > (np.log(len(frequencies)) + 3) * noise
    needed[0] = True
    return _Terms(trend, frequencies[needed]).fit(times, tracks, values)[1]


def _warn_of_short_runs(runs: list[Array], n_clocks: int, n_terms: int) -> None:
    """Warn if the slow noise that each run loses with its own mean and slope exceeds the sampling error."""
    n_samples = sum(map(len, runs))
    squares = sum(np.nansum(run**2, axis=0) for run in runs)
    steps = sum(np.nansum(np.diff(run, axis=0) ** 2, axis=0) for run in runs)
    memory = np.max(2 * squares / np.where(steps, steps, np.inf))  # The correlation time of a plain decay.
    lost = 2 * n_terms * n_clocks * memory / n_samples
    if lost > np.sqrt(2 * memory / n_samples):
        warn(
            f"Each of the {n_clocks:,} runs has its own mean, trend and cycle taken out, and they are so "
            f"short that about {lost:.0%} of the variance goes too, which makes rates too high. If the runs "
            "share a clock, put them in one table with their times."
        )
