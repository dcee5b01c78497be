"""The accuracy and the cost of fits with memory, on records from the tests' integrators.

    python benchmarks/memory.py STUDY [RECORDS] [WORD ...]

runs the cases whose names hold any WORD. The studies are:

    friction   the total friction in two wells, from positions at three sampling steps (target RMSE: 0.36)
    passage    the passage time under strong memory, against the counted one (target: within 12%)
    coverage   the memory cases of calibration.py, on fewer records (target: 86 to 94%)
"""

import argparse
import resource
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from cases import Case, records
from memory_cases import HEIGHTS, MEMORY_CASES, RATES, ROWS, memory_outcome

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


def friction(cases: dict[str, Case], n_records: int) -> None:
    for name, case in cases.items():
        totals = [fit.derived().loc["total_friction", "mean"] for _, fit in fits(name, case, n_records)]
        print(f"{name}: RMSE {np.sqrt(np.mean(np.subtract(totals, case.truth) ** 2)):.3f}")


def passage(cases: dict[str, Case], n_records: int) -> None:
    for name, case in cases.items():
        for data, fit in fits(name, case, n_records):
            band = fit.passage_time((-np.inf, -1), (1, np.inf), data=data)
            print({key: round(float(value), 1) for key, value in band.items()}, flush=True)


def coverage(cases: dict[str, Case], n_records: int) -> None:
    pooled = []
    for name, case in cases.items():
        ranks = np.array([memory_outcome(fit, case)[0, 2] for _, fit in fits(name, case, n_records)])
        pooled.append(np.abs(ranks - 0.5) < 0.45)
        print(f"{name}: 90% coverage", dict(zip(ROWS, pooled[-1].mean(axis=0).tolist(), strict=True)))
    print(f"Pooled: {np.mean(pooled):.3f}")


STUDIES = {
    "friction": (friction, {f"dt={dt}": two_wells(HEIGHTS, RATES, dt) for dt in (0.05, 0.25, 0.5)}),
    "passage": (passage, {"strong memory": two_wells([30, 6], [10, 0.5], 0.1)}),
    "coverage": (coverage, MEMORY_CASES),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("records", type=int, nargs="?", default=20)
    parser.add_argument("words", nargs="*", default=[""])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", lr.FitWarning)
    study, cases = STUDIES[arguments.study]
    study(
        {name: c for name, c in cases.items() if any(w in name for w in arguments.words)}, arguments.records
    )
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


if __name__ == "__main__":
    main()
