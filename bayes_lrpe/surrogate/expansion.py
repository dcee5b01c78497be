"""The polynomial-chaos surrogate of the model's statistics."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.grid import Basis, Cloud, cloud_design, design, load_chaospy

_ROUND_OFF = 1e-6
"""How far rounding can put a point on a face of the narrowest box outside it."""


@dataclass(frozen=True, eq=False)
class Surrogate:
    """A Legendre expansion of every statistic over a box. A residual is the measured value minus it.

    Attributes
    ----------
    coefficients
        Shape (statistic, term).
    n_nodes
        The size of the training grid.
    held_out, held_out_values
        Coordinates that it was not trained on, (node, coordinate), and the model's statistics there.
    """

    box: Box
    basis: Basis
    coefficients: Array
    n_nodes: int
    held_out: Array
    held_out_values: Array

    @classmethod
    def train(
        cls,
        evaluate: Callable[[Array], Array],
        box: Box,
        order: int,
        n_held_out: int,
        cloud: Cloud | None = None,
    ) -> "Surrogate":
        """Run `evaluate`, from (node, coordinate) to (node, statistic), on a grid and on held-out nodes."""
        grid = design(len(box.low), order) if cloud is None else cloud_design(order, cloud)
        rng = np.random.default_rng(0)
        strata = rng.permuted(np.tile(np.arange(n_held_out), (len(box.low), 1)), axis=1).T
        levels = (strata + rng.random(strata.shape)) / max(n_held_out, 1)
        held_out = box.coordinates(2 * levels - 1 if cloud is None else cloud.positions(levels))
        values = evaluate(np.vstack([box.coordinates(grid.nodes), held_out]))
        if not np.isfinite(values).all():
            raise FloatingPointError("The model's response is not finite on the training grid.")
        n_nodes = len(grid.nodes)
        coefficients = np.ascontiguousarray((grid.projection @ values[:n_nodes]).T)
        return cls(box, grid.basis, coefficients, n_nodes, held_out, values[n_nodes:])

    def __call__(self, u: Array) -> Array:
        """The statistics at coordinates (..., coordinate), which must lie in the box."""
        return self.basis.values(self._position(u)) @ self.coefficients.T

    def jacobian(self, u: Array) -> Array:
        """The derivatives at one point; shape (statistic, coordinate)."""
        return self.coefficients @ self.basis.gradients(self._position(u)).T / self.box.radius

    @property
    def errors(self) -> Array:
        """The surrogate minus the model on the held-out nodes; shape (node, statistic)."""
        return self(self.held_out) - self.held_out_values

    def sobol_indices(self) -> tuple[Array, Array]:
        """First-order and total shares of each coordinate in the variance of all statistics over the box."""
        involved = self.basis.exponents > 0
        variances = np.where(involved.any(axis=1), (self.coefficients**2).sum(axis=0), 0.0)
        shares = variances / max(variances.sum(), 1e-300)
        return np.where(involved.sum(axis=1) == 1, shares, 0.0) @ involved, shares @ involved

    def polynomial(self) -> Any:
        """The expansion as a chaospy polynomial in the box's positions, one entry per statistic."""
        chaospy = load_chaospy()
        exponents = self.basis.exponents
        legendre = chaospy.generate_expansion(self.basis.order, chaospy.Uniform(-1, 1), normed=True)
        terms: Any = 1
        for degrees, variable in zip(
            exponents.T, np.atleast_1d(chaospy.variable(exponents.shape[1])), strict=True
        ):
            terms = terms * legendre(variable)[degrees]
        return chaospy.sum(self.coefficients * terms, axis=-1)

    def _position(self, u: Array) -> Array:
        position = self.box.position(u)
        if np.abs(position).max(initial=0.0) > 1 + _ROUND_OFF:
            raise ValueError("The surrogate is valid only inside its box.")
        return position
