"""Fit every built-in model to every kind of test record, wrong pairings included.

    python benchmarks/sweep.py [--samples N] [--scale S] [--seed K] [WORD ...]

runs the pairings whose names hold every WORD. Each must end with a fit or a `DataError`, within its budget of
work. A `--scale` below 1 shrinks both the effort and the budget. The exit status is 1 if any pairing fails.
"""

import argparse
import sys
import time
import traceback
import warnings
import zlib
from collections import Counter
from itertools import product
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import bayes_lrpe as lr
from bayes_lrpe.inference import training
from bayes_lrpe.simulation.model import Integrator

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import landscapes
import records

SECONDS_PER_WORK = 4e-9
"""Twice the 2 ns for which a unit of work stands."""
OTHER_SECONDS = 60
"""For what the budget does not cover: compiling and sampling."""
SITES = 5


def from_positions(x, dt):
    """A record of x alone, with its differences for the models that ask for a velocity."""
    return lr.Trajectory(np.column_stack([x, np.gradient(x, dt)]), dt, ["x", "v"])


def normals(n, seed):
    return np.random.default_rng([seed, 1]).standard_normal(n)


def free_flight(n, seed):
    v = records.linear_path(0.5, 1.0, 10 * n, 0.02, seed)[:, 0]
    return lr.Trajectory(np.column_stack([0.02 * v.cumsum(), v])[::10], 0.2, ["x", "v"])


def two_modes(n, seed):
    modes = records.harmonic_path(0.1, n, 0.3, seed, 2.0) + records.harmonic_path(0.2, n, 0.3, seed + 1)
    return lr.Trajectory(modes, 0.3, ["x", "v"])


def with_gaps(n, seed):
    path = records.harmonic_path(0.5, n, 0.3, seed)
    path[normals(n, seed) > 1.5] = np.nan
    return lr.Trajectory(path, 0.3, ["x", "v"])


def ring(n, seed):
    data = records.ring([1.0, -0.25], n, 0.2, seed, SITES)
    values = data.segments[0]
    return lr.Trajectory(np.hstack([values, values[:, [0, SITES]]]), data.dt, [*data.names, "x", "v"])


def torsion(n, seed):
    x = np.unwrap(landscapes.torsion(0.2).path(n, seed))
    return lr.Trajectory(np.column_stack([x, np.gradient(x, 0.2)]), 0.2, ["x", "v"], periods={"x": 2 * np.pi})


def trap(n, seed):
    return records.linear_path(1.0, 2.0, n, 0.2, seed)[:, 0]


RECORDS = {
    "harmonic": lambda n, seed: records.harmonic(0.5, n, 0.2, seed),
    "ringing": lambda n, seed: records.harmonic(0.05, n, 1.0, seed),
    "viscous": lambda n, seed: records.harmonic(5.0, n, 0.2, seed),
    "quartic": lambda n, seed: records.anharmonic(1, 1, 0.5, n, 0.2, seed),
    "double well": lambda n, seed: records.double_well(0.5, n, 0.2, seed),
    "memory": lambda n, seed: records.with_memory(3, [2, 0.4], [2, 0.2], n, 0.5, seed),
    "trap": lambda n, seed: from_positions(trap(n, seed), 0.2),
    "exposed wells": lambda n, seed: from_positions(
        records.overdamped_path(-4, 4, 1, n, 0.1, seed, True), 0.1
    ),
    "high barrier": lambda n, seed: from_positions(
        records.overdamped_path(-28, 28, 1, n, 0.5, seed, False, 500), 0.5
    ),
    "noisy": lambda n, seed: from_positions(
        records.harmonic_path(0.5, n, 0.2, seed)[:, 0] + 0.5 * normals(n, seed), 0.2
    ),
    "heavy tails": lambda n, seed: from_positions(np.sinh(trap(n, seed)), 0.2),
    "two levels": lambda n, seed: from_positions(np.sign(trap(n, seed)), 0.2),
    "white": lambda n, seed: from_positions(normals(n, seed), 1.0),
    "walk": lambda n, seed: from_positions(normals(n, seed).cumsum(), 1.0),
    "torsion": torsion,
    "free flight": free_flight,
    "two modes": two_modes,
    "gaps": with_gaps,
    "ring": ring,
}

NOISE = {"measurement": lr.Measurement(noise=True)}
CUBIC = lr.SDE(
    lambda x, a, b: -a * x - b * x**3,
    lambda sigma: sigma,
    ["x"],
    {"a": (-3, 3), "b": (0.01, 3), "sigma": (0.1, 3)},
)
MODELS = {
    "Linear": (lr.Linear(["x", "v"]), {}),
    "Linear, noise": (lr.Linear("x"), NOISE),
    "Langevin": (lr.Langevin("x", "v"), {}),
    "Langevin, quartic": (lr.Langevin("x", "v", "quartic"), {}),
    "Langevin, hermite": (lr.Langevin("x", "v", "hermite"), {}),
    "Langevin, spline": (lr.Langevin("x", "v", "spline"), {}),
    "Langevin of x, spline": (lr.Langevin("x", potential="spline"), {}),
    "Langevin, free": (lr.Langevin("x", "v", "free"), {}),
    "Langevin of x": (lr.Langevin("x"), {}),
    "Langevin of x, noise": (lr.Langevin("x"), NOISE),
    "Langevin of x, quartic": (lr.Langevin("x", potential="quartic"), {}),
    "Langevin of x, free": (lr.Langevin("x", potential="free"), {}),
    "Langevin of x, modes": (lr.Langevin("x", modes=2), {}),
    "Overdamped, harmonic": (lr.Overdamped("x", "harmonic"), {}),
    "Overdamped, harmonic, lowpass": (
        lr.Overdamped("x", "harmonic"),
        {"measurement": lr.Measurement(lowpass=True)},
    ),
    "Overdamped, quartic": (lr.Overdamped("x"), {}),
    "Overdamped, quartic, noise": (lr.Overdamped("x"), NOISE),
    "Overdamped, spline": (lr.Overdamped("x", "spline"), {}),
    "Overdamped, spline, noise": (lr.Overdamped("x", "spline"), NOISE),
    "Overdamped, D(x)": (lr.Overdamped("x", "spline", diffusion="spline"), {}),
    "Overdamped, harmonic, D(x)": (lr.Overdamped("x", "harmonic", diffusion="spline"), {}),
    "Overdamped, hermite": (lr.Overdamped("x", "hermite"), {}),
    "Overdamped, free": (lr.Overdamped("x", "free"), {}),
    "Chain": (lr.Chain(bandwidth=1), {}),
    "Chain, isothermal": (lr.Chain(bandwidth=1, isothermal=True, constrained=True), {}),
    "SDE": (CUBIC, {}),
}


def as_ring(data):
    """Any record as a ring, whose sites are copies of it that are shifted in time."""
    if "xi1" in data.names:
        return data
    values = np.vstack(data.segments)
    sites = np.stack([np.roll(values, k * len(values) // SITES, axis=0) for k in range(SITES)], axis=2)
    names = [f"{kind}{k + 1}" for kind in ("xi", "p") for k in range(SITES)]
    return lr.Trajectory(sites.reshape(len(values), -1), data.dt, names)


class Outcome(NamedTuple):
    """The `Fit` or the `DataError`, and the steps that the kernels took, as a share of the budget."""

    result: lr.Fit | lr.DataError
    share: float


def attempt(model: str, record: str, n_samples: int, scale: float, seed: int = 0) -> Outcome:
    """One pairing. The steps are counted where they are taken, so work that is never paid for shows too."""
    dynamics, options = MODELS[model]
    data = RECORDS[record](n_samples, zlib.crc32(f"{record} {seed}".encode()))
    budget, steps, run = scale * training.BUDGET, [], Integrator.run

    def counted(self, state, key, first_step, schedule):
        steps.append(state.size * int(schedule.steps[-1]))
        return run(self, state, key, first_step, schedule)

    with (
        patch.object(training, "BUDGET", budget),
        patch.object(Integrator, "run", counted),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", lr.FitWarning)
        try:
            data = as_ring(data) if isinstance(dynamics, lr.Chain) else data
            settings = {"effort": scale, "draws": 50, "tune": 100, "chains": 2, "progressbar": False}
            result = lr.fit(data, dynamics, random_seed=seed, **settings, **options)
        except lr.DataError as error:
            result = error
    return Outcome(result, sum(steps) / budget)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*")
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    most_seconds = OTHER_SECONDS + SECONDS_PER_WORK * arguments.scale * training.BUDGET
    verdicts = Counter()
    for record, model in product(RECORDS, MODELS):
        name, start = f"{model} on {record}", time.process_time()
        if not all(word in name for word in arguments.words):
            continue
        try:
            result, share = attempt(model, record, arguments.samples, arguments.scale, arguments.seed)
        except Exception:
            verdicts["crashed"] += 1
            print(f"{name:45} crashed\n{traceback.format_exc()}", flush=True)
            continue
        seconds = time.process_time() - start
        if isinstance(result, lr.DataError):
            verdict, remark = "refused", str(result)[:110]
        else:
            verdict, remark = "fitted", " ".join(result.checks.index[~result.checks["passed"]])
        if share > 1 or seconds > most_seconds:
            verdict = "overran"
        verdicts[verdict] += 1
        print(f"{name:45} {verdict:8}{seconds:6.1f} s{share:5.0%}  {remark}", flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()))
    return 1 if verdicts["crashed"] or verdicts["overran"] else 0


if __name__ == "__main__":
    sys.exit(main())
