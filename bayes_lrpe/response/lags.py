"""The lags of a fit, and the refusal of records that cannot support any."""

from typing import Any

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

FEWEST_SAMPLES = 50


def refuse_short(record: Record) -> None:
    """Raise `DataError` if the record has too few samples or neighbours."""
    n = record.n_samples
    if n < FEWEST_SAMPLES:
        raise DataError(f"The record is too short: it has {n} samples, and a fit needs {FEWEST_SAMPLES}.")
    if record.pairs(2) < max(FEWEST_SAMPLES - 2, n / 20):
        raise DataError(
            f"The runs are too short: only {record.pairs(2)} of {n} samples begin three in a row with no gap."
        )


def automatic_lags(record: Record, family: Family[Any], correlation_time: int, half_life: int) -> Array:
    """The family's lags, over a shorter window if the runs are too short for its own."""
    while True:
        lags = family.instrument.lags(family.defaults.lags(correlation_time, half_life))
        supported = np.array([record.pairs(lag) >= record.n_samples / 4 for lag in lags])
        if supported.all() or correlation_time == 1:
            return lags[: max(int(supported.sum()), 2)]
        correlation_time = correlation_time * 9 // 10


def given_lags(record: Record, times: Any) -> Array:
    """Times as whole numbers of samples, each rounded to the nearest. Lag zero carries nothing."""
    dt = record.scaling.dt
    try:
        values = np.asarray(times, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all() or (values < 0).any() or not values.any():
        raise DataError(
            f"lags must be a list of positive times, such as [{dt:g}, {2 * dt:g}]; got {times!r:.80}."
        )
    values = values[values > 0]
    if values.min() <= dt / 2:
        raise DataError(
            f"The lag {values.min():g} is shorter than the sampling step dt = {dt:g}. Lags are times."
        )
    longest = int(record.lengths.max())
    last = round(min(values.max() / dt, longest))
    if last >= longest:
        raise DataError(
            f"The lag {values.max():g} is longer than the record, whose longest run lasts "
            f"{(longest - 1) * dt:g}. Lags are times, not numbers of samples; shorten them."
        )
    if (
        record.pairs(last) < max(4 * min(last, longest - last), record.n_samples / 20)
        or 5 * last > record.n_samples
    ):
        raise DataError(
            f"The lag {values.max():g} is too long for this record: only {record.pairs(last)} pairs of "
            f"samples span it, out of {record.n_samples} samples. Shorten the lags."
        )
    return np.unique(np.round(values / dt).astype(np.int64))
