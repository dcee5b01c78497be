"""Cubic B-splines on even grids in one or two variables, which may be periodic."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from bayes_lrpe.equilibrium.features import Features
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import inlined
from bayes_lrpe.support.lanes import LANES, floor, load, positive_part, store

PIECES = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
"""The four splines that reach into a cell, as coefficients of 1, s, s² and s³, with s from 0 to 1."""
_JUST_INSIDE = 1 - 1e-6
"""Below one even in single precision."""
_GAUSS_POINTS = 4
"""Per cell: exact for the product of two splines."""
_LARGEST_LOG_CHANGE = 3.0
"""A mean that rests on one or two samples has an error as large as itself, which says no more than this."""


@dataclass(frozen=True)
class Axis:
    """`n_cells` equal cells from `low` to `high`. If it is periodic, `high` is `low` again."""

    low: float
    high: float
    n_cells: int
    is_periodic: bool

    @property
    def size(self) -> int:
        """The number of splines."""
        return self.n_cells if self.is_periodic else self.n_cells + 3

    @property
    def width(self) -> float:
        """That of a cell."""
        return (self.high - self.low) / self.n_cells

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Gauss–Legendre nodes in every cell, and their weights."""
        nodes, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
        cells = np.arange(self.n_cells)[:, None]
        return (self.low + self.width * (cells + (nodes + 1) / 2)).ravel(), np.tile(
            weights * self.width / 2, self.n_cells
        )

    def local(self, x: Array, slope: bool = False) -> tuple[Array, Array]:
        """The numbers and the values, or slopes, of the four splines at each x; both of shape (4, n).

        Beyond the ends of an axis that is not periodic, they are those at the end.
        """
        place = (x - self.low) / self.width
        place = place % self.n_cells if self.is_periodic else np.clip(place, 0, self.n_cells)
        cell = np.minimum(place.astype(np.int64), self.n_cells - 1)
        s = place - cell
        if slope:
            values = PIECES[:, 1:] @ np.array([np.ones_like(s), 2 * s, 3 * s * s]) / self.width
        else:
            values = PIECES @ np.array([np.ones_like(s), s, s * s, s * s * s])
        return (cell + np.arange(4)[:, None]) % self.size, values

    @cached_property
    def tables(self) -> tuple[Array, Array]:
        """The values and the slopes of all splines at the quadrature's nodes; shape (node, spline)."""
        nodes = self.quadrature[0]
        tables = np.zeros((2, len(nodes), self.size))
        for table, slope in zip(tables, (False, True), strict=True):
            numbers, values = self.local(nodes, slope)
            table[np.arange(len(nodes)), numbers] = values
        return tables[0], tables[1]

    def differences(self, order: int) -> Array:
        """The matrix that takes differences of neighbouring coefficients; shape (difference, spline)."""
        identity = np.eye(self.size)
        return np.diff(
            np.vstack([identity, identity[:order]]) if self.is_periodic else identity, order, axis=0
        )


@dataclass(frozen=True)
class Splines(Features):
    """The products of one spline from each of `axes`, the last varying fastest. They sum to one.

    Their means are a smoothed histogram. Values "on the nodes" are on the product of the axes' quadratures.
    """

    rows: tuple[int, ...]
    axes: tuple[Axis, ...]

    def __len__(self) -> int:
        return int(np.prod([axis.size for axis in self.axes]))

    def at(self, points: Array) -> Array:
        return self._dense(*self._local(points))

    def gradient(self, points: Array) -> Array:
        return np.array([self._dense(*self._local(points, along)) for along in range(len(self.axes))])

    def sums(self, z: Array) -> Array:
        numbers, values = self._local(z[list(self.rows)])
        return np.bincount(numbers.ravel(), values.ravel(), len(self))

    def shifted(self, means: Array, change: Array) -> Array:
        """A histogram errs by factors, and stays positive."""
        logs = np.divide(change, means, out=np.zeros_like(means), where=means > 0)
        moved = means * np.exp(np.clip(logs, -_LARGEST_LOG_CHANGE, _LARGEST_LOG_CHANGE))
        return moved / moved.sum()

    def combine(self, coefficients: Array, points: Array, along: int | None = None) -> Array:
        """Σ c_k φ_k, or its slope `along` one variable, at points of shape (variable, n); shape (n,)."""
        numbers, values = self._local(points, along)
        return (coefficients[numbers] * values).sum(axis=0)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The nodes (variable, node) and their weights (node,)."""
        nodes, weights = zip(*(axis.quadrature for axis in self.axes), strict=True)
        return np.array(np.meshgrid(*nodes, indexing="ij")).reshape(len(nodes), -1), reduce(np.kron, weights)

    def on_nodes(self, coefficients: Array) -> Array:
        """Σ c_k φ_k on the nodes, for coefficients of shape (spline,); shape (node,)."""
        first, second = self._tables()
        return (first @ coefficients.reshape(first.shape[1], -1) @ second.T).ravel()

    def totals(self, masses: Array) -> Array:
        """Σ mass · φ over the nodes, for masses of shape (..., node); shape (..., spline)."""
        first, second = self._tables()
        batch = masses.shape[:-1]
        return (first.T @ masses.reshape(*batch, len(first), -1) @ second).reshape(*batch, -1)

    def gram(self, masses: Array, left: int | None = None, right: int | None = None) -> Array:
        """Σ mass · φ φᵀ over the nodes, with the slopes along `left` and `right`; shape (spline, spline)."""
        (a, b), (c, d) = self._tables(left), self._tables(right)
        if len(self.axes) == 1:
            return (a.T * masses) @ c
        first, second = ((p[:, :, None] * q[:, None]).reshape(len(p), -1) for p, q in ((a, c), (b, d)))
        products = first.T @ masses.reshape(len(a), -1) @ second
        return products.reshape(a.shape[1], a.shape[1], b.shape[1], -1).swapaxes(1, 2).reshape(len(self), -1)

    def _tables(self, along: int | None = None) -> tuple[Array, Array]:
        """One table per axis. A missing second axis has one node, and the function 1."""
        tables = [axis.tables[k == along] for k, axis in enumerate(self.axes)]
        return tables[0], tables[1] if len(tables) > 1 else np.ones((1, 1))

    def _local(self, points: Array, along: int | None = None) -> tuple[Array, Array]:
        numbers, values = self.axes[0].local(points[0], along == 0)
        for axis in self.axes[1:]:
            more_numbers, more_values = axis.local(points[1], along == 1)
            numbers = (numbers[:, None] * axis.size + more_numbers).reshape(16, -1)
            values = (values[:, None] * more_values).reshape(16, -1)
        return numbers, values

    def _dense(self, numbers: Array, values: Array) -> Array:
        out = np.zeros((len(self), values.shape[1]))
        out[numbers, np.arange(values.shape[1])] = values
        return out


def grid_table(axes: tuple[Axis, ...]) -> Array:
    """What `place` needs of each axis: its low end, its cells per unit, the cells in a period (or zero) and
    their reciprocal, and a number just below its count of cells."""
    return np.array(
        [
            [a.low, 1 / a.width, a.n_cells if a.is_periodic else 0, 1 / a.n_cells, _JUST_INSIDE * a.n_cells]
            for a in axes
        ]
    )


@inlined
def place(x: Any, grid: Array, k: int) -> Any:
    """The lanes x in cells of axis `k`: always one that a table has, even beyond an end or for NaN."""
    cells = (x - grid[k, 0]) * grid[k, 1]
    cells = positive_part(cells - grid[k, 2] * floor(cells * grid[k, 3]))
    return grid[k, 4] - positive_part(grid[k, 4] - cells)


@inlined
def look_up(table: Array, grid: Array, x: Any, work: Array) -> Any:
    """At the lanes x, the parabolas in `table` (cell, power). It uses three rows of `work`."""
    cells = place(x, grid, 0)
    store(work, 0, cells)
    s, a, b, c = cells - floor(cells), work[0], work[1], work[2]
    for lane in range(LANES):  # the only scalar part: vectors cannot fetch from many places any faster
        cell = np.uint32(np.int32(a[lane]))
        a[lane], b[lane], c[lane] = table[cell, 0], table[cell, 1], table[cell, 2]
    return load(work, 0) + s * (load(work, 1) + s * load(work, 2))
