"""Densities that a simulator can follow, and the quadrature that normalises and samples them."""

from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np
from numba.extending import overload
from scipy.special import logsumexp, ndtri

from bayes_lrpe.equilibrium.splines import Axis
from bayes_lrpe.support.arrays import Array

_GRID_POINTS = {1: 1200, 2: 112, 3: 44}
"""Points per axis. Each grid resolves a third of a standard deviation or better, in under 10⁵ nodes."""
_SOBOL_WIDTH = 1.4
"""The Sobol points come from a Gaussian this wide, so that they reach into the density's tails."""
_SLOPE_STEP = 1e-4
_NO_MASS = 22.0
"""In kT above the minimum: the density there is below a part in 10⁹ of its peak."""
_CELLS = 64


class Density(ABC):
    """A positive, confining density ρ(z) in standardised coordinates."""

    @abstractmethod
    def log_density(self, points: Array) -> Array:
        """log ρ, up to a constant, at points of shape (variable, n); shape (n,)."""

    @abstractmethod
    def nodes(self) -> tuple[Array, Array]:
        """A quadrature that resolves ρ: points (variable, n) and their log weights (n,), up to a constant."""

    @abstractmethod
    def field(self, dtype: type) -> Any:
        """The force ∇log ρ for the kernels: a named tuple of its numbers, in the precision `dtype`.

        The tuple has the field `n_work` and the static method `write(field, state, work)`. numba compiles the
        method. It reads the leading rows of `state` (variable, lane), writes the force to those of `work`,
        and may use `n_work` rows of `work` in all.
        """

    @property
    def axes(self) -> tuple[Axis, ...]:
        """A grid over the part of each variable's range that holds the mass."""
        nodes = self.nodes()[0]
        log_density = self.log_density(nodes)
        held = nodes[:, log_density > log_density.max() - _NO_MASS]
        return tuple(Axis(float(x.min()), float(x.max()), _CELLS, False) for x in held)

    @property
    def walls(self) -> list[int]:
        """The variables that are reflected at the ends of their `axes`."""
        return []

    def masses(self) -> tuple[Array, Array]:
        """Quadrature nodes (variable, n) and their probabilities (n,)."""
        nodes, log_weights = self.nodes()
        log_mass = self.log_density(nodes) + log_weights
        return nodes, np.exp(log_mass - logsumexp(log_mass))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Stratified draws on the quadrature nodes; shape (variable, n). They move little when ρ does."""
        nodes, mass = self.masses()
        levels = (rng.permutation(n) + rng.random(n)) / n
        return nodes[:, np.minimum(np.searchsorted(np.cumsum(mass), levels), len(mass) - 1)]

    def stiffness(self) -> Array:
        """E[∇log ρ ∇log ρᵀ], which sets the fastest typical time scale; shape (variable, variable)."""
        nodes, mass = self.masses()
        shifts = _SLOPE_STEP * np.eye(len(nodes))[:, :, None]
        changes = np.array([self.log_density(nodes + s) - self.log_density(nodes - s) for s in shifts])
        slopes = changes / (2 * _SLOPE_STEP)
        return (slopes * mass) @ slopes.T


def write_force(field: Any, state: Array, work: Array) -> None:
    """In a kernel, the `write` of whichever kind of `Density.field` this is."""
    raise NotImplementedError("Only compiled code can call this.")


@overload(write_force, strict=False, jit_options={"forceinline": True, "_nrt": False})
def _write_force(field: Any, state: Any, work: Any) -> Any:
    return field.instance_class.write


@cache
def quadrature(dimension: int, half_width: float) -> tuple[Array, Array]:
    """Nodes (dimension, n) and log weights (n,) for smooth densities whose covariance is near the identity.

    An even grid converges spectrally for them. Above three dimensions it is too large, and Sobol points
    from a wide Gaussian take its place.
    """
    if dimension in _GRID_POINTS:
        axis = np.linspace(-half_width, half_width, _GRID_POINTS[dimension])
        nodes = np.stack(np.meshgrid(*[axis] * dimension)).reshape(dimension, -1)
        return nodes, np.zeros(nodes.shape[1])
    from scipy.stats import qmc  # slow to import, and rarely needed

    normals = ndtri(qmc.Sobol(dimension, rng=0).random_base2(16)).T
    return np.ascontiguousarray(_SOBOL_WIDTH * normals), 0.5 * (normals**2).sum(axis=0)


def quadrature_axes(covariance: Array) -> Array:
    """A symmetric matrix S, such that `quadrature` suits y = S⁻¹ z when z has this covariance.

    It rescales only the directions whose standard deviation lies outside 2/3 to 6/5, so it is the identity
    unless columns are strongly correlated.
    """
    variances, vectors = np.linalg.eigh(covariance)
    sd = np.sqrt(np.maximum(variances, 1e-12))
    scales = np.clip(1.0, sd / 1.2, 1.5 * sd)
    if len(sd) == 1 or np.all(scales == 1):
        return np.eye(len(sd))
    return (vectors * scales) @ vectors.T
