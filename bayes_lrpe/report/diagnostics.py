"""Plots of the sampler and of the surrogate."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from bayes_lrpe.inference.estimate import Training
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import entry_draws
from bayes_lrpe.report.curves import thinned
from bayes_lrpe.report.panels import (
    BACKGROUND,
    CHAINS,
    LEAST_SQUARES,
    POSTERIOR,
    Panel,
    name_rows,
    new_axes,
    plain,
)
from bayes_lrpe.support.arrays import Array

MOST_PAIRED = 4
MOST_INDICES = 12


def trace_panels(posterior: Posterior, draws: Draws, entries: Sequence[int]) -> list[Panel]:
    """The chains of some entries of `entry_draws`."""
    labels, values = entry_draws(posterior, draws)
    return [
        Panel(
            f"Trace of each chain for {labels[k]}",
            partial(_draw_trace, labels[k], values[..., k]),
            (3.2, 2.0),
        )
        for k in entries
    ]


def pair_panels(posterior: Posterior, draws: Draws) -> list[Panel]:
    """One triangle of scatter plots for the most strongly correlated entries; none for a lone parameter."""
    labels, values = entry_draws(posterior, draws)
    if len(labels) < 2:
        return []
    values = values.reshape(-1, len(labels))
    chosen = _most_correlated(values)
    diverging = draws.stats["diverging"].values.ravel() > 0 if "diverging" in draws.stats else slice(0)
    names, side = [labels[k] for k in chosen], max(3.2, 1.7 * (len(chosen) - 1) + 0.6)
    draw = partial(_draw_pairs, names, thinned(values[:, chosen], 1000), values[diverging][:, chosen])
    return [
        Panel(f"Scatter plots of posterior draws for each pair of {', '.join(names)}", draw, (side, side))
    ]


def surrogate_panels(training: Training) -> list[Panel]:
    """The surrogate against the model on held-out nodes, and the Sobol indices."""
    rows = min(training.space.size, MOST_INDICES)
    return [
        Panel("The surrogate's error on held-out nodes", partial(_draw_validation, training)),
        Panel("Bars of the Sobol indices", partial(_draw_sobol, training), (4.0, max(2.8, 1 + 0.3 * rows))),
    ]


def _most_correlated(values: Array) -> list[int]:
    centred = values - values.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    first, second = np.triu_indices(values.shape[1], 1)
    order = np.argsort(-np.abs(centred.T @ centred)[first, second])
    return sorted(list(dict.fromkeys(np.transpose([first, second])[order].ravel().tolist()))[:MOST_PAIRED])


def _draw_trace(label: str, chains: Array, figure: Figure, cell: SubplotSpec) -> None:
    axes = new_axes(figure, cell, label, "draw")
    steps = thinned(np.arange(chains.shape[1]), 250)
    for k, chain in enumerate(chains[:16]):
        axes.plot(steps, chain[steps], color=CHAINS[k % len(CHAINS)], lw=0.5, alpha=0.8)


def _draw_pairs(names: list[str], values: Array, divergent: Array, figure: Figure, cell: SubplotSpec) -> None:
    n = len(names) - 1
    cells = cell.subgridspec(n, n)
    for row, column in np.transpose(np.tril_indices(n)).tolist():
        axes = new_axes(figure, cells[row, column])
        axes.plot(values[:, column], values[:, row + 1], ".", color=POSTERIOR, ms=3, alpha=0.5, mew=0)
        axes.plot(divergent[:, column], divergent[:, row + 1], "x", color=LEAST_SQUARES, ms=4)
        axes.locator_params(nbins=2)
        axes.tick_params(labelsize=8)
        axes.set_xlabel(plain(names[column], 22), fontsize=8, labelpad=12)
        axes.set_ylabel(plain(names[row + 1], 22), fontsize=8)
        axes.label_outer()


def _draw_validation(training: Training, figure: Figure, cell: SubplotSpec) -> None:
    surrogate = training.surrogate
    axes = new_axes(
        figure, cell, "held-out nodes", "model's statistic, scaled", "error / data's standard error"
    )
    errors = (surrogate.errors / np.sqrt(np.maximum(training.data.covariance.diagonal(), 1e-300))).ravel()
    shown = np.append(thinned(np.arange(len(errors)), 1500), np.abs(errors).argmax())
    axes.axhline(0, color=BACKGROUND, lw=0.8)
    axes.plot(surrogate.held_out_values.ravel()[shown], errors[shown], ".", color=POSTERIOR, ms=3, alpha=0.6)


def _draw_sobol(training: Training, figure: Figure, cell: SubplotSpec) -> None:
    first, total = training.surrogate.sobol_indices()
    order = np.argsort(-total)[:MOST_INDICES]
    axes = new_axes(figure, cell, "Sobol indices", "share of variance")
    axes.barh(np.arange(len(order)), total[order], 0.7, color=POSTERIOR, alpha=0.3)
    axes.barh(np.arange(len(order)), first[order], 0.35, color=POSTERIOR)
    name_rows(axes, [training.space.coordinate_labels[k] for k in order])
