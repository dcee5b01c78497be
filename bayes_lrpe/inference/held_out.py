"""A fitted model's error on blocks of the record that are held out in turn.

The model is first moved to its best fit of the common statistics, so that a comparison judges the models
and not the statistics that each was fitted on. Leaving out a block then moves that fit by its gain times the
block's deviation, which spares a fit for each block.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics.equilibria import Unconfined
from bayes_lrpe.dynamics.probes import Probe
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.inference.estimate import Training
from bayes_lrpe.inference.least_squares import Minimum, minimise
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.response.evaluator import Evaluator
from bayes_lrpe.response.jackknife import deviations, means
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.response.routes import ClosedForm, Correlations
from bayes_lrpe.response.spectral import Spectral
from bayes_lrpe.response.yardstick import HARMONICS, Readings, Yardstick, harmonics, is_free
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.surrogate.box import Box

_RECORDS, _MOST_WORK = 16, 3e9
"""The last simulation is as long as this many records, if it takes no more than some seconds."""
_SEARCH_SHARE, _SEARCH_STEPS = 1 / 16, 4
"""The search's simulations are shorter, and it starts from a fit."""
_FEWEST_WINDOWS = 256
_STEP_TOLERANCE = 0.1
"""The schemes' bias is then a part in a thousand."""
_LAST_STEP = 0.25
"""In spreads: how far the search's slopes are trusted."""
_LEEWAY = 3.0
"""A kernel's priors are centred on its fit. They are widened, so that each parameter pays for its freedom."""
_NOISE_GROUPS = 64
_DENSITY_REPLICAS, _DENSITY_SAMPLES = 4096, 64
"""Independent samples that give a simulated density's harmonics to 0.002."""


class Losses(NamedTuple):
    """The weighted squared error on each held-out block, less that block's own noise.

    Their mean is χ² plus about two for each parameter. `variance` is what a simulation adds to that mean.
    """

    by_block: Array
    variance: float = 0.0

    @classmethod
    def of(cls, readings: Readings, residual: Array, moved: Array, simulation: Array) -> "Losses":
        """`moved` holds the deviations of the model's statistics, and `simulation` rows of their error."""
        n, weighting = len(moved), readings.weighting.T
        own, shift = (np.sqrt(n / (n - 1)) * rows @ weighting for rows in (readings.deviations, moved))
        residual, simulation = residual @ weighting, simulation @ weighting
        # The block lies n − 1 deviations from the whole record, and the fit without it one the other way.
        losses = ((residual - (n - 1) * own - shift) ** 2 - ((n - 1) * own) ** 2).sum(axis=1)
        return cls(losses - np.sum(simulation**2), float(4 * np.sum((simulation @ residual) ** 2)))


@dataclass(frozen=True, eq=False)
class HeldOutScore:
    """A model's losses, and its `curves` of displacement. A free model has no `density`."""

    n_parameters: int
    dynamics: Losses
    density: Losses | None
    curves: Array


def score(
    yardstick: Yardstick,
    data: Trajectory,
    specification: Specification,
    measured: MeasuredResponse,
    training: Training,
    runner: Runner,
) -> HeldOutScore:
    """Judge the fit of `specification` to `data`, which gave `measured` and `training`."""
    readings, family = yardstick.dynamics, measured.family
    problem = Problem(
        _on_yardstick(yardstick, measured),
        training.reference | {"leeway": np.array(_LEEWAY)},
        specification.bounds,
        specification.numerics,
        specification.random_seed,
        Evaluator(runner),
        readings.weighting,
    )
    modelled, best, simulation = _refit(problem, training.best.u, yardstick.n_samples)
    moved = readings.deviations @ (best.jacobian @ best.gain(problem.space)).T
    dynamics, density = Losses.of(readings, best.residual, moved, simulation), None
    if yardstick.density is not None and not is_free(family):
        phases = [yardstick.seen_from(family.scaling, phase) for phase in yardstick.phases]
        point, n_blocks = problem.point(best.u), len(yardstick.density.deviations)
        if family.equilibrium.is_known:
            prepared = specification.dynamics.prepare(data, specification.choices.lags is not None)[1]
            predicted = _fitted_harmonics(modelled, point, phases, prepared, n_blocks)
        else:
            predicted = np.tile(_simulated_harmonics(modelled, point, phases), (1 + n_blocks, 1))
        residual = yardstick.density.values - predicted[0]
        density = Losses.of(yardstick.density, residual, deviations(predicted), np.zeros((0, len(residual))))
    n_moments = len(measured.moments.values) - len(family.equilibrium.layout)  # each set starts with a one
    n_parameters = problem.space.size + (0 if isinstance(family.equilibrium, Unconfined) else n_moments)
    return HeldOutScore(n_parameters, dynamics, density, readings.values - best.residual)


def _on_yardstick(yardstick: Yardstick, measured: MeasuredResponse) -> MeasuredResponse:
    """`measured` with the common displacements in place of its own statistics."""
    family, probes = measured.family, []
    for probe in yardstick.displacements.probes:
        probe = yardstick.seen_from(family.scaling, probe)
        if probe.shape is None:
            probe = replace(probe, offset=0.0, is_summed=is_free(family))
        elif is_free(family):
            raise DataError("A free particle cannot be judged beside a model on a circle or with a D(x).")
        probes.append(probe)
    displacements = replace(yardstick.displacements, probes=tuple(probes))
    statistics = replace(measured.statistics.with_displacements(displacements, False), static=())
    values = yardstick.dynamics.values
    return replace(measured, statistics=statistics, values=values, scale=np.ones(len(values)))


def _refit(problem: Problem, start: Array, n_samples: int) -> tuple[ModelResponse, Minimum, Array]:
    """The route, the minimum near `start`, and rows D with DᵀD the covariance of the simulation's error."""
    space, values, point = problem.space, problem.measured.values, problem.point(start)
    for modelled in map(problem.modelled, (ClosedForm(), Spectral())):
        if modelled.route.applies(modelled, point):
            return modelled, problem.descend(modelled, start), np.zeros((0, len(values)))

    wanted = max(_RECORDS * n_samples // problem.measured.statistics.window, _FEWEST_WINDOWS)
    modelled = replace(problem.modelled(Correlations()), tolerance=_STEP_TOLERANCE, n_windows=wanted)
    n_windows = wanted * min(_MOST_WORK / modelled.route.work(modelled, point), 1.0) * problem.numerics.effort
    modelled, short = (
        replace(modelled, n_windows=max(int(share * n_windows), _FEWEST_WINDOWS))
        for share in (1.0, _SEARCH_SHARE)
    )
    rough = problem.descend(short, start, _SEARCH_STEPS)
    rows, reach = modelled.evaluate(problem.point(rough.u), _NOISE_GROUPS), _LAST_STEP * space.spread(rough.u)
    best = minimise(
        values,
        lambda u: rows[0] + rough.jacobian @ (u - rough.u),
        lambda u: rough.jacobian,
        space,
        Box(rough.u - reach, rough.u + reach).within(space),
        rough.u,
        weighting=problem.weighting,
    )
    return modelled, best, rows[1:]


def _fitted_harmonics(
    modelled: ModelResponse, point: Point, phases: list[Probe], data: Trajectory, n_blocks: int
) -> Array:
    """Those of the density fitted to all of `data`, then without each block; shape (1 + block, statistic)."""
    family, equilibrium = modelled.family, modelled.family.equilibrium
    record = replace(Record.of(data, family.scaling.channels), scaling=family.scaling)
    density = equilibrium.density(point.moments, equilibrium.covariance(point.moments))
    if density is None or any(row >= len(density.axes) for phase in phases for row in phase.weights):
        sums = means(record, n_blocks, lambda z: np.ravel([[f(z).sum(), f(z) @ f(z)] for f in phases]))
        mean, square = sums[:, 0::2, None], sums[:, 1::2, None]
        gaussian = np.exp(1j * HARMONICS * mean - HARMONICS**2 * (square - mean**2) / 2)
        return gaussian.reshape(len(sums), -1).view(float)

    noise, rows = family.instrument.noise_variances(point.theta), []
    blurs = [sum(weight**2 * noise[row] for row, weight in phase.weights.items()) for phase in phases]
    for values in means(record, n_blocks, equilibrium.sums):
        moments = Moments(equilibrium.layout, values)
        density = equilibrium.density(moments, equilibrium.covariance(moments) - np.diag(noise))
        assert density is not None
        rows.append(harmonics(phases, *density.masses()))
    return np.array(rows) * np.exp(-np.outer(blurs, HARMONICS**2) / 2).repeat(2)


def _simulated_harmonics(modelled: ModelResponse, point: Point, phases: list[Probe]) -> Array:
    """Those of a model whose equations fix its density; shape (statistic,)."""
    family, interval = modelled.family, modelled.family.scaling.correlation_time
    with modelled.simulating(point) as model:
        ensemble = modelled.ensemble(model, _DENSITY_REPLICAS, interval, Stream.SPREADS)
        runs = family.instrument.record(ensemble, point.theta, _DENSITY_SAMPLES, interval)
    z = runs.reshape(-1, runs.shape[2]).T.astype(float)
    return harmonics(phases, z, np.full(z.shape[1], 1 / z.shape[1]))
