"""A numba value that holds one number per replica, so that a whole step can stay in vector registers.

numba vectorises only innermost loops. With the replicas innermost, every sum over sites or modes would go
through memory at each term, and each short loop would first test its arrays for overlap. This type is LLVM's
generic vector, which LLVM splits to fit whatever registers the CPU has.

Arithmetic may mix lanes with plain numbers, or with lanes of another precision. A number takes the precision
of the lanes, so a literal never promotes single precision to double.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from bayes_lrpe.support.compiling import inlined, jit

LANES = 64
"""The replicas in one block of a reduced model's state."""

_CACHE_LINE = 64


@jit()
def aligned_empty(size: int, dtype: np.dtype) -> np.ndarray:
    """Allocate a flat array at the start of a cache line, so that no vector load straddles two."""
    buffer = np.empty(size + _CACHE_LINE, dtype)
    start = (_CACHE_LINE - np.intp(buffer.ctypes.data) % _CACHE_LINE) // buffer.itemsize
    return buffer[start : start + size]


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def loader(width: int) -> Callable[[np.ndarray, Any], Any]:
    """Return `load(array, row)`, for contiguous arrays of shape (row, `width`). The index is not checked."""

    @intrinsic
    def load(typing_context: Any, array: Any, row: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, array, width, *arguments), align=4)

        return (_Lanes(array.dtype, width)(array, types.intp), generate) if _holds_rows(array) else None

    return load


load = loader(LANES)


@intrinsic
def prefer_full_width(typing_context: Any) -> Any:
    """Let LLVM vectorise the calling function's loops in the widest registers that the CPU has.

    On Intel's AVX-512 chips it would otherwise stop at 256 bits.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # llvmlite's own `add` knows only attributes without a value.
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


@intrinsic
def store(typing_context: Any, array: Any, row: Any, value: Any) -> Any:
    """Set `array[row]`, under the same conditions as a load."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        rounded = _convert(context, builder, arguments[2], value, _Lanes(array.dtype, value.width))
        builder.store(rounded, _address(context, builder, array, value.width, *arguments[:2]), align=4)

    fits = _holds_rows(array) and isinstance(value, _Lanes)
    return (types.void(array, types.intp, value), generate) if fits else None


@intrinsic
def filled(typing_context: Any, like: Any, number: Any) -> Any:
    """Return `number` in every lane, with the width and precision of the lanes `like`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[1], number, like)

    return (like(like, number), generate) if isinstance(like, _Lanes) else None


@intrinsic
def positive_part(typing_context: Any, value: Any) -> Any:
    """Return max(value, 0) in each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes, zero = arguments[0], arguments[0].type(None)
        return builder.select(builder.fcmp_ordered(">", lanes, zero), lanes, zero)

    return (value(value), generate) if isinstance(value, _Lanes) else None


def _elementwise(name: str) -> Any:
    """Return LLVM's function `name`, applied to each lane."""

    @intrinsic
    def function(typing_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, symbol = arguments[0].type, f"llvm.{name}.v{value.width}f{value.dtype.bitwidth}"
            declared = get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), symbol)
            return builder.call(declared, arguments)

        return (value(value), generate) if isinstance(value, _Lanes) else None

    return function


root, floor = _elementwise("sqrt"), _elementwise("floor")


@inlined
def add_dot(total: Any, matrix: np.ndarray, i: int, source: np.ndarray, first_row: int) -> Any:
    """Return the lanes `total`, plus row `i` of `matrix` times the rows of `source` from `first_row`.

    The products have the precision of `total`, even where `source` holds single-precision normals.
    """
    for j in range(matrix.shape[1]):
        total = total + filled(total, matrix[i, j]) * load(source, first_row + j)
    return total


def _holds_rows(array: Any) -> bool:
    return array.ndim == 2 and array.layout == "C" and isinstance(array.dtype, types.Float)


def _address(context: Any, builder: Any, array_type: Any, width: int, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    first = builder.gep(data, [builder.mul(row, row.type(width))])
    return builder.bitcast(first, context.get_value_type(_Lanes(array_type.dtype, width)).as_pointer())


def _convert(context: Any, builder: Any, value: Any, source: Any, target: _Lanes) -> Any:
    """Repeat a number in every lane, or change the precision of lanes."""
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, _Lanes):
        widens = source.dtype.bitwidth < target.dtype.bitwidth
        return (builder.fpext if widens else builder.fptrunc)(value, vector)
    number = context.cast(builder, value, source, target.dtype)
    first = builder.insert_element(vector(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), target.width)(None))


def _define(operation: Any, instruction: str) -> None:
    """Define an operation between lanes, or between lanes and a number."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            lanes = [side for side in (left, right) if isinstance(side, _Lanes)]
            known = all(isinstance(side, _Lanes | types.Float) for side in (left, right))
            if known and len({side.width for side in lanes}) == 1:
                return max(lanes, key=lambda side: side.dtype.bitwidth)
            return None

        return typer

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, types.Float, _Lanes)
    @lower_builtin(operation, _Lanes, types.Float)
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (
            _convert(context, builder, value, source, signature.return_type)
            for value, source in zip(arguments, signature.args, strict=True)
        )
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
