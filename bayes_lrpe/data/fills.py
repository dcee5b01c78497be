"""Codes such as -999 that stand for a missing value: mask those that are given, and notice others."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from bayes_lrpe.data.block import Block, as_text
from bayes_lrpe.data.extremes import Extremes, thinned
from bayes_lrpe.data.trajectory import row_chunks
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_SINGLE_PRECISION = 1.2e-7  # A code still matches after a trip through float32.
_NINES = re.compile(r"-?9\.9{2,}e\+0\d")  # -9.99, 999, -99.99 and their like, in scientific notation
_MOST_CODES = 3  # At one end of a column, such as -999 beside -99.9.
_FEWEST_LEVELS = 20  # With fewer distinct values, a repeated extreme is just one of the signal's states.
_LEAST_STEP = 0.2  # Of the range. A column with no larger step never leaps to a code.
_APART = 1.5  # Standard deviations of empty space. A Gaussian's outermost values lie about 0.3 apart.


@dataclass(frozen=True)
class Codes:
    """The argument `missing`, as numbers and words."""

    numbers: tuple[float, ...]
    words: tuple[str, ...]

    @classmethod
    def of(cls, missing: Any) -> "Codes":
        """Check one code, or several. Text that spells a number is that number."""
        if missing is None:
            return cls((), ())
        several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes | dict)
        numbers, words = [], []
        for code in np.ravel(np.array(list(missing), dtype=object)) if several else [missing]:
            if isinstance(code, bool) or not isinstance(code, Real | str):
                raise DataError(f"missing must list numbers or words, like [-999, 'M']; got {missing!r:.80}.")
            try:
                numbers.append(float(code))
            except ValueError:
                words.append(str(code).strip())
        return cls(tuple(numbers), tuple(words))

    def blank_words(self, block: Block) -> None:
        """Empty the cells of `block` that hold one of the words."""
        for position, column in enumerate(block.columns):
            if self.words and column.dtype.kind in "OUS":
                cells = as_text(column)
                block.columns[position] = cells.mask(cells.isin(self.words)).to_numpy(dtype=object)

    def masked(self, values: Array) -> Array:
        """Return `values` with NaN in place of the numbers. They are copied only if one occurs."""
        for code in self.numbers:
            if any(_matches(chunk, code).any() for _, chunk in row_chunks(values)):
                values = np.where(_matches(values, code), np.nan, values)
        return values


class Fill(NamedTuple):
    """A value that looks like a code, and how often it occurs."""

    value: float
    repeats: int


def find_fills(runs: list[Array], extremes: Extremes) -> list[Fill]:
    """Return the repeated values that lie far outside the rest of a column, given as one array per run."""
    if not 0 < _LEAST_STEP * (extremes.high - extremes.low) < extremes.step < np.inf:
        return []
    return _outer_fills(runs, extremes.low, 1) + _outer_fills(runs, extremes.high, -1)


def describe_fills(name: str, fills: list[Fill]) -> str:
    """Name the codes in the column `name`, and the option that masks them."""
    held = " and ".join(f"{fill.value:.8g} in {fill.repeats:,} of its rows" for fill in fills)
    codes = ", ".join(f"{fill.value:.8g}" for fill in fills)
    return (
        f"{name!r} has an outlier that looks like a fill value: exactly {held}. If that marks missing "
        f"data, read the file with missing=[{codes}]."
    )


def _matches(values: Array, code: float) -> Array:
    return np.abs(values - code) <= _SINGLE_PRECISION * abs(code)


def _outer_fills(runs: list[Array], value: float, inward: int) -> list[Fill]:
    """Peel repeated values off one end of the range, until empty space sets them apart from the rest."""
    fills: list[Fill] = []
    found: list[Fill] = []
    for _ in range(_MOST_CODES):
        repeats = sum(int(np.count_nonzero(chunk == value)) for run in runs for _, chunk in row_chunks(run))
        nines = _NINES.fullmatch(np.format_float_scientific(np.float32(value))) is not None
        if repeats < 2 and not nines:
            break
        sample = thinned(runs)[0]
        rest = sample[inward * sample > inward * value]
        levels = np.unique(rest)
        if len(levels) < _FEWEST_LEVELS:
            break
        fills.append(Fill(value, repeats))
        following = _next_value(runs, value, inward)
        gap = abs(following - value)
        coarse = gap <= 3 * np.median(np.diff(levels))  # Rounding alone leaves such gaps.
        if not coarse and (gap > _APART * rest.std() or (nines and repeats > 2)):
            found = list(fills)
        value = following
    return found


def _next_value(runs: list[Array], value: float, inward: int) -> float:
    chunks = (inward * chunk for run in runs for _, chunk in row_chunks(run))
    return inward * min(float(chunk.min(where=chunk > inward * value, initial=np.inf)) for chunk in chunks)
