"""The calibration cases: how each record is made, how it is fitted, and what the answer is.

The records come from the tests' integrators, which share no code with the package, apart from the
fast–slow system, which is sampled exactly.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import bayes_lrpe as lr

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import records

RECHARGE = np.array([[0.10, -0.017], [1.3, 0.02]])
CHAIN = np.array([1.0, -0.25, -0.08])


@dataclass(frozen=True)
class Case:
    """`make` turns a seed into a record. `truth` lists the leading rows of `Fit.compare`."""

    make: Callable[[int], lr.Trajectory]
    dynamics: Any
    truth: tuple[float, ...]
    options: dict[str, Any] = field(default_factory=dict)
    n_records: int = 200


def positions(dt: float, n: int, noise: float, seed: int) -> lr.Trajectory:
    x = records.harmonic_path(0.5, n, dt, seed)[:, 0]
    return lr.Trajectory(x + noise * np.random.default_rng([seed, 1]).standard_normal(n), dt)


def exposed_trap(seed: int) -> lr.Trajectory:
    """Exact steps of a hundredth of a frame, averaged."""
    return lr.Trajectory(
        records.linear_path(1.0, 2.0, 2_000_000, 0.005, seed).reshape(-1, 100).mean(axis=1), 0.5
    )


def recharge(seed: int) -> lr.Trajectory:
    return lr.Trajectory(records.linear_path(RECHARGE, np.diag([0.07, 4.0]), 550, 1.0, seed), 1.0, ["T", "h"])


def fast_slow(n: int, seed: int) -> lr.Trajectory:
    return lr.systems.FastSlow(epsilon=0.15).simulate(n, random_seed=seed)


def short_runs(seed: int) -> lr.Trajectory:
    path = records.harmonic_path(0.5, 200_000, 0.1, seed)
    return lr.Trajectory([path[start : start + 30] for start in range(0, len(path), 500)], 0.1, ["x", "v"])


def missing_samples(seed: int) -> lr.Trajectory:
    x = records.harmonic_path(0.5, 20_000, 0.2, seed)[:, 0]
    return lr.Trajectory(np.where(np.random.default_rng([seed, 1]).random(len(x)) < 0.05, np.nan, x), 0.2)


def _all_cases() -> dict[str, Case]:
    oscillator, hidden, cases = lr.Langevin("x", "v"), lr.Langevin("x"), {}
    for gamma, dt, short in ((0.05, 0.5, 5_000), (0.5, 0.1, 2_500), (4.0, 0.05, 5_000)):
        for name, n in (("short", short), ("long", 100_000)):
            cases[f"harmonic γ/ω={gamma:g}, {name}"] = Case(
                partial(records.harmonic, gamma, n, dt), oscillator, (gamma,)
            )
    cases["double well"] = Case(
        partial(records.double_well, 0.5, 30_000, 0.1), lr.Langevin("x", "v", "quartic"), (0.5,)
    )
    for dt in (0.2, 0.5, 1.0):
        cases[f"positions, dt={dt:g}"] = Case(partial(positions, dt, 100_000, 0.0), hidden, (0.5,))
    noisy = {"measurement": lr.Measurement(noise=True)}
    cases["positions, detector noise"] = Case(partial(positions, 0.2, 100_000, 0.3), hidden, (0.5,), noisy)
    exposed = {"measurement": lr.Measurement(exposure=0.5)}
    cases["exposed trap"] = Case(exposed_trap, lr.Overdamped("x", "harmonic"), (1.0,), exposed)
    cases["2-D linear, 550 samples"] = Case(recharge, lr.Linear(), tuple(RECHARGE.ravel()))
    for power in (4, 5, 6):
        lags = {"lags": 0.1 * np.arange(1, 21)}
        cases[f"fast–slow, 10^{power}"] = Case(partial(fast_slow, 10**power), lr.Linear(), (2.1515,), lags)
    cases["chain"] = Case(
        partial(records.ring, CHAIN, 40_000, 0.1), lr.Chain(isothermal=True), tuple(CHAIN), n_records=100
    )
    cases["chain, constrained"] = replace(
        cases["chain"], dynamics=lr.Chain(isothermal=True, constrained=True)
    )
    trusting = {"model_error": "none"}
    cases["harmonic γ/ω=0.5, long, none"] = Case(
        partial(records.harmonic, 0.5, 100_000, 0.1), oscillator, (0.5,), trusting
    )
    cases["400 runs of 30 samples"] = Case(short_runs, oscillator, (0.5,))
    cases["5% of samples missing"] = Case(missing_samples, hidden, (0.5,))
    return cases


CASES = _all_cases()
