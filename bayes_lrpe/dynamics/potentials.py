"""What `Langevin` and `Overdamped` share: positions in a potential that is fitted to their density."""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from bayes_lrpe.data.record import Frame
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Columns, Dynamics, frozen
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.equilibria import Equilibrium, Gaussian, Unconfined
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.features import Features, Moments
from bayes_lrpe.equilibrium.hermite import MAX_DIMENSION, HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy, PolynomialDensity
from bayes_lrpe.equilibrium.polynomials import Monomials, monomial_label
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

POTENTIALS = ("harmonic", "quartic", "hermite", "free")
_LEAST_KURTOSIS = 1.03
"""Kurtosis less squared skewness is one for two points. Just above that, the quadrature still resolves ρ."""


class Particle(Dynamics, registered=False):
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

    @property
    def is_free(self) -> bool:
        """Whether there is no potential, so that only the positions' increments have an equilibrium."""
        return self.potential == "free"

    def _positions(self, frame: Frame) -> tuple[Equilibrium, Defaults]:
        """The equilibrium and the statistics of the frame's leading rows, which are the positions."""
        frame, rows = frame.select(slice(self.dimension)), tuple(range(self.dimension))
        defaults = Defaults(frame.names, frame.names)
        if self.potential == "quartic":
            return _Quartic(frame, MaximumEntropy(Monomials.up_to(rows, 4), frame.radius(rows))), defaults
        if self.potential == "hermite":
            return _Series(frame, HermiteEmbedding(rows, self.order, floored=True)), defaults
        if self.potential == "harmonic":
            return Gaussian(frame), defaults
        squares = tuple(tuple(map(pair.count, rows)) for pair in combinations_with_replacement(rows, 2))
        return Unconfined(frame), Defaults(frame.names, frame.names, static=squares)


@dataclass(frozen=True, eq=False)
class _Series(Equilibrium):
    """ρ follows from the moments of some monomials."""

    estimator: MaximumEntropy | HermiteEmbedding

    @property
    def layout(self) -> tuple[Features, ...]:
        return (self.estimator.features,)

    def covariance(self, moments: Moments) -> Array:
        return self.estimator.features.covariance(moments[self.estimator.features])

    def conjugate(self, row: int) -> Conjugate:
        return self.estimator

    def density(self, moments: Moments, covariance: Array) -> Density:
        monomials = self.estimator.features
        return self.estimator.fit(
            monomials.deconvolve(moments[monomials], self.covariance(moments) - covariance)
        )


class _Quartic(_Series):
    def noise_ceilings(self, moments: Moments) -> Array:
        """Noise leaves the higher cumulants alone, so too much of it would leave too low a kurtosis."""
        ceilings, monomials = super().noise_ceilings(moments), self.estimator.features
        for row, unit in enumerate(np.eye(len(ceilings), dtype=int)):
            m1, m2, m3, m4 = moments[monomials][[monomials.index[tuple(k * unit)] for k in range(1, 5)]]
            variance, third = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
            fourth = m4 - 4 * m1 * third - 6 * m1**2 * variance - m1**4 - 3 * variance**2
            noise = ceilings[row] * np.linspace(0.02, 1.0, 200)
            left = variance - noise**2
            possible = 3 + fourth / left**2 - third**2 / left**3 > _LEAST_KURTOSIS
            ceilings[row] = noise[possible].max(initial=noise[0])
        return ceilings

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        density, monomials, frame = self.density(moments, covariance), self.estimator.features, self.frame
        assert isinstance(density, PolynomialDensity)
        change = monomials.substitution(np.diag(1 / frame.scale), -frame.location / frame.scale)
        terms = zip(monomials.exponents[1:], (density.coefficients @ change)[1:], strict=True)
        potential = {f"potential[{monomial_label(frame.names, exponent)}]": a for exponent, a in terms}
        return super().describe(moments, covariance) | potential
