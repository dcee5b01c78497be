"""One word of the command line, read as the value that a model file would hold."""

import argparse
import re
from collections.abc import Callable
from typing import Any


def _column(word: str) -> str | int:
    return int(word) if re.fullmatch(r"[0-9]{1,9}", word) else word


def read_columns(word: str) -> list[str | int]:
    return [_column(part.strip()) for part in word.split(",") if part.strip()]


def read_codes(word: str) -> list[str]:
    return [] if word == "none" else [part.strip() for part in word.split(",")]


def read_column_or_false(word: str) -> str | int:
    return False if word.lower() in ("false", "none") else _column(word)


def _expecting(example: str) -> Callable[[Callable[[str], Any]], Callable[[str], Any]]:
    """Makes a reader of one word answer a `ValueError` with an example."""

    def decorate(read: Callable[[str], Any]) -> Callable[[str], Any]:
        def checked(word: str) -> Any:
            try:
                return read(word)
            except ValueError:
                raise argparse.ArgumentTypeError(f"expected {example}, not {word!r}") from None

        return checked

    return decorate


def _numbers(word: str) -> list[float] | dict[str, float]:
    if ":" in word:
        return dict(zip(("start", "stop", "step"), map(float, word.split(":")), strict=True))
    return [float(part) for part in word.strip(",").split(",")]


read_times = _expecting("times such as 0.1,0.2,0.5 or START:STOP:STEP")(_numbers)


@_expecting("positions such as -1,0,1 or START:STOP:STEP or phi=START:STOP:STEP")
def read_positions(word: str) -> Any:
    name, _, values = word.strip().rpartition("=")
    return {name: _numbers(values)} if name else _numbers(values)


@_expecting("a state such as -1.2:-0.8, or phi=-2.6:-0.9,psi=2:3.1")
def read_state(word: str) -> list[Any]:
    if "=" not in word:
        return [_ends(word)]
    pairs = [part.rsplit("=", 1) for part in word.split(",")]
    box = {name.strip(): _ends(ends) for name, ends in pairs}
    if len(box) < len(pairs):
        raise ValueError(word)
    return [box]


def _ends(text: str) -> list[float]:
    low, high = text.strip().split(":")
    return [float(low or "-inf"), float(high or "inf")]


@_expecting("a column and its period, such as phi=360")
def read_period(word: str) -> dict[str, float]:
    name, period = word.rsplit("=", 1)
    return {name: False if period.lower() == "none" else float(period)}


@_expecting("a parameter and its range, such as gamma=0.1:2")
def read_bound(word: str) -> dict[str, list[float]]:
    name, ends = word.split("=")
    low, high = map(float, re.split("[:,]", ends))
    return {name: [low, high]}


@_expecting("a variable and its force, such as v=0.1 or 'v=0.1*sin(t)'")
def read_force(word: str) -> dict[str, str | list[str]]:
    name, force = word.rsplit("=", 1)
    return {name.strip(): force.rsplit(":", 1) if ":" in force else force}
