"""A friction kernel K(t) = cᵀ exp(−A t) c, carried by hidden variables s of unit variance.

They obey ds = −c dx − A s dt + noise, and push back with the force c · s. They come in independent terms:
pairs, and one left alone if their number is odd. Alone, a variable gives an exponential. A pair gives

    ∫ K(t) exp(−z t) dt = height · (z + r₁) / (z² + (r₀ + r₁) z + r₁ · height / friction),

which is two exponentials if height / friction < r₀, and may oscillate if it is greater. Any positive values
make A + Aᵀ positive, so the noise that keeps s at equilibrium always exists.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.support.arrays import Array, Values

MOST_HIDDEN = 4
"""Each adds about two parameters, and no record has been seen to determine more."""
_LEEWAY = 1.0
"""The priors' width in the logarithm, about the estimate. It holds only what the data leave loose."""
SHAPE_LEEWAY = 0.6
"""The priors of a term's shape are narrower by this factor. The shape of a faint term is all prior, and no
polynomial could follow it further."""
_SPREAD = 1.5
"""In the logarithm. A box may reach three times as far, which holds all of the prior."""


class Memory(NamedTuple):
    """How a family's friction is reported and judged.

    `integral` takes `theta` and times in samples, of which any may be infinite. It returns the kernel's
    running integral in the data's units, with the instantaneous friction; shape (time, *`coords`).
    """

    integral: Callable[[Values, Array], Array]
    coords: dict[str, list[Any]]


@dataclass(frozen=True, eq=False)
class Positive(Parameter):
    """Entries `centre` · exp(u), with a normal prior on u whose standard deviation is `leeway`."""

    centre: Array = field(kw_only=True)
    leeway: float = field(kw_only=True)

    @property
    def limits(self) -> tuple[Array, Array]:
        return np.full(self.unit.size, -np.inf), np.full(self.unit.size, np.inf)

    @property
    def roughness(self) -> Array:
        return np.eye(self.size) / self.leeway

    def log_factor(self, u: Any, xp: Any) -> Any:
        return -0.5 * ((u / self.leeway) ** 2).sum(axis=-1)

    def forward(self, u: Any, earlier: Values, xp: Any) -> Any:
        return self.centre * xp.exp(u if self.unit.ndim else u[..., 0])

    def inverse(self, value: Any, earlier: Values, xp: Any) -> Any:
        return xp.reshape(xp.log(value / self.centre), (self.size,))

    def spread(self, u: Array) -> Array:
        return np.full(self.size, _SPREAD)


@dataclass(frozen=True, eq=False)
class Vanishing(Entries):
    """An entry that may well be zero, with a half-normal prior of scale `floor`."""

    @property
    def roughness(self) -> Array:
        return np.eye(self.size) / self.floor

    def log_factor(self, u: Any, xp: Any) -> Any:
        return -0.5 * ((u / self.floor) ** 2).sum(axis=-1)


class Bath(NamedTuple):
    """The `coupling` c, of shape (hidden,), and the `damping` A."""

    coupling: Array
    damping: Array

    @classmethod
    def of(cls, theta: Values) -> "Bath":
        """From the values of `bath_parameters`."""
        rates = theta["memory_rate"]
        coupling, damping = np.zeros(len(rates)), np.diag(rates)
        for term, friction in enumerate(theta["memory_friction"]):
            first, second = 2 * term, 2 * term + 1
            if second == len(rates):
                coupling[first] = np.sqrt(friction * rates[first])
                continue
            height = theta["memory_height"][term]
            product = (height / friction - rates[first]) * rates[second]
            coupling[first] = np.sqrt(height)
            damping[first, second] = np.sqrt(abs(product))
            damping[second, first] = -np.sign(product) * damping[first, second]
        return cls(coupling, damping)

    def integral(self, times: Array) -> Array:
        """∫₀ᵗ K at `times`, which may be infinite."""
        steady, is_finite = np.linalg.solve(self.damping, self.coupling), np.isfinite(times)
        values = np.full(len(times), self.coupling @ steady)
        if is_finite.any():
            values[is_finite] -= expm(-times[is_finite, None, None] * self.damping) @ steady @ self.coupling
        return values


def leeway_of(reference: Values) -> float:
    """The priors' width. A search widens them, by an entry `leeway` of the reference."""
    return float(reference.get("leeway", _LEEWAY))


def bath_parameters(reference: Values, friction_unit: float, dt: float, leeway: float) -> list[Parameter]:
    """Each term's integral, each pair's K(0), and each hidden variable's rate, with priors at `reference`."""
    layout = (
        ("memory_friction", "term", friction_unit, leeway),
        ("memory_height", "pair", friction_unit / dt, SHAPE_LEEWAY * leeway),
        ("memory_rate", "hidden", 1 / dt, SHAPE_LEEWAY * leeway),
    )
    parameters: list[Parameter] = []
    for name, dimension, unit, width in layout:
        if name in reference:
            centre = reference[name]
            coords = {dimension: list(range(len(centre)))}
            parameters.append(Positive(name, np.full(len(centre), unit), coords, centre=centre, leeway=width))
    return parameters


def exponentials(heights: Array, rates: Array) -> Values:
    """The parameters of the kernel Σ height · exp(−rate t)."""
    n_paired = 2 * (len(rates) // 2)
    values = {"memory_friction": np.add.reduceat(heights / rates, np.arange(0, len(rates), 2))}
    if not n_paired:
        return values | {"memory_rate": rates}
    weights, pairs = heights[:n_paired].reshape(-1, 2), rates[:n_paired].reshape(-1, 2)
    means = [np.average(order, axis=1, weights=weights) for order in (pairs, pairs[:, ::-1])]
    return values | {
        "memory_height": weights.sum(axis=1),
        "memory_rate": np.append(np.column_stack(means), rates[n_paired:]),
    }
