"""The paper's constrained least-squares estimate, and its sandwich covariance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.expansion import Surrogate

_PENALTY = 1e3
"""The residual per unit beyond a wall: steep beside statistics of order one, yet well conditioned."""
_WEAKEST = 1e-9
"""A direction that moves the statistics by less than this share of the strongest is lost in round-off."""
_WALL_STEP = 1e-9
"""In spreads. A wall has a kink, which a longer difference would straddle."""
_INSET = 1e-3
"""SciPy's steps scale with the distance to a limit, so a start on one would hardly move."""
_MODERATE = 0.7
"""A larger correction for curvature more than triples an error, and the cost is then far from quadratic."""


@dataclass(frozen=True, eq=False)
class Minimum:
    """Coordinates, with the residuals (measured − model) and the model's Jacobian there.

    The cost is |`weighting` · residual|², or with None the paper's unweighted one. The space may add the
    penalty |R u|² of a smoothness prior, whose terms count as observations of unit variance.
    """

    u: Array
    residual: Array
    jacobian: Array
    weighting: Array | None = None

    def weighted(self, values: Array) -> Array:
        """`values` of shape (statistic, ...) as the cost sees them."""
        return values if self.weighting is None else self.weighting @ values

    def weighted_covariance(self, covariance: Array) -> Array:
        """The covariance of the weighted statistics."""
        return self.weighted(self.weighted(covariance).T)

    @property
    def cost(self) -> float:
        """The weighted sum of squared residuals."""
        return float(np.sum(self.weighted(self.residual) ** 2))

    def gain(self, space: Space) -> Array:
        """How the estimate moves with the measured statistics; shape (coordinate, statistic)."""
        return self._gains(space)[0]

    def prior_covariance(self, space: Space) -> Array:
        """What a smoothness prior leaves open beyond the data's noise; shape (coordinate, coordinate)."""
        gain = self._gains(space)[1]
        return gain @ gain.T

    def se(self, space: Space, covariance: Array) -> Array:
        """The sandwich standard error of each coordinate."""
        sandwich = standard_errors(self.gain(space), covariance)
        return np.sqrt(sandwich**2 + self.prior_covariance(space).diagonal())

    def _gains(self, space: Space) -> tuple[Array, Array]:
        jacobian = self.weighted(self.jacobian)
        inverse = pseudo_inverse(np.vstack([jacobian, space.roughness]), space.spread(self.u))
        own, prior = np.split(inverse, [len(jacobian)], axis=1)
        return own if self.weighting is None else own @ self.weighting, prior


def pseudo_inverse(jacobian: Array, spread: Array) -> Array:
    """G⁺, in which a direction that moves nothing gets a huge gain rather than none."""
    left, strengths, right = np.linalg.svd(jacobian * spread, full_matrices=False)
    return (
        spread[:, None] * (right.T / np.maximum(strengths, _WEAKEST * max(strengths[0], _WEAKEST))) @ left.T
    )


def standard_errors(gain: Array, covariance: Array) -> Array:
    """The square roots of the diagonal of gain · covariance · gainᵀ."""
    return np.sqrt(np.maximum(((gain @ covariance) * gain).sum(axis=1), 0.0))


def finite_differences(model: Callable[[Array], Array], space: Space, u: Array, step: float) -> Array:
    """The Jacobian from central differences of `step` spreads, kept within the limits. `model` maps rows."""
    shifts = np.diag(step * space.spread(u))
    above, below = np.clip(u + shifts, *space.limits), np.clip(u - shifts, *space.limits)
    up, down = np.split(model(np.vstack([above, below])), 2)
    return (up - down).T / (above - below).diagonal()


def minimise(
    measured: Array,
    model: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    space: Space,
    region: Box,
    start: Array,
    tolerance: float = 1e-8,
    most_steps: int = 40,
    weighting: Array | None = None,
) -> Minimum:
    """Minimise the cost of measured − model(u) within `region` and the space's walls, from one start."""
    unit = np.minimum(space.spread(start), region.high - region.low)

    def at(x: Array) -> Array:
        return np.clip(start + (x - 1) * unit, region.low, region.high)

    residuals_at, jacobians_at = {}, {}

    def residuals(x: Array) -> Array:
        residual = residuals_at[x.tobytes()] = measured - model(at(x))
        own = residual if weighting is None else weighting @ residual
        return np.concatenate([-own, space.roughness @ at(x), _PENALTY * space.excess(at(x))])

    def slopes(x: Array) -> Array:
        own = jacobians_at[x.tobytes()] = jacobian(at(x))
        rows = [own if weighting is None else weighting @ own, space.roughness]
        if space.walls:
            rows.append(_PENALTY * finite_differences(space.excess, space, at(x), _WALL_STEP))
        return np.vstack(rows) * unit

    limits = (1 + (region.low - start) / unit, 1 + (region.high - start) / unit)
    inside = np.clip(1.0, limits[0] + _INSET, limits[1] - _INSET)
    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            residuals, inside, slopes, limits, ftol=tolerance, xtol=tolerance, gtol=None, max_nfev=most_steps
        )
    return Minimum(at(found.x), residuals_at[found.x.tobytes()], jacobians_at[found.x.tobytes()], weighting)


def ranked(minima: list[Minimum], space: Space) -> list[Minimum]:
    """Sorted by cost, penalties included."""

    def total(minimum: Minimum) -> float:
        penalties = np.append(space.roughness @ minimum.u, _PENALTY * space.excess(minimum.u))
        return minimum.cost + float(penalties @ penalties)

    return sorted(minima, key=total)


def curvature_factor(best: Minimum, surrogate: Surrogate, space: Space, covariance: Array) -> Array:
    """(I − (GᵀG)⁻¹ Σ_i r_i ∇²f_i)⁻¹, which turns the Gauss–Newton gain into that of a wrong model.

    Only the part of the residual that noise cannot explain counts. Where the correction is not moderate the
    cost is far from quadratic, and it is left out.
    """
    identity, box = np.eye(space.size), surrogate.box
    systematic = max(0.0, 1 - 4 * np.trace(best.weighted_covariance(covariance)) / max(best.cost, 1e-300))
    if not systematic or len(space.roughness):
        return identity
    shifts = np.diag(0.05 * box.radius)
    above, below = (np.clip(best.u + s, box.low, box.high) for s in (shifts, -shifts))
    changes = [
        best.weighted(best.residual) @ best.weighted(surrogate.jacobian(a) - surrogate.jacobian(b))
        for a, b in zip(above, below, strict=True)
    ]
    gain = pseudo_inverse(best.weighted(best.jacobian), space.spread(best.u))
    correction = systematic * gain @ gain.T @ (np.array(changes).T / (above - below).diagonal())
    if np.abs(np.linalg.eigvals(correction)).max() < _MODERATE:
        return np.linalg.inv(identity - correction)
    return identity


def second_minimum(
    best: Minimum, others: list[Minimum], space: Space, covariance: Array
) -> tuple[float, Array]:
    """How much worse the closest distinct minimum fits, in standard errors of the gap, and where it is.

    A twentieth of the cost is added to that error: under model error, so small a difference decides nothing.
    """
    margin, place = np.inf, best.u
    apart = np.minimum(6 * best.se(space, covariance), 0.5 * space.spread(best.u))
    covariance = best.weighted_covariance(covariance)
    for other in others:
        if np.any(np.abs(other.u - best.u) > apart):
            gap = best.weighted(other.residual - best.residual)
            noise = (
                2 * np.sqrt(max(gap @ covariance @ gap, 0.0)) + 0.05 * best.cost + np.trace(covariance) / 3
            )
            if (other.cost - best.cost) / noise < margin:
                margin, place = (other.cost - best.cost) / noise, other.u
    return float(margin), place
