"""The table that sets the posterior beside least squares."""

import numpy as np
import pandas as pd

from bayes_lrpe.inference.compat import convergence
from bayes_lrpe.inference.estimate import Training
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.support.arrays import Array, square_root
from bayes_lrpe.support.errors import DataError


def central_interval(prob: float) -> list[float]:
    """The quantiles that leave equal tails outside `prob`."""
    if not isinstance(prob, float) or not 0 < prob < 1:
        raise DataError(f"prob must lie between 0 and 1, such as 0.9; got {prob!r}.")
    return [(1 - prob) / 2, (1 + prob) / 2]


def entry_draws(posterior: Posterior, draws: Draws) -> tuple[list[str], Array]:
    """The label of every physical entry, then τ, and their draws (chain, draw, entry)."""
    space = posterior.training.space
    values = space.flat(posterior.region.coordinates(draws.position))
    if not posterior.likelihood.has_discrepancy:
        return space.labels, values
    return [*space.labels, "tau"], np.concatenate([values, draws.tau[..., None]], axis=2)


def sandwich_errors(training: Training) -> Array:
    """The standard error of each physical entry of the least-squares estimate.

    The map from coordinates is followed over one standard error, since its slope can be infinite at a limit.
    """
    space, u, gain = training.space, training.best.u, training.gain
    covariance = training.coordinate_covariance(gain) * training.small_sample_factor
    se = np.sqrt(covariance.diagonal())
    shifts = np.diag(np.minimum(se, space.spread(u)))
    above, below = np.clip(u + shifts, *space.limits), np.clip(u - shifts, *space.limits)
    slopes = (space.flat(above) - space.flat(below)).T / (above - below).diagonal()
    return np.linalg.norm(slopes * se @ square_root(covariance / np.outer(se, se)), axis=1)


def comparison(posterior: Posterior, draws: Draws, prob: float) -> pd.DataFrame:
    """See `Fit.compare`."""
    training = posterior.training
    labels, values = entry_draws(posterior, draws)
    lower, upper = np.quantile(values, central_interval(prob), axis=(0, 1))
    r_hat, ess = convergence(values)
    missing = np.full(len(labels) - len(training.space.labels), np.nan)  # least squares has no τ
    columns = {
        "least_squares": np.append(training.space.flat(training.best.u), missing),
        "least_squares_se": np.append(sandwich_errors(training), missing),
        "mean": values.mean(axis=(0, 1)),
        "sd": values.std(axis=(0, 1), ddof=1),
        "lower": lower,
        "upper": upper,
        "r_hat": r_hat,
        "ess_bulk": ess,
    }
    return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))
