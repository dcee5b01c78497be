"""The checks of a model with memory, which is judged by its total friction and not by its parameters."""

from dataclasses import dataclass

import numpy as np

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.support.arrays import Array

VAGUENESS_LIMIT = 0.33
"""A relative error. The 90% interval of the total friction then spans a factor of about three."""
UNSEEN_LIMIT = 0.1
_DRAWS = 400
_RELEVANT = 0.3
"""A coordinate that is less correlated with the total friction explains under a tenth of its variance."""
_SEEN = 0.5
"""The integral must be level from this share of the longest lag on, so that some lags show it to be."""
_CAUTION = 0.9
"""The quantile over the draws of the friction that comes later."""


@dataclass(frozen=True, eq=False)
class FrictionDraws:
    """Coordinates `u` (draw, coordinate), and the friction by the time `seen` and in all, (draw, entry)."""

    u: Array
    seen: float
    early: Array
    total: Array

    @classmethod
    def of(cls, posterior: Posterior, draws: Draws) -> "FrictionDraws | None":
        """None for a model without memory."""
        measured, space = posterior.measured, posterior.training.space
        if (memory := measured.family.memory) is None:
            return None
        u = draws.coordinates(posterior)
        u, times = u[:: -(-len(u) // _DRAWS)], np.array([_SEEN * measured.statistics.window, np.inf])
        values = np.array([memory.integral(space.values(place), times).reshape(2, -1) for place in u])
        return cls(u, times[0] * measured.family.scaling.dt, values[:, 0], values[:, 1])

    @property
    def _size(self) -> Array:
        return np.abs(self.total).max(axis=1, keepdims=True)

    @property
    def vagueness(self) -> float:
        """The error of the total friction over its size."""
        return float(self.total.std(axis=0).max() / np.median(self._size))

    @property
    def unseen(self) -> float:
        """The share of the total friction that may come after `seen`."""
        return float(np.quantile((np.abs(self.total - self.early) / self._size).max(axis=1), _CAUTION))

    @property
    def relevant(self) -> Array:
        """Whether each coordinate bears on the total friction."""
        u, total = self.u - self.u.mean(axis=0), self.total - self.total.mean(axis=0)
        limits = _RELEVANT * np.outer(np.linalg.norm(u, axis=0), np.linalg.norm(total, axis=0))
        return (np.abs(u.T @ total) > limits).any(axis=1)
