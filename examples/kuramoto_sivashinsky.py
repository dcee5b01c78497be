"""Can two stochastic equations predict a chaotic PDE's response? The paper's last example.

It takes a few minutes.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

import bayes_lrpe as lr
from bayes_lrpe.equilibrium.hermite import HermiteEmbedding

U1 = ["u1_re", "u1_im"]
RESOLVED = [*U1, "u2_re", "u2_im", "g_re", "g_im"]
FORCING, TIMES = dict.fromkeys(U1, 0.5 / 48), np.arange(1.0, 51.0)
MODEL = lr.Langevin(U1, potential="hermite", velocity_variance="differences")


def linear_predictions(data: lr.Trajectory) -> dict[str, np.ndarray]:
    """The response that three estimates of the conjugate variable predict, with no model."""
    modes = [name for name in data.names if name.startswith("u")]
    estimates = {
        "quasi-Gaussian FDT": ("gaussian", modes),
        "kernel embedding": ("hermite", RESOLVED),
        "score matching": ("score_matching", RESOLVED),
    }
    predictions = {}
    for name, (conjugate, columns) in estimates.items():
        measured = lr.measure_response(
            data, MODEL, lags=TIMES, conjugate=conjugate, conjugate_columns=columns
        )
        predictions[name] = measured.convolve(FORCING, TIMES)["mean"].values
    return predictions


def density_figure(data: lr.Trajectory) -> Figure:
    """The marginals of u₁: the data, the order-5 embedding, and a Gaussian."""
    figure, grid = Figure(figsize=(10, 3.6), layout="constrained"), np.linspace(-4.5, 4.5, 300)
    for axes, name in zip(figure.subplots(1, 2), U1, strict=True):
        x = np.concatenate([run[:, data.index(name)] for run in data.segments]).astype(float)
        embedding = HermiteEmbedding((0,), order=5)
        density = embedding.fit(embedding.features.sums((x[None] - x.mean()) / x.std()) / len(x))
        series = density.coefficients @ density.monomials.at(grid[None])
        axes.hist(x, 100, density=True, color="0.8", label="data")
        axes.plot(x.mean() + x.std() * grid, series * norm.pdf(grid) / x.std(), label="kernel embedding")
        axes.plot(x.mean() + x.std() * grid, norm.pdf(grid) / x.std(), ":", label="Gaussian")
        axes.set(xlabel=name, ylabel="density")
    axes.legend()
    return figure


def main(n_samples: int = 5_000_000) -> lr.Fit:
    """Fit Γ, compare every prediction with the full response, and redraw the figures."""
    system = lr.systems.KuramotoSivashinsky(n_modes=6)
    data = system.simulate(n_samples, random_seed=1)
    fit = lr.fit(data, MODEL, lags=TIMES[:20], conjugate="hermite", conjugate_columns=RESOLVED, random_seed=1)
    print(fit.equilibrium.filter(like="velocity"), fit.compare().round(4).to_string(), sep="\n")

    truth = system.full_response(FORCING, TIMES, observables=U1, random_seed=2)["mean"].values
    predicted = fit.predict_response(FORCING, TIMES)
    predictions = {"reduced model": predicted["mean"].values} | linear_predictions(data)
    for name, curve in predictions.items():
        errors = [np.linalg.norm((curve - truth)[:t]) / np.linalg.norm(truth[:t]) for t in (10, 20, 50)]
        print(f"{name}: relative error to t = 10, 20, 50:", *(f"{error:.2f}" for error in errors))

    figure = Figure(figsize=(11, 4), layout="constrained")
    for k, axes in enumerate(figure.subplots(1, 2)):
        axes.plot(TIMES, truth[:, k], "k", label="full response")
        for name, curve in predictions.items():
            axes.plot(TIMES, curve[:, k], "--", label=name)
        axes.fill_between(
            TIMES, predicted["lower"][:, k], predicted["upper"][:, k], alpha=0.15, label="90% band"
        )
        axes.set(xlabel="t", ylabel=f"change in the mean of {U1[k]}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=6)

    Path("output").mkdir(exist_ok=True)
    density_figure(data).savefig("output/kuramoto_sivashinsky_density.png", dpi=120)
    fit.plot_response().savefig("output/kuramoto_sivashinsky_fit.png", dpi=120)
    figure.savefig("output/kuramoto_sivashinsky_response.png", dpi=120)
    return fit


if __name__ == "__main__":
    main()
