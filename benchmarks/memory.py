"""The accuracy and the cost of fits with memory, on records from the tests' integrators.

    python benchmarks/memory.py friction [RECORDS]   the total friction in two wells, at three sampling steps
    python benchmarks/memory.py passage [RECORDS]    the passage time under strong memory, and the counted one
    python benchmarks/memory.py speed                the time of a warm fit, in closed form and simulated
    python benchmarks/memory.py liquid FILE          the diffusion in a liquid

FILE is an .npz with positions `x` and velocities `v` of shape (run, time), at a step of 0.05. Coverage is in
`calibration.py memory`, the chains are in `paper.py`, and the choice of a model in `choosing.py`.
"""

import resource
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from cases import Case, records
from memory_cases import HEIGHTS, MEMORY_CASES, RATES
from timing import hardware

import bayes_lrpe as lr

TWO_WELLS = lr.Langevin("x", potential="quartic", memory=2)
LENGTH = 1e5


def two_wells(heights, rates, dt: float) -> Case:
    make = partial(records.with_memory, 3, heights, rates, round(LENGTH / dt), dt)
    return Case(make, TWO_WELLS, (float(np.sum(np.divide(heights, rates))),))


def fits(name: str, case: Case, n_records: int) -> Iterator[tuple[lr.Trajectory, lr.Fit]]:
    """Each record with its fit, after a line on how that went."""
    for seed in range(n_records):
        data, start = case.make(seed), time.process_time()
        fit = lr.fit(data, case.dynamics, random_seed=seed + 1, progressbar=False)
        seconds, failed = time.process_time() - start, fit.checks["value"][~fit.checks["passed"]]
        total = fit.derived().loc["total_friction"]
        print(
            f"{name}, record {seed}: total friction {total['mean']:.3f} ± {total['sd']:.3f}, "
            f"{seconds:.1f} s of CPU, failed checks {failed.round(3).to_dict()}",
            flush=True,
        )
        yield data, fit


def friction(n_records: str = "20") -> None:
    for dt in (0.05, 0.25, 0.5):
        case = two_wells(HEIGHTS, RATES, dt)
        found = fits(f"dt={dt}", case, int(n_records))
        errors = [fit.derived().loc["total_friction", "mean"] - case.truth[0] for _, fit in found]
        print(f"dt={dt}: RMSE {np.sqrt(np.mean(np.square(errors))):.3f} (target ≤ 0.36)")


def passage(n_records: str = "2") -> None:
    for data, fit in fits("strong memory", two_wells([30, 6], [10, 0.5], 0.1), int(n_records)):
        band = fit.passage_time((-np.inf, -1), (1, np.inf), data=data)
        print({key: round(float(value), 1) for key, value in band.items()}, "(target: within 12% of 71)")


def speed() -> None:
    """CPU seconds, also in units of a fit without memory of the harmonic record."""

    def seconds(case: Case) -> float:
        data = case.make(0)
        for _ in range(2):
            start = time.process_time()
            lr.fit(data, case.dynamics, random_seed=1, progressbar=False)
        return time.process_time() - start

    linear = MEMORY_CASES["memory: harmonic"]
    unit = seconds(replace(linear, dynamics=lr.Langevin("x")))
    for name, case, target in (("harmonic", linear, 10), ("two wells", two_wells(HEIGHTS, RATES, 0.05), 120)):
        spent = seconds(case)
        print(f"{name}: {spent:.1f} s (target ≤ {target}), {spent / unit:.1f} times a fit without memory")


def liquid(file: str) -> None:
    with np.load(file) as arrays:
        data = lr.Trajectory(list(np.stack([arrays["x"], arrays["v"]], axis=-1)), 0.05, ["x", "v"])
    for velocity, memory in product((None, "v"), (0, 2, 3)):
        fit = lr.fit(
            data, lr.Langevin("x", velocity, "free", memory=memory), random_seed=1, progressbar=False
        )
        mean, sd = fit.derived().loc["diffusion", ["mean", "sd"]]
        failed = list(fit.checks.index[~fit.checks["passed"]])
        print(f"velocity={velocity}, memory={memory}: D = {mean:.4f} ± {sd:.4f}, failed checks {failed}")


STUDIES = {study.__name__: study for study in (friction, passage, speed, liquid)}

if __name__ == "__main__":
    if not sys.argv[1:] or sys.argv[1] not in STUDIES:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", lr.FitWarning)
    print(hardware())
    STUDIES[sys.argv[1]](*sys.argv[2:])
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB (target ≤ 4)")
