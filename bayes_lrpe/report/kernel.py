"""The plot of the friction kernel's running integral."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.prediction.kernel import memory_kernel
from bayes_lrpe.report.curves import PROB, Fitted
from bayes_lrpe.report.markup import Html, note, pictures, tag
from bayes_lrpe.report.panels import BACKGROUND, Panel, new_axes
from bayes_lrpe.report.plots import draw_fitted

_POINTS = 60
_EARLIEST, _LATEST = 0.25, 4
"""In samples, and in longest lags."""
_MOST_ENTRIES = 6


def kernel_sections(posterior: Posterior, draws: Draws) -> list[Html]:
    """One section for a model with memory, and none for any other."""
    if posterior.measured.family.memory is None:
        return []
    text = note(
        "The friction that has built up by each time after a change of velocity. It tends to the total",
        f"friction. Blue: the posterior mean and its {PROB:.0%} band. Dashed orange: least squares.",
        "The grey areas lie within one sample and beyond the last fitted lag, where it is an extrapolation.",
    )
    return [tag("section", tag("h2", "Memory"), text, pictures(kernel_panels(posterior, draws)), id="memory")]


def kernel_panels(posterior: Posterior, draws: Draws) -> list[Panel]:
    """A panel for each of the kernel's first entries."""
    dt, last_lag = posterior.measured.family.scaling.dt, float(posterior.measured.statistics.times.max())
    times = np.geomspace(_EARLIEST * dt, _LATEST * last_lag, _POINTS)
    band, panels = memory_kernel(posterior, draws, times, PROB), []
    dimensions = band["mean"].dims[1:]
    for index in list(np.ndindex(band["mean"].shape[1:]))[:_MOST_ENTRIES]:
        entry = band.isel(dict(zip(dimensions, index, strict=True)))
        fitted = Fitted(times, *(entry[key].values for key in ("least_squares", "mean", "lower", "upper")))
        title = ", ".join(f"{name} {entry[name].item()}" for name in dimensions)
        description = f"Running integral of the friction kernel against time, with its band. {title}".strip()
        panels.append(Panel(description, partial(_draw, title, fitted, dt, last_lag)))
    return panels


def _draw(title: str, fitted: Fitted, dt: float, last_lag: float, figure: Figure, cell: SubplotSpec) -> None:
    axes = new_axes(figure, cell, title, "time", "integral of the kernel")
    axes.axhline(0, color=BACKGROUND, lw=0.8, zorder=0)
    for span in ((fitted.times[0], dt), (last_lag, fitted.times[-1])):
        axes.axvspan(*span, color=BACKGROUND, alpha=0.45, lw=0, zorder=0)
    draw_fitted(axes, fitted)
    axes.set(xscale="log", xlim=fitted.times[[0, -1]])
