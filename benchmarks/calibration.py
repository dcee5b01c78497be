"""Coverage of the intervals on fresh simulated records, through the public `fit` with its defaults.

    python benchmarks/calibration.py [--out DIR] [--jobs N] [WORD ...]

runs the cases whose names hold any WORD, prints the table, and draws the rank histograms. Finished cases are
kept in DIR, so the study can be stopped and resumed.
"""

import argparse
import os
import re
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
from cases import CASES as PARAMETER_CASES
from derived_cases import DERIVED_CASES, DerivedCase
from landscape_cases import LANDSCAPE_CASES, BandCase
from matplotlib.figure import Figure
from memory_cases import MEMORY_CASES, ROWS, MemoryCase, memory_outcome
from scipy import linalg, optimize, stats

import bayes_lrpe as lr
from bayes_lrpe.inference.calibration import METHODS, coverage_table, outcome
from bayes_lrpe.prediction.derived import THERMAL

CASES = PARAMETER_CASES | DERIVED_CASES | LANDSCAPE_CASES | MEMORY_CASES
EFFICIENCY_CASES = {"harmonic γ/ω=0.5, long": 1.35, "harmonic γ/ω=0.5, long, none": 1.15}


def record_seed(name: str, number: int) -> int:
    """Cases that differ only in `model_error` share their records; all others are independent."""
    return zlib.crc32(f"{name.removesuffix(', none')} {number}".encode())


def fit_one(name: str, number: int) -> tuple[np.ndarray, list[str], list[str]]:
    """One record's `outcome`, the labels of its entries, and the checks that failed."""
    case, seed = CASES[name], record_seed(name, number)
    size = len(case.truth)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lr.FitWarning)
            fit = lr.fit(
                case.make(seed), case.dynamics, random_seed=seed + 1, progressbar=False, **case.options
            )
    except lr.DataError:
        return np.full((len(METHODS), 3, size), np.nan), [], ["refused"]
    failed = list(fit.checks.index[~fit.checks["passed"]])
    if isinstance(case, BandCase):
        with warnings.catch_warnings(action="ignore", category=lr.FitWarning):
            return case.outcome(fit), list(case.rows), failed
    if isinstance(case, MemoryCase):
        return memory_outcome(fit, case), ROWS, failed
    if isinstance(case, DerivedCase):
        return derived_outcome(fit, case), list(case.rows), failed
    table = fit.compare().iloc[:size]
    draws = fit.idata.posterior[table.index[0].partition("[")[0]].values.reshape(-1, size)
    result = outcome(
        np.array(case.truth), draws, table["least_squares"].values, table["least_squares_se"].values
    )
    return result, list(table.index), failed


def derived_outcome(fit: lr.Fit, case: DerivedCase) -> np.ndarray:
    """`outcome` for derived quantities. The ranks need their draws, which `Fit.derived` only summarises."""
    table, truth = fit.derived(kT=case.kT).loc[list(case.rows)], np.array(case.truth)
    by_label = {q.label: q.draws * (case.kT if q.name in THERMAL else 1.0) for q in fit._derived.quantities}
    draws = np.column_stack([by_label[row] for row in case.rows])
    with np.errstate(invalid="ignore"):  # a period can be infinite
        result = outcome(truth, draws, table["least_squares"].values, table["least_squares_se"].values)
    result[0, :2] = table["mean"] - truth, table["sd"]
    return result


def maximum_likelihood(data: lr.Trajectory) -> float:
    """γ of a harmonic oscillator from the exact Gaussian transition density, with ω and Λ unknown."""
    path = data.segments[0] - data.segments[0].mean(axis=0)
    pairs = np.hstack([path[1:], path[:-1]])
    gram = pairs.T @ pairs / len(pairs)

    def cost(logs: np.ndarray) -> float:
        gamma, stiffness, variance = np.exp(logs)
        propagator = linalg.expm(np.array([[0, 1], [-stiffness, -gamma]]) * data.dt)
        stationary = np.diag([variance / stiffness, variance])
        spread, innovation = (
            stationary - propagator @ stationary @ propagator.T,
            np.hstack([np.eye(2), -propagator]),
        )
        return np.linalg.slogdet(spread)[1] + np.trace(
            np.linalg.solve(spread, innovation @ gram @ innovation.T)
        )

    found = optimize.minimize(
        cost, np.log([0.5, 1, 1]), method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-12}
    )
    return float(np.exp(found.x[0]))


def run_case(name: str, out: Path, pool: ProcessPoolExecutor) -> dict[str, np.ndarray]:
    path = out / (re.sub(r"[^\w.]+", "_", name) + ".npz")
    if not path.exists():
        outcomes, labels, failed = zip(
            *pool.map(partial(fit_one, name), range(CASES[name].n_records)), strict=True
        )
        np.savez(path, outcomes=outcomes, labels=max(labels, key=len), failed=[" ".join(f) for f in failed])
    return dict(np.load(path))


def rank_figure(results: dict[str, dict[str, np.ndarray]]) -> Figure:
    """The truth's rank is uniform if the intervals are right. The band holds 99% of such histograms' bars."""
    rows = -(-len(results) // 4)
    figure = Figure(figsize=(13, 2.1 * rows), layout="constrained")
    for k, (name, result) in enumerate(results.items()):
        axes = figure.add_subplot(rows, 4, k + 1)
        ranks = result["outcomes"][:, :, 2].swapaxes(0, 1).reshape(len(METHODS), -1)
        ranks = ranks[:, np.isfinite(ranks[0])]
        axes.axhspan(*stats.binom.interval(0.99, ranks.shape[1], 0.1), color="0.9")
        axes.hist(ranks.T, np.linspace(0, 1, 11), label=["posterior", "least squares"])
        axes.set_title(name, fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel("rank of the true value")
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("words", nargs="*", default=[""])
    parser.add_argument("--out", type=Path, default=Path("output/calibration"))
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    os.environ["NUMBA_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # one core for each process
    results, tables = {}, {}
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        for name in dict.fromkeys(name for word in arguments.words for name in CASES if word in name):
            result = results[name] = run_case(name, arguments.out, pool)
            table = coverage_table(list(result["labels"]), np.array(CASES[name].truth), result["outcomes"])
            failed = pd.Series(" ".join(result["failed"]).split(), dtype=str).value_counts().to_dict()
            tables[name] = table
            print(
                f"\n{name}; failed checks: {failed}\n{table.to_string(float_format='{:.4g}'.format)}",
                flush=True,
            )

    table = pd.concat(tables, names=["case"])
    table.to_csv(arguments.out / "calibration.csv")
    rank_figure(results).savefig(arguments.out / "ranks.png", dpi=90)
    for method in METHODS:  # each record counts once, however many parameters it has
        cases = table.xs(method, level="method").groupby("case").mean()
        pooled = [np.average(cases[f"coverage_{p}"], weights=cases["n_records"]) for p in (50, 90)]
        print(
            f"Pooled over {cases['n_records'].sum():.0f} records, {method}: 50% {pooled[0]:.3f}, 90% "
            f"{pooled[1]:.3f}"
        )
    for name, target in EFFICIENCY_CASES.items():
        if name in tables:
            case = CASES[name]
            exact = [maximum_likelihood(case.make(record_seed(name, k))) - 0.5 for k in range(case.n_records)]
            ratio = tables[name].loc[("gamma", "posterior"), "rmse"] / np.sqrt(np.mean(np.square(exact)))
            print(f"{name}: RMSE is {ratio:.3f} times that of exact maximum likelihood (target {target})")


if __name__ == "__main__":
    main()
