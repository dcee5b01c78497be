"""The mean passage time between two states, as the record's sampling would show it.

In a stationary record it is the share of the time at which the last state seen was the start, over the number
of arrivals per sample. The band holds the posterior and the uncertainty of the equilibrium.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from bayes_lrpe.data.passages import Count, Region, count_passages, visits
from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics.advice import next_model
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.potentials import Particle
from bayes_lrpe.equilibrium.splines import Splines
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.prediction.joint import best_and_draws
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.response.spectral import is_solvable
from bayes_lrpe.simulation.generator import Spectrum
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.errors import DataError, FitWarning

_DRAWS, _COSTLY_DRAWS = 200, 64
"""They give the band's width to 5%, and to 9% for a plane or a simulation."""
_CELLS = {1: 128, 2: 26}
"""Finer than the density's grid, since a state's edge puts a kink in the chance of arriving."""
_REPLICAS, _CHUNK = 512, 512
_EVENTS = 2500
"""Simulated for each draw: an error of 2%, which is then taken out of the band."""
_BEST_EVENTS = 40_000
_STEPS = 1.5e8
"""The most steps of one replica for a draw: under a second."""
_FEWEST_SIMULATED = 30
_UNSEEN = 0.01
"""Counting starts when all but this share of the replicas have been in one of the states."""
_FEW_EVENTS = 10
"""With fewer passages, a barrier may well have been crossed by an untypical path, or a well been missed."""
_LEAST_DOF = 4
"""With fewer, Student's tails would make the band as good as infinite. A warning says more."""
_DISAGREEMENT = 2.5
"""In standard errors of the model's time and the counted one together."""


@dataclass(frozen=True, eq=False)
class Passage:
    """From `start` to `end`, for the models of `modelled`."""

    modelled: ModelResponse
    start: Region
    end: Region


def parse_states(family: Family[Any], start: Any, end: Any) -> tuple[Region, Region]:
    """The user's two states, as regions of the recorded columns."""
    names, dynamics = family.state.recorded, family.dynamics
    if family.scaling.channels[0].differenced:
        raise DataError(
            "A free particle has no equilibrium, and so no mean passage time. Give it a potential."
        )
    is_single = len(names) == 1 or (isinstance(dynamics, Particle) and dynamics.dimension == 1)
    only = names[0] if is_single else None
    first = Region.parse("start", start, names, only, family.scaling.periods)
    second = Region.parse("end", end, names, only, family.scaling.periods)
    if first.overlaps(second):
        raise DataError(f"start and end overlap: {start!r:.80} and {end!r:.80}. Leave room between them.")
    return first, second


def passage_time(
    posterior: Posterior,
    draws: Draws,
    start: Any,
    end: Any,
    data: Trajectory | None,
    prob: float,
    runner: Runner,
) -> xr.Dataset:
    """See `Fit.passage_time`."""
    measured, modelled = posterior.measured, posterior.training.modelled
    quantiles, family = central_interval(prob), measured.family
    passage = Passage(modelled, *parse_states(family, start, end))
    count = None if data is None else count_passages(_checked(data, family), passage.start, passage.end)
    best = point_at(measured, posterior.training.space, posterior.training.best.u)
    is_solved = is_solvable(modelled, family.model(best.theta, best.moments))
    is_cheap = is_solved and len(family.state.recorded) == 1
    points = best_and_draws(posterior, draws, _DRAWS if is_cheap else _COSTLY_DRAWS)
    tasks = [(passage, point, number) for number, point in enumerate(points)]
    shares, fluxes, noises = np.transpose(
        runner.map(_solved if is_solved else _simulated, tasks, "Passage times")
    )

    logs = np.log(shares / fluxes * family.scaling.dt)
    # The draws' own noise is no doubt about the model. Only the error of their mean is.
    noise = noises[1:].mean()
    unresolved = noise * np.sqrt(2 / len(logs[1:]))  # the error of the subtraction, which can leave nothing
    variance = max(logs[1:].var(ddof=1) - noise, unresolved) + noise / len(logs[1:])
    expected = fluxes[0] * measured.run_lengths.sum()
    mean, variance = np.exp(logs[1:].mean() + variance / 2), variance + _unverified(posterior, expected)
    # The barrier's error is known from about as many visits as there were passages: Student's correction.
    lower, upper = np.exp(logs[1:].mean() + np.sqrt(variance) * stdtrit(max(expected, _LEAST_DOF), quantiles))
    band = {"mean": mean, "lower": lower, "upper": upper, "least_squares": np.exp(logs[0])}
    if count is not None:
        band |= {"counted": count.time, "counted_se": count.se, "events": count.events}
    doubts = _doubts(mean, variance, expected, count, next_model(family.dynamics))
    for message in doubts:
        warnings.warn(message, FitWarning, stacklevel=3)
    return xr.Dataset(band, attrs={"prob": prob, "warnings": doubts})


def _unverified(posterior: Posterior, expected: float) -> float:
    """The variance of the log time that comes from a rate which depends on the lag.

    The model is then known to be wrong, by about as much as that rate varies. The record can correct it no
    better than a count of its `expected` passages could.
    """
    scan = posterior.training.scan
    if scan is None or scan.chosen == 0:
        return 0.0
    rates, errors, chosen = scan.rates[: scan.chosen], scan.errors[: scan.chosen], scan.rates[scan.chosen]
    is_clear = (np.abs(rates - chosen) > _DISAGREEMENT * errors) & (rates > _DISAGREEMENT * errors)
    change = np.abs(np.log(rates[is_clear] / chosen)).max(initial=0.0)
    return float(min(change**2, 1 / expected))


def _checked(data: object, family: Family[Any]) -> Trajectory:
    if not isinstance(data, Trajectory):
        raise DataError(f"data must be a Trajectory, not {type(data).__name__}.")
    if not np.isclose(data.dt, family.scaling.dt, rtol=1e-6, atol=0.0):
        raise DataError(
            f"data has dt = {data.dt:g}, and the fitted record had {family.scaling.dt:g}. Passage times "
            "depend on the sampling, so they could not be compared."
        )
    return data


def _doubts(mean: float, variance: float, expected: float, count: Count | None, remedy: str) -> list[str]:
    doubts, events = [], expected if count is None else count.events
    if events < _FEW_EVENTS:
        found = f"The model expects {expected:.2g}" if count is None else f"The data hold only {events}"
        doubts.append(f"{found} such passages in the whole record, so the time is rough. Record for longer.")
    if count is not None and count.events:
        # Of the two relative errors take the larger, since a count that came out long looks precise.
        error = np.sqrt(variance + max(count.se / count.time, count.se / mean) ** 2)
        if abs(np.log(count.time / mean)) > _DISAGREEMENT * error:
            doubts.append(
                f"The model's passage time, {mean:.4g}, disagrees with the counted {count.time:.4g} ± "
                f"{count.se:.2g}, so its band is too narrow. The coordinate may have memory, or hide another "
                f"slow one. Quote the counted time, or fit a richer model. {remedy}"
            )
    return doubts


def _solved(task: tuple[Passage, Point, int]) -> Array:
    """The share of the time after the start, the arrivals per sample, and no noise."""
    passage, point, _ = task
    family = passage.modelled.family
    model, scaling = family.model(point.theta, point.moments), family.scaling
    assert isinstance(model, OverdampedModel)
    axes = tuple(replace(axis, n_cells=_CELLS[len(model.diffusion)]) for axis in model.density.axes)
    spectrum = Spectrum.of(model, Splines((), axes))
    values = dict(
        zip(scaling.names, scaling.location[:, None] + scaling.scale[:, None] * spectrum.nodes, strict=True)
    )
    # A node stands for a quarter of its cell, and so lies in a state by a share.
    blur = family.instrument.noise_variances(point.theta) + [(axis.width / 8) ** 2 for axis in axes]
    sds = dict(zip(scaling.names, scaling.scale * np.sqrt(blur), strict=True))
    start, end = passage.start.chance(values, sds), passage.end.chance(values, sds)
    for role, chance in (("start", start), ("end", end)):
        if spectrum.mass @ chance < 1e-11:
            raise DataError(f"{role} lies outside the range of the record. Check its units.")
    return np.array([*spectrum.passage(np.minimum(start, 1 - end), end), 0.0])


def _simulated(task: tuple[Passage, Point, int]) -> Array:
    """The same from replicas that run until they have made enough passages, with the variance of its log."""
    passage, point, number = task
    modelled, family = passage.modelled, passage.modelled.family
    scaling, rows = family.scaling, list(enumerate(family.state.recorded))
    wanted, work = (_EVENTS, _STEPS) if number else (_BEST_EVENTS, 4 * _STEPS)
    last, totals = np.zeros(_REPLICAS, np.int8), np.zeros((3, _REPLICAS))
    with modelled.simulating(point) as model:
        ensemble = modelled.ensemble(model, _REPLICAS, 1, Stream.PASSAGES, number)
        for _ in range(1 + int(work * ensemble.step / (_REPLICAS * _CHUNK))):
            z = family.instrument.record(ensemble, point.theta, _CHUNK, 1)
            used = passage.start.columns + passage.end.columns
            values = {
                name: scaling.location[i] + scaling.scale[i] * z[..., i] for i, name in rows if name in used
            }
            is_counting = np.mean(last == 0) <= _UNSEEN
            tally = _tally(visits(passage.start, passage.end, values), last)
            if is_counting:
                totals += tally
            if totals[2].sum() >= wanted:
                break
    samples, after_start, events = totals.sum(axis=1)
    if events < _FEWEST_SIMULATED:
        raise DataError(
            f"The simulated model made only {events:.0f} passages, too few to time. Check the states' units, "
            "or widen them. For rarer events, an Overdamped model needs no simulation."
        )
    noise = np.sum((totals[1] / after_start - totals[2] / events) ** 2)  # the replicas are independent
    return np.array([after_start / samples, events / samples, noise])


@jit()
def _tally(codes: Array, last: Array) -> Array:
    """By replica: the samples with a last state, those at which it is the start, and the arrivals from it."""
    out = np.zeros((3, len(codes)))
    for replica in range(len(codes)):
        state, known, after_start, events = last[replica], 0, 0, 0
        for code in codes[replica]:
            known += state != 0
            after_start += state == 1
            events += state == 1 and code == -1
            state = code if code else state
        last[replica] = state
        out[0, replica], out[1, replica], out[2, replica] = known, after_start, events
    return out
