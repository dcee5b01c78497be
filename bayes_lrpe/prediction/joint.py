"""Draws of the fitted parameters together with the equilibrium, which the posterior holds fixed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.base import Family, is_feasible
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.response.modelled import Point
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.support.arrays import Array, Values, square_root


def best_and_draws(posterior: Posterior, draws: Draws, n: int) -> list[Point]:
    """The least-squares model, then `n` of `joint_draws`. A fit always gives the same ones."""
    training = posterior.training
    u = draws.coordinates(posterior)
    rng = np.random.default_rng([training.modelled.seed, Stream.JOINT_DRAWS])
    return [point_at(posterior.measured, training.space, training.best.u), *joint_draws(posterior, u, n, rng)]


def joint_draws(
    posterior: Posterior,
    u: Array,
    n: int,
    rng: np.random.Generator,
    accepts: Callable[[Family[Any], Values, Moments], bool] = is_feasible,
) -> list[Point]:
    """Posterior draws, each with equilibrium moments from their sampling distribution given that draw.

    `u` holds the posterior's coordinates, with shape (draw, coordinate). `n` must be even. A change of the
    moments is shrunk until the test `accepts` passes.
    """
    measured, training = posterior.measured, posterior.training
    gain, data = posterior.likelihood.gain(training), training.data
    root = np.linalg.cholesky(with_floor(training.coordinate_covariance(gain)))
    loadings = np.linalg.solve(root, gain @ data.coupling.T)
    chosen = u[np.linspace(0, len(u) - 1, n).astype(int)]
    normals = rng.standard_normal((n // 2, len(data.directions)))
    own = np.vstack([normals, -normals]) @ square_root(np.eye(len(data.directions)) - loadings.T @ loadings)
    shifts = (np.linalg.solve(root, (chosen - u.mean(axis=0)).T).T @ loadings + own) @ data.directions
    points = []
    for place, shift in zip(chosen, shifts, strict=True):
        point = point_at(measured, training.space, place)
        sizes = (
            size
            for size in (1.0, 0.5, 0.25)
            if accepts(measured.family, point.theta, point.moments.shifted(size * shift))
        )
        points.append(point._replace(moments=point.moments.shifted(next(sizes, 0.0) * shift)))
    return points


def with_floor(covariance: Array) -> Array:
    """`covariance` with its diagonal raised just enough that it can be factorised."""
    return covariance + 1e-10 * np.diag(covariance.diagonal())
