"""Rough rates and frequencies from autocorrelations, in units of samples, to start the search."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from bayes_lrpe.data.correlation import Autocorrelation, lagged_covariance
from bayes_lrpe.data.record import Record
from bayes_lrpe.support.arrays import Array


def relaxation_matrices(record: Record, correlations: Sequence[Autocorrelation], rows: range) -> list[Array]:
    """Two guesses of Γ in C(t) = exp(−Γt) C(0): from a short lag's propagator, and a diagonal one."""
    times = np.array([correlations[row].time for row in rows], dtype=float)
    lag = max(1, min(correlations[row].half_life for row in rows) // 2)
    late, early = (lagged_covariance(record, k)[np.ix_(rows, rows)] for k in (lag, 0))
    values, vectors = np.linalg.eig(late @ np.linalg.pinv(early))
    rates = -np.log(np.where(np.abs(values) > 1e-3, values, 1e-3).astype(complex)) / lag
    rates = np.maximum(rates.real, 0.05 / times.max()) + 1j * rates.imag
    return [((vectors * rates) @ np.linalg.pinv(vectors)).real, np.diag(1 / times)]


def first_steps(record: Record) -> Array:
    """The steps of a bounded part of the record; shape (row, pair)."""
    return np.hstack([record.steps(chunk) for chunk in record.chunks(0, min(record.n_samples, 2**18), 1)])


def oscillations(correlation: Autocorrelation, count: int) -> Array:
    """Fit `count` damped cosines; rows of (weight, decay rate, frequency), sorted by frequency.

    Each is started at a peak of the spectrum that the others leave unexplained. Among several, clear
    resonances come before a slow background, which real detectors nearly always have. Lag zero is left out,
    since detector noise adds to it.
    """
    time = correlation.time
    values = correlation.values[1 : max(4 * time, 6 * count) + 1]
    lags = np.arange(1.0, len(values) + 1)

    def residual(flat: Array) -> Array:
        weight, decay, frequency = flat.reshape(-1, 3).T[:, :, None]
        return values - (weight * np.exp(-decay * lags) * np.cos(frequency * lags)).sum(axis=0)

    found, limits = np.zeros(0), np.zeros((2, 0))
    size = fft.next_fast_len(16 * len(values))
    taper = np.exp(-lags / time)
    for _ in range(count):
        spectrum = fft.rfft(np.append(0.0, residual(found) * taper), size).real
        resonance = _resonance(spectrum, int(size / time)) if count > 1 else None
        peak = int(spectrum.argmax()) if resonance is None else resonance
        frequency = np.clip(2 * np.pi * peak / size, 0.1 / time, 3.1)
        weight = np.clip(2 * spectrum[peak] / (taper**2).sum(), 1e-4, 1.0)
        own = [[1e-6, 1e-3 / time, 0.0], [3.0, 5.0, np.pi]]
        if resonance is not None:
            own[0][2], own[1][1:] = 0.8 * frequency, [frequency, min(1.25 * frequency, np.pi)]
        limits = np.hstack([limits, own])
        start = np.append(found, [weight, 1 / time, frequency])
        found = least_squares(residual, start, bounds=tuple(limits), x_scale="jac", max_nfev=30).x
    modes = found.reshape(-1, 3)
    return modes[np.argsort(modes[:, 2])]


def _resonance(spectrum: Array, lowest: int) -> int | None:
    """The most prominent peak above bin `lowest`, if it stands well clear of the noise and the background."""
    from scipy.signal import find_peaks  # slow to import, and rarely needed

    scatter = np.median(np.abs(spectrum - np.median(spectrum)))
    peaks, properties = find_peaks(spectrum, prominence=15 * scatter)
    prominence = properties["prominences"]
    clear = (peaks > lowest) & (prominence > spectrum[peaks] / 2) & (spectrum[peaks] > prominence / 2)
    return int(peaks[clear][prominence[clear].argmax()]) if clear.any() else None
