"""The choice of lags and weights for displacements.

Short lags are sharp, and wrong if the coordinate has memory. Long lags are noisy, and right about the slow
kinetics. So the model is fitted on each rung of lags in turn, from the sharpest, until no longer rung asks
for another rate. The weights follow the noise, whose shape does not change with the record's length.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.estimate import LagScan
from bayes_lrpe.inference.least_squares import Minimum, pseudo_inverse, standard_errors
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
_LEAST_SHARE = 0.1
"""A vague rung's rate is found to first order, which could make it negative."""
_SHARPER = 1.3
"""A longer rung is taken in place of one whose error is larger by this factor."""
_VAGUEST = 0.25
"""A rung that gives the rate with a larger relative error, and any beyond it, cannot judge the others."""
_RIDGE = 0.02
"""The share of a statistic's variance that the weights take as independent. It keeps them from resting on a
cancellation so fine that a slight error of the model or of the scheme would upset it."""
_SIMULATED_SHARE = 0.3
"""Much of the data's noise cancels against the equilibrium that was fitted to them, and a simulation's does
not. Weights that allow for this share of the uncancelled noise keep the simulations short."""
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
    noise = raw = rows[:, : len(measured.values)].T @ rows[:, : len(measured.values)]
    caution = _SIMULATED_SHARE * raw if exact is None else 0 * raw
    guess = u = problem.space.coordinates(problem.reference)
    rates, errors = np.zeros((2, len(rungs)))
    index, n_rejected, rate_of_noise = 0, 0, 0.0
    while True:
        modelled = exact or for_rung(problem, rungs[index])
        problem, best = _fit(problem, modelled, rungs[index], noise + caution, u)
        rate = _rate(problem.space, best.u)
        if exact is None or not rate / _STALE < rate_of_noise < rate * _STALE:
            point, rate_of_noise = problem.point(best.u), rate
            noise = data_covariance(rows, len(rows) - 1, modelled, point, problem.evaluator).covariance
            total = noise + problem.evaluator.noise(modelled, point, 64)
            problem, best = _fit(problem, modelled, rungs[index], noise + caution, best.u)
        weightings = [rung_weighting(problem, rung, total + caution) for rung in rungs[index:]]
        shifts, shift_errors, own_errors = _compare(problem, best, weightings, total)
        rates[index:], errors[index:] = _rate(problem.space, best.u) * np.array(
            [np.maximum(1 + shifts, _LEAST_SHARE), own_errors]
        )
        sharpest = int(np.argmax(own_errors <= _SHARPER * own_errors.min()))
        if sharpest:  # at short lags, inertia or detector noise can hide the rate
            index, u = index + sharpest, best.u if own_errors[0] < _VAGUEST else guess
            continue
        n_clear = 1 + int(np.argmax(np.append(own_errors[1:] > _VAGUEST, True)))
        if np.all((np.abs(shifts) <= _allowed(problem, best, noise, shift_errors, n_rejected))[:n_clear]):
            return Choice(
                problem, best, noise, LagScan(rates[: index + n_clear], errors[: index + n_clear], index)
            )
        index, n_rejected, u = index + 1, n_rejected + 1, best.u


def _allowed(problem: Problem, best: Minimum, noise: Array, shift_errors: Array, n_rejected: int) -> Array:
    """By what share a longer rung may change the rate, and still agree."""
    is_trusted = not n_rejected and best.cost < _PLAIN_MISFIT * len(best.weighted(best.residual))
    negligible = _NEGLIGIBLE if n_rejected else _NEGLIGIBLE_FIRST
    if problem.is_local:  # a longer lag blurs D(x), which a change within each knot's error is not worth
        negligible = max(negligible, _AGREEMENT * float(np.median(best.se(problem.space, noise))))
    return np.maximum((_BENEFIT_OF_DOUBT if is_trusted else _AGREEMENT) * shift_errors, negligible)


def rung_weighting(problem: Problem, rung: tuple[int, ...], noise: Array) -> Array:
    """A matrix that whitens the statistics of `rung` and drops the others; shape (term, statistic)."""
    measured = problem.measured
    chosen = measured.statistics.displacements_at(rung)
    covariance, squares = noise[np.ix_(chosen, chosen)], measured.values[chosen] ** 2
    # No statistic is trusted to a smaller share of itself than the typical one.
    floor = np.maximum(covariance.diagonal(), squares * np.median(covariance.diagonal() / squares))
    ridge = max(_RIDGE, (len(chosen) / len(measured.deviations)) ** 2)  # few blocks blur the correlations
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
    problem: Problem, best: Minimum, weightings: list[Array], noise: Array
) -> tuple[Array, Array, Array]:
    """The share by which each weighting would change the rate, its error, and the error of that rate itself.

    The first weighting is that of `best`. The change holds the other parameters fixed, and the rate's own
    error lets them follow. That error includes the weights' ridge, so a rung does not count as sharp for a
    cancellation that they distrust.
    """
    space, (leading, *others) = problem.space, problem.space.shown
    values = space.values(best.u)
    step = space.coordinates(values | {leading.name: 1.001 * values[leading.name]}) - best.u
    faster = best.jacobian @ step / 0.001
    is_other = np.concatenate([np.full(p.size, p in others) for p in space.parameters])
    slopes = np.column_stack([faster, best.jacobian[:, is_other] * space.spread(best.u)[is_other]])
    across = np.eye(len(noise)) - best.jacobian @ best.gain(space)
    alone = np.vstack([pseudo_inverse(w @ slopes[:, :1], np.ones(1)) @ w for w in weightings])
    own_errors = np.array(
        [np.linalg.norm(pseudo_inverse(w @ slopes, np.ones(len(slopes.T)))[0]) for w in weightings]
    )
    alone[0] = 0.0
    shifts = alone @ best.residual
    # A record that made few crossings by chance also shows little noise: a count's variance follows its mean.
    return (
        shifts,
        standard_errors(alone @ across, noise) / np.sqrt(np.clip(1 + shifts, 0.25, 1.0)),
        own_errors,
    )
