"""A linear system with one slow and one fast variable, for which everything has a closed form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.optimize import minimize_scalar

from bayes_lrpe.data import Trajectory
from bayes_lrpe.simulation.impulse import Impulse
from bayes_lrpe.support.arguments import checked_count, checked_times
from bayes_lrpe.support.arrays import square_root
from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.errors import DataError, SimulationError
from bayes_lrpe.systems.arguments import (
    Amplitudes,
    Purpose,
    check_fields,
    force_at,
    forced_positions,
    impulses,
    positions,
    response_dataset,
    root_key,
)

_VARIABLES = ("x", "y")
_SLOWEST_DECAY, _FASTEST_DECAY = 1e-8, 100
"""Rate × lag. Beyond these an exponential is constant over all lags, or has vanished at the first."""
_PAPER_LAGS = tuple(n / 10 for n in range(1, 21))


@dataclass(frozen=True, kw_only=True)
class FastSlow:
    """A slow variable x, which is recorded, coupled to a fast variable y, which is not::

        dx = (a₁₁ x + a₁₂ y) dt + σₓ dWₓ,    dy = (a₂₁ x + a₂₂ y) dt / ε + σᵧ dWᵧ / √ε.

    Parameters
    ----------
    epsilon : float
        ε, the ratio of the time scales.
    a11, a12, a21, a22 : float
        The drift. The system must be stable, and a₂₂ negative.
    sigma_x, sigma_y : float
        The sizes of the noise.
    dt : float
        The time between samples. Sampling is exact at any `dt`.
    """

    epsilon: float = 0.15
    a11: float = -1.0
    a12: float = 1.0
    a21: float = -1.0
    a22: float = -1.0
    sigma_x: float = 2**0.5
    sigma_y: float = 2**0.5
    dt: float = 0.1

    def __post_init__(self) -> None:
        check_fields(self, positive=["epsilon", "sigma_x", "sigma_y", "dt"])
        if self.a22 >= 0 or np.trace(self._drift) >= 0 or self.a11 * self.a22 <= self.a12 * self.a21:
            raise DataError(
                f"{self!r} has no equilibrium, or no averaged dynamics. Choose a22 < 0, "
                "a11 a22 > a12 a21 and a11 + a22 / epsilon < 0."
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that `simulate` returns."""
        return _VARIABLES[:1]

    @property
    def _drift(self) -> np.ndarray:
        return np.array([[self.a11, self.a12], [self.a21 / self.epsilon, self.a22 / self.epsilon]])

    @property
    def _covariance(self) -> np.ndarray:
        noise = np.diag([self.sigma_x**2, self.sigma_y**2 / self.epsilon])
        return solve_continuous_lyapunov(self._drift, -noise)

    def simulate(
        self, n_samples: int, *, random_seed: int | None = None, progressbar: bool = False
    ) -> Trajectory:
        """Sample one equilibrium run of `x`, exactly. It is too quick to need `progressbar`."""
        x = np.empty(checked_count("n_samples", n_samples))
        rng = np.random.default_rng(root_key(random_seed, Purpose.RECORD))
        covariance, transition = self._covariance, expm(self.dt * self._drift)
        spread = square_root(covariance - transition @ covariance @ transition.T)
        state = square_root(covariance) @ rng.normal(size=2)
        for chunk in np.array_split(x, 1 + len(x) // 2**16):
            _iterate(state, transition, rng.normal(size=(len(chunk), 2)) @ spread.T, chunk)
        return Trajectory(x, self.dt, self.names)

    def autocovariance(self, times: ArrayLike) -> np.ndarray:
        """Return E[x(t) x(0)] = (exp(tA) Σ)₁₁, of shape (time,)."""
        return (expm(checked_times("times", times)[:, None, None] * self._drift) @ self._covariance)[:, 0, 0]

    def full_response(
        self,
        forcing: Amplitudes,
        times: ArrayLike,
        *,
        observables: str | Sequence[str] | None = None,
        n_paths: int | None = None,
        random_seed: int | None = None,
        executor: Any = None,
        progressbar: bool = False,
    ) -> xr.Dataset:
        """Return the exact response ∫₀ᵗ exp((t − s) A) f(s) ds to a forcing of `x`, `y` or both.

        The arguments and the result are those of the other systems. Nothing is simulated, so the last four
        arguments have no effect and `standard_error` is zero. A function of time is integrated adaptively,
        in steps of at most `dt`.
        """
        times = checked_times("times", times)
        observed = positions("observable", self.names if observables is None else observables, _VARIABLES)
        directions = np.eye(2)[:, forced_positions(forcing, _VARIABLES)]
        drift, initial, varying = self._drift, force_at(forcing, 0.0), impulses(forcing, times.max())
        constants = [0.0 if k in varying else value for k, value in enumerate(initial)]
        mean = (expm(times[:, None, None] * drift) - np.eye(2)) @ np.linalg.solve(
            drift, directions @ constants
        )
        for k, impulse in varying.items():
            mean += self._response_to(impulse, directions[:, k], times)
        mean = mean[:, observed]
        return response_dataset(mean, np.zeros_like(mean), times, [_VARIABLES[i] for i in observed])

    def _response_to(self, impulse: Impulse, direction: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Solve for the mean less the impulse, whose equation has a step where the force has a pulse."""
        drift = self._drift
        solution = solve_ivp(
            lambda time, rest: drift @ (rest + direction * impulse(time)),
            (0, times.max()),
            np.zeros(2),
            method="Radau",
            jac=drift,
            dense_output=True,
            max_step=self.dt,
            rtol=1e-9,
            atol=1e-10 * np.abs(impulse.totals).max(),
        )
        if not solution.success:
            raise SimulationError(f"The response of {self!r} diverged. Check that the forcing is bounded.")
        return solution.sol(times).T + impulse(times)[:, None] * direction

    def reductions(self, lags: ArrayLike = _PAPER_LAGS) -> pd.DataFrame:
        """Compare the paper's reductions to dX = b X dt + σ dW, whose autocovariance is −σ² exp(bt) / 2b.

        Parameters
        ----------
        lags : array_like, shape (lag,)
            The times at which the autocovariance is fitted and compared; by default 0.1, 0.2, …, 2.

        Returns
        -------
        pandas.DataFrame
            Columns `b`, `sigma_squared` and `largest_error`. The rows ``order 0`` (averaging) and
            ``order 1`` are expansions in ε. ``order infinity`` keeps the slow eigenvalue's term exactly, and
            is NaN unless the eigenvalues are real and distinct. ``least squares`` fits both parameters;
            ``least squares, variance held`` keeps the variance of x.
        """
        lags = checked_times("lags", lags)
        if len(np.unique(lags)) < 2:
            raise DataError("lags must hold at least two different times, to fit two parameters.")
        target, covariance = self.autocovariance(lags), self._covariance
        averaged = self.a11 - self.a12 * self.a21 / self.a22
        coupling = self.a12 * self.a21 / self.a22**2
        added_noise = (self.sigma_y * self.a12 / self.a22) ** 2 - 2 * self.sigma_x**2 * coupling
        rows = {
            "order 0": (averaged, self.sigma_x**2),
            "order 1": (
                averaged * (1 - self.epsilon * coupling),
                self.sigma_x**2 + self.epsilon * added_noise,
            ),
            "order infinity": (np.nan, np.nan),
            "least squares": _fit_exponential(lags, target, None),
            "least squares, variance held": _fit_exponential(lags, target, covariance[0, 0]),
        }
        fast, slow = np.sort(np.linalg.eigvals(self._drift))
        if fast.real < slow.real and not slow.imag:
            variance = (covariance[0, 0] * (fast - self.a11) - covariance[1, 0] * self.a12) / (fast - slow)
            rows["order infinity"] = (slow, -2 * slow * variance)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["b", "sigma_squared"])
        table["largest_error"] = [
            np.abs(noise / (-2 * b) * np.exp(b * lags) - target).max() if b < 0 else np.nan
            for b, noise in rows.values()
        ]
        return table.rename_axis("reduction")


def _fit_exponential(lags: np.ndarray, target: np.ndarray, variance: float | None) -> tuple[float, float]:
    """Return the b and σ² of the variance × exp(bt) nearest to `target`. A free variance enters linearly."""

    def fit(log_rate: float) -> tuple[float, float]:
        shape = np.exp(-np.exp(log_rate) * lags)
        scale = shape @ target / (shape @ shape) if variance is None else variance
        return np.sum((scale * shape - target) ** 2), scale

    grid = np.linspace(
        np.log(_SLOWEST_DECAY / lags.max()), np.log(_FASTEST_DECAY / lags[lags > 0].min()), 200
    )
    best = np.clip(np.argmin([fit(log_rate)[0] for log_rate in grid]), 1, len(grid) - 2)
    bounds = grid[best - 1], grid[best + 1]
    log_rate = minimize_scalar(lambda value: fit(value)[0], bounds=bounds, options={"xatol": 1e-12}).x
    return -np.exp(log_rate), 2 * np.exp(log_rate) * fit(log_rate)[1]


@jit()
def _iterate(state: np.ndarray, transition: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    x, y = state
    for i in range(len(out)):
        out[i] = x
        x, y = (
            transition[0, 0] * x + transition[0, 1] * y + noise[i, 0],
            transition[1, 0] * x + transition[1, 1] * y + noise[i, 1],
        )
    state[0], state[1] = x, y
