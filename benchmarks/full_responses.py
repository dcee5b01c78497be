"""Compare each system's `full_response`, at its default size, with the reference curves in the tests."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import hardware

from bayes_lrpe.systems import KuramotoSivashinsky, LennardJonesChain

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
STUDIES = {
    "lj_chain": (LennardJonesChain(), {"p1": 0.1}, 0.04),
    "lj_chain_isothermal": (LennardJonesChain(temperature_amplitude=0), {"p1": 0.1}, 0.04),
    "kuramoto_sivashinsky": (KuramotoSivashinsky(), {"u1_re": 0.5 / 48, "u1_im": 0.5 / 48}, 0.06),
}


def main():
    print(hardware())
    for name, (system, forcing, target) in STUDIES.items():
        table = pd.read_csv(REFERENCE / f"{name}_full_response.csv", index_col="time")
        observables = [column for column in table if not column.endswith("_se")]
        mean, error = table[observables].to_numpy(), table[[f"{o}_se" for o in observables]].to_numpy()
        wall, cpu = time.perf_counter(), time.process_time()
        response = system.full_response(forcing, table.index, observables=observables, random_seed=0)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        difference, own_error = response["mean"].values - mean, response["standard_error"].values
        distance, ratios = np.linalg.norm(difference) / np.linalg.norm(mean), own_error / error
        noise = np.hypot(error, own_error)
        print(
            f"{name}: {response.n_paths:,} pairs in {wall:.0f} s ({cpu:.0f} s of CPU)\n"
            f"  relative L2 error {distance:.1%} (target ≤ {target:.0%}: "
            f"{'met' if distance <= target else 'MISSED'}); noise alone would give "
            f"{np.linalg.norm(noise) / np.linalg.norm(mean):.1%}\n"
            f"  standard error {ratios.min():.2f} to {ratios.max():.2f} times the reference's (target ≤ 1: "
            f"{'met' if ratios.max() <= 1 else 'MISSED'})\n"
            f"  largest difference {np.abs(difference / noise).max():.1f} standard errors"
        )


if __name__ == "__main__":
    main()
