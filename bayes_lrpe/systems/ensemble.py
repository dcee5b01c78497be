"""Equilibrium runs and paired responses, for a system that integrates many replicas at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayes_lrpe.data import Trajectory
from bayes_lrpe.simulation.random import substream
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arguments import checked_count, checked_times
from bayes_lrpe.support.errors import SimulationError
from bayes_lrpe.support.interrupts import stop_if_interrupted
from bayes_lrpe.systems.arguments import (
    Amplitudes,
    Purpose,
    forced_positions,
    half_step_forces,
    positions,
    response_dataset,
    root_key,
)

_BURN_IN = 40
"""In correlation times, of which a system knows only a rough value."""
_RUN_LENGTH = 400
"""In correlation times, so that the burn-in is a tenth of the work."""
_PATH_SPACING = 1
"""In correlation times. Paths that start closer together would mostly repeat each other."""
_CHUNK_SAMPLES = 2048
"""Samples of every replica in memory at once."""
_PATHS_PER_REPLICA = 64
"""With fewer, the burn-in would be most of the work."""
_MIN_REPLICAS = 128
"""Their spread gives the standard error, to about 6%."""
_ROUND_OFF = 1e-9
"""A step that divides `dt` but for this share of it counts as dividing it."""


class Drive(NamedTuple):
    """A forcing as the kernels take it."""

    targets: np.ndarray  # (force,): positions among the system's `_forceable`
    values: np.ndarray  # (half step, force)


NO_DRIVE = Drive(np.zeros(0, np.int64), np.zeros((0, 0)))


class EnsembleSystem(ABC):
    """Full dynamics with no closed form. A subclass supplies the state and its integrator."""

    dt: float
    step: float

    _LANES: ClassVar[int]  # the replicas that one call of the integrator advances
    _DEFAULT_PATHS: ClassVar[int]
    _REAL: ClassVar[type[np.floating]] = np.float32

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The columns that `simulate` returns."""

    @property
    @abstractmethod
    def _variables(self) -> tuple[str, ...]:
        """What the integrator can record."""

    @property
    @abstractmethod
    def _forceable(self) -> tuple[str, ...]:
        """What the integrator can force."""

    @property
    @abstractmethod
    def _correlation_time(self) -> float:
        """A rough value for the slowest variable, which sets the lengths of the burn-in and the runs."""

    @abstractmethod
    def _initial_state(self, rng: np.random.Generator, n_replicas: int) -> np.ndarray:
        """Return a state, with at least `n_replicas` along its last axis, that relaxes to equilibrium."""

    @abstractmethod
    def _integrate(self, states: np.ndarray, key: np.uint64, stops: np.ndarray, drive: Drive) -> np.ndarray:
        """Advance `states` in place, and record `_variables` after each number of steps in `stops`.

        `states` stacks one state, or two that share their noise, of which the second feels `drive`.
        The record has shape (stop, state, variable, replica).
        """

    def _is_sound(self, states: np.ndarray) -> bool:
        """Return whether the integration has stayed stable."""
        return bool(np.isfinite(states).all())

    def _columns(self, record: np.ndarray) -> np.ndarray:
        """Turn `_variables` at n + 1 successive samples into `names` at the first n; both are axis 1."""
        return record[:-1]

    @property
    def _steps_per_sample(self) -> int:
        return math.ceil(self.dt / self.step * (1 - _ROUND_OFF))

    @property
    def _step(self) -> float:
        """The longest step, up to `step`, that divides `dt`."""
        return self.dt / self._steps_per_sample

    def simulate(
        self, n_samples: int, *, random_seed: int | None = None, progressbar: bool = False
    ) -> Trajectory:
        """Sample the equilibrium dynamics every `dt`.

        Returns
        -------
        Trajectory
            `n_samples` rows of `names` in all, as float32. A long record comes as independent runs, each
            equilibrated and some hundreds of correlation times long.

        Raises
        ------
        SimulationError
            If the integration blows up.
        """
        n_samples = checked_count("n_samples", n_samples)
        n_runs = max(1, n_samples // math.ceil(_RUN_LENGTH * self._correlation_time / self.dt))
        width = min(n_runs, self._LANES)
        n_runs -= n_runs % width
        lengths = np.full(n_runs, n_samples // n_runs)
        lengths[: n_samples % n_runs] += 1
        keys = _substreams(root_key(random_seed, Purpose.RECORD), n_runs // width)
        tasks = [_Runs(self, key, width, int(lengths[0])) for key in keys]
        batches = Runner(progressbar=progressbar).map(_sample, tasks, "Simulating")
        runs = (run for batch in batches for run in batch)
        return Trajectory(
            [run[:length] for run, length in zip(runs, lengths, strict=True)], self.dt, self.names
        )

    def full_response(
        self,
        forcing: Amplitudes,
        times: ArrayLike,
        *,
        observables: str | Sequence[str] | None = None,
        n_paths: int | None = None,
        random_seed: int | None = None,
        executor: Any = None,
        progressbar: bool = False,
    ) -> xr.Dataset:
        """Estimate the full nonlinear response E[A(Xᵟ(t))] − E[A(X)] to a forcing that starts at t = 0.

        Each forced path starts from an equilibrium state, and is compared with the unforced path that has
        the same start and the same noise.

        Parameters
        ----------
        forcing : mapping
            From a variable's name to a constant, or a function of time, that is added to its drift.
        times : array_like, shape (time,)
            Between two steps of the integrator, the response is interpolated linearly.
        observables : sequence of str, optional
            The default is every state variable among `names`.
        n_paths : int, optional
            The number of pairs, rounded up to fill whole batches; the attribute `n_paths` of the result
            has the number used. The default gives a relative error near 1% on the paper's chain and 2% on
            its Kuramoto–Sivashinsky equation.
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where the paths run. It does not change the result.

        Returns
        -------
        xarray.Dataset
            `mean` and `standard_error` over (`time`, `observable`).
        """
        runner = Runner(executor, progressbar=progressbar)
        times = checked_times("times", times)
        if observables is None:
            observables = [name for name in self.names if name in self._variables]
        observed = positions("observable", observables, self._variables)
        targets = np.array(forced_positions(forcing, self._forceable))
        n_paths = self._DEFAULT_PATHS if n_paths is None else checked_count("n_paths", n_paths)

        steps = np.round(times / self._step, 8)
        drive = Drive(targets, half_step_forces(forcing, self._step, steps))
        n_replicas = max(min(n_paths, _MIN_REPLICAS), n_paths / _PATHS_PER_REPLICA)
        n_batches = math.ceil(n_replicas / self._LANES)
        n_rounds = math.ceil(n_paths / (n_batches * self._LANES))
        keys = _substreams(root_key(random_seed, Purpose.RESPONSE), n_batches)
        tasks = [_Pairs(self, key, n_rounds, drive, steps, observed) for key in keys]

        # The paths of one replica follow each other in time, so only the replicas' means are independent.
        means = np.concatenate(runner.map(_respond, tasks, "Full response"), axis=-1)
        return response_dataset(
            means.mean(axis=-1),
            means.std(axis=-1, ddof=1) / math.sqrt(means.shape[-1]),
            times,
            [self._variables[position] for position in observed],
            n_paths=means.shape[-1] * n_rounds,
        )


class Replicas:
    """A batch of independent copies of a system, brought to equilibrium. Every advance has fresh noise."""

    def __init__(self, system: EnsembleSystem, key: np.uint64, n_replicas: int) -> None:
        self.system, self._key, self._n_calls = system, key, 0
        self.state = system._initial_state(np.random.default_rng(key), n_replicas).astype(system._REAL)
        for _ in range(_BURN_IN):
            self.advance([math.ceil(system._correlation_time / system._step)])

    def advance(self, stops: Iterable[int], drive: Drive = NO_DRIVE) -> np.ndarray:
        """Run on, unforced, and record as `EnsembleSystem._integrate` does; `drive` adds a forced twin."""
        stop_if_interrupted()
        system = self.system
        states = np.stack([self.state] if drive is NO_DRIVE else [self.state, self.state])
        key = np.uint64(substream(self._key, self._n_calls))
        record = system._integrate(states, key, np.asarray(stops, np.int64), drive)
        if not system._is_sound(states):
            forced = " under this forcing" if system._is_sound(states[:1]) else ""
            raise SimulationError(
                f"{system!r} blew up{forced}. Reduce step, to {system._step / 2:g} or less."
            )
        self.state = states[0]
        self._n_calls += 1
        return record


@dataclass(frozen=True)
class _Runs:
    system: EnsembleSystem
    key: np.uint64
    n_runs: int
    length: int


@dataclass(frozen=True)
class _Pairs:
    system: EnsembleSystem
    key: np.uint64
    n_rounds: int
    drive: Drive
    steps: np.ndarray  # the times, in steps
    observed: list[int]


def _substreams(key: np.uint64, count: int) -> list[np.uint64]:
    return [np.uint64(substream(key, index)) for index in range(count)]


def _sample(task: _Runs) -> np.ndarray:
    """Return equilibrium runs, of shape (run, time, column)."""
    system = task.system
    replicas = Replicas(system, task.key, task.n_runs)
    runs = np.empty((task.n_runs, task.length, len(system.names)), system._REAL)
    for start in range(0, task.length, _CHUNK_SAMPLES):
        count = min(_CHUNK_SAMPLES, task.length - start)
        record = replicas.advance(np.arange(count + 1) * system._steps_per_sample)
        runs[:, start : start + count] = system._columns(record[:, 0, :, : task.n_runs]).transpose(2, 0, 1)
    return runs


def _respond(task: _Pairs) -> np.ndarray:
    """Return each replica's mean of forced minus unforced paths, of shape (time, observable, replica)."""
    system = task.system
    replicas = Replicas(system, task.key, system._LANES)
    before, after = np.floor(task.steps), np.ceil(task.steps)
    stops = np.union1d(before, after)
    pause = math.ceil(_PATH_SPACING * system._correlation_time / system._step - stops[-1])
    total = np.zeros((len(stops), len(task.observed), system._LANES))
    for _ in range(task.n_rounds):
        record = replicas.advance(stops, task.drive)[:, :, task.observed]
        total += record[:, 1] - record[:, 0]
        if pause > 0:
            replicas.advance([pause])
    weight = (task.steps - before)[:, None, None]
    mean = total / task.n_rounds
    return (1 - weight) * mean[stops.searchsorted(before)] + weight * mean[stops.searchsorted(after)]
