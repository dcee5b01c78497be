"""Legendre bases and training designs on the cube [−1, 1]^q, taken from chaospy once and cached."""

import warnings
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import comb
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import ndtri

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

MAX_NODES = 20_000
"""The projection has a row per term and a column per node, and must fit in memory."""
MAX_ORDER = 24
"""chaospy gives the polynomials as monomials, whose round-off grows quickly with the order."""
MAX_FACTORS = 4
"""No term depends on more coordinates than this, so one PyTensor graph serves every expansion."""

_MAX_TERMS = 1500
_NORMS = (1.0, 0.85, 0.7, 0.6, 0.5)
"""Of the hyperbolic truncation, from total degree to the sparsest that keeps products at order four."""
_TENSOR_DIMENSIONS = 3


def load_chaospy() -> ModuleType:
    """Import chaospy, which takes most of a second, when it is first needed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import chaospy

    return chaospy


@cache
def legendre_table(order: int) -> Array:
    """chaospy's orthonormal Legendre polynomials as Chebyshev series, one per column.

    That form is stable at high order, and cos(k arccos x) is a single PyTensor expression.
    """
    chaospy = load_chaospy()
    polynomials = chaospy.generate_expansion(order, chaospy.Uniform(-1, 1), normed=True)
    monomial = np.zeros((order + 1, order + 1))
    monomial[polynomials.exponents[:, 0]] = polynomials.coefficients
    return np.column_stack([np.pad(c, (0, order + 1 - len(c))) for c in map(chebyshev.poly2cheb, monomial.T)])


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of Legendre polynomials with the degrees in `exponents`, of shape (term, coordinate)."""

    exponents: Array

    @property
    def order(self) -> int:
        """The highest degree."""
        return int(self.exponents.max())

    @cached_property
    def factors(self) -> Array:
        """Each term's factors, indexing a flat (coordinate, degree) table; shape (MAX_FACTORS, term)."""
        padded = np.pad(self.exponents, ((0, 0), (0, MAX_FACTORS)))
        coordinates = np.argsort(padded == 0, axis=1, kind="stable")[:, :MAX_FACTORS]
        degrees = np.take_along_axis(padded, coordinates, axis=1)
        return np.ascontiguousarray(np.where(degrees > 0, coordinates * (self.order + 1) + degrees, 0).T)

    def values(self, positions: Array) -> Array:
        """Every term at positions (..., coordinate); shape (..., term)."""
        table = chebyshev.chebvander(positions, self.order) @ legendre_table(self.order)
        flat = table.reshape(*positions.shape[:-1], -1)
        out = flat[..., self.factors[0]]
        for indices in self.factors[1 : positions.shape[-1]]:
            out *= flat[..., indices]
        return out

    def gradients(self, position: Array) -> Array:
        """Every term's derivatives at one position; shape (coordinate, term)."""
        table = legendre_table(self.order)
        values = chebyshev.chebval(position, table).T
        slopes = chebyshev.chebval(position, chebyshev.chebder(table)).T
        flat = np.where(np.eye(len(position), dtype=bool)[:, :, None], slopes, values).reshape(
            len(position), -1
        )
        flat[:, 0] = 1.0  # index 0 also pads the factors
        return flat[:, self.factors].prod(axis=1) * (self.exponents.T > 0)


@dataclass(frozen=True, eq=False)
class Design:
    """Training `nodes` (node, coordinate), and the `projection` from values there to coefficients."""

    basis: Basis
    nodes: Array
    projection: Array


@lru_cache(maxsize=32)
def design(dimension: int, order: int) -> Design:
    """Gauss–Legendre tensor quadrature for up to three coordinates; regression on Sobol points for more."""
    chaospy = load_chaospy()
    cube = chaospy.Iid(chaospy.Uniform(-1, 1), dimension)
    basis = Basis(_exponents(dimension, order, _NORMS))
    tensor = dimension <= _TENSOR_DIMENSIONS
    n_nodes = (order + 1) ** dimension if tensor else 3 * len(basis.exponents)
    if n_nodes > MAX_NODES:
        raise DataError(
            f"The grid would have {n_nodes:,} nodes; the limit is {MAX_NODES:,}. Lower surrogate_order."
        )
    if tensor:
        nodes, weights = chaospy.generate_quadrature(order, cube, rule="gaussian")
        return Design(basis, nodes.T, basis.values(nodes.T).T * weights)
    nodes = cube.sample(n_nodes, rule="sobol").T
    table = basis.values(nodes)
    return Design(basis, nodes, np.linalg.solve(table.T @ table, table.T))


class Cloud(NamedTuple):
    """A normal law of positions in the cube: `centre` + `root` · standard normals.

    `is_sparse` says that the coordinates hardly interact. Training nodes spread `reach` times as far as the
    law, and held-out nodes follow it.
    """

    centre: Array
    root: Array
    is_sparse: bool = True
    nodes_per_term: int = 3
    reach: float = 1.0

    def positions(self, levels: Array) -> Array:
        """From even `levels` in (0, 1), of shape (node, coordinate)."""
        return np.clip(self.centre + ndtri(levels) @ self.root.T, -1.0, 1.0)


def cloud_design(order: int, cloud: Cloud) -> Design:
    """Regression on Sobol points that follow `cloud`, for a posterior that fills little of the cube.

    A sparse basis has each coordinate up to `order`, but products only of low degrees.
    """
    chaospy, dimension = load_chaospy(), len(cloud.centre)
    basis = Basis(_exponents(dimension, order, _NORMS[-1:] if cloud.is_sparse else _NORMS))
    n_nodes = cloud.nodes_per_term * len(basis.exponents)
    levels = chaospy.Iid(chaospy.Uniform(0, 1), dimension).sample(n_nodes, rule="sobol").T
    nodes = cloud._replace(root=cloud.reach * cloud.root).positions(levels)
    return Design(basis, nodes, np.linalg.pinv(basis.values(nodes)))


@lru_cache(maxsize=32)
def _exponents(dimension: int, order: int, norms: tuple[float, ...]) -> Array:
    """Total degree `order`, with high interactions dropped (hyperbolic truncation) if there are too many."""
    chaospy = load_chaospy()
    for norm in norms:
        if norm > 0.7 and comb(dimension + order, order) > 20 * _MAX_TERMS:
            continue
        exponents = chaospy.glexindex(0, order + 1, dimension, cross_truncation=norm, graded=True)
        exponents = exponents[(exponents > 0).sum(axis=1) <= MAX_FACTORS]
        if len(exponents) <= _MAX_TERMS:
            break
    return exponents.astype(np.int64)
