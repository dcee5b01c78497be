"""Can I fit my own equations? A noisy van der Pol oscillator, written as an `SDE`."""

from pathlib import Path

import numpy as np
from numba import njit

import bayes_lrpe as lr

TRUTH = {"mu": 1.0, "omega": 1.5, "sigma": 0.6}
DT = 0.1


def drift(x: float, v: float, mu: float, omega: float) -> tuple[float, float]:
    return v, mu * (1 - x**2) * v - omega**2 * x


def diffusion(sigma: float) -> tuple[float, float]:
    return 0.0, sigma


MODEL = lr.SDE(
    drift,
    diffusion,
    variables=["x", "v"],
    parameters={"mu": (0.2, 3.0), "omega": (0.5, 3.0), "sigma": (0.1, 2.0)},
)


@njit
def simulate(mu: float, omega: float, sigma: float, n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """A stand-in for measurements, by very small Euler steps. The columns are x and v."""
    step = DT / 400
    path, x, v = np.empty((n_samples, 2)), 2.0, 0.0
    for sample in range(-1000, n_samples):  # the first 1,000 reach the steady state and are overwritten
        for _ in range(400):
            v += step * (mu * (1 - x**2) * v - omega**2 * x) + sigma * np.sqrt(step) * rng.standard_normal()
            x += step * v
        path[sample, 0], path[sample, 1] = x, v
    return path


def main() -> lr.Fit:
    """Fit the three parameters, print them beside the truth, and save the plots."""
    path = simulate(TRUTH["mu"], TRUTH["omega"], TRUTH["sigma"], 40_000, np.random.default_rng(1))
    fit = lr.fit(lr.Trajectory(path, dt=DT, names=["x", "v"]), MODEL, random_seed=1)

    table = fit.compare().loc[list(TRUTH), ["least_squares", "mean", "sd", "lower", "upper"]]
    table.insert(0, "truth", list(TRUTH.values()))
    print(table.round(4))

    output = Path("output")
    output.mkdir(exist_ok=True)
    fit.plot_response().savefig(output / "van_der_pol_response.png", dpi=150)
    fit.plot_posterior().savefig(output / "van_der_pol_posterior.png", dpi=150)
    print(f"Saved two plots in {output.resolve()}")
    return fit


if __name__ == "__main__":
    main()
