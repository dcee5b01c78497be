"""Two PyTensor operations that are plain loops, for the model that the default sampler compiles.

numba takes a fifth of a second for each operation of a graph. The surrogate's terms and the products with
matrices, with their gradients, would be two thirds of them, and would copy each transposed matrix at every
step. The loops assign to no slice, which numba takes seconds to compile.

Importing this module imports PyTensor.
"""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_lrpe.inference.model import Operations
from bayes_lrpe.support.arrays import Array

VERSION = zlib.crc32(Path(__file__).read_bytes())
"""PyTensor keeps the machine code under this number, so an update never meets the old loop."""


def _terms_and_slopes(position: Array, legendre: Array, factors: Array) -> tuple[Array, Array]:
    n_degrees = len(legendre)
    values, slopes = np.zeros(len(position) * n_degrees), np.zeros(len(position) * n_degrees)
    for i in range(len(position)):
        x = position[i]
        before, chebyshev, slope_before, slope = x, 1.0, 1.0, 0.0  # T₋₁ and T₀, with their derivatives
        for k in range(n_degrees):
            for degree in range(k, n_degrees):
                values[i * n_degrees + degree] += chebyshev * legendre[k, degree]
                slopes[i * n_degrees + degree] += slope * legendre[k, degree]
            slope_before, slope = slope, 2 * chebyshev + 2 * x * slope - slope_before
            before, chebyshev = chebyshev, 2 * x * chebyshev - before

    n_terms = factors.shape[1]
    terms, jacobian = np.zeros(n_terms), np.zeros((len(position), n_terms))
    for term in range(n_terms):
        product = 1.0
        for own in range(len(factors)):
            index = factors[own, term]
            product *= values[index]
            if index:  # zero only pads the factors
                derivative = slopes[index]
                for other in range(len(factors)):
                    if other != own:
                        derivative *= values[factors[other, term]]
                jacobian[index // n_degrees, term] = derivative
        terms[term] = product
    return terms, jacobian


class LegendreTerms(Op):
    """(position, legendre, factors) → the terms, of shape (term,), and their derivatives (coordinate, term).

    Only the terms can be differentiated, by the position.
    """

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        output_storage[0][0], output_storage[1][0] = _terms_and_slopes(*inputs)

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        return [
            Product(transposed=False)(outputs[1], output_grads[0]),
            DisconnectedType()(),
            DisconnectedType()(),
        ]

    pullback = L_op  # its name from PyTensor 3

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True, False], [False, False], [False, False]]


def _product(matrix: Array, vector: Array) -> Array:
    contiguous, out = np.zeros(len(vector)), np.zeros(len(matrix))
    for column in range(len(vector)):
        contiguous[column] = vector[column]
    for row in range(len(matrix)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row, column] * contiguous[column]
        out[row] = total
    return out


def _transposed_product(matrix: Array, vector: Array) -> Array:
    out = np.zeros(matrix.shape[1])
    for row in range(len(matrix)):
        weight = vector[row]
        for column in range(len(out)):
            out[column] += weight * matrix[row, column]
    return out


class Product(Op):
    """(matrix, vector) → matrix · vector, or matrixᵀ · vector. It is differentiated by the vector only."""

    __props__ = ("transposed",)

    def __init__(self, transposed: bool) -> None:
        self.transposed = transposed

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dvector()])

    def perform(self, node: Any, inputs: Any, output_storage: Any) -> None:
        matrix, vector = inputs
        output_storage[0][0] = vector @ matrix if self.transposed else matrix @ vector

    def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> list[Any]:
        return [DisconnectedType()(), Product(not self.transposed)(inputs[0], output_grads[0])]

    pullback = L_op

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[False], [True]]


@register_funcify_default_op_cache_key(LegendreTerms)
def _compiled_terms(op: LegendreTerms, **_: Any) -> tuple[Any, int]:
    return numba_njit(_terms_and_slopes), VERSION


@register_funcify_default_op_cache_key(Product)
def _compiled_product(op: Product, **_: Any) -> tuple[Any, int]:
    return numba_njit(_transposed_product if op.transposed else _product), VERSION


def _terms(position: Any, arrays: Any) -> Any:
    return LegendreTerms().make_node(position, arrays["legendre"], arrays["factors"]).outputs[0]


LOOPS = Operations(_terms, Product(transposed=False))
