"""From a measured response to a validated surrogate and the least-squares estimate on it.

A cheap first estimate places a box. Pilot grids move it until the minimum is inside. The final box is a few
standard errors wide, and its order rises until the held-out error is small beside the data's noise.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.least_squares import (
    Minimum,
    curvature_factor,
    minimise_surrogate,
    rival_margin,
    standard_errors,
)
from bayes_lrpe.inference.search import point_at, search
from bayes_lrpe.response.covariance import (
    DataCovariance,
    data_covariance,
    jackknife_deviations,
    mixed_deviations,
)
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse, Point, Route
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.expansion import Surrogate
from bayes_lrpe.surrogate.grid import MAX_ORDER, design

_SIMULATION_SHARE = 0.2
"""The simulation error that is aimed at, in standard errors of the data. It adds 4% to the variance."""
_BUDGET = 1.5e10
"""The most work for a low-order grid at effort 1, in steps of one variable: half a minute of one core."""
_PILOT_WINDOWS = 2048
RIVAL_LIMIT = 3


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


@dataclass(frozen=True, eq=False)
class Estimate:
    """A least-squares estimate, with what is known of its errors before there is a surrogate.

    Attributes
    ----------
    reference, space
        The coordinates, and the standardised values that define them.
    response
        How the model's statistics are computed.
    data, simulation
        Σ_data with its links to the equilibrium, and Σ_simulation.
    curvature
        See `curvature_factor`.
    rival
        The margin by which the closest other minimum loses, and its physical values.
    """

    reference: Values
    space: Space
    response: ModelResponse
    best: Minimum
    data: DataCovariance
    simulation: Array
    curvature: Array
    rival: tuple[float, str]

    @cached_property
    def gain(self) -> Array:
        """How the estimate moves with the measured statistics; shape (coordinate, statistic)."""
        return self.curvature @ self.best.gain(self.space)

    @property
    def is_ambiguous(self) -> bool:
        """Whether another minimum fits as well. The fit then warns, and is not worth refining at length."""
        return self.rival[0] < RIVAL_LIMIT

    def relative_error(self, covariance: Array) -> float:
        """The largest effect of an error on any coordinate, in standard errors of the data."""
        return relative_error(self.gain, covariance, self.data.residual)


@dataclass(frozen=True, eq=False)
class Training(Estimate):
    """A validated surrogate, and the least-squares estimate on it."""

    surrogate: Surrogate

    @cached_property
    def surrogate_covariance(self) -> Array:
        """Σ_surrogate, from the held-out nodes."""
        errors = self.surrogate.errors
        return errors.T @ errors / len(errors)

    @property
    def surrogate_error(self) -> float:
        """The held-out error, in standard errors of the data."""
        return self.relative_error(self.surrogate_covariance)

    @property
    def covariance(self) -> Array:
        """Σ = Σ_data + Σ_simulation + Σ_surrogate."""
        return self.data.residual + self.simulation + self.surrogate_covariance


def relative_error(gain: Array, covariance: Array, noise: Array) -> float:
    """The largest ratio, over coordinates, of the error that `covariance` causes to that of `noise`."""
    return float(np.max(standard_errors(gain, covariance) / np.maximum(standard_errors(gain, noise), 1e-300)))


def _tolerated_error(estimate: Estimate) -> float:
    """A held-out error that adds 2% to the variance, or that the nodes' own noise would explain."""
    return max(0.15, 1.8 * estimate.relative_error(estimate.simulation))


@dataclass(frozen=True, eq=False)
class Trainer:
    """Builds a `Training`, and builds it again on a wider box if the posterior asks for one."""

    measured: MeasuredResponse
    bounds: Mapping[str, Any] = field(default_factory=dict)
    numerics: Numerics = field(default_factory=Numerics)
    seed: int = 0
    runner: Runner = field(default_factory=Runner)

    def train(self) -> Training:
        """Find the box, and train and validate the surrogate on it."""
        measured, family = self.measured, self.measured.family
        solvable = measured.statistics.is_plain and family.has_own_conjugate
        exact = solvable and family.is_linear and self.numerics.closed_form
        cheap = self._response("closed_form" if solvable else "correlation")
        found = search(measured, cheap, self.bounds, self.runner)
        space, best = found.space, found.minima[0]
        if self.numerics.surrogate_order:
            design(space.size, self.numerics.surrogate_order)  # refuse an oversized grid before simulating
        rows = jackknife_deviations(measured)
        noise = rows[:, : len(best.residual)].T @ rows[:, : len(best.residual)]
        if solvable:
            noise = data_covariance(rows, 0, cheap, self._point(space, best), self.runner).residual
        margin, place = rival_margin(best, found.minima[1:], space, noise)
        rival = (margin, space.describe(place))

        response = cheap
        if not exact:
            response, best = self._pilot(space, best, noise)
        for _ in range(3):
            point = self._point(space, best)
            if not exact:
                response = self._tuned(response, space, best, noise)
            rows, dof = mixed_deviations(measured, response, point, best.gain(space))
            data = data_covariance(rows, dof, response, point, self.runner)
            noise = data.residual
            errors = response.evaluate(point, n_groups=128)[1:]
            simulation = errors.T @ errors
            se = best.se(space, noise + simulation)
            draft = Estimate(
                found.reference, space, response, best, data, simulation, np.eye(space.size), rival
            )
            training = self._on_bounds(draft, se) or self.retrain(draft, Box.around(space, best.u, se))
            best = training.best
            se = standard_errors(training.gain, training.covariance)
            needed = Box.around(space, best.u, se, half_width=3.5)
            if exact or training.is_ambiguous or training.surrogate.box.contains(needed):
                break
        return training

    def retrain(self, estimate: Estimate, box: Box) -> Training:
        """Train on `box`, raising the order until the error is small or stops falling."""
        space, response = estimate.space, estimate.response
        exact = response.route == "closed_form"
        if not exact and self.numerics.time_step is None:
            response = replace(response, step=self._safe_step(response, space, box))
        target = 0.03 if exact and space.size <= 3 else _tolerated_error(estimate)
        n_held_out = max(40, 4 * space.size) if exact else 6 + 2 * space.size
        known: Values = {f.name: getattr(estimate, f.name) for f in fields(Estimate)} | {"response": response}
        trials: list[Training] = []
        for order in self._orders(space.size, exact)[: 1 if estimate.is_ambiguous and not exact else None]:
            trials.append(
                Training(**known, surrogate=self._surrogate(response, space, box, order, n_held_out))
            )
            *earlier, error = (trial.surrogate_error for trial in trials)
            if error <= target or error > (1.0 if exact else 0.8) * min(earlier, default=np.inf):
                break
        kept = min(trials, key=lambda trial: trial.surrogate_error)
        minima = minimise_surrogate(self.measured.values, kept.surrogate, space, estimate.best.u)
        best, covariance = minima[0], kept.covariance
        margin, place = rival_margin(best, minima[1:], space, covariance)
        return replace(
            kept,
            best=best,
            curvature=curvature_factor(best, kept.surrogate, space, covariance),
            rival=min(estimate.rival, (margin, space.describe(place))),
        )

    def _on_bounds(self, draft: Estimate, se: Array) -> Training | None:
        """A surrogate over the whole of the user's bounds, if one can be made accurate there."""
        space = draft.space
        bounded = np.concatenate(
            [np.full(p.size, p.name in space.bounded and p.name not in space.walls) for p, _ in space]
        )
        if not bounded.any():
            return None
        own = Box.around(space, draft.best.u, se)
        low, high = (
            np.where(bounded & np.isfinite(limit), limit, end)
            for limit, end in zip(space.limits, (own.low, own.high), strict=True)
        )
        try:
            training = self.retrain(draft, Box(low, high))
        except (DataError, FloatingPointError):
            return None
        return training if training.surrogate_error <= _tolerated_error(training) else None

    def _response(self, route: Route) -> ModelResponse:
        measured, numerics = self.measured, self.numerics
        family, step = measured.family, numerics.time_step
        return ModelResponse(
            family,
            measured.statistics.for_model(family),
            measured.scale,
            route,
            step=None if step is None else step / family.frame.dt,
            seed=self.seed,
            precision=numerics.precision or family.precision,
        )

    def _point(self, space: Space, minimum: Minimum) -> Point:
        return point_at(self.measured, space, minimum.u)

    def _surrogate(
        self, response: ModelResponse, space: Space, box: Box, order: int, n_held_out: int
    ) -> Surrogate:
        def evaluate(nodes: Array) -> Array:
            points = [point_at(self.measured, space, u, response.route != "closed_form") for u in nodes]
            return response.map(points, self.runner, "Training grid" if n_held_out else "Pilot grid")

        return Surrogate.train(evaluate, box, order, n_held_out)

    def _orders(self, size: int, exact: bool) -> tuple[int, ...]:
        if self.numerics.surrogate_order:
            return (self.numerics.surrogate_order,)
        if exact:
            return {1: (5, 10, 16, 24), 2: (4, 7, 11, 16), 3: (3, 5, 8, 12)}.get(size, (2, 3, 4, 6, 8))
        return {1: (4, 8, 12), 2: (3, 5, 8), 3: (2, 4, 6)}.get(size, (2, 3, 4))

    def _pilot(self, space: Space, best: Minimum, noise: Array) -> tuple[ModelResponse, Minimum]:
        """Choose the route with the least error for its cost, and move a coarse grid onto the minimum."""
        response = replace(self._response("correlation"), n_windows=_PILOT_WINDOWS)
        statistics, point = response.statistics, self._point(space, best)
        if all(response.family.kickable(forcing.row) for forcing in statistics.forcings):
            kick = replace(response, route="kick")
            errors = [self._pilot_error(r, point, best.gain(space), noise) for r in (kick, response)]
            if errors[0] * len(statistics.forcings) < 0.6 * errors[1]:  # its errors have heavier tails
                response = kick
        tuned = self._tuned(response, space, best, noise)
        response = replace(tuned, n_windows=max(tuned.n_windows // 8, min(tuned.n_windows, _PILOT_WINDOWS)))
        breadth = 0.25
        for _ in range(12):
            se = best.se(space, noise)
            box = Box.around(
                space, best.u, np.maximum(4 * se, breadth * space.spread(best.u)), half_width=1.0
            )
            try:
                steady = replace(response, step=response.step or self._safe_step(response, space, box))
                surrogate = self._surrogate(steady, space, box, 2, 0)
            except DataError:
                if breadth < 0.01:
                    raise
                breadth /= 3
                continue
            best = minimise_surrogate(self.measured.values, surrogate, space, best.u)[0]
            position = box.position(best.u)
            if np.any(box.open_faces(space) & [position < -0.7, position > 0.7]):
                continue
            if np.all(breadth * space.spread(best.u) < 30 * se):
                break
            breadth /= 5
        return response, best

    def _pilot_error(self, response: ModelResponse, point: Point, gain: Array, noise: Array) -> float:
        errors = replace(response, n_windows=_PILOT_WINDOWS).evaluate(point, n_groups=64)[1:]
        return relative_error(gain, errors.T @ errors, noise)

    def _tuned(self, response: ModelResponse, space: Space, best: Minimum, noise: Array) -> ModelResponse:
        """Set the step and the amount of simulation so that their errors are small beside the data's."""
        # A weakly determined parameter still feels a bias in the statistics, so their own noise counts too.
        precision = min(
            np.min(best.se(space, noise) / space.spread(best.u)), np.sqrt(noise.diagonal().mean())
        )
        tolerance = float(np.clip(np.sqrt(2 * precision), 0.02, 0.3))
        response = replace(response, tolerance=tolerance, step=self._response(response.route).step)
        point = self._point(space, best)
        error = self._pilot_error(response, point, best.gain(space), noise)
        with response.simulating(point) as model:
            steps = response.statistics.lags[-1] / min(response.largest_step(model), response.interval)
        n_nodes = 2 * (space.size + 2) ** 2 + 2 * len(point.moments) / (16 if response.route == "kick" else 1)
        affordable = (
            _BUDGET
            / n_nodes
            / (steps * len(response.family.variables) * (2 if response.route == "kick" else 4))
        )
        wanted = np.clip(_PILOT_WINDOWS * (error / _SIMULATION_SHARE) ** 2, 1024, max(affordable, 1024))
        return replace(response, n_windows=max(int(wanted * self.numerics.effort), 128))

    def _safe_step(self, response: ModelResponse, space: Space, box: Box) -> float | None:
        """One step for the whole box, so that the response is smooth: accurate within, stable at corners."""
        steps = []
        for u, slack in ((box.centre, 1.0), (box.high, 2.0), (box.low + 0.1 * box.radius, 2.0)):
            with response.simulating(point_at(self.measured, space, u)) as model:
                steps.append(slack * replace(response, step=None).largest_step(model))
        return min(steps) if np.isfinite(min(steps)) else None
