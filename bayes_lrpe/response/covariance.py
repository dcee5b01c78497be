"""Σ_data: the sampling covariance of the measured response minus the model's.

The model's response moves with the record too, through the equilibrium moments, and the two errors are
correlated. A short record has too few blocks to show its own covariance, so that of simulated records is
mixed in.
"""

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from bayes_lrpe.response.jackknife import deviations, jackknife, means
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import LANES

_ENOUGH_BLOCKS = 150
_SIMULATED_BLOCKS = 512
_SIMULATED_VALUES = 8_000_000
_PERTURBATION = {"closed_form": 1e-3, "kick": 1.0, "correlation": 3.0}


@dataclass(frozen=True, eq=False)
class DataCovariance:
    """The joint sampling error of the residuals and of the equilibrium moments.

    Attributes
    ----------
    residual
        Σ_data; shape (statistic, statistic).
    directions
        Independent one-standard-deviation changes of the moments; shape (direction, moment).
    coupling
        The covariance of the residuals with each direction; shape (direction, statistic).
    dof
        The effective number of independent blocks behind the estimate, less one.
    """

    residual: Array
    directions: Array
    coupling: Array
    dof: float


def jackknife_deviations(measured: MeasuredResponse) -> Array:
    """The deviations of the statistics and the moments, without those at lag zero."""
    size = len(measured.values)
    return np.delete(measured.deviations, slice(size, size + len(measured.initial)), axis=1)


def mixed_deviations(
    measured: MeasuredResponse, response: ModelResponse, point: Point, gain: Array
) -> tuple[Array, float]:
    """Deviations and their degrees of freedom, from the record and, if it is short, from the model too.

    The record's weight grows with its number of blocks. `gain` maps residuals to parameters. If the record
    is clearly noisier than the model in those directions, the model's covariance is raised to match.
    """
    own = jackknife_deviations(measured)
    size, dof = len(measured.values), len(own) - 1
    weight = len(own) / max(_ENOUGH_BLOCKS, min(5 * size, 1000))
    simulated = None if weight >= 1 else _simulated_deviations(measured, response, point)
    if simulated is None:
        return own, dof
    variances = [((rows[:, :size] @ gain.T) ** 2).sum(axis=0) for rows in (own, simulated)]
    excess = float(np.mean(variances[0] / np.maximum(variances[1], 1e-300)))
    if excess > 1 + 3.5 * np.sqrt(2 / dof):
        simulated, n_simulated = simulated * np.sqrt(excess), min(len(simulated), 8 * dof * len(gain))
    else:
        n_simulated = len(simulated)
    rows = np.vstack([np.sqrt(weight) * own, np.sqrt(1 - weight) * simulated])
    return rows, 1 / (weight**2 / dof + (1 - weight) ** 2 / n_simulated)


def data_covariance(
    rows: Array, dof: float, response: ModelResponse, point: Point, runner: Runner
) -> DataCovariance:
    """Subtract from each deviation the model's own change, found by paired differences in the moments."""
    size = len(response.scale)
    statistics, moments = rows[:, :size], rows[:, size:]
    spread = np.linalg.norm(moments, axis=0)
    moving = spread > 1e-12
    scores, strengths, _ = np.linalg.svd(moments[:, moving] / spread[moving], full_matrices=False)
    scores = scores[:, strengths > 1e-5]
    directions = scores.T @ moments * moving
    if len(directions):
        if response.route == "kick":  # paired paths give a derivative to a few per cent from few windows
            response = replace(response, n_windows=max(response.n_windows // 16, 512))
        sizes = np.array([_feasible(response, point, direction) for direction in directions])
        shifts = sizes[:, None] * directions
        points = [point._replace(moments=point.moments + shift) for shift in (*shifts, *-shifts)]
        up, down = np.split(response.map(points, runner, "Equilibrium uncertainty"), 2)
        statistics = statistics - scores @ ((up - down) / (2 * sizes[:, None]))
    return DataCovariance(statistics.T @ statistics, directions, scores.T @ statistics, dof)


def _feasible(response: ModelResponse, point: Point, direction: Array) -> float:
    """The size of a difference, halved until both of its ends are moments of some density."""
    size, family = _PERTURBATION[response.route], response.family
    for _ in range(0 if response.route == "closed_form" else 8):
        if all(family.is_feasible(point.theta, point.moments + sign * size * direction) for sign in (1, -1)):
            break
        size /= 2
    return size


def _simulated_deviations(measured: MeasuredResponse, response: ModelResponse, point: Point) -> Array | None:
    """The jackknife of a long simulated record with the data's run lengths, scaled to the data's length."""
    family, statistics = response.family, response.statistics
    if statistics.forcings != measured.statistics.forcings:  # the model cannot imitate the data's B
        return None
    n_rows = len(family.frame.channels)
    plain = n_rows == family.n_recorded and not family.measurement.noise
    interval = response.interval if plain else 1
    block = -(-2 * measured.block_length // interval)
    wanted = max(_SIMULATED_BLOCKS, min(8 * statistics.size, 4096))
    per_replica = min(-(-wanted // LANES), _SIMULATED_VALUES // (LANES * block * n_rows))
    if per_replica < 1 or LANES * per_replica <= len(measured.deviations):
        return None
    if family.is_linear:
        response = replace(response, step=None)
    with response.simulating(point) as model:
        replicas = response.record(
            response.ensemble(model, LANES, interval, 2), point.theta, per_replica * block, interval
        )
    lengths = cycle(
        np.random.default_rng(0).permutation(np.maximum(measured.run_lengths // interval, 2)).tolist()
    )
    runs = []
    for replica in replicas:
        while len(replica) > 1:
            runs.append(replica[: next(lengths)])
            replica = replica[len(runs[-1]) :]
    record, statistics = (
        response.as_record(runs, n_rows),
        replace(statistics, lags=statistics.lags // interval),
    )
    try:
        values = jackknife(record, statistics, LANES * per_replica).vectors(statistics) / response.scale
    except DataError:
        return None
    rows = deviations(np.hstack([values, means(record, LANES * per_replica, family.moment_sums)]))
    return rows * np.sqrt(record.n_samples * interval / measured.run_lengths.sum())
