"""Test records from integrators that share no code with the package."""

import numpy as np
from numba import njit
from scipy.linalg import expm, solve_continuous_lyapunov

import bayes_lrpe as lr


@njit(cache=True)
def _iterate(propagator, kicks, start):
    out = np.empty_like(kicks)
    state = start.copy()
    for t in range(len(kicks)):
        for i in range(len(state)):
            out[t, i] = kicks[t, i]
            for j in range(len(state)):
                out[t, i] += propagator[i, j] * state[j]
        state[:] = out[t]
    return out


def linear_path(damping, noise, n, dt, seed):
    """Exact samples of dX = −damping X dt + dW, with Cov(dW) = noise dt, started at equilibrium."""
    rng = np.random.default_rng(seed)
    damping, noise = np.atleast_2d(damping).astype(float), np.atleast_2d(noise).astype(float)
    covariance = solve_continuous_lyapunov(damping, noise)
    propagator = expm(-damping * dt)
    spread = np.linalg.cholesky(covariance - propagator @ covariance @ propagator.T)
    start = np.linalg.cholesky(covariance) @ rng.standard_normal(len(damping))
    return _iterate(propagator, rng.standard_normal((n, len(damping))) @ spread.T, start)


def harmonic_path(gamma=0.5, n=20_000, dt=0.1, seed=0, frequency=1.0):
    """Position and velocity of an oscillator whose velocity has unit variance."""
    return linear_path([[0, -1], [frequency**2, gamma]], np.diag([0, 2 * gamma]), n, dt, seed)


def harmonic(gamma=0.5, n=20_000, dt=0.1, seed=0):
    return lr.Trajectory(harmonic_path(gamma, n, dt, seed), dt, ["x", "v"])


@njit(cache=True)
def _baoab(quadratic, quartic, gamma, n, dt, substeps, rng):
    h = dt / substeps
    decay = np.exp(-gamma * h)
    out, x, v = np.empty((n, 2)), 1.0, 0.0
    for t in range(-int((50 + 20 / gamma + 20 * gamma) / dt), n):
        for _ in range(substeps):
            v -= 0.5 * h * x * (quadratic + quartic * x * x)
            x += 0.5 * h * v
            v = decay * v + np.sqrt(1 - decay**2) * rng.standard_normal()
            x += 0.5 * h * v
            v -= 0.5 * h * x * (quadratic + quartic * x * x)
        out[max(t, 0)] = x, v
    return out


def anharmonic(quadratic, quartic, gamma=0.5, n=20_000, dt=0.1, seed=0):
    """An oscillator at unit temperature in the potential quadratic x²/2 + quartic x⁴/4."""
    path = _baoab(float(quadratic), float(quartic), float(gamma), n, dt, 10, np.random.default_rng(seed))
    return lr.Trajectory(path, dt, ["x", "v"])


def double_well(gamma=0.5, n=20_000, dt=0.1, seed=0):
    """Wells at ±1, with a barrier of 1 kT."""
    return anharmonic(-4.0, 4.0, gamma, n, dt, seed)


@njit(cache=True)
def _euler(quadratic, quartic, diffusion, n, h, rng):
    out, x = np.empty(n), 1.0
    for t in range(-int(20 / diffusion / h), n):
        x += (
            -h * diffusion * x * (quadratic + quartic * x * x)
            + np.sqrt(2 * diffusion * h) * rng.standard_normal()
        )
        out[max(t, 0)] = x
    return out


def overdamped_path(quadratic, quartic, diffusion, n, dt, seed, exposed=False, substeps=100):
    """Brownian motion in the same potential by small Euler steps; `exposed` averages over each frame."""
    rng = np.random.default_rng(seed)
    frames = _euler(
        float(quadratic), float(quartic), float(diffusion), n * substeps, dt / substeps, rng
    ).reshape(n, -1)
    return frames.mean(axis=1) if exposed else frames[:, -1]
