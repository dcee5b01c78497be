"""The user's priors: their validation, their support, and draws from the whole prior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.parameters import Entries
from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.compat import library, quiet
from bayes_lrpe.inference.likelihood import TAU_SCALE
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name
from bayes_lrpe.surrogate.box import Box

LARGEST_TAU = 1e3
"""τ = 1 is a model error as large as the response, so no posterior comes near this."""

_TAU_EDGES = np.append(0.0, np.geomspace(1e-9, LARGEST_TAU, 20_000))
"""Cells 0.1% wide, from a τ that no record could tell from zero."""
_TINY = 1e-300
"""Stands in for zero in a logarithm or a scale."""
_UNBOUNDED = 1e6
"""A prior that is positive this many times a draw's size away from it counts as having no end."""
_BISECTIONS = 80
"""Enough to go from that distance to the last bit of a double."""
_NEAR_ZERO = 1e4
"""An end within this many of the bisection's last intervals of zero is zero."""
_CANDIDATES_PER_DRAW = 20
_FEWEST_EFFECTIVE = 4
"""With fewer effective candidates for each draw, many draws are copies, which Metropolis moves then part."""
_METROPOLIS_MOVES = 100
_SMALLEST_MOVE = 1e-4
"""As a share of the box, so that draws that are all one copy can still move."""


def log_density(name: str, prior: Any, shape: tuple[int, ...]) -> Callable[[Array], Array]:
    """A prior's log density as a function of a batch of values, (batch, *shape), without compiling."""
    pm, pt = library("pymc"), library("pytensor.tensor")
    try:
        if np.broadcast_shapes(tuple(prior.shape.eval(mode="FAST_COMPILE")), shape) != shape:
            raise ValueError(f"its shape does not fit {shape}")
        value = pt.tensor(dtype="float64", shape=(None, *shape))
        with quiet():
            function = pm.pytensorf.compile([value], pm.logp(prior, value), mode="FAST_COMPILE")
        if any(given.update is not None for given in function.maker.inputs):
            raise ValueError("its arguments are random, and must be numbers")
    except Exception as error:
        raise DataError(
            f"priors[{name!r}] must be a PyMC distribution made with .dist, such as pm.Gamma.dist(2, 4), for "
            f"values of shape {shape}: {error}"
        ) from error

    def evaluate(values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(function(values), nan=-np.inf, neginf=-np.inf).reshape(len(values), -1)

    return evaluate


def check_priors(priors: Mapping[str, Any], space: Space, has_discrepancy: bool) -> None:
    """Refuse an unknown name, or something that is not a distribution of the right shape."""
    shapes = {p.name: p.unit.shape for p in space.shown} | ({"tau": ()} if has_discrepancy else {})
    for name, prior in priors.items():
        if name not in shapes:
            raise unknown_name("parameter in priors", name, shapes)
        log_density(name, prior, shapes[name])


def support(name: str, prior: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The ends of the interval on which each entry's prior is positive, by bisection from a draw."""
    density = log_density(name, prior, shape)
    ends = np.full((2, *shape), np.inf) * np.reshape([-1, 1], (2, *[1] * len(shape)))
    try:
        with quiet():
            inner = library("pymc").draw(prior, random_seed=0, mode="FAST_COMPILE") + np.zeros((2, *shape))
    except NotImplementedError:  # an improper prior
        return ends[0], ends[1]
    if density(inner).size != inner.size:  # a joint prior
        return ends[0], ends[1]
    outer = inner + np.sign(ends) * _UNBOUNDED * np.maximum(np.abs(inner), _TINY)
    unbounded = np.isfinite(density(outer)).reshape(inner.shape)
    for _ in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inside = np.isfinite(density(middle)).reshape(inner.shape)
        inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
    inner = np.where(np.abs(inner) < _NEAR_ZERO * np.abs(outer - inner), 0.0, inner)
    low, high = np.where(unbounded, ends, inner)
    return low, high


def supported_box(box: Box, space: Space, priors: Mapping[str, Any]) -> Box:
    """The part of `box` that the priors allow, so that the sampler meets no wall inside it."""
    low, high = box.low.copy(), box.high.copy()
    for parameter, part in space:
        if parameter.name in priors and isinstance(parameter, Entries):
            ends = support(parameter.name, priors[parameter.name], parameter.unit.shape)
            below, above = (parameter.inverse(end / parameter.unit, {}, np) for end in ends)
            low[part], high[part] = np.maximum(low[part], below), np.minimum(high[part], above)
    return Box(low, high)


def log_prior(space: Space, priors: Mapping[str, Any]) -> Callable[[Array], Array]:
    """The unnormalised log prior at coordinates (batch, coordinate)."""
    densities = {
        p.name: log_density(p.name, priors[p.name], p.unit.shape) for p in space.shown if p.name in priors
    }
    powers = space.powers

    def evaluate(u: Array) -> Array:
        total = np.log(np.maximum(u[:, powers != 0], _TINY)) @ powers[powers != 0]
        for parameter, part in space:
            if (factor := parameter.log_factor(u[:, part], np)) is not None:
                total += factor
        for name, density in densities.items():
            total += density(space.physical(u)[name]).sum(axis=1)
        return np.where(space.excess(u).any(axis=1), -np.inf, total)

    return evaluate


def draw_prior(space: Space, box: Box, priors: Mapping[str, Any], n: int, rng: np.random.Generator) -> Array:
    """Coordinates from the prior truncated to `box`: importance resampling, then Metropolis moves."""
    density = log_prior(space, priors)
    candidates, log_proposal = _candidates(space, box, _CANDIDATES_PER_DRAW * n, rng)
    levels = density(candidates) - log_proposal
    if not np.isfinite(levels).any():
        raise DataError(
            f"The priors and bounds leave no room near the data's estimate, {space.describe(box.centre)}. "
            "Check their units, or pass bounds that cover both."
        )
    weights = np.exp(levels - levels.max())
    chosen = rng.choice(len(candidates), n, p=weights / weights.sum())
    if weights.sum() ** 2 / (weights**2).sum() >= _FEWEST_EFFECTIVE * n:
        return candidates[chosen]
    return _metropolis(density, box, candidates[chosen], rng)


def _candidates(space: Space, box: Box, n: int, rng: np.random.Generator) -> tuple[Array, Array | float]:
    """Points in the box, and their log density: even, or near the ridge that a smoothness prior leaves."""
    if not len(space.roughness):
        return box.coordinates(rng.uniform(-1, 1, (n, space.size))), 0.0
    design = np.vstack(
        [space.roughness * box.radius, np.sqrt(3) * np.eye(space.size)]
    )  # a uniform's variance
    centre = np.linalg.lstsq(design, np.append(-space.roughness @ box.centre, np.zeros(space.size)))[0]
    normals = rng.standard_normal((n, space.size))
    positions = centre + np.linalg.solve(np.linalg.qr(design)[1], normals.T).T
    is_inside = np.abs(positions).max(axis=1) < 1
    return box.coordinates(positions), np.where(is_inside, -0.5 * (normals**2).sum(axis=1), np.inf)


def _metropolis(density: Callable[[Array], Array], box: Box, u: Array, rng: np.random.Generator) -> Array:
    """Move each of the coordinates `u` (draw, coordinate) by a random walk on the log `density`."""
    (n, dimension), levels = u.shape, density(u)
    for _ in range(_METROPOLIS_MOVES):
        size = (u.std(axis=0) + _SMALLEST_MOVE * box.radius) * 2 / np.sqrt(dimension)
        proposal = u + size * rng.standard_normal(u.shape)
        clipped = np.clip(proposal, box.low, box.high)
        new = np.where((proposal == clipped).all(axis=1), density(clipped), -np.inf)
        accepted = np.log(rng.random(n)) < new - levels
        u[accepted], levels[accepted] = proposal[accepted], new[accepted]
    return u


def draw_tau(priors: Mapping[str, Any], n: int, rng: np.random.Generator) -> Array:
    """τ from its prior. Only its square enters the model."""
    if "tau" not in priors:
        return TAU_SCALE * np.abs(rng.standard_normal(n))
    middles = (_TAU_EDGES[1:] + _TAU_EDGES[:-1]) / 2
    levels = log_density("tau", priors["tau"], ())(middles)[:, 0]
    if not np.isfinite(levels).any():
        raise DataError("priors['tau'] must allow positive values.")
    weights = np.exp(levels - levels.max()) * np.diff(_TAU_EDGES)
    return rng.choice(middles, n, p=weights / weights.sum())
