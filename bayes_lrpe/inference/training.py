"""From a measured response to a validated surrogate and the least-squares estimate on it.

A cheap first estimate places a box. Pilot grids move it until the minimum is inside. The final box is a few
standard errors wide, and its order rises until the held-out error is small beside the data's noise. All steps
draw on one budget of work.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from bayes_lrpe.inference import pilot
from bayes_lrpe.inference.estimate import Estimate, LagScan, SecondMinimum, Training
from bayes_lrpe.inference.kernel import search_kernel
from bayes_lrpe.inference.ladder import climb
from bayes_lrpe.inference.least_squares import Minimum, curvature_factor, second_minimum
from bayes_lrpe.inference.problem import Numerics, Problem
from bayes_lrpe.inference.response_kernel import search_responses
from bayes_lrpe.inference.search import search, starting_values
from bayes_lrpe.response.covariance import data_covariance, mixed_deviations
from bayes_lrpe.response.evaluator import Evaluator, OverBudget
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse, Route
from bayes_lrpe.response.routes import ClosedForm, Correlations, Linearised
from bayes_lrpe.response.spectral import Spectral
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array, square_root
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.grid import Cloud, design

BUDGET = 4 * pilot.GRID_WORK
"""The work of a whole fit: pilots, and a grid that is refined and moved. About two minutes of one core."""
_MOST_BOXES = 3
"""A box that must move more often than this follows the simulation's noise."""
_NEEDED_WIDTH = 3.5
"""In standard errors. A box that holds this much cuts off under 0.05% of a normal posterior."""
_NOISE_GROUPS = 128
_CLOUD_WIDTH, _CLOUD_FLOOR = 1.5, 0.02
"""Nodes spread half as far again as the posterior, and a little across its narrowest ridge."""
_NOISY_REACH = 1.6
"""Long paths are chaotic, so each node has its own noise. Close nodes would take that for curvature, which
makes false minima further out. At twice the cloud's width the cubic terms begin to show."""
_SPARSE_ORDERS = (4, 6, 8)
"""The lowest orders at which a sparse basis gains the products x y, x² y and x² y²."""
_KERNEL_ORDERS, _SIMULATED_KERNEL_ORDERS = (3, 4, 5), (2, 3)
"""A kernel's parameters all interact, so each order has several times the nodes of the one before."""


class _Draft(NamedTuple):
    """A first estimate: the route for the grid, a rough minimum and a rough Σ_data."""

    modelled: ModelResponse
    best: Minimum
    noise: Array
    second_minimum: SecondMinimum
    scan: LagScan | None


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
    _refuse_unworkable(problem)
    visited: list[Minimum] = []
    try:
        start = _by_ladder if problem.measured.statistics.displacements else _by_search
        start = _by_kernel if _has_kernel(problem) else start
        problem, draft = start(problem, visited)
        training = _train_near(problem, draft)
    except OverBudget:
        raise _runaway(problem, visited) from None
    with suppress(OverBudget):  # the checks will report a box that has not settled
        for _ in range(_MOST_BOXES - 1):
            if _is_settled(training):
                break
            training = _train_near(
                problem, draft._replace(best=training.best, noise=training.data.covariance)
            )
    return problem, training


def retrain(problem: Problem, estimate: Estimate, box: Box) -> Training:
    """Train on `box`, raising the order until the error is small or stops falling, or the budget ends."""
    space, stepped = problem.space, box
    if _has_kernel(problem):  # the corners of its box are far faster than any node
        stepped = Box.around(space, estimate.best.u, estimate.best.se(space, estimate.data.covariance), 1.0)
    modelled = problem.with_one_step(estimate.modelled, stepped)
    known: dict[str, Any] = {f.name: getattr(estimate, f.name) for f in fields(Estimate)} | {
        "modelled": modelled
    }
    orders = _SPARSE_ORDERS if problem.is_local else modelled.route.tolerances.orders[min(space.size, 4) - 1]
    if _has_kernel(problem):
        orders = _SIMULATED_KERNEL_ORDERS if modelled.route.is_simulated else _KERNEL_ORDERS
    if modelled.route.is_simulated:
        # Each order must gain a fifth to be worth the next, and an ambiguous fit is worth only the first.
        target, progress, n_held_out = _tolerated_error(estimate), 0.8, 6 + 2 * space.size
        orders = orders[:1] if estimate.is_ambiguous else orders
    else:
        # A tensor grid of closed forms costs so little that its error may as well be negligible.
        target = 0.03 if space.size <= 3 else _tolerated_error(estimate)
        progress, n_held_out = 1.0, max(40, 4 * space.size)
    cloud = _cloud(estimate, box) if problem.is_local else None
    if cloud is not None and _has_kernel(problem):
        cloud = cloud._replace(is_sparse=False)
        if isinstance(modelled.route, Correlations):
            cloud = cloud._replace(nodes_per_term=2, reach=_NOISY_REACH)
    trials: list[Training] = []
    for order in [problem.numerics.surrogate_order] if problem.numerics.surrogate_order else orders:
        try:
            surrogate = problem.surrogate(modelled, box, order, n_held_out, "Training grid", cloud)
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


def _has_kernel(problem: Problem) -> bool:
    return problem.measured.family.memory is not None


def _cloud(estimate: Estimate, box: Box) -> Cloud:
    """Where a smooth function's values can be. The rest of their box holds only rough ones."""
    gain = estimate.best.gain(estimate.space)
    covariance = gain @ (estimate.data.covariance + estimate.simulation) @ gain.T
    covariance += estimate.best.prior_covariance(estimate.space)
    covariance = _CLOUD_WIDTH**2 * (covariance + _CLOUD_FLOOR * np.diag(covariance.diagonal()))
    return Cloud(box.position(estimate.best.u), square_root(covariance / np.outer(box.radius, box.radius)))


def _refuse_unworkable(problem: Problem) -> None:
    size, n_parameters = problem.measured.statistics.size, problem.space.size
    if size <= n_parameters:
        raise DataError(
            f"{size} statistics cannot determine {n_parameters} parameters and test the fit. Give more lags, "
            "or record longer runs."
        )
    if (
        problem.numerics.surrogate_order and not problem.is_local
    ):  # refuse an oversized grid before simulating
        design(n_parameters, problem.numerics.surrogate_order)


def _by_search(problem: Problem, visited: list[Minimum]) -> tuple[Problem, _Draft]:
    """The first estimate under the paper's cost. Each minimum on the way is added to `visited`."""
    cheap = _cheapest_route(problem)
    problem, (best, *others) = search(problem, cheap)
    visited.append(best)
    noise = _rough_covariance(problem, cheap, best)
    modelled = _first_route(problem, ClosedForm()) if problem.numerics.closed_form else None
    if modelled is None:
        modelled = pilot.choose_route(problem, best, noise)
        for moved in pilot.moves(problem, modelled, best, noise):
            visited.append(moved)
    return problem, _Draft(
        modelled, visited[-1], noise, _second_minimum(problem, [best, *others], noise), None
    )


def _by_ladder(problem: Problem, visited: list[Minimum]) -> tuple[Problem, _Draft]:
    """The first estimate from displacements, which rise steadily with the rate and so have one minimum."""
    modelled = _first_route(problem, ClosedForm(), Spectral())
    problem, best, noise, scan = climb(problem, modelled)
    visited.append(best)
    if modelled is None or not problem.numerics.closed_form:
        modelled = pilot.for_rung(problem, problem.measured.statistics.displacements.rungs[scan.chosen])
    return problem, _Draft(modelled, best, noise, _second_minimum(problem, [best], noise), scan)


def _by_kernel(problem: Problem, visited: list[Minimum]) -> tuple[Problem, _Draft]:
    """The first estimate of a friction kernel."""
    if problem.measured.statistics.displacements:
        found = search_kernel(problem, _first_route(problem, ClosedForm()))
    else:
        found = search_responses(problem, _cheapest_route(problem))
    visited.append(found.best)
    return found.problem, _Draft(*found[1:])


def _first_route(problem: Problem, *routes: Route) -> ModelResponse | None:
    """The first of `routes` that applies."""
    point = problem.point(problem.space.coordinates(problem.reference))
    candidates = map(problem.modelled, routes)
    return next((modelled for modelled in candidates if modelled.route.applies(modelled, point)), None)


def _cheapest_route(problem: Problem) -> ModelResponse:
    return _first_route(problem, Linearised(), ClosedForm()) or problem.modelled(Correlations())


def _rough_covariance(problem: Problem, cheap: ModelResponse, best: Minimum) -> Array:
    """Σ_data from the record alone. The model's change with the equilibrium counts if it comes for free."""
    rows = problem.measured.joint_deviations
    if cheap.route.is_simulated:
        return rows[:, : len(best.residual)].T @ rows[:, : len(best.residual)]
    return data_covariance(rows, len(rows) - 1, cheap, problem.point(best.u), problem.evaluator).covariance


def _second_minimum(problem: Problem, minima: list[Minimum], covariance: Array) -> SecondMinimum:
    margin, place = second_minimum(minima[0], minima[1:], problem.space, covariance)
    return SecondMinimum(margin, problem.space.describe(place))


def _train_near(problem: Problem, draft: _Draft) -> Training:
    """Measure every error at the draft, and train on the user's bounds or on a box of a few such errors."""
    modelled, best, noise, second, scan = draft
    space, point, evaluator = problem.space, problem.point(best.u), problem.evaluator
    if modelled.route.is_simulated and not _has_kernel(problem):  # whose search has tuned it
        modelled = pilot.tuned(problem, modelled, best, noise)
    rows, dof = mixed_deviations(problem.measured, modelled, point, best.gain(space), evaluator)
    data = data_covariance(rows, dof, modelled, point, evaluator)
    simulation = evaluator.noise(modelled, point, _NOISE_GROUPS)
    estimate = Estimate(
        problem.reference, space, modelled, best, data, simulation, np.eye(space.size), second, scan
    )
    box = Box.around(space, best.u, best.se(space, data.covariance + simulation))
    return _on_bounds(problem, estimate, box) or retrain(problem, estimate, box)


def _on_bounds(problem: Problem, estimate: Estimate, box: Box) -> Training | None:
    """A surrogate on `box` stretched to the user's bounds, if one can be made accurate there."""
    space = problem.space
    bounded = np.concatenate(
        [np.full(p.size, p.name in space.bounded - space.walls.keys()) for p, _ in space]
    )
    if not bounded.any():
        return None
    low, high = np.where(bounded & np.isfinite(space.limits), space.limits, (box.low, box.high))
    try:
        training = retrain(problem, estimate, Box(low, high))
    except (DataError, FloatingPointError):
        return None
    return training if training.surrogate_error <= _tolerated_error(training) else None


def _tolerated_error(estimate: Estimate) -> float:
    """A held-out error that adds 2% to the variance, or that the nodes' own noise would explain."""
    return max(0.15, 1.8 * estimate.relative_error(estimate.simulation))


def _is_settled(training: Training) -> bool:
    if training.is_ambiguous or not training.modelled.route.is_simulated:
        return True
    return training.surrogate.box.contains(
        Box.around(training.space, training.best.u, training.se, _NEEDED_WIDTH)
    )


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
