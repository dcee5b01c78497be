"""What is the damping of a noisy oscillator in a quartic well, and how sure can one be?"""

from pathlib import Path

import numpy as np
from numba import njit

import bayes_lrpe as lr

GAMMA = 0.5
DT = 0.1


@njit
def simulate(n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """dx = v dt, dv = (−x − x³ − γ v) dt + √(2γ) dW, by the BAOAB splitting. The columns are x and v."""
    step = DT / 10
    decay = np.exp(-GAMMA * step)
    path, x, v = np.empty((n_samples, 2)), 0.0, 0.0
    for sample in range(-1000, n_samples):  # the first 1,000 reach equilibrium and are overwritten
        for _ in range(10):
            v -= step / 2 * (x + x**3)
            x += step / 2 * v
            v = decay * v + np.sqrt(1 - decay**2) * rng.standard_normal()
            x += step / 2 * v
            v -= step / 2 * (x + x**3)
        path[sample, 0], path[sample, 1] = x, v
    return path


def main() -> lr.Fit:
    """Fit the oscillator, print the estimates beside the truth, and save the plots and the report."""
    data = lr.Trajectory(simulate(100_000, np.random.default_rng(1)), dt=DT, names=["x", "v"])
    fit = lr.fit(data, lr.Langevin("x", "v", potential="quartic"), random_seed=1)

    gamma = fit.compare().loc["gamma"]
    print(f"True damping   {GAMMA:.3f}")
    print(f"Least squares  {gamma['least_squares']:.3f} +/- {gamma['least_squares_se']:.3f}")
    print(f"Posterior      {gamma['mean']:.3f} +/- {gamma['sd']:.3f}")
    print(f"90% interval   {gamma['lower']:.3f} to {gamma['upper']:.3f}")
    print(f"Checks passed  {fit.checks['passed'].sum()} of {len(fit.checks)}")

    output = Path("output")
    output.mkdir(exist_ok=True)
    fit.plot_response().savefig(output / "quickstart_response.png", dpi=150)
    fit.plot_posterior().savefig(output / "quickstart_posterior.png", dpi=150)
    fit.report(output / "quickstart.html")
    print(f"Saved two plots and quickstart.html in {output.resolve()}")
    return fit


if __name__ == "__main__":
    main()
