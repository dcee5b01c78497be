"""The full, nonlinear response of members of a family to a force: ΔE[A](t) from equilibrium."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.response.expression import Expression
from bayes_lrpe.response.forces import Timeline, parse_forces, response_times
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Schedule
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_LINEAR_STEP = 0.1
"""In units of the fastest time. Holding a force over such a step errs by under a part in a thousand."""


def readouts(family: Family[Any]) -> dict[str, tuple[float, Array]]:
    """Each variable and recorded column in the data's units, as an origin and weights on the state."""
    scaling, origin, unit = family.scaling, family.state.origin, family.state.unit
    columns = {
        name: (scaling.location[i], scaling.scale[i] * family.state.readout[i])
        for i, name in enumerate(family.state.recorded)
    }
    return columns | {name: (origin[i], np.diag(unit)[i]) for i, name in enumerate(family.state.variables)}


@dataclass(frozen=True, eq=False)
class Experiment:
    """Forces on a model, and what is watched. It holds numbers and formulas only, so workers can receive it.

    Attributes
    ----------
    modelled, is_solved
        How the model is run, and whether the mean has a closed form instead.
    pushes
        For each force: the variable, the shape c or None, and δf at each step in standardised units.
    """

    modelled: ModelResponse
    is_solved: bool
    timeline: Timeline
    pushes: tuple[tuple[int, Expression | None, Array], ...]
    observables: tuple[Expression, ...]

    @classmethod
    def of(
        cls, modelled: ModelResponse, point: Point, forcing: Mapping[str, Any], times: Any, observables: Any
    ) -> "Experiment":
        """Read the user's arguments, and choose a step that resolves both the model and the forces."""
        family = modelled.family
        dt, names = family.scaling.dt, list(readouts(family))
        if observables is None:
            formulas = [a.text for a in modelled.statistics.observables if not a.is_plain]
            observables = [*family.state.predicted, *formulas]
        watched = tuple(Expression.parse(text, names) for text in dict.fromkeys(listed_columns(observables)))
        if not watched:
            raise DataError("observables must name at least one variable.")
        forces = parse_forces(forcing, family.state.variables)
        plain = all(a.is_plain for a in watched) and all(force.shape is None for force in forces)
        with modelled.simulating(point) as model:
            step = modelled.largest_step(model)
        if isinstance(model, LinearModel):  # its steps are exact, but the force is held over each
            step = _LINEAR_STEP / max(np.abs(np.linalg.eigvals(model.damping)).max(), 1e-12)
        is_solved = plain and isinstance(model, LinearModel) and not modelled.route.is_simulated
        timeline = Timeline.covering(response_times(times) / dt, step).resolving(forces, dt)
        units = family.state.unit
        pushes = tuple((f.variable, f.shape, timeline.means(f, dt) * dt / units[f.variable]) for f in forces)
        return cls(modelled, is_solved, timeline, pushes, watched)

    @cached_property
    def _readouts(self) -> dict[str, tuple[float, Array]]:
        return readouts(self.modelled.family)

    def solve(self, points: list[Point]) -> Array:
        """The exact mean of linear models; shape (point, observable, time)."""
        family, step = self.modelled.family, self.timeline.step
        size, variables = len(family.state.variables), [variable for variable, _, _ in self.pushes]
        generators = np.zeros((len(points), size + len(variables), size + len(variables)))
        generators[:, :size, size:] = np.eye(size)[:, variables]
        for generator, point in zip(generators, points, strict=True):
            model = family.model(point.theta, point.moments)
            assert isinstance(model, LinearModel)
            generator[:size, :size] = -model.damping
        propagators = expm(generators * step)[:, :size]
        weights = np.array([self._readouts[a.text][1] for a in self.observables])
        state, needed, path = np.zeros(generators.shape[:2]), set(self.timeline.needed.tolist()), []
        for done, push in enumerate(np.transpose([push for _, _, push in self.pushes]), start=1):
            state[:, size:] = push
            state[:, :size] = np.einsum("nij,nj->ni", propagators, state)
            if done in needed:
                path.append(state[:, :size] @ weights.T)
        return self.timeline.interpolate(np.stack(path, axis=-1))

    def values(self, expression: Expression, state: Array) -> Array:
        """A formula on a state of shape (block, variable, lane)."""
        return expression(self._variables(expression.names, state))

    def _variables(self, names: Any, state: Array) -> dict[str, Any]:
        table = self._readouts
        return {
            name: table[name][0]
            + sum(table[name][1][i] * state[:, i] for i in np.flatnonzero(table[name][1]))
            for name in names
        }


def simulate_response(task: tuple[Experiment, Point, int, int]) -> Array:
    """The mean difference of paired paths, forced and not; shape (observable, time).

    The task is (experiment, point, number of pairs, stream). Half of each step's force is applied before
    the step and half after it, which keeps weak order two.
    """
    experiment, point, n_paths, stream = task
    modelled, timeline = experiment.modelled, experiment.timeline
    one_step, needed, path = Schedule.snapshots([1], []), set(timeline.needed.tolist()), []

    def push(state: Array, step: int) -> None:
        midway = state
        if any(shape is not None for _, shape, _ in experiment.pushes):
            midway = state.copy()
            for variable, shape, amplitude in experiment.pushes:
                midway[:, variable] += (
                    timeline.step / 4 * amplitude[step] * (experiment.values(shape, state) if shape else 1)
                )
        for variable, shape, amplitude in experiment.pushes:
            state[:, variable] += (
                timeline.step / 2 * amplitude[step] * (experiment.values(shape, midway) if shape else 1)
            )

    with modelled.simulating(point) as model:
        # A weak force changes single-precision numbers by less than their rounding.
        weak = max(np.abs(amplitude).max() for _, _, amplitude in experiment.pushes) * timeline.step < 2e-5
        dtype = np.float64 if weak else modelled.dtype(model)
        ensemble = Ensemble(
            model, timeline.step, n_paths, (modelled.seed, Stream.FORCED_PATHS, stream), dtype
        )
        forced = ensemble.twin()
        for step in range(timeline.n_steps):
            push(forced, step)
            ensemble.run(one_step, forced)
            push(forced, step)
            if step + 1 in needed:
                path.append(
                    [
                        np.mean(experiment.values(a, forced) - experiment.values(a, ensemble.state))
                        for a in experiment.observables
                    ]
                )
    return timeline.interpolate(np.transpose(path))
