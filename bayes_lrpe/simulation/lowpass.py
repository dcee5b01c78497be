"""A slow detector: y = share · x + (1 − share) · w, where dw = rate · (x − w) dt.

Its power gain at the angular frequency ω is share² + (1 − share²) / (1 + ω²/rate²), which is the photodiode
of Berg-Sørensen and Flyvbjerg, Rev. Sci. Instrum. 75, 594 (2004). It acts before the signal is sampled.
"""

from dataclasses import dataclass

import numpy as np

from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.lanes import LANES


@dataclass(frozen=True, eq=False)
class Lowpass:
    """One filter for each recorded column. Its state is the delay w − x, which is bounded even if x is free.

    Attributes
    ----------
    rates, shares
        The angular cut-off per sample, and the share that passes at once; shape (column,).
    settling_time
        The whole samples after which a simulated filter has forgotten its start. It is the same for all
        rates, so that they share their random numbers.
    """

    rates: Array
    shares: Array
    settling_time: int

    def attached(self, model: LinearModel, readout: Array) -> tuple[LinearModel, Array]:
        """The model with the delays as further variables, and the readout of the detector's output."""
        size, rates = len(model.damping), self.rates
        drag, shared = -readout @ model.damping, -readout @ model.noise
        own = readout @ model.noise @ readout.T
        # The stationary covariance, row by row, since a free position makes the whole equation singular.
        shifted = model.damping + rates[:, None, None] * np.eye(size)
        cross = np.linalg.solve(shifted, (shared - drag @ model.covariance)[:, :, None])[:, :, 0]
        cross[:, model.covariance.diagonal() == 0] = 0.0
        delays = (own - drag @ cross.T - cross @ drag.T) / np.add.outer(rates, rates)
        whole = np.zeros((3, size + len(rates), size + len(rates)))
        whole[:, :size, :size] = model.damping, model.covariance, model.noise
        whole[:, size:, :size] = drag, cross, shared
        whole[1:, :size, size:] = cross.T, shared.T
        whole[:, size:, size:] = np.diag(rates), delays, own
        return LinearModel(*whole), np.hstack([readout, np.diag(1 - self.shares)])


class RunningFilter:
    """A `Lowpass` on paths that are taken as straight between steps, from their values `start`.

    `start` has shape (block, column, lane), and `step` is in samples.
    """

    def __init__(self, lowpass: Lowpass, start: Array, step: float) -> None:
        lengths = lowpass.rates * step
        self._coefficients = np.column_stack(
            [np.exp(-lengths), np.expm1(-lengths) / lengths, 1 - lowpass.shares]
        )
        self._last, self._delay = start.astype(np.float64), np.zeros(start.shape)

    def apply(self, paths: Array) -> None:
        """Replace the next steps of the `paths` (block, step, column, lane) by the detector's output."""
        _filter(paths, self._coefficients, self._last, self._delay)


@jit()
def _filter(paths: Array, coefficients: Array, last: Array, delay: Array) -> None:
    for block in range(len(paths)):
        for step in range(paths.shape[1]):
            for column in range(len(coefficients)):
                decay, gain, slow_share = coefficients[column]
                x, before, behind = paths[block, step, column], last[block, column], delay[block, column]
                for lane in range(LANES):
                    behind[lane] = decay * behind[lane] + gain * (x[lane] - before[lane])
                    before[lane] = x[lane]
                    x[lane] += slow_share * behind[lane]
