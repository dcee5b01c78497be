"""Checks of the settings and arguments that the systems share, and the form of their response."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from bayes_lrpe.simulation.impulse import WINDOW_STEPS, Impulse
from bayes_lrpe.simulation.random import stream_key
from bayes_lrpe.support.arguments import checked_count, checked_number
from bayes_lrpe.support.errors import DataError, unknown_name

Amplitude = float | Callable[[float], float]
"""δf(t): a constant, or a function of time."""
Amplitudes = Mapping[str, Amplitude]
"""The δf(t) that is added to the drift of each named variable."""

_TOLERANCE = 0.01
"""The error that a step may add to a response: about the standard error of the default number of paths."""
_MOST_HALVINGS = 8
"""A step shorter still would take too long to be worth advising."""


class Purpose(IntEnum):
    """What a system draws random numbers for. The numbers fix what a seed gives, so they never change."""

    RECORD = 0
    RESPONSE = 1


def check_fields(system: Any, positive: Iterable[str]) -> None:
    """Turn each field of a frozen dataclass into its declared type: a count, or a finite number."""
    for field in dataclasses.fields(system):
        check = checked_count if field.type is int else checked_number
        object.__setattr__(system, field.name, check(field.name, getattr(system, field.name)))
    for name in positive:
        if getattr(system, name) <= 0:
            raise DataError(f"{name} must be positive, not {getattr(system, name)}.")


def positions(kind: str, names: str | Iterable[str], known: Sequence[str]) -> list[int]:
    """Return where each of `names` stands in `known`."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not listed:
        raise DataError(f"Give at least one {kind}, such as {known[0]!r}.")
    for name in listed:
        if name not in known:
            raise unknown_name(kind, name, known)
    return [known.index(name) for name in listed]


def forced_positions(forcing: Amplitudes, known: Sequence[str]) -> list[int]:
    """Return where each forced variable stands in `known`."""
    if not isinstance(forcing, Mapping):
        raise DataError(
            f"forcing must map names to constants or functions of time, like {{{known[0]!r}: 0.1}}, "
            f"not {forcing!r}."
        )
    return positions("variable to force", forcing, known)


def force_at(forcing: Amplitudes, time: float) -> list[float]:
    """Return the value of each force at one time."""
    return [_value(name, force, time) for name, force in forcing.items()]


def impulses(forcing: Amplitudes, end: float) -> dict[int, Impulse]:
    """Return the impulse up to `end` of each force that is a function, by its place in `forcing`."""

    def integrated(name: str) -> Impulse:
        return Impulse.of(
            lambda times: np.array([_value(name, forcing[name], t) for t in times.tolist()]), end
        )

    return {k: integrated(name) for k, name in enumerate(forcing) if callable(forcing[name]) and end > 0}


def half_step_forces(forcing: Amplitudes, step: float, steps: np.ndarray) -> np.ndarray:
    """Return each force's mean over the step around every half step; shape (half step, force).

    The midpoint rule and Simpson's then both give the whole impulse, however narrow a pulse is. `steps` are
    the times at which the response is wanted, in steps.
    """
    times = step / 2 * np.arange(2 * math.ceil(steps.max()) + 1)
    values = np.tile(force_at(forcing, 0.0), (len(times), 1))
    for k, impulse in impulses(forcing, times[-1]).items():
        candidates = (step / 2**halvings for halvings in range(_MOST_HALVINGS + 1))
        needed = next((h for h in candidates if _resolves(h, impulse, step * steps)), None)
        if needed != step:
            remedy = "" if needed is None else f", or give the system step={needed:.6g}"
            raise DataError(
                f"The forcing of {list(forcing)[k]} changes too abruptly for a step of {step:g}. "
                f"Widen its pulses or slow its oscillation{remedy}."
            )
        values[:, k] = impulse.means(np.maximum(times - step / 2, 0), np.minimum(times + step / 2, times[-1]))
    return values


def _resolves(step: float, impulse: Impulse, times: np.ndarray) -> bool:
    window, edges = WINDOW_STEPS * step, step * np.arange(math.ceil(times.max() / step) + 1)
    at_times = np.abs(np.interp(times, edges, impulse(edges)) - impulse(times)).max()
    return max(at_times / impulse.largest_within(window), impulse.timing_error(step, window)) <= _TOLERANCE


def _value(name: str, force: Amplitude, time: float) -> float:
    return checked_number(
        f"The forcing of {name} at time {time:g}", force(time) if callable(force) else force
    )


def root_key(random_seed: int | None, purpose: Purpose) -> np.uint64:
    """Return the key of a stream, a fresh one if there is no seed."""
    seed: Any = np.random.SeedSequence().entropy if random_seed is None else random_seed
    return stream_key(seed, purpose)


def response_dataset(
    mean: np.ndarray, standard_error: np.ndarray, times: np.ndarray, observables: list[str], **attrs: Any
) -> xr.Dataset:
    """Label a response and its standard error, both of shape (time, observable)."""
    dims = ("time", "observable")
    return xr.Dataset(
        {"mean": (dims, mean), "standard_error": (dims, standard_error)},
        coords={"time": times, "observable": observables},
        attrs=attrs,
    )
