"""The running integral of the friction kernel, with its band."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

_DRAWS = 1000
"""The ends of a 90% band are then known to a fifteenth of a standard deviation."""


def memory_kernel(posterior: Posterior, draws: Draws, times: Any, prob: float) -> xr.Dataset:
    """See `Fit.memory_kernel`."""
    family, training = posterior.measured.family, posterior.training
    quantiles, times, space = central_interval(prob), _checked(times), training.space
    if (memory := family.memory) is None:
        raise DataError("This model has no memory. Fit Langevin, Overdamped or Chain with memory=1 or more.")
    u = draws.coordinates(posterior)
    places = [training.best.u, *u[:: -(-len(u) // _DRAWS)]]
    values = np.array([memory.integral(space.values(place), times / family.scaling.dt) for place in places])
    lower, upper = np.quantile(values[1:], quantiles, axis=0)
    band = {"mean": values[1:].mean(axis=0), "lower": lower, "upper": upper, "least_squares": values[0]}
    is_beyond = times > posterior.measured.statistics.times.max() * (1 + 1e-9)
    return xr.Dataset(
        {key: (("time", *memory.coords), value) for key, value in band.items()},
        {"time": times, "beyond_fitted_lags": ("time", is_beyond), **memory.coords},
        {"prob": prob},
    )


def _checked(times: Any) -> Array:
    try:
        array = np.array(times, dtype=float, ndmin=1)
        if array.ndim == 1 and array.size and (array >= 0).all():
            return array
    except (TypeError, ValueError):
        pass
    raise DataError(f"times must be a list of times from zero up, which may end in inf; got {times!r:.80}.")
