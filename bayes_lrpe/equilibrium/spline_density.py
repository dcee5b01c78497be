"""A density whose logarithm is a penalised spline: any smooth landscape in one or two variables."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayes_lrpe.equilibrium.conjugate import Conjugate, NonlinearScore
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.splines import PIECES, Axis, Splines, grid_table, look_up, place
from bayes_lrpe.support.arrays import Array, cast_all
from bayes_lrpe.support.errors import DataError, SimulationError
from bayes_lrpe.support.lanes import load, store

_STIFFNESSES = 10.0 ** np.arange(3.0, -10.5, -1.0)
"""The penalties to try: from a Gaussian, or a flat circle, to more detail than 10⁸ samples support."""
_UNDERSMOOTHING = 10.0
"""The best penalty for prediction leaves a bias as large as the noise, most of all on barriers, where there
are few samples. A tenth of it removes most of the bias, for a fifth more noise, so error bars hold."""
_SLOPE_PENALTY = 1e-5
"""Relative to the third differences. It only keeps the potential finite where there are no data at all."""
_MOST_STEPS = 200


@dataclass(frozen=True)
class PenalisedLikelihood(Conjugate):
    """ρ ∝ exp(−cᵀφ), where c minimises log Z(c) + cᵀE[φ] + ½ `stiffness` |third differences of c|².

    `blur` is the variance that an instrument has added to each variable, which may be negative. The potential
    is then made of the splines blurred alike, whose means before the instrument are the recorded E[φ].
    """

    splines: Splines
    stiffness: float
    blur: tuple[float, ...] = ()

    is_confining = False

    @property
    def features(self) -> Splines:
        return self.splines

    def fit(self, means: Array) -> "SplineDensity":
        return _solve(self, means.tobytes())


class _LineField(NamedTuple):
    """`grid` is from `grid_table`, and `table` holds the force in each cell as a parabola."""

    n_work: int
    grid: Array
    table: Array

    @staticmethod
    def write(field: "_LineField", state: Array, work: Array) -> None:
        store(work, 0, look_up(field.table, field.grid, load(state, 0), work))


class _PlaneField(NamedTuple):
    """`table` holds log ρ in each cell as a polynomial; shape (cell, cell, power of s, power of t)."""

    n_work: int
    grid: Array
    table: Array

    @staticmethod
    def write(field: "_PlaneField", state: Array, work: Array) -> None:
        table = field.table
        for k in range(2):
            store(work, k, place(load(state, k), field.grid, k))
        for lane in range(state.shape[1]):
            s, t = work[0, lane], work[1, lane]
            i, j = np.uint32(np.int32(s)), np.uint32(np.int32(t))
            s, t = s - np.floor(s), t - np.floor(t)
            value = along_s = along_t = s - s
            for k in range(3, -1, -1):  # Horner's rule in s, with its derivative
                a, b, c, d = table[i, j, k, 0], table[i, j, k, 1], table[i, j, k, 2], table[i, j, k, 3]
                along_s = along_s * s + value
                value = value * s + a + t * (b + t * (c + t * d))
                along_t = along_t * s + b + t * (c + c + t * (d + d + d))
            work[0, lane], work[1, lane] = along_s * field.grid[0, 1], along_t * field.grid[1, 1]


@dataclass(frozen=True, eq=False)
class SplineDensity(Density, NonlinearScore):
    """ρ ∝ exp(−`coefficients`ᵀφ), fitted to `means`. The ends of an axis that is not periodic reflect."""

    problem: PenalisedLikelihood
    coefficients: Array
    means: Array

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self.problem.splines.axes

    def log_density(self, points: Array) -> Array:
        return -self.problem.splines.combine(self.coefficients, points)

    @property
    def walls(self) -> list[int]:
        return [k for k, axis in enumerate(self.axes) if not axis.is_periodic]

    def nodes(self) -> tuple[Array, Array]:
        nodes, weights = self.problem.splines.quadrature
        return nodes, np.log(weights)

    def field(self, dtype: type) -> _LineField | _PlaneField:
        table = -self.coefficients.reshape([axis.size for axis in self.axes])
        for axis in self.axes:  # turn the leading axis into (cell, power), at the end
            numbers = (np.arange(axis.n_cells)[:, None] + np.arange(4)) % axis.size
            table = np.moveaxis(table, 0, -1)[..., numbers] @ PIECES
        if len(self.axes) == 1:
            slopes = table[:, 1:] * [1, 2, 3] / self.axes[0].width
            return _LineField(3, *cast_all((grid_table(self.axes), slopes), dtype))
        return _PlaneField(2, *cast_all((grid_table(self.axes), table.swapaxes(1, 2)), dtype))

    def basis(self, z: Array) -> Array:
        splines, points = self.problem.splines, z[list(self.problem.splines.rows)]
        return np.array([splines.combine(self.coefficients, points, k) for k in range(len(points))])

    def weights(self, variable: int, means: Array) -> Array:
        return np.tile(np.eye(len(self.axes))[variable], (len(means), 1))

    def sensitivity(self, variable: int, z: Array) -> Array:
        return self.problem.splines.gradient(z[list(self.problem.splines.rows)])[variable]

    def changes(self, means: Array) -> Array:
        hessian = _Objective(self.problem, self.means).derivatives(self.coefficients)[1]
        return -np.linalg.solve(hessian, (means - self.means).T).T


def choose_stiffness(splines: Splines, folds: Array) -> float:
    """The penalty from the likelihood of held-out `folds`, given as sums of shape (fold, spline)."""
    problem, losses = PenalisedLikelihood(splines, 1.0), []
    rests = folds.sum(axis=0) - folds
    rests, fits = rests / rests.sum(axis=1, keepdims=True), np.zeros(folds.shape)
    for stiffness in _STIFFNESSES:
        losses.append(0.0)
        for k, (rest, fold) in enumerate(zip(rests, folds, strict=True)):
            objective = _Objective(replace(problem, stiffness=stiffness), rest)
            fits[k] = objective.minimum(fits[k])
            losses[-1] += fold.sum() * objective.masses(fits[k])[0] + fits[k] @ fold
        if np.argmin(losses) < len(losses) - 3:  # three decades past the best
            break
    return float(_STIFFNESSES[np.argmin(losses)] / _UNDERSMOOTHING)


@dataclass(frozen=True, eq=False)
class _Objective:
    """The convex function that `PenalisedLikelihood` minimises, of the coefficients before any blur."""

    problem: PenalisedLikelihood
    means: Array

    @cached_property
    def blurring(self) -> Array | None:
        """T, with T c the coefficients of the blurred potential."""
        if not any(self.problem.blur):
            return None
        return reduce(np.kron, map(_blurring, self.problem.splines.axes, self.problem.blur))

    @cached_property
    def _penalty(self) -> Array:
        return self.problem.stiffness * _roughness(self.problem.splines)

    def potential(self, c: Array) -> Array:
        return c if self.blurring is None else self.blurring @ c

    def masses(self, c: Array) -> tuple[float, Array]:
        """log Z, and the probability of each node."""
        splines = self.problem.splines
        log_mass = np.log(splines.quadrature[1]) - splines.on_nodes(self.potential(c))
        mass = np.exp(log_mass - log_mass.max())
        return float(log_mass.max() + np.log(mass.sum())), mass / mass.sum()

    def value(self, c: Array) -> float:
        return self.masses(c)[0] + c @ self.means + 0.5 * c @ self._penalty @ c

    def derivatives(self, c: Array) -> tuple[Array, Array]:
        """The gradient, and a Hessian that is made regular along the constant, which changes nothing."""
        splines, mass = self.problem.splines, self.masses(c)[1]
        expected, second = splines.totals(mass), splines.gram(mass)
        if self.blurring is not None:
            expected, second = expected @ self.blurring, self.blurring.T @ second @ self.blurring
        hessian = second - 0.999 * np.outer(expected, expected) + self._penalty
        return self.means - expected + self._penalty @ c, hessian

    def minimum(self, c: Array) -> Array:
        """Damped Newton steps from `c`."""
        value = self.value(c)
        for _ in range(_MOST_STEPS):
            gradient, hessian = self.derivatives(c)
            try:
                step = -linalg.cho_solve(linalg.cho_factor(hessian, check_finite=False), gradient)
            except np.linalg.LinAlgError:
                break
            decrement = -step @ gradient
            if decrement < 1e-13:  # the next step squares this
                return c + step
            length = 1.0
            while (
                length > 1e-9
                and (trial := self.value(c + length * step)) > value - 0.1 * length * decrement + 1e-10
            ):
                length /= 2
            c, value = c + length * step, trial
        if any(self.problem.blur):
            raise SimulationError(
                "No smooth density gives the histogram of these data through so strong an instrument. Give "
                "the noise narrower bounds, or fit without it."
            )
        raise DataError(
            "No smooth density has the histogram of these data: they take only a few values, or lie on a "
            "curve. Choose potential='harmonic' or 'quartic'."
        )


@lru_cache(maxsize=256)
def _solve(problem: PenalisedLikelihood, packed_means: bytes) -> SplineDensity:
    means, splines = np.frombuffer(packed_means), problem.splines
    objective = _Objective(problem, means)
    # Start from the histogram's logarithm, smoothed by the same penalty.
    weights, heights = means + 1e-9, (means + 1e-9) / splines.totals(splines.quadrature[1])
    smoother = np.diag(weights) + max(problem.stiffness, 1e-6) * _roughness(splines)
    start = np.linalg.solve(smoother, -weights * np.log(heights))
    start = min((start, 0 * start), key=objective.value)
    return SplineDensity(problem, objective.potential(objective.minimum(start)), means)


@lru_cache(maxsize=8)
def _roughness(splines: Splines) -> Array:
    """The penalty's matrix, summed over the axes."""
    total = np.zeros((len(splines), len(splines)))
    for k, axis in enumerate(splines.axes):
        third, first = axis.differences(3), axis.differences(1)
        own = third.T @ third + _SLOPE_PENALTY * first.T @ first
        total += reduce(
            np.kron, [own if j == k else np.eye(other.size) for j, other in enumerate(splines.axes)]
        )
    return total


def _blurring(axis: Axis, variance: float) -> Array:
    """exp(½ variance ∂²) on the splines of one axis; to first order for a negative variance."""
    (values, slopes), weights = axis.tables, axis.quadrature[1]
    gram = (values.T * weights) @ values
    wavenumbers, modes = linalg.eigh((slopes.T * weights) @ slopes, gram)
    exponents = -0.5 * variance * wavenumbers
    return (modes * (np.exp(exponents) if variance > 0 else 1 + exponents)) @ modes.T @ gram
