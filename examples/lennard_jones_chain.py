"""Does a coarse-grained chain predict the atoms' response? The paper's molecular example.

Pass --isothermal for the paper's third appendix. Either takes a few minutes.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bayes_lrpe as lr

FORCING, TIMES = {"p1": 0.1}, 0.2 * np.arange(1, 51)


def density_figure(data: lr.Trajectory, fit: lr.Fit, isothermal: bool) -> Figure:
    """The histogram of (ξ₁, p₁), the maximum-entropy density, and their difference."""
    xi, p = np.vstack([run[:, [data.index("xi1"), data.index("p1")]] for run in data.segments]).T
    measured, *edges = np.histogram2d(xi, p, bins=50, range=[(-1.2, 1.2), (-0.6, 0.6)], density=True)
    xi, p = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
    values = fit.equilibrium
    if isothermal:
        energy = (p**2 / 2 + sum(values[f"a{j}"] * xi**j for j in (1, 2, 3, 4))) / values["1/beta"]
    else:
        energy = p**2 / (2 * values["1/b[1]"]) + sum(values[f"a{j}[1]"] * xi**j for j in (1, 2, 3, 4))
        energy += sum(values[f"c{k}[1]"] * p * xi**k for k in (1, 2, 3))
    fitted = np.exp(-energy) * measured.sum() / np.exp(-energy).sum()
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    panels = {"data": measured, "maximum entropy": fitted, "absolute difference": np.abs(measured - fitted)}
    for axes, (title, density) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.pcolormesh(xi, p, density))
        axes.set(title=title, xlabel="ξ₁", ylabel="p₁")
    return figure


def main(isothermal: bool = False, n_samples: int = 5_000_000) -> lr.Fit:
    """Fit the damping, predict the response to a force on the first block, and redraw the figures."""
    system = lr.systems.LennardJonesChain(temperature_amplitude=0.0 if isothermal else 0.05)
    data = system.simulate(n_samples, random_seed=1)
    fit = lr.fit(data, lr.Chain(isothermal=isothermal), lags=TIMES[:20], random_seed=1)
    print(fit.equilibrium.iloc[:8].round(4), fit.compare().round(4).to_string(), sep="\n")

    predicted = fit.predict_response(FORCING, TIMES, observables=["p1", "p2"])
    truth = system.full_response(FORCING, TIMES, observables=["p1", "p2"], random_seed=2)
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2), ("p1", "p2"), strict=True):
        model = predicted.sel(observable=name)
        axes.plot(TIMES, truth["mean"].sel(observable=name), label="100 atoms")
        axes.plot(TIMES, model["mean"], "--", label="10 blocks")
        axes.fill_between(TIMES, model["lower"], model["upper"], color="C1", alpha=0.2, label="90% band")
        axes.set(xlabel="t", ylabel=f"change in the mean of {name}")
    axes.legend()

    stem = "output/lj_chain_isothermal" if isothermal else "output/lj_chain"
    Path("output").mkdir(exist_ok=True)
    density_figure(data, fit, isothermal).savefig(f"{stem}_density.png", dpi=120)
    fit.plot_response().savefig(f"{stem}_fit.png", dpi=120)
    figure.savefig(f"{stem}_response.png", dpi=120)
    return fit


if __name__ == "__main__":
    main(isothermal="--isothermal" in sys.argv)
