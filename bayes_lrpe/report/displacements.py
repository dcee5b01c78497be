"""Plots of a fit to displacements: the curves, and the estimate against the lag."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from bayes_lrpe.inference.estimate import LagScan
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.report.curves import Curve
from bayes_lrpe.report.panels import DATA, LEAST_SQUARES, POSTERIOR, Panel, new_axes
from bayes_lrpe.support.arrays import Array

_TICKS = {0.7: (1, 1.5, 2, 3, 5, 7), 2.0: (1, 2, 5), np.inf: (1,)}
"""Where a logarithmic axis has its ticks, by the most decades that it spans."""


def fitted_lags(posterior: Posterior) -> Array:
    """The lags, as times, whose displacements were fitted. In a fit to responses these are all the lags."""
    statistics, scan = posterior.measured.statistics, posterior.training.scan
    lags = statistics.all_lags if scan is None else statistics.displacements.rungs[scan.chosen]
    return np.array(lags) * statistics.scaling.dt


def displacement_panels(posterior: Posterior, curves: list[Curve], most: int) -> list[Panel]:
    """A panel for each of `most` curves: the first, and others spread evenly over the rest."""
    chosen = np.linspace(0, len(curves) - 1, min(most, len(curves))).round().astype(int)
    return [
        Panel(
            f"Measured and fitted {curves[k].names[0]} against lag, with residuals",
            partial(_draw_curve, curves[k], fitted_lags(posterior), _lag_label(posterior, "lag")),
            (4.0, 3.6),
        )
        for k in chosen
    ]


def scan_panels(posterior: Posterior) -> list[Panel]:
    """The estimate on each rung of lags; none if there was no choice."""
    scan, statistics = posterior.training.scan, posterior.measured.statistics
    if scan is None or len(scan.rates) < 2:
        return []
    leading = posterior.training.space.shown[0]
    name = leading.name if leading.unit.size == 1 else f"typical {leading.name}"
    times = statistics.scaling.dt * np.array([rung[-1] for rung in statistics.displacements.rungs])
    label = _lag_label(posterior, "longest fitted lag")
    draw = partial(_draw_scan, scan, times[: len(scan.rates)], name, label)
    return [Panel(f"The estimate of {name} against the lag, with the choice marked", draw, (4.7, 3.0))]


def _lag_label(posterior: Posterior, text: str) -> str:
    unit = posterior.measured.time_unit
    return text if unit is None else f"{text} ({unit})"


def _draw_scan(scan: LagScan, times: Array, name: str, label: str, figure: Figure, cell: SubplotSpec) -> None:
    axes = new_axes(figure, cell, "the estimate against the lag", label, name)
    rate, error = scan.rates[scan.chosen], scan.errors[scan.chosen]
    axes.axhspan(rate - error, rate + error, color=POSTERIOR, alpha=0.2, lw=0)
    axes.errorbar(times, scan.rates, scan.errors, fmt="o", color=DATA, ms=3.5, elinewidth=0.8)
    axes.plot(times[scan.chosen], rate, "o", color=POSTERIOR, mfc="none", ms=12, mew=2, label="chosen")
    axes.annotate(
        "chosen",
        (times[scan.chosen], rate),
        (0, 10),
        textcoords="offset points",
        ha="center",
        fontsize=9,
        color=POSTERIOR,
    )
    reach = np.minimum(scan.errors, rate / 2)  # a vague rung's error would dwarf the rest
    low, high = (scan.rates - reach).min(), (scan.rates + reach).max()
    axes.set_ylim(low - 0.1 * (high - low), high + 0.2 * (high - low))
    axes.margins(x=0.09)
    _logarithmic_lags(axes, times)


def _draw_curve(curve: Curve, used: Array, label: str, figure: Figure, cell: SubplotSpec) -> None:
    cells, fitted = cell.subgridspec(2, 1, height_ratios=[2, 1], hspace=0), curve.fitted
    top = new_axes(figure, cells[0], curve.names[0], "", "½ mean squared change")
    bottom = new_axes(figure, cells[1], "", label, "residual, %")
    bottom.sharex(top)
    top.fill_between(fitted.times, fitted.lower, fitted.upper, color=POSTERIOR, alpha=0.25, lw=0)
    top.plot(fitted.times, fitted.mean, color=POSTERIOR, lw=1.4, label="posterior mean")
    top.plot(fitted.times, fitted.least_squares, "--", color=LEAST_SQUARES, lw=1.4, label="least squares")
    bottom.axhline(0, color=POSTERIOR, lw=1)
    is_fitted = np.isclose(fitted.times[:, None], used, rtol=1e-9, atol=0.0).any(axis=1)
    percent = 100 / fitted.mean
    for shown, face, text in ((is_fitted, DATA, "fitted lags"), (~is_fitted, "white", "lags that test")):
        style: dict[str, Any] = {
            "fmt": "o",
            "color": DATA,
            "mfc": face,
            "ms": 4.5,
            "elinewidth": 0.8,
            "zorder": 3,
        }
        times, residuals = fitted.times[shown], (curve.values - fitted.mean) * percent
        top.errorbar(times, curve.values[shown], curve.se[shown], label=text, **style)
        bottom.errorbar(times, residuals[shown], (curve.residual_se * percent)[shown], **style)
    top.set_yscale("log")
    _plain_ticks(top.yaxis, curve.values[curve.values > 0])
    _logarithmic_lags(bottom, fitted.times)
    top.tick_params(labelbottom=False)


def _logarithmic_lags(axes: Axes, times: Array) -> None:
    axes.set_xscale("log")
    _plain_ticks(axes.xaxis, times)


def _plain_ticks(axis: Axis, values: Array) -> None:
    """Labels such as 0.01, which are also far quicker to draw than powers of ten."""
    decades = np.log10(values.max() / values.min())
    places = next(places for most, places in _TICKS.items() if decades <= most)
    axis.set_major_locator(LogLocator(subs=places, numticks=8))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_locator(NullLocator())
