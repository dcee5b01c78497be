"""Checks of the settings and arguments that the systems share, and the form of their response."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayes_lrpe.simulation.random import stream_key
from bayes_lrpe.support.arguments import checked_count, checked_number
from bayes_lrpe.support.errors import DataError, unknown_name

Force = float | Callable[[float], float]
Forcing = Mapping[str, Force]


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


def forced_positions(forcing: Forcing, known: Sequence[str]) -> list[int]:
    """Return where each forced variable stands in `known`."""
    if not isinstance(forcing, Mapping):
        raise DataError(
            f"forcing must map names to constants or functions of time, like {{{known[0]!r}: 0.1}}, "
            f"not {forcing!r}."
        )
    return positions("variable to force", forcing, known)


def force_at(forcing: Forcing, time: float) -> list[float]:
    """Return the value of each force at one time."""
    return [
        checked_number(f"The forcing of {name} at time {time:g}", force(time) if callable(force) else force)
        for name, force in forcing.items()
    ]


def root_key(random_seed: int | None, purpose: int) -> np.uint64:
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
