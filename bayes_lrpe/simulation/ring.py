"""The coarse-grained ring: a pseudo-Hamiltonian model with banded damping."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

from bayes_lrpe.arrays import Array
from bayes_lrpe.equilibrium.maximum_entropy import WALL
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import LANES, Integrator, Model, add_product, cast_all, drive


@dataclass(frozen=True, eq=False)
class RingModel(Model):
    """The state is the stretches ξ, then the velocities p, and ρ ∝ exp(−H) is exactly stationary.

        H = Σ_i b_i p_i²/2 + Σ_j a_ji ξ_i^j + Σ_k c_ki p_i ξ_i^k
        dξ_i = speed · (u_{i+1} − u_i) dt,     u = D⁻¹ ∇_p H,   D = diag(b)
        dp   = −speed · D⁻¹ ∇_q H dt − D^(−1/2) Γ D^(1/2) u dt + √2 D^(−1/2) σ dW,   σσᵀ = Γ

    The friction is the paper's D⁻¹ΓD made symmetric in ρ's metric. The two agree for equal b, and this one
    keeps ρ exact with the paper's noise for every positive definite Γ.

    Parameters
    ----------
    precision, potential, flux
        b, a and c, of shapes (site,), (site, 4) and (site, 3).
    damping
        Γ, of shape (site, site).
    speed
        The unit of p times the unit of time, over the unit of ξ.
    radius
        Where the confining wall of `MaximumEntropy` starts.
    linearised
        The nearest linear model, which gives the time scales and the starting points.
    centre
        The mean stretches.
    """

    precision: Array
    potential: Array
    flux: Array
    damping: Array
    speed: float
    radius: float
    linearised: LinearModel
    centre: Array

    @property
    def rate(self) -> float:
        return float(np.abs(np.linalg.eigvals(self.linearised.damping)).max())

    @property
    def settling_time(self) -> float:
        return 6.0 / float(np.mean(np.diag(self.damping)))

    def start(self, n: int, rng: np.random.Generator) -> Array:
        points = self.linearised.start(n, rng)
        stretches = points[: len(self.centre)]
        stretches += self.centre[:, None]
        stretches -= stretches.mean(axis=0)
        return points

    def integrator(self, step: float, dtype: type) -> Integrator:
        """Heun's method: the trapezoidal rule, which needs one normal per step when noise is additive."""
        sites, half = len(self.precision), step / 2
        b, root = self.precision[:, None], np.sqrt(self.precision)
        table = np.hstack(
            [
                self.flux / b,
                self.flux * [1, 2, 3],
                self.potential * [1, 2, 3, 4],
                half * self.speed / b,
            ]
        )
        friction = -half * self.damping * root / root[:, None]
        offsets = [k for k in range(sites) if np.roll(friction, -k, axis=1).diagonal().any()]
        neighbours = (np.arange(sites)[:, None] + offsets) % sites
        bands = np.take_along_axis(friction, neighbours, axis=1)
        regular = self.damping + 1e-12 * self.damping[0, 0] * np.eye(sites)  # dominance may be marginal
        amplitude = np.sqrt(2 * step) * np.linalg.cholesky(regular) / root[:, None]
        constants = [half * self.speed, self.radius**2, 6 * WALL]
        arrays = cast_all((table, bands, amplitude, constants), dtype)
        return Integrator(_kernel, (*arrays, neighbours), sites, 6 * sites, dtype)


@njit(inline="always")
def _half_drift(coefficients: tuple[Any, ...], state: Array, work: Array) -> None:
    """Write half a step's drift to the first 2·sites rows of `work`, using the next 2·sites."""
    table, bands, _, constants, neighbours = coefficients
    sites = len(table)
    velocity, tension = 2 * sites, 3 * sites
    advance, level, strength, zero = constants[0], constants[1], constants[2], work.dtype.type(0)
    for i in range(sites):
        u1, u2, u3 = table[i, 0], table[i, 1], table[i, 2]
        c1, c2, c3 = table[i, 3], table[i, 4], table[i, 5]
        a1, a2, a3, a4 = table[i, 6], table[i, 7], table[i, 8], table[i, 9]
        for lane in range(LANES):
            x, p = state[i, lane], state[sites + i, lane]
            excess = max(x * x - level, zero)
            work[velocity + i, lane] = p + x * (u1 + x * (u2 + x * u3))
            elastic = a1 + x * (a2 + strength * excess * excess + x * (a3 + x * a4))
            work[tension + i, lane] = elastic + p * (c1 + x * (c2 + x * c3))
    for i in range(sites):
        after = i + 1 if i + 1 < sites else 0
        before = i - 1 if i > 0 else sites - 1
        mobility = table[i, 10]
        for lane in range(LANES):
            work[i, lane] = advance * (work[velocity + after, lane] - work[velocity + i, lane])
        for lane in range(LANES):
            work[sites + i, lane] = mobility * (work[tension + i, lane] - work[tension + before, lane])
        for band in range(bands.shape[1]):
            entry, source = bands[i, band], velocity + neighbours[i, band]
            for lane in range(LANES):
                work[sites + i, lane] += entry * work[source, lane]


@njit(inline="always")
def _step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    size = len(state)
    _half_drift(coefficients, state, work)
    add_product(state, size // 2, coefficients[2], normals, 0)
    for i in range(size):
        for lane in range(LANES):
            midway = state[i, lane] + work[i, lane]
            work[2 * size + i, lane] = midway
            state[i, lane] = midway + work[i, lane]
    _half_drift(coefficients, state, work)
    for i in range(size):
        for lane in range(LANES):
            state[i, lane] = work[2 * size + i, lane] + work[i, lane]


@njit(cache=True, nogil=True, fastmath={"contract"})
def _kernel(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_step, coefficients, job)
