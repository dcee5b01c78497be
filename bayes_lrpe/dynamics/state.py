"""The first part of a reduced model: its variables, and what is recorded of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.support.arrays import Array


@dataclass(frozen=True, eq=False)
class State:
    """A simulated state s stands for X = origin + unit · s, and is recorded as z = readout · s.

    Attributes
    ----------
    recorded
        The columns that the model produces, which are the leading rows of the scaling.
    variables
        The names of the state's variables, hidden ones included.
    origin, unit
        Shape (variable,), in the data's units.
    readout
        Shape (column, variable).
    predicted
        The names that a prediction shows by default.
    detectors
        The recorded rows that share each level of detector noise, by the level's name.
    """

    recorded: tuple[str, ...]
    variables: tuple[str, ...]
    origin: Array
    unit: Array
    readout: Array
    predicted: tuple[str, ...]
    detectors: Mapping[str, list[int]]

    @classmethod
    def of(cls, scaling: Scaling, hidden: Mapping[str, float] | None = None) -> "State":
        """Each row of `scaling` is a variable. `hidden` ones follow, each with its unit and origin zero."""
        hidden, names = hidden or {}, scaling.names
        variables = (*names, *(_unused_name(name, names) for name in hidden))
        return cls(
            recorded=names,
            variables=variables,
            origin=np.pad(scaling.location, (0, len(hidden))),
            unit=np.append(scaling.scale, list(hidden.values())),
            readout=np.eye(len(names), len(variables)),
            predicted=names,
            detectors={name: [row] for row, name in enumerate(names)},
        )

    def with_hidden(self, names: Sequence[str]) -> "State":
        """The same with further hidden variables, which have no unit."""
        more = (0, len(names))
        return replace(
            self,
            variables=(*self.variables, *(_unused_name(name, self.variables) for name in names)),
            origin=np.pad(self.origin, more),
            unit=np.pad(self.unit, more, constant_values=1.0),
            readout=np.pad(self.readout, ((0, 0), more)),
        )

    def variable_behind(self, row: int) -> int | None:
        """The variable that a recorded row shows, or None if the row is a sum of several."""
        variables = np.flatnonzero(self.readout[row])
        return int(variables[0]) if len(variables) == 1 else None


def _unused_name(name: str, taken: tuple[str, ...]) -> str:
    return _unused_name(name + "_", taken) if name in taken else name
