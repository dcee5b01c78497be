"""The Hermite kernel embedding of a density: a Gaussian times a truncated Hermite series."""

from dataclasses import dataclass
from functools import cache
from math import factorial, prod
from typing import NamedTuple

import numpy as np

from bayes_lrpe.equilibrium.conjugate import Conjugate, NonlinearScore
from bayes_lrpe.equilibrium.density import Density, quadrature, quadrature_axes
from bayes_lrpe.equilibrium.polynomials import Monomials, store_monomials
from bayes_lrpe.support.arrays import Array, cast_all, square_root
from bayes_lrpe.support.lanes import add_dot, filled, load, root, store

MAX_DIMENSION = 6
CUT = 0.1
"""The series s = ρ/Gaussian turns negative in the tails. Below this level it is cut, or floored."""
_HALF_WIDTH = 6.0
"""The Gaussian factor leaves no mass beyond this."""


@dataclass(frozen=True)
class HermiteEmbedding(Conjugate):
    """ρ = q · Σ_{|m| ≤ order} E[ψ_m] ψ_m, with q a Gaussian and ψ its orthonormal polynomials.

    Parameters
    ----------
    rows, order
        The variables, and the total degree of the series s.
    floored
        If false, this is the paper's estimator: q has each variable's mean and variance, and B is zero
        where s < CUT, the positivity cut. If true, q has the full covariance and s is replaced by
        (s + √(s² + CUT²))/2, which gives the positive, confining density that a simulator needs.
    """

    rows: tuple[int, ...]
    order: int = 5
    floored: bool = False

    @property
    def features(self) -> Monomials:
        return Monomials.up_to(self.rows, self.order)

    @property
    def normalised(self) -> bool:
        return self.floored  # with the cut, the operator is taken as it comes, as in the paper

    def fit(self, means: Array) -> "HermiteDensity":
        monomials = self.features
        mean = means[1 : len(self.rows) + 1]
        covariance = monomials.covariance(means)
        whitening = np.linalg.inv(square_root(covariance if self.floored else np.diag(covariance.diagonal())))
        basis = _hermite(monomials) @ monomials.substitution(whitening, -whitening @ mean)
        kernel = basis.T @ basis
        inverse_covariance = whitening @ whitening
        return HermiteDensity(monomials, kernel @ means, kernel, mean, inverse_covariance, self.floored)


@cache
def _hermite(monomials: Monomials) -> Array:
    """Orthonormal Hermite polynomials as rows of coefficients: He_m = exp(−½∇²) z^m."""
    identity = np.eye(len(monomials))
    laplacian = sum(d @ d for d in monomials.derivatives)
    total, term = identity.copy(), identity
    for n in range(1, sum(monomials.exponents[-1]) // 2 + 1):
        term = -0.5 / n * laplacian @ term
        total += term
    return total / np.sqrt([prod(map(factorial, e)) for e in monomials.exponents])[:, None]


class _HermiteField(NamedTuple):
    """On the monomials, `table` gives the series' slopes and then the series, and `gaussian` ∇log q."""

    n_work: int
    recipe: Array
    table: Array
    gaussian: Array

    @staticmethod
    def write(field: "_HermiteField", state: Array, work: Array) -> None:
        size, zero = len(field.gaussian), filled(load(state, 0), 0.0)
        for i in range(size):
            store(work, size + 1 + i, load(state, i))
        store_monomials(field.recipe, size, work, size)
        series = add_dot(zero, field.table, size, work, size)
        floored = root(series * series + CUT**2)
        for i in range(size):
            slope = add_dot(zero, field.table, i, work, size) / floored
            store(work, i, add_dot(slope, field.gaussian, i, work, size))


@dataclass(frozen=True, eq=False)
class HermiteDensity(Density, NonlinearScore):
    """A fitted embedding. The series has monomial `coefficients`, equal to `kernel` times the moments."""

    monomials: Monomials
    coefficients: Array
    kernel: Array
    mean: Array
    inverse_covariance: Array
    floored: bool

    def nodes(self) -> tuple[Array, Array]:
        y, log_weights = quadrature(len(self.mean), _HALF_WIDTH)
        return quadrature_axes(np.linalg.inv(self.inverse_covariance)) @ y, log_weights

    def field(self, dtype: type) -> _HermiteField:
        table = np.vstack([self.coefficients @ self.monomials.derivatives, self.coefficients])
        gaussian = np.column_stack([self.inverse_covariance @ self.mean, -self.inverse_covariance])
        cast = cast_all((table, gaussian), dtype)
        return _HermiteField(len(self.mean) + len(self.monomials), self.monomials.recipe, *cast)

    def log_density(self, points: Array) -> Array:
        series = self.coefficients @ self.monomials.at(points)
        centred = points - self.mean[:, None]
        log_floored = np.arcsinh(series / CUT)  # log(s + √(s² + CUT²)) − log CUT, without cancellation
        return log_floored - 0.5 * (centred * (self.inverse_covariance @ centred)).sum(axis=0)

    def basis(self, z: Array) -> Array:
        values = self.monomials.values(z)
        reciprocal, _ = self._reciprocal(self.coefficients @ values)
        gaussian = self.inverse_covariance @ (values[1 : len(self.mean) + 1] - self.mean[:, None])
        slopes = (self.coefficients @ self.monomials.derivatives) @ values
        return np.where(reciprocal > 0, gaussian - slopes * reciprocal, 0.0)

    def weights(self, variable: int, means: Array) -> Array:
        return np.tile(np.eye(len(self.mean))[variable], (len(means), 1))

    def sensitivity(self, variable: int, z: Array) -> Array:
        values = self.monomials.values(z)
        slopes = self.monomials.gradient(z[list(self.monomials.rows)])[variable]
        reciprocal, change = self._reciprocal(self.coefficients @ values)
        return -slopes * reciprocal - values * ((self.coefficients @ slopes) * change)

    def changes(self, means: Array) -> Array:
        return means @ self.kernel - self.coefficients

    def _reciprocal(self, series: Array) -> tuple[Array, Array]:
        """The derivative of log s after the cut or the floor, and its own derivative."""
        if self.floored:
            reciprocal = 1.0 / np.hypot(series, CUT)
            return reciprocal, -series * reciprocal**3
        reciprocal = (series >= CUT) / np.maximum(series, CUT)
        return reciprocal, -(reciprocal**2)
