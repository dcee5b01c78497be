"""The response of a record and its leave-one-block-out replicates, in two streamed passes.

The first pass sums the equilibrium moments of each block, and the second the lagged products of the
observables with the conjugate variable's features. Each replicate refits B from the remaining moments.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayes_lrpe.data.record import Chunk, Record
from bayes_lrpe.equilibrium.conjugate import Conjugate, NonlinearScore, Score
from bayes_lrpe.response.statistics import Perturbation, Statistics
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import jit

_SLOW_MODES = 6
"""Slow modes have large variances, so they are sought among this many leading components."""
_SENSITIVITY_SAMPLES = 400_000
"""Enough for a derivative to a few per cent, which is all that an error bar needs."""


@dataclass(frozen=True, eq=False)
class Replicates:
    """Estimates from the whole record (row 0), then with each block left out.

    `vectors` has shape (1 + block, statistic), and `initial`, the response at lag zero, has shape
    (1 + block, observable, perturbation).
    """

    vectors: Array
    initial: Array
    scores: dict[Conjugate, Score]
    conjugate_moments: dict[Conjugate, Array]

    def conjugates(self, statistics: Statistics, z: Array) -> Array:
        """B for each perturbation on a record (row, time); shape (perturbation, time)."""
        rows = []
        for perturbation in statistics.perturbations:
            features = _shaped(statistics, perturbation, self.scores[perturbation.conjugate].basis(z), z)
            rows.append(_weights(perturbation, self.scores, self.conjugate_moments)[0] @ features)
        return np.array(rows).reshape(len(rows), z.shape[1])


def deviations(replicates: Array) -> Array:
    """Rows D with DᵀD the jackknife covariance, from the whole-record estimate and its replicates."""
    n = len(replicates) - 1
    return np.sqrt((n - 1) / n) * (replicates[1:] - replicates[1:].mean(axis=0))


def recoloured(rows: Array, least_ratio: float) -> Array:
    """Deviations, corrected for blocks that are too short to be independent.

    What lasts from block to block is a few slow modes, such as the weights of wells. Each is scaled up by
    what its correlation between neighbouring blocks implies for an exponential decay. `least_ratio` is the
    least block length over correlation time that is credible. Linear relations between columns survive.
    """
    spread = np.linalg.norm(rows, axis=0)
    moving = spread > 1e-12
    scores = np.linalg.svd(rows[:, moving] / spread[moving], full_matrices=False)[0][:, :_SLOW_MODES]
    lagged = scores[1:].T @ scores[:-1]
    correlations, rotation = np.linalg.eigh((lagged + lagged.T) / 2)
    slow = correlations > 2 / np.sqrt(len(rows))  # two standard errors of independent blocks
    ratios = np.geomspace(1e3, least_ratio, 200)
    variances = ratios + np.expm1(-ratios)
    factors = np.interp(correlations[slow], np.expm1(-ratios) ** 2 / (2 * variances), ratios / variances)
    modes = scores @ rotation[:, slow]
    return rows + modes * (np.sqrt(factors) - 1) @ (modes.T @ rows)


def block_sums(record: Record, n_blocks: int, sums: Callable[[Chunk], Array], overlap: int = 0) -> Array:
    """Add up `sums` over the chunks of each of `n_blocks` equal blocks."""
    return np.array([sum(map(sums, record.chunks(a, b, overlap))) for a, b in _blocks(record, n_blocks)])


def leave_out(sums: Array) -> Array:
    """The total over blocks, followed by the total without each block (unless there is only one)."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums]) if len(sums) > 1 else total


def means(record: Record, n_blocks: int, sums: Callable[[Array], Array]) -> Array:
    """Means over the record and without each block, of a function that sums over (row, time) samples."""
    totals = leave_out(block_sums(record, n_blocks, lambda chunk: np.append(chunk.own, sums(chunk.z))))
    return totals[:, 1:] / totals[:, :1]


def jackknife(record: Record, statistics: Statistics, n_blocks: int) -> Replicates:
    """Estimate every statistic from pairs within runs. A pair belongs to the block of its earlier sample."""
    perturbations, displacements = statistics.perturbations, _displacements(record, statistics, n_blocks)
    if not perturbations:
        static = means(record, n_blocks, lambda z: statistics.static_values(z).sum(1))
        return Replicates(np.hstack([displacements, static]), np.zeros((len(static), 0, 0)), {}, {})
    conjugates = list(dict.fromkeys(perturbation.conjugate for perturbation in perturbations))

    def moment_sums(z: Array) -> Array:
        return np.concatenate([*(c.features.sums(z) for c in conjugates), statistics.static_values(z).sum(1)])

    ends = np.cumsum([len(conjugate.features) for conjugate in conjugates])
    *parts, static = np.split(means(record, n_blocks, moment_sums), ends, axis=1)
    moments = dict(zip(conjugates, parts, strict=True))
    scores = {conjugate: conjugate.fit(part[0]) for conjugate, part in moments.items()}

    # Perturbations with one conjugate variable and no shape share their features.
    keys = [perturbation if perturbation.shape else perturbation.conjugate for perturbation in perturbations]
    owners = dict(zip(keys, perturbations, strict=True))

    def features(z: Array) -> Array:
        plain = {conjugate: score.basis(z) for conjugate, score in scores.items()}
        return np.vstack([_shaped(statistics, f, plain[f.conjugate], z) for f in owners.values()])

    sums = block_sums(record, n_blocks, _lagged(statistics, features), int(statistics.lags[-1]))
    covariances, n_observables = _covariances(leave_out(sums)), len(statistics.observables)
    weights = [_weights(perturbation, scores, moments) for perturbation in perturbations]
    widths = {key: w.shape[1] for key, w in zip(keys, weights, strict=True)}
    stops = dict(zip(widths, np.cumsum(list(widths.values())), strict=True))
    response = np.empty((*covariances.shape[:2], n_observables, len(perturbations)))
    for j, (perturbation, key) in enumerate(zip(perturbations, keys, strict=True)):
        part = slice(stops[key] - widths[key], stops[key])
        curves = np.einsum("nlaf,nf->nla", covariances[..., part], weights[j])
        score = scores[perturbation.conjugate]
        if isinstance(score, NonlinearScore) and n_blocks > 1:
            slopes = _sensitivity(record, statistics, perturbation, score)
            curves += np.einsum("laf,nf->nla", slopes, score.changes(moments[perturbation.conjugate]))
        response[..., j] = curves[..., :n_observables]
        if perturbation.shape is None and perturbation.conjugate.is_confining:
            # E[x B] should not depend on the lag. It does by chance when runs end, because late lags use
            # fewer starting points; dividing that out matters for short runs and gaps.
            norm = curves[..., n_observables + j]
            response[..., j] *= ((1.0 if perturbation.conjugate.normalised else norm[:, :1]) / norm)[
                ..., None
            ]
    return Replicates(
        statistics.flatten(response[:, 1:], displacements, static), response[:, 0], scores, moments
    )


def _displacements(record: Record, statistics: Statistics, n_blocks: int) -> Array:
    displacements = statistics.displacements
    if not displacements:
        return leave_out(np.zeros((n_blocks, 0)))
    sums = leave_out(block_sums(record, n_blocks, displacements.sums, displacements.lags[-1]))
    return (sums[:, 1:] / np.maximum(sums[:, :1], 1.0)).reshape(len(sums), -1)


def _blocks(record: Record, n_blocks: int) -> Iterator[tuple[int, int]]:
    return pairwise(record.n_samples * k // n_blocks for k in range(n_blocks + 1))


def _shaped(statistics: Statistics, perturbation: Perturbation, features: Array, z: Array) -> Array:
    """The features of c · score − ∂c."""
    if perturbation.shape is None:
        return features
    values, scaling = statistics.physical(perturbation.shape, z), statistics.scaling
    slope = perturbation.shape.slope(values, scaling.names[perturbation.row], scaling.scale[perturbation.row])
    return np.vstack([features * perturbation.shape(values), -slope])


def _weights(
    perturbation: Perturbation, scores: dict[Conjugate, Score], moments: dict[Conjugate, Array]
) -> Array:
    conjugate = perturbation.conjugate
    weights = scores[conjugate].weights(conjugate.features.rows.index(perturbation.row), moments[conjugate])
    return weights if perturbation.shape is None else np.column_stack([weights, np.ones(len(weights))])


def _sensitivity(
    record: Record, statistics: Statistics, perturbation: Perturbation, score: NonlinearScore
) -> Array:
    """The response's derivative in the score's moments, from pieces spread over the record."""
    variable = perturbation.conjugate.features.rows.index(perturbation.row)

    def features(z: Array) -> Array:
        slopes = score.sensitivity(variable, z)
        return slopes if perturbation.shape is None else _shaped(statistics, perturbation, slopes, z)[:-1]

    lagged, length = _lagged(statistics, features), _SENSITIVITY_SAMPLES // 100
    pieces = (record.chunks(a, min(b, a + length), int(statistics.lags[-1])) for a, b in _blocks(record, 100))
    sums = np.sum([lagged(chunk) for piece in pieces for chunk in piece], axis=0)
    return _covariances(sums)


def _lagged(statistics: Statistics, features: Callable[[Array], Array]) -> Callable[[Chunk], Array]:
    lags = np.append(0, statistics.lags)
    forced = [perturbation.row for perturbation in statistics.perturbations]

    def sums(chunk: Chunk) -> Array:
        early = chunk.z[:, : chunk.own]
        late = np.ascontiguousarray(statistics.observe(chunk.z))
        return _products(late, np.ascontiguousarray(early[forced]), features(early), chunk.pieces, lags)

    return sums


def _covariances(sums: Array) -> Array:
    """From `_products`, the covariances of the observables, then the forced rows, with the features."""
    average = sums / np.maximum(sums[..., :1, :1], 1.0)
    return average[..., 1:, 1:] - average[..., 1:, :1] * average[..., :1, 1:]


@jit(fastmath=True)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@jit(fastmath=True)
def _total(a: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i]
    return total


@jit()
def _products(late: Array, forced: Array, features: Array, pieces: Array, lags: Array) -> Array:
    """Sums of (1, late at the lag, forced) times (1, features) over the starts that each lag allows."""
    first_forced = 1 + len(late)
    out = np.zeros((len(lags), first_forced + len(forced), 1 + len(features)))
    unlagged = np.zeros(1 + len(forced))
    for start, own, available in pieces:
        for f in range(1 + len(features)):
            counted = 0
            unlagged[:] = 0.0
            for k in range(len(lags) - 1, -1, -1):  # the number of starts grows as the lag shrinks
                n = min(own, available - lags[k])
                if n <= 0:
                    continue
                a, b, shifted = start + counted, start + n, start + lags[k]
                unlagged[0] += _total(features[f - 1, a:b]) if f else n - counted
                for j in range(len(forced)):
                    unlagged[1 + j] += (
                        _dot(forced[j, a:b], features[f - 1, a:b]) if f else _total(forced[j, a:b])
                    )
                counted = n
                out[k, 0, f] += unlagged[0]
                for j in range(len(forced)):
                    out[k, first_forced + j, f] += unlagged[1 + j]
                for j in range(len(late)):
                    values = late[j, shifted : shifted + n]
                    out[k, 1 + j, f] += _dot(values, features[f - 1, start:b]) if f else _total(values)
    return out
