"""Whether an instrument that the fit left out would explain a misfit at the first lags.

Noise, exposure and a slow detector each change the response in a known way, which is small beside the
response but far above the sampling error of the difference between neighbouring lags. So the misfit is
regressed on each such change, weighted by the inverse covariance and with the parameters free to follow.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, stats

from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Parameter
from bayes_lrpe.inference.estimate import Training
from bayes_lrpe.inference.least_squares import standard_errors
from bayes_lrpe.inference.likelihood import invertible_covariance
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.response.routes import Linearised
from bayes_lrpe.support.arrays import Array, Values

SHIFT_LIMIT = 2
"""In standard errors. A smaller bias leaves the truth near the interval."""

_CHANCE = 1e-4
"""How often noise alone may pass for one effect. About ten are tried."""
_EXPLAINED = 0.8
"""An effect must remove this share of the misfit that chance does not explain."""
_LEAST_ERROR = 0.01
"""Relative to a parameter's size. No model is exact, so on a long record a shift must also matter."""
_ROUGHNESS = 0.1
"""An effect is known to this share of the misfit. A real instrument does more, such as anti-aliasing."""
_FAST_SHARE = 1 / 4
"""Of the correlation time. What a slower filter explains as well is not confined to the first lags."""
_FAST_FOR_FREE = 2.0
"""The same limit for free positions, in samples. They have no correlation time to compare with."""
_DELAYS = 2.0 ** np.arange(-1, 16, 0.5)
"""The time constants of the filters that are tried, in samples."""
_PROBE = 1e-3
"""The variance of the noise, and the power that the filter holds back, with which their slopes are taken."""
_GREATEST_NOISE = 100
"""Times the slope. Noise can be nearly all of the variance, and its effect is then far from linear."""
_ROOM = 1.5
"""An effect may be this much stronger than is possible, since its size is found to first order."""
_CLEARLY_BETTER = 3
"""In χ²: a likelihood four times as high."""
_NEAR_END = 0.9
"""A cut-off or a share within this factor of its limit is held by that limit more than by the data."""
_ADVICE = {
    "noise": "white detector noise. If the detector is noisy, fit again with noise=True.",
    "exposure": "an exposure. If each sample is an average, fit again with that time, at most "
    "exposure={dt:.10g}.",
    "lowpass": "a slow detector. If the detector has a low-pass filter, fit again with lowpass=True.",
}


class _Effect(NamedTuple):
    """The `changes` (statistic, detector) of the response that a `setting` causes at its greatest."""

    setting: str
    changes: Array
    is_fast: bool = True


class _Trial(NamedTuple):
    """The χ² that is left with an `effect`, and the `change` (statistic,) that it is fitted to cause."""

    effect: _Effect
    chi_squared: float
    change: Array


def missed_instrument(posterior: Posterior) -> tuple[float, str]:
    """By how many standard errors an effect that was left out shifts a parameter, and the advice.

    The shift is zero unless the misfit is beyond chance and one effect explains nearly all of it.
    """
    training = posterior.training
    space, best = training.space, training.best
    trial = _best_trial(posterior)
    if trial is None:
        return 0.0, "The first lags show an effect of the instrument. Describe it with a Measurement."
    own = slice(space.size - sum(p.size for p in _instrument_parameters(posterior)))
    gain = best.gain(space)
    errors = np.hypot(standard_errors(gain, training.covariance), _LEAST_ERROR * space.spread(best.u))
    shifts = np.abs(gain @ (trial.change - best.residual) / errors)[own]
    cause = _ADVICE[trial.effect.setting].format(dt=posterior.measured.family.scaling.dt)
    advice = (
        f"The first lags depart from the model as they would with {cause} Leaving it out shifts "
        f"{space.coordinate_labels[shifts.argmax()]} by this many standard errors. If the instrument is not "
        "the cause, the system has a fast process that the model lacks."
    )
    return float(shifts.max()), advice


def unseen_filter(posterior: Posterior) -> str | None:
    """Advice for a fitted filter that lies at an end of its range, where it cannot be determined."""
    training = posterior.training
    if not posterior.measured.family.measurement.lowpass:
        return None
    values = training.space.values(training.best.u)
    by_name = {parameter.name: parameter for parameter in training.space.unbounded}
    cutoff, limits = values["lowpass_cutoff"], by_name["lowpass_cutoff"].limits
    if np.any(cutoff > _NEAR_END * limits[1]) or np.any(values["lowpass_share"] ** 2 > _NEAR_END):
        return "The data show hardly any slow detector, which may be the cause. Try lowpass=False."
    if np.any(_NEAR_END * cutoff < limits[0]):
        return "The fitted filter is nearly as slow as the system, so the two cannot be told apart."
    return None


def _instrument_parameters(posterior: Posterior) -> list[Parameter]:
    family = posterior.measured.family
    return family.instrument.parameters(np.ones(len(family.state.recorded)))


def _best_trial(posterior: Posterior) -> _Trial | None:
    """The effect that explains the misfit, if a fast one does."""
    weights = _weights(posterior.training)
    misfit, n_free = weights @ posterior.training.best.residual, len(weights)
    total, trials = float(misfit @ misfit), []
    if total < stats.chi2.isf(_CHANCE, 1):
        return None
    dof = max(posterior.training.data.dof - n_free, n_free)
    for effect in _effects(posterior):
        n_fitted, changes = effect.changes.shape[1], weights @ effect.changes
        if n_fitted >= n_free:  # it would explain anything
            continue
        sizes = optimize.lsq_linear(changes, misfit, (0.0, _ROOM), method="bvls").x
        left = float(np.sum((misfit - changes @ sizes) ** 2))
        scatter = max(left / (n_free - n_fitted), 1.0)
        is_clear = (total - left) / scatter > n_fitted * stats.f.isf(_CHANCE, n_fitted, dof)
        if is_clear and total - left > _EXPLAINED * (total - n_free):
            trials.append(_Trial(effect, left, effect.changes @ sizes))
    slow = min((trial.chi_squared for trial in trials if not trial.effect.is_fast), default=np.inf)
    fast = [trial for trial in trials if trial.chi_squared < slow - _CLEARLY_BETTER]
    return min(fast, key=_cost, default=None)


def _cost(trial: _Trial) -> float:
    """A filter can imitate an exposure, so it must fit clearly better to be preferred."""
    return trial.chi_squared + (_CLEARLY_BETTER if trial.effect.setting == "lowpass" else 0.0)


def _weights(training: Training) -> Array:
    """Rows that turn a residual into independent unit normals, which no change of the parameters moves."""
    best = training.best
    floor = _ROUGHNESS**2 * np.mean(best.residual**2) * np.eye(len(best.residual))
    root = np.linalg.cholesky(invertible_covariance(training) + floor)
    slopes = linalg.solve_triangular(root, best.jacobian * training.space.spread(best.u), lower=True)
    return linalg.solve_triangular(root, linalg.null_space(slopes.T), lower=True, trans="T").T


def _effects(posterior: Posterior) -> Iterator[_Effect]:
    """Those that the fit left out, on the nearest linear model. There are none if it has no such model."""
    measured, training = posterior.measured, posterior.training
    family, point = measured.family, point_at(measured, training.space, training.best.u)
    measurement, modelled = family.measurement, replace(training.modelled, route=Linearised())
    if not modelled.route.applies(modelled, point):
        return
    base, detectors = modelled.evaluate(point)[0], np.eye(len(family.state.detectors))

    def change(other: Measurement, theta: Values) -> Array:
        changed = replace(modelled, family=replace(family, measurement=other))
        return changed.evaluate(point._replace(theta=point.theta | theta))[0] - base

    if not measurement.noise:
        noisy = replace(measurement, noise=True)
        changes = [change(noisy, {"noise": np.sqrt(_PROBE) * one}) for one in detectors]
        yield _Effect("noise", _GREATEST_NOISE * np.transpose(changes) / _PROBE)
    if not measurement.exposure:
        yield _Effect("exposure", change(replace(measurement, exposure=family.scaling.dt), {})[:, None])
    if not measurement.lowpass:
        slow = replace(measurement, lowpass=True)
        is_free = not measured.statistics.are_responses
        fast = _FAST_FOR_FREE if is_free else _FAST_SHARE * family.scaling.correlation_time
        longest = min(fast / _FAST_SHARE, measured.statistics.window)
        for delay in _DELAYS[: np.searchsorted(_DELAYS, longest, "right")]:
            cutoff = {"lowpass_cutoff": np.full(len(detectors), 1 / (2 * np.pi * delay))}
            changes = [
                change(slow, cutoff | {"lowpass_share": np.sqrt(1 - _PROBE * one)}) for one in detectors
            ]
            yield _Effect("lowpass", np.transpose(changes) / _PROBE, delay <= fast)
