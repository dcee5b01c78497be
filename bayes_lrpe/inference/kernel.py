"""The first estimate of a model with memory, and the simulations that refine it.

A kernel's cost has several minima and long ridges. So many guesses are ranked, the best few are followed
under mild weights, and only then do the weights follow the noise. Priors hold what the data leave loose:
wide ones during the search, and then ones that are centred on its result, so that they add no bias.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayes_lrpe.inference.descent import descend_by_axes
from bayes_lrpe.inference.estimate import LagScan, SecondMinimum
from bayes_lrpe.inference.ladder import rung_weighting
from bayes_lrpe.inference.least_squares import Minimum, finite_differences, ranked
from bayes_lrpe.inference.pilot import GRID_WORK, simulation_error
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.inference.search import starting_values
from bayes_lrpe.response.covariance import data_covariance
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.response.routes import Correlations
from bayes_lrpe.support.arrays import Array

_SEARCH_LEEWAY = 3.0
"""In the logarithm: a factor of twenty from the typical guess is one standard deviation."""
_MILD = 0.02
"""While a fit is rough, no statistic is trusted to a smaller share of itself."""
_EXACT_STARTS, _SIMULATED_STARTS = 6, 3
_PLAIN_MISFIT = 3.0
"""A cost per statistic, which is at most about one if the model is right, that no chance explains."""
_MISFIT_SHARES = np.geomspace(1e-4, 0.3, 40)
_ROUGH_STEPS, _FINE_STEPS = 20, 50
_ROUGH_WORK = GRID_WORK / 2000
"""For one simulation of the search, which takes a few hundred."""
_FEWEST_WINDOWS = 512
_SEARCH_TOLERANCE, _GRID_TOLERANCE = 0.25, 0.15
"""The step times the fastest rate. In two wells they bias a slow friction by about 7% and 2%."""
_GRID_SHARE = 0.85
"""Of the budget that is left. The step for a whole box may be shorter than that at its centre."""
_SIMULATION_ERROR = 0.3
"""The aim for one node, in standard errors of the data."""
_NODES_PER_COORDINATE = 13
"""About what a quadratic surrogate takes, with its held-out nodes."""
_FIRST_STEP = 0.05
"""In spreads: the first differences of a descent on simulations."""
_RESTARTS = (0.2, 0.6)
"""The slowest rate starts again from these shares of the fastest."""
_DISTINCT = 3.0
"""In standard errors of the total friction. Minima that are closer give the same answer."""


class Found(NamedTuple):
    """The problem with its weights and priors, the route for its grid, and what the search found."""

    problem: Problem
    modelled: ModelResponse
    best: Minimum
    noise: Array
    second_minimum: SecondMinimum
    scan: LagScan | None


def search_kernel(problem: Problem, exact: ModelResponse | None) -> Found:
    """Fit the displacements at all lags. The model is simulated unless there is an `exact` route."""
    measured = problem.measured
    lags, rows = measured.statistics.displacements.lags, measured.joint_deviations
    raw = rows[:, : len(measured.values)].T @ rows[:, : len(measured.values)]
    mild = rung_weighting(problem, lags, raw + np.diag((_MILD * measured.values) ** 2))
    problem, starts = with_wide_priors(replace(problem, weighting=mild))
    modelled = exact or _simulated(problem, starts[0], _ROUGH_WORK)
    costs = (((measured.values - problem.attempts(modelled, starts)) @ mild.T) ** 2).sum(axis=1)
    chosen = starts[np.argsort(costs)[: _EXACT_STARTS if exact else _SIMULATED_STARTS]]
    minima = ranked([_roughly(problem, modelled, u) for u in chosen], problem.space)

    if exact is None:
        modelled = _simulated(problem, minima[0].u, 8 * _ROUGH_WORK)
    point = problem.point(minima[0].u)
    noise = data_covariance(rows, len(rows) - 1, modelled, point, problem.evaluator).covariance
    shape = noise if exact else noise + raw  # a simulation's noise does not cancel against the equilibrium
    problem = replace(problem, weighting=rung_weighting(problem, lags, shape))
    minima = _finely(problem, modelled, minima)
    if minima[0].cost > _PLAIN_MISFIT * len(noise):
        problem = replace(problem, weighting=_tolerant_weighting(problem, shape, minima[0].residual))
        minima = _finely(problem, modelled, minima)
    best, *others = minima

    wide, (problem, best) = problem, with_priors_at(problem, best)
    if exact is not None:
        best = problem.descend(exact, best.u)
    total, error = total_friction(problem, best, noise)
    second = other_friction(wide, best, others, total, error)
    if exact is None or not problem.numerics.closed_form:
        modelled = _tuned(problem, best, noise)
    return Found(problem, modelled, best, noise, second, LagScan(np.array([total]), np.array([error]), 0))


def with_wide_priors(problem: Problem) -> tuple[Problem, Array]:
    """The problem with wide priors about the typical guess, and every guess in its coordinates."""
    guesses = starting_values(problem.measured)
    typical = {name: np.median([guess[name] for guess in guesses], axis=0) for name in guesses[0]}
    problem = replace(problem, reference=typical | {"leeway": np.array(_SEARCH_LEEWAY)})
    return problem, np.array([problem.space.coordinates(guess) for guess in guesses])


def with_priors_at(problem: Problem, best: Minimum) -> tuple[Problem, Minimum]:
    """The problem with its final priors, centred on `best`, and `best` in its coordinates."""
    problem = replace(problem, reference=problem.space.values(best.u))
    return problem, replace(best, u=problem.space.coordinates(problem.reference))


def _finely(problem: Problem, modelled: ModelResponse, minima: list[Minimum]) -> list[Minimum]:
    """The minima under the problem's weights, from rough ones, the best first."""
    if modelled.route.is_simulated:
        return _with_restarts(problem, modelled, descend_by_axes(problem, modelled, minima[0]))
    return ranked([problem.descend(modelled, m.u, _FINE_STEPS) for m in _distinct(minima)], problem.space)


def _tolerant_weighting(problem: Problem, shape: Array, residual: Array) -> Array:
    """Weights that trust no statistic to a smaller share of itself than the model misses them by.

    Otherwise the precise first lags would bend a wrong kernel at the cost of its integral.
    """
    measured = problem.measured
    for share in _MISFIT_SHARES:
        covariance = shape + np.diag((share * measured.values) ** 2)
        weighting = rung_weighting(problem, measured.statistics.displacements.lags, covariance)
        if np.sum((weighting @ residual) ** 2) <= len(residual):
            break
    return weighting


def _distinct(minima: list[Minimum]) -> list[Minimum]:
    """Without those that have the cost of a better one, and so are the same."""
    costs = np.array([minimum.cost for minimum in minima])
    return [m for k, m in enumerate(minima) if not np.isclose(costs[:k], m.cost, rtol=1e-3).any()]


def _simulated(problem: Problem, u: Array, work: float) -> ModelResponse:
    """Simulations that cost about `work` near `u`, and are at most four times as long as the record."""
    measured, route = problem.measured, Correlations()
    modelled = replace(problem.modelled(route), tolerance=_SEARCH_TOLERANCE, n_windows=2**20)
    affordable = modelled.n_windows * work / route.work(modelled, problem.point(u))
    enough = 4 * measured.run_lengths.sum() / measured.statistics.window
    return replace(modelled, n_windows=int(max(min(affordable, enough), _FEWEST_WINDOWS)))


def _tuned(problem: Problem, best: Minimum, noise: Array) -> ModelResponse:
    """The simulations for the grid: as long as is needed or affordable."""
    evaluator, point, effort = problem.evaluator, problem.point(best.u), problem.numerics.effort
    modelled = replace(_simulated(problem, best.u, 8 * _ROUGH_WORK), tolerance=_GRID_TOLERANCE)
    wanted = (simulation_error(problem, modelled, best, noise) / _SIMULATION_ERROR) ** 2
    n_runs = _NODES_PER_COORDINATE * problem.space.size + 2 * len(point.moments.values)
    allowed = min(3 * GRID_WORK * effort, _GRID_SHARE * (evaluator.budget - evaluator.spent))
    factor = min(wanted * effort, allowed / (n_runs * modelled.route.work(modelled, point)))
    return replace(modelled, n_windows=max(int(modelled.n_windows * factor), _FEWEST_WINDOWS))


def _with_restarts(problem: Problem, modelled: ModelResponse, first: Minimum) -> list[Minimum]:
    """`first`, and what is reached with another rate for its slowest hidden variable, the best first.

    A term of the kernel that has grown too faint or too slow has no slope that a simulation could show.
    """
    space, values, minima = problem.space, problem.space.values(first.u), [first]
    rates = values["memory_rate"]
    for factor in _RESTARTS:
        moved = np.where(rates == rates.min(), factor * rates.max(), rates)
        start = replace(first, u=space.coordinates(values | {"memory_rate": moved}))
        minima.append(descend_by_axes(problem, modelled, start))
    residuals = problem.measured.values - problem.attempts(modelled, np.array([m.u for m in minima]))
    return ranked([replace(m, residual=r) for m, r in zip(minima, residuals, strict=True)], space)


def _roughly(problem: Problem, modelled: ModelResponse, u: Array) -> Minimum:
    """The minimum that is reached from a guess."""
    if not modelled.route.is_simulated:
        return problem.descend(modelled, u, _ROUGH_STEPS)
    jacobian = finite_differences(partial(problem.attempts, modelled), problem.space, u, _FIRST_STEP)
    return descend_by_axes(problem, modelled, Minimum(u, np.zeros(len(jacobian)), jacobian))


def _total(problem: Problem, u: Array) -> float:
    """The total friction, or its greatest entry."""
    memory = problem.measured.family.memory
    assert memory is not None
    return float(memory.integral(problem.space.values(u), np.array([np.inf])).max())


def total_friction(problem: Problem, best: Minimum, noise: Array) -> tuple[float, float]:
    """Its value and its standard error."""
    space, total, gain = problem.space, _total(problem, best.u), best.gain(problem.space)
    steps = 1e-6 * space.spread(best.u)
    slopes = np.array([_total(problem, best.u + shift) - total for shift in np.diag(steps)]) / steps
    return total, float(np.sqrt(slopes @ (gain @ noise @ gain.T + best.prior_covariance(space)) @ slopes))


def other_friction(
    problem: Problem, best: Minimum, others: list[Minimum], total: float, error: float
) -> SecondMinimum:
    """The best of the `others` that has another total friction. Any misfit of the best counts as noise."""
    excess = max(best.cost / len(best.weighted(best.residual)), 1.0)
    for other in others:
        if abs(_total(problem, other.u) - total) > _DISTINCT * error:
            margin = np.sqrt(max(other.cost - best.cost, 0.0) / excess)
            return SecondMinimum(float(margin), problem.space.describe(other.u))
    return SecondMinimum(np.inf, "no other total friction")
