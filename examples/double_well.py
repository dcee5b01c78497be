"""The free energy, D(x) and the time to cross a barrier, for a coordinate that is slowest on that barrier."""

from pathlib import Path

import numpy as np
import pandas as pd
from numba import njit
from scipy.integrate import cumulative_trapezoid

import bayes_lrpe as lr

BARRIER = 3.0
DT = 0.002
LEFT, RIGHT = (-np.inf, -1.0), (1.0, np.inf)


@njit
def free_energy(x):
    """In kT."""
    return BARRIER * (x * x - 1) ** 2


@njit
def diffusion(x):
    """Half as large on the barrier as far from it."""
    return 1 - 0.5 * np.exp(-2 * x * x)


@njit
def simulate(n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """dx = (−D U′ + D′) dt + √(2D) dW, by Euler's scheme."""
    step, path, x = DT / 20, np.empty(n_samples), -1.0
    for sample in range(n_samples):
        for _ in range(20):
            d = diffusion(x)
            drift = -d * 4 * BARRIER * x * (x * x - 1) + 4 * x * (1 - d)
            x += drift * step + np.sqrt(2 * d * step) * rng.standard_normal()
        path[sample] = x
    return path


def exact_passage_time() -> float:
    """The mean first-passage time from −1 to 1, by quadrature. Sampling every DT adds about 1%."""
    x = np.linspace(-3, 1, 4001)
    mass = cumulative_trapezoid(np.exp(-free_energy(x)), x, initial=0)
    return float(np.trapezoid((mass * np.exp(free_energy(x)) / diffusion(x))[x >= -1], x[x >= -1]))


def main(n_samples: int = 1_000_000) -> pd.DataFrame:
    """Fit the record, print the estimates beside the truth, and save the report."""
    data = lr.Trajectory(simulate(n_samples, np.random.default_rng(1)), dt=DT, names=["x"])
    fit = lr.fit(data, lr.Overdamped("x", potential="spline", diffusion="spline"), random_seed=1)

    crossing = fit.passage_time(LEFT, RIGHT, data=data)
    rows = {
        "barrier (kT)": (BARRIER, fit.profile("free_energy", [0.0])),
        "D on the barrier": (diffusion(0.0), fit.profile("diffusion", [0.0])),
        "D in a well": (diffusion(1.0), fit.profile("diffusion", [1.0])),
        "passage time": (exact_passage_time(), crossing),
    }
    keys = ["mean", "lower", "upper"]
    table = pd.DataFrame(
        [[truth, *(band[key].item() for key in keys)] for truth, band in rows.values()],
        index=list(rows),
        columns=["truth", *keys],
    )
    print(table.round(3).to_string())
    print(f"Counted: {crossing['counted'].item():.1f} in {crossing['events'].item()} passages")

    output = Path("output")
    output.mkdir(exist_ok=True)
    fit.report(output / "double_well.html", passages={"left to right": crossing})
    print(f"Saved double_well.html in {output.resolve()}")
    return table


if __name__ == "__main__":
    main()
