"""The statistics ½ E[(f(z_t) − f(z_0))²] of some probes f; `dynamics.probes` says why they are useful."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Chunk
from bayes_lrpe.dynamics.probes import Probe
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import jit


@dataclass(frozen=True, eq=False)
class Displacements:
    """Each of `probes` at every one of `lags`, which are whole numbers of samples.

    `rungs` are the sets of lags from which one is chosen to be fitted, the shortest first. The other lags
    test the fit.
    """

    probes: tuple[Probe, ...] = ()
    lags: tuple[int, ...] = ()
    rungs: tuple[tuple[int, ...], ...] = ()

    def __len__(self) -> int:
        return len(self.probes) * len(self.lags)

    @property
    def labels(self) -> list[str]:
        """A name for each probe's curve."""
        return [f"displacement of {probe.label}" for probe in self.probes]

    @property
    def are_summed(self) -> Array:
        """`Probe.is_summed` of each probe."""
        return np.array([probe.is_summed for probe in self.probes], dtype=bool)

    def every(self, interval: int) -> "Displacements":
        """The same of a record that keeps one sample per `interval`."""
        return replace(self, lags=tuple(lag // interval for lag in self.lags))

    def spread(self, per_probe: Any) -> Array:
        """One value per probe, repeated for each of its statistics."""
        return np.repeat(per_probe, len(self.lags))

    def values(self, z: Array) -> Array:
        """The probes on a record of shape (row, time); shape (probe, time)."""
        return np.array([probe(z) for probe in self.probes]).reshape(len(self.probes), *z.shape[1:])

    def sums(self, chunk: Chunk) -> Array:
        """The number of pairs, then each probe's sum of halved squares; shape (1 + probe, lag)."""
        values = self.values(chunk.z)
        for row in np.flatnonzero(self.are_summed):
            values[row] = np.cumsum(values[row])
        partners = {row: p.partner(chunk.z) for row, p in enumerate(self.probes) if p.partner is not None}
        lags = np.array(self.lags)
        if not partners:
            return _halved_squares(values, chunk.pieces, lags)
        # Δf Δg is the square of Δ(f + g)/2 less that of Δ(f − g)/2.
        rows, others = list(partners), np.array(list(partners.values()))
        differences = (values[rows] - others) / 2
        values[rows] -= differences
        sums = _halved_squares(values, chunk.pieces, lags)
        sums[1:][rows] -= _halved_squares(differences, chunk.pieces, lags)[1:]
        return sums


@jit(fastmath=True)
def _halved_squares(values: Array, pieces: Array, lags: Array) -> Array:
    out = np.zeros((1 + len(values), len(lags)))
    for start, own, available in pieces:
        for k, lag in enumerate(lags):
            n = max(min(own, available - lag), 0)
            out[0, k] += n
            for probe in range(len(values)):
                early, late = values[probe, start : start + n], values[probe, start + lag : start + lag + n]
                total = 0.0
                for i in range(n):
                    total += (late[i] - early[i]) ** 2
                out[1 + probe, k] += total / 2
    return out
