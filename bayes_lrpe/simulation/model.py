"""The one interface behind which every reduced model is simulated, and the loop that they share.

A state has shape (block, variable, LANES): replicas are innermost and contiguous, so each line of a step is
vector arithmetic. The noise of a block is a function of (key, block, step) alone. Results therefore do not
depend on threads or workers, and two runs with one key are paired paths.

Simulations use standardised units: variables are of order one, and time is counted in samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from bayes_lrpe.simulation.random import fill_normals, substream
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.interrupts import stop_if_interrupted
from bayes_lrpe.support.lanes import LANES, aligned_empty, load, prefer_full_width, store

_VALUES_PER_CALL = 2**27
"""Steps of one variable in one call of a kernel, which Ctrl-C cannot stop: some tenths of a second."""


class Schedule(NamedTuple):
    """What to record: after `steps[i]` steps, add `weights[i]` times the state's `rows` to `slots[i]`."""

    steps: Array
    slots: Array
    weights: Array
    rows: Array

    @classmethod
    def snapshots(cls, steps: Any, rows: Any) -> "Schedule":
        """Record the state as it is after each of the increasing numbers of `steps`."""
        steps = np.asarray(steps, dtype=np.int64)
        return cls(steps, np.arange(len(steps)), np.ones(len(steps)), np.asarray(rows, dtype=np.int64))

    def pieces(self, length: int) -> Iterator[tuple[int, "Schedule"]]:
        """The same records in runs of at most `length` steps, each with the number of steps before it."""
        start, first = 0, 0
        while self.steps[-1] > start + length:
            end = int(np.searchsorted(self.steps, start + length, "right"))
            steps, slots, weights = (column[first:end] for column in self[:3])
            # A last record, of no weight, takes the run to its full length.
            columns = np.append(steps - start, length), np.append(slots, 0), np.append(weights, 0.0)
            yield start, Schedule(*columns, self.rows)
            start, first = start + length, end
        yield start, Schedule(self.steps[first:] - start, self.slots[first:], self.weights[first:], self.rows)


@dataclass(frozen=True, eq=False)
class Integrator:
    """A compiled kernel with the coefficients of one model at one step size."""

    kernel: Callable[..., None]
    coefficients: tuple[Any, ...]
    n_normals: int
    n_work: int
    dtype: type

    def run(self, state: Array, key: np.uint64, first_step: int, schedule: Schedule) -> Array:
        """Advance `state` in place to the schedule's last step; return (block, slot, row, lane) records."""
        shape = (len(state), schedule.slots[-1] + 1, len(schedule.rows), LANES)
        out = np.zeros(shape, self.dtype)
        normals = _aligned((self.n_normals, LANES), np.float32)
        work = _aligned((self.n_work, LANES), self.dtype)
        for start, piece in schedule.pieces(max(_VALUES_PER_CALL // max(state.size, 1), 1)):
            stop_if_interrupted()
            self.kernel(self.coefficients, (state, key, first_step + start, *piece, out, normals, work))
        return out

    def pack(self, points: Array) -> Array:
        """Lay out points of shape (variable, replica) as a state."""
        state = _aligned((points.shape[1] // LANES, len(points), LANES), self.dtype)
        state[:] = points.reshape(len(points), -1, LANES).swapaxes(0, 1)
        return state


def _aligned(shape: tuple[int, ...], dtype: type) -> Array:
    return aligned_empty(prod(shape), np.dtype(dtype)).reshape(shape)


class Model(ABC):
    """A reduced model with every parameter set, in standardised units.

    `precision` is the default for its state. Single is enough where paths with the same noise stay together.
    """

    precision = "single"

    @property
    @abstractmethod
    def rate(self) -> float:
        """The fastest typical rate, per sample, which limits the step. Zero if any step is exact."""

    @property
    @abstractmethod
    def settling_time(self) -> float:
        """How many samples `start`'s points need to reach equilibrium."""

    @abstractmethod
    def start(self, n: int, rng: np.random.Generator) -> Array:
        """Points at or near equilibrium; shape (variable, n)."""

    @abstractmethod
    def integrator(self, step: float, dtype: type) -> Integrator:
        """The scheme at this step size. A model that needs double precision may ignore `dtype`."""


@njit(inline="always")
def drive(step: Callable[..., None], coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    """Run `step(coefficients, state, normals, work)` through a schedule, one block at a time."""
    prefer_full_width()
    state, key, first_step, steps, slots, weights, rows, out, normals, work = job
    flat_normals = normals.reshape(-1)
    for block in range(len(state)):
        block_key = substream(key, block)
        current = state[block]
        done = 0
        for event in range(len(steps)):
            while done < steps[event]:
                fill_normals(flat_normals, block_key, first_step + done)
                step(coefficients, current, normals, work)
                done += 1
            sums = out[block, slots[event]]
            for i in range(len(rows)):
                store(sums, i, load(sums, i) + weights[event] * load(current, rows[i]))
