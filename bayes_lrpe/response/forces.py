"""Forces that a user applies to a fitted model, and the time grid on which their effect is computed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import fft

from bayes_lrpe.response.expression import Expression
from bayes_lrpe.simulation.impulse import WINDOW_STEPS, Impulse
from bayes_lrpe.support.arguments import checked_times
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError, unknown_name

MAX_STEPS = 1_000_000
"""Each step is a pass of a Python loop, so this many take about a minute."""
_FEWEST_STEPS = 200
"""So that a curve is smooth even where the model would allow one long step."""
_MOST_HALVINGS = 8
"""A force may make a prediction 2⁸ times as long. The narrowest pulse takes five halvings."""
_TOLERANCE = 2e-3
"""The error that steps may add to a response, as a share of its size: far below the width of any band."""
_LARGEST_KICK = 0.25
"""The share of a pulse that one step may take if c(X) changes under it. The step then errs by under 1%."""


@dataclass(frozen=True)
class Force:
    """c(X) δf(t), added to the drift of one variable. `shape` is c, or None where that is 1."""

    variable: int
    shape: Expression | None
    amplitude: float | Callable[[float], float]
    _impulses: dict[float, Impulse] = field(default_factory=dict, compare=False, repr=False)

    def impulse(self, end: float) -> Impulse:
        """The integral of δf up to the physical time `end`."""
        if end not in self._impulses:
            self._impulses[end] = Impulse.of(self.at, end)
        return self._impulses[end]

    def at(self, times: Array) -> Array:
        """δf at physical times. A function is called with one time at a time, so it may use `if`."""
        if callable(self.amplitude):
            values = np.array([self.amplitude(t) for t in times.tolist()])
        else:
            values = np.full(times.shape, float(self.amplitude))
        if values.shape != times.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise DataError(
                "A forcing must be a finite number, or a function that returns one at every time."
            )
        return values.astype(float)


def parse_forces(forcing: Mapping[str, Any], variables: Sequence[str], shaped: bool = True) -> list[Force]:
    """Read a mapping from a variable to δf, or to a pair (formula for c, δf)."""
    if not isinstance(forcing, Mapping) or not forcing:
        raise DataError(f"forcing must map a variable to its force, such as {{{variables[-1]!r}: 0.1}}.")
    forces = []
    for name, value in forcing.items():
        if name not in variables:
            raise unknown_name("variable in forcing", name, variables)
        shape = None
        if shaped and isinstance(value, tuple | list) and len(value) == 2:
            shape, value = Expression.parse(value[0], variables), value[1]
        if not (callable(value) or isinstance(value, Real)):
            raise DataError(f"forcing[{name!r}] must be a number or a function of time, not {value!r}.")
        forces.append(Force(list(variables).index(name), shape, value))  # type: ignore[arg-type]
    return forces


def response_times(times: Any) -> Array:
    """Times since the force was switched on."""
    values = checked_times("times", times)
    if not values.any():
        raise DataError("times must reach beyond zero, when the force is switched on.")
    return values


@dataclass(frozen=True, eq=False)
class Timeline:
    """Even steps from zero to the last of `times`, all in samples. A force is held at its mean over each."""

    times: Array
    n_steps: int

    @classmethod
    def covering(cls, times: Array, largest_step: float) -> "Timeline":
        """Steps no longer than `largest_step`, which land on `times` if those are evenly spaced."""
        n_steps = max(int(np.ceil(times.max() / largest_step)), _FEWEST_STEPS)
        if n_steps > MAX_STEPS:
            raise DataError(f"Reaching the last time takes {n_steps:,} steps; the limit is {MAX_STEPS:,}.")
        intervals = max(len(np.unique(times[times > 0])), 1)
        return cls(times, -(-n_steps // intervals) * intervals if intervals < n_steps else n_steps)

    @property
    def step(self) -> float:
        """The length of a step."""
        return float(self.times.max() / self.n_steps)

    @property
    def midpoints(self) -> Array:
        """The middle of each step."""
        return (np.arange(self.n_steps) + 0.5) * self.step

    @cached_property
    def _stencils(self) -> Array:
        """The four step numbers around each time; shape (time, 4)."""
        first = np.clip(np.floor(self.times / self.step).astype(int) - 1, 0, self.n_steps - 3)
        return first[:, None] + np.arange(4)

    @cached_property
    def needed(self) -> Array:
        """The step numbers, from one, after which `interpolate` needs a value."""
        return np.unique(self._stencils[self._stencils > 0])

    def means(self, force: Force, dt: float) -> Array:
        """The mean of δf over each step, so that no impulse is lost; shape (step,)."""
        if not callable(force.amplitude):
            return force.at(self.midpoints * dt)
        edges = np.arange(self.n_steps + 1) * self.step * dt
        return force.impulse(self.times.max() * dt).means(edges[:-1], edges[1:])

    def resolving(self, forces: list[Force], dt: float) -> "Timeline":
        """Halve the step until it matters little when, within a step, each force acts."""
        varying, window = (
            [force for force in forces if callable(force.amplitude)],
            WINDOW_STEPS * self.step * dt,
        )
        for halvings in range(_MOST_HALVINGS + 1):
            timeline = Timeline(self.times, self.n_steps * 2**halvings)
            if halvings and timeline.n_steps > MAX_STEPS:
                break
            if all(timeline._resolves(force, dt, window) for force in varying):
                return timeline
        raise DataError(
            f"A forcing changes too abruptly to be followed up to time {self.times.max() * dt:g}. Widen its "
            "pulses or slow its oscillation, or ask for the earliest times in a call of their own."
        )

    def _resolves(self, force: Force, dt: float, window: float) -> bool:
        impulse, step = force.impulse(self.times.max() * dt), self.step * dt
        size, kicks = impulse.largest_within(window), self.means(force, dt) * step
        if force.shape is not None and np.abs(kicks).max() > _LARGEST_KICK * size:
            return False
        at_times = self.interpolate(np.cumsum(kicks)[self.needed - 1]) - impulse(self.times * dt)
        return max(np.abs(at_times).max() / size, impulse.timing_error(step, window)) <= _TOLERANCE

    def interpolate(self, path: Array) -> Array:
        """Cubic interpolation to `times`, from values (..., step) at `needed` of a path from zero."""
        values = np.concatenate([np.zeros((*path.shape[:-1], 1)), path], axis=-1)
        offsets = self.times / self.step - self._stencils[:, 0]
        weights = np.vander(offsets, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
        return (values[..., np.searchsorted(np.append(0, self.needed), self._stencils)] * weights).sum(
            axis=-1
        )

    def convolve(self, kernels: Array, force: Array) -> Array:
        """∫ k(t − s) f(s) ds at `times`, for kernels (kernel, step) at `midpoints` and a force's `means`."""
        size = fft.next_fast_len(2 * self.n_steps)
        product = fft.irfft(fft.rfft(kernels, size) * fft.rfft(force, size), size)
        return self.interpolate(product[:, self.needed - 1] * self.step)
