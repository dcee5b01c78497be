"""How often `compare_models` finds the true amount of memory.

    python benchmarks/choosing.py [RECORDS [FIRST_SEED]]

Each record is the position of an oscillator whose friction has no memory, or one or two exponentials. The
candidates have memory 0 to 3. The choice does not depend on the posterior, so few draws are taken.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
from scipy import linalg, signal
from timing import hardware

import bayes_lrpe as lr

N_SAMPLES, DT = 200_000, 0.2
KERNELS = {0: (0.5, [], []), 1: (0.1, [1.0], [1.0]), 2: (0.1, [2.0, 0.3], [2.0, 0.2])}
"""The instantaneous friction, and each exponential's height and rate."""


def record(memory: int, seed: int) -> lr.Trajectory:
    """Exact samples at kT = m = 1 and unit frequency, where every variable has unit variance."""
    gamma, heights, rates = KERNELS[memory]
    damping = np.diag([0.0, gamma, *rates])
    links = np.array([1.0, 0.0, *np.sqrt(heights)])
    damping[1] += links
    damping[:, 1] -= links
    step, rng = linalg.expm(-DT * damping), np.random.default_rng([memory, seed])
    identity = np.eye(len(step))
    kicks = rng.multivariate_normal(0 * links, identity - step @ step.T, N_SAMPLES)
    kicks[0] = rng.standard_normal(len(step))
    factors, modes = np.linalg.eig(step)
    amplitudes = np.linalg.solve(modes, kicks.T)
    paths = [signal.lfilter([1], [1, -factor], row) for factor, row in zip(factors, amplitudes, strict=True)]
    return lr.Trajectory((modes[0] @ paths).real, DT, ["x"])


def main(n_records: int = 40, first_seed: int = 0) -> None:
    warnings.simplefilter("ignore", lr.FitWarning)
    candidates = {str(memory): lr.Langevin("x", memory=memory) for memory in range(4)}
    choices: dict[int, Counter[str]] = {memory: Counter() for memory in KERNELS}
    for seed in range(first_seed, first_seed + n_records):
        for memory, counts in choices.items():
            start = time.process_time()
            result = lr.compare_models(
                record(memory, seed),
                candidates,
                random_seed=seed,
                progressbar=False,
                chains=2,
                draws=50,
                tune=50,
            )
            counts[result.best] += 1
            cells = [f"{row.excess:.1f} ± {row.excess_se:.1f}" for row in result.table.itertuples()]
            seconds = time.process_time() - start
            print(f"seed {seed}, memory {memory}: chose {result.best} in {seconds:.0f} s;", cells, flush=True)
    for memory, counts in choices.items():
        print(f"memory {memory}: right in {counts[str(memory)]} of {n_records}; choices {dict(counts)}")


if __name__ == "__main__":
    print(hardware())
    main(*map(int, sys.argv[1:]))
