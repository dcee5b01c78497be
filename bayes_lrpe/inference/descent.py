"""A descent on simulations, whose noise would hide the slope of a ridge from plain differences."""

from dataclasses import replace

import numpy as np

from bayes_lrpe.inference.least_squares import Minimum, minimise
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.surrogate.box import Box

_MOST_ROUNDS = 10
_RADIUS = 0.5
"""In spreads: the longest step, which doubles a rate."""
_WORSE = 1.3
"""A cost that rises by this factor has risen by more than the simulation's noise."""
_AXIS_STEP, _LONGEST_STEP = 6.0, 0.4
"""Differences span six standard errors, to stand clear of the noise, or else this share of a spread."""


def descend_by_axes(problem: Problem, modelled: ModelResponse, start: Minimum) -> Minimum:
    """Gauss–Newton steps on simulations, each within a radius that shrinks if the last one did harm.

    The cost must be weighted like a χ². Slopes come from long differences along the axes of the posterior,
    which the Jacobian of `start` gives at first.
    """
    space, values, radius = problem.space, problem.measured.values, _RADIUS
    reached = proposed = replace(start, weighting=problem.weighting)
    least = np.inf
    for _ in range(_MOST_ROUNDS):
        trial = replace(proposed, residual=values - problem.attempts(modelled, proposed.u[None])[0])
        if trial.cost > _WORSE * least + space.size:
            radius /= 2
        else:
            reached, least = replace(trial, jacobian=_slopes(problem, modelled, trial)), trial.cost
        proposed = _linear_step(problem, reached, radius)
        if np.sum(reached.weighted(reached.residual - proposed.residual) ** 2) < space.size / 2:
            return proposed
    return reached


def _slopes(problem: Problem, modelled: ModelResponse, near: Minimum) -> Array:
    space, spread = problem.space, problem.space.spread(near.u)
    design = np.vstack([near.weighted(near.jacobian), space.roughness]) * spread
    _, strengths, axes = np.linalg.svd(design, full_matrices=False)
    lengths = _AXIS_STEP / np.maximum(strengths, _AXIS_STEP / _LONGEST_STEP)
    shifts = lengths[:, None] * axes * spread
    above, below = (np.clip(near.u + sign * shifts, *space.limits) for sign in (1, -1))
    up, down = np.split(problem.attempts(modelled, np.vstack([above, below])), 2)
    return np.linalg.lstsq(above - below, up - down)[0].T


def _linear_step(problem: Problem, start: Minimum, radius: float) -> Minimum:
    """The minimum of the tangent model at `start`, within `radius` spreads."""
    reach = radius * problem.space.spread(start.u)
    return minimise(
        start.residual,
        lambda u: start.jacobian @ (u - start.u),
        lambda u: start.jacobian,
        problem.space,
        Box(start.u - reach, start.u + reach).within(problem.space),
        start.u,
        weighting=problem.weighting,
    )
