"""From a measured response to a validated surrogate and the least-squares estimate on it.

A cheap first estimate places a box. Pilot grids move it until the minimum is inside. The final box is a few
standard errors wide, and its order rises until the held-out error is small beside the data's noise. All steps
draw on one budget of work.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

import numpy as np

from bayes_lrpe.inference import pilot
from bayes_lrpe.inference.estimate import Estimate, SecondMinimum, Training
from bayes_lrpe.inference.least_squares import Minimum, curvature_factor, second_minimum, standard_errors
from bayes_lrpe.inference.problem import Numerics, Problem
from bayes_lrpe.inference.search import search, starting_values
from bayes_lrpe.response.covariance import data_covariance, mixed_deviations
from bayes_lrpe.response.evaluator import Evaluator, OverBudget
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.response.routes import ClosedForm, Correlations, Linearised
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.grid import design

BUDGET = 4 * pilot.GRID_WORK
"""The work of a whole fit: pilots, and a grid that is refined and moved. About two minutes of one core."""
_MOST_BOXES = 3
"""A box that must move more often than this follows the simulation's noise."""
_NEEDED_WIDTH = 3.5
"""In standard errors. A box that holds this much cuts off under 0.05% of a normal posterior."""
_NOISE_GROUPS = 128


def new_problem(
    measured: MeasuredResponse, bounds: Mapping[str, Any], numerics: Numerics, seed: int, runner: Runner
) -> Problem:
    """The problem near the model's first guess, with a fresh budget.

    Raising `effort` makes room for more than the longer simulations. Whoever sets the step or the order has
    chosen the amount of work, and has no limit.
    """
    is_chosen = numerics.time_step is not None or numerics.surrogate_order is not None
    budget = np.inf if is_chosen else BUDGET * max(numerics.effort, 1.0) ** 2
    return Problem(measured, starting_values(measured)[0], bounds, numerics, seed, Evaluator(runner, budget))


def train(problem: Problem) -> tuple[Problem, Training]:
    """Find the box, and train and validate the surrogate on it. The problem returned has its coordinates."""
    cheap, visited = _cheapest(problem), []
    try:
        problem, (best, *others) = search(problem, cheap)
        visited.append(best)
        if problem.numerics.surrogate_order:  # refuse an oversized grid before simulating
            design(problem.space.size, problem.numerics.surrogate_order)
        noise = _rough_covariance(problem, cheap, best)
        second = _second_minimum(problem, [best, *others], noise)
        modelled = problem.modelled(ClosedForm())
        if not (problem.numerics.closed_form and modelled.route.applies(modelled, problem.point(best.u))):
            modelled = pilot.choose_route(problem, best, noise)
            for moved in pilot.moves(problem, modelled, best, noise):
                visited.append(moved)
        training = _train_near(problem, modelled, visited[-1], noise, second)
    except OverBudget:
        raise _runaway(problem, visited) from None
    with suppress(OverBudget):  # the checks will report a box that has not settled
        for _ in range(_MOST_BOXES - 1):
            if _is_settled(training):
                break
            training = _train_near(problem, modelled, training.best, training.data.covariance, second)
    return problem, training


def retrain(problem: Problem, estimate: Estimate, box: Box) -> Training:
    """Train on `box`, raising the order until the error is small or stops falling, or the budget ends."""
    space, modelled = problem.space, problem.with_one_step(estimate.modelled, box)
    known: dict[str, Any] = {f.name: getattr(estimate, f.name) for f in fields(Estimate)} | {
        "modelled": modelled
    }
    orders = modelled.route.tolerances.orders[min(space.size, 4) - 1]
    if modelled.route.is_simulated:
        # Each order must gain a fifth to be worth the next, and an ambiguous fit is worth only the first.
        target, progress, n_held_out = _tolerated_error(estimate), 0.8, 6 + 2 * space.size
        orders = orders[:1] if estimate.is_ambiguous else orders
    else:
        # A tensor grid of closed forms costs so little that its error may as well be negligible.
        target = 0.03 if space.size <= 3 else _tolerated_error(estimate)
        progress, n_held_out = 1.0, max(40, 4 * space.size)
    trials: list[Training] = []
    for order in [problem.numerics.surrogate_order] if problem.numerics.surrogate_order else orders:
        try:
            surrogate = problem.surrogate(modelled, box, order, n_held_out, "Training grid")
        except OverBudget:
            if not trials:
                raise
            break
        trials.append(Training(**known, surrogate=surrogate))
        *earlier, error = (trial.surrogate_error for trial in trials)
        if error <= target or error > progress * min(earlier, default=np.inf):
            break
    kept = min(trials, key=lambda trial: trial.surrogate_error)
    minima = problem.minima_on(kept.surrogate, estimate.best.u)
    return replace(
        kept,
        best=minima[0],
        curvature=curvature_factor(minima[0], kept.surrogate, space, kept.covariance),
        second_minimum=min(estimate.second_minimum, _second_minimum(problem, minima, kept.covariance)),
    )


def _cheapest(problem: Problem) -> ModelResponse:
    """The route on which to search."""
    point = problem.point(problem.space.coordinates(problem.reference))
    candidates = map(problem.modelled, (Linearised(), ClosedForm(), Correlations()))
    return next(modelled for modelled in candidates if modelled.route.applies(modelled, point))


def _rough_covariance(problem: Problem, cheap: ModelResponse, best: Minimum) -> Array:
    """Σ_data from the record alone. The model's change with the equilibrium counts if it comes for free."""
    rows = problem.measured.joint_deviations
    if cheap.route.is_simulated:
        return rows[:, : len(best.residual)].T @ rows[:, : len(best.residual)]
    return data_covariance(rows, len(rows) - 1, cheap, problem.point(best.u), problem.evaluator).covariance


def _second_minimum(problem: Problem, minima: list[Minimum], covariance: Array) -> SecondMinimum:
    margin, place = second_minimum(minima[0], minima[1:], problem.space, covariance)
    return SecondMinimum(margin, problem.space.describe(place))


def _train_near(
    problem: Problem, modelled: ModelResponse, best: Minimum, noise: Array, second: SecondMinimum
) -> Training:
    """Measure every error at `best`, and train on the user's bounds or on a box of a few such errors."""
    space, point, evaluator = problem.space, problem.point(best.u), problem.evaluator
    if modelled.route.is_simulated:
        modelled = pilot.tuned(problem, modelled, best, noise)
    rows, dof = mixed_deviations(problem.measured, modelled, point, best.gain(space), evaluator)
    data = data_covariance(rows, dof, modelled, point, evaluator)
    simulation = evaluator.noise(modelled, point, _NOISE_GROUPS)
    draft = Estimate(problem.reference, space, modelled, best, data, simulation, np.eye(space.size), second)
    box = Box.around(space, best.u, best.se(space, data.covariance + simulation))
    return _on_bounds(problem, draft, box) or retrain(problem, draft, box)


def _on_bounds(problem: Problem, draft: Estimate, box: Box) -> Training | None:
    """A surrogate on `box` stretched to the user's bounds, if one can be made accurate there."""
    space = problem.space
    bounded = np.concatenate(
        [np.full(p.size, p.name in space.bounded - space.walls.keys()) for p, _ in space]
    )
    if not bounded.any():
        return None
    low, high = np.where(bounded & np.isfinite(space.limits), space.limits, (box.low, box.high))
    try:
        training = retrain(problem, draft, Box(low, high))
    except (DataError, FloatingPointError):
        return None
    return training if training.surrogate_error <= _tolerated_error(training) else None


def _tolerated_error(estimate: Estimate) -> float:
    """A held-out error that adds 2% to the variance, or that the nodes' own noise would explain."""
    return max(0.15, 1.8 * estimate.relative_error(estimate.simulation))


def _is_settled(training: Training) -> bool:
    if training.is_ambiguous or not training.modelled.route.is_simulated:
        return True
    se = standard_errors(training.gain, training.covariance)
    return training.surrogate.box.contains(Box.around(training.space, training.best.u, se, _NEEDED_WIDTH))


def _runaway(problem: Problem, visited: list[Minimum]) -> DataError:
    """Name the parameter that has moved furthest from the first estimate, or else from the model's guess."""
    space = problem.space
    guess = space.coordinates(starting_values(problem.measured)[0])
    estimate, last = (visited[0].u, visited[-1].u) if visited else (guess, guess)
    # An estimate has run away once it has doubled. A guess is rough, so there it takes a tenfold change.
    for first, far in ((estimate, 1), (guess, 9)):
        distance = np.abs(last - first) / np.minimum(space.spread(first), space.spread(last))
        if distance.max() >= far:
            return DataError(
                f"The parameter {space.coordinate_labels[distance.argmax()]} ran away: the fit moved from "
                f"{space.describe(first)} to {space.describe(last)}, and used up its budget of work. These "
                "statistics do not hold it. Use shorter lags, give bounds, or choose another model."
            )
    return DataError(
        f"The fit has used up its budget of work at {space.describe(last)}: the lags span too many of "
        "the model's fastest times. Use shorter lags or fewer parameters, or raise effort."
    )
