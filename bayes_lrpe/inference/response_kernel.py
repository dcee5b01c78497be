"""The first estimate of a model with memory that is fitted to its responses, as the chain is.

The paper's cost lets a faint and lasting misfit pass, though that is where memory shows, and though a steady
force adds it up. So this cost also holds the responses' running integrals. Priors act as in `kernel`.
"""

from dataclasses import replace

import numpy as np

from bayes_lrpe.inference import pilot
from bayes_lrpe.inference.descent import descend_by_axes
from bayes_lrpe.inference.kernel import (
    Found,
    other_friction,
    total_friction,
    with_priors_at,
    with_wide_priors,
)
from bayes_lrpe.inference.least_squares import Minimum, ranked
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.support.arrays import Array

_PLAIN_MISFIT = 4.0
"""Times the cost that noise gives. It has few degrees of freedom, so chance can double or treble it."""


def search_responses(problem: Problem, cheap: ModelResponse) -> Found:
    """Search on the `cheap` route, and then descend on simulations."""
    measured = problem.measured
    rows, shape = measured.deviations[:, : len(measured.values)], _with_integrals(measured)
    noise = rows.T @ rows
    rough = shape / np.sqrt(np.sum((rows @ shape.T) ** 2) / problem.space.size)
    wide, starts = with_wide_priors(replace(problem, weighting=rough))
    minima = ranked([wide.descend(cheap, u) for u in starts], wide.space)
    wide = replace(wide, weighting=rough / _error_scale(wide, minima[0], noise))
    best, *others = ranked([wide.descend(cheap, minimum.u) for minimum in minima], wide.space)
    problem, centred = with_priors_at(wide, best)
    second = other_friction(wide, best, others, *total_friction(problem, centred, noise))

    modelled = pilot.tuned(problem, pilot.choose_route(problem, centred, noise), centred, noise)
    problem, best = with_priors_at(problem, descend_by_axes(problem, pilot.shortened(modelled), centred))
    return Found(problem, modelled, best, noise, second, None)


def _error_scale(problem: Problem, best: Minimum, noise: Array) -> float:
    """The error of the weighted statistics, which sets how much they count against the priors.

    That matters most along the loosest direction, so it is the noise there. A plain misfit takes its place,
    shared among the parameters, or the least gain in it would be worth any run along a ridge.
    """
    covariance, space = best.weighted_covariance(noise), problem.space
    if best.cost > _PLAIN_MISFIT * np.trace(covariance):
        return float(np.sqrt(best.cost / space.size))
    loosest = np.linalg.svd(best.weighted(best.jacobian) * space.spread(best.u), full_matrices=False)[0][
        :, -1
    ]
    return float(np.sqrt(loosest @ covariance @ loosest))


def _with_integrals(measured: MeasuredResponse) -> Array:
    """From the statistics to themselves, then each response's running integral in correlation times."""
    statistics = measured.statistics
    widths = np.diff(statistics.lags, prepend=0) / measured.family.scaling.correlation_time
    integrals = np.kron(np.eye(len(statistics.pairs)), np.tri(len(widths)) * widths)
    return np.vstack([np.eye(statistics.size), integrals @ np.eye(len(integrals), statistics.size)])
