"""The density of greatest entropy that has given monomial moments."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bayes_lrpe.equilibrium.conjugate import Conjugate, Score
from bayes_lrpe.equilibrium.density import Density, quadrature
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

WALL = 0.05
"""Strength of the wall WALL · (|z|² − radius²)₊³ that is added to the potential beyond the data.

With tails heavier than a Gaussian's, no quartic with a positive leading term has the data's moments. The
wall keeps the problem solvable and the simulator confined, and is zero wherever there are data.
"""


@dataclass(frozen=True)
class MaximumEntropy(Conjugate):
    """ρ ∝ exp(−aᵀφ(z) − wall), with E_ρ[φ] equal to the data's moments.

    Parameters
    ----------
    terms
        The monomials φ.
    radius
        Where the wall starts.
    free
        Monomials that are left out of φ; they are in `terms` only to close it under differentiation.
    walled
        How many of the leading variables the wall acts on. By default, all.
    """

    terms: Monomials
    radius: float
    free: tuple[int, ...] = ()
    walled: int | None = None

    @property
    def monomials(self) -> Monomials:
        return self.terms

    @property
    def half_width(self) -> float:
        """Half the side of a cube outside which the wall leaves no mass."""
        return float(np.hypot(self.radius, 3.0))

    def wall(self, points: Array) -> Array:
        """The wall's potential at points of shape (variable, n)."""
        return WALL * np.maximum((points[: self.walled] ** 2).sum(axis=0) - self.radius**2, 0.0) ** 3

    def fit(self, moments: Array) -> "PolynomialDensity":
        return _solve(self, moments.tobytes())


@dataclass(frozen=True, eq=False)
class PolynomialDensity(Density, Score):
    """A solved `MaximumEntropy` problem. `response` is the derivative of the coefficients in the moments."""

    problem: MaximumEntropy
    monomials: Monomials
    coefficients: Array
    moments: Array
    response: Array

    @property
    def half_width(self) -> float:
        return self.problem.half_width

    def log_density(self, points: Array) -> Array:
        return -self.coefficients @ self.monomials.at(points) - self.problem.wall(points)

    def features(self, z: Array) -> Array:
        return self.monomials.values(z)

    def weights(self, variable: int, moments: Array) -> Array:
        coefficients = self.coefficients + (moments - self.moments) @ self.response
        return coefficients @ self.monomials.derivatives[variable]


@lru_cache(maxsize=8)
def _tabulate(problem: MaximumEntropy) -> tuple[list[int], Array, Array]:
    nodes, log_weights = quadrature(len(problem.terms.rows), problem.half_width)
    used = [i for i in range(1, len(problem.terms)) if i not in problem.free]
    return used, problem.terms.at(nodes)[used], log_weights - problem.wall(nodes)


@lru_cache(maxsize=256)
def _solve(problem: MaximumEntropy, packed_moments: bytes) -> PolynomialDensity:
    """Minimise the convex dual log Z(a) + aᵀm by damped Newton steps."""
    moments = np.frombuffer(packed_moments)
    used, table, log_base = _tabulate(problem)
    target = moments[used]

    def dual(a: Array) -> tuple[float, Array]:
        log_mass = log_base - a @ table
        mass = np.exp(log_mass - log_mass.max())
        return float(log_mass.max() + np.log(mass.sum()) + a @ target), mass / mass.sum()

    exponents = np.array(problem.terms.exponents)[used]
    a = 0.5 * ((exponents.sum(axis=1) == 2) & (exponents.max(axis=1) == 2))
    value, mass = dual(a)
    for _ in range(300):
        mean = table @ mass
        hessian = (table * mass) @ table.T - np.outer(mean, mean)
        step = np.linalg.lstsq(hessian, mean - target, rcond=1e-15)[0]
        decrement = step @ (mean - target)
        if abs(decrement) < 1e-16 and np.allclose(mean, target, atol=1e-5):
            coefficients, response = np.zeros(len(moments)), np.zeros((len(moments),) * 2)
            coefficients[used] = a + step
            response[np.ix_(used, used)] = -np.linalg.inv(hessian)
            return PolynomialDensity(problem, problem.terms, coefficients, moments, response)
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
