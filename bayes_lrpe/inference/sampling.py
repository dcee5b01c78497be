"""NUTS on the PyMC model.

By default nutpie samples the model's compiled log density. `pm.sample` takes over when the user passes an
option that only it knows.
"""

import inspect
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from bayes_lrpe.inference.compat import convergence, groups_of, library, quiet
from bayes_lrpe.inference.density import compiled_density
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import draw_prior
from bayes_lrpe.support.arguments import checked_count, checked_number
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name
from bayes_lrpe.support.progress import stage

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
_DEFAULTS = {"draws": 1000, "tune": 250, "chains": 4, "cores": 1, "target_accept": 0.85}
_RETRIES = (
    {"draws": 2000, "tune": 1000, "target_accept": 0.95},
    {"draws": 4000, "tune": 2000, "target_accept": 0.99},
)
_SLOW_STEPS = 50
"""With more steps per draw the posterior is ill-posed, and a longer run would only delay the warning."""
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "energy_error": "energy_error",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@dataclass(frozen=True, eq=False)
class Draws:
    """`position` (chain, draw, coordinate), `tau` (chain, draw), and the sampler's statistics."""

    position: Array
    tau: Array
    stats: xr.Dataset


def checked_options(options: Mapping[str, Any], own: list[str]) -> dict[str, Any]:
    """Refuse a keyword that neither `fit`, whose keywords are `own`, nor `pm.sample` knows."""
    options = {name: value for name, value in options.items() if value is not None}
    for name, lowest in (("draws", 4), ("tune", 0), ("chains", 1), ("cores", 1)):
        if name in options:
            options[name] = checked_count(name, options[name], lowest, 10**7)
    if not 0 < checked_number("target_accept", options.get("target_accept", 0.5)) < 1:
        raise DataError("target_accept must lie between 0 and 1.")
    if unknown := [name for name in options if name not in _DEFAULTS]:
        known = {*inspect.signature(library("pymc").sample).parameters, "nuts", "max_treedepth", *_DEFAULTS}
        known -= {"kwargs", "model", "return_inferencedata", "var_names"}
        for name in unknown:
            if name not in known:
                raise unknown_name("keyword", name, [*own, *sorted(known - set(own))])
    return options


def sample(
    posterior: Posterior,
    options: Mapping[str, Any],
    seed: int,
    progressbar: bool,
    is_final: Callable[[Draws], bool] = lambda draws: True,
) -> Draws:
    """Sample. If the chains have not converged, and the user left `draws` open, run longer, at most twice.

    That is skipped for draws that `is_final` rejects, since the caller will sample again anyway.
    """
    if options.keys() - _DEFAULTS.keys():
        return _with_pymc(posterior, options, seed, progressbar)
    with stage("Compiling the model", progressbar):
        density = compiled_density(posterior)
    for settings in ({}, *_RETRIES):
        with stage("Sampling", progressbar):
            draws = _with_nutpie(posterior, density, {**_DEFAULTS, **settings, **options}, seed)
        slow = draws.stats["n_steps"].mean() > _SLOW_STEPS
        if "draws" in options or slow or _has_converged(draws, posterior) or not is_final(draws):
            break
    return draws


def _has_converged(draws: Draws, posterior: Posterior) -> bool:
    values = [draws.position, posterior.training.space.flat(posterior.region.coordinates(draws.position))]
    r_hat, ess = convergence(
        np.concatenate(values + [draws.tau[..., None]] * posterior.likelihood.has_discrepancy, axis=2)
    )
    return bool(r_hat.max() <= R_HAT_LIMIT and ess.min() >= ESS_LIMIT and not draws.stats["diverging"].any())


def _laplace(posterior: Posterior) -> tuple[Array, Array]:
    """A centre and a square-root covariance for the unconstrained variables, to precondition NUTS."""
    training, region, likelihood = posterior.training, posterior.region, posterior.likelihood
    gain = likelihood.gain(training)
    centre = training.best.u + gain @ training.best.residual
    whitened = likelihood.whitening[likelihood.eigenvalues == 0] @ training.best.jacobian * region.radius
    covariance = np.linalg.inv(whitened.T @ whitened + 3 * np.eye(len(centre)))
    margin = np.minimum(np.sqrt(covariance.diagonal()), 0.5)
    position = np.clip(region.position(centre), margin - 1, 1 - margin)
    if posterior.priors or training.space.walls:  # start where the prior is positive, and near its mass
        rng = np.random.default_rng(0)
        candidates = draw_prior(training.space, region, posterior.priors, 500, rng)
        distances = (((region.position(candidates) - position) @ whitened.T) ** 2).sum(axis=1)
        position = np.clip(region.position(candidates[distances.argmin()]), -0.999, 0.999)
    root = np.linalg.cholesky(covariance) * (2 / np.maximum(1 - position**2, margin))[:, None]
    shift = 2 * np.arctanh(position)
    if not likelihood.has_discrepancy:
        return shift, root
    return np.append(shift, posterior.free_tau(posterior.typical_tau())), linalg.block_diag(root, 1.0)


def _with_nutpie(
    posterior: Posterior, density: Callable[..., Any], options: Mapping[str, Any], seed: int
) -> Draws:
    shift, matrix = _laplace(posterior)
    size = len(shift)

    def logp(w: Array) -> tuple[float, Array]:
        value, gradient = density(w, shift, matrix)
        return float(value), gradient

    def start(chain_seed: Any) -> Array:
        w = np.random.default_rng(chain_seed).standard_normal(size)
        while not np.isfinite(logp(w)[0]) and np.abs(w).max() > 1e-9:
            w /= 2
        return w

    model = library("nutpie.compiled_pyfunc").from_pyfunc(
        size,
        lambda: logp,
        lambda *_: lambda w: {"w": w},
        [np.dtype("float64")],
        [(size,)],
        ["w"],
        make_initial_point_fn=start,
    )
    with quiet():
        settings = dict(options) | {
            "tune": max(options["tune"], 1),
            "cores": 1,
            "maxdepth": 8,
        }  # the chains share Python's lock
        trace = groups_of(
            library("nutpie").sample(model, **settings, seed=seed, progress_bar=False, save_warmup=False)
        )
    w = trace["posterior"]["w"].values
    free = shift + w @ matrix.T
    n = posterior.training.space.size
    if size > n and "tau" not in posterior.priors:
        free[..., n] = shift[n] + np.log(np.logaddexp(0, w[..., n]))
    tau = posterior.constrained_tau(free[..., n]) if size > n else np.zeros(free.shape[:2])
    stats = xr.Dataset(
        {new: (("chain", "draw"), trace["sample_stats"][old].values) for old, new in _STATS.items()}
    )
    return Draws(np.tanh(free[..., :n] / 2), tau, stats.assign_attrs(inference_library="nutpie"))


def _with_pymc(posterior: Posterior, options: Mapping[str, Any], seed: int, progressbar: bool) -> Draws:
    initial = {"position": np.tanh(_laplace(posterior)[0][: posterior.training.space.size] / 2)}
    if posterior.likelihood.has_discrepancy:
        initial["tau"] = np.array(posterior.typical_tau())
    defaults = {
        "chains": 4,
        "cores": 1,
        "nuts_sampler": "pymc",
        "compute_convergence_checks": False,
    }
    if options.get("nuts_sampler") != "nutpie":  # which takes no starting values from PyMC
        defaults["initvals"] = initial
    if "step" not in options and "nuts" not in options:
        defaults["target_accept"] = 0.9
    logger = logging.getLogger("pymc")
    level = logger.level
    try:
        logger.setLevel(level if progressbar else logging.WARNING)
        with quiet(), posterior.model():
            trace = groups_of(
                library("pymc").sample(
                    **(defaults | dict(options)), random_seed=seed, progressbar=progressbar
                )
            )
    finally:
        logger.setLevel(level)
    position = trace["posterior"]["position"].values
    tau = trace["posterior"]["tau"].values if "tau" in trace["posterior"] else np.zeros(position.shape[:2])
    stats = trace["sample_stats"]
    numeric = {name: (v.dims, v.values) for name, v in stats.items() if v.ndim == 2 and v.dtype != object}
    return Draws(position, tau, xr.Dataset(numeric, attrs={"inference_library": "pymc"}))
