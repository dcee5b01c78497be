"""The PyMC model, and the same likelihood as a building block for the user's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit

from bayes_lrpe.inference.compat import library, quiet
from bayes_lrpe.inference.estimate import Training
from bayes_lrpe.inference.likelihood import TAU_SCALE, TAUS, Likelihood, draw_normal
from bayes_lrpe.inference.priors import LARGEST_TAU, draw_tau, support, supported_box
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.expansion import Surrogate
from bayes_lrpe.surrogate.grid import MAX_FACTORS, legendre_table

_INSIDE = 1 - 1e-12
"""Positions are shrunk by this, since arccos has no derivative at ±1."""
_BOX_STIFFNESS = 1e8
"""In a user's model the log density falls by 1 within 10⁻⁴ of the box, which NUTS reports as divergences."""
_WALL_PROBES = 4000
_WALL_PROBE_REACH = 1.5
"""Probes beyond the region are moved onto it, so a third land on faces, where the extremes are."""
_WALL_SHARPNESS = 140
"""The region's spread is about five of the posterior's, so a wall is a thirtieth as wide as the posterior."""
_WALLS_PER_RANGE = 100
"""Two walls then take a tenth of the range between their bounds, at most."""
_WALL_INSET = 5
"""In widths. At the bound itself the prior has then fallen by a factor of 10⁵."""
_TAU_CANDIDATES = 200
_TAU_START_LIMITS = (1e-12, 0.99)
"""The shares of its range between which τ starts, since the free scale sends the ends to infinity."""


def surrogate_arrays(surrogate: Surrogate) -> dict[str, Array]:
    """The surrogate's numbers. The statistics are `coefficients` · terms."""
    basis = surrogate.basis
    return {
        "degrees": np.arange(basis.order + 1.0),
        "legendre": legendre_table(basis.order),
        "factors": basis.factors,
        "coefficients": surrogate.coefficients,
    }


def legendre_terms(position: Any, arrays: Mapping[str, Any], n_factors: int = MAX_FACTORS) -> Any:
    """The terms in PyTensor's own operations, which every backend can run and differentiate twice.

    Term k is Πᵢ Lₑ₍ₖ,ᵢ₎(xᵢ), with L the orthonormal Legendre polynomials and e the exponents. `position` x
    has shape (coordinate,), and the result (term,). No term has more than `n_factors` factors that vary.
    """
    pt = library("pytensor.tensor")
    table = pt.dot(pt.cos(pt.arccos(position)[:, None] * arrays["degrees"]), arrays["legendre"]).ravel()
    return pt.mul(*(table[arrays["factors"][k]] for k in range(n_factors)))


def _dot(matrix: Any, vector: Any) -> Any:
    return library("pytensor.tensor").dot(matrix, vector)


class Operations(NamedTuple):
    """How the model's two costly steps are written in PyTensor. Any choice gives the same density.

    `terms` takes a position in the surrogate's box and `surrogate_arrays`; `dot` fixed data and a vector.
    """

    terms: Callable[[Any, Mapping[str, Any]], Any]
    dot: Callable[[Any, Any], Any]


_STANDARD = Operations(legendre_terms, _dot)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Everything that defines the posterior density.

    The sampler moves `position`, which runs from −1 to 1 across `region`: the surrogate's box, less what
    the priors exclude. So the polynomial is never evaluated outside its box. A saved fit gives
    `saved_region`, since its draws are positions in that one and its priors may be only text.
    """

    measured: MeasuredResponse
    training: Training
    likelihood: Likelihood
    priors: Mapping[str, Any]
    saved_region: Box | None = None

    def with_priors(self, priors: Mapping[str, Any]) -> "Posterior":
        """The same likelihood under other priors, which have their own region."""
        return replace(self, priors=priors, saved_region=None)

    @cached_property
    def region(self) -> Box:
        """Where the posterior lives."""
        if self.saved_region is not None:
            return self.saved_region
        return supported_box(self.training.surrogate.box, self.training.space, self.priors)

    @cached_property
    def walls(self) -> dict[str, tuple[Array, Array, Array]]:
        """The bounds on constrained arrays that cut through the region: (low, high, softness) by name.

        NUTS cannot work against a hard wall. So the prior falls off as a Gaussian of width `softness`, about
        a thirtieth of the posterior's, starting five such widths inside each bound.
        """
        space, walls = self.training.space, {}
        positions = np.random.default_rng(0).uniform(
            -_WALL_PROBE_REACH, _WALL_PROBE_REACH, (_WALL_PROBES, space.size)
        )
        values = space.physical(self.region.coordinates(positions))
        for name, (low, high) in space.walls.items():
            softness = np.minimum(values[name].std(axis=0) / _WALL_SHARPNESS, (high - low) / _WALLS_PER_RANGE)
            low, high = low + _WALL_INSET * softness, high - _WALL_INSET * softness
            if np.any((values[name] < low) | (values[name] > high)):
                walls[name] = low, high, softness
        return walls

    @property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of every named dimension."""
        statistics, space = self.measured.statistics, self.training.space
        coords = {dim: labels for parameter in space.shown for dim, labels in parameter.coords.items()}
        labels = [
            f"{curve} at {time:.6g}" if time else curve
            for curve, time in zip(statistics.curves, statistics.times, strict=True)
        ]
        return coords | {"statistic": labels, "coordinate": space.coordinate_labels}

    @property
    def is_standard(self) -> bool:
        """Whether the log density differs from other fits' only in `arrays`, so that they share its code."""
        space = self.training.space
        special = any(p.log_factor(np.zeros(p.size), np) is not None for p in space.parameters)
        return not (self.priors or self.walls or special)

    def internal_name(self, name: str) -> str:
        """The name in PyMC of one of the model's own variables: with underscores, if a parameter has it."""
        taken = {parameter.name for parameter in self.training.space.shown}
        while name in taken:
            name += "_"
        return name

    def arrays(self) -> dict[str, Array]:
        """The model's numbers."""
        box, region, powers = self.training.surrogate.box, self.region, self.training.space.powers
        return surrogate_arrays(self.training.surrogate) | {
            "coefficients": self.likelihood.coefficients(self.training),
            "region_shift": _INSIDE * box.position(region.centre),
            "region_scale": _INSIDE * region.radius / box.radius,
            "prior_powers": powers,
            "prior_shift": np.where(powers != 0, region.centre, 1.0),
            "prior_scale": np.where(powers != 0, _INSIDE * region.radius, 0.0),
            "whitening": self.likelihood.whitening,
            "eigenvalues": self.likelihood.eigenvalues,
            "log_normaliser": np.array(np.linalg.slogdet(self.likelihood.whitening / np.sqrt(2 * np.pi))[1]),
            "measured": self.measured.values,
        }

    def model(self, operations: Operations = _STANDARD) -> Any:
        """Build the PyMC model."""
        pm, pt, space = library("pymc"), library("pytensor.tensor"), self.training.space
        with quiet(), pm.Model(coords=self.coords, model=None) as model:
            data = {
                name: pm.Data(self.internal_name(name), np.ascontiguousarray(v) if v.ndim else v)
                for name, v in self.arrays().items()
            }
            position = pm.Uniform("position", -1, 1, dims="coordinate")
            u = self.region.centre + self.region.radius * position
            values = space.physical(u, pt)
            for parameter in space.shown:
                pm.Deterministic(parameter.name, values[parameter.name], dims=tuple(parameter.coords) or None)
            flat = pt.sum(data["prior_powers"] * pt.log(data["prior_shift"] + data["prior_scale"] * position))
            pm.Potential(self.internal_name("prior"), flat + self._log_special(u, values))
            inside = data["region_shift"] + data["region_scale"] * position
            _observe(inside, self._tau(), data, "statistic", operations)
        return model

    def embed(self, name: str, given: Mapping[str, Any]) -> Any:
        """Add the likelihood to the PyMC model in context; see `Fit.likelihood`."""
        pm, pt = library("pymc"), library("pytensor.tensor")
        if pm.Model.get_context(error_if_none=False) is None:
            raise DataError("Call likelihood inside `with pm.Model():`.")
        space, box = self.training.space, self.training.surrogate.box
        known = [parameter.name for parameter in space.shown]
        if self.likelihood.has_discrepancy:
            known.append("tau")
        for key in given:
            if key not in known:
                raise unknown_name("parameter", key, known)
        with quiet(), pm.Model(name):
            parts, values = [], {}
            for parameter, part in space:
                if parameter.name in given:
                    values[parameter.name] = (
                        pt.specify_shape(pt.as_tensor(given[parameter.name]), parameter.unit.shape)
                        / parameter.unit
                    )
                    parts.append(parameter.inverse(values[parameter.name], values, pt))
                    continue
                u = pm.Uniform(
                    self.internal_name(f"{parameter.name}_coordinates"),
                    self.region.low[part],
                    self.region.high[part],
                )
                parts.append(u)
                values[parameter.name] = parameter.forward(u, values, pt)
                physical = pm.Deterministic(parameter.name, values[parameter.name] * parameter.unit)
                flat = sum(power * pt.log(u[k]) for k, power in enumerate(parameter.powers) if power)
                pm.Potential(
                    self.internal_name(f"{parameter.name}_prior"),
                    flat + self._log_own(parameter, u, physical),
                )
            position = pm.Deterministic("position", box.position(pt.concatenate(parts)))
            inside = pt.clip(position, -_INSIDE, _INSIDE)
            # Finite, so that a chain that starts outside finds its way in; steep, so that a posterior that
            # presses on the box shows up as divergences.
            pm.Potential(self.internal_name("box"), -_BOX_STIFFNESS * pt.sum((position - inside) ** 2))
            arrays = {
                key: library("pytensor").shared(
                    np.array(value, order="C"), f"{name}::{self.internal_name(key)}"
                )
                for key, value in self.arrays().items()
            } | {"measured": self.measured.values}
            tau = pt.as_tensor(given["tau"]) if "tau" in given else self._tau()
            # The user's model is compiled afresh, and each factor adds to that time.
            terms = partial(legendre_terms, n_factors=min(space.size, MAX_FACTORS))
            return _observe(inside, tau, arrays, None, Operations(terms, _dot))

    def typical_tau(self) -> float:
        """A value of τ that the data and its prior both allow, from which to start."""
        taus = (
            draw_tau(self.priors, _TAU_CANDIDATES, np.random.default_rng(0)) if "tau" in self.priors else TAUS
        )
        return float(
            taus[(self.likelihood.log_density(self.training.best.residual, taus) + np.log(taus)).argmax()]
        )

    def free_tau(self, tau: float) -> float:
        """τ on the unconstrained scale that PyMC gives it."""
        low, high = self._tau_range
        return float(
            np.log(tau)
            if "tau" not in self.priors
            else logit(np.clip((tau - low) / (high - low), *_TAU_START_LIMITS))
        )

    def constrained_tau(self, free: Array) -> Array:
        """The inverse of `free_tau`."""
        low, high = self._tau_range
        return np.exp(free) if "tau" not in self.priors else low + (high - low) * expit(free)

    @cached_property
    def _tau_range(self) -> tuple[float, float]:
        low, high = support("tau", self.priors["tau"], ()) if "tau" in self.priors else (0.0, np.inf)
        return max(float(low), 0.0), min(float(high), LARGEST_TAU)

    def _log_special(self, u: Any, physical: Values) -> Any:
        return sum(self._log_own(p, u[part], physical[p.name]) for p, part in self.training.space)

    def _log_own(self, parameter: Any, u: Any, physical: Any) -> Any:
        """The part of one parameter's log prior that is not a power of its coordinates."""
        pm, pt = library("pymc"), library("pytensor.tensor")
        factor = parameter.log_factor(u, pt)
        total = pt.constant(0.0, dtype="float64") if factor is None else factor
        if parameter.name in self.priors:
            total += pm.logp(self.priors[parameter.name], physical).sum()
        if parameter.name in self.walls:
            low, high, softness = self.walls[parameter.name]
            total -= 0.5 * pt.sum(((physical - pt.clip(physical, low, high)) / softness) ** 2)
        return total

    def _tau(self) -> Any:
        pm = library("pymc")
        if not self.likelihood.has_discrepancy:
            return 0.0
        if "tau" not in self.priors:
            return pm.HalfNormal("tau", TAU_SCALE)
        tau = pm.Uniform("tau", *self._tau_range)
        pm.Potential(self.internal_name("tau_prior"), pm.logp(self.priors["tau"], tau))
        return tau


def _observe(
    position: Any, tau: Any, data: Mapping[str, Any], dims: str | None, operations: Operations
) -> Any:
    """The observed variable, whose mean is the surrogate at a position in its box."""
    return library("pymc").CustomDist(
        "response",
        operations.dot(data["coefficients"], operations.terms(position, data)),
        data["whitening"],
        data["eigenvalues"],
        data["log_normaliser"],
        tau,
        logp=partial(_log_likelihood, operations.dot),
        random=_random,
        signature="(p),(r,p),(r),(),()->(p)",
        observed=data["measured"],
        dims=dims,
    )


def _log_likelihood(
    dot: Any, value: Any, mean: Any, whitening: Any, eigenvalues: Any, log_normaliser: Any, tau: Any
) -> Any:
    pt = library("pytensor.tensor")
    variances = 1 + tau**2 * eigenvalues
    return log_normaliser - 0.5 * pt.sum(dot(whitening, value - mean) ** 2 / variances + pt.log(variances))


def _random(
    mean: Array, whitening: Array, eigenvalues: Array, _: Array, tau: Array, rng: Any = None, size: Any = None
) -> Array:
    means = np.broadcast_to(mean, (*(size or mean.shape[:-1]), mean.shape[-1]))
    return draw_normal(means, whitening.reshape(whitening.shape[-2:]), eigenvalues, tau, rng)
