"""Checks of the numbers that users pass."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError


def checked_number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    number = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, Real) or not math.isfinite(number):
        raise DataError(f"{name} must be a finite real number, not {value!r}.")
    return float(number)


def checked_count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """Return `value` as an int from `low` to `high`. A whole float such as 5e6 will do."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or not low <= value <= high:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise DataError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def store_count(owner: object, name: str, low: int, high: int) -> None:
    """Check a field of a frozen dataclass with `checked_count`, and keep it as an int."""
    object.__setattr__(owner, name, checked_count(name, getattr(owner, name), low, high))


def checked_times(name: str, times: Any) -> Array:
    """Return one or more non-negative times, in the order given."""
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
        if values.ndim == 1 and values.size and np.all(np.isfinite(values) & (values >= 0)):
            return values
    except (TypeError, ValueError):
        pass
    raise DataError(f"{name} must be one or more finite, non-negative numbers, not {times!r:.80}.")
