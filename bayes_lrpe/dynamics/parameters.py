"""Coordinates in which every point of a box is a valid model.

A `Parameter` maps a few coordinates u to one named array in standardised units. The maps take an array
module `xp`, NumPy or `pytensor.tensor`, so the training grid and the PyMC model share them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from bayes_lrpe.support.arrays import Array, Values

_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Parameter(ABC):
    """A named array. Its physical value is `unit` times its standardised one; `coords` label its axes."""

    name: str
    unit: Array
    coords: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def labels(self) -> list[str]:
        """One label per entry, in array order."""
        entries = product(*self.coords.values())
        return [f"{self.name}[{', '.join(map(str, e))}]" if e else self.name for e in entries]

    @property
    @abstractmethod
    def limits(self) -> tuple[Array, Array]:
        """The lowest and highest valid value of each coordinate."""

    @property
    def natural_limits(self) -> tuple[Array, Array]:
        """Those of the limits beyond which there is no model; infinite where a limit is only a choice."""
        return self.limits

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.limits[0])

    @property
    def coordinate_labels(self) -> list[str]:
        """What each coordinate stands for."""
        return self.labels

    @property
    def powers(self) -> Array:
        """A flat prior on the array has density ∏ u^powers · exp(`log_factor`) in the coordinates."""
        return np.zeros(self.size)

    @property
    def roughness(self) -> Array:
        """R, if `log_factor` is −½ |R u|², which least squares then shares; shape (term, coordinate)."""
        return np.zeros((0, self.size))

    def log_factor(self, u: Any, xp: Any) -> Any:
        """The part of the log prior that `powers` cannot express, or None."""
        return None

    @abstractmethod
    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        """The array at coordinates of shape (..., size), given the parameters listed before it."""

    @abstractmethod
    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        """The coordinates of one array."""

    @abstractmethod
    def spread(self, u: Array) -> Array:
        """A change of each coordinate that makes a substantially different model."""


@dataclass(frozen=True, eq=False)
class Entries(Parameter):
    """Entries that vary separately between `low` and `high`.

    With `squared`, the coordinate is the entry's square. That suits a noise level: the response is linear
    in the variance, also at zero. `floor` is the least `spread`, for entries that may be near zero.
    """

    low: Any = 0.0
    high: Any = np.inf
    floor: Any = 0.0
    squared: bool = False

    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = (self.inverse(np.broadcast_to(v, self.unit.shape), {}, np) for v in (self.low, self.high))
        return low, high

    @property
    def natural_limits(self) -> tuple[Array, Array]:
        low, high = self.limits
        return np.where(low == 0, 0.0, -np.inf), np.full_like(high, np.inf)

    @property
    def powers(self) -> Array:
        return np.full(self.unit.size, -0.5 if self.squared else 0.0)

    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        value = xp.sqrt(u) if self.squared else u
        return value if self.unit.ndim else value[..., 0]

    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        flat = xp.reshape(value, (self.unit.size,))
        return flat * xp.abs(flat) if self.squared else flat * 1.0

    def spread(self, u: Array) -> Array:
        return np.maximum(np.abs(u), np.maximum(self.floor, _TINY))


@dataclass(frozen=True, eq=False)
class PositiveDefinite(Parameter):
    """S = L diag(d) Lᵀ, with L unit lower triangular in the order `pivots`. Coordinates: d, then L.

    Pivots run from the largest to the smallest, so that a nearly singular S, such as the noise of a system
    with a noiseless equation, is a regular point of the map. `extra_power` multiplies the prior by a power
    of det S.
    """

    pivots: tuple[int, ...] = ()
    extra_power: float = 0.0

    @cached_property
    def _pairs(self) -> list[tuple[int, int]]:
        return [(i, j) for j, i in combinations(range(len(self.pivots)), 2)]

    @cached_property
    def _basis(self) -> Array:
        basis = np.zeros((len(self._pairs), len(self.pivots), len(self.pivots)))
        for k, (i, j) in enumerate(self._pairs):
            basis[k, self.pivots[i], j] = 1.0
        return basis

    @property
    def limits(self) -> tuple[Array, Array]:
        low = np.concatenate([np.zeros(len(self.pivots)), np.full(len(self._pairs), -np.inf)])
        return low, np.full(len(low), np.inf)

    @property
    def coordinate_labels(self) -> list[str]:
        names = [next(iter(self.coords.values()))[p] for p in self.pivots]
        pairs = [f"{self.name}: coupling of {names[i]} and {names[j]}" for i, j in self._pairs]
        return [f"{self.name}: strength of {name}" for name in names] + pairs

    @property
    def powers(self) -> Array:
        powers = np.zeros(self.size)
        powers[: len(self.pivots)] = np.arange(len(self.pivots))[::-1] + self.extra_power
        return powers

    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        n = len(self.pivots)
        lower = np.eye(n)[:, self.pivots] + xp.tensordot(u[..., n : n + len(self._pairs)], self._basis, 1)
        return (lower * u[..., None, :n]) @ xp.swapaxes(lower, -1, -2)

    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        diagonal, lower = [], []
        for j, pivot in enumerate(self.pivots):
            diagonal.append(value[pivot, pivot])
            column = value[:, pivot] / xp.maximum(diagonal[-1], _TINY)
            lower += [column[p] for p in self.pivots[j + 1 :]]
            value = value - diagonal[-1] * xp.outer(column, column)
        return xp.stack(diagonal + lower)

    def spread(self, u: Array) -> Array:
        diagonal = u[: len(self.pivots)]
        couplings = 1.0 + np.abs(u[len(self.pivots) : len(self.pivots) + len(self._pairs)])
        return np.concatenate([np.maximum(diagonal, 0.1 * diagonal.max() + _TINY), couplings])


@dataclass(frozen=True, eq=False)
class Damping(PositiveDefinite):
    """Γ = (S + A) C⁻¹ with A antisymmetric: every matrix for which Γ C + C Γᵀ is positive definite.

    `covariance` is C, or the name of the earlier parameter that holds it. The coordinates of A come last.
    """

    covariance: Array | str = field(kw_only=True)

    @cached_property
    def _rotations(self) -> Array:
        upper = self._basis @ np.eye(len(self.pivots))[list(self.pivots)]
        return upper - upper.swapaxes(1, 2)

    @property
    def limits(self) -> tuple[Array, Array]:
        low, high = super().limits
        free = np.full(len(self._pairs), np.inf)
        return np.concatenate([low, -free]), np.concatenate([high, free])

    @property
    def coordinate_labels(self) -> list[str]:
        labels = super().coordinate_labels
        return labels + [label.replace("coupling", "rotation", 1) for label in labels[len(self.pivots) :]]

    def _covariance(self, earlier: Values) -> Any:
        return earlier[self.covariance] if isinstance(self.covariance, str) else self.covariance

    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        rotation = xp.tensordot(u[..., -len(self._pairs) :], self._rotations, 1)
        inverse = xp.linalg.inv if isinstance(self.covariance, str) else np.linalg.inv
        return (super().forward(u, earlier, xp) + rotation) @ inverse(self._covariance(earlier))

    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        both = value @ self._covariance(earlier)
        rotation = xp.tensordot(self._rotations, both, 2) / 2
        return xp.concatenate([super().inverse((both + both.T) / 2, earlier, xp), rotation])

    def spread(self, u: Array) -> Array:
        rotation = np.abs(u[-len(self._pairs) :]) + u[: len(self.pivots)].mean() + _TINY
        return np.concatenate([super().spread(u), rotation])


def pivot_order(matrix: Array) -> tuple[int, ...]:
    """The pivots of a symmetric matrix's LDLᵀ factorisation, largest first."""
    order: list[int] = []
    for _ in range(len(matrix)):
        pivot = max((i for i in range(len(matrix)) if i not in order), key=lambda i: matrix[i, i])
        order.append(pivot)
        matrix = matrix - np.outer(matrix[pivot], matrix[pivot]) / max(matrix[pivot, pivot], _TINY)
    return tuple(order)


def symmetric_parameter(
    name: str, unit: Array, names: list[str], reference: Array, extra_power: float = 0.0
) -> Parameter:
    """A positive scalar for one coordinate, else a positive definite matrix near `reference`."""
    if len(names) == 1:
        return Entries(name, unit.reshape(()))
    return PositiveDefinite(name, unit, {"row": names, "column": names}, pivot_order(reference), extra_power)


def damping_parameter(
    scale: Array, dt: float, names: list[str], reference: Array, covariance: Array, fitted: str | None = None
) -> Parameter:
    """`gamma` for variables of standard deviation `scale`, valid for `covariance` or for `fitted`."""
    if len(names) == 1:
        return Entries("gamma", np.array(1 / dt))
    both = reference @ covariance
    unit, coords = np.outer(scale, 1 / scale) / dt, {"row": names, "column": names}
    return Damping("gamma", unit, coords, pivot_order(both + both.T), covariance=fitted or covariance)
