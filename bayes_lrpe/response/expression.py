"""Observables and forcing shapes written as formulas, such as "x**2" or "cos(phi) * v".

A formula is text, so it can stand in a model file and in a saved fit. It is parsed, never executed.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

_MAX_LENGTH = 500
_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "cos", "exp", "log", "sin", "sqrt", "tan", "tanh")}
_OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Gt: lambda a, b: np.greater(a, b) * 1.0,
    ast.Lt: lambda a, b: np.less(a, b) * 1.0,
}
_Function = Callable[[Mapping[str, Array]], Any]


@dataclass(frozen=True)
class Expression:
    """A formula in the variables `names`, in the data's units. Backticks quote a name such as `p.x`."""

    text: str
    names: tuple[str, ...]

    @classmethod
    def parse(cls, text: object, known: Sequence[str]) -> "Expression":
        """Check a formula, or a plain name, against the variables that exist."""
        if not isinstance(text, str) or len(text) > _MAX_LENGTH:
            raise DataError(
                f"Expected a name or a formula such as 'x**2', of at most {_MAX_LENGTH} characters; "
                f"got {text!r:.80}."
            )
        if text in known:
            return cls(text, (text,))
        names = _compile(text)[1]
        for name in names:
            if name not in known:
                raise unknown_name("variable", name, known)
        if not names:
            raise DataError(f"The formula {text!r} holds no variable. Choose from: {', '.join(known)}.")
        return cls(text, names)

    @property
    def is_plain(self) -> bool:
        """Whether it is just one variable."""
        return self.names == (self.text,)

    def __call__(self, values: Mapping[str, Array]) -> Array:
        if self.is_plain:
            return values[self.text]
        with np.errstate(all="ignore"):
            result = _compile(self.text)[0](values)
        if not np.isfinite(result).all():
            raise DataError(f"The formula {self.text!r} is not finite at some values of its variables.")
        return result

    def slope(self, values: Mapping[str, Array], name: str, unit: float) -> Array:
        """The derivative in one variable, per `unit` of it."""
        if name not in self.names:
            return np.zeros_like(values[self.names[0]])
        up, down = (self({**values, name: values[name] + sign * 1e-5 * unit}) for sign in (1, -1))
        return (up - down) / 2e-5


@lru_cache(maxsize=256)
def _compile(text: str) -> tuple[_Function, tuple[str, ...]]:
    quoted = {f"_quoted{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
    placeholders = iter(quoted)
    names: dict[str, None] = {}
    refusal = DataError(
        f"Cannot read the formula {text!r}. Use names, numbers, + - * / ** < > and "
        f"{', '.join(_FUNCTIONS)}. Put a name that holds other characters in backticks."
    )

    def apply(operation: Any, *nodes: ast.expr) -> _Function:
        parts = [build(node) for node in nodes]
        return lambda values: operation(*(part(values) for part in parts))

    def build(node: ast.expr) -> _Function:
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = float(number)
                return lambda values: constant
            case ast.Name(id=name):
                variable = quoted.get(name, name)
                names[variable] = None
                return lambda values: values[variable]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                return apply(_FUNCTIONS[name], argument)
        raise refusal

    try:
        source = re.sub(r"`[^`]*`", lambda _: next(placeholders), text).strip()
        return build(ast.parse(source, mode="eval").body), tuple(names)
    except (SyntaxError, RecursionError, OverflowError):
        raise refusal from None
