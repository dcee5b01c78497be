"""The choice of lags and weights for displacements.

Short lags are sharp, and wrong if the coordinate has memory. Long lags are noisy, and right about the slow
kinetics. So the model is fitted on each rung of lags in turn, from the shortest, until no longer rung asks
for another rate. The weights follow the noise, whose shape does not change with the record's length.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.estimate import LagScan
from bayes_lrpe.inference.least_squares import Minimum
from bayes_lrpe.inference.pilot import for_rung
from bayes_lrpe.inference.problem import Problem
from bayes_lrpe.response.covariance import data_covariance
from bayes_lrpe.response.modelled import ModelResponse
from bayes_lrpe.support.arrays import Array

_AGREEMENT = 2.5
"""Two rungs agree if they differ by fewer standard errors of their difference."""
_BENEFIT_OF_DOUBT = 4.0
"""The same while nothing else speaks against the model. One that is right would fail one of a dozen
comparisons at 2.5 in a tenth of all records, and would then be fitted at a noisy lag."""
_PLAIN_MISFIT = 10.0
"""A cost per weighted statistic, which is about one if the model is right, that no chance explains."""
_NEGLIGIBLE_FIRST, _NEGLIGIBLE = 0.01, 0.03
"""Changes of the rate that are not worth a longer lag. Once the first rung has failed, the model is only an
approximation, and no better than the second figure."""
_VAGUEST = 0.25
"""A rung that gives the rate with a larger relative error, and any beyond it, cannot judge the others."""
_RIDGE = 0.02
"""The share of a statistic's variance that the weights take as independent. It keeps them from resting on a
cancellation so fine that a slight error of the model or of the scheme would upset it."""
_STALE = 1.25
"""The noise is measured again once the rate has changed by this factor."""
_BENDS = np.geomspace(0.003, 1.0, 30)
"""From a D(x) that is constant to 10% over its whole range, to one that can double between knots."""
_VAGUEST_KNOT = 0.2
"""No prior may leave the typical log D more open than this: the evidence is that of a linearised model."""
_SUPPORTED = 1.0
"""The prior is the roughest whose log evidence is within this of the best. The best alone is too smooth for
honest intervals, since it ignores that the roughness is itself uncertain."""


class Choice(NamedTuple):
    """The problem with its weights, its minimum, Σ_data there, and what each rung gave."""

    problem: Problem
    best: Minimum
    noise: Array
    scan: LagScan


def climb(problem: Problem, exact: ModelResponse | None) -> Choice:
    """Fit rung after rung, and stop at the first that agrees with every longer one.

    The model is simulated unless there is an `exact` route.
    """
    measured, rungs = problem.measured, problem.measured.statistics.displacements.rungs
    rows = measured.joint_deviations
    noise = rows[:, : len(measured.values)].T @ rows[:, : len(measured.values)]
    u, rate_of_noise, rates, errors = problem.space.coordinates(problem.reference), 0.0, [], []
    for index, rung in enumerate(rungs):
        modelled = exact or for_rung(problem, rung)
        problem, best = _fit(problem, modelled, rung, noise, u)
        rate = _rate(problem.space, best.u)
        if exact is None or not rate / _STALE < rate_of_noise < rate * _STALE:
            point, rate_of_noise = problem.point(best.u), rate
            noise = data_covariance(rows, len(rows) - 1, modelled, point, problem.evaluator).covariance
            total = noise + problem.evaluator.noise(modelled, point, 64)
            problem, best = _fit(problem, modelled, rung, noise, best.u)
        u = best.u
        shifts, shift_errors, own_errors = _compare(problem, best, rungs[index:], total)
        is_trusted = index == 0 and best.cost < _PLAIN_MISFIT * len(best.weighted(best.residual))
        allowed = (_BENEFIT_OF_DOUBT if is_trusted else _AGREEMENT) * shift_errors
        negligible = _NEGLIGIBLE if index else _NEGLIGIBLE_FIRST
        if problem.is_local:  # a longer lag blurs D(x), which a change within each knot's error is not worth
            negligible = max(negligible, _AGREEMENT * float(np.median(best.se(problem.space, noise))))
        if np.all(np.abs(shifts) <= np.maximum(allowed, negligible)):
            break
        rates.append(_rate(problem.space, u))
        errors.append(rates[-1] * own_errors[0])
    rate = _rate(problem.space, u)
    rates, errors = [*rates, *rate * (1 + shifts)], [*errors, *rate * own_errors]
    return Choice(problem, best, noise, LagScan(np.array(rates), np.array(errors), index))


def rung_weighting(problem: Problem, rung: tuple[int, ...], noise: Array) -> Array:
    """A matrix that whitens the statistics of `rung` and drops the others; shape (term, statistic)."""
    measured = problem.measured
    chosen = measured.statistics.displacements_at(rung)
    covariance, squares = noise[np.ix_(chosen, chosen)], measured.values[chosen] ** 2
    # No statistic is trusted to a smaller share of itself than the typical one.
    floor = np.maximum(covariance.diagonal(), squares * np.median(covariance.diagonal() / squares))
    ridge = max(_RIDGE, len(chosen) / (2 * len(measured.deviations)))  # few blocks blur the correlations
    weighting = np.zeros((len(chosen), len(noise)))
    weighting[:, chosen] = np.linalg.inv(np.linalg.cholesky(covariance + ridge * np.diag(floor)))
    return weighting


def _fit(
    problem: Problem, modelled: ModelResponse, rung: tuple[int, ...], noise: Array, start: Array
) -> tuple[Problem, Minimum]:
    problem = replace(problem, weighting=rung_weighting(problem, rung, noise))
    best = problem.descend(modelled, start)
    if len(problem.space.roughness):
        problem = replace(problem, reference=problem.reference | {"bend": np.array(_bend(problem, best))})
        best = problem.descend(modelled, best.u)
    return problem, best


def _bend(problem: Problem, best: Minimum) -> float:
    """The scale of the smoothness prior, from the evidence of the model linearised at `best`."""
    jacobian, residual = best.weighted(best.jacobian), best.weighted(best.residual)
    shape = replace(problem, reference=problem.reference | {"bend": np.ones(())}).space.roughness
    evidence: list[float] = []
    for bend in _BENDS:
        design, target = np.vstack([jacobian, shape / bend]), np.append(residual, -shape @ best.u / bend)
        step, _, _, strengths = np.linalg.lstsq(design, target)
        if evidence and np.median(np.linalg.norm(np.linalg.pinv(design), axis=1)) > _VAGUEST_KNOT:
            break
        misfit = np.sum((target - design @ step) ** 2)
        volume = np.log(np.maximum(strengths, 1e-300)).sum() + np.linalg.matrix_rank(shape) * np.log(bend)
        excess = max(misfit / len(residual), 1.0)  # a misfit that no D(x) removes counts as noise
        evidence.append(-(misfit / excess + len(residual) * np.log(excess)) / 2 - volume)
    return float(_BENDS[np.flatnonzero(np.array(evidence) > max(evidence) - _SUPPORTED)[-1]])


def _rate(space: Space, u: Array) -> float:
    """The size of the leading parameter: the geometric mean of its entries, or of a matrix's diagonal."""
    value = space.physical(u)[space.shown[0].name]
    return float(np.exp(np.log(np.maximum(np.diagonal(value) if value.ndim == 2 else value, 1e-300)).mean()))


def _compare(
    problem: Problem, best: Minimum, rungs: tuple[tuple[int, ...], ...], noise: Array
) -> tuple[Array, Array, Array]:
    """By what share each of `rungs` would change the rate that the first gave, with the error of that
    change and of its own rate. Rungs that are too vague are left out."""
    space, name = problem.space, problem.space.shown[0].name
    values = space.values(best.u)
    faster = best.jacobian @ (space.coordinates(values | {name: 1.001 * values[name]}) - best.u) / 0.001
    across = np.eye(len(noise)) - best.jacobian @ best.gain(space)
    results: list[tuple[float, float, float]] = []
    for rung in rungs:
        weighting = rung_weighting(problem, rung, noise)
        slope = weighting @ faster
        gain = slope @ weighting / max(slope @ slope, 1e-300)
        own = np.sqrt(gain @ noise @ gain)
        if not results:
            results.append((0.0, 0.0, own))
        elif 0 < own < _VAGUEST:
            results.append((gain @ best.residual, np.sqrt(gain @ across @ noise @ across.T @ gain), own))
        else:
            break
    shifts, shift_errors, own_errors = np.transpose(results)
    return shifts, shift_errors, own_errors
