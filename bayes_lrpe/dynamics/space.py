"""All fitted parameters of a model as one vector of coordinates, with the user's bounds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinates of several parameters, end to end.

    Bounds on `Entries` become limits of their coordinates. Bounds on a constrained array are not aligned
    with its coordinates: they are kept in `walls`, in physical units, and cut the prior.
    """

    parameters: tuple[Parameter, ...]
    walls: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    bounded: frozenset[str] = frozenset()
    unbounded: tuple[Parameter, ...] = ()

    @classmethod
    def of(cls, parameters: list[Parameter], bounds: Mapping[str, Any]) -> "Space":
        """Apply `bounds`, which map a parameter's name to (low, high), numbers or arrays of its shape."""
        by_name = {parameter.name: parameter for parameter in parameters}
        walls = {}
        for name, pair in bounds.items():
            if name not in by_name:
                raise unknown_name("parameter in bounds", name, by_name)
            parameter = by_name[name]
            low, high = _checked_bounds(parameter, pair)
            if not isinstance(parameter, Entries):
                walls[name] = low, high
                continue
            low = np.maximum(low / parameter.unit, parameter.low)
            high = np.minimum(high / parameter.unit, parameter.high)
            if np.any(low >= high):
                raise DataError(f"bounds[{name!r}] = {pair!r} holds no valid value of {name}.")
            by_name[name] = replace(parameter, low=low, high=high)
        return cls(tuple(by_name.values()), walls, frozenset(bounds), tuple(parameters))

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        """Each parameter with the part of the vector that belongs to it."""
        return iter(self._parts)

    @cached_property
    def _parts(self) -> list[tuple[Parameter, slice]]:
        ends = np.cumsum([parameter.size for parameter in self.parameters]).tolist()
        return [(p, slice(end - p.size, end)) for p, end in zip(self.parameters, ends, strict=True)]

    @cached_property
    def shown(self) -> list[Parameter]:
        """The parameters in the order of reports: `gamma` first."""
        return sorted(self.parameters, key=lambda parameter: parameter.name != "gamma")

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The lowest and highest allowed value of each coordinate."""
        low, high = np.hstack([parameter.limits for parameter in self.parameters])
        return low, high

    @property
    def natural_limits(self) -> tuple[Array, Array]:
        """The limits beyond which there is no model, as opposed to those that the user chose."""
        low, high = np.hstack([parameter.natural_limits for parameter in self.unbounded])
        return low, high

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return len(self.limits[0])

    @property
    def labels(self) -> list[str]:
        """One label per entry of `flat`."""
        return [label for parameter in self.shown for label in parameter.labels]

    @property
    def coordinate_labels(self) -> list[str]:
        """One label per coordinate."""
        return [label for parameter in self.parameters for label in parameter.coordinate_labels]

    @property
    def powers(self) -> Array:
        """See `Parameter.powers`."""
        return np.concatenate([parameter.powers for parameter in self.parameters])

    @cached_property
    def roughness(self) -> Array:
        """See `Parameter.roughness`."""
        return np.vstack(
            [np.pad(p.roughness, ((0, 0), (part.start, self.size - part.stop))) for p, part in self]
        )

    def values(self, u: Any, xp: Any = np) -> Values:
        """Standardised values at coordinates of shape (..., size)."""
        values: Values = {}
        for parameter, part in self:
            values[parameter.name] = parameter.forward(u[..., part], values, xp)
        return values

    def physical(self, u: Any, xp: Any = np) -> Values:
        """Values in the data's units at coordinates of shape (..., size)."""
        values = self.values(u, xp)
        return {parameter.name: values[parameter.name] * parameter.unit for parameter in self.shown}

    def flat(self, u: Array) -> Array:
        """Every physical entry, in the order of `labels`; shape (..., entry)."""
        return np.concatenate([v.reshape(*u.shape[:-1], -1) for v in self.physical(u).values()], axis=-1)

    def coordinates(self, values: Values) -> Array:
        """The coordinates of standardised values, moved inside the limits if need be."""
        u = np.zeros(self.size)
        valid: Values = {}
        for parameter, part in self:
            value = np.reshape(values[parameter.name], parameter.unit.shape)
            u[part] = np.clip(parameter.inverse(value, valid, np), *parameter.limits)
            valid[parameter.name] = parameter.forward(u[part], valid, np)
        return u

    def spread(self, u: Array) -> Array:
        """See `Parameter.spread`. It is never wider than the limits."""
        spread = np.concatenate([parameter.spread(u[part]) for parameter, part in self])
        return np.minimum(spread, self.limits[1] - self.limits[0])

    def excess(self, u: Array) -> Array:
        """How far each walled entry lies outside its bounds, in standardised units; shape (..., entry)."""
        parts = [np.zeros((*u.shape[:-1], 0))]
        for parameter in self.parameters:
            if parameter.name in self.walls:
                value = self.physical(u)[parameter.name]
                excess = (value - np.clip(value, *self.walls[parameter.name])) / parameter.unit
                parts.append(excess.reshape(*u.shape[:-1], -1))
        return np.concatenate(parts, axis=-1)

    def describe(self, u: Array) -> str:
        """The physical values, for a message."""
        return ", ".join(f"{name} = {v:.4g}" for name, v in zip(self.labels, self.flat(u), strict=True))


def _checked_bounds(parameter: Parameter, pair: Any) -> tuple[Array, Array]:
    try:
        low, high = (np.broadcast_to(np.asarray(end, dtype=float), parameter.unit.shape) for end in pair)
        if np.all(low < high):
            return low, high
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"bounds[{parameter.name!r}] must be (low, high) with low < high, each a number or an array of shape "
        f"{parameter.unit.shape}; got {pair!r}."
    )
