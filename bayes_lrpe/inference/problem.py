"""A measured response with the coordinates of its model: what every step of the training works on."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.least_squares import Minimum, finite_differences, minimise, ranked
from bayes_lrpe.response.evaluator import Evaluator
from bayes_lrpe.response.measured import MeasuredResponse, refuse_many_parameters
from bayes_lrpe.response.modelled import ModelResponse, Point, Route
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.expansion import Surrogate
from bayes_lrpe.surrogate.grid import MAX_ORDER, Cloud

_HALVINGS = 2
"""A model that still blows up at a quarter of its step is unstable, not just stiff."""


@dataclass(frozen=True, kw_only=True)
class Numerics:
    """The user's choice of numerical settings; `bayes_lrpe.fit` describes each field."""

    closed_form: bool = True
    surrogate_order: int | None = None
    time_step: float | None = None
    effort: float = 1.0
    precision: str | None = None

    def __post_init__(self) -> None:
        if self.closed_form not in (True, False):
            raise DataError(f"closed_form must be True or False, not {self.closed_form!r}.")
        if self.surrogate_order is not None:
            store_count(self, "surrogate_order", 1, MAX_ORDER)
        for name, value in (
            ("effort", self.effort),
            ("time_step", 1 if self.time_step is None else self.time_step),
        ):
            if not isinstance(value, int | float | np.number) or not 0 < value < np.inf:
                raise DataError(f"{name} must be a positive number, not {value!r}.")
        if self.precision not in (None, "single", "double"):
            raise unknown_name("precision", self.precision, ["single", "double"])


def parameter_space(measured: MeasuredResponse, reference: Values, bounds: Mapping[str, Any]) -> Space:
    """The model's parameters, then the instrument's, in coordinates that are regular near `reference`."""
    family, moments = measured.family, measured.moments
    own = family.parameters(reference, moments)
    refuse_many_parameters(sum(parameter.size for parameter in own))
    return Space.of(own + family.instrument.parameters(family.equilibrium.noise_ceilings(moments)), bounds)


@dataclass(frozen=True, eq=False)
class _Label:
    """Physical values that are written out only if a message needs them."""

    space: Space
    u: Array

    def __str__(self) -> str:
        return self.space.describe(self.u)


def point_at(measured: MeasuredResponse, space: Space, u: Array) -> Point:
    """The member of the family at coordinates `u`, with the record's equilibrium."""
    return Point(space.values(u), measured.moments, _Label(space, u))


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the cost of `measured` within `bounds`, in coordinates that are regular near `reference`."""

    measured: MeasuredResponse
    reference: Values
    bounds: Mapping[str, Any]
    numerics: Numerics
    seed: int
    evaluator: Evaluator
    weighting: Array | None = None

    @cached_property
    def space(self) -> Space:
        """The coordinates."""
        return parameter_space(self.measured, self.reference, self.bounds)

    @property
    def is_local(self) -> bool:
        """Whether a prior shapes the posterior, which then fills little of its box."""
        return len(self.space.roughness) > 0

    def point(self, u: Array) -> Point:
        """The model at coordinates `u`."""
        return point_at(self.measured, self.space, u)

    def modelled(self, route: Route) -> ModelResponse:
        """The model's statistics by `route`, with the user's numerical settings."""
        measured, family, step = self.measured, self.measured.family, self.numerics.time_step
        return ModelResponse(
            family,
            measured.statistics.for_model(family),
            measured.scale,
            route,
            step=None if step is None else step / family.scaling.dt,
            seed=self.seed,
            precision=self.numerics.precision,
            halvings=_HALVINGS if step is None else 0,
        )

    def attempts(self, modelled: ModelResponse, nodes: Array) -> Array:
        """The statistics (node, statistic) at coordinates (node, coordinate), where a model may fail."""
        return self.evaluator.attempts(modelled, [self.point(u) for u in nodes])

    def descend(self, modelled: ModelResponse, start: Array, most_steps: int = 100) -> Minimum:
        """The minimum that is reached from `start`, on the model itself."""
        attempts, tolerances = partial(self.attempts, modelled), modelled.route.tolerances
        return minimise(
            self.measured.values,
            lambda u: attempts(u[None])[0],
            lambda u: finite_differences(attempts, self.space, u, tolerances.slope_step),
            self.space,
            Box(*self.space.limits),
            start,
            tolerances.convergence,
            min(most_steps, tolerances.most_steps),
            self.weighting,
        )

    def with_one_step(self, modelled: ModelResponse, box: Box) -> ModelResponse:
        """One step for the whole box, so that the response is smooth: accurate within, stable at corners."""
        if not modelled.route.is_simulated or self.numerics.time_step is not None:
            return modelled
        steps = []
        for u, slack in ((box.centre, 1.0), (box.high, 2.0), (box.low + 0.1 * box.radius, 2.0)):
            with modelled.simulating(self.point(u)) as model:
                steps.append(slack * replace(modelled, step=None).largest_step(model))
        return replace(modelled, step=min(steps) if np.isfinite(min(steps)) else None)

    def surrogate(
        self,
        modelled: ModelResponse,
        box: Box,
        order: int,
        n_held_out: int,
        description: str,
        cloud: Cloud | None = None,
    ) -> Surrogate:
        """Run the model on a grid over `box`, and expand its statistics."""

        def evaluate(nodes: Array) -> Array:
            return self.evaluator.statistics(modelled, [self.point(u) for u in nodes], description)

        return Surrogate.train(evaluate, box, order, n_held_out, cloud)

    def minima_on(self, surrogate: Surrogate, start: Array) -> list[Minimum]:
        """The minima that are reached from `start` and from points spread over the box, the best first."""
        box, space, values = surrogate.box, self.space, self.measured.values
        others = box.coordinates(np.random.default_rng(0).uniform(-0.8, 0.8, (2, space.size)))
        starts = [np.clip(start, box.low, box.high)]
        if not self.is_local:  # that surrogate holds only near the posterior
            starts += list(others)
        return ranked(
            [
                minimise(values, surrogate, surrogate.jacobian, space, box, u, weighting=self.weighting)
                for u in starts
            ],
            space,
        )
