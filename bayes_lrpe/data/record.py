"""The columns of a trajectory that a fit uses, standardised and read in bounded chunks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_CHUNK = 2**14
"""Samples at once: few enough for the CPU's cache, and enough to hide Python's overhead."""
_ROUND_OFF = 1e-13
"""A column that varies by less than this share of its size varies only in its last digits."""
_RADIUS_MARGIN = 1.05
"""It keeps the extreme samples clear of a wall at that radius."""
_RADIUS_LIMITS = (2.0, 12.0)
"""In standard deviations. A density needs the first, and beyond the second lie only outliers."""


class Channel(NamedTuple):
    """A column, or its increments from one sample to the next."""

    name: str
    differenced: bool = False


@dataclass(frozen=True, eq=False)
class Scaling:
    """Standardised units: row i is (channel i − location) / scale, and a unit of time is `dt`.

    All fitting is done in these units, so metres and nanometres give the same answer. `low` and `high` are
    each channel's extremes, in the data's units. `correlation_time` is the longest, in samples.
    `periods` has every periodic column, and `circles` names those that the model takes on their circle.
    `learned` holds what the model chose from the record, such as a spline's grid, as plain numbers.
    """

    channels: tuple[Channel, ...]
    location: Array
    scale: Array
    low: Array
    high: Array
    dt: float
    correlation_time: int = 1
    periods: Mapping[str, float] = field(default_factory=dict)
    circles: tuple[str, ...] = ()
    learned: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The column behind each row."""
        return tuple(channel.name for channel in self.channels)

    def select(self, rows: slice) -> "Scaling":
        """The scaling of some rows."""
        arrays = {
            name: getattr(self, name)[rows] for name in ("channels", "location", "scale", "low", "high")
        }
        return replace(self, **arrays)

    def circle(self, row: int) -> float | None:
        """The standardised period of a row that lies on a circle."""
        channel = self.channels[row]
        if channel.differenced or channel.name not in self.circles:
            return None
        return self.periods[channel.name] / float(self.scale[row])

    def nearest(self, differences: Array) -> Array:
        """Standardised differences of shape (row, n), each the shorter way round its circle, in place."""
        for row, values in enumerate(differences):
            if (period := self.circle(row)) is not None:
                values -= period * np.rint(values / period)
        return differences

    def usual_range(self, row: int) -> tuple[float, float]:
        """That of the record. On a circle it is one turn, from zero or around zero, wherever the cut is."""
        low, high = float(self.low[row]), float(self.high[row])
        if self.circle(row) is None:
            return low, high
        period = self.periods[self.names[row]]
        return (0.0, period) if low >= 0 and high <= period else (-period / 2, period / 2)

    def positions(self, row: int, z: Array) -> Array:
        """Standardised values of one row in the data's units; on a circle, within its `usual_range`."""
        values, (low, high) = self.location[row] + self.scale[row] * z, self.usual_range(row)
        return values if self.circle(row) is None else low + (values - low) % (high - low)

    def labels(self, row: int, z: Array) -> list[float]:
        """Distinct standardised values of one row in the data's units, rounded for a label."""
        digits = 1 - int(np.floor(np.log10(np.diff(np.sort(z)).min() * self.scale[row])))
        return [round(float(value), digits) + 0.0 for value in self.positions(row, z)]

    def radius(self, rows: Sequence[int]) -> float:
        """A distance from the origin, in the space of `rows`, just beyond the data."""
        reach = np.maximum(self.high - self.location, self.location - self.low) / self.scale
        return round(float(np.clip(_RADIUS_MARGIN * np.linalg.norm(reach[list(rows)]), *_RADIUS_LIMITS)), 6)


class Chunk(NamedTuple):
    """Standardised samples, and the pieces of runs that they hold.

    Each piece is (start, number of its own samples, number of samples available from start). The extra
    samples are there to be paired with its own at a lag. The pieces' own samples come first, and `own`
    counts them.
    """

    z: Array
    pieces: Array
    own: int

    def within_runs(self, neighbours: Array) -> Array:
        """Keep the values, one per pair of neighbouring samples (row, pair), that do not span two runs."""
        return np.delete(neighbours, self.pieces[1:, 0] - 1, axis=1)


@dataclass(frozen=True, eq=False)
class Record:
    """Runs of shape (time, column) seen through a scaling. `sources` gives the column of each row."""

    runs: Sequence[Array] | Array
    sources: tuple[int, ...]
    scaling: Scaling

    @classmethod
    def of(cls, data: Trajectory, channels: Sequence[Channel]) -> "Record":
        """Standardise each channel by its mean and standard deviation. A constant one is refused."""
        sources = tuple(data.index(channel.name) for channel in channels)
        shortest = 2 if any(channel.differenced for channel in channels) else 1
        runs = [run for run in data.segments_for(set(sources)) if len(run) >= shortest]
        if not runs:
            names = ", ".join(channel.name for channel in channels)
            raise DataError(f"The record is too short: it has no complete samples of {names}.")
        zeros, ones = np.zeros(len(sources)), np.ones(len(sources))
        raw = cls(runs, sources, Scaling(tuple(channels), zeros, ones, zeros, zeros, data.dt))
        low, high = np.full(len(sources), np.inf), np.full(len(sources), -np.inf)
        offset, unit = raw.read(0, 0, 1), None
        sums = np.zeros((2, len(sources)))
        for z, _, _ in raw.chunks(0, raw.n_samples):
            low, high = np.minimum(low, z.min(axis=1)), np.maximum(high, z.max(axis=1))
            if unit is None:  # squares of very small or large values would leave the range of floats
                unit = np.where(np.maximum(high, -low) > 0, np.maximum(high, -low), 1.0)
            z = (z - offset) / unit[:, None]
            sums += z.sum(axis=1), (z * z).sum(axis=1)
        mean, square = sums / raw.n_samples
        scale = unit * np.sqrt(np.maximum(square - mean**2, 0.0))
        for channel, spread, size in zip(channels, scale, np.maximum(high, -low), strict=True):
            if spread <= _ROUND_OFF * size:
                what = "changes at a constant rate" if channel.differenced and size else "is constant"
                raise DataError(f"Column {channel.name!r} {what}, so it cannot be fitted. Leave it out.")
        location = offset[:, 0] + unit * mean
        periods = {c.name: data.periods[c.name] for c in channels if c.name in data.periods}
        return replace(
            raw, scaling=Scaling(tuple(channels), location, scale, low, high, data.dt, periods=periods)
        )

    @cached_property
    def lengths(self) -> Array:
        """The number of samples in each run. Increments cost one."""
        even = isinstance(self.runs, np.ndarray)
        rows = (
            np.full(len(self.runs), len(self.runs[0])) if even else np.array([len(run) for run in self.runs])
        )
        return rows - 1 if self._differenced else rows

    @cached_property
    def n_samples(self) -> int:
        """The number of samples in all runs."""
        return int(self.lengths.sum())

    @cached_property
    def _differenced(self) -> list[int]:
        return [row for row, channel in enumerate(self.scaling.channels) if channel.differenced]

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum(self.lengths)

    def row(self, row: int) -> "Record":
        """The same runs, reduced to one row."""
        return Record(self.runs, (self.sources[row],), self.scaling.select(slice(row, row + 1)))

    def leading(self, n_rows: int) -> "Record":
        """The same runs, reduced to their first rows."""
        return Record(self.runs, self.sources[:n_rows], self.scaling.select(slice(n_rows)))

    def steps(self, chunk: Chunk) -> Array:
        """The differences between neighbouring samples of one run; shape (row, pair)."""
        return chunk.within_runs(self.scaling.nearest(np.diff(chunk.z, axis=1)))

    def pairs(self, lag: int) -> int:
        """The number of pairs of samples at `lag` that lie within one run."""
        return int(np.maximum(self.lengths - lag, 0).sum())

    def read(self, run: int, start: int, stop: int, stride: int = 1) -> Array:
        """Standardised samples of one run; shape (row, time)."""
        return self._standardise(self._raw(run, start, stop, stride))

    def chunks(self, start: int, stop: int, overlap: int = 0) -> Iterator[Chunk]:
        """Samples `start` to `stop`, counted through the runs, with up to `overlap` more after each piece."""
        size = max(_CHUNK, overlap)
        for first in range(start, stop, size):
            last = min(first + size, stop)
            if isinstance(self.runs, np.ndarray) and not self._differenced:
                yield self._even_chunk(first, last, overlap)
                continue
            parts, pieces, filled = [], [], 0
            first_run, last_run = np.searchsorted(self._ends, [first, last - 1], side="right")
            for run in range(first_run, last_run + 1):
                length = int(self.lengths[run])
                base = int(self._ends[run]) - length
                begin, end = max(first - base, 0), min(last - base, length)
                parts.append(self._raw(run, begin, min(end + overlap, length)))
                pieces.append((filled, end - begin, parts[-1].shape[1]))
                filled += parts[-1].shape[1]
            # Only the last piece can be followed by more of its run, so the own samples are a prefix.
            yield Chunk(self._standardise(np.hstack(parts)), np.array(pieces), last - first)

    def _even_chunk(self, first: int, last: int, overlap: int) -> Chunk:
        """The same for runs of one length in one array, as simulations give, with no loop over them."""
        length = int(self.lengths[0])
        ends = np.arange(first // length + 1, (last - 1) // length + 2) * length
        stop = min(last + overlap, int(ends[-1]))
        starts = np.maximum(ends - length, first)
        pieces = np.column_stack(
            [starts - first, np.minimum(ends, last) - starts, np.minimum(ends, stop) - starts]
        )
        z = np.empty((len(self.sources), stop - first))
        for out, source, location, scale in zip(
            z, self.sources, self.scaling.location, self.scaling.scale, strict=True
        ):
            np.subtract(self._joined[source, first:stop], location, out=out)
            if scale != 1:
                out /= scale
        return Chunk(z, pieces, last - first)

    @cached_property
    def _joined(self) -> Array:
        """Runs of one length, end to end; shape (column, time)."""
        return np.moveaxis(np.asarray(self.runs), 2, 0).reshape(np.shape(self.runs)[2], -1)

    def thinned(self, n_samples: int) -> Array:
        """About `n_samples` samples spread over the whole record; shape (row, time)."""
        stride = -(-self.n_samples // n_samples)
        starts = (self.lengths - self._ends) % stride
        runs = np.flatnonzero(starts < self.lengths).tolist()
        return np.hstack([self.read(run, starts[run], self.lengths[run], stride) for run in runs])

    def _raw(self, run: int, start: int, stop: int, stride: int = 1) -> Array:
        values = np.asarray(self.runs[run])
        out = values[start:stop:stride].T[list(self.sources)].astype(np.float64, order="C", copy=False)
        for row in self._differenced:
            out[row] = values[start + 1 : stop + 1 : stride, self.sources[row]] - out[row]
        return out

    def _standardise(self, values: Array) -> Array:
        values -= self.scaling.location[:, None]
        values /= self.scaling.scale[:, None]
        return values
