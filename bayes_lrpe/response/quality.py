"""Signs in the record itself that it is not a clean equilibrium series."""

import numpy as np
from scipy.special import stdtr

from bayes_lrpe.data.record import Chunk, Record
from bayes_lrpe.response.jackknife import block_sums
from bayes_lrpe.support.arrays import Array

OUTLIER_LIMIT = 10.0
_NEGLIGIBLE_CHANGE = 0.03
_QUANTILE_SAMPLES = 200_000


def _steps(chunk: Chunk) -> Array:
    """Differences between neighbouring samples of one run."""
    return chunk.within_runs(np.diff(chunk.z, axis=1))


def largest_outlier(record: Record, n_rows: int) -> tuple[float, str]:
    """The largest value or step in robust standard deviations, and its column.

    The robust scale is the 99th percentile, which also suits two wells and coarsely quantised data.
    """
    largest = np.zeros((2, n_rows))
    samples: tuple[list[Array], list[Array]] = [], []
    stride = -(-record.n_samples // _QUANTILE_SAMPLES)
    centre = np.median(record.thinned(10_000)[:n_rows], axis=1, keepdims=True)
    for chunk in record.chunks(0, record.n_samples, 1):
        for kind, values in enumerate((chunk.z[:n_rows] - centre, _steps(chunk)[:n_rows])):
            sizes = np.abs(values)
            largest[kind] = np.maximum(largest[kind], sizes.max(axis=1, initial=0.0))
            samples[kind].append(sizes[:, ::stride].copy())
    if not sum(part.size for part in samples[1]):
        return 0.0, record.frame.names[0]
    scale = np.array([np.quantile(np.hstack(parts), 0.99, axis=1) for parts in samples]) / 2.576
    ratio = np.divide(largest, scale, out=np.zeros_like(largest), where=scale > 0).max(axis=0)
    return float(ratio.max()), record.frame.names[int(ratio.argmax())]


def stationarity(record: Record, n_rows: int, n_blocks: int) -> tuple[float, str]:
    """The p-value of a trend or a jump along the record, corrected for the number of tests, and its subject.

    It looks at each column's mean, variance and mean squared step. A change below 3% is ignored, however
    significant a long record makes it.
    """

    def sums(chunk: Chunk) -> Array:
        z, steps = chunk.z[:n_rows, : chunk.own], _steps(chunk)[:n_rows]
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
    subject = f"{('mean', 'variance', 'step size')[kind]} of {record.frame.names[row]!r}"
    return min(float(2 * stdtr(n - 2, -t.max()) * change.size), 1.0), subject
