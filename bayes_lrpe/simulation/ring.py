"""The coarse-grained ring: a pseudo-Hamiltonian model with banded damping."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_lrpe.equilibrium.maximum_entropy import WALL
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Integrator, Model, drive
from bayes_lrpe.support.arrays import Array, cast_all
from bayes_lrpe.support.compiling import compiled, inlined
from bayes_lrpe.support.lanes import filled, load, positive_part, store

_SETTLING = 6.0
"""In damping times, after which the Gaussian start has left under 1% of its error."""
_WEAKEST_DAMPING = 1e-3
"""As a share of the fastest rate. With less, it is the anharmonic forces that mix the ring."""
_JITTER = 1e-12
"""As a share of γ₀. It keeps Γ positive definite where its dominance is marginal."""


@dataclass(frozen=True, eq=False)
class RingModel(Model):
    """The state is the stretches ξ, the velocities p and any hidden h. ρ ∝ exp(−H) is exactly stationary.

        H = Σ_i b_i p_i²/2 + Σ_j a_ji ξ_i^j + Σ_k c_ki p_i ξ_i^k
        dξ_i = speed · (u_{i+1} − u_i) dt,     u = D⁻¹ ∇_p H,   D = diag(b)
        dp   = −speed · D⁻¹ ∇_q H dt − D^(−1/2) Γ D^(1/2) u dt + √2 D^(−1/2) σ dW,   σσᵀ = Γ

    The friction is the paper's D⁻¹ΓD made symmetric in ρ's metric. The two agree for equal b, and this one
    keeps ρ exact with the paper's noise for every positive definite Γ.

    A hidden variable adds h²/2 to H, and continues p and u as a velocity with b = 1 on which no stretch acts.
    Γ may then have an antisymmetric part, which carries no noise: σσᵀ = (Γ + Γᵀ)/2.

    Parameters
    ----------
    inverse_temperature, potential, flux
        b, a and c, of shapes (site,), (site, 4) and (site, 3).
    damping
        Γ, with a row and a column for each site and then for each hidden variable.
    speed
        The unit of p times the unit of time, over the unit of ξ.
    radius
        Where the confining wall of `MaximumEntropy` starts.
    linearised
        The nearest linear model, which gives the time scales and the starting points.
    centre
        The mean stretches.
    """

    inverse_temperature: Array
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
        damping = float(np.mean(np.diag(self.damping)[: len(self.centre)]))
        return _SETTLING / max(damping, _WEAKEST_DAMPING * self.rate)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        points = self.linearised.start(n, rng)
        stretches = points[: len(self.centre)]
        stretches += self.centre[:, None]
        stretches -= stretches.mean(axis=0)
        return points

    def integrator(self, step: float, dtype: type) -> Integrator:
        """Heun's method: the trapezoidal rule, which needs one normal per step when noise is additive."""
        sites, damped, half = len(self.inverse_temperature), len(self.damping), step / 2
        b = self.inverse_temperature[:, None]
        root = np.append(np.sqrt(self.inverse_temperature), np.ones(damped - sites))
        table = np.hstack(
            [
                self.flux / b,
                self.flux * [1, 2, 3],
                self.potential * [1, 2, 3, 4],
                half * self.speed / b,
            ]
        )
        friction = -half * self.damping * root / root[:, None]
        jitter = max(_JITTER * self.damping[0, 0], np.finfo(float).tiny)  # a search may reach γ₀ = 0
        regular = (self.damping + self.damping.T) / 2 + jitter * np.eye(damped)
        amplitude = np.sqrt(2 * step) * np.linalg.cholesky(regular) / root[:, None]
        constants = [half * self.speed, self.radius**2, 6 * WALL]
        matrices = _sparse(friction, dtype), _sparse(amplitude, dtype)
        coefficients = (*cast_all((table, constants), dtype), *matrices)
        return Integrator(_kernel, coefficients, damped, 2 * (sites + damped), dtype)


def _sparse(matrix: Array, dtype: type) -> tuple[Array, Array, Array]:
    """Compressed rows: where each row starts, and the column and value of each entry.

    The indices are unsigned, which spares numba's test for negative ones.
    """
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return starts.astype(np.uint64), columns.astype(np.uint64), matrix[rows, columns].astype(dtype)


@inlined
def _add_row(total: Any, matrix: tuple[Array, Array, Array], i: int, source: Array, first_row: int) -> Any:
    """`add_dot` for a sparse matrix."""
    starts, columns, values = matrix
    for entry in range(starts[i], starts[i + 1]):
        total = total + filled(total, values[entry]) * load(source, first_row + np.intp(columns[entry]))
    return total


@inlined
def _store_slopes(table: Array, constants: Array, i: int, x: Any, p: Any, work: Array, first: int) -> None:
    """Write one site's u to row `first + i` of `work`, and its tension ∂H/∂ξ a whole ring earlier."""
    u1, u2, u3 = table[i, 0], table[i, 1], table[i, 2]
    c1, c2, c3 = table[i, 3], table[i, 4], table[i, 5]
    a1, a2, a3, a4 = table[i, 6], table[i, 7], table[i, 8], table[i, 9]
    store(work, first + i, p + x * (u1 + x * (u2 + x * u3)))
    excess = positive_part(x * x - constants[1])
    elastic = a1 + x * (a2 + constants[2] * excess * excess + x * (a3 + x * a4))
    store(work, first - len(table) + i, elastic + p * (c1 + x * (c2 + x * c3)))


@inlined
def _half_drift(coefficients: tuple[Any, ...], i: int, work: Array, first: int) -> tuple[Any, Any]:
    """Half a step's drift of one site's ξ and p, from what `_store_slopes` wrote."""
    table, constants, friction, _ = coefficients
    sites = len(table)
    after = i + 1 if i + 1 < sites else 0
    before = i - 1 if i > 0 else sites - 1
    force = table[i, 10] * (load(work, first - sites + i) - load(work, first - sites + before))
    stretching = constants[0] * (load(work, first + after) - load(work, first + i))
    return stretching, _add_row(force, friction, i, work, first)


@inlined
def _step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    """Three sweeps: the slopes now; half their drift, and the slopes a whole step on; half of theirs.

    `work` holds the tensions, u and h: first now, then a step on.
    """
    table, constants, friction, amplitude = coefficients
    sites, damped = len(table), len(state) - len(table)
    now, later = sites, sites + len(state)
    zero = filled(load(state, 0), 0.0)
    for i in range(sites):
        _store_slopes(table, constants, i, load(state, i), load(state, sites + i), work, now)
    for i in range(sites, damped):
        store(work, now + i, load(state, sites + i))
    for i in range(sites):
        dx, dp = _half_drift(coefficients, i, work, now)
        x, p = load(state, i) + dx, _add_row(load(state, sites + i) + dp, amplitude, i, normals, 0)
        store(state, i, x)
        store(state, sites + i, p)
        _store_slopes(table, constants, i, x + dx, p + dp, work, later)
    for i in range(sites, damped):
        dh = _add_row(zero, friction, i, work, now)
        h = _add_row(load(state, sites + i) + dh, amplitude, i, normals, 0)
        store(state, sites + i, h)
        store(work, later + i, h + dh)
    for i in range(sites):
        dx, dp = _half_drift(coefficients, i, work, later)
        store(state, i, load(state, i) + dx)
        store(state, sites + i, load(state, sites + i) + dp)
    for i in range(sites, damped):
        store(state, sites + i, _add_row(load(state, sites + i), friction, i, work, later))


@compiled
def _kernel(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_step, coefficients, job)
