"""The free energy and the diffusion coefficient along the positions, with their bands."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.potentials import Particle, positions_density
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.prediction.joint import best_and_draws
from bayes_lrpe.response.modelled import Point
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

PROFILES = ("free_energy", "diffusion")
_DRAWS = {1: 400, 2: 100}
_POINTS = {1: 101, 2: 41}
"""Per axis, by default."""


def profile(posterior: Posterior, draws: Draws, name: str, at: Any, prob: float) -> xr.Dataset:
    """See `Fit.profile`."""
    family, quantiles = posterior.measured.family, central_interval(prob)
    if name not in PROFILES:
        raise unknown_name("profile", name, PROFILES)
    dynamics = family.dynamics
    if not isinstance(dynamics, Particle) or dynamics.is_free or family.state.variable_behind(0) is None:
        raise DataError("A profile needs an Overdamped or Langevin model in a potential, with one mode.")
    if dynamics.dimension not in _POINTS:
        raise DataError("A profile needs one or two positions.")
    scaling = family.scaling.select(slice(dynamics.dimension))
    grid = _grid(family, scaling.names, at)
    physical = np.array([column.values.ravel() for column in xr.broadcast(*(grid[n] for n in scaling.names))])
    z = (physical - scaling.location[:, None]) / scaling.scale[:, None]
    points = best_and_draws(posterior, draws, _DRAWS[dynamics.dimension])
    values = (_free_energies if name == "free_energy" else _diffusions)(family, points, z)
    lower, upper = np.quantile(values[1:], quantiles, axis=0)
    band = {"mean": values[1:].mean(axis=0), "lower": lower, "upper": upper, "least_squares": values[0]}
    dims = tuple(dict.fromkeys(grid[n].dims[0] for n in scaling.names))
    shape = [grid.sizes[dim] for dim in dims]
    return grid.assign({key: (dims, value.reshape(shape)) for key, value in band.items()}).assign_attrs(
        prob=prob
    )


def _grid(family: Family[Any], names: tuple[str, ...], at: Any) -> xr.Dataset:
    """The positions as coordinates: one dimension per column, or `point` for a list of pairs."""
    scaling = family.scaling
    axes = {
        name: np.linspace(scaling.low[i], scaling.high[i], _POINTS[len(names)])
        for i, name in enumerate(names)
    }
    if at is None or isinstance(at, Mapping) or len(names) == 1:
        given = {} if at is None else at if isinstance(at, Mapping) else {names[0]: at}
        for name, values in given.items():
            if name not in names:
                raise unknown_name("column in at", name, names)
            axes[name] = _positions(values, ())
        return xr.Dataset(coords=axes)
    pairs = _positions(at, (len(names),))
    return xr.Dataset(coords={name: ("point", column) for name, column in zip(names, pairs.T, strict=True)})


def _positions(values: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.array(values, dtype=float, ndmin=1 + len(shape))
        if array.size and array.shape[1:] == shape and np.isfinite(array).all():
            return array
    except (TypeError, ValueError):
        pass
    kind = "pairs of positions, or a mapping from each column to its positions" if shape else "positions"
    raise DataError(f"at must be a list of finite {kind}; got {values!r:.80}.")


def _density(family: Family[Any], point: Point) -> Density:
    covariance = family.state_covariance(point.theta, point.moments)
    return positions_density(family.equilibrium, point.moments, covariance, family.dynamics.dimension)


def _free_energies(family: Family[Any], points: list[Point], z: Array) -> Array:
    """−log ρ, from its value where that of least squares is lowest; NaN beyond a wall. Shape (point, z)."""
    densities = [_density(family, point) for point in points]
    candidates = np.hstack([densities[0].nodes()[0], z])
    lowest = candidates[:, [densities[0].log_density(candidates).argmax()]]
    values = np.array([density.log_density(lowest) - density.log_density(z) for density in densities])
    return np.where(_is_beyond_walls(densities[0], z), np.nan, values)


def _diffusions(family: Family[Any], points: list[Point], z: Array) -> Array:
    if len(z) > 1 or "diffusion" not in points[0].theta:
        raise DataError(
            "The profile of diffusion needs an Overdamped model of one position, without memory. For "
            "others, see compare() and derived()."
        )
    values = np.empty((len(points), z.shape[1]))
    for row, point in zip(values, points, strict=True):
        model = family.model(point.theta, points[0].moments)
        row[:] = (
            model.diffusion_at(z)[0, 0] if isinstance(model, OverdampedModel) else point.theta["diffusion"]
        )
    values *= family.scaling.scale[0] ** 2 / family.scaling.dt
    return np.where(_is_beyond_walls(_density(family, points[0]), z), np.nan, values)


def _is_beyond_walls(density: Density, z: Array) -> Array:
    beyond = np.zeros(z.shape[1], dtype=bool)
    for row in density.walls:
        axis = density.axes[row]
        beyond |= np.abs(z[row] - np.clip(z[row], axis.low, axis.high)) > 1e-6 * axis.width
    return beyond
