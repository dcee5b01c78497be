"""Monomials of standardised columns: their sample moments and their algebra."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations_with_replacement

import numpy as np

from bayes_lrpe.equilibrium.features import Features
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import inlined, jit
from bayes_lrpe.support.lanes import filled, load, store

_TILE = 128
"""Samples whose monomials fit in the fastest cache at once."""


@dataclass(frozen=True)
class Monomials(Features):
    """Monomials in some rows of a standardised record.

    Parameters
    ----------
    rows
        The record's rows that are the variables.
    exponents
        One tuple per monomial, by rising degree: the constant, the variables in order, then the rest.
        The set is closed under differentiation.
    """

    rows: tuple[int, ...]
    exponents: tuple[tuple[int, ...], ...]

    @staticmethod
    @cache
    def up_to(rows: tuple[int, ...], degree: int) -> "Monomials":
        """All monomials of total degree at most `degree`. Lower degrees are a prefix of the list."""
        variables = range(len(rows))
        products = (p for n in range(degree + 1) for p in combinations_with_replacement(variables, n))
        return Monomials(rows, tuple(tuple(p.count(v) for v in variables) for p in products))

    def __len__(self) -> int:
        return len(self.exponents)

    @cached_property
    def index(self) -> dict[tuple[int, ...], int]:
        """Position of each exponent in the list."""
        return {exponent: i for i, exponent in enumerate(self.exponents)}

    @cached_property
    def lowered(self) -> Array:
        """Position of each monomial divided by each variable, or 0; shape (variable, monomial)."""
        return np.array(
            [
                [self.index.get((*e[:v], e[v] - 1, *e[v + 1 :]), 0) for e in self.exponents]
                for v in range(len(self.rows))
            ]
        )

    @cached_property
    def recipe(self) -> Array:
        """Each monomial as (an earlier monomial, the variable that multiplies it); shape (monomial, 2)."""
        variable = (np.array(self.exponents) > 0).argmax(axis=1)
        return np.column_stack([self.lowered[variable, np.arange(len(self))], variable])

    @cached_property
    def derivatives(self) -> Array:
        """Matrices D with ∂φ/∂z_v = D[v] φ; shape (variable, monomial, monomial)."""
        matrices = np.zeros((len(self.rows), len(self), len(self)))
        for v, powers in enumerate(np.array(self.exponents).T):
            matrices[v, np.arange(len(self)), self.lowered[v]] = powers
        return matrices

    def at(self, points: Array) -> Array:
        return _values(np.ascontiguousarray(points, dtype=np.float64), self.recipe)

    def gradient(self, points: Array) -> Array:
        return np.array(self.exponents).T[:, :, None] * self.at(points)[self.lowered]

    def sums(self, z: Array) -> Array:
        return _sums(np.ascontiguousarray(z[list(self.rows)], dtype=np.float64), self.recipe)

    def covariance(self, moments: Array) -> Array:
        """Covariance matrix of the variables, from moments of degree two or more."""
        units = np.eye(len(self.rows), dtype=int)
        second = moments[[[self.index[tuple(a + b)] for b in units] for a in units]]
        mean = moments[1 : len(self.rows) + 1]
        return second - np.outer(mean, mean)

    def deconvolve(self, moments: Array, covariance: Array) -> Array:
        """Moments of x, given those of x + e with e Gaussian: E f(x) = E[exp(−½ C:∇∇) f (x + e)]."""
        total, term = moments.copy(), moments
        for n in range(1, sum(self.exponents[-1]) // 2 + 1):
            term = -0.5 / n * np.einsum("uab,ub->a", self.derivatives, covariance @ (self.derivatives @ term))
            total += term
        return total

    def substitution(self, matrix: Array, shift: Array) -> Array:
        """Matrix T with φ(matrix · z + shift) = T φ(z), for a set made by `up_to`."""
        present = np.array(self.exponents).T > 0
        table = np.zeros((len(self), len(self)))
        table[0, 0] = 1.0
        for i, (parent, v) in enumerate(self.recipe[1:], start=1):
            table[i] = shift[v] * table[parent] + matrix[v] @ (present * table[parent][self.lowered])
        return table


def monomial_label(names: tuple[str, ...], exponent: tuple[int, ...]) -> str:
    """Write a monomial, such as `x^2 y`."""
    factors = zip(names, exponent, strict=False)
    return " ".join(name if power == 1 else f"{name}^{power}" for name, power in factors if power)


@inlined
def store_monomials(recipe: Array, size: int, work: Array, first: int) -> None:
    """Complete the monomials in the rows of `work` from `first`, where the `size` variables already stand."""
    store(work, first, filled(load(work, first + 1), 1.0))
    for term in range(size + 1, len(recipe)):
        store(
            work, first + term, load(work, first + recipe[term, 0]) * load(work, first + 1 + recipe[term, 1])
        )


@jit()
def _values(points: Array, recipe: Array) -> Array:
    out = np.ones((len(recipe), points.shape[1]))
    for term in range(1, len(recipe)):
        target, parent, variable = out[term], out[recipe[term, 0]], points[recipe[term, 1]]
        for i in range(len(target)):
            target[i] = parent[i] * variable[i]
    return out


@jit(fastmath=True)
def _sums(points: Array, recipe: Array) -> Array:
    total = np.zeros(len(recipe))
    total[0] = points.shape[1]
    tile = np.ones((len(recipe), _TILE))
    for start in range(0, points.shape[1], _TILE):
        for term in range(1, len(recipe)):
            target, parent = tile[term], tile[recipe[term, 0]]
            variable = points[recipe[term, 1], start : start + _TILE]
            partial = 0.0
            for i in range(len(variable)):
                target[i] = parent[i] * variable[i]
                partial += target[i]
            total[term] += partial
    return total
