"""NUTS on the PyMC model.

By default nutpie samples the model's compiled log density. `pm.sample` takes over when the user passes an
option that only it knows.
"""

import inspect
import logging
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from bayes_lrpe.inference.compat import (
    convergence,
    double_precision,
    groups_of,
    library,
    nutpie_keywords,
    quiet,
)
from bayes_lrpe.inference.density import LogDensity, compiled_density
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import draw_prior
from bayes_lrpe.support.arguments import checked_count, checked_number
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, FitWarning, unknown_name
from bayes_lrpe.support.interrupts import POLL_SECONDS, interruptible, stop_if_interrupted
from bayes_lrpe.support.progress import stage

R_HAT_LIMIT = 1.01
ESS_LIMIT = 400
"""Both are the limits that Vehtari et al. (2021) advise for four chains."""

_DEFAULTS = {"draws": 1000, "tune": 250, "chains": 4, "cores": 1, "target_accept": 0.85}
_LONGER_RUNS = (
    {"draws": 2000, "tune": 1000, "target_accept": 0.95},
    {"draws": 4000, "tune": 2000, "target_accept": 0.99},
)
_SLOW_STEPS = 50
"""With more steps per draw the posterior is ill-posed, and a longer run would only delay the warning."""
_MAX_DEPTH = 8
"""A preconditioned posterior needs 2 to 4 doublings. This bounds the time of an ill-posed one."""
_LARGEST_COUNT = 10**7
"""More draws than this would not fit in memory."""
_WITHOUT_EFFECT = {
    "idata_kwargs": "For a log likelihood, call pm.compute_log_likelihood(fit.idata, model=fit.model).",
    "discard_tuned_samples": "For the tuning draws, call pm.sample(model=fit.model).",
    "keep_warning_stat": "For the sampler's warnings, call pm.sample(model=fit.model).",
}
"""Options that shape the trace of `pm.sample`, of which a fit keeps only the draws and their statistics."""
_UNIFORM_PRECISION = 3.0
"""That of a uniform distribution from −1 to 1, which stands in for the prior of a position."""
_START_CANDIDATES = 500
_START_LIMIT = 0.999
"""A start must lie off the region's faces, which the unconstrained scale sends to infinity."""
_START_DROP = 10.0
"""In log density per coordinate: twenty times a typical draw's. From further up the wall of a curved ridge, a
chain can be thrown to where the surrogate does not hold."""
_START_HALVINGS = 30
"""By then a start that is drawn back towards the centre has all but reached it."""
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

    def coordinates(self, posterior: Posterior) -> Array:
        """Those of all chains, end to end; shape (draw, coordinate)."""
        return posterior.region.coordinates(self.position.reshape(-1, self.position.shape[-1]))


def checked_options(options: Mapping[str, Any], own: list[str]) -> dict[str, Any]:
    """Refuse a keyword that neither `fit`, whose keywords are `own`, nor `pm.sample` knows."""
    options = {name: value for name, value in options.items() if value is not None}
    for name, lowest in (("draws", 4), ("tune", 0), ("chains", 1), ("cores", 1)):
        if name in options:
            options[name] = checked_count(name, options[name], lowest, _LARGEST_COUNT)
    if not 0 < checked_number("target_accept", options.get("target_accept", 0.5)) < 1:
        raise DataError("target_accept must lie between 0 and 1.")
    for name in options.keys() & _WITHOUT_EFFECT.keys():
        del options[name]
        message = f"{name} has no effect, since the fit builds idata itself. {_WITHOUT_EFFECT[name]}"
        warnings.warn(message, FitWarning, stacklevel=2)
    if unknown := [name for name in options if name not in _DEFAULTS]:
        known = {*inspect.signature(library("pymc").sample).parameters, "nuts", "max_treedepth", *_DEFAULTS}
        known -= {"kwargs", "model", "return_inferencedata", "var_names"}
        for name in unknown:
            if name not in known:
                raise unknown_name("keyword", name, [*own, *sorted(known - set(own))])
    if "max_treedepth" in options:
        options["max_treedepth"] = checked_count("max_treedepth", options["max_treedepth"])
        if options.get("nuts_sampler", "pymc") not in ("pymc", "nutpie"):
            raise DataError("max_treedepth applies only with nuts_sampler 'pymc' or 'nutpie'. Leave it out.")
    return options


@dataclass(frozen=True, eq=False)
class Sampler:
    """NUTS on one posterior. `options` are the user's, from `checked_options`.

    Ctrl-C always raises `KeyboardInterrupt`: no method returns an unfinished run.
    """

    posterior: Posterior
    options: Mapping[str, Any]
    seed: int
    progressbar: bool

    def sample(self) -> Draws:
        """One run, which is short unless the options say otherwise."""
        if self._uses_pm_sample:
            return _with_pymc(self.posterior, self.options, self.seed, self.progressbar)
        if self.options.get("cores", 1) > 1:
            warnings.warn(
                "cores has no effect on the default sampler, which runs its chains in turn. "
                "With the nuts_sampler 'nutpie' or 'pymc' they run in parallel, after a longer compilation.",
                FitWarning,
                stacklevel=2,
            )
        return self._run(_DEFAULTS, "Sampling")

    def until_converged(self, draws: Draws) -> Draws:
        """`draws` if they have converged, else those of a longer run, of which there are at most two.

        A user who has set `draws`, or has handed the sampling to `pm.sample`, gets only the run asked for.
        """
        if self._uses_pm_sample or "draws" in self.options:
            return draws
        for settings in _LONGER_RUNS:
            if draws.stats["n_steps"].mean() > _SLOW_STEPS or _has_converged(draws, self.posterior):
                break
            draws = self._run(
                _DEFAULTS | settings, "Sampling for longer, since the chains have not converged"
            )
        return draws

    @property
    def _uses_pm_sample(self) -> bool:
        return bool(self.options.keys() - _DEFAULTS.keys())

    @cached_property
    def _density(self) -> LogDensity:
        with stage("Compiling the model, which is slow only the first time", self.progressbar):
            return compiled_density(self.posterior)

    def _run(self, settings: Mapping[str, Any], description: str) -> Draws:
        density = self._density
        with stage(description, self.progressbar):
            return _with_nutpie(self.posterior, density, {**settings, **self.options}, self.seed)


def _has_converged(draws: Draws, posterior: Posterior) -> bool:
    values = [draws.position, posterior.training.space.flat(posterior.region.coordinates(draws.position))]
    if posterior.likelihood.has_discrepancy:
        values.append(draws.tau[..., None])
    r_hat, ess = convergence(np.concatenate(values, axis=2))
    return bool(r_hat.max() <= R_HAT_LIMIT and ess.min() >= ESS_LIMIT and not draws.stats["diverging"].any())


def _laplace(posterior: Posterior) -> tuple[Array, Array]:
    """A centre and a square-root covariance for the unconstrained variables, to precondition NUTS."""
    training, region, likelihood = posterior.training, posterior.region, posterior.likelihood
    gain = likelihood.gain(training)
    centre = training.best.u + gain @ training.best.residual
    whitened = likelihood.whitening[likelihood.eigenvalues == 0] @ training.best.jacobian * region.radius
    if len(training.space.roughness):  # least squares then shares the prior, and is at the mode already
        centre, whitened = training.best.u, np.vstack([whitened, training.space.roughness * region.radius])
    covariance = np.linalg.inv(whitened.T @ whitened + _UNIFORM_PRECISION * np.eye(len(centre)))
    margin = np.minimum(np.sqrt(covariance.diagonal()), 0.5)  # start a standard deviation inside the region
    position = np.clip(region.position(centre), margin - 1, 1 - margin)
    if posterior.priors or training.space.walls:  # start where the prior is positive, and near its mass
        rng = np.random.default_rng(0)
        candidates = draw_prior(training.space, region, posterior.priors, _START_CANDIDATES, rng)
        distances = (((region.position(candidates) - position) @ whitened.T) ** 2).sum(axis=1)
        position = np.clip(region.position(candidates[distances.argmin()]), -_START_LIMIT, _START_LIMIT)
    root = np.linalg.cholesky(covariance) * (2 / np.maximum(1 - position**2, margin))[:, None]
    shift = 2 * np.arctanh(position)
    if not likelihood.has_discrepancy:
        return shift, root
    return np.append(shift, posterior.free_tau(posterior.typical_tau())), linalg.block_diag(root, 1.0)


def _with_nutpie(posterior: Posterior, density: LogDensity, options: Mapping[str, Any], seed: int) -> Draws:
    shift, matrix = _laplace(posterior)
    size = len(shift)

    def logp(w: Array) -> tuple[float, Array]:
        value, gradient = density(w, shift, matrix)
        return float(value), gradient

    lowest = np.nan_to_num(logp(np.zeros(size))[0], nan=-np.inf) - _START_DROP * size

    def start(chain_seed: Any) -> Array:
        w = np.random.default_rng(chain_seed).standard_normal(size)
        for _ in range(_START_HALVINGS):
            if logp(w)[0] > lowest:
                break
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
    # The chains share Python's lock, so more cores would only slow them. nutpie fails with no tuning at all.
    trace = _nutpie_trace(model, {**options, "tune": max(options["tune"], 1), "cores": 1, "seed": seed})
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


def _nutpie_trace(model: Any, settings: Mapping[str, Any]) -> dict[str, xr.Dataset]:
    """Wait here, since `nutpie.sample` answers Ctrl-C with the draws so far, padded with NaN."""
    with quiet():
        run = library("nutpie").sample(
            model, **settings, maxdepth=_MAX_DEPTH, progress_bar=False, save_warmup=False, blocking=False
        )
        try:
            while True:
                with suppress(TimeoutError):
                    return groups_of(run.wait(timeout=POLL_SECONDS))
                stop_if_interrupted()
        except BaseException:
            with suppress(ValueError):  # it has already ended
                run.cancel()
            raise


def _with_pymc(posterior: Posterior, options: Mapping[str, Any], seed: int, progressbar: bool) -> Draws:
    keywords = _pymc_keywords(posterior, options)
    logger = logging.getLogger("pymc")
    level = logger.level
    try:
        logger.setLevel(level if progressbar else logging.WARNING)
        with interruptible(), quiet(), double_precision(), posterior.model():
            trace = groups_of(library("pymc").sample(**keywords, random_seed=seed, progressbar=progressbar))
    finally:
        logger.setLevel(level)
    position = trace["posterior"]["position"].values
    if position.shape[:2] != (keywords["chains"], keywords["draws"]) or np.isnan(position).any():
        raise KeyboardInterrupt("Sampling was stopped before its end.")  # by a callback, or in a worker
    tau = trace["posterior"]["tau"].values if "tau" in trace["posterior"] else np.zeros(position.shape[:2])
    stats = trace["sample_stats"]
    numeric = {name: (v.dims, v.values) for name, v in stats.items() if v.ndim == 2 and v.dtype != object}
    return Draws(position, tau, xr.Dataset(numeric, attrs={"inference_library": "pymc"}))


def _pymc_keywords(posterior: Posterior, options: Mapping[str, Any]) -> dict[str, Any]:
    defaults = {name: _DEFAULTS[name] for name in ("draws", "chains", "cores")}
    keywords: dict[str, Any] = {**defaults, "nuts_sampler": "pymc", "compute_convergence_checks": False}
    if "step" not in options and "nuts" not in options:
        keywords["target_accept"] = 0.9  # above the default sampler's, since this one is not preconditioned
    if options.get("nuts_sampler") == "nutpie":  # which takes no starting values from PyMC 5
        return nutpie_keywords({**keywords, **options})
    initial = {"position": np.tanh(_laplace(posterior)[0][: posterior.training.space.size] / 2)}
    if posterior.likelihood.has_discrepancy:
        initial["tau"] = np.array(posterior.typical_tau())
    return {**keywords, "initvals": initial, **options}
