"""Whether a record moves as inertia demands: smooth positions, and velocities that are their rates."""

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Record
from bayes_lrpe.support.errors import DataError

_SAMPLES = 2**16
_TOLERANCE = 1.25
"""Above the trapezoidal rule's error on a smooth record, and below any usual factor between units."""
_CLEAR_DIP = 0.15
"""An autocorrelation that falls this far below zero oscillates, however coarse the sampling."""


def refuse_without_inertia(name: str, correlation: Autocorrelation) -> None:
    """Raise `DataError` if a position neither oscillates nor keeps its direction from step to step."""
    values = correlation.values
    if len(values) < 3 or values[: correlation.time + 2].min() < -max(_CLEAR_DIP, correlation.noise):
        return
    persistence = (2 * values[1] - 1 - values[2]) / (2 - 2 * values[1])
    if persistence < correlation.noise / 2:
        raise DataError(
            f"Column {name!r} is sampled too coarsely to show inertia: successive steps have "
            f"correlation {persistence:.2f}. Fit Overdamped instead, or record more often. If the "
            "detector adds noise, pass measurement=Measurement(noise=True)."
        )


def refuse_mismatch(record: Record, position: int, velocity: int) -> None:
    """Raise `DataError` if the two rows are swapped, or if dx/dt is a multiple of v other than one.

    Where the sampling is too coarse or too noisy to tell, nothing is refused.
    """
    x, v = (record.scaling.names[row] for row in (position, velocity))
    forward, backward = _ratio(record, position, velocity), _ratio(record, velocity, position)
    if forward is not None and 1 / _TOLERANCE < forward < _TOLERANCE:
        return
    if backward is not None and 1 / _TOLERANCE < backward < _TOLERANCE:
        raise DataError(f"Column {x!r} is the rate of change of {v!r}. Swap position and velocity.")
    if forward is not None:
        raise DataError(
            f"Column {x!r} changes at {forward:.3g} times its velocity {v!r}, so their units do not agree "
            f"with dt = {record.scaling.dt:g}. Correct dt, which must be a time and not a number of steps, "
            f"or multiply {v!r} by that factor, as for a momentum. Or leave out the velocity."
        )


def _ratio(record: Record, row: int, rate: int) -> float | None:
    """The factor from one row to another's rate of change, if the first is smooth and nearly explains it."""
    scaling, sums = record.scaling, np.zeros((3, 3))
    for chunk in record.chunks(0, min(record.n_samples, _SAMPLES), 1):
        z = chunk.z
        middle = (z[rate, 1:] + z[rate, :-1]) / 2 + scaling.location[rate] / scaling.scale[rate]
        steps = record.steps(chunk)
        terms = np.vstack([steps[row], chunk.within_runs(middle[None]), steps[rate]])
        sums += terms @ terms.T
    smooth = sums[2, 2] < 0.4 * sums[1, 1]  # the trapezoidal rule is then good to a few per cent
    if not (smooth and sums[0, 1] ** 2 > 0.8 * sums[0, 0] * sums[1, 1]):
        return None
    return float(sums[0, 1] / sums[1, 1] * scaling.scale[row] / (scaling.scale[rate] * scaling.dt))
