"""The paper's coarse-grained ring of blocks."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag, circulant

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Frame, Record
from bayes_lrpe.dynamics.base import Dynamics, Family, column_names
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Parameter
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.ring import RingModel
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

# Exponents of (ξ, p) in one site's density. The term in p alone is not fitted.
_SITE = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (4, 0), (3, 1))
_POTENTIAL, _FLUX, _KINETIC, _DRIFT = [1, 3, 6, 8], [4, 7, 9], 5, 2
_SHARPNESS = 16


@dataclass(frozen=True)
class Chain(Dynamics):
    """A ring of blocks with stretches `xi1…` and velocities `p1…`, and symmetric circulant damping.

    Each site's density exp(−b p²/2 − Σ a_j ξ^j − Σ c_k p ξ^k) is fitted by maximum entropy. The fitted
    parameter `gamma` is (γ₀, γ₁, …), with γ₀ > 2 Σ |γ_j|. `RingModel` gives the equations.

    Parameters
    ----------
    bandwidth
        How many neighbours on each side the damping couples.
    isothermal
        Whether all sites share one density, with no heat-flux terms c.
    constrained
        Whether the densities allow for the stretches summing to zero, so that the model has the data's
        stretch variance. The default is the paper's method, in which n sites have 1/n less.
    """

    bandwidth: int = 2
    isothermal: bool = False
    _: KW_ONLY
    constrained: bool = False

    def __post_init__(self) -> None:
        store_count(self, "bandwidth", 0, 30)
        for name in ("isothermal", "constrained"):
            if getattr(self, name) not in (True, False):
                raise DataError(f"{name} must be True or False, not {getattr(self, name)!r}.")

    def channels(self, names: Sequence[str]) -> list[Channel]:
        sites = max(
            sum(bool(re.fullmatch(rf"{kind}[1-9]\d*", name)) for name in names) for kind in ("xi", "p")
        )
        if sites < max(3, 2 * self.bandwidth):
            raise DataError(
                f"Chain(bandwidth={self.bandwidth}) needs columns xi1… and p1… for at least "
                f"{max(3, 2 * self.bandwidth)} sites; the data have {sites}."
            )
        wanted = [f"{kind}{site + 1}" for kind in ("xi", "p") for site in range(sites)]
        return [Channel(name) for name in column_names(wanted, names)]

    def standardise(self, frame: Frame) -> Frame:
        """One unit for all stretches and one for all velocities, about zero, which keeps the ring's form."""
        location, scale = frame.location.reshape(2, -1), frame.scale.reshape(2, -1)
        if abs(location[0].mean()) > 0.2 * scale[0].mean():
            raise DataError(
                "Chain needs stretches that sum to zero around the ring. Subtract the mean spacing."
            )
        return replace(frame, location=0 * frame.location, scale=scale.mean(axis=1).repeat(scale.shape[1]))

    def n_parameters(self, n_channels: int) -> int:
        return self.bandwidth + 1

    def family(self, frame: Frame, measurement: Measurement) -> "_ChainFamily":
        return _ChainFamily(self, frame, measurement)


@dataclass(frozen=True, eq=False)
class _Dominant(Parameter):
    """γ₀ and shares s with γ_j = γ₀ r_j / count_j, where Σ |r_j| < 1 and count_j is 2 (1 for the antipode).

    For up to two bands that set is a cube, turned. For more, r = s (1 + ‖s‖₁¹⁶)^(−1/16) fills it and is
    close to the identity away from its surface.
    """

    counts: tuple[int, ...] = ()

    @property
    def _turn(self) -> Array:
        return np.array([[0.5, 0.5], [0.5, -0.5]]) if len(self.counts) == 2 else np.eye(len(self.counts))

    @property
    def limits(self) -> tuple[Array, Array]:
        ones = np.ones(len(self.counts))
        return np.append(0.0, -ones), np.append(np.inf, ones)

    @property
    def coordinate_labels(self) -> list[str]:
        bands = (
            ["(gamma[1] + gamma[2])", "(gamma[1] - gamma[2])"] if len(self.counts) == 2 else self.labels[1:]
        )
        return ["gamma[0]", *(f"{band} / gamma[0]" for band in bands)]

    @property
    def powers(self) -> Array:
        return np.append(len(self.counts), np.zeros(len(self.counts)))

    def log_factor(self, u: Any, xp: Any) -> Any:
        if len(self.counts) <= 2:
            return None
        return -(1 + len(self.counts) / _SHARPNESS) * xp.log1p(xp.abs(u[..., 1:]).sum(axis=-1) ** _SHARPNESS)

    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        shares = u[..., 1:] @ self._turn
        if len(self.counts) > 2:
            norm = xp.abs(shares).sum(axis=-1, keepdims=True)
            shares = shares / (1 + norm**_SHARPNESS) ** (1 / _SHARPNESS)
        return xp.concatenate([u[..., :1], u[..., :1] * shares / np.array(self.counts)], axis=-1)

    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        shares = value[1:] / value[0] * np.array(self.counts)
        if len(self.counts) > 2:
            shares = shares / xp.maximum(1 - xp.abs(shares).sum() ** _SHARPNESS, 1e-12) ** (1 / _SHARPNESS)
        return xp.concatenate([value[:1], shares @ np.linalg.inv(self._turn)])

    def spread(self, u: Array) -> Array:
        return np.append(max(u[0], 1e-12), np.ones(len(self.counts)))


class _ChainFamily(Family[Chain]):
    @property
    def n_recorded(self) -> int:
        return len(self.frame.channels)

    @property
    def _sites(self) -> int:
        return self.n_recorded // 2

    @property
    def forced(self) -> tuple[str, ...]:
        return ("p1", "xi1") if self.measurement.noise else ("p1",)

    @property
    def observed(self) -> tuple[str, ...]:
        return (*(f"p{site + 1}" for site in range(max(2, self.dynamics.bandwidth))), *self.forced[1:])

    @property
    def noise_groups(self) -> dict[str, list[int]]:
        return {"xi": list(range(self._sites)), "p": list(range(self._sites, 2 * self._sites))}

    @property
    def is_linear(self) -> bool:
        return False

    def lags(self, correlation_time: int, fall: int) -> Array:
        """Even lags, long enough for the disturbance to reach the neighbours."""
        return max(1, round(correlation_time / 4)) * np.arange(1, 1 + min(20, 5 * correlation_time))

    @cached_property
    def _estimators(self) -> list[MaximumEntropy]:
        radius = max(self.frame.radius([row]) for row in range(2 * self._sites))
        free = (_DRIFT, *_FLUX) if self.dynamics.isothermal else (_DRIFT,)
        rows = [(site, self._sites + site) for site in range(self._sites)]
        return [MaximumEntropy(Monomials(pair, _SITE), radius, free, walled=1) for pair in rows]

    def conjugate(self, row: int) -> Conjugate:
        if row < self._sites or self.dynamics.isothermal:
            return ScoreMatching((row,))
        return self._estimators[row - self._sites]

    def kickable(self, row: int) -> bool:
        return row >= self._sites and super().kickable(row)  # a stretch cannot move alone on a ring

    def moment_sums(self, z: Array) -> Array:
        sums = np.array([estimator.monomials.sums(z) for estimator in self._estimators])
        sums[:, [_DRIFT, *_FLUX] if self.dynamics.isothermal else _DRIFT] = 0.0
        return sums.mean(axis=0) if self.dynamics.isothermal else sums.ravel()

    def _by_site(self, moments: Array) -> Array:
        return np.broadcast_to(moments.reshape(-1, len(_SITE)), (self._sites, len(_SITE)))

    def covariance(self, moments: Array) -> Array:
        sites = self._by_site(moments)
        return np.diag(np.append(sites[:, 3] - sites[:, 1] ** 2, sites[:, _KINETIC]))

    def _coefficients(self, theta: Values, moments: Array) -> Array:
        """The coefficients of each site's density; shape (site, monomial)."""
        covariance = self.state_covariance(theta, moments)
        added = (self.covariance(moments) - covariance).diagonal().reshape(2, -1)
        estimator = self._estimators[0]  # the sites differ only in the rows that they read
        sites = zip(self._by_site(moments), added.T.round(12), strict=True)
        coefficients = np.array(
            [estimator.fit(estimator.terms.deconvolve(m, np.diag(a))).coefficients for m, a in sites]
        )
        if self.dynamics.constrained:
            # A recorded density is the site's own, times that of the others summing to −ξ: nearly a Gaussian.
            compliance = self._compliance(covariance)
            others = compliance.sum() - compliance
            coefficients[:, _POTENTIAL[0]] += self._by_site(moments)[:, 1] / others
            coefficients[:, _POTENTIAL[1]] -= 0.5 / others
        return coefficients

    def _compliance(self, covariance: Array) -> Array:
        """The variance c that each stretch would have in an open chain. On the ring it has c − c²/Σc."""
        compliance = variance = covariance.diagonal()[: self._sites]
        for _ in range(100 if self.dynamics.constrained else 0):
            compliance = variance + compliance**2 / compliance.sum()
        return compliance

    def equilibrium(self, theta: Values, moments: Array) -> dict[str, float]:
        units = np.prod(self.frame.scale[[0, -1]] ** np.array(_SITE), axis=1)
        values = {}
        for site, row in enumerate(self._coefficients(theta, moments) / units, start=1):
            b, potential = 2 * row[_KINETIC], row[_POTENTIAL]
            if self.dynamics.isothermal:
                return {"1/beta": 1 / b} | {f"a{j}": a / b for j, a in enumerate(potential, start=1)}
            values[f"1/b[{site}]"] = 1 / b
            values |= {f"a{j}[{site}]": a for j, a in enumerate(potential, start=1)}
            values |= {f"c{k}[{site}]": c for k, c in enumerate(row[_FLUX], start=1)}
        return values

    def parameters(self, reference: Values, moments: Array) -> list[Parameter]:
        bands = list(range(self.dynamics.bandwidth + 1))
        counts = tuple(1 if 2 * band == self._sites else 2 for band in bands[1:])
        return [_Dominant("gamma", np.full(len(bands), 1 / self.frame.dt), {"band": bands}, counts)]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Array
    ) -> list[Values]:
        return [{"gamma": np.eye(self.dynamics.bandwidth + 1)[0] / correlations[self._sites].time}]

    def _damping(self, theta: Values) -> Array:
        row = np.zeros(self._sites)
        bands = np.arange(len(theta["gamma"]))
        row[bands] = row[-bands] = theta["gamma"]
        return circulant(row)

    @property
    def _speed(self) -> float:
        return float(self.frame.scale[-1] * self.frame.dt / self.frame.scale[0])

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        compliance, temperature = self._compliance(covariance), covariance.diagonal()[self._sites :]
        identity, root = np.eye(self._sites), np.sqrt(temperature)
        stretching = self._speed * (np.roll(identity, 1, axis=1) - identity)
        force = temperature[:, None] * stretching.T / compliance
        friction = self._damping(theta) * root[:, None] / root
        closed = np.diag(compliance) - np.outer(compliance, compliance) / compliance.sum()
        damping = np.block([[0 * identity, -stretching], [force, friction]])
        return LinearModel.stationary(damping, block_diag(closed, np.diag(temperature)))

    def model(self, theta: Values, moments: Array) -> Model:
        coefficients = self._coefficients(theta, moments)
        return RingModel(
            precision=2 * coefficients[:, _KINETIC],
            potential=coefficients[:, _POTENTIAL],
            flux=coefficients[:, _FLUX],
            damping=self._damping(theta),
            speed=self._speed,
            radius=self._estimators[0].radius,
            linearised=self.linear(theta, self.state_covariance(theta, moments)),
            centre=self._by_site(moments)[:, 1],
        )
