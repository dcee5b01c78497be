"""Every evaluation of a model during one fit passes through here, and is paid from one budget of work."""

from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, SimulationError

_FAR = 1e3
"""The statistics, which are of order one, of a model that cannot run."""
_REMOTE_TASKS = 8
"""A closed form takes microseconds, so a cluster receives them in this many bundles."""

_Task = tuple[ModelResponse, list[Point]]


class OverBudget(DataError):
    """The next piece of work would exceed the budget. Nothing of it was done."""


@dataclass(eq=False)
class Evaluator:
    """Runs models on `runner` until it has `spent` its `budget`, in the units of `Route.work`.

    Work is counted, not timed, so one seed gives one result on any machine.
    """

    runner: Runner = field(default_factory=Runner)
    budget: float = np.inf
    spent: float = 0.0

    def spend(self, work: float) -> None:
        """Pay for work that is about to be done, or raise `OverBudget`."""
        if self.spent + work > self.budget:
            raise OverBudget("The fit has used up its budget of work.")
        self.spent += work

    def statistics(self, modelled: ModelResponse, points: list[Point], description: str = "") -> Array:
        """The scaled statistics at points that cost about the same; shape (point, statistic)."""
        self.spend(len(points) * modelled.route.work(modelled, points[0]))
        if modelled.route.is_simulated:
            return np.vstack(self.runner.map(_evaluate, [(modelled, [p]) for p in points], description))
        if self.runner.executor is None:
            return _evaluate((modelled, points))
        size = -(-len(points) // _REMOTE_TASKS)
        tasks = [(modelled, points[i : i + size]) for i in range(0, len(points), size)]
        return np.vstack(self.runner.map(_evaluate, tasks))

    def attempts(self, modelled: ModelResponse, points: list[Point]) -> Array:
        """The same for a search, to which a model that cannot run is merely a bad fit."""
        for point in points:
            with suppress(SimulationError, np.linalg.LinAlgError):
                self.spend(modelled.route.work(modelled, point))
        tasks = [(replace(modelled, halvings=0), [point]) for point in points]
        if modelled.route.is_simulated:
            return np.vstack(self.runner.map(_attempt, tasks))
        return np.vstack([_attempt(task) for task in tasks])

    def noise(self, modelled: ModelResponse, point: Point, n_groups: int) -> Array:
        """Σ_simulation, from independent groups of replicas; shape (statistic, statistic)."""
        self.spend(modelled.route.work(modelled, point))
        errors = modelled.evaluate_stably(point, n_groups)[1:]
        return errors.T @ errors


def _evaluate(task: _Task) -> Array:
    modelled, points = task
    return np.array([modelled.evaluate_stably(point)[0] for point in points])


def _attempt(task: _Task) -> Array:
    try:
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(_evaluate(task), nan=_FAR), -_FAR, _FAR)
    except (SimulationError, np.linalg.LinAlgError, OverflowError):
        return np.full((1, len(task[0].scale)), _FAR)
