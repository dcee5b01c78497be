"""The prior over the difference between the true response and the model's, as a function of lag."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """K: a Matérn-3/2 kernel over lag, independent between pairs, with `length` a fraction of the window.

    It vanishes at lag zero, where model and data agree by construction, unless the data's conjugate
    variable is not the model's.
    """

    measured: MeasuredResponse
    length: float

    @property
    def reach(self) -> float:
        """The kernel's length in samples."""
        return self.length * float(self.measured.statistics.lags[-1])

    def between(self, first: Array, second: Array) -> Array:
        """The kernel between two sets of lags, in samples."""

        def matern(distance: Array) -> Array:
            return _matern(distance / self.reach)

        pinned = self.measured.choices.conjugate == "model" or not self.measured.family.equilibrium.is_known
        kernel = matern(first[:, None] - second)
        return kernel - np.outer(matern(first), matern(second)) if pinned else kernel

    def on_statistics(self) -> Array:
        """The kernel over the vector of statistics. Static moments are independent."""
        statistics = self.measured.statistics
        curve = self.between(statistics.lags, statistics.lags)
        return block_diag(*[curve] * len(statistics.pairs), self._displaced(), np.eye(len(statistics.static)))

    def _displaced(self) -> Array:
        """A displacement spans decades, so its error is a share of it and varies with log(lag)."""
        statistics = self.measured.statistics
        displacements = statistics.displacements
        if not displacements:
            return np.zeros((0, 0))
        logs, sizes = (
            np.log(displacements.lags),
            self.measured.values[statistics.displacements_at(displacements.lags)],
        )
        curve = _matern((logs[:, None] - logs) / (self.length * max(np.ptp(logs), 1.0)))
        return np.kron(np.eye(len(displacements.probes)), curve) * np.outer(sizes, sizes)


def _matern(distance: Array) -> Array:
    scaled = np.sqrt(3) * np.abs(distance)
    return (1 + scaled) * np.exp(-scaled)
