"""Landscapes: the time and memory of a long fit, and passage times beside a Bayesian Markov model.

    python benchmarks/molecules.py speed
    python benchmarks/molecules.py markov [ALANINE.npy ...]

The second needs deeptime, from the extra `benchmark`. It runs on a double well with memory, and on alanine
dipeptide's ψ if files with the columns φ and ψ, in radians and one row per ps, are given.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from timing import hardware

import bayes_lrpe as lr

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
import landscapes
import records

N_CELLS = 60


def speed() -> None:
    """Warm CPU seconds for 10⁶ samples, also in units of a harmonic fit of as many."""

    def seconds(data: lr.Trajectory, dynamics: lr.Overdamped) -> float:
        for _ in range(2):
            start = time.process_time()
            lr.fit(data, dynamics, random_seed=1, progressbar=False)
        return time.process_time() - start

    trap = lr.Trajectory(records.linear_path(1.0, 2.0, 10**6, 0.005, 0), 0.005)
    unit = seconds(trap, lr.Overdamped("x", "harmonic"))
    for diffusion, truth in (("constant", None), ("spline", landscapes.wavy)):
        data = landscapes.wells(3, diffusion=truth).record(10**6, 0)
        spent = seconds(data, lr.Overdamped("x", "spline", diffusion=diffusion))
        print(f"diffusion={diffusion!r}: {spent:.1f} s, {spent / unit:.1f} times a harmonic fit")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB")


def markov_times(runs: list[np.ndarray], edges: np.ndarray, states: tuple, lag: int, dt: float) -> np.ndarray:
    """Draws of the time from the first state to the second, as 1/rate of transition path theory."""
    from deeptime.markov import TransitionCountEstimator
    from deeptime.markov.msm import BayesianMSM

    cells = [np.clip(np.digitize(run, edges) - 1, 0, len(edges) - 2) for run in runs]
    counts = TransitionCountEstimator(lag, "effective").fit_fetch(cells).submodel_largest()
    middles = (edges[1:] + edges[:-1])[counts.state_symbols] / 2
    start, end = (np.flatnonzero((low < middles) & (middles < high)) for low, high in states)
    samples = BayesianMSM(n_samples=100).fit_fetch(counts).samples
    return np.array([lag * dt / model.reactive_flux(start, end).rate for model in samples])


def against_markov(name: str, data: lr.Trajectory, edges: np.ndarray, states: tuple) -> None:
    """The Markov model's best lag is the one that comes closest to the count, which a user could not know."""
    band = lr.fit(data, lr.Overdamped(0), random_seed=1, progressbar=False).passage_time(*states, data=data)
    runs = [run[:, 0] for run in data.segments]
    draws = {lag: markov_times(runs, edges, states, lag, data.dt) for lag in (1, 4, 16, 64, 256)}
    best = min(draws, key=lambda lag: abs(np.log(draws[lag].mean() / band["counted"].item())))
    print(f"{name}: counted {band['counted']:.4g} ± {band['counted_se']:.2g}")
    print(f"  Overdamped: {band['mean']:.4g} ({band['lower']:.4g} to {band['upper']:.4g})")
    for label, lag in (("shortest", 1), ("best", best)):
        lower, upper = np.quantile(draws[lag], [0.05, 0.95])
        print(f"  Markov model, {label} lag ({lag}): {draws[lag].mean():.4g} ({lower:.4g} to {upper:.4g})")


def markov(files: list[str]) -> None:
    path = records.with_memory(3, [30, 6], [10, 0.5], 2 * 10**6, 0.05, 0).segments[0][:, 0]
    edges = np.linspace(-1.5, 1.5, N_CELLS + 1)
    against_markov("Double well with memory", lr.Trajectory(path, 0.05), edges, ((-9, -1), (1, 9)))
    if files:
        data = lr.Trajectory(
            [np.load(file)[:, 1] for file in files], 1.0, ["psi"], periods={"psi": 2 * np.pi}
        )
        states = np.radians([[120, 180], [-50, 10]])
        against_markov("Alanine ψ", data, np.radians(np.arange(-180, 181, 5)), tuple(states))


if __name__ == "__main__":
    print(hardware())
    warnings.simplefilter("ignore", lr.FitWarning)
    if sys.argv[1:2] == ["markov"]:
        markov(sys.argv[2:])
    else:
        speed()
