"""The kinds of value that a table may hold, and the check of a table against them."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from bayes_lrpe.support.errors import DataError, unknown_name

MAX_TIMES = 100_000

Table = dict[str, Any]


class Kind(NamedTuple):
    """What a value must be, in words and as a test."""

    description: str
    accepts: Callable[[Any], bool]

    def either(self, other: "Kind") -> "Kind":
        """This kind or the other."""
        words = f"{self.description}, or {other.description}"
        return Kind(words, lambda value: self.accepts(value) or other.accepts(value))

    def listed(self, description: str) -> "Kind":
        """A list of this kind."""
        return Kind(description, lambda value: isinstance(value, list) and all(map(self.accepts, value)))

    def named(self, description: str) -> "Kind":
        """A table of this kind, under any keys."""
        return Kind(description, lambda v: isinstance(v, dict) and all(map(self.accepts, v.values())))


def _is_array(value: Any, depth: int = 2) -> bool:
    if not isinstance(value, list):
        return NUMBER.accepts(value)
    entries = depth > 0 and all(_is_array(entry, depth - 1) for entry in value)
    return entries and len({np.shape(entry) for entry in value}) == 1


FLAG = Kind("true or false", lambda value: isinstance(value, bool))
TEXT = Kind("text in quotes", lambda value: isinstance(value, str))
WHOLE = Kind("a whole number", lambda value: type(value) is int and abs(value) < 2**63)
NUMBER = Kind("a number", lambda v: WHOLE.accepts(v) or (isinstance(v, float) and not math.isnan(v)))
ARRAY = Kind("a number, or an array of numbers", _is_array)
TABLE = Kind("a table", lambda value: isinstance(value, dict))
TEXTS = TEXT.either(TEXT.listed("a list of such"))
COLUMN = Kind("a column's name or number", TEXT.either(WHOLE).accepts)
COLUMNS = COLUMN.either(COLUMN.listed("a list of such"))
RANGE = Kind("[low, high]", lambda v: isinstance(v, list) and len(v) == 2 and all(map(_is_array, v)))
TIMES = NUMBER.listed("a list of times").either(Kind("{start = …, stop = …, step = …}", TABLE.accepts))


def checked(where: str, table: Any, kinds: Mapping[str, Kind] | Kind, required: Iterable[str] = ()) -> Table:
    """Return a copy of `table` if its keys are known and its values are of their kinds.

    With one `Kind` in place of a mapping, any key is allowed.
    """
    if not isinstance(table, dict):
        raise DataError(f"{where} must be a table, not {table!r:.80}.")
    for key, value in table.items():
        kind = kinds if isinstance(kinds, Kind) else kinds.get(key)
        if kind is None:
            raise unknown_name(f"key in {where}:", key, kinds)  # type: ignore[arg-type]
        if not kind.accepts(value):
            raise DataError(f"{key} in {where} must be {kind.description}; got {value!r:.80}.")
    if missing := [key for key in required if key not in table]:
        raise DataError(f"{where} needs the key {missing[0]!r}.")
    return dict(table)


def listed_times(where: str, value: list[float] | Table) -> list[float]:
    """A value of the kind `TIMES` as a list. A range includes its stop."""
    if isinstance(value, list):
        return value
    keys = ("start", "stop", "step")
    start, stop, step = map(checked(where, value, dict.fromkeys(keys, NUMBER), keys).__getitem__, keys)
    if not (0 <= start <= stop < math.inf and 0 < step < math.inf):
        raise DataError(f"{where} needs 0 <= start <= stop and step > 0; got {start}, {stop} and {step}.")
    steps = (stop - start) / step + 1e-9
    if steps >= MAX_TIMES:
        raise DataError(f"{where} holds {steps + 1:.3g} times; the limit is {MAX_TIMES:,}. Raise the step.")
    return [float(f"{start + k * step:.14g}") for k in range(int(steps) + 1)]


def plain(value: Any) -> Any:
    """A value with arrays, tuples and NumPy's scalars turned into what JSON and TOML have."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, Mapping):
        return {key: plain(entry) for key, entry in value.items()}
    return [plain(entry) for entry in value] if isinstance(value, Iterable) else value
