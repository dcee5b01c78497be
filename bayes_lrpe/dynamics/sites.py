"""The equilibrium of the coarse-grained ring: a density for each site's stretch and velocity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_lrpe.dynamics.equilibria import Equilibrium
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.features import Features, Moments
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.support.arrays import Array

# Exponents of (ξ, p) in one site's density. The term in p alone is not fitted.
_SITE = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1), (4, 0), (3, 1))
_POTENTIAL, _FLUX, _KINETIC, _DRIFT = [1, 3, 6, 8], [4, 7, 9], 5, 2
_CLOSING_ITERATIONS = 100
"""Each gains about a factor of half the number of sites, so these reach round-off."""


@dataclass(frozen=True, eq=False)
class Sites(Equilibrium):
    """exp(−b p²/2 − Σ a_j ξ^j − Σ c_k p ξ^k) on each site; `Chain` describes the first three flags.

    With `two_sided`, a velocity's conjugate variable depends on the stretches on both of its sides.
    """

    isothermal: bool
    constrained: bool
    heat_flux: bool
    two_sided: bool

    @property
    def n_sites(self) -> int:
        """The rows are this many stretches, then as many velocities."""
        return len(self.scaling.names) // 2

    @cached_property
    def radius(self) -> float:
        """Where the wall starts, on every site."""
        return max(self.scaling.radius([row]) for row in range(2 * self.n_sites))

    @property
    def layout(self) -> tuple[Features, ...]:
        estimators = self._estimators[:1] if self.isothermal else self._estimators
        return tuple(estimator.features for estimator in estimators)

    @property
    def _unfitted(self) -> tuple[int, ...]:
        return (_DRIFT,) if self.heat_flux and not self.isothermal else (_DRIFT, *_FLUX)

    @cached_property
    def _estimators(self) -> list[MaximumEntropy]:
        rows = [(site, self.n_sites + site) for site in range(self.n_sites)]
        return [
            MaximumEntropy(Monomials(pair, _SITE), self.radius, self._unfitted, walled=1) for pair in rows
        ]

    def conjugate(self, row: int) -> Conjugate:
        if row < self.n_sites or self.isothermal:
            return ScoreMatching((row,))
        site = row - self.n_sites
        if self.two_sided:
            # Heat flows through both stretches. A cubic holds the model's own B, so kicks remain exact.
            return ScoreMatching(((site - 1) % self.n_sites, site, row), order=3)
        return self._estimators[site]

    def kickable(self, row: int) -> bool:
        return row >= self.n_sites  # a stretch cannot move alone on a ring

    def sums(self, z: Array) -> Array:
        sums = np.array([estimator.features.sums(z) for estimator in self._estimators])
        sums[:, list(self._unfitted)] = 0.0
        return sums.mean(axis=0) if self.isothermal else sums.ravel()

    def _by_site(self, moments: Moments) -> Array:
        return np.broadcast_to(moments.values.reshape(-1, len(_SITE)), (self.n_sites, len(_SITE)))

    def covariance(self, moments: Moments) -> Array:
        sites = self._by_site(moments)
        return np.diag(np.append(sites[:, 3] - sites[:, 1] ** 2, sites[:, _KINETIC]))

    def centres(self, moments: Moments) -> Array:
        """The mean stretches; shape (site,)."""
        return self._by_site(moments)[:, 1]

    def coefficients(self, moments: Moments, covariance: Array) -> tuple[Array, Array, Array]:
        """b, a and c, of shapes (site,), (site, 4) and (site, 3)."""
        return _split(self._coefficients(moments, covariance))

    def _coefficients(self, moments: Moments, covariance: Array) -> Array:
        added = (self.covariance(moments) - covariance).diagonal().reshape(2, -1)
        estimator = self._estimators[0]  # the sites differ only in the rows that they read
        sites = zip(self._by_site(moments), added.T.round(12), strict=True)
        coefficients = np.array(
            [estimator.fit(estimator.terms.deconvolve(m, np.diag(a))).coefficients for m, a in sites]
        )
        if self.constrained:
            # A recorded density is the site's own, times that of the others summing to −ξ: nearly a Gaussian.
            compliance = self.compliance(covariance)
            others = compliance.sum() - compliance
            coefficients[:, _POTENTIAL[0]] += self.centres(moments) / others
            coefficients[:, _POTENTIAL[1]] -= 0.5 / others
        return coefficients

    def compliance(self, covariance: Array) -> Array:
        """The variance c that each stretch would have in an open chain. On the ring it has c − c²/Σc."""
        compliance = variance = covariance.diagonal()[: self.n_sites]
        if self.constrained:
            for _ in range(_CLOSING_ITERATIONS):
                compliance = variance + compliance**2 / compliance.sum()
        return compliance

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        units = np.prod(self.scaling.scale[[0, -1]] ** np.array(_SITE), axis=1)
        values = {}
        physical = _split(self._coefficients(moments, covariance) / units)
        for site, (b, potential, flux) in enumerate(zip(*physical, strict=True), start=1):
            if self.isothermal:
                return {"1/beta": 1 / b} | {f"a{j}": a / b for j, a in enumerate(potential, start=1)}
            values[f"1/b[{site}]"] = 1 / b
            values |= {f"a{j}[{site}]": a for j, a in enumerate(potential, start=1)}
            values |= {f"c{k}[{site}]": c for k, c in enumerate(flux, start=1)}
        return values


def _split(coefficients: Array) -> tuple[Array, Array, Array]:
    return 2 * coefficients[:, _KINETIC], coefficients[:, _POTENTIAL], coefficients[:, _FLUX]
