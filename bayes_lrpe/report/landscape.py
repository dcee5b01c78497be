"""The free energy and D(x) along the positions: where they are shown, their landmarks, and their plots."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.potentials import Particle
from bayes_lrpe.report.curves import PROB, Fitted
from bayes_lrpe.report.panels import DATA, Panel, new_axes
from bayes_lrpe.report.plots import draw_fitted
from bayes_lrpe.support.arrays import Array

_POINTS = {1: 181, 2: 61}
"""Per axis, by the number of positions."""
_SHALLOWEST = 0.5
"""In kT. A lower barrier than this, or than the width of its band, does not part two wells."""
_HIGHEST = 12.0
"""In kT. No record visits such places, so a map leaves them blank."""
_VAGUEST = 3.0
"""In kT. Where the band is wider than this, the record does not give the free energy."""


def shown_profiles(family: Family[Any]) -> list[str]:
    """The names, for `Fit.profile`, of those profiles that say more than the parameters do."""
    dynamics = family.dynamics
    if not isinstance(dynamics, Particle) or dynamics.is_free or dynamics.dimension not in _POINTS:
        return []
    names = [] if dynamics.is_gaussian else ["free_energy"]
    return [*names, "diffusion"] if "knots" in family.scaling.learned else names


def usual_positions(family: Family[Any]) -> dict[str, Array]:
    """An even grid over the `Scaling.usual_range` of each position."""
    scaling, size = family.scaling, family.dynamics.dimension
    return {scaling.names[row]: np.linspace(*scaling.usual_range(row), _POINTS[size]) for row in range(size)}


def landmarks(free_energy: xr.Dataset, is_periodic: bool) -> list[tuple[str, xr.Dataset]]:
    """Each "well" and "barrier" that the record resolves on the `usual_positions` of one column."""
    (name,) = free_energy["mean"].dims
    heights, widths = free_energy["mean"].values, (free_energy["upper"] - free_energy["lower"]).values
    lowest, size = int(np.nanargmin(heights)), len(heights)
    if is_periodic:  # the last position is the first again
        walks = [(lowest + np.arange(size)) % (size - 1)]
    else:
        walks = [np.arange(lowest, size), np.arange(lowest, -1, -1)]
    kinds = {lowest: "well"}
    for walk in walks:
        extreme, is_rising = lowest, True
        for k in walk.tolist():
            onward = heights[k] - heights[extreme] if is_rising else heights[extreme] - heights[k]
            if onward > 0:
                extreme = k
            elif -onward > max(_SHALLOWEST, abs(widths[extreme] - widths[k])):
                kinds[extreme] = "barrier" if is_rising else "well"
                extreme, is_rising = k, not is_rising
        if not is_rising:
            kinds[extreme] = "well"
    return [(kinds[k], free_energy.isel({name: k})) for k in sorted(kinds)]


def free_energy_panels(band: xr.Dataset) -> list[Panel]:
    """A curve with its band; for two positions, a map of the mean and one of the band's width."""
    names = [str(name) for name in band["mean"].dims]
    if len(names) == 1:
        draw = partial(_draw_free_energy, band)
        return [Panel(f"The free energy against {names[0]}, with its band", draw, (4.7, 3.0))]
    width = band["upper"] - band["lower"]
    is_known = (band["mean"] < _HIGHEST) & (width < max(_VAGUEST, 2 * float(width.quantile(0.1))))
    maps = (("free energy", band["mean"], "viridis"), (f"width of its {PROB:.0%} band", width, "Blues"))
    return [
        Panel(
            f"Map over {' and '.join(names)} of the {title}",
            partial(_draw_map, title, values.where(is_known), colours),
            (4.7, 3.7),
        )
        for title, values, colours in maps
    ]


def diffusion_panel(band: xr.Dataset, scaling: Scaling) -> Panel:
    """D(x) with its band, above a tick for each knot."""
    knots = scaling.positions(0, np.array(scaling.learned["knots"]))
    text = f"The diffusion coefficient against {scaling.names[0]}, with its band"
    return Panel(text, partial(_draw_diffusion, band, knots), (5.6, 3.2))


def _draw_band(band: xr.Dataset, title: str, ylabel: str, figure: Figure, cell: SubplotSpec) -> Axes:
    (name,) = band["mean"].dims
    axes, x = new_axes(figure, cell, title, str(name), ylabel), band[name].values
    draw_fitted(axes, Fitted(x, *(band[key].values for key in ("least_squares", "mean", "lower", "upper"))))
    axes.set_xlim(x[0], x[-1])
    axes.locator_params(nbins=6)
    return axes


def _draw_free_energy(band: xr.Dataset, figure: Figure, cell: SubplotSpec) -> None:
    axes = _draw_band(band, "free energy", "kT", figure, cell)
    top = min(axes.get_ylim()[1], 1.3 * float(band["least_squares"].max()) + _SHALLOWEST)
    axes.set_ylim(max(axes.get_ylim()[0], -top / 2), top)  # a band can be huge where samples are few


def _draw_diffusion(band: xr.Dataset, knots: Array, figure: Figure, cell: SubplotSpec) -> None:
    axes = _draw_band(band, "diffusion coefficient", "D", figure, cell)
    axes.plot(knots, 0 * knots, "|", color=DATA, ms=12)
    axes.set_ylim(0, min(1.08 * float(band["upper"].max()), 2 * float(band["mean"].max())))


def _draw_map(title: str, values: xr.DataArray, colours: str, figure: Figure, cell: SubplotSpec) -> None:
    first, second = map(str, values.dims)
    axes = new_axes(figure, cell, title, first, second)
    filled = axes.contourf(values[first], values[second], values.values.T, 12, cmap=colours)
    bar = figure.colorbar(filled, ax=axes)
    bar.set_label("kT", fontsize=9)
    bar.ax.tick_params(labelsize=9)
