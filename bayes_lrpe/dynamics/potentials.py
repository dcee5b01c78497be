"""What `Langevin` and `Overdamped` share: positions in a potential that is fitted to their density."""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from bayes_lrpe.data.circles import WIDE_GAP, circles, on_circles
from bayes_lrpe.data.record import Record, Scaling
from bayes_lrpe.data.trajectory import Trajectory, listed_columns
from bayes_lrpe.dynamics.base import Columns, Dynamics, frozen
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.equilibria import Equilibrium, Gaussian, Unconfined
from bayes_lrpe.dynamics.landscape import MAX_POSITIONS, Landscape, learn_landscape
from bayes_lrpe.dynamics.probes import learn_force
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.features import Features, Moments
from bayes_lrpe.equilibrium.hermite import MAX_DIMENSION, HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy, PolynomialDensity
from bayes_lrpe.equilibrium.polynomials import Monomials, monomial_label
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

POTENTIALS = ("harmonic", "quartic", "hermite", "spline", "free")
_MOST_POSITIONS = {"quartic": MAX_DIMENSION, "hermite": MAX_DIMENSION, "spline": MAX_POSITIONS}
_LEAST_KURTOSIS = 1.03
"""Kurtosis less squared skewness is one for two points. Just above that, the quadrature still resolves ρ."""


class Particle(Dynamics, registered=False):
    """Dynamics of `position` in a `potential`; `order` is that of the Hermite series."""

    position: Columns
    potential: str
    order: int
    memory: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "position", frozen(self.position))
        if self.potential not in POTENTIALS:
            raise unknown_name("potential", self.potential, POTENTIALS)
        store_count(self, "order", 2, 12)
        if self.dimension > _MOST_POSITIONS.get(self.potential, np.inf):
            raise DataError(
                f"potential={self.potential!r} takes at most {_MOST_POSITIONS[self.potential]} positions."
            )

    @property
    def dimension(self) -> int:
        """The number of positions."""
        return len(listed_columns(self.position))

    @property
    def is_free(self) -> bool:
        """Whether there is no potential, so that only the positions' increments have an equilibrium."""
        return self.potential == "free"

    @property
    def is_gaussian(self) -> bool:
        """Whether the force is linear, or absent."""
        return self.potential in ("harmonic", "free")

    def prepare(self, data: Trajectory, has_lags: bool) -> tuple[Dynamics, Trajectory]:
        """An angle that winds is fitted on its circle, where only a spline can be the potential.

        So is one with wells all round, which no quartic can follow.
        """
        named = self.named(data.names)
        assert isinstance(named, Particle)
        found = {} if self.is_free else circles(data, listed_columns(named.position))
        winding = [name for name, c in found.items() if c.winds and not (self.is_gaussian and c.has_one_well)]
        is_round = any(c.is_wide and not c.has_one_well for c in found.values())
        may_change = self.potential == "quartic" and self.dimension <= MAX_POSITIONS and not has_lags
        if not winding and not (is_round and may_change):
            return super().prepare(data, has_lags)
        try:
            return replace(named, potential="spline"), on_circles(data, found)  # type: ignore[type-var]
        except DataError as error:
            if not winding:
                return super().prepare(data, has_lags)
            raise DataError(
                f"Column {winding[0]!r} winds around its period, so it needs a spline. {error}"
            ) from None

    def standardise(self, record: Record) -> Scaling:
        scaling = self._with_landscape(record)
        if not self.memory or self.is_gaussian:
            return scaling
        return replace(
            scaling, learned={**scaling.learned, "force": learn_force(replace(record, scaling=scaling))}
        )

    def _with_landscape(self, record: Record) -> Scaling:
        scaling = record.scaling
        if self.potential != "spline":
            return scaling
        spans = zip(scaling.names[: self.dimension], scaling.high - scaling.low, strict=False)
        round_ones = (
            name for name, span in spans if span > (1 - WIDE_GAP) * scaling.periods.get(name, np.inf)
        )
        record = replace(record, scaling=replace(scaling, circles=tuple(round_ones)))
        return replace(record.scaling, learned=learn_landscape(record, self.dimension))

    def _positions(self, scaling: Scaling) -> tuple[Equilibrium, Defaults]:
        """The equilibrium and the statistics of the scaling's leading rows, which are the positions."""
        scaling, rows = scaling.select(slice(self.dimension)), tuple(range(self.dimension))
        defaults = Defaults(scaling.names, scaling.names)
        if self.potential == "quartic":
            return _Quartic(scaling, MaximumEntropy(Monomials.up_to(rows, 4), scaling.radius(rows))), defaults
        if self.potential == "hermite":
            return _Series(scaling, HermiteEmbedding(rows, self.order, floored=True)), defaults
        if self.potential == "spline":
            return Landscape(scaling), replace(defaults, observed=_smooth_observables(scaling))
        if self.potential == "harmonic":
            return Gaussian(scaling), defaults
        squares = tuple(tuple(map(pair.count, rows)) for pair in combinations_with_replacement(rows, 2))
        return Unconfined(scaling), Defaults(scaling.names, scaling.names, static=squares)


def _smooth_observables(scaling: Scaling) -> tuple[str, ...]:
    """Each column; on a circle, where it jumps, its cosine and its sine."""
    texts: list[str] = []
    for name in scaling.names:
        if name in scaling.circles:
            texts += [f"{f}({2 * np.pi / scaling.periods[name]:.12g} * `{name}`)" for f in ("cos", "sin")]
        else:
            texts.append(name)
    return tuple(texts)


def positions_density(
    equilibrium: Equilibrium, moments: Moments, covariance: Array, n_positions: int
) -> Density:
    """The density of the leading rows. If it is Gaussian, that is a Hermite series of one term."""
    density = equilibrium.density(moments, covariance)
    if density is not None:
        return density
    embedding = HermiteEmbedding(tuple(range(n_positions)), 2, floored=True)
    own, mean = covariance[:n_positions, :n_positions], moments.values[1 : n_positions + 1]
    return embedding.fit(
        np.concatenate([[1.0], mean, (own + np.outer(mean, mean))[np.triu_indices(n_positions)]])
    )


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
        density, monomials, scaling = self.density(moments, covariance), self.estimator.features, self.scaling
        assert isinstance(density, PolynomialDensity)
        change = monomials.substitution(np.diag(1 / scaling.scale), -scaling.location / scaling.scale)
        terms = zip(monomials.exponents[1:], (density.coefficients @ change)[1:], strict=True)
        potential = {f"potential[{monomial_label(scaling.names, exponent)}]": a for exponent, a in terms}
        return super().describe(moments, covariance) | potential
