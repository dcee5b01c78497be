"""The Kuramoto–Sivashinsky equation, seen through its first Fourier modes."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numba import njit

from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import aligned_empty, loader, store
from bayes_lrpe.systems.arguments import check_fields
from bayes_lrpe.systems.ensemble import Drive, EnsembleSystem

LANES = 32
load = loader(LANES)


@dataclass(frozen=True, kw_only=True)
class KuramotoSivashinsky(EnsembleSystem):
    """The chaotic equation ∂ₜu = −∂ₓ²u − ∂ₓ⁴u − u ∂ₓu on a ring, truncated to the modes |k| < N/2.

    With qₖ = 2πk/L, u₀ = 0 and u₋ₖ = conj(uₖ), the Fourier coefficients (a transform divided by N) follow::

        duₖ/dt = (qₖ² − qₖ⁴) uₖ − (i qₖ / 2) Σₗ uₗ uₖ₋ₗ.

    The columns are ``u1_re``, ``u1_im``, ``u2_re``, ``u2_im``, …, then ``g_re`` and ``g_im``. g is the part
    of du₁/dt that u₁ and u₂ leave unexplained, extracted from the samples with a forward difference::

        g(t) = (u₁(t + dt) − u₁(t)) / dt − (q₁² − q₁⁴) u₁(t) + i q₁ conj(u₁(t)) u₂(t).

    `full_response` can force and observe every mode, recorded or not, but not g.

    Parameters
    ----------
    n_grid : int
        N, which is even. The sum is evaluated directly, with no aliasing, at a cost that grows as N².
    length : float
        L. The default is 2π/√0.085.
    n_modes : int
        The number of modes that `simulate` records, two or more.
    step : float
        The longest step of the integrator, the fourth-order exponential Runge–Kutta method ETDRK4.
    dt : float
        The time between samples.
    """

    n_grid: int = 48
    length: float = 2 * math.pi / math.sqrt(0.085)
    n_modes: int = 2
    step: float = 0.1
    dt: float = 0.1

    _LANES = LANES
    _DEFAULT_PATHS = 98_304

    def __post_init__(self) -> None:
        check_fields(self, positive=["length", "step", "dt"])
        if self.length <= 2 * math.pi:
            raise DataError(f"length must exceed 2π, or every mode decays to zero; it is {self.length}.")
        if self.n_grid % 2 or self._wavenumbers.max(initial=0) < 2:
            raise DataError(
                f"n_grid ({self.n_grid}) must be even, and large enough to hold the damped modes: at least "
                f"{2 * math.ceil(self.length / math.pi) + 2} at this length."
            )
        if not 2 <= self.n_modes < self.n_grid // 2:
            raise DataError(f"n_modes must be from 2 to {self.n_grid // 2 - 1}, not {self.n_modes}.")

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that `simulate` returns."""
        return (*self._variables[: 2 * self.n_modes], "g_re", "g_im")

    @property
    def _variables(self) -> tuple[str, ...]:
        return tuple(f"u{mode}_{part}" for mode in range(1, self.n_grid // 2) for part in ("re", "im"))

    @property
    def _forceable(self) -> tuple[str, ...]:
        return self._variables

    @property
    def _wavenumbers(self) -> np.ndarray:
        return 2 * np.pi * np.arange(1, self.n_grid // 2) / self.length

    @property
    def _correlation_time(self) -> float:
        """About that of u₁, which relaxes by diffusion."""
        return max(20.0, 0.04 * self.length**2)

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The weights of ETDRK4, of shape (6, variable), as in Kassam and Trefethen (2005).

        Each is a mean over a circle in the complex plane, because the formulas cancel near a rate of zero.
        """
        step, rate = self._step, np.repeat(self._wavenumbers**2 - self._wavenumbers**4, 2)
        z = step * rate[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
        growth = np.exp(z)
        weights = [
            (np.exp(z / 2) - 1) / z,
            (-4 - z + growth * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + growth * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + growth * (4 - z)) / z**3,
        ]
        changes = np.expm1(np.outer([step, step / 2], rate))
        return np.vstack([changes, step * np.mean(weights, axis=-1).real])

    def _initial_state(self, rng: np.random.Generator, n_replicas: int) -> np.ndarray:
        """Return a small disturbance of the unstable modes, of shape (variable, replica)."""
        unstable = np.repeat(self._wavenumbers < 1, 2)[:, None]
        return 0.1 * unstable * rng.normal(size=(len(unstable), LANES))

    def _integrate(self, states: np.ndarray, key: np.uint64, stops: np.ndarray, drive: Drive) -> np.ndarray:
        real = states.dtype.type
        weights, wavenumbers = self._coefficients.astype(real), self._wavenumbers.astype(real)
        record = np.empty((len(states), len(stops), *states.shape[1:]), real)
        for number, targets in enumerate([drive.targets[:0], drive.targets][: len(states)]):
            _run(states[number], stops, weights, wavenumbers, targets, drive.values, record[number])
        return record.swapaxes(0, 1)

    def _columns(self, record: np.ndarray) -> np.ndarray:
        u1, u2 = (record[:, 2 * mode].astype(float) + 1j * record[:, 2 * mode + 1] for mode in (0, 1))
        q = self._wavenumbers[0]
        resolved = (q**2 - q**4) * u1 - 1j * q * u1.conj() * u2
        g = (np.diff(u1, axis=0) / self.dt - resolved[:-1])[:, None]
        return np.concatenate([record[:-1, : 2 * self.n_modes], g.real, g.imag], axis=1)


@jit()
def _run(
    state: np.ndarray,
    stops: np.ndarray,
    weights: np.ndarray,
    wavenumbers: np.ndarray,
    targets: np.ndarray,
    forces: np.ndarray,
    record: np.ndarray,
) -> None:
    """Integrate `state`, of shape (variable, replica), with `forces` given at every half step."""
    work = aligned_empty(5 * state.size, state.dtype).reshape(5, len(state), LANES)
    u, stage, last, drift, change = work[0], work[1], work[2], work[3], work[4]
    _copy(state, u)
    done = 0
    for stop in range(len(stops)):
        for step in range(done, stops[stop]):
            for number in range(4):
                _advection(stage if number else u, wavenumbers, drift)
                for force, target in enumerate(targets):
                    store(drift, target, forces[2 * step + (number + 1) // 2, force] + load(drift, target))
                _next_stage(number, weights, u, drift, stage, last, change)
        done = stops[stop]
        _copy(u, record[stop])
    _copy(u, state)


@njit(forceinline=True)
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for row in range(len(source)):
        store(target, row, load(source, row))


@njit(forceinline=True)
def _next_stage(
    number: int,
    weights: np.ndarray,
    u: np.ndarray,
    drift: np.ndarray,
    stage: np.ndarray,
    last: np.ndarray,
    change: np.ndarray,
) -> None:
    """Use the drift at one stage of ETDRK4: add it to the step's `change`, and set the next `stage`.

    `last` holds the part of the last stage that the first one determines.
    """
    for i in range(len(u)):
        whole, half, gain = weights[0, i], weights[1, i], weights[2, i]
        start, slope = load(u, i), load(drift, i)
        earlier = load(change, i) if number else whole * start
        total = earlier + weights[3 + (number + 1) // 2, i] * slope
        store(change, i, total)
        if number < 2:
            middle = start + half * start + gain * slope
            store(stage, i, middle)
            if number == 0:
                store(last, i, middle + half * middle - gain * slope)
        elif number == 2:
            store(stage, i, load(last, i) + 2.0 * gain * slope)
        else:
            store(u, i, start + total)


@njit(forceinline=True)
def _advection(u: np.ndarray, wavenumbers: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to −i qₖ (½ Σₗ uₗ uₖ₋ₗ), taking each pair of modes once."""
    n_modes = len(wavenumbers)
    for k in range(1, n_modes + 1):
        # Four sums, of re·re, im·im, re·im and im·re, because each addition waits for the one before it.
        a, b = _mode(u, (k + 1) // 2)
        weight = 0.0 if k % 2 else 0.5
        rr, ii, ri, ir = weight * a * a, weight * b * b, weight * a * b, weight * b * a
        for mode in range(1, (k + 1) // 2):
            (a, b), (c, d) = _mode(u, mode), _mode(u, k - mode)
            rr, ii, ri, ir = rr + a * c, ii + b * d, ri + a * d, ir + b * c
        for mode in range(1, n_modes - k + 1):  # the mode's negative, which is its conjugate
            (a, b), (c, d) = _mode(u, mode), _mode(u, k + mode)
            rr, ii, ri, ir = rr + a * c, ii - b * d, ri + a * d, ir - b * c
        store(out, 2 * k - 2, wavenumbers[k - 1] * (ri + ir))
        store(out, 2 * k - 1, wavenumbers[k - 1] * (ii - rr))


@njit(forceinline=True)
def _mode(u: np.ndarray, k: int) -> tuple[Any, Any]:
    return load(u, 2 * k - 2), load(u, 2 * k - 1)
