"""Coverage of the intervals on fresh simulated records."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.pipeline import run_stages
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.inference.summary import entry_draws, sandwich_errors
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arguments import checked_count
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import LANES

METHODS = ("posterior", "least_squares")
_MOST_RECORDS = 100_000
"""That is a day of fitting, and gives a coverage to 0.1%. More is taken for a mistake."""


def outcome(truth: Array, draws: Array, least_squares: Array, least_squares_se: Array) -> Array:
    """For each method and entry: the error, its stated size, and the truth's rank in (0, 1).

    `draws` has shape (draw, entry), and the result (method, 3, entry).
    """
    return np.array(
        [
            [draws.mean(axis=0) - truth, draws.std(axis=0), (draws < truth).mean(axis=0)],
            [least_squares - truth, least_squares_se, ndtr((truth - least_squares) / least_squares_se)],
        ]
    )


def coverage_table(labels: list[str], truth: Array, outcomes: Array) -> pd.DataFrame:
    """Summarise one `outcome` per record. Records that were refused hold NaN."""
    fitted = outcomes[np.isfinite(outcomes).all(axis=(1, 2, 3))]
    if not len(fitted):
        raise DataError("Every simulated record was refused: the record is too short or too coarse.")
    error, sd, rank = fitted.transpose(2, 0, 3, 1).reshape(3, len(fitted), -1)
    columns = {
        "truth": np.repeat(truth, len(METHODS)),
        "coverage_50": (np.abs(rank - 0.5) < 0.25).mean(axis=0),
        "coverage_90": (np.abs(rank - 0.5) < 0.45).mean(axis=0),
        "bias": error.mean(axis=0),
        "rmse": np.sqrt((error**2).mean(axis=0)),
        "mean_sd": sd.mean(axis=0),
        "n_records": len(fitted),
        "n_refused": len(outcomes) - len(fitted),
    }
    return pd.DataFrame(columns, pd.MultiIndex.from_product([labels, METHODS], names=["parameter", "method"]))


def simulate_record(modelled: ModelResponse, point: Point, run_lengths: Array) -> Trajectory:
    """A record of the model, in the data's units, with runs of the given lengths.

    A replica supplies several runs if there are more runs than replicas, as if they were parted by gaps.
    """
    family = modelled.family
    groups = [run_lengths[k::LANES] for k in range(min(LANES, len(run_lengths)))]
    with modelled.simulating(point) as model:
        ensemble = modelled.ensemble(model, LANES, 1, Stream.WHOLE_RECORDS)
        replicas = family.instrument.record(
            ensemble, point.theta, max(int(g.sum()) for g in groups), 1, len(groups)
        )
    scaling = family.scaling.select(slice(len(family.state.recorded)))
    runs = []
    for replica, lengths in zip(replicas, groups, strict=True):
        drift = np.arange(len(replica))[:, None] if scaling.channels[0].differenced else 1
        runs += np.split(replica * scaling.scale + drift * scaling.location, np.cumsum(lengths))[:-1]
    unread = [
        name
        for name in family.state.variables
        if name in family.state.predicted and name not in scaling.names
    ]
    runs = [np.pad(run, ((0, 0), (0, len(unread)))) for run in runs] if unread else runs
    return Trajectory(
        runs,
        scaling.dt,
        (*scaling.names, *unread),
        periods={name: scaling.periods[name] for name in scaling.circles},
    )


def calibrate(
    specification: Specification, posterior: Posterior, n_records: int, seed: int, runner: Runner
) -> pd.DataFrame:
    """See `Fit.calibrate`."""
    n_records = checked_count("n_records", n_records, 2, _MOST_RECORDS)
    measured, training = posterior.measured, posterior.training
    family, choices = measured.family, specification.choices
    if len(measured.statistics.scaling.channels) > len(
        family.scaling.channels
    ):  # the model lacks those columns
        choices = replace(choices, conjugate="model", conjugate_columns=None, conjugate_order=None)
    else:
        choices = replace(choices, conjugate_columns=measured.choices.conjugate_columns)
    common = replace(specification, dynamics=family.dynamics, choices=choices)
    modelled = training.modelled
    if modelled.step is not None:
        modelled = replace(modelled, step=modelled.step / 2)
    point, truth = point_at(measured, training.space, training.best.u), training.space.flat(training.best.u)
    seeds = np.random.default_rng(seed).integers(2**31, size=(n_records, 2)).tolist()
    tasks = [
        (replace(common, random_seed=a), replace(modelled, seed=b), point, measured.run_lengths, truth)
        for a, b in seeds
    ]
    # One at a time, since a fit holds Python's lock most of the time and has its own threads.
    with ThreadPoolExecutor(1) as serial:
        outcomes = replace(runner, executor=runner.executor or serial).map(_refit, tasks, "Calibration")
    return coverage_table(training.space.labels, truth, np.array(outcomes))


def _refit(task: tuple[Specification, ModelResponse, Point, Array, Array]) -> Array:
    specification, modelled, point, run_lengths, truth = task
    data = simulate_record(modelled, point, run_lengths)
    try:
        posterior, draws = run_stages(data, specification, Runner())
    except DataError:
        return np.full((len(METHODS), 3, len(truth)), np.nan)
    training, values = posterior.training, entry_draws(posterior, draws)[1][..., : len(truth)]
    return outcome(
        truth, values.reshape(-1, len(truth)), training.space.flat(training.best.u), sandwich_errors(training)
    )
