"""The calibration cases with memory: the total friction, and the kernel's integral at a few times."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from cases import Case, records

import bayes_lrpe as lr
from bayes_lrpe.inference.calibration import outcome

HEIGHTS, RATES = np.array([2.0, 0.4]), np.array([2.0, 0.2])
"""The kernel 2 exp(−2t) + 0.4 exp(−t/5), whose integral is 3."""
TIMES = np.array([1.0, 5.0, np.inf])
ROWS = ["integral to 1", "integral to 5", "total_friction"]


@dataclass(frozen=True)
class MemoryCase(Case):
    """`truth` is the kernel's integral up to each of `TIMES`."""


def memory_outcome(fit: lr.Fit, case: Case) -> np.ndarray:
    """`outcome` for the integral. Least squares has no error of its own here, and borrows the posterior's."""
    posterior, family = fit._posterior, fit.measured.family
    space = posterior.training.space
    u = fit._draws.coordinates(posterior)[::4]
    draws = np.array([family.memory.integral(space.values(place), TIMES / family.scaling.dt) for place in u])
    estimates = fit.memory_kernel(TIMES)["least_squares"].values
    return outcome(np.array(case.truth), draws, estimates, draws.std(axis=0))


def _case(make, dynamics, instantaneous: float = 0.0, n_records: int = 100) -> MemoryCase:
    truth = instantaneous - np.expm1(-np.outer(TIMES, RATES)) @ (HEIGHTS / RATES)
    return MemoryCase(make, dynamics, tuple(truth), n_records=n_records)


MEMORY_CASES = {
    "memory: harmonic": _case(
        partial(records.trap_with_memory, 1.0, HEIGHTS, RATES, 100_000, 0.25), lr.Langevin("x", memory=2)
    ),
    "memory: free": _case(
        partial(records.with_memory, 0, HEIGHTS, RATES, 100_000, 0.25),
        lr.Langevin("x", potential="free", memory=2),
    ),
    "memory: viscoelastic trap": _case(
        partial(records.viscoelastic_trap, 0.5, 0.5, HEIGHTS, RATES, 400_000, 0.05),
        lr.Overdamped("x", "harmonic", memory=2),
        instantaneous=0.5,
    ),
    "memory: two wells": _case(
        partial(records.with_memory, 2, HEIGHTS, RATES, 80_000, 0.25),
        lr.Langevin("x", potential="quartic", memory=2),
        n_records=40,
    ),
}
