"""Rough rates and frequencies from autocorrelations, in units of samples, to start the search."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.optimize import least_squares

from bayes_lrpe.arrays import Array
from bayes_lrpe.data.correlation import Autocorrelation, lagged_covariance
from bayes_lrpe.data.record import Record


def relaxation_matrices(record: Record, correlations: Sequence[Autocorrelation], rows: range) -> list[Array]:
    """Two guesses of Γ in C(t) = exp(−Γt) C(0): from a short lag's propagator, and a diagonal one."""
    times = np.array([correlations[row].time for row in rows], dtype=float)
    quarter_turns = [c.stride * np.argmax(np.append(c.values, 0.0) < c.strength / 2) for c in correlations]
    lag = max(1, min(quarter_turns[row] for row in rows) // 2)
    late, early = (lagged_covariance(record, k)[np.ix_(rows, rows)] for k in (lag, 0))
    values, vectors = np.linalg.eig(late @ np.linalg.pinv(early))
    rates = -np.log(np.where(np.abs(values) > 1e-3, values, 1e-3).astype(complex)) / lag
    rates = np.maximum(rates.real, 0.05 / times.max()) + 1j * rates.imag
    return [((vectors * rates) @ np.linalg.pinv(vectors)).real, np.diag(1 / times)]


def oscillations(correlation: Autocorrelation, count: int) -> Array:
    """Fit `count` damped cosines, the strongest first found; rows of (weight, decay rate, frequency).

    Each is started at the peak of the spectrum that the others leave unexplained. Lag zero is left out,
    since detector noise adds to it. The rows are sorted by frequency.
    """
    time = max(correlation.time // correlation.stride, 1)
    values = correlation.values[1 : max(4 * time, 6 * count) + 1]
    lags = np.arange(1.0, len(values) + 1)

    def residual(flat: Array) -> Array:
        weight, decay, frequency = flat.reshape(-1, 3).T[:, :, None]
        return values - (weight * np.exp(-decay * lags) * np.cos(frequency * lags)).sum(axis=0)

    found = np.zeros(0)
    size = fft.next_fast_len(16 * len(values))
    taper = np.exp(-lags / time)
    for n in range(1, count + 1):
        spectrum = fft.rfft(np.append(0.0, residual(found) * taper), size).real
        frequency = np.clip(2 * np.pi * spectrum.argmax() / size, 0.1 / time, 3.1)
        weight = np.clip(2 * spectrum.max() / (taper**2).sum(), 1e-4, 1.0)
        start = np.append(found, [weight, 1 / time, frequency])
        limits = np.tile([1e-6, 1e-3 / time, 0.0], n), np.tile([3.0, 5.0, np.pi], n)
        found = least_squares(residual, start, bounds=limits, x_scale="jac", max_nfev=30).x
    modes = found.reshape(-1, 3) / [1, correlation.stride, correlation.stride]
    return modes[np.argsort(modes[:, 2])]
