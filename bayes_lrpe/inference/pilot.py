"""Pilot simulations: they choose the route, the step and the amount of work, and find the minimum roughly."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayes_lrpe.inference.estimate import relative_error
from bayes_lrpe.inference.least_squares import Minimum
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.response.evaluator import OverBudget
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.response.routes import Correlations, Focused, Kicks
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.surrogate.box import Box

GRID_WORK = 1.5e10
"""The most work for a low-order grid at effort 1: half a minute of one core."""
_SIMULATION_SHARE = 0.2
"""The simulation error that is aimed at, in standard errors of the data. It adds 4% to the variance."""
_WINDOWS, _GROUPS = 2048, 64
"""Enough to know a simulation's error to a tenth."""
_FEWEST_WINDOWS = 1024
_KICK_ADVANTAGE = 0.6
"""The errors of kicks have heavier tails, so they must be this much smaller for the same work."""
_STEP_TOLERANCES = (0.02, 0.3)
"""The schemes' bias is then from 4·10⁻⁵, which no record resolves, to 1%."""
_LADDER_RECORDS, _LADDER_TOLERANCE = 2, 0.15
"""Twice the record adds half to its variance, and that step a bias of 0.2%, which a comparison can bear."""
_MOST_MOVES = 12
"""A grid moves by a quarter of each value, so this corrects a first estimate that is tenfold wrong."""
_NEAR_FACE = 0.7
"""A minimum beyond this position in its box may really lie outside."""
_FINE_ENOUGH = 30
"""A quadratic over this many standard errors finds the minimum well within the final box."""


def choose_route(problem: Problem, best: Minimum, noise: Array) -> ModelResponse:
    """The simulation with the least error for its cost. `noise` is the data's covariance."""
    correlations, kicks = problem.modelled(Correlations()), problem.modelled(Kicks())
    if not kicks.route.applies(kicks, problem.point(best.u)):
        return correlations
    kick_error, error = (_error(problem, modelled, best, noise) for modelled in (kicks, correlations))
    return (
        kicks if kick_error * len(kicks.statistics.perturbations) < _KICK_ADVANTAGE * error else correlations
    )


def for_rung(problem: Problem, rung: tuple[int, ...]) -> ModelResponse:
    """Simulations that are precise enough to compare the displacements at the lags `rung` with the others."""
    statistics, n_samples = problem.measured.statistics, _LADDER_RECORDS * problem.measured.run_lengths.sum()
    windows, rough_windows = (max(int(n_samples / window), 128) for window in (rung[-1], statistics.window))
    modelled = replace(problem.modelled(Correlations()), tolerance=_LADDER_TOLERANCE, n_windows=windows)
    if len(statistics.displacements_at(rung)) == statistics.size:
        return modelled
    return replace(modelled, route=Focused(), focus=rung, rough_windows=rough_windows)


def tuned(problem: Problem, modelled: ModelResponse, best: Minimum, noise: Array) -> ModelResponse:
    """Set the step and the amount of simulation so that their errors are small beside the data's."""
    space, point, route = problem.space, problem.point(best.u), modelled.route
    # A weakly determined parameter still feels a bias in the statistics, so their own noise counts too.
    resolution = min(np.min(best.se(space, noise) / space.spread(best.u)), np.sqrt(noise.diagonal().mean()))
    tolerance = float(np.clip(np.sqrt(2 * resolution), *_STEP_TOLERANCES))
    modelled = replace(modelled, step=problem.modelled(route).step, tolerance=tolerance, n_windows=2**24)
    # A low-order grid with its held-out nodes, twice over, and the differences in the equilibrium.
    work = 2 * (space.size + 2) ** 2 * route.work(modelled, point)
    work += 2 * len(point.moments.values) * route.work(route.for_differences(modelled), point)
    affordable = max(modelled.n_windows * GRID_WORK / work, _FEWEST_WINDOWS)
    wanted = _WINDOWS * (_error(problem, modelled, best, noise) / _SIMULATION_SHARE) ** 2
    n_windows = np.clip(wanted, _FEWEST_WINDOWS, affordable) * problem.numerics.effort
    return replace(modelled, n_windows=max(int(n_windows), 128))


def shortened(modelled: ModelResponse) -> ModelResponse:
    """Simulations that are long enough to find the minimum, from those that are tuned for the grid."""
    return replace(modelled, n_windows=max(modelled.n_windows // 8, min(modelled.n_windows, _WINDOWS)))


def moves(problem: Problem, modelled: ModelResponse, best: Minimum, noise: Array) -> Iterator[Minimum]:
    """Move a coarse quadratic grid onto the minimum, then shrink it. Yield the minimum on each grid."""
    space, modelled = problem.space, shortened(tuned(problem, modelled, best, noise))
    breadth = 0.25
    for _ in range(_MOST_MOVES):
        se = best.se(space, noise)
        box = Box.around(space, best.u, np.maximum(4 * se, breadth * space.spread(best.u)), half_width=1.0)
        try:
            surrogate = problem.surrogate(problem.with_one_step(modelled, box), box, 2, 0, "Pilot grid")
        except DataError as error:  # some node blew up, and a smaller box may leave it out
            if isinstance(error, OverBudget) or breadth < 0.01:
                raise
            breadth /= 3
            continue
        best = problem.minima_on(surrogate, best.u)[0]
        yield best
        position = box.position(best.u)
        if not np.any(box.open_faces(space) & [position < -_NEAR_FACE, position > _NEAR_FACE]):
            if np.all(breadth * space.spread(best.u) < _FINE_ENOUGH * se):
                return
            breadth /= 5


def _error(problem: Problem, modelled: ModelResponse, best: Minimum, noise: Array) -> float:
    """The effect of a short simulation's noise on the estimate, in standard errors of the data."""
    return simulation_error(problem, replace(modelled, n_windows=_WINDOWS), best, noise)


def simulation_error(problem: Problem, modelled: ModelResponse, best: Minimum, noise: Array) -> float:
    """The same for the simulations of `modelled`."""
    covariance = problem.evaluator.noise(modelled, problem.point(best.u), _GROUPS)
    return relative_error(best.gain(problem.space), covariance, noise)
