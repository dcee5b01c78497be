"""Σ_data: the sampling covariance of the measured response minus the model's.

The model's response moves with the record too, through the equilibrium moments, and the two errors are
correlated. A short record has too few blocks to show its own covariance, so that of simulated records is
mixed in.
"""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from bayes_lrpe.dynamics.base import is_feasible
from bayes_lrpe.response.evaluator import Evaluator
from bayes_lrpe.response.jackknife import deviations, jackknife, means
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.response.plan import block_length, is_costly
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import LANES

_ENOUGH_BLOCKS = 150
"""With this many blocks a standard error is known to 6%."""
_SIMULATED_BLOCKS = 512
_SIMULATED_VALUES = 8_000_000
"""The most simulated samples to hold in memory."""
_CLEARLY_NOISIER = 3.5
"""In standard errors of the record's own variance: chance goes so far in one record of a thousand."""
_MOST_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class DataCovariance:
    """The joint sampling error of the residuals and of the equilibrium moments.

    Attributes
    ----------
    covariance
        Σ_data; shape (statistic, statistic).
    directions
        Independent one-standard-deviation changes of the moments; shape (direction, moment).
    coupling
        The covariance of the residuals with each direction; shape (direction, statistic).
    dof
        The effective number of independent blocks behind the estimate, less one.
    """

    covariance: Array
    directions: Array
    coupling: Array
    dof: float


def mixed_deviations(
    measured: MeasuredResponse, modelled: ModelResponse, point: Point, gain: Array, evaluator: Evaluator
) -> tuple[Array, float]:
    """Deviations and their degrees of freedom, from the record and, if it is short, from the model too.

    The record's weight grows with its number of blocks. `gain` maps residuals to parameters. If the record
    is clearly noisier than the model in those directions, the model's covariance is raised to match.
    """
    own = measured.joint_deviations
    size, dof = len(measured.values), len(own) - 1
    weight = len(own) / max(_ENOUGH_BLOCKS, min(5 * size, 1000))
    is_enough = weight >= 1 or measured.statistics.displacements or is_costly(measured.family)
    simulated = None if is_enough else _simulated_deviations(measured, modelled, point, evaluator)
    if simulated is None:
        return own, dof
    variances = [((rows[:, :size] @ gain.T) ** 2).sum(axis=0) for rows in (own, simulated)]
    excess = float(np.mean(variances[0] / np.maximum(variances[1], 1e-300)))
    if excess > 1 + _CLEARLY_NOISIER * np.sqrt(2 / dof):
        simulated, n_simulated = simulated * np.sqrt(excess), min(len(simulated), 8 * dof * len(gain))
    else:
        n_simulated = len(simulated)
    rows = np.vstack([np.sqrt(weight) * own, np.sqrt(1 - weight) * simulated])
    return rows, 1 / (weight**2 / dof + (1 - weight) ** 2 / n_simulated)


def data_covariance(
    rows: Array, dof: float, modelled: ModelResponse, point: Point, evaluator: Evaluator
) -> DataCovariance:
    """Subtract from each deviation the model's own change, found by paired differences in the moments."""
    size = len(modelled.scale)
    statistics, moments = rows[:, :size], rows[:, size:]
    spread = np.linalg.norm(moments, axis=0)
    moving = spread > 1e-12
    scores, strengths, _ = np.linalg.svd(moments[:, moving] / spread[moving], full_matrices=False)
    scores = scores[:, strengths > 1e-5]
    directions = scores.T @ moments * moving
    if len(directions):
        modelled = modelled.route.for_differences(modelled)
        sizes = np.array([_feasible(modelled, point, direction) for direction in directions])
        shifts = sizes[:, None] * directions
        points = [point._replace(moments=point.moments.shifted(shift)) for shift in (*shifts, *-shifts)]
        up, down = np.split(evaluator.statistics(modelled, points, "Equilibrium uncertainty"), 2)
        statistics = statistics - scores @ ((up - down) / (2 * sizes[:, None]))
    return DataCovariance(statistics.T @ statistics, directions, scores.T @ statistics, dof)


def _feasible(modelled: ModelResponse, point: Point, direction: Array) -> float:
    """The size of a difference, halved until both of its ends are moments of some density."""
    size = modelled.route.tolerances.moment_step
    for _ in range(_MOST_HALVINGS):
        ends = (point.moments.shifted(sign * size * direction) for sign in (1, -1))
        if not modelled.route.is_simulated or all(is_feasible(modelled.family, point.theta, m) for m in ends):
            break
        size /= 2
    return size


def _simulated_deviations(
    measured: MeasuredResponse, modelled: ModelResponse, point: Point, evaluator: Evaluator
) -> Array | None:
    """The jackknife of a long simulated record with the data's run lengths, scaled to the data's length."""
    family, statistics = modelled.family, modelled.statistics
    if statistics.perturbations != measured.statistics.perturbations:  # the model cannot imitate the data's B
        return None
    n_rows = len(family.scaling.channels)
    plain = n_rows == len(family.state.recorded) and not family.measurement.noise
    interval = statistics.interval if plain else 1
    block = -(-2 * block_length(measured.statistics) // interval)
    wanted = max(_SIMULATED_BLOCKS, min(8 * statistics.size, 4096))
    per_replica = min(-(-wanted // LANES), _SIMULATED_VALUES // (LANES * block * n_rows))
    if per_replica < 1 or LANES * per_replica <= len(measured.deviations):
        return None
    with modelled.simulating(point) as model:
        if isinstance(model, LinearModel):  # any step is exact
            modelled = replace(modelled, step=None)
        n_samples, step = per_replica * block, modelled.dividing_step(model, interval)
        evaluator.spend(LANES * n_samples * interval / step * len(family.state.variables))
        ensemble = modelled.ensemble(model, LANES, interval, Stream.BLOCKS)
        replicas = family.instrument.record(ensemble, point.theta, n_samples, interval)
    lengths = cycle(
        np.random.default_rng(0).permutation(np.maximum(measured.run_lengths // interval, 2)).tolist()
    )
    runs = []
    for replica in replicas:
        while len(replica) > 1:
            runs.append(replica[: next(lengths)])
            replica = replica[len(runs[-1]) :]
    record = modelled.as_record(runs, n_rows)
    try:
        values = jackknife(record, statistics.every(interval), LANES * per_replica).vectors / modelled.scale
    except DataError:
        return None
    rows = deviations(np.hstack([values, means(record, LANES * per_replica, family.equilibrium.sums)]))
    return rows * np.sqrt(record.n_samples * interval / measured.run_lengths.sum())
