"""The calibration cases for `Fit.derived`: records like those of its users, from the tests' integrators."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from cases import RECHARGE, Case, recharge, records

import bayes_lrpe as lr

KT, STIFFNESS, FRICTION = 4.11e-21, 1.6e-4, 3.9e-8
"""A 4.4 µm bead in water, in SI units. Its corner frequency is 650 Hz."""
RATE = STIFFNESS / FRICTION
MODES = np.array([[3.9e5, 7e3, 1.0], [9.4e5, 5e3, 0.3], [1.04e6, 8e3, 0.15]])
"""The angular frequency, damping and variance of each mode of a levitated particle."""


@dataclass(frozen=True)
class DerivedCase(Case):
    """`truth` lists the `rows` of `Fit.derived` at `kT`."""

    rows: tuple[str, ...] = ()
    kT: float = KT


def filmed_trap(seed: int) -> lr.Trajectory:
    """A camera at 10 kHz, whose shutter is open for half of each frame, with an error of 1.5 nm."""
    frames = records.linear_path(RATE, 2 * KT / FRICTION, 2_000_000, 1e-6, seed).reshape(-1, 100)
    error = 1.5e-9 * np.random.default_rng([seed, 1]).standard_normal(len(frames))
    return lr.Trajectory(frames[:, :50].mean(axis=1) + error, 1e-4)


def diode_trap(seed: int) -> lr.Trajectory:
    """Half a second from a photodiode that passes half at once, and half through a filter of 8 kHz."""
    cutoff, dt = 2 * np.pi * 8e3, 1 / 78_125
    path = records.linear_path(
        [[RATE, 0], [-cutoff, cutoff]], np.diag([2 * KT / FRICTION, 0]), 39_063, dt, seed
    )
    return lr.Trajectory(path.mean(axis=1), dt)


def levitated(n: int, seed: int) -> lr.Trajectory:
    """Three modes in one channel, under noise that is four fifths of the variance."""
    signal = 2.4 * np.random.default_rng([seed, 3]).standard_normal(n)
    for number, (frequency, gamma, variance) in enumerate(MODES):
        path = records.harmonic_path(gamma / frequency, n, 4e-7 * frequency, [seed, number])
        signal += np.sqrt(variance) * path[:, 0]
    return lr.Trajectory(signal, 4e-7)


def _case(make, dynamics, truth: dict[str, float], **instrument) -> DerivedCase:
    options = {"measurement": lr.Measurement(**instrument)}
    return DerivedCase(make, dynamics, tuple(truth.values()), options, 100, tuple(truth))


def _all_cases() -> dict[str, DerivedCase]:
    mode = np.linalg.eigvals(RECHARGE)[0]
    climate = {
        "period": 2 * np.pi / abs(mode.imag),
        "decay_time": 1 / mode.real,
        "quality_factor": abs(mode) / (2 * mode.real),
    }
    bead = lr.Overdamped("x", "harmonic")
    trap = {"corner_frequency": RATE / (2 * np.pi), "stiffness": STIFFNESS, "friction": FRICTION}
    particle = {f"quality_factor[{k}]": frequency / gamma for k, (frequency, gamma, _) in enumerate(MODES)}
    return {
        "derived: climate index": _case(recharge, lr.Linear(), climate),
        "derived: filmed trap": _case(filmed_trap, bead, trap, noise=True, exposure=5e-5),
        "derived: levitated particle": _case(
            partial(levitated, 250_000), lr.Langevin("x", modes=3), particle, noise=True
        ),
        "derived: trap on a photodiode": _case(diode_trap, bead, trap, lowpass=True),
    }


DERIVED_CASES = _all_cases()
