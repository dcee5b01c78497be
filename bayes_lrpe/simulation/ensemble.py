"""Many replicas of one model, advanced together from equilibrium."""

from itertools import pairwise

import numpy as np

from bayes_lrpe.simulation.lowpass import Lowpass, RunningFilter
from bayes_lrpe.simulation.model import Model, Schedule
from bayes_lrpe.simulation.random import stream_key
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.lanes import LANES

_CHUNK_VALUES = 2**18
_TILE = 32
_LARGEST_STATE = 1e8


class BlowUp(ArithmeticError):
    """A state left the range of numbers, at the step given. The caller tells the user where."""


class Ensemble:
    """Replicas of a model with the noise that `seed` fixes, settled at equilibrium.

    Parameters
    ----------
    model, step, dtype
        What to simulate, the step in samples, and the precision.
    n_replicas
        Rounded up to a multiple of `LANES`.
    seed
        Integers that name the stream. Equal seeds give equal noise at every parameter value.
    """

    def __init__(
        self, model: Model, step: float, n_replicas: int, seed: tuple[int, ...], dtype: type = np.float32
    ) -> None:
        self.step = step
        self.integrator = model.integrator(step, dtype)
        self.rng = np.random.default_rng(seed)
        self.key = stream_key(*seed)
        self.state = self.integrator.pack(model.start(-(-n_replicas // LANES) * LANES, self.rng))
        settling = int(np.ceil(model.settling_time / step))
        self.clock = 2**32 - settling  # the noise after settling must not depend on how long that took
        self.run(Schedule.snapshots([settling], []))

    def run(self, schedule: Schedule, *twins: Array) -> list[Array]:
        """Advance the state, and any `twins` of it with the same noise; return the records of each."""
        records = [self.integrator.run(s, self.key, self.clock, schedule) for s in (self.state, *twins)]
        self.clock += int(schedule.steps[-1])
        if not all(s.max() < _LARGEST_STATE and s.min() > -_LARGEST_STATE for s in (self.state, *twins)):
            raise BlowUp(self.step)
        return records

    def twin(self) -> Array:
        """A copy of the state, to be perturbed and passed to `run`."""
        return self.integrator.pack(self.state.swapaxes(0, 1).reshape(self.state.shape[1], -1))

    def record(
        self, readout: Array, n_samples: int, interval: int, exposure: float, n_kept: int | None = None
    ) -> Array:
        """Sample `readout` · state every `interval`; shape (column, replica, time).

        Each sample is the mean over the `exposure` that ends at its time. Only the first `n_kept` replicas
        are returned.
        """
        rows = np.flatnonzero(readout.any(axis=0))
        n_replicas = len(self.state) * LANES
        substeps = round(interval / self.step)
        offsets, weights = _shutter(exposure / self.step, substeps)
        out: Array = np.empty((len(readout), n_kept or n_replicas, n_samples), self.integrator.dtype)
        chunk = max(_TILE, _CHUNK_VALUES // (n_replicas * len(rows)))
        gains = np.ascontiguousarray(readout[:, rows], out.dtype)
        for first in range(0, n_samples, chunk):
            slots = np.arange(min(chunk, n_samples - first))
            steps = (substeps * slots[:, None] + offsets).ravel()
            schedule = Schedule(steps, slots.repeat(len(offsets)), np.tile(weights, len(slots)), rows)
            _read_out(self.run(schedule)[0], gains, out, first)
        return out

    def record_filtered(
        self,
        readout: Array,
        lowpass: Lowpass,
        n_samples: int,
        interval: int,
        exposure: float,
        n_kept: int | None = None,
    ) -> Array:
        """`record` through a slow detector, which must be shown every step."""
        rows = np.flatnonzero(readout.any(axis=0))
        n_replicas, n_columns = len(self.state) * LANES, len(readout)
        substeps = round(interval / self.step)
        offsets, weights = _shutter(exposure / self.step, substeps)
        out: Array = np.empty((n_columns, n_kept or n_replicas, n_samples), self.integrator.dtype)
        n_blocks = -(-out.shape[1] // LANES)
        gains, weights = readout[:, rows].astype(out.dtype), weights.astype(out.dtype)
        last = gains @ self.state[:n_blocks, None, rows]
        detector = RunningFilter(lowpass, last[:, 0], self.step)
        chunk = max(1, _CHUNK_VALUES // (n_replicas * len(rows) * substeps))
        n_settling = -(-lowpass.settling_time // interval)
        for first, stop in pairwise([*range(-n_settling, 0, chunk), *range(0, n_samples, chunk), n_samples]):
            schedule = Schedule.snapshots(1 + np.arange((stop - first) * substeps), rows)
            paths = np.einsum("cr,bsrl->bscl", gains, self.run(schedule)[0][:n_blocks], order="C")
            detector.apply(paths)
            paths, last = np.concatenate([last, paths], axis=1), paths[:, -1:]
            if first >= 0:
                frames = paths[:, substeps * np.arange(stop - first)[:, None] + offsets]
                samples = np.einsum("o,btocl->btcl", weights, frames, order="C")
                _read_out(samples, np.eye(n_columns, dtype=out.dtype), out, first)
        return out


@jit()
def _read_out(records: Array, gains: Array, out: Array, first: int) -> None:
    """Write `gains` · `records` (block, time, row, lane) to `out` (column, replica, time), from time `first`.

    It transposes a few times at once, so that what it reads stays in the fastest cache.
    """
    for column in range(len(gains)):
        used = np.flatnonzero(gains[column])
        for block in range(-(-out.shape[1] // LANES)):
            for start in range(0, records.shape[1], _TILE):
                tile = records[block, start : start + _TILE]
                for lane in range(min(LANES, out.shape[1] - block * LANES)):
                    target = out[column, block * LANES + lane, first + start :]
                    for k, row in enumerate(used):
                        gain = gains[column, row]
                        for t in range(len(tile)):
                            target[t] = gain * tile[t, row, lane] + (target[t] if k else 0)


def _shutter(length: float, substeps: int) -> tuple[Array, Array]:
    """Steps and weights that average the path's linear interpolant over the last `length` steps."""
    if not length:
        return np.array([substeps]), np.ones(1)
    offsets = np.arange(max(int(np.floor(substeps - length + 1e-9)), 0), substeps + 1)

    def hat_integral(end: float) -> Array:
        t = np.clip(end - offsets, -1.0, 1.0)
        return 0.5 + t - 0.5 * t * np.abs(t)

    return offsets, (hat_integral(substeps) - hat_integral(substeps - length)) / length
