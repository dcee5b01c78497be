"""The two main plots: the fitted response, and each parameter's posterior."""

from functools import partial
from math import ceil, sqrt
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval, entry_draws, sandwich_errors
from bayes_lrpe.report.curves import PROB, Curve, Curves, Fitted, fitted_curves
from bayes_lrpe.report.displacements import displacement_panels
from bayes_lrpe.report.panels import (
    BACKGROUND,
    DATA,
    LEAST_SQUARES,
    POSTERIOR,
    Panel,
    arrange,
    name_rows,
    new_axes,
)
from bayes_lrpe.support.arrays import Array

MOST_CURVES = 36
_MOST_CROSSINGS = 24
"""A curve that changes sign more often than this is too dense to follow in one panel."""
_BAND = f"{PROB:.0%} posterior band"
_SCATTER = f"{PROB:.0%} expected scatter"
_POINTS: dict[str, Any] = {"fmt": "o", "color": DATA, "ms": 3.5, "elinewidth": 0.8, "zorder": 3}
_MEASURED = "measured ± standard error"


def response_figure(posterior: Posterior, draws: Draws) -> Figure:
    """The measured response with both fits and the band, above its residuals.

    A matrix of curves keeps its shape: a row per observable and a column per force. Any displacements follow.
    """
    statistics = posterior.measured.statistics
    curves, n_pairs = fitted_curves(posterior, draws), len(statistics.pairs)
    panels = response_panels(posterior, curves, MOST_CURVES)
    panels += displacement_panels(posterior, curves.displacements, MOST_CURVES)
    is_matrix = (
        1 < len(statistics.perturbations) < n_pairs <= MOST_CURVES and len(statistics.perturbations) <= 6
    )
    figure = arrange(
        panels, len(statistics.perturbations) if is_matrix else ceil(sqrt(len(panels))), legend=True
    )
    if n_pairs > MOST_CURVES:
        figure.suptitle(f"The {MOST_CURVES} of {n_pairs} curves that fit worst", fontsize=11)
    return figure


def posterior_figure(posterior: Posterior, draws: Draws) -> Figure:
    """Each parameter's posterior, with the least-squares estimate and its standard error marked."""
    panels = posterior_panels(posterior, draws)
    shape = posterior.training.space.shown[0].unit.shape
    columns = shape[-1] if shape and 1 < shape[-1] <= 6 else ceil(sqrt(len(panels)))
    return arrange(panels, columns, legend=True)


def response_panels(posterior: Posterior, every: Curves, most: int) -> list[Panel]:
    """A panel for each of the `most` curves that fit worst, then one for the static moments."""
    curves, static = every.responses, every.static
    kind = "correlation of increments" if not posterior.measured.statistics.are_responses else "response"
    panels = []
    for k in sorted(np.argsort([-curve.misfit for curve in curves])[:most]):
        curve = curves[k]
        name, times, crossings = curve.names[0], curve.fitted.times, _crossings(curve.line)
        text = f"Measured and fitted {kind} {name} against lag, with residuals"
        views = [(name, np.inf, "linear")]
        if len(crossings) > _MOST_CROSSINGS:
            views = [(name, np.inf, "log" if np.median(times) < times[-1] / 4 else "linear")]
            if len(curves) <= 2 and times[0] < crossings[_MOST_CROSSINGS // 2]:
                views.insert(0, (f"{name}, first lags", crossings[_MOST_CROSSINGS // 2], "linear"))
        for title, end, scale in views:
            draw = partial(_draw_curve, curve, title, kind, end, scale)
            panels.append(Panel(f"{text}, at the first lags" if end < np.inf else text, draw, (4.0, 3.6)))
    if static is not None:
        size = (4.0, max(3.6, 1 + 0.17 * len(static.names)))
        panels.append(Panel("Measured and fitted static moments", partial(_draw_static, static), size))
    return panels


def posterior_panels(posterior: Posterior, draws: Draws) -> list[Panel]:
    """A histogram for each parameter entry, and for τ."""
    training = posterior.training
    labels, values = entry_draws(posterior, draws)
    estimates = dict(
        enumerate(zip(training.space.flat(training.best.u), sandwich_errors(training), strict=True))
    )
    return [
        Panel(
            f"Histogram of the posterior of {label}",
            partial(_draw_posterior, label, values[..., k].ravel(), estimates.get(k)),
            (3.2, 2.1),
        )
        for k, label in enumerate(labels)
    ]


def draw_fitted(axes: Axes, fitted: Fitted, width: float = 1.4) -> None:
    """The band, the posterior mean and the least-squares curve."""
    axes.fill_between(
        fitted.times, fitted.lower, fitted.upper, color=POSTERIOR, alpha=0.25, lw=0, label=_BAND
    )
    axes.plot(fitted.times, fitted.mean, color=POSTERIOR, lw=width, label="posterior mean")
    axes.plot(fitted.times, fitted.least_squares, "--", color=LEAST_SQUARES, lw=width, label="least squares")


def _crossings(line: Fitted) -> Array:
    return line.times[1:][np.diff(np.sign(line.least_squares)) != 0]


def _draw_curve(
    curve: Curve, title: str, kind: str, end: float, scale: str, figure: Figure, cell: SubplotSpec
) -> None:
    cells = cell.subgridspec(2, 1, height_ratios=[2, 1], hspace=0)
    top, bottom = (
        new_axes(figure, cells[0], title, "", kind),
        new_axes(figure, cells[1], "", "lag", "residual"),
    )
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    top.xaxis.get_offset_text().set_visible(False)
    shown = curve.fitted.times <= end
    fitted, values, se, scatter = (
        curve.fitted[shown],
        curve.values[shown],
        curve.se[shown],
        curve.scatter[shown],
    )
    points: dict[str, Any] = _POINTS | {"ms": 3.5 if len(values) < 50 else 2}
    top.axhline(0, color=BACKGROUND, lw=0.8, zorder=0)
    line = curve.line[curve.line.times <= end]
    draw_fitted(top, line, width=0.5 if len(_crossings(line)) > _MOST_CROSSINGS else 1.4)
    top.errorbar(fitted.times, values, se, label=_MEASURED, **points)
    bottom.fill_between(fitted.times, -scatter, scatter, color=BACKGROUND, lw=0, label=_SCATTER)
    bottom.axhline(0, color=POSTERIOR, lw=1)
    bottom.plot(fitted.times, fitted.least_squares - fitted.mean, "--", color=LEAST_SQUARES, lw=1)
    bottom.errorbar(fitted.times, values - fitted.mean, se, **points)
    if scale == "log":
        top.set_xscale("log")
    else:
        top.set_xlim(left=0)


def _draw_static(static: Curve, figure: Figure, cell: SubplotSpec) -> None:
    cells = cell.subgridspec(1, 2)
    left = new_axes(figure, cells[0], "static moments", "standardised value")
    right = new_axes(figure, cells[1], "", "residual")
    fitted, rows = static.fitted, np.arange(len(static.names))
    right.barh(rows, 2 * static.scatter, 0.8, -static.scatter, color=BACKGROUND)
    for axes, origin in ((left, 0.0), (right, fitted.mean)):
        axes.barh(rows, fitted.upper - fitted.lower, 0.5, fitted.lower - origin, color=POSTERIOR, alpha=0.25)
        axes.plot(fitted.mean - origin, rows, "|", color=POSTERIOR, ms=12)
        axes.plot(fitted.least_squares - origin, rows, "x", color=LEAST_SQUARES, ms=6)
        axes.errorbar(static.values - origin, rows, xerr=static.se, **_POINTS)
        axes.use_sticky_edges = False
        axes.locator_params(axis="x", nbins=2)
    name_rows(left, [name.removeprefix("mean of ") for name in static.names], 16)
    name_rows(right, [""] * len(rows))


def _draw_posterior(
    label: str, values: Array, estimate: tuple[float, float] | None, figure: Figure, cell: SubplotSpec
) -> None:
    axes = new_axes(figure, cell, label)
    axes.spines["left"].set_visible(False)
    axes.set_yticks([])
    counts, edges = np.histogram(values, 35)
    heights = counts / counts.max()
    axes.stairs(heights, edges, fill=True, color=POSTERIOR, alpha=0.3, label="posterior")
    interval = np.quantile(values, central_interval(PROB))
    axes.plot(interval, [0.06, 0.06], color=POSTERIOR, lw=2.5, label=f"mean and {PROB:.0%} interval")
    axes.plot(values.mean(), 0.06, "o", color=POSTERIOR)
    if estimate is not None:
        axes.axvline(estimate[0], color=LEAST_SQUARES, ls="--", lw=1)
        marked = "least squares ± standard error"
        axes.errorbar(estimate[0], 1.1, xerr=estimate[1], fmt="s", ms=4, color=LEAST_SQUARES, label=marked)
    # The error of a parameter that the data do not determine can dwarf its posterior.
    (low, high), reach = axes.get_xlim(), 2 * (edges[-1] - edges[0])
    ends = [edges[0], edges[-1], *(estimate or ())[:1]]
    axes.set(xlim=(max(low, min(ends) - reach), min(high, max(ends) + reach)), ylim=(0, 1.2))
