"""Calibration cases for landscapes. Lags, weights and smoothness are chosen afresh on every record."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from cases import Case
from scipy import stats

import bayes_lrpe as lr

import landscapes  # isort: skip (from the tests' folder, which `cases` puts on the path)

PLACES = np.array([-1.2, -0.6, 0.0, 0.6, 1.2])
STATES = (-np.inf, -0.8), (0.8, np.inf)
N_RECORDS = 100


@dataclass(frozen=True)
class BandCase(Case):
    """`truth` lists the values that the 90% band `band(fit)` should hold, named by `rows`."""

    band: Callable[[lr.Fit], xr.Dataset] | None = None
    rows: tuple[str, ...] = ()

    def outcome(self, fit: lr.Fit) -> np.ndarray:
        """As `calibration.outcome`, taking the band for a log-normal one. Least squares borrows its width."""
        band, truth = self.band(fit), np.array(self.truth)
        mean, lower, upper, best = (
            np.ravel(band[key]) for key in ("mean", "lower", "upper", "least_squares")
        )
        spread = np.log(upper / lower) / (2 * stats.norm.ppf(0.95))
        return np.array(
            [
                [value - truth, value * spread, stats.norm.cdf(np.log(truth / centre) / spread)]
                for value, centre in ((mean, np.sqrt(lower * upper)), (best, best))
            ]
        )


def _passages(barrier: float, dt: float) -> BandCase:
    chain = landscapes.wells(barrier, dt)
    return BandCase(
        partial(chain.record, 300_000),
        lr.Overdamped("x", "spline"),
        (chain.passage_time(*STATES),),
        n_records=N_RECORDS,
        band=lambda fit: fit.passage_time(*STATES),
        rows=("passage time",),
    )


LANDSCAPE_CASES = {
    "landscape: barrier of 7 kT": Case(
        partial(landscapes.wells(7).record, 300_000), lr.Overdamped("x"), (1.0,), n_records=N_RECORDS
    ),
    "landscape: periodic": Case(
        partial(landscapes.torsion().record, 100_000), lr.Overdamped("x"), (0.3,), n_records=N_RECORDS
    ),
    "landscape: passages, about 20": _passages(5.2, 0.005),
    "landscape: passages, about 500": _passages(2.0, 0.01),
    "landscape: D(x)": BandCase(
        partial(landscapes.wells(2, diffusion=landscapes.wavy).record, 100_000),
        lr.Overdamped("x", "spline", diffusion="spline"),
        tuple(landscapes.wavy(PLACES)),
        n_records=N_RECORDS,
        band=lambda fit: fit.profile("diffusion", PLACES),
        rows=tuple(f"D({place:g})" for place in PLACES),
    ),
}
