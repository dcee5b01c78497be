"""The third part of a reduced model: the statistics that are fitted unless the user chooses others."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.probes import Probe
from bayes_lrpe.support.arrays import Array, Values


def decay_lags(correlation_time: int, half_life: int) -> Array:
    """Lags to just beyond the correlation time: twelve, or up to forty if that spans many oscillations.

    Later lags are mostly noise. For a harmonic oscillator, two correlation times add 10% to the error.
    """
    count = int(np.clip(5 * np.sqrt(correlation_time / half_life), 12, 40))
    return spread_lags(-(-9 * correlation_time // 8), half_life, count)


def spread_lags(window: int, half_life: int, count: int) -> Array:
    """About `count` whole lags up to `window`, denser near zero.

    They share a large divisor, which saves simulation, but one that still resolves the first `half_life`.
    """
    stride = max(1, min(window // (12 * count), half_life // 6))
    last = max(window // stride, 3)
    if last <= count:
        return stride * np.arange(1, last + 1)
    first = max(1.0, min(last / (6 * count), half_life / (2 * stride)))
    lags, ranks = np.round(np.geomspace(first, last, count)).astype(np.int64), np.arange(count)
    return stride * (np.maximum.accumulate(lags - ranks) + ranks)


def doubling_lags(longest: int) -> Array:
    """1, 2, 4, … up to `longest`."""
    return 2 ** np.arange(int(np.log2(longest)) + 1)


@dataclass(frozen=True, eq=False)
class Ladder:
    """Displacements at lags over several decades, which are fitted with weights that follow their noise.

    Attributes
    ----------
    probes
        The functions whose displacements are measured.
    guess
        Rough values of the parameters from the record's first steps, or None for the family's `guesses`.
    rung
        The lags that are fitted together, as multiples of the shortest one, which the record then chooses.
        With None, all lags are fitted.
    keeps_responses
        Whether the paper's responses remain: to test the fit, and to be fitted if the user gives `lags`.
    lags
        From the longest lag that the record supports to the lags, all in samples.
    reach
        For a model with memory, how many correlation times the lags may span.
    anchor
        Lags that belong to every rung, for a parameter that only they show.
    """

    probes: tuple[Probe, ...]
    guess: Callable[[Record], Values] | None
    rung: tuple[int, ...] | None
    keeps_responses: bool
    lags: Callable[[int], Array] = doubling_lags
    reach: float | None = None
    anchor: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Defaults:
    """The statistics k(t) = E[A(X_t) B(X_0)] for every A in `observed` and the B of every column in `forced`.

    Attributes
    ----------
    observed
        Columns, or formulas such as "x**3".
    forced
        Columns.
    lags
        From the record's correlation time and the half-life of its autocorrelation to whole lags, all in
        samples.
    static
        The exponents of monomials of the recorded rows whose means are fitted too, since the parameters
        move them.
    restarts
        Whether the search may also start away from the model's guesses.
    ladder
        What is fitted in place of k(t), where that is a poor statistic.
    """

    observed: tuple[str, ...]
    forced: tuple[str, ...]
    lags: Callable[[int, int], Array] = decay_lags
    static: tuple[tuple[int, ...], ...] = ()
    restarts: bool = True
    ladder: Ladder | None = None
