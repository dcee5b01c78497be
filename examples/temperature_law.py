"""Which Arrhenius law does the damping follow across experiments at several temperatures?

Each experiment is fitted alone. Its likelihood then goes into one PyMC model, in which
γ(T) = γ_ref · exp(−E (1/T − 1/T_ref)), with the activation energy E in kelvin.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure
from scipy.signal import lfilter

import bayes_lrpe as lr

TEMPERATURES = (260, 290, 320, 350)
REFERENCE = 300
TRUTH = {"gamma_ref": 0.5, "energy": 900.0}
BOUNDS = {"gamma": (0.1, 2.0)}  # every damping that the law may plausibly ask of any experiment
DT = 0.1


def law(temperature: Any, gamma_ref: Any, energy: Any) -> Any:
    """The damping, from numbers or from PyMC variables."""
    return gamma_ref * np.exp(-energy * (1 / temperature - 1 / REFERENCE))


def experiment(temperature: float, rng: np.random.Generator) -> lr.Trajectory:
    """Exact samples of a free particle's velocity, dv = −γ v dt + √(2γT) dW."""
    decay = np.exp(-law(temperature, **TRUTH) * DT)
    kicks = np.sqrt(temperature * (1 - decay**2)) * rng.standard_normal(51_000)
    return lr.Trajectory(lfilter([1], [1, -decay], kicks)[1000:], dt=DT, names=["v"])


def plot(fits: dict[int, lr.Fit], posterior: Any, path: Path) -> None:
    """The law's band over each experiment's own estimate."""
    grid = np.linspace(min(fits) - 10, max(fits) + 10, 50)
    curves = law(grid[:, None], *(posterior[name].values.ravel() for name in TRUTH))
    alone = pd.DataFrame([fit.compare().loc["gamma"] for fit in fits.values()])
    errors = [alone["mean"] - alone["lower"], alone["upper"] - alone["mean"]]
    figure = Figure(figsize=(5.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="temperature (K)", ylabel="damping")
    axes.fill_between(grid, *np.quantile(curves, [0.05, 0.95], axis=1), alpha=0.3, label="law, 90% band")
    axes.plot(grid, law(grid, **TRUTH), "k--", lw=1, label="truth")
    axes.errorbar(list(fits), alone["mean"], errors, fmt="o", label="each experiment alone, 90% interval")
    axes.legend(frameon=False)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=150)


def main(temperatures: tuple[int, ...] = TEMPERATURES) -> pd.DataFrame:
    """Fit the law, and print its parameters beside the truth. `attrs` of the result holds the two checks."""
    rng = np.random.default_rng(1)
    fits = {t: lr.fit(experiment(t, rng), lr.Linear(), bounds=BOUNDS, random_seed=t) for t in temperatures}

    with pm.Model():
        gamma_ref = pm.LogNormal("gamma_ref", np.log(0.5), 0.5)
        energy = pm.Normal("energy", 500, 500)
        for temperature, fit in fits.items():
            fit.likelihood(f"T{temperature}", gamma=law(temperature, gamma_ref, energy))
        idata = pm.sample(nuts_sampler="nutpie", target_accept=0.9, random_seed=1, progressbar=False)

    posterior = idata["posterior"]
    draws = pd.DataFrame({name: posterior[name].values.ravel() for name in TRUTH})
    table = pd.DataFrame({"truth": TRUTH, "mean": draws.mean(), "sd": draws.std()})
    print(table.round(3))

    # A surrogate holds only in its box, across which `position` runs from −1 to 1.
    divergences = int(idata["sample_stats"]["diverging"].sum())
    reach = max(float(abs(posterior[f"T{t}::position"]).max()) for t in fits)
    print(f"Divergences: {divergences} (should be 0)")
    print(f"Farthest position in any box: {reach:.2f} (should be below 0.99)")
    if divergences or reach >= 0.99:
        print("Do not trust this law: widen BOUNDS, or raise target_accept.")
    table.attrs = {"divergences": divergences, "reach": reach}

    plot(fits, posterior, Path("output") / "temperature_law.png")
    print(f"Saved the plot in {Path('output').resolve()}")
    return table


if __name__ == "__main__":
    main()
