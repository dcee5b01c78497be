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
from bayes_lrpe.inference.least_squares import ranked
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.support.arrays import Array


def search_responses(problem: Problem, cheap: ModelResponse) -> Found:
    """Search on the `cheap` route, and then descend on simulations."""
    measured, size = problem.measured, problem.space.size
    rows, shape = measured.deviations[:, : len(measured.values)], _with_integrals(measured)
    noise = rows.T @ rows

    def weighting(cost: float) -> Array:
        """Noise and misfit are smooth in the lag, so they count as one error for each parameter."""
        return shape / np.sqrt(max(cost, np.sum((rows @ shape.T) ** 2)) / size)

    wide, starts = with_wide_priors(replace(problem, weighting=weighting(0.0)))
    minima = ranked([wide.descend(cheap, u) for u in starts], wide.space)
    wide = replace(wide, weighting=weighting(float(np.sum((shape @ minima[0].residual) ** 2))))
    best, *others = ranked([wide.descend(cheap, minimum.u) for minimum in minima], wide.space)
    problem, centred = with_priors_at(wide, best)
    second = other_friction(wide, best, others, *total_friction(problem, centred, noise))

    modelled = pilot.tuned(problem, pilot.choose_route(problem, centred, noise), centred, noise)
    problem, best = with_priors_at(problem, descend_by_axes(problem, pilot.shortened(modelled), centred))
    return Found(problem, modelled, best, noise, second, None)


def _with_integrals(measured: MeasuredResponse) -> Array:
    """From the statistics to themselves, then each response's running integral in correlation times."""
    statistics = measured.statistics
    widths = np.diff(statistics.lags, prepend=0) / measured.family.scaling.memory
    integrals = np.kron(np.eye(len(statistics.pairs)), np.tri(len(widths)) * widths)
    return np.vstack([np.eye(statistics.size), integrals @ np.eye(len(integrals), statistics.size)])
