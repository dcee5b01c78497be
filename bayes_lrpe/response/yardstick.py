"""Statistics on which different models of one record can all be judged, with weights from its noise alone.

Displacements at lags over several decades test the dynamics. The first harmonics of the density, E[cos kφ]
and E[sin kφ] for a phase φ along the positions, test the equilibrium.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from bayes_lrpe.data.correlation import autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.data.trajectory import Trajectory, listed_columns
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.probes import Probe, broad_probes, local_probes
from bayes_lrpe.response.displacements import Displacements
from bayes_lrpe.response.jackknife import deviations, jackknife, means
from bayes_lrpe.response.statistics import Statistics
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

HARMONICS = np.arange(1, 9)
"""They resolve about five wells."""
_PERIOD_PER_SPAN = 1.5
"""On a line, the phase goes round in this many spans of the data, so that the two tails stay apart."""
_MOST_COLUMNS = 4
"""Their pairs make ten curves. Of more columns, those that the models observe come first."""
_KNOTS = np.array([0.1, 0.37, 0.63, 0.9])
"""The quantiles near which a varying D(x) is tested."""
_REACH, _FREE_REACH = 8, 1024
"""The longest lag: in correlation times, or in samples for free motion, which needs every lag."""
_BLOCKS, _DENSITY_BLOCKS = (100, 400), (10, 100)
"""Weights for twenty lags need a hundred blocks. A density's error lasts longer, so its blocks are fewer."""
_RIDGE, _DENSITY_RIDGE = 1e-3, 0.02
"""The share of each statistic's variance that the weights take as independent. Memory shows in fine
differences between lags, while a density is known only as well as its quadrature."""


class Scope(NamedTuple):
    """What a set of models has in common, which decides the statistics."""

    columns: tuple[str, ...]
    velocities: frozenset[str]
    circles: tuple[str, ...]
    free: frozenset[str]
    has_profile: bool

    @classmethod
    def of(cls, families: Sequence[Family[Any]]) -> "Scope":
        """The columns that all `families` record, and how any of them takes each."""
        first = families[0]
        shared = [name for name in first.state.recorded if all(name in f.state.recorded for f in families)]
        if not shared:
            listed = " and ".join(dict.fromkeys(str(list(family.state.recorded)) for family in families))
            raise DataError(f"The candidates describe {listed}, so there is no column to judge them all on.")
        if len(shared) > _MOST_COLUMNS:
            shared = sorted(shared, key=lambda name: name not in first.defaults.observed)[:_MOST_COLUMNS]
        velocities = [getattr(family.dynamics, "velocity", None) for family in families]
        return cls(
            tuple(shared),
            frozenset(name for names in velocities if names is not None for name in listed_columns(names)),
            tuple(name for name in shared if any(name in family.scaling.circles for family in families)),
            frozenset(name for family in families if is_free(family) for name in family.state.recorded),
            any("knots" in family.scaling.learned for family in families),
        )


def is_free(family: Family[Any]) -> bool:
    """Whether what it records has no density, so that only its increments are stationary."""
    return family.scaling.channels[0].differenced


@dataclass(frozen=True, eq=False)
class Readings:
    """Measured `values` (statistic,), their jackknife `deviations` (block, statistic), and a `weighting`.

    The weighting whitens each curve by itself, since the blocks are too few to relate all curves.
    """

    values: Array
    deviations: Array
    weighting: Array

    @classmethod
    def of(cls, replicates: Array, n_curves: int, ridge: float) -> "Readings":
        """From the whole record's estimate followed by those without each block."""
        rows, blocks = deviations(replicates), []
        for curve in np.split(rows, n_curves, axis=1):
            covariance = curve.T @ curve
            variances = np.maximum(covariance.diagonal(), np.finfo(float).eps)
            blocks.append(np.linalg.inv(np.linalg.cholesky(covariance + ridge * np.diag(variances))))
        return cls(replicates[0], rows, block_diag(*blocks))


@dataclass(frozen=True, eq=False)
class Yardstick:
    """The statistics of one record. The probes and `phases` read the standardised rows of `scaling`."""

    scaling: Scaling
    n_samples: int
    displacements: Displacements
    dynamics: Readings
    phases: tuple[Probe, ...]
    density: Readings | None

    @classmethod
    def measure(cls, data: Trajectory, scope: Scope) -> "Yardstick":
        """`data` must have its periodic columns on lines, unless they are among the scope's circles."""
        record = Record.of(data, [Channel(name) for name in scope.columns])
        rows, n = range(len(scope.columns)), record.n_samples
        time = max(autocorrelation(record, row).time for row in rows)
        scaling = replace(record.scaling, circles=scope.circles, correlation_time=time)
        record, sample = replace(record, scaling=scaling), record.thinned(200_000)

        probes = broad_probes(scaling, rows)
        if scope.has_profile:
            probes += local_probes(scaling, np.quantile(sample[0], _KNOTS))
        n_blocks = int(np.clip(n // (_REACH * time), max(min(_BLOCKS[0], n // 12), 10), _BLOCKS[1]))
        longest = _FREE_REACH if scope.free else max(_REACH * time, 16)
        lags = _lags(record, max(min(longest, n // (2 * n_blocks)), 4))
        displacements = Displacements(probes, lags, (lags,))
        replicates = jackknife(_without_drift(record, scope), statistics_of(scaling, displacements), n_blocks)
        dynamics = Readings.of(replicates.vectors, len(probes), _RIDGE)

        positions = [row for row in rows if scaling.names[row] not in scope.velocities]
        phases = _phases(scaling, positions, sample)
        if not phases:
            return cls(scaling, n, displacements, dynamics, (), None)
        n_blocks = int(np.clip(n // (_REACH * time // 2), *_DENSITY_BLOCKS))
        measured = means(record, n_blocks, lambda z: harmonics(phases, z, np.ones(z.shape[1])))
        density = Readings.of(measured, len(phases), max(_DENSITY_RIDGE, len(HARMONICS) / n_blocks))
        return cls(scaling, n, displacements, dynamics, phases, density)

    def seen_from(self, scaling: Scaling, probe: Probe) -> Probe:
        """The same function of the same columns, as a probe of the rows of a model's `scaling`."""
        own, weights, offset = self.scaling, {}, probe.offset
        for row, weight in probe.weights.items():
            other = scaling.names.index(own.names[row])
            weights[other] = weight * scaling.scale[other] / own.scale[row]
            offset += weight * (scaling.location[other] - own.location[row]) / own.scale[row]
        return replace(probe, weights=weights, offset=offset)


def statistics_of(scaling: Scaling, displacements: Displacements) -> Statistics:
    """`displacements`, and nothing else."""
    return Statistics(scaling, (), (), (), np.array(displacements.lags), (), displacements)


def harmonics(phases: Sequence[Probe], z: Array, weights: Array) -> Array:
    """Σ weight · exp(i k φ(z)) over points (row, n), as real and imaginary parts; shape (statistic,)."""
    sums = []
    for phase in phases:
        turn, terms = np.exp(1j * phase(z)), weights
        for _ in HARMONICS:
            terms = terms * turn
            sums.append(terms.sum())
    return np.array(sums).view(float)


def _lags(record: Record, longest: int) -> tuple[int, ...]:
    """1, 2, 3, 4, 6, 8, 12, …, as far as the runs support them."""
    lags = np.unique(np.outer(2 ** np.arange(longest.bit_length()), [1, 3])).tolist()
    supported = (lag for lag in lags if lag <= 2 or record.pairs(lag) >= record.n_samples / 4)
    return tuple(lag for lag in supported if lag <= longest)


def _phases(scaling: Scaling, rows: list[int], sample: Array) -> tuple[Probe, ...]:
    """Along each row, and along both diagonals of each pair."""
    spans = np.ptp(np.quantile(sample, [0.001, 0.999], axis=1), axis=0)
    rates = {
        row: 2 * np.pi / (scaling.circle(row) or _PERIOD_PER_SPAN * max(spans[row], 1.0)) for row in rows
    }
    singles = [{row: rate} for row, rate in rates.items()]
    pairs = [{a: rates[a], b: sign * rates[b]} for a, b in combinations(rows, 2) for sign in (1, -1)]
    return tuple(Probe("phase", weights) for weights in singles + pairs)


def _without_drift(record: Record, scope: Scope) -> Record:
    """A free model takes the mean step for a drift, and describes the motion about it."""
    if not scope.free:
        return record
    runs = [np.asarray(run)[:, list(record.sources)].astype(float) for run in record.runs]
    drift = sum(run[-1] - run[0] for run in runs) / record.pairs(1)
    drift = np.where([name in scope.free for name in scope.columns], drift, 0.0)
    for run in runs:
        run -= np.outer(np.arange(len(run)), drift)
    return Record(runs, tuple(range(len(scope.columns))), record.scaling)
