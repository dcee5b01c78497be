"""The density of greatest entropy that has given moments."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bayes_lrpe.equilibrium.conjugate import Conjugate, Score
from bayes_lrpe.equilibrium.density import Density, quadrature, quadrature_axes
from bayes_lrpe.equilibrium.polynomials import Monomials, store_monomials
from bayes_lrpe.support.arrays import Array, cast_all
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import add_dot, filled, load, positive_part, store

WALL = 0.05
"""Strength of the wall WALL · (|y|² − radius²)₊³ that is added to the potential beyond the data.

With tails heavier than a Gaussian's, no quartic with a positive leading term has the data's moments. The
wall keeps the problem solvable and the simulator confined, and is zero wherever there are data.
"""
_MOST_STEPS = 300
"""Newton's method needs about ten. A deep double well, started from a Gaussian, needs up to a hundred."""


@dataclass(frozen=True)
class MaximumEntropy(Conjugate):
    """ρ ∝ exp(−aᵀφ(z) − wall), with E_ρ[φ] equal to the data's moments.

    The wall and the quadrature are in the coordinates y of `quadrature_axes`.

    Parameters
    ----------
    terms
        The monomials φ.
    radius
        Where the wall starts.
    free
        Monomials that are left out of φ; they are in `terms` only to close it under differentiation.
    walled
        How many of the leading variables the wall acts on, if not all. Then y is z.
    """

    terms: Monomials
    radius: float
    free: tuple[int, ...] = ()
    walled: int | None = None

    @property
    def features(self) -> Monomials:
        return self.terms

    def wall(self, y: Array) -> Array:
        """The wall's potential at points of shape (variable, n)."""
        return WALL * np.maximum((y[: self.walled] ** 2).sum(axis=0) - self.radius**2, 0.0) ** 3

    def nodes(self) -> tuple[Array, Array]:
        """A quadrature in y, over a cube outside which the wall leaves no mass."""
        return quadrature(len(self.terms.rows), float(np.hypot(self.radius, 3.0)))

    def fit(self, means: Array) -> "PolynomialDensity":
        return _solve(self, means.tobytes())


class _PolynomialField(NamedTuple):
    """With y = `whitening` z, the force is `whitening` (`table` φ(y) − the wall's slope)."""

    n_work: int
    recipe: Array
    table: Array
    whitening: Array
    wall: Array

    @staticmethod
    def write(field: "_PolynomialField", state: Array, work: Array) -> None:
        size, zero = len(field.table), filled(load(state, 0), 0.0)
        first = 2 * size  # the rows of work: the force, the force in y, then φ(y), which begins 1, y
        square = zero
        for i in range(size):
            y = add_dot(zero, field.whitening, i, state, 0)
            store(work, first + 1 + i, y)
            square = square + y * y
        store_monomials(field.recipe, size, work, first)
        excess = positive_part(square - field.wall[0])
        for i in range(size):
            push = field.wall[1] * excess * excess * load(work, first + 1 + i)
            store(work, size + i, add_dot(zero, field.table, i, work, first) - push)
        for i in range(size):
            store(work, i, add_dot(zero, field.whitening, i, work, size))


@dataclass(frozen=True, eq=False)
class PolynomialDensity(Density, Score):
    """A solved `MaximumEntropy` problem.

    Attributes
    ----------
    whitening, whitened
        The matrix that turns z into y, and the coefficients of φ(y).
    coefficients, means, sensitivity
        The coefficients of φ(z), the moments that they give, and the derivative of the former in the latter.
    """

    problem: MaximumEntropy
    whitening: Array
    whitened: Array
    coefficients: Array
    means: Array
    sensitivity: Array

    def log_density(self, points: Array) -> Array:
        y = self.whitening @ points
        return -self.whitened @ self.problem.terms.at(y) - self.problem.wall(y)

    def nodes(self) -> tuple[Array, Array]:
        y, log_weights = self.problem.nodes()
        return np.linalg.inv(self.whitening) @ y, log_weights

    def field(self, dtype: type) -> _PolynomialField:
        terms, size = self.problem.terms, len(self.whitening)
        table = -self.whitened @ terms.derivatives
        used = max(np.flatnonzero(table.any(axis=0))[-1], size) + 1
        arrays = table[:, :used], self.whitening, [self.problem.radius**2, 6 * WALL]
        cast = cast_all(arrays, dtype)
        return _PolynomialField(2 * size + int(used), np.ascontiguousarray(terms.recipe[:used]), *cast)

    def basis(self, z: Array) -> Array:
        return self.problem.terms.values(z)

    def weights(self, variable: int, means: Array) -> Array:
        coefficients = self.coefficients + (means - self.means) @ self.sensitivity
        return coefficients @ self.problem.terms.derivatives[variable]


@lru_cache(maxsize=8)
def _tabulate(problem: MaximumEntropy) -> tuple[list[int], Array, Array]:
    nodes, log_weights = problem.nodes()
    used = [i for i in range(1, len(problem.terms)) if i not in problem.free]
    return used, problem.terms.at(nodes)[used], log_weights - problem.wall(nodes)


@lru_cache(maxsize=256)
def _solve(problem: MaximumEntropy, packed_means: bytes) -> PolynomialDensity:
    means, terms = np.frombuffer(packed_means), problem.terms
    whitening, change = np.eye(len(terms.rows)), np.eye(len(terms))
    if problem.walled is None:
        whitening = np.linalg.inv(quadrature_axes(terms.covariance(means)))
        change = terms.substitution(whitening, np.zeros(len(whitening)))
    used, table, log_base = _tabulate(problem)
    exponents = np.array(terms.exponents)[used]
    gaussian = 0.5 * ((exponents.sum(axis=1) == 2) & (exponents.max(axis=1) == 2))
    whitened, sensitivity = np.zeros(len(terms)), np.zeros((len(terms), len(terms)))
    whitened[used], hessian = _newton(table, log_base, (change @ means)[used], gaussian)
    sensitivity[np.ix_(used, used)] = -np.linalg.inv(hessian)
    return PolynomialDensity(
        problem, whitening, whitened, whitened @ change, means, change.T @ sensitivity @ change
    )


def _newton(table: Array, log_base: Array, target: Array, a: Array) -> tuple[Array, Array]:
    """Minimise the convex dual log Z(a) + aᵀ target by damped steps; return a and the Hessian there."""

    def dual(a: Array) -> tuple[float, Array]:
        log_mass = log_base - a @ table
        mass = np.exp(log_mass - log_mass.max())
        return float(log_mass.max() + np.log(mass.sum()) + a @ target), mass / mass.sum()

    value, mass = dual(a)
    for _ in range(_MOST_STEPS):
        mean = table @ mass
        hessian = (table * mass) @ table.T - np.outer(mean, mean)
        step = np.linalg.lstsq(hessian, mean - target, rcond=1e-15)[0]
        decrement = step @ (mean - target)
        if abs(decrement) < 1e-16 and np.allclose(mean, target, atol=1e-5):
            return a + step, hessian
        for length in 0.5 ** np.arange(40):
            trial, trial_mass = dual(a + length * step)
            if trial <= value - 0.1 * length * decrement + 1e-13 * (1 + np.abs(a).sum()):
                a, value, mass = a + length * step, trial, trial_mass
                break
        else:
            break
    raise DataError(
        "No smooth quartic density has the moments of these data: they have far outliers, take only a few "
        "values or lie on a curve. Remove the outliers, or choose potential='harmonic' or 'hermite'."
    )
