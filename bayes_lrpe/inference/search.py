"""The first estimate: a search from many starts, on the cheapest version of the model that there is."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.least_squares import Minimum, finite_differences, minimise, ranked
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, SimulationError
from bayes_lrpe.surrogate.box import Box

_RANDOM_STARTS = 4
_SIMULATED_STARTS = 3
_FAR = 1e3


def parameter_space(measured: MeasuredResponse, reference: Values, bounds: Mapping[str, Any]) -> Space:
    """The model's parameters, then the detector noise, in coordinates that are regular near `reference`."""
    family = measured.family
    parameters = family.parameters(reference, measured.moments)
    return Space.of(
        parameters + [family.noise_parameter(measured.moments)] * family.measurement.noise, bounds
    )


def point_at(measured: MeasuredResponse, space: Space, u: Array, labelled: bool = True) -> Point:
    """The member of the family at coordinates `u`, with the record's equilibrium."""
    return Point(space.values(u), measured.moments, space.describe(u) if labelled else "")


def starting_values(measured: MeasuredResponse) -> list[Values]:
    """The family's guesses, with detector noise guessed from the drop at the first lags."""
    family = measured.family
    if not family.measurement.noise:
        return measured.guesses
    first = np.abs(measured.values[: min(3, len(measured.statistics.lags))]).max()
    level = np.sqrt(
        np.clip(1 - first, 0.01, 0.95) * (0.2 if family.differenced or family.n_recorded > 1 else 0.9)
    )
    return [
        guess | {"noise": np.full(family.noise_parameter(measured.moments).unit.shape, level)}
        for guess in measured.guesses
    ]


@dataclass(frozen=True, eq=False)
class Search:
    """The minima that were found, the best first, in the coordinates that `reference` defines."""

    reference: Values
    space: Space
    minima: list[Minimum]


def search(
    measured: MeasuredResponse, response: ModelResponse, bounds: Mapping[str, Any], runner: Runner
) -> Search:
    """Search with `response`, which is a closed form or a short simulation."""
    guesses = starting_values(measured)
    reference = guesses[0]
    space = parameter_space(measured, reference, bounds)
    if measured.statistics.size <= space.size:
        raise DataError(
            f"{measured.statistics.size} statistics cannot determine {space.size} parameters and test the "
            "fit. Give more lags, or record longer runs."
        )
    problem = _Problem(measured, response, space, runner)
    starts = [space.coordinates(guess) for guess in guesses]
    if response.route != "closed_form":
        costs = (problem.rows(np.array(starts)) - measured.values) ** 2
        starts = [starts[i] for i in np.argsort(costs.sum(axis=1))[:_SIMULATED_STARTS]]
    minima = ranked([problem.descend(start) for start in starts], space)

    if response.route == "closed_form" and space.size > 1:
        for _ in range(2 if measured.family.measurement else 1):  # an instrument makes validity depend on θ
            reference = space.values(minima[0].u)
            space = parameter_space(measured, reference, bounds)
            problem = replace(problem, space=space)
            minima = [problem.descend(space.coordinates(reference))]
    best = minima[0].u
    rng = np.random.default_rng(0)
    signed = space.limits[0] < 0
    starts = [np.where(signed, -best, best)] if signed.any() else []
    if response.route == "closed_form" and space.size > 1 and not measured.family.trusts_guesses:
        for normals in rng.standard_normal((_RANDOM_STARTS, space.size)):
            starts.append(
                np.where(signed, best + 0.7 * normals * space.spread(best), best * np.exp(0.7 * normals))
            )
    minima += [problem.descend(np.clip(start, *space.limits), max_steps=25) for start in starts]
    minima = ranked(minima, space)
    if signed.any() and minima[0].u is not best:
        minima.append(problem.descend(np.clip(np.where(signed, -minima[0].u, minima[0].u), *space.limits)))
    winner, *others = ranked(minima, space)
    return Search(
        reference, space, [winner, *(other for other in others if problem.are_parted(winner, other))]
    )


@dataclass(frozen=True, eq=False)
class _Problem:
    measured: MeasuredResponse
    response: ModelResponse
    space: Space
    runner: Runner

    def rows(self, coordinates: Array) -> Array:
        """The statistics at each row. A model that cannot run is merely a bad fit here."""
        tasks = [(self.response, point_at(self.measured, self.space, u, labelled=False)) for u in coordinates]
        if self.response.route == "closed_form":
            return np.array([_attempt(task) for task in tasks])
        return np.array(self.runner.map(_attempt, tasks))

    def are_parted(self, best: Minimum, other: Minimum) -> bool:
        """Whether a ridge lies between them. If not, `other` is only a search that stopped early."""
        ridge = np.sum((self.rows((best.u + other.u)[None] / 2) - self.measured.values) ** 2)
        if self.response.route == "closed_form":
            return bool(ridge > other.cost)
        return bool(
            ridge > 2 * other.cost and np.any(np.abs(other.u - best.u) > 0.3 * self.space.spread(best.u))
        )

    def descend(self, start: Array, max_steps: int = 100) -> Minimum:
        exact = self.response.route == "closed_form"
        return minimise(
            self.measured.values,
            lambda u: self.rows(u[None])[0],
            lambda u: finite_differences(self.rows, self.space, u, 1e-5 if exact else 0.08),
            self.space,
            Box(*self.space.limits),
            start,
            tolerance=1e-7 if exact else 1e-2,
            max_steps=max_steps if exact else 12,
        )


def _attempt(task: tuple[ModelResponse, Point]) -> Array:
    response, point = task
    try:
        with np.errstate(all="ignore"):
            return np.clip(np.nan_to_num(response.evaluate(point)[0], nan=_FAR), -_FAR, _FAR)
    except (SimulationError, np.linalg.LinAlgError, OverflowError):
        return np.full(len(response.scale), _FAR)
