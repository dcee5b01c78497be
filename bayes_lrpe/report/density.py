"""The recorded equilibrium density against the model's."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.inference.calibration import simulate_record
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.report.panels import BACKGROUND, POSTERIOR, Panel, new_axes
from bayes_lrpe.response.modelled import Point
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import LANES

MOST_COLUMNS = 6
_MOST_BINS = 45
GRID = np.linspace(-12, 12, 1201)
"""Standardised values at which a marginal density is given."""


def density_panels(posterior: Posterior) -> tuple[list[Panel], str]:
    """A panel for each of a few recorded columns, and a sentence on where the model's line comes from."""
    measured = posterior.measured
    family, scaling = measured.family, measured.family.scaling
    rows = (
        np.linspace(0, len(family.state.recorded) - 1, min(len(family.state.recorded), MOST_COLUMNS))
        .round()
        .astype(int)
    )
    try:
        densities, origin = marginals(posterior, rows.tolist())
    except DataError as error:
        densities, origin = {}, f"The model's own density is not shown. {error}"
    panels = []
    for row in rows:
        name = (
            f"increment of {scaling.names[row]}" if scaling.channels[row].differenced else scaling.names[row]
        )
        units = (float(scaling.location[row]), float(scaling.scale[row]))
        draw = partial(_draw_density, name, measured.sample[row], densities.get(row), *units)
        if scaling.circle(row) is not None:
            draw = partial(_draw_on_circle, scaling, row, measured.sample[row], densities.get(row))
        panels.append(Panel(f"Histogram and equilibrium density of {name}", draw, (3.2, 2.1)))
    return panels, origin


def marginals(posterior: Posterior, rows: list[int]) -> tuple[dict[int, Array], str]:
    """The least-squares model's density of each recorded row on `GRID`, detector noise included."""
    measured, training = posterior.measured, posterior.training
    family, point = measured.family, point_at(measured, training.space, training.best.u)
    covariance = family.state_covariance(point.theta, point.moments)
    density = family.equilibrium.density(point.moments, covariance)
    if density is None and not isinstance(family.model(point.theta, point.moments), LinearModel):
        return _simulated(posterior, point, rows), "The line is from a short simulation of the fitted model."
    variances = family.equilibrium.covariance(point.moments).diagonal()
    static = measured.statistics.static
    if static and not measured.statistics.are_responses:  # the variance is then a fitted statistic
        fitted = ((measured.values - training.best.residual) * measured.scale)[-len(static) :]
        variances = fitted[[max(exponent) == 2 for exponent in static]]
    result = {row: _normalised(np.exp(-0.5 * GRID**2 / variances[row])) for row in rows}
    if density is not None:
        added, n_positions = variances - covariance.diagonal(), len(density.nodes()[0])
        for row in (row for row in rows if row < n_positions):
            result[row] = _blurred(_marginal(density, row, family.scaling.circle(row)), added[row])
    return result, "The line is the fitted density."


def _simulated(posterior: Posterior, point: Point, rows: list[int]) -> dict[int, Array]:
    scaling = posterior.measured.family.scaling
    length = int(np.clip(30 * scaling.correlation_time, 2000, 8000))
    runs = simulate_record(posterior.training.modelled, point, np.full(LANES, length)).segments
    columns = {row: np.concatenate([run[:, row] for run in runs]) for row in rows}
    return {
        row: _histogram((values - scaling.location[row]) / scaling.scale[row], np.ones(len(values)))
        for row, values in columns.items()
    }


def _marginal(density: Density, row: int, period: float | None) -> Array:
    """From a grid's nodes, which repeat a few levels that may be uneven, or from scattered ones.

    With a `period` it repeats, and integrates to one over each turn.
    """
    nodes, mass = density.masses()
    levels, index = np.unique(nodes[row], return_inverse=True)
    if len(levels) > len(GRID):
        return _histogram(nodes[row], mass)
    weights = np.bincount(index, np.exp(density.nodes()[1]))
    heights = np.bincount(index, mass) / weights
    if period is None:
        return _interpolated(levels, heights)
    return np.interp(GRID, levels, heights, period=period) * weights.sum() / period


def _histogram(values: Array, mass: Array) -> Array:
    heights, edges = np.histogram(values, GRID[::8], weights=mass)
    return _interpolated((edges[1:] + edges[:-1]) / 2, heights)


def _interpolated(levels: Array, heights: Array) -> Array:
    with np.errstate(all="ignore"):  # the far tails underflow
        return _normalised(np.nan_to_num(PchipInterpolator(levels, heights, extrapolate=False)(GRID)))


def _blurred(density: Array, variance: float) -> Array:
    width = np.sqrt(max(variance, 0.0)) / (GRID[1] - GRID[0])
    return gaussian_filter1d(density, width) if width > 0.1 else density


def _normalised(heights: Array) -> Array:
    return heights / max(np.trapezoid(heights, GRID), 1e-300)


def bin_edges(sample: Array) -> Array:
    """Bins that each hold equally many of a digitiser's levels, so that the histogram is not a comb."""
    levels = np.unique(sample[np.abs(sample) < 8])
    if len(levels) < 2:
        return np.linspace(-8, 8, 41)
    step = np.median(np.diff(levels))
    width = step * np.ceil(np.ptp(levels) / np.clip(np.sqrt(len(sample)), 10, _MOST_BINS) / step)
    return np.arange(levels[0] - step / 2, levels[-1] + width, width)


def _draw_on_circle(
    scaling: Scaling, row: int, sample: Array, density: Array | None, figure: Figure, cell: SubplotSpec
) -> None:
    axes, (low, high) = new_axes(figure, cell, scaling.names[row], "", "density"), scaling.usual_range(row)
    location, scale, period = scaling.location[row], scaling.scale[row], high - low
    angles = scaling.positions(row, sample)
    axes.stairs(*np.histogram(angles, _MOST_BINS, (low, high), density=True), fill=True, color=BACKGROUND)
    if density is not None:
        x = np.linspace(low, high, 8 * _MOST_BINS)
        z = ((x - location + period / 2) % period - period / 2) / scale
        axes.plot(x, np.interp(z, GRID, density) / scale, color=POSTERIOR, lw=1.4)


def _draw_density(
    name: str,
    sample: Array,
    density: Array | None,
    location: float,
    scale: float,
    figure: Figure,
    cell: SubplotSpec,
) -> None:
    axes = new_axes(figure, cell, name, "", "density")
    counts, edges = np.histogram(sample, bin_edges(sample))
    low, high = edges[[0, -1]]
    heights = counts / (len(sample) * np.diff(edges) * scale)
    axes.stairs(heights, location + scale * edges, fill=True, color=BACKGROUND)
    if density is not None:
        shown = np.abs(GRID - (low + high) / 2) < (high - low) / 2 + 0.4
        axes.plot(location + scale * GRID[shown], density[shown] / scale, color=POSTERIOR, lw=1.4)
