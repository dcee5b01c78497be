"""Why fit the response? The paper's fast–slow system, reduced by averaging and by least squares."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bayes_lrpe as lr

LAGS = 0.1 * np.arange(1, 21)


def main(n_samples: int = 1_000_000) -> lr.Fit:
    """Print every reduction beside the posterior, and redraw the paper's figure of their errors."""
    figure, times = Figure(figsize=(7, 6.5), layout="constrained"), np.linspace(0, 2, 101)
    for axes, epsilon in zip(figure.subplots(2, sharex=True), (0.09, 0.15), strict=True):
        system = lr.systems.FastSlow(epsilon=epsilon)
        fit = lr.fit(system.simulate(n_samples, random_seed=1), lr.Linear(), lags=LAGS, random_seed=1)
        reductions = system.reductions(LAGS)
        print(f"\nε = {epsilon}\n{reductions.round(4)}\n{fit.compare().round(4).to_string()}")

        truth = system.autocovariance(times)
        for name, (b, sigma_squared, _) in reductions.iterrows():
            axes.plot(times, np.abs(-sigma_squared / (2 * b) * np.exp(b * times) - truth), label=name)
        gamma = fit.idata.posterior["gamma"].values.reshape(-1, 1)
        errors = np.abs(fit.equilibrium["covariance[x, x]"] * np.exp(-gamma * times) - truth)
        band = np.quantile(errors, [0.05, 0.95], axis=0)
        axes.fill_between(times, *band, color="0.7", label="posterior from data, 90%")
        axes.set(title=f"ε = {epsilon}", ylabel="error in E[x(t) x(0)]", ylim=(0, 0.13))
    axes.set_xlabel("t")
    axes.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/fast_slow.png", dpi=120)
    return fit


if __name__ == "__main__":
    main()
