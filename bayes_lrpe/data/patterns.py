"""Recognise a straight trend, or a cycle that keeps strict time, in a column of a trajectory.

A cycle is one line in the spectrum. An oscillator that noise drives is not, however weakly it is damped: its
phase wanders, so once the best sinusoid is taken out, a peak still stands at the frequencies beside it.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.optimize import minimize_scalar
from scipy.special import stdtr

from bayes_lrpe.data.anomalies import sample_times
from bayes_lrpe.data.spacing import fewest_digits
from bayes_lrpe.data.trajectory import Trajectory, whole_runs
from bayes_lrpe.support.arrays import Array

CHANCE_LIMIT = 1e-3
_LEAST_SHARE = 0.01  # Of the variance. Less does no harm, however significant a long record makes it.
_FEWEST_SAMPLES = 50
_MOST_SAMPLES = 2**19  # A longer series is averaged down to this.
_FEWEST_CYCLES = 4
_NEAR, _FAR = 8, 40  # The frequencies on each side of a line that are its foot, and its surroundings.
_LEVEL_FOOT = 3.0  # The foot over the surroundings. A Lorentzian too narrow to resolve gives about 40.
_LEVEL_CORE = 4.5  # The same for the two nearest frequencies on each side, which are noisier.
_CANDIDATES = 4  # Peaks that are tested.
_HARMONICS = 6  # Those of a cycle that may be strong.
_BLOCKS = 256  # Means along the record, whose scatter gives the error of a slope.
_COARSE_BLOCKS, _COARSE_LIMIT = 48, 0.03  # A weak, slow part of the noise shows only in longer means.
_FEWEST_DECAYS = 20  # Correlation times about the line. A random walk seems to have up to this many.


class Pattern(NamedTuple):
    """What a column holds besides noise.

    `period` is that of a cycle, as a time. `rise` is the change along a trend, in standard deviations of
    the rest. `chance` is the p-value of the clearer of the two.
    """

    column: str
    period: float | None
    rise: float | None
    chance: float

    def describe(self) -> str:
        """Name the cause and the cure."""
        found, keywords = [], []
        if self.rise is not None:
            found.append(f"a trend of {self.rise:+.2g} standard deviations over the record")
            keywords.append("trend=True")
        if self.period is not None:
            found.append(f"a cycle of period {self.period:.10g}")
            keywords.append(f"cycle={self.period:.10g}")
        text = (
            f"Column {self.column!r} has {' and '.join(found)}, which no equilibrium model describes. Take "
            f"that out with data.anomalies({', '.join(keywords)})."
        )
        if self.rise is not None:
            text += " If the record only starts out of equilibrium, drop its start instead."
        return text


class _Line(NamedTuple):
    """A sinusoid. Its frequency and error are in cycles per sample. It is `sharp` if it leaves no peak."""

    frequency: float
    error: float
    chance: float
    sharp: bool
    wave: Array


def find_pattern(data: Trajectory, column: str, *, differenced: bool, n_tests: int = 1) -> Pattern | None:
    """Look at the longest series of a column, or at its increments, as one of `n_tests` columns."""
    series, stride = _longest_series(data, column)
    if differenced:
        series = np.diff(series)
    times = np.flatnonzero(~np.isnan(series))
    if len(times) < _FEWEST_SAMPLES or not np.ptp(series[times]):
        return None
    values = series[times] - series[times].mean()
    values /= np.abs(values).max()
    times -= times[0]
    rest = _without_line(times, values)[1]
    if rest.std() < 1e-9:
        return None

    period, rise, chances = None, None, []
    line = _strongest_line(times, rest, CHANCE_LIMIT / n_tests)
    if line is not None:
        frequency = _fundamental(times, rest - line.wave, line.frequency)
        period = stride * data.dt / frequency
        period = max(fewest_digits(period, 3 * period * line.error / line.frequency), 2 * data.dt)
        for harmonic in range(1, min(_HARMONICS, round(0.5 / frequency)) + 1):
            values = values - _sinusoid(times, rest, harmonic * frequency)
        chances.append(line.chance)
    slope, rest = _without_line(times, values)
    change = float(slope * times[-1] / max(rest.std(), 1e-12))
    winds = np.ptp(series[~np.isnan(series)]) > data.periods.get(column, np.inf)
    if not (differenced or winds) and change**2 / 12 > _LEAST_SHARE:
        chance, coarse = (_chance_of_slope(times, slope, rest, n) for n in (_BLOCKS, _COARSE_BLOCKS))
        if chance * n_tests < CHANCE_LIMIT and coarse < _COARSE_LIMIT:
            rise = change
            chances.append(chance)
    return Pattern(column, period, rise, float(min(chances) * n_tests)) if chances else None


def _longest_series(data: Trajectory, column: str) -> tuple[Array, int]:
    """One series on an even grid with NaN in its gaps, and the number of samples that each entry averages."""
    runs, places = whole_runs(data, column)
    members: dict[object, list[int]] = {}
    for number, place in enumerate(places):
        members.setdefault((place.clock, place.track), []).append(number)
    chosen = max(members.values(), key=lambda numbers: sum(len(runs[number]) for number in numbers))
    series = max((runs[number] for number in chosen), key=len)
    if len(chosen) > 1:
        times = sample_times([runs[n] for n in chosen], [places[n] for n in chosen])
        if np.ptp(times) < 4 * len(times):  # Otherwise the gaps would be most of the series.
            series = np.full(round(np.ptp(times)) + 1, np.nan)
            series[np.rint(times - times.min()).astype(int)] = np.concatenate([runs[n] for n in chosen])
    stride = -(-len(series) // _MOST_SAMPLES)
    blocks = series[: len(series) // stride * stride].reshape(-1, stride)
    series = blocks.mean(axis=1, dtype=np.float64)
    if column in data.periods:
        present = ~np.isnan(series)
        series[present] = np.unwrap(series[present], period=data.periods[column])
    return series, stride


def _without_line(times: Array, values: Array) -> tuple[float, Array]:
    """The least-squares slope, and what the line leaves."""
    centred = times - times.mean()
    slope = float(centred @ values / (centred @ centred))
    return slope, values - values.mean() - slope * centred


def _on_grid(times: Array, values: Array) -> Array:
    grid = np.zeros(times[-1] + 1)
    grid[times] = values
    return grid


def _sinusoid(times: Array, values: Array, frequency: float) -> Array:
    phases = 2 * np.pi * frequency * times
    terms = np.array([np.cos(phases), np.sin(phases)])
    return np.linalg.lstsq(terms @ terms.T, terms @ values, rcond=1e-9)[0] @ terms


def _strongest_line(times: Array, values: Array, limit: float) -> _Line | None:
    """Test the highest peaks of the periodogram that stand far above their surroundings."""
    size = fft.next_fast_len(2 * int(times[-1] + 1), real=True)  # Padded, so that no line falls between bins.
    power = np.abs(fft.rfft(_on_grid(times, values), size)) ** 2
    width = min(4 * _NEAR, len(power))
    bands = np.median(power[: len(power) // width * width].reshape(-1, width), axis=1) / np.log(2)
    bins = np.flatnonzero(2 * power / len(values) > _LEAST_SHARE / 2 * (values @ values))
    bins = bins[bins >= 2 * _FEWEST_CYCLES]
    bins = bins[
        power[bins] > np.log(len(times)) * np.interp(bins / width - 0.5, np.arange(len(bands)), bands)
    ]
    for _ in range(_CANDIDATES):
        if not bins.size:
            break
        peak = bins[power[bins].argmax()]
        best = minimize_scalar(
            lambda k: -_sinusoid(times, values, k / size) @ values,
            bounds=(peak - 1, min(peak + 1, size / 2)),
            options={"xatol": 1e-4},
        )
        line = _test_line(times, values, best.x / size, len(times))
        if line.sharp and line.chance < limit and line.wave.var() > _LEAST_SHARE * values.var():
            return line
        bins = bins[np.abs(bins - peak) > 2 * _NEAR]
    return None


def _test_line(times: Array, values: Array, frequency: float, n_searched: int) -> _Line:
    """Compare a sinusoid with what is left beside it."""
    wave = _sinusoid(times, values, frequency)
    rest = _on_grid(times, values - wave)
    # Dividing by the spectrum of a plain decay levels the surroundings of a slow cycle.
    memory = rest[1:] @ rest[:-1] / max(rest @ rest, 1e-300)
    power = np.abs(fft.rfft(rest[1:] - memory * rest[:-1])) ** 2 / len(times)
    height = wave @ wave / 2 * abs(1 - memory * np.exp(2j * np.pi * frequency)) ** 2
    distance = np.abs(np.arange(len(power)) - frequency * (len(rest) - 1))
    distance[0] = np.inf
    foot = power[(distance > 0.5) & (distance <= _NEAR + 0.5)]
    surroundings = np.median(power[(distance > _NEAR + 0.5) & (distance <= _FAR)]) / np.log(2)
    ratio = height / max(foot.mean(), surroundings, 1e-300)
    chance = n_searched * (1 + ratio / len(foot)) ** -len(foot)  # Fisher's F, for each frequency searched
    core = power[(distance > 0.5) & (distance <= 2.5)]
    # Near zero frequency the levelling also lowers an oscillator's foot, so less must suffice.
    level = surroundings * min(1.0, 0.5 + frequency * len(rest) / (2 * _FAR))
    sharp = foot.mean() <= _LEVEL_FOOT * level and core.mean() <= _LEVEL_CORE * level
    return _Line(frequency, np.sqrt(1.5 / max(ratio, 1.0)) / (np.pi * len(rest)), chance, sharp, wave)


def _fundamental(times: Array, rest: Array, frequency: float) -> float:
    """The frequency of the cycle, of which the strongest line may be only a harmonic."""
    for divisor in range(_HARMONICS, 1, -1):
        lower = frequency / divisor
        possible = lower * times[-1] >= _FEWEST_CYCLES
        if possible and _test_line(times, rest, lower, _HARMONICS).chance < CHANCE_LIMIT:
            return lower
    return frequency


def _chance_of_slope(times: Array, slope: float, rest: Array, n_blocks: int) -> float:
    """The p-value of a slope, with its error from an autoregression of the block means of the `rest`.

    It is 1 if the rest may be a random walk, since a record that is merely short always seems to slope.
    """
    length = -(-len(times) // n_blocks)
    means = rest[: len(rest) // length * length].reshape(-1, length).mean(axis=1)
    past = np.column_stack([means[1:-1], means[:-2]])
    inverse = np.linalg.pinv(past.T @ past)
    weights = inverse @ past.T @ means[2:]
    noise = max(np.mean((means[2:] - past @ weights) ** 2), 1e-300)
    # A fitted mean and line make the memory look shorter than it is, by about this much.
    decay = 1 - weights.sum() - 4 / len(means)
    if decay < _FEWEST_DECAYS / _BLOCKS:
        return 1.0
    variance = length * noise / decay**2 / (len(times) * times.var())
    dof = 1 / (2 * noise * inverse.sum() / decay**2 + 1 / len(means))
    return float(2 * stdtr(max(dof, 1.0), -abs(slope) / np.sqrt(variance)))
