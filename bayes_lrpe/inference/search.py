"""The first estimate: a search from many starts, on the cheapest version of the model that there is."""

from dataclasses import replace

import numpy as np

from bayes_lrpe.inference.least_squares import Minimum, ranked
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.support.arrays import Array, Values

_RANDOM_STARTS, _RANDOM_STEP = 4, 0.7
"""Restarts, each about a factor of two from the best so far in every coordinate."""
_RESTART_STEPS = 25
"""A restart only has to show which basin it is in."""
_SIMULATED_STARTS = 3
"""A descent on simulations is costly, so only the best guesses get one."""


def starting_values(measured: MeasuredResponse) -> list[Values]:
    """The family's guesses, with detector noise guessed from the drop at the first lags.

    Of one column's drop nearly all is noise. Increments and velocities lose much of their correlation anyway.
    """
    family, statistics = measured.family, measured.statistics
    if statistics.displacements:  # noise is what a displacement has left when it is followed back to lag zero
        first = statistics.displacements_at(statistics.displacements.lags)[:2]
        offset = np.clip(measured.values[first] @ [2, -1][: len(first)], measured.values[first[0]] / 10, 0.9)
        return [guess | family.instrument.guess(float(offset)) for guess in measured.guesses]
    drop = np.clip(1 - np.abs(measured.values[: min(3, len(statistics.lags))]).max(), 0.01, 0.95)
    share = 0.9 if statistics.are_responses and len(family.state.recorded) == 1 else 0.2
    return [guess | family.instrument.guess(share * drop) for guess in measured.guesses]


def search(problem: Problem, modelled: ModelResponse) -> tuple[Problem, list[Minimum]]:
    """The distinct minima, the best first, and the problem in coordinates that are regular near the best."""
    measured, space = problem.measured, problem.space
    starts = np.array([space.coordinates(guess) for guess in starting_values(measured)])
    if modelled.route.is_simulated:
        costs = ((problem.attempts(modelled, starts) - measured.values) ** 2).sum(axis=1)
        starts = starts[np.argsort(costs)[:_SIMULATED_STARTS]]
    minima = ranked([problem.descend(modelled, start) for start in starts], space)
    is_thorough = not modelled.route.is_simulated and space.size > 1
    if is_thorough:
        problem, best = _recentred(problem, modelled, minima[0])
        if measured.family.measurement:  # an instrument makes the valid models depend on θ
            problem, best = _recentred(problem, modelled, best)
        minima = [best]
    first = minima[0]
    starts = _mirrored(problem, first.u)
    if is_thorough and measured.family.defaults.restarts:
        starts = np.vstack([starts, _scattered(problem, first.u)])
    minima = ranked(minima + [problem.descend(modelled, u, _RESTART_STEPS) for u in starts], problem.space)
    if minima[0] is not first:
        minima += [problem.descend(modelled, u) for u in _mirrored(problem, minima[0].u)]
    best, *others = ranked(minima, problem.space)
    return problem, [best, *(other for other in others if _are_parted(problem, modelled, best, other))]


def _recentred(problem: Problem, modelled: ModelResponse, best: Minimum) -> tuple[Problem, Minimum]:
    problem = replace(problem, reference=problem.space.values(best.u))
    return problem, problem.descend(modelled, problem.space.coordinates(problem.reference))


def _mirrored(problem: Problem, u: Array) -> Array:
    """A start with every coupling reversed, which diagonal statistics cannot tell apart; none if none."""
    signed = problem.space.limits[0] < 0
    starts = np.clip(np.where(signed, -u, u), *problem.space.limits)[None]
    return starts if signed.any() else starts[:0]


def _scattered(problem: Problem, u: Array) -> Array:
    space = problem.space
    steps = _RANDOM_STEP * np.random.default_rng(0).standard_normal((_RANDOM_STARTS, space.size))
    return np.clip(
        np.where(space.limits[0] < 0, u + steps * space.spread(u), u * np.exp(steps)), *space.limits
    )


def _are_parted(problem: Problem, modelled: ModelResponse, best: Minimum, other: Minimum) -> bool:
    """Whether a ridge lies between them. If not, `other` is only a search that stopped early."""
    ridge = np.sum((problem.attempts(modelled, (best.u + other.u)[None] / 2) - problem.measured.values) ** 2)
    if not modelled.route.is_simulated:
        return bool(ridge > other.cost)
    # A simulation's noise makes low ridges between close points.
    is_distant = np.any(np.abs(other.u - best.u) > 0.3 * problem.space.spread(best.u))
    return bool(ridge > 2 * other.cost and is_distant)
