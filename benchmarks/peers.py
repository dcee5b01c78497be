"""Damping from positions alone, beside StochasticForceInference (in the `benchmark` extra).

Both get the same records of a harmonic oscillator with γ = 0.5 and ω = 1, and the same linear model. Times
are CPU seconds of a fit that follows another in the same process.

    python benchmarks/peers.py [RECORDS]
"""

import sys
import time

import numpy as np
import pandas as pd
from cases import positions
from SFI import TrajectoryCollection, UnderdampedLangevinInference
from SFI.bases import monomials_up_to
from timing import hardware, print_ratio

import bayes_lrpe as lr

BASIS = monomials_up_to(order=1, dim=1, include_constant=False, include_v=True, rank="vector")


def ours(data, model_error="discrepancy"):
    fit = lr.fit(data, lr.Langevin("x"), model_error=model_error, random_seed=1, progressbar=False)
    return fit.compare().loc["gamma", "mean"]


def theirs(data, method, **options):
    inference = UnderdampedLangevinInference(TrajectoryCollection.from_arrays(X=data.segments[0], dt=data.dt))
    inference.compute_diffusion_constant()
    getattr(inference, method)(BASIS, **options)
    return -float(inference.force_inferred(np.zeros((1, 1)), v=np.ones((1, 1))).ravel()[0])


METHODS = {
    "bayes_lrpe": ours,
    "bayes_lrpe, none": lambda data: ours(data, "none"),
    "infer_force_linear": lambda data: theirs(data, "infer_force_linear"),
    "infer_force": lambda data: theirs(data, "infer_force"),
    "infer_force, 4 substeps": lambda data: theirs(data, "infer_force", n_substeps=4),
}


def main(n_records=2):
    print(hardware())
    rows = []
    for dt in (0.5, 1.0):
        for seed in range(n_records):
            data = positions(dt, 100_000, 0.0, seed)
            for name, method in METHODS.items():
                start = time.process_time()
                rows.append(
                    {"dt": dt, "method": name, "gamma": method(data), "seconds": time.process_time() - start}
                )
                print(rows[-1], flush=True)
    results = pd.DataFrame(rows)
    results.loc[: len(METHODS) - 1, "seconds"] = np.nan  # the first calls compile
    table = results.groupby(["dt", "method"], sort=False)
    print(
        table.agg(
            gamma=("gamma", "mean"),
            low=("gamma", "min"),
            high=("gamma", "max"),
            seconds=("seconds", "median"),
        ).round(4)
    )
    seconds = results.groupby("method")["seconds"].median()
    print_ratio("A warm fit against infer_force", seconds["infer_force"] / seconds["bayes_lrpe"], 8)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
