"""The paper's coarse-grained ring of blocks."""

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import circulant

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.dynamics.base import Dynamics, Family, column_names
from bayes_lrpe.dynamics.bath import MOST_HIDDEN, SHAPE_LEEWAY, Bath, Memory, Positive, leeway_of
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.parameters import Parameter
from bayes_lrpe.dynamics.sites import Sites
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.ring import RingModel
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values, side_by_side
from bayes_lrpe.support.errors import DataError

_SHARPNESS = 16
"""High enough that the map onto the dominant bands bends only near their limit."""
_PLAIN_LAGS, _MEMORY_LAGS = 20, 48
"""In quarters of the correlation time. Memory shows late, in the sound that comes back round the ring."""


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
    memory
        The number of hidden variables on each stretch. The first is a tension that the rate of stretching
        builds up and that then relaxes, and each further one is coupled to the one before. Their parameters
        are `memory_coupling` and `memory_rate`. They leave the density of the recorded columns as it is.
    heat_flux
        Whether the densities have the terms c. They make a steady stretch look like a velocity, which biases
        the response to a lasting force. So by default only the paper's model, without memory, has them.
        Either way each site keeps its own temperature and potential.
    """

    bandwidth: int = 2
    isothermal: bool = False
    _: KW_ONLY
    constrained: bool = False
    memory: int = 0
    heat_flux: bool | None = None

    def __post_init__(self) -> None:
        store_count(self, "bandwidth", 0, 30)
        store_count(self, "memory", 0, MOST_HIDDEN)
        flags = {"isothermal": self.isothermal, "constrained": self.constrained, "heat_flux": self._has_flux}
        for name, value in flags.items():
            if value not in (True, False):
                raise DataError(f"{name} must be True or False, not {value!r}.")

    @property
    def _has_flux(self) -> bool:
        return self.memory == 0 if self.heat_flux is None else self.heat_flux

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

    def standardise(self, record: Record) -> Scaling:
        """One unit for all stretches and one for all velocities, about zero, which keeps the ring's form."""
        scaling = record.scaling
        location, scale = scaling.location.reshape(2, -1), scaling.scale.reshape(2, -1)
        if abs(location[0].mean()) > 0.2 * scale[0].mean():
            raise DataError(
                "Chain needs stretches that sum to zero around the ring. Subtract the mean spacing."
            )
        return replace(
            scaling, location=0 * scaling.location, scale=scale.mean(axis=1).repeat(scale.shape[1])
        )

    def n_parameters(self, n_channels: int) -> int:
        return self.bandwidth + 1 + 2 * self.memory

    def family(self, scaling: Scaling, measurement: Measurement) -> "_ChainFamily":
        sites = len(scaling.names) // 2
        detectors = {"xi": list(range(sites)), "p": list(range(sites, 2 * sites))}
        hidden = [f"memory_{level}_{site + 1}" for level in range(self.memory) for site in range(sites)]
        state = replace(State.of(scaling), detectors=detectors).with_hidden(hidden)
        forced = ("p1", "xi1") if measurement.noise else ("p1",)
        observed = (*(f"p{site + 1}" for site in range(max(2, self.bandwidth))), *forced[1:])
        two_sided = self.memory > 0 or not self._has_flux
        equilibrium = Sites(scaling, self.isothermal, self.constrained, self._has_flux, two_sided)
        lags = partial(_lags, _MEMORY_LAGS if self.memory else _PLAIN_LAGS)
        return _ChainFamily(self, scaling, measurement, state, equilibrium, Defaults(observed, forced, lags))


def _lags(quarters: int, correlation_time: int, half_life: int) -> Array:
    """Even lags, long enough for the disturbance to reach the neighbours."""
    return max(1, round(correlation_time / 4)) * np.arange(
        1, 1 + min(quarters, quarters * correlation_time // 4)
    )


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


def _bath(theta: Values) -> Bath:
    """The hidden variables of one stretch. The first is coupled to it, and each other to the one before."""
    couplings, rates = theta["memory_coupling"], theta["memory_rate"]
    links = np.diag(couplings[1:], 1)
    return Bath(couplings[0] * np.eye(len(rates))[0], np.diag(rates) + links - links.T)


class _ChainFamily(Family[Chain]):
    equilibrium: Sites

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        bands = list(range(self.dynamics.bandwidth + 1))
        counts = tuple(1 if 2 * band == self.equilibrium.n_sites else 2 for band in bands[1:])
        gamma = _Dominant("gamma", np.full(len(bands), 1 / self.scaling.dt), {"band": bands}, counts)
        if not self.dynamics.memory:
            return [gamma]
        unit = np.full(self.dynamics.memory, 1 / self.scaling.dt)
        coords, leeway = {"hidden": list(range(self.dynamics.memory))}, SHAPE_LEEWAY * leeway_of(reference)
        names = "memory_coupling", "memory_rate"
        return [gamma, *(Positive(n, unit, coords, centre=reference[n], leeway=leeway) for n in names)]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        """With memory, one whose tension relaxes as the velocities do, one slower and one faster."""
        rate, ones = 1 / correlations[self.equilibrium.n_sites].time, np.ones(self.dynamics.memory)
        guess = {"gamma": rate * np.eye(self.dynamics.bandwidth + 1)[0]}
        if not self.dynamics.memory:
            return [guess]
        return [
            guess | {"memory_coupling": rate / 2 * ones, "memory_rate": factor * rate * ones}
            for factor in (1.0, 0.3, 3.0)
        ]

    @property
    def _differences(self) -> Array:
        """From the velocities to the rates of stretching."""
        identity = np.eye(self.equilibrium.n_sites)
        return np.roll(identity, 1, axis=1) - identity

    def _damping(self, theta: Values) -> Array:
        """Γ of `RingModel`: on the velocities, then on each level of hidden variables."""
        sites = self.equilibrium.n_sites
        row, bands = np.zeros(sites), np.arange(len(theta["gamma"]))
        row[bands] = row[-bands] = theta["gamma"]
        if not self.dynamics.memory:
            return circulant(row)
        bath = _bath(theta)
        link: Array = np.kron(bath.coupling[:, None], self._differences)
        return np.block([[circulant(row), link.T], [-link, np.kron(bath.damping, np.eye(sites))]])

    @property
    def memory(self) -> Memory | None:
        if not self.dynamics.memory:
            return None
        return Memory(self._integral, {"band": list(range(max(self.dynamics.bandwidth, 1) + 1))})

    def _integral(self, theta: Values, times: Array) -> Array:
        """A block feels the memory of both its stretches, and each neighbour the reverse of one."""
        instantaneous, shares = np.zeros((2, max(self.dynamics.bandwidth, 1) + 1))
        instantaneous[: len(theta["gamma"])], shares[:2] = theta["gamma"], (2, -1)
        return (instantaneous + np.outer(_bath(theta).integral(times), shares)) / self.scaling.dt

    @property
    def _speed(self) -> float:
        return float(self.scaling.scale[-1] * self.scaling.dt / self.scaling.scale[0])

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        sites, compliance = self.equilibrium.n_sites, self.equilibrium.compliance(covariance)
        variance = np.append(covariance.diagonal()[sites:], np.ones(sites * self.dynamics.memory))
        root = np.sqrt(variance)
        stretching = self._speed * self._differences @ np.eye(sites, len(variance))
        force = variance[:, None] * stretching.T / compliance
        friction = self._damping(theta) * root[:, None] / root
        closed = np.diag(compliance) - np.outer(compliance, compliance) / compliance.sum()
        damping = np.block([[np.zeros((sites, sites)), -stretching], [force, friction]])
        return LinearModel.stationary(damping, side_by_side(closed, np.diag(variance)))

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance = self.state_covariance(theta, moments)
        return RingModel(
            *self.equilibrium.coefficients(moments, covariance),
            damping=self._damping(theta),
            speed=self._speed,
            radius=self.equilibrium.radius,
            linearised=self.linear(theta, covariance),
            centre=self.equilibrium.centres(moments),
        )
