"""Signs in the record itself that it is not a clean equilibrium series."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from bayes_lrpe.data.correlation import FEWEST_CORRELATION_TIMES, Autocorrelation, correlation_times
from bayes_lrpe.data.glitches import Glitch, describe_outlier, repeated_glitch
from bayes_lrpe.data.patterns import Pattern, find_pattern
from bayes_lrpe.data.record import Chunk, Record
from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics.defaults import doubling_lags
from bayes_lrpe.dynamics.probes import Probe
from bayes_lrpe.response.displacements import Displacements
from bayes_lrpe.response.jackknife import block_sums
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

OUTLIER_LIMIT = 10.0
_NEGLIGIBLE_CHANGE = 0.03
_QUANTILE_SAMPLES = 200_000
_WELL_TIMES = 500
"""A record must span this many of a well's relaxation times, if it spans few of the slowest."""
_LEVEL = 0.5
"""A displacement that grows more slowly than this power of the lag has met the walls of a well."""


@dataclass(frozen=True, eq=False)
class Examination:
    """The faults of the leading rows of a record, which are those whose `correlations` are given."""

    data: Trajectory
    record: Record
    correlations: Sequence[Autocorrelation]
    needs_only_wells: bool = False
    """Whether the fit can rest on the motion within wells, however few the crossings between them."""

    @contextmanager
    def blaming_outliers(self) -> Iterator[None]:
        """Name an outlier, if there is one, before any refusal that it may have caused."""
        try:
            yield
        except DataError as error:
            if self._glitch.size <= OUTLIER_LIMIT:
                raise
            raise DataError(f"{self._glitch.advice} It may be the reason for this: {error}") from None

    def refuse_short(self, rows: Sequence[int]) -> None:
        """Raise `DataError` if even a cautious count leaves one of `rows` too few correlation times."""
        n = self.record.n_samples
        slow = [row for row in rows if n < FEWEST_CORRELATION_TIMES * self.correlations[row].least_time]
        if not slow or (self.needs_only_wells and all(self._settles_in_wells(row) for row in slow)):
            return
        if self._pattern is not None:
            raise DataError(f"The correlations do not decay. {self._pattern.describe()}")
        count, column = self._length
        raise DataError(
            f"The record is too short: its length, {n * self.data.dt:.4g}, is {count:.1f} correlation times "
            f"of {column!r}, and a fit needs {FEWEST_CORRELATION_TIMES}. Record for longer. If the signal "
            "drifts, use data.anomalies(trend=True); if it diffuses freely, choose potential='free'."
        )

    def findings(self, n_blocks: int) -> dict[str, tuple[float, str]]:
        """The value and the subject of each check; and any `pattern` or `glitch`, with its advice."""
        p_value, subject = stationarity(self.record, len(self.correlations), n_blocks)
        causes = {}
        if self._pattern is not None:
            p_value = min(p_value, self._pattern.chance)
            causes["pattern"] = self._pattern.chance, self._pattern.describe()
        if self._glitch.size > OUTLIER_LIMIT:
            causes["glitch"] = self._glitch.size, self._glitch.advice
        return causes | {
            "record_length": self._length,
            "stationarity": (p_value, subject),
            "outliers": (self._glitch.size, self._glitch.column),
        }

    def _settles_in_wells(self, row: int) -> bool:
        """Whether the mean squared displacement soon levels off, as a random walk's never does."""
        single = self.record.row(row)
        candidates = doubling_lags(2 * max(single.n_samples // _WELL_TIMES, 1))
        lags = tuple(lag for lag in candidates.tolist() if single.pairs(lag))
        displacements = Displacements((Probe("", {0: 1.0}),), lags)
        counts, sums = block_sums(single, 1, displacements.sums, lags[-1])[0]
        growth = np.diff(np.log2(sums / counts))
        # Detector noise levels a walk's displacement only at its first lags, from which it then rises.
        return bool(np.any((growth[1:] < _LEVEL) & (np.maximum.accumulate(growth)[:-1] > growth[1:])))

    @property
    def _length(self) -> tuple[float, str]:
        count, row = correlation_times([self.record.n_samples] * len(self.correlations), self.correlations)
        return count, self.record.scaling.names[row]

    @cached_property
    def _glitch(self) -> Glitch:
        channels = self.record.scaling.channels[: len(self.correlations)]
        for name in dict.fromkeys(channel.name for channel in channels):
            glitch = repeated_glitch(self.data, name)
            if glitch is not None and glitch.size > OUTLIER_LIMIT:
                return glitch
        size, row, in_steps = largest_outlier(self.record, len(channels))
        name = channels[row].name
        if size <= OUTLIER_LIMIT:
            return Glitch(size, name, _outlier_advice(name))
        order = [channels[row].differenced, in_steps].count(True)
        return Glitch(size, name, describe_outlier(self.data, name, order))

    @cached_property
    def _pattern(self) -> Pattern | None:
        if self._glitch.size > OUTLIER_LIMIT:  # A run of fill codes at one end would pass for a trend.
            return None
        channels = self.record.scaling.channels[: len(self.correlations)]
        patterns = (
            find_pattern(self.data, each.name, differenced=each.differenced, n_tests=len(channels))
            for each in channels
        )
        return min(filter(None, patterns), key=lambda pattern: pattern.chance, default=None)


def record_advice(findings: Mapping[str, tuple[float, str]]) -> dict[str, str]:
    """What to do if each check of the record fails. Older saved fits name no `pattern` or `glitch`."""
    advice = {
        "record_length": (
            f"The record spans few correlation times of {findings['record_length'][1]!r}, so the intervals "
            "are rough. Record for longer, or add runs."
        ),
        "stationarity": (
            f"The {findings['stationarity'][1]} changes along the record. Drop the equilibration, take a "
            "trend out with data.anomalies(trend=True), or fit the parts separately."
        ),
        "outliers": _outlier_advice(findings["outliers"][1]),
    }
    if "pattern" in findings:
        advice["stationarity"] = findings["pattern"][1]
        advice["record_length"] = f"The correlations decay slowly. {findings['pattern'][1]}"
    if "glitch" in findings:
        advice["outliers"] = findings["glitch"][1]
        advice["stationarity"] += " But first see to the check outliers, since an outlier can cause this."
    return advice


def _outlier_advice(column: str) -> str:
    return (
        f"Column {column!r} has a value or a jump of this many standard deviations. Replace glitches by "
        "NaN, and unwrap angles."
    )


def largest_outlier(record: Record, n_rows: int) -> tuple[float, int, bool]:
    """The largest value or step in robust standard deviations, its row, and whether it is a step.

    The robust scale is the 99th percentile, which also suits two wells and coarsely quantised data.
    """
    largest = np.zeros((2, n_rows))
    samples: tuple[list[Array], list[Array]] = [], []
    stride = -(-record.n_samples // _QUANTILE_SAMPLES)
    centre = np.median(record.thinned(10_000)[:n_rows], axis=1, keepdims=True)
    for chunk in record.chunks(0, record.n_samples, 1):
        for kind, values in enumerate((chunk.z[:n_rows] - centre, record.steps(chunk)[:n_rows])):
            sizes = np.abs(values)
            largest[kind] = np.maximum(largest[kind], sizes.max(axis=1, initial=0.0))
            samples[kind].append(sizes[:, ::stride].copy())
    if not sum(part.size for part in samples[1]):
        return 0.0, 0, False
    scale = np.array([np.quantile(np.hstack(parts), 0.99, axis=1) for parts in samples]) / 2.576
    ratio = np.divide(largest, scale, out=np.zeros_like(largest), where=scale > 0)
    kind, row = divmod(int(ratio.argmax()), n_rows)
    return float(ratio.max()), row, kind == 1


def stationarity(record: Record, n_rows: int, n_blocks: int) -> tuple[float, str]:
    """The p-value of a trend or a jump along the record, corrected for the number of tests, and its subject.

    It looks at each column's mean, variance and mean squared step. A change below 3% is ignored, however
    significant a long record makes it.
    """

    def sums(chunk: Chunk) -> Array:
        z, steps = chunk.z[:n_rows, : chunk.own], record.steps(chunk)[:n_rows]
        counts = np.repeat([chunk.own, chunk.own, steps.shape[1]], n_rows)
        return np.array([np.concatenate([z.sum(1), (z * z).sum(1), (steps * steps).sum(1)]), counts])

    n = min(n_blocks, 20)
    totals, counts = block_sums(record, n, sums, 1).swapaxes(0, 1)
    series = totals / np.maximum(counts, 1)
    series[:, n_rows:] = np.log(np.maximum(series[:, n_rows:], 1e-300))
    series -= series.mean(axis=0)
    shapes = np.vstack([np.linspace(0, 1, n), np.tri(n - 1, n)])  # a trend, and a jump after each block
    shapes -= shapes.mean(axis=1, keepdims=True)
    norms = (shapes**2).sum(axis=1, keepdims=True)
    change = shapes @ series / norms
    scatter = np.maximum((series**2).sum(axis=0) - change**2 * norms, 1e-300) / (n - 2)
    t = np.where(np.abs(change) > _NEGLIGIBLE_CHANGE, np.abs(change) * np.sqrt(norms / scatter), 0.0).max(
        axis=0
    )
    kind, row = divmod(int(t.argmax()), n_rows)
    subject = f"{('mean', 'variance', 'step size')[kind]} of {record.scaling.names[row]!r}"
    return min(float(2 * stdtr(n - 2, -t.max()) * change.size), 1.0), subject
