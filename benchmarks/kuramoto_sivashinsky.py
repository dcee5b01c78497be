"""Time the Kuramoto–Sivashinsky ensemble on one core against ETDRK4 with batched FFTs.

The peer is spared the padding that removes aliasing, and runs at its best precision, batch size and layout.
"""

import itertools
from functools import partial

import numpy as np
import scipy.fft
from timing import best_times, first_call_times, hardware, print_ratio, vector_instructions

from bayes_lrpe.simulation.random import stream_key
from bayes_lrpe.systems import KuramotoSivashinsky, kuramoto_sivashinsky
from bayes_lrpe.systems.ensemble import Replicas

SYSTEM = KuramotoSivashinsky()
REPLICA_STEPS = 2**16


def batched_fft(start, n_steps, fft, real, axis):
    """Advance modes of shape (mode, replica), from u₀ to u₂₄, laid out with the modes along `axis`."""

    def per_mode(values, dtype):
        return np.expand_dims(np.pad(values, 1), 1 - axis).astype(dtype)

    complex_type = np.result_type(real, np.complex64)
    whole, half, gain, first, middle, last = (per_mode(w[::2], complex_type) for w in SYSTEM._coefficients)
    whole, half = whole + 1, half + 1
    derivative = per_mode(-0.5j * SYSTEM._wavenumbers, complex_type)
    gain, first, middle, last = (derivative * weight for weight in (gain, first, middle, last))

    def square(modes):
        field = fft.irfft(modes, axis=axis, norm="forward")
        field *= field
        return fft.rfft(field, axis=axis, norm="forward")

    u = np.ascontiguousarray(np.moveaxis(start, 0, axis), complex_type)
    for _ in range(n_steps):
        at_u, decayed = square(u), half * u
        a = decayed + gain * at_u
        at_a = square(a)
        at_b = square(decayed + gain * at_a)
        at_c = square(half * a + gain * (2 * at_b - at_u))
        u = whole * u + first * at_u + middle * (at_a + at_b) + last * at_c
    return np.moveaxis(u, axis, 0)


def as_modes(state):
    return np.pad(state[::2] + 1j * state[1::2], [(1, 1), (0, 0)])


def main():
    print(hardware())
    replicas = Replicas(SYSTEM, stream_key(0), SYSTEM._LANES)
    start = as_modes(replicas.state)
    ours = as_modes(replicas.advance([100])[0, 0])
    for real in ("float32", "float64"):
        error = np.linalg.norm(ours - batched_fft(start, 100, np.fft, real, 0)) / np.linalg.norm(ours)
        print(f"Relative difference from NumPy in {real} after 100 steps: {error:.1e}")

    work = {"bayes_lrpe": partial(replicas.advance, np.arange(REPLICA_STEPS // SYSTEM._LANES + 1))}
    for fft in (np.fft, scipy.fft):
        peers = {}
        for real, batch, axis in itertools.product(("float32", "float64"), (64, 256, 1024, 4096), (0, 1)):
            name = f"{fft.__name__}, {real}, {batch} replicas, modes along axis {axis}"
            modes = np.tile(start, batch // SYSTEM._LANES)
            peers[name] = partial(batched_fft, modes, REPLICA_STEPS // batch, fft, real, axis)
        times = best_times(peers, repeats=1)
        best = min(times, key=times.get)
        work[best] = peers[best]
    times = best_times(work, repeats=10)
    for name, seconds in times.items():
        print(f"{1e9 * seconds / REPLICA_STEPS:6.0f} ns per replica-step: {name}")
    own, with_numpy, with_scipy = times.values()
    print_ratio("Against batched NumPy FFT", with_numpy / own, 4)
    print_ratio("Against batched SciPy FFT", with_scipy / own, 4)
    print("Assembly:", vector_instructions(kuramoto_sivashinsky._run))
    times = first_call_times("from bayes_lrpe.systems import *", "KuramotoSivashinsky().simulate(1)")
    print("First call: {:.1f} s when it compiles, {:.1f} s from the disk cache".format(*times))


if __name__ == "__main__":
    main()
