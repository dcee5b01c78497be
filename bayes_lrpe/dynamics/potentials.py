"""What `Langevin` and `Overdamped` share: positions in a potential that is fitted to their density."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Columns, Dynamics, Family, frozen
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.hermite import MAX_DIMENSION, HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name

POTENTIALS = ("harmonic", "quartic", "hermite", "free")


class Particle(Dynamics):
    """Dynamics of `position` in a `potential`; `order` is that of the Hermite series."""

    position: Columns
    potential: str
    order: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", frozen(self.position))
        if self.potential not in POTENTIALS:
            raise unknown_name("potential", self.potential, POTENTIALS)
        store_count(self, "order", 2, 12)
        if self.potential in ("quartic", "hermite") and self.dimension > MAX_DIMENSION:
            raise DataError(f"potential={self.potential!r} takes at most {MAX_DIMENSION} positions.")

    @property
    def dimension(self) -> int:
        """The number of positions."""
        return len(listed_columns(self.position))


P = TypeVar("P", bound=Particle)


@dataclass(frozen=True, eq=False)
class ParticleFamily(Family[P]):
    """A family whose leading rows are positions. Their moments lead `moments`."""

    @property
    def dimension(self) -> int:
        """The number of positions."""
        return self.dynamics.dimension

    @cached_property
    def estimator(self) -> Conjugate:
        """How the density of the leading rows is fitted."""
        rows = tuple(range(self.dimension))
        if self.dynamics.potential == "quartic":
            return MaximumEntropy(Monomials.up_to(rows, 4), self.frame.radius(rows))
        if self.dynamics.potential == "hermite":
            return HermiteEmbedding(rows, self.dynamics.order, floored=True)
        return ScoreMatching(rows)

    @property
    def is_linear(self) -> bool:
        return self.dynamics.potential in ("harmonic", "free")

    @property
    def static_exponents(self) -> list[tuple[int, ...]]:
        if not self.differenced:
            return []
        rows = range(self.dimension)
        return [tuple(pair.count(row) for row in rows) for pair in combinations_with_replacement(rows, 2)]

    def conjugate(self, row: int) -> Conjugate:
        return self.estimator

    def moment_sums(self, z: Array) -> Array:
        return self.estimator.monomials.sums(z)

    def covariance(self, moments: Array) -> Array:
        return self.estimator.monomials.covariance(moments)

    def noise_ceilings(self, moments: Array) -> Array:
        """Noise leaves the higher cumulants alone, and a density needs kurtosis − skewness² above one."""
        ceilings, monomials = super().noise_ceilings(moments), self.estimator.monomials
        for row in range(self.dimension if self.dynamics.potential == "quartic" else 0):
            powers = np.outer(range(1, 5), np.eye(self.dimension, dtype=int)[row])
            m1, m2, m3, m4 = moments[[monomials.index[tuple(power)] for power in powers]]
            variance, third = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
            fourth = m4 - 4 * m1 * third - 6 * m1**2 * variance - m1**4 - 3 * variance**2
            noise = ceilings[row] * np.linspace(0.02, 1.0, 200)
            left = variance - noise**2
            ceilings[row] = noise[3 + fourth / left**2 - third**2 / left**3 > 1.03].max(initial=noise[0])
        return ceilings

    def density(self, theta: Values, moments: Array) -> Density | None:
        if self.is_linear:
            return None
        monomials, n = self.estimator.monomials, self.dimension
        added = (self.covariance(moments) - self.state_covariance(theta, moments))[:n, :n]
        density = self.estimator.fit(monomials.deconvolve(moments[: len(monomials)], added))
        assert isinstance(density, Density)
        return density

    def equilibrium(self, theta: Values, moments: Array) -> dict[str, float]:
        values = {} if self.differenced else super().equilibrium(theta, moments)
        density = self.density(theta, moments)
        if density is not None and self.dynamics.potential == "quartic":
            n, monomials = self.dimension, density.monomials
            scale, location = self.frame.scale[:n], self.frame.location[:n]
            physical = density.coefficients @ monomials.substitution(np.diag(1 / scale), -location / scale)
            for exponent, coefficient in zip(monomials.exponents[1:], physical[1:], strict=True):
                values[f"potential[{monomial_label(self.recorded, exponent)}]"] = coefficient
        return values


def monomial_label(names: tuple[str, ...], exponent: tuple[int, ...]) -> str:
    """Write a monomial, such as `x^2 y`."""
    factors = zip(names, exponent, strict=False)
    return " ".join(name if power == 1 else f"{name}^{power}" for name, power in factors if power)
