"""A numba value that holds one number per replica, so that a sum over modes can stay in registers.

numba vectorises only innermost loops. With the replicas innermost, a running sum would go through memory at
every term. This type is LLVM's generic vector, which LLVM splits to fit whatever registers the CPU has.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 32

_CACHE_LINE = 64


@njit(cache=True, nogil=True)
def aligned_empty(size: int, dtype: np.dtype) -> np.ndarray:
    """Allocate a flat array at the start of a cache line, so that no vector load straddles two."""
    buffer = np.empty(size + _CACHE_LINE, dtype)
    start = (_CACHE_LINE - np.intp(buffer.ctypes.data) % _CACHE_LINE) // buffer.itemsize
    return buffer[start : start + size]


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


@intrinsic
def load(typing_context: Any, array: Any, row: Any) -> Any:
    """Return `array[row]` of a contiguous array of shape (row, `LANES`). The index is not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, *arguments), align=4)

    return (_Lanes(array.dtype)(array, types.intp), generate) if _holds_rows(array) else None


@intrinsic
def store(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    """Set `array[row]`, under the same conditions as `load`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, *arguments[:2]), align=4)

    return (types.void(array, types.intp, _Lanes(array.dtype)), generate) if _holds_rows(array) else None


def _holds_rows(array: Any) -> bool:
    return array.ndim == 2 and array.layout == "C" and isinstance(array.dtype, types.Float)


def _address(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(LANES))])
    return builder.bitcast(first, context.get_value_type(_Lanes(array_type.dtype)).as_pointer())


def _define(operation: Any, instruction: str) -> None:
    """Define `lanes ∘ lanes`, and `number ∘ lanes` with the number rounded to the precision of the lanes."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            fits = isinstance(right, _Lanes) and (left == right or isinstance(left, types.Float))
            return right if fits else None

        return typer

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, types.Float, _Lanes)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (left_type, right_type), (left, right) = signature.args, arguments
        if left_type != right_type:
            number = context.cast(builder, left, left_type, right_type.dtype)
            first = builder.insert_element(right, number, ir.IntType(32)(0))
            left = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
