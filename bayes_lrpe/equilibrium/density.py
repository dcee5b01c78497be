"""Densities that a simulator can follow, and the quadrature that normalises and samples them."""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.support.arrays import Array

_GRID_POINTS = {1: 1200, 2: 112, 3: 44}


@cache
def quadrature(dimension: int, half_width: float) -> tuple[Array, Array]:
    """Nodes (dimension, n) and log weights (n,) for smooth standardised densities.

    An even grid converges spectrally for them. Above three dimensions it is too large, and Sobol points
    from a wide Gaussian take its place.
    """
    if dimension in _GRID_POINTS:
        axis = np.linspace(-half_width, half_width, _GRID_POINTS[dimension])
        nodes = np.stack(np.meshgrid(*[axis] * dimension)).reshape(dimension, -1)
        return nodes, np.zeros(nodes.shape[1])
    normals = ndtri(qmc.Sobol(dimension, rng=0).random_base2(16)).T
    return np.ascontiguousarray(1.4 * normals), 0.5 * (normals**2).sum(axis=0)


class Density(ABC):
    """A positive, confining density in standardised coordinates, built on a polynomial."""

    monomials: Monomials
    coefficients: Array

    @abstractmethod
    def log_density(self, points: Array) -> Array:
        """Unnormalised log density at points of shape (variable, n)."""

    @property
    @abstractmethod
    def half_width(self) -> float:
        """Half the side of a cube that holds the mass."""

    def masses(self) -> tuple[Array, Array]:
        """Quadrature nodes (variable, n) and their probabilities (n,)."""
        nodes, log_weights = quadrature(len(self.monomials.rows), self.half_width)
        log_mass = self.log_density(nodes) + log_weights
        return nodes, np.exp(log_mass - logsumexp(log_mass))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Stratified draws on the quadrature nodes; shape (variable, n). They move little when ρ does."""
        nodes, mass = self.masses()
        levels = (rng.permutation(n) + rng.random(n)) / n
        return nodes[:, np.minimum(np.searchsorted(np.cumsum(mass), levels), len(mass) - 1)]

    def stiffness(self) -> Array:
        """E[−∇∇ log ρ] = E[∇log ρ ∇log ρᵀ], which sets the fastest typical time scale."""
        nodes, mass = self.masses()
        shifts = 1e-4 * np.eye(len(nodes))[:, :, None]
        slopes = np.array([self.log_density(nodes + s) - self.log_density(nodes - s) for s in shifts]) / 2e-4
        return (slopes * mass) @ slopes.T
