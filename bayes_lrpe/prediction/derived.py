"""The numbers that users quote: periods, decay times, friction and stiffness, with their intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.prediction.joint import best_and_draws, joint_draws
from bayes_lrpe.prediction.modes import find_modes
from bayes_lrpe.response.modelled import Point
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

COLUMNS = ("least_squares", "least_squares_se", "mean", "sd", "lower", "upper", "overdamped")
THERMAL = ("stiffness", "friction")
"""These are proportional to kT."""

_DRAWS = 1000
"""The ends of a 90% interval are then known to a fifteenth of a standard deviation."""
_DENSITY_DRAWS = 400
"""Fewer where each needs a density to be fitted."""
_CIRCLE_POINTS = 512
"""Many to each cell of a spline."""
_SLOPE_STEP = 0.01
"""In standard errors."""
_LEAST_VARIANCE = 0.2
"""The share of the record's variance that a draw keeps at least. The normal law of a short record's moments
reaches zero, where a stiffness would be infinite."""


class Quantity(NamedTuple):
    """One row of `Fit.derived` in the data's units, with kT = 1.

    `entry` names the mode, or the row and column of a matrix. `draws` are infinite for the period of a mode
    that is overdamped.
    """

    name: str
    entry: tuple[str, ...]
    least_squares: float
    least_squares_se: float
    draws: Array

    @property
    def label(self) -> str:
        """As in `Fit.compare`."""
        return f"{self.name}[{', '.join(self.entry)}]" if self.entry else self.name


@dataclass(frozen=True, eq=False)
class Derived:
    """Every quantity that applies to a fit."""

    quantities: list[Quantity]

    def table(self, prob: float, kT: float | None) -> pd.DataFrame:
        """See `Fit.derived`."""
        quantiles, energy = central_interval(prob), checked_energy(kT)
        rows = {}
        for quantity in self.quantities:
            factor = energy if quantity.name in THERMAL else 1.0
            if factor is not None:
                overdamped = np.isinf(quantity.draws).mean() if quantity.name == "period" else np.nan
                rows[quantity.label] = [*factor * _summary(quantity, quantiles), overdamped]
        index = pd.Index(list(rows), name="quantity", dtype=str)
        return pd.DataFrame(list(rows.values()), index, list(COLUMNS), dtype=float)


def checked_energy(kT: Any) -> float | None:
    """Return `kT` as a float, or refuse it."""
    if kT is None:
        return None
    if isinstance(kT, bool) or not isinstance(kT, Real) or not 0 < float(kT) < np.inf:
        raise DataError(f"kT must be a positive energy, such as 4.11e-21 for joules at 298 K; got {kT!r}.")
    return float(kT)


def derive(posterior: Posterior, draws: Draws) -> Derived:
    """Evaluate the model at the least-squares estimate, around it, and at joint draws."""
    measured, training = posterior.measured, posterior.training
    family, best = measured.family, point_at(measured, training.space, training.best.u)
    if family.linearised(best.theta, best.moments) is None:
        return Derived([])
    model, (neighbours, weights) = family.model(best.theta, best.moments), _neighbours(posterior, best)
    is_linear, drawn = isinstance(model, LinearModel), slice(1 + len(neighbours), None)

    def quantity(name: str, entry: tuple[str, ...], values: Array) -> Quantity:
        above, below = np.split(values[1 : drawn.start], 2)
        variance = (above - below) @ weights @ (above - below)
        error = np.sqrt(variance) if np.isfinite(variance) else np.nan
        return Quantity(name, entry, values[0], error, values[drawn])

    quantities = []
    if isinstance(model, OverdampedModel) and len(model.diffusion) == 1 and family.scaling.circle(0):
        points = [best, *neighbours, *best_and_draws(posterior, draws, _DENSITY_DRAWS)[1:]]
        quantities.append(quantity("diffusion", (), np.array([_around_circle(family, p) for p in points])))
    if is_linear or family.mechanics is not None:
        models = _physical(family, [best, *neighbours, *_linear_draws(posterior, draws)])
        with np.errstate(divide="ignore", invalid="ignore"):  # an overdamped mode has an infinite period
            quantities += [quantity(*row) for row in _values(family, models, is_linear, drawn)]
    if family.mechanics is None and (memory := family.memory) is not None:
        points = [best, *neighbours, *_linear_draws(posterior, draws)]
        totals = np.array([memory.integral(point.theta, np.array([np.inf])).ravel() for point in points])
        for entry, values in zip(product(*memory.coords.values()), totals.T, strict=True):
            quantities.append(quantity("total_friction", tuple(map(str, entry)), values))
    return Derived(quantities)


def _linear_draws(posterior: Posterior, draws: Draws) -> list[Point]:
    """Joint draws of which only the nearest linear model is needed, so that no density has to be fitted."""
    measured, training = posterior.measured, posterior.training
    least = _LEAST_VARIANCE * measured.family.equilibrium.covariance(measured.moments)

    def keeps_variance(family: Family[Any], theta: Values, moments: Moments) -> bool:
        return bool(np.linalg.eigvalsh(family.equilibrium.covariance(moments) - least)[0] > 0)

    u = draws.coordinates(posterior)
    rng = np.random.default_rng([training.modelled.seed, Stream.JOINT_DRAWS])
    return joint_draws(posterior, u, _DRAWS, rng, keeps_variance)


def _around_circle(family: Family[Any], point: Point) -> float:
    """The long-time diffusion in a periodic potential, 1 / (⟨ρ⟩ ⟨1/Dρ⟩) of Lifson and Jackson."""
    model, scaling = family.model(point.theta, point.moments), family.scaling
    assert isinstance(model, OverdampedModel)
    z = np.linspace(0.0, scaling.circle(0) or 0.0, _CIRCLE_POINTS, endpoint=False)[None]
    density = np.exp(model.density.log_density(z))
    resistance = np.mean(density) * np.mean(1 / (model.diffusion_at(z)[0, 0] * density))
    return float(scaling.scale[0] ** 2 / scaling.dt / resistance)


def _summary(quantity: Quantity, quantiles: list[float]) -> Array:
    """The interval counts every draw. The mean and its deviation can count only the finite ones."""
    finite = quantity.draws[np.isfinite(quantity.draws)]
    moments = [finite.mean(), finite.std(ddof=1)] if len(finite) > 1 else [np.inf, np.nan]
    interval = np.quantile(quantity.draws, quantiles, method="nearest")
    return np.array([quantity.least_squares, quantity.least_squares_se, *moments, *interval])


def _neighbours(posterior: Posterior, best: Point) -> tuple[list[Point], Array]:
    """Points above and then below `best` in each coordinate and each direction of the equilibrium.

    With them comes the matrix that turns a quantity's differences into its sandwich variance.
    """
    measured, training = posterior.measured, posterior.training
    space, gain, data = training.space, training.gain, training.data
    link = gain @ data.coupling.T
    covariance = np.block([[training.coordinate_covariance(gain), link], [link.T, np.eye(len(link.T))]])
    se = np.sqrt(covariance.diagonal()[: space.size])
    shifts = np.diag(_SLOPE_STEP * np.minimum(se, space.spread(training.best.u)))
    above, below = (np.clip(training.best.u + shift, *space.limits) for shift in (shifts, -shifts))
    points = []
    for places, step in ((above, _SLOPE_STEP), (below, -_SLOPE_STEP)):
        points += [point_at(measured, space, u) for u in places]
        points += [best._replace(moments=best.moments.shifted(step * d)) for d in data.directions]
    widths = np.append((above - below).diagonal(), np.full(len(data.directions), 2 * _SLOPE_STEP))
    return points, covariance * training.small_sample_factor / np.outer(widths, widths)


def _physical(family: Family[Any], points: list[Point]) -> LinearModel:
    """The nearest linear models in the data's units, stacked along a first axis."""
    models: list[Any] = [family.linearised(point.theta, point.moments) for point in points]
    unit, dt = family.state.unit, family.scaling.dt
    return LinearModel(
        np.array([model.damping for model in models]) * np.outer(unit, 1 / unit) / dt,
        np.array([model.covariance for model in models]) * np.outer(unit, unit),
        np.array([model.noise for model in models]) * np.outer(unit, unit) / dt,
    )


def _values(
    family: Family[Any], models: LinearModel, is_linear: bool, drawn: slice
) -> Iterator[tuple[str, tuple[str, ...], Array]]:
    """The name, the entry and the value at each point of every quantity."""
    mechanics = family.mechanics
    is_free = mechanics is not None and mechanics.is_free
    has_bath = mechanics is not None and family.memory is not None  # whose modes are as loose as its rates
    modes = find_modes(models.damping, drawn) if is_linear and not has_bath else []
    for number, mode in enumerate(modes):
        values = mode.quantities()
        for name in mode.quoted(drawn):
            if not (is_free and name == "corner_frequency"):  # the positions' spectrum has no plateau
                yield name, (str(number),) if len(modes) > 1 else (), values[name]
    if mechanics is None:
        return
    labels = mechanics.labels
    for name, matrices in _matrices(mechanics, models, is_linear, has_bath).items():
        if name == "diffusion" and family.scaling.circles:  # there the barriers lower the long-time one
            continue
        for i, j in np.ndindex(len(labels), len(labels)):
            if len(labels) == 1:
                yield name, (), matrices[:, 0, 0]
            elif mechanics.is_coupled:
                yield name, (labels[i], labels[j]), matrices[:, i, j]
            elif i == j:
                yield name, (labels[i],), matrices[:, i, i]


def _matrices(mechanics: Mechanics, models: LinearModel, is_linear: bool, has_bath: bool) -> dict[str, Array]:
    diffusion, matrices = mechanics.diffusion(models.damping, models.noise), {}
    if has_bath:  # it leads the table
        matrices["total_friction"] = np.linalg.inv(diffusion)
    if mechanics.is_free or has_bath:
        matrices["diffusion"] = diffusion
    if is_linear and not mechanics.is_free:
        matrices["stiffness"] = mechanics.stiffness(models.covariance)
    matrices["friction"] = np.linalg.inv(diffusion)
    if mechanics.has_inertia:
        matrices["total_friction"] = mechanics.total_friction(models.damping)
    return matrices
