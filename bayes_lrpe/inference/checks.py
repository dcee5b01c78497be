"""The checks of a fit, each with its target and what to do if it fails."""

import numpy as np
import pandas as pd

from bayes_lrpe.data.patterns import CHANCE_LIMIT
from bayes_lrpe.dynamics.advice import next_model
from bayes_lrpe.inference.compat import convergence
from bayes_lrpe.inference.estimate import CLEAR_MARGIN, ERROR_LIMIT, relative_error
from bayes_lrpe.inference.first_lags import SHIFT_LIMIT, missed_instrument, unseen_filter
from bayes_lrpe.inference.likelihood import misfit_p_value
from bayes_lrpe.inference.memory_checks import UNSEEN_LIMIT, VAGUENESS_LIMIT, FrictionDraws
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import ESS_LIMIT, R_HAT_LIMIT, Draws
from bayes_lrpe.inference.summary import entry_draws
from bayes_lrpe.response.histogram import MISPLACED_LIMIT
from bayes_lrpe.response.quality import OUTLIER_LIMIT, record_advice
from bayes_lrpe.support.arrays import Array

CROWDING_LIMIT = 0.005

_Row = tuple[str, float, str, float, str]
"""The name, the value, "≤" or "≥", the target, and the advice."""


def run_checks(posterior: Posterior, draws: Draws) -> pd.DataFrame:
    """One row per check: `value`, `target`, `passed`, `advice`."""
    friction = FrictionDraws.of(posterior, draws)
    rows = [
        *_sampler(posterior, draws),
        *_record(posterior),
        *_density(posterior),
        *_numerics(posterior),
        *_with_cause(_box(posterior, draws, friction), unseen_filter(posterior)),
        *_levelling(friction),
        _instrument(posterior),
        *_model(posterior),
    ]
    table = {
        name: (
            float(value),
            f"{sign} {limit:g}",
            bool(value <= limit if sign == "≤" else value >= limit),
            advice,
        )
        for name, value, sign, limit, advice in rows
    }
    frame = pd.DataFrame.from_dict(table, orient="index", columns=["value", "target", "passed", "advice"])
    return frame.rename_axis("check")


def failures(checks: pd.DataFrame) -> list[str]:
    """A message for each failed row of `run_checks`."""
    return [
        f"Check {name} failed: {check['value']:.3g}, target {check['target']}. {check['advice']}"
        for name, check in checks[~checks["passed"]].iterrows()
    ]


def crowding(posterior: Posterior, draws: Draws) -> Array:
    """The share of the draws by each face of the training box; shape (2, coordinate)."""
    return posterior.training.surrogate.box.crowding(draws.coordinates(posterior))


def _sampler(posterior: Posterior, draws: Draws) -> list[_Row]:
    r_hat, ess = convergence(entry_draws(posterior, draws)[1])
    divergences = int(draws.stats["diverging"].sum()) if "diverging" in draws.stats else 0
    return [
        ("r_hat", r_hat.max(), "≤", R_HAT_LIMIT, "The chains disagree. Raise draws and tune."),
        ("ess_bulk", ess.min(), "≥", ESS_LIMIT, "Too few effective draws for steady intervals. Raise draws."),
        (
            "divergences",
            divergences,
            "≤",
            0,
            "The sampler met a sharp edge. Raise target_accept and tune, or loosen bounds that cut the "
            "posterior.",
        ),
    ]


def _record(posterior: Posterior) -> list[_Row]:
    findings = posterior.measured.findings
    advice = record_advice(findings)
    targets = {
        "record_length": ("≥", 30),
        "stationarity": ("≥", CHANCE_LIMIT),
        "outliers": ("≤", OUTLIER_LIMIT),
    }
    return [(name, findings[name][0], sign, limit, advice[name]) for name, (sign, limit) in targets.items()]


def _density(posterior: Posterior) -> list[_Row]:
    measured = posterior.measured
    if "density" not in measured.findings:
        return []
    share, column = measured.findings["density"]
    remedy = "Use potential='spline'."
    if measured.family.dynamics.potential == "spline":
        remedy = "It is finer than the spline's grid. Remove far outliers, or fit one part of the range."
    advice = f"The fitted density puts this share of {column!r} in the wrong place, beyond chance. {remedy}"
    return [("density", share, "≤", MISPLACED_LIMIT, advice)]


def _numerics(posterior: Posterior) -> list[_Row]:
    training, likelihood = posterior.training, posterior.likelihood
    gain, noise = likelihood.gain(training), training.data.covariance
    size, n_parameters = training.best.jacobian.shape
    inverted = n_parameters if likelihood.has_discrepancy else size
    return [
        (
            "surrogate_error",
            relative_error(gain, training.surrogate_covariance, noise),
            "≤",
            ERROR_LIMIT,
            "The surrogate's held-out error, in standard errors of the data, widens the intervals. Raise "
            "surrogate_order or effort, or narrow the bounds.",
        ),
        (
            "simulation_error",
            relative_error(gain, training.simulation, noise),
            "≤",
            ERROR_LIMIT,
            "Simulation noise, in standard errors of the data, widens the intervals. Raise effort.",
        ),
        (
            "covariance_conditioning",
            training.data.dof / inverted,
            "≥",
            4,
            "There are few independent blocks per direction of the covariance that the likelihood inverts. "
            "Use fewer or shorter lags, or a longer record.",
        ),
    ]


def _box(posterior: Posterior, draws: Draws, friction: FrictionDraws | None) -> list[_Row]:
    training = posterior.training
    space, box, labels = training.space, training.surrogate.box, training.space.coordinate_labels
    natural = np.array(space.natural_limits) == [box.low, box.high]
    shares = np.where(natural, 0.0, crowding(posterior, draws))
    if friction is not None:
        shares = np.where(friction.relevant, shares, 0.0)
    side, coordinate = np.unravel_index(shares.argmax(), shares.shape)
    cuts = [(shares.max(), f"{labels[coordinate]} is cut off at the {('lower', 'upper')[side]} edge")]
    for name, (low, high, _) in posterior.walls.items():
        values = space.physical(posterior.region.coordinates(draws.position))[name]
        near = np.minimum(values - low, high - values) < 0.25 * values.std(axis=(0, 1))
        cuts.append((near.mean(axis=(0, 1)).max(), f"{name} is cut off by its bounds, at the edge"))
    share, cut = max(cuts)
    se = training.se
    free = training.best.u + training.gain @ training.best.residual
    pull = np.abs(free - np.clip(free, *space.natural_limits)) / se
    vagueness = se / space.spread(training.best.u)
    vaguest, limit = (vagueness.max(), 1.0) if friction is None else (friction.vagueness, VAGUENESS_LIMIT)
    doubt = (
        f"The data hardly determine {labels[vagueness.argmax()]}: its error exceeds its size. Add "
        "observables, lags or a prior, or simplify the model."
    )
    if friction is not None:  # the friction that acts at once may vanish
        pull = np.where([label == "gamma" for label in labels], 0.0, pull)
        doubt = (
            "The data hardly determine the total friction: this is its error over its size. Record for "
            "longer or more often, or use less memory. If inertia does not show, fit Overdamped."
        )
    return [
        (
            "box_edge",
            share,
            "≤",
            CROWDING_LIMIT,
            f"The posterior of {cut} of the training box. Fit again with wider bounds, which builds a new "
            "grid.",
        ),
        (
            "constraint",
            pull.max(),
            "≤",
            4,
            f"The data pull {labels[pull.argmax()]} this many standard errors beyond the valid models, so "
            "the posterior piles up at the limit. Choose another model.",
        ),
        ("identifiability", vaguest, "≤", limit, doubt),
        (
            "second_minimum",
            training.second_minimum.margin,
            "≥",
            CLEAR_MARGIN,
            "A second minimum fits about as well, and the posterior shows only one of the two. The other "
            f"is at {training.second_minimum.place}. Fit more statistics "
            "(entries='all'), or choose one with bounds.",
        ),
    ]


def _levelling(friction: FrictionDraws | None) -> list[_Row]:
    if friction is None:
        return []
    advice = (
        "The record cannot show that the kernel's integral has levelled off: this share of it may come after "
        f"t = {friction.seen:.3g}, half the longest lag. The total friction and the long-time diffusion are "
        "then extrapolations. Quote memory_kernel up to that time, or give longer lags and longer runs."
    )
    return [("memory_levelled", friction.unseen, "≤", UNSEEN_LIMIT, advice)]


def _with_cause(rows: list[_Row], cause: str | None) -> list[_Row]:
    if cause is None:
        return rows
    return [(name, value, sign, limit, f"{advice} {cause}") for name, value, sign, limit, advice in rows]


def _instrument(posterior: Posterior) -> _Row:
    shift, advice = missed_instrument(posterior)
    return ("instrument", shift, "≤", SHIFT_LIMIT, advice)


def _model(posterior: Posterior) -> list[_Row]:
    training = posterior.training
    if not posterior.likelihood.has_discrepancy:
        advice = (
            "The misfit is too large for a right model, so these intervals are too narrow. "
            "Use model_error='discrepancy'."
        )
        return [("model_error", misfit_p_value(training), "≥", 0.001, advice)]
    best = training.best
    jacobian, size = best.jacobian, len(best.residual)
    across = np.eye(size) - jacobian @ best.gain(training.space)
    noise = across @ training.covariance @ across.T
    explained = np.trace(noise) + 4 * np.sqrt(2 * np.sum(noise**2))
    misfit = np.sqrt(max(best.residual @ best.residual - explained, 0.0) / size)
    advice = (
        "The model misses the response by this much (root mean square, beyond noise, where 1 is its "
        "start). The intervals hold for the best such model, but its predictions may be poor. "
        f"{next_model(posterior.measured.family.dynamics)} If the instrument may be the cause, add a "
        "Measurement. To choose among models, use compare_models."
    )
    return [("model_error", misfit, "≤", 0.03, advice)]
