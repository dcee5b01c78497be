"""The predicted response to a force, with a band that carries every source of doubt.

The band holds the posterior of the fitted parameters, the uncertainty of the equilibrium, the simulation's
own error, and the discrepancy between the model's response operator and the true one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.prediction.experiment import Experiment, simulate_response
from bayes_lrpe.prediction.joint import joint_draws, with_floor
from bayes_lrpe.response.discrepancy import Discrepancy
from bayes_lrpe.response.expression import Expression
from bayes_lrpe.response.modelled import Point
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array

_EXACT_DRAWS = 600
"""They give a band's width to 3%."""
_BATCHES, _DRAWS_PER_BATCH = 48, 2
"""Each draw costs a simulation. These give a band's width to 7%, and the simulation's error to a tenth."""
_WORK = 1e9
"""Steps of one variable for the mean response at effort 1."""
_PATHS = (2**14, 2**18)
"""The fewest keep the mean's noise near 1%, and more than the most would add nothing to any band."""
_NORMAL_POINTS = 40
"""Quantiles that stand for a normal error around each draw: two of them lie in each 5% tail."""
_CELLS_PER_REACH, _CELLS = 8, (100, 1500)
"""The discrepancy's grid resolves its kernel. Its matrix grows as the square of the cells."""
_SPREAD_REPLICAS = 4096
"""They give the size of a variable or a formula to about 1%."""
_ROUND_OFF = 1e-9


def predict(
    posterior: Posterior,
    draws: Draws,
    forcing: Mapping[str, Any],
    times: Any,
    observables: Any,
    prob: float,
    effort: float,
    runner: Runner,
) -> xr.Dataset:
    """See `Fit.predict_response`."""
    measured, training = posterior.measured, posterior.training
    quantiles, dt = central_interval(prob), measured.family.scaling.dt
    u = draws.coordinates(posterior)
    best, centre = (point_at(measured, training.space, place) for place in (training.best.u, u.mean(axis=0)))
    experiment = Experiment.of(training.modelled, centre, forcing, times, observables)
    rng = np.random.default_rng([training.modelled.seed, Stream.JOINT_DRAWS])
    if experiment.is_solved:
        paths = experiment.solve([best, *joint_draws(posterior, u, _EXACT_DRAWS, rng)])
        least_squares, paths, error = paths[0], paths[1:], np.zeros_like(paths[0])
    else:
        points = joint_draws(posterior, u, _BATCHES * _DRAWS_PER_BATCH, rng)
        least_squares, paths, error = _simulate(experiment, best, points, effort, runner)

    spread = np.hypot(error, _discrepancy(posterior, draws, experiment, centre))
    normals = ndtri((np.arange(_NORMAL_POINTS) + 0.5) / _NORMAL_POINTS)
    band = np.array(
        [
            np.quantile(paths[:, None, a] + normals[:, None] * s, quantiles, axis=(0, 1))
            for a, s in enumerate(spread)
        ]
    )
    variables = {
        "mean": paths.mean(axis=0),
        "lower": band[:, 0],
        "upper": band[:, 1],
        "least_squares": least_squares,
        "simulation_error": error,
    }
    requested = np.atleast_1d(np.asarray(times, dtype=float))
    last_lag = float(measured.statistics.lags[-1] * dt)
    return xr.Dataset(
        {name: (("time", "observable"), values.T) for name, values in variables.items()},
        coords={
            "time": requested,
            "observable": [a.text for a in experiment.observables],
            "beyond_fitted_lags": ("time", requested > last_lag * (1 + _ROUND_OFF)),
        },
        attrs={"prob": prob, "last_fitted_lag": last_lag},
    )


def _simulate(
    experiment: Experiment, best: Point, points: list[Point], effort: float, runner: Runner
) -> tuple[Array, Array, Array]:
    """The response at `best`, that at each of `points`, and the error of a mean over the batches.

    Each batch has its own noise, for `best` and a few of the points. What a point's noise shares with that of
    `best` is taken out. That is nearly all of it in one well, and little where paths part at a barrier.
    """
    cost = experiment.timeline.n_steps * len(experiment.modelled.family.state.variables)
    n_paths = int(np.clip(_WORK / cost, *_PATHS) * effort / _BATCHES) + 1
    batch_of_point = np.arange(len(points)) % _BATCHES
    tasks = [(experiment, best, n_paths, batch) for batch in range(_BATCHES)]
    tasks += [(experiment, point, n_paths, int(b)) for point, b in zip(points, batch_of_point, strict=True)]
    batches, paths = np.split(np.array(runner.map(simulate_response, tasks, "Forced response")), [_BATCHES])
    noise = (batches - batches.mean(axis=0))[batch_of_point]
    covariance, variance = (noise * (paths - paths.mean(axis=0))).mean(axis=0), noise.var(axis=0)
    shared = np.clip(covariance, 0.0, variance) / np.where(variance > 0, variance, 1.0)
    return batches.mean(axis=0), paths - shared * noise, batches.std(axis=0, ddof=1) / np.sqrt(_BATCHES)


def _discrepancy(posterior: Posterior, draws: Draws, experiment: Experiment, centre: Point) -> Array:
    """The root mean square of ∫ δk(t − s) δf(s) ds; shape (observable, time).

    δk is the Gaussian process of the likelihood. For a fitted pair it is conditioned on the residuals, and so
    returns to its prior beyond the lags; for any other pair it keeps its prior.
    """
    measured, training, timeline = posterior.measured, posterior.training, experiment.timeline
    variance = np.zeros((len(experiment.observables), len(timeline.times)))
    if not posterior.likelihood.has_discrepancy:
        return variance
    family, statistics = measured.family, measured.statistics
    kernel, tau_squared = Discrepancy(measured, posterior.likelihood.length), np.mean(draws.tau**2)
    end = timeline.times.max()
    edges = np.linspace(0, end, 1 + int(np.clip(_CELLS_PER_REACH * end / kernel.reach, *_CELLS)))
    lags = (edges[1:] + edges[:-1]) / 2
    prior, cross = (tau_squared * kernel.between(lags, other) for other in (lags, statistics.lags))
    inverse = np.linalg.inv(with_floor(tau_squared * kernel.on_statistics() + training.covariance))
    with experiment.modelled.simulating(centre) as model:
        state = experiment.modelled.ensemble(model, _SPREAD_REPLICAS, 1, Stream.SPREADS).state
    sizes = np.where(state.std(axis=(0, 2)) > 0, state.std(axis=(0, 2)), 1.0)
    for variable, shape, push in experiment.pushes:
        impulse = np.append(0.0, np.cumsum(push) * timeline.step)
        elapsed = np.interp(timeline.times[:, None] - edges, np.arange(len(impulse)) * timeline.step, impulse)
        weights = elapsed[:, :-1] - elapsed[:, 1:]
        unconditioned = ((weights @ prior) * weights).sum(axis=1)
        strength = np.sqrt(np.mean(experiment.values(shape, state) ** 2)) if shape else 1.0
        for a, observable in enumerate(experiment.observables):
            pair = _fitted_pair(experiment, state, observable, variable, shape)
            if pair is None:
                size = (
                    experiment.values(observable, state).std()
                    or np.abs(
                        experiment.values(observable, state + 1) - experiment.values(observable, state)
                    ).mean()
                )
                variance[a] += unconditioned * (size * strength / sizes[variable]) ** 2
                continue
            part = slice(pair * len(statistics.lags), (pair + 1) * len(statistics.lags))
            link = weights @ cross
            explained = ((link @ inverse[part, part]) * link).sum(axis=1)
            offset = link @ (inverse @ training.best.residual)[part]
            unit = measured.units[part.start] * family.state.unit[variable]
            variance[a] += (np.maximum(unconditioned - explained, 0.0) + offset**2) * unit**2
    return np.sqrt(variance)


def _fitted_pair(
    experiment: Experiment, state: Array, observable: Expression, variable: int, shape: Expression | None
) -> int | None:
    """Which fitted pair this response is, if any.

    Formulas are compared by their values on `state`, since a column and its variable may have two names.
    """
    statistics, family = experiment.modelled.statistics, experiment.modelled.family

    def are_equal(first: Expression | None, second: Expression | None) -> bool:
        if first is None or second is None:
            return first is second
        return np.allclose(experiment.values(first, state), experiment.values(second, state), _ROUND_OFF, 0.0)

    if not statistics.are_responses:
        return None
    for k, (a, p) in enumerate(statistics.pairs):
        perturbation = statistics.perturbations[p]
        same_force = family.state.variable_behind(perturbation.row) == variable
        if (
            same_force
            and are_equal(perturbation.shape, shape)
            and are_equal(statistics.observables[a], observable)
        ):
            return k
    return None
