"""Test records from integrators that share no code with the package."""

import numpy as np
from numba import njit
from scipy.linalg import block_diag, circulant, expm, null_space, solve_continuous_lyapunov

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
def _baoab_with_bath(barrier, decay, spread, n, n_discarded, substeps, h, rng):
    size = len(decay)
    out, x, u, new = np.empty((n, 2)), 1.0, rng.standard_normal(size), np.zeros(size)
    for t in range(-n_discarded, n):
        for _ in range(substeps):
            u[0] -= 2 * h * barrier * x * (x * x - 1)
            x += 0.5 * h * u[0]
            new[:] = 0.0
            for j in range(size):
                normal = rng.standard_normal()
                for i in range(size):
                    new[i] += decay[i, j] * u[j] + spread[i, j] * normal
            for i in range(size):
                u[i] = new[i]
            x += 0.5 * h * u[0]
            u[0] -= 2 * h * barrier * x * (x * x - 1)
        out[max(t, 0)] = x, u[0]
    return out


def with_memory(barrier, amplitudes, rates, n, dt, seed):
    """U = barrier (x² − 1)² with the friction kernel Σ amplitude · exp(−rate t), at kT = m = 1.

    Each exponential is one variable s of unit variance, with dv = … + √amplitude s dt and
    ds = −(√amplitude v + rate s) dt + √(2 rate) dW. That linear part is solved exactly within each step.
    With no barrier the particle is free.
    """
    amplitudes, rates = np.atleast_1d(amplitudes).astype(float), np.atleast_1d(rates).astype(float)
    damping = np.diag([0.0, *rates])
    damping[0, 1:], damping[1:, 0] = -np.sqrt(amplitudes), np.sqrt(amplitudes)
    frequency = np.sqrt(8 * barrier + amplitudes.sum())
    substeps = int(np.ceil(dt * frequency / 0.05))  # the splitting's bias is then under 10⁻³
    decay = expm(-damping * dt / substeps)
    variances, axes = np.linalg.eigh(np.eye(len(decay)) - decay @ decay.T)
    spread = axes * np.sqrt(np.maximum(variances, 0))
    friction = np.sum(amplitudes / rates)
    n_discarded = int((50 + 20 / rates.min() + 20 * friction + 20 / friction) / dt)
    rng = np.random.default_rng(seed)
    path = _baoab_with_bath(float(barrier), decay, spread, n, n_discarded, substeps, dt / substeps, rng)
    return lr.Trajectory(path, dt, ["x", "v"])


def trap_with_memory(frequency, amplitudes, rates, n, dt, seed):
    """The same bath in a harmonic potential, sampled exactly."""
    damping = np.diag([0.0, 0.0, *rates])
    noise = 2 * damping
    damping[0, 1], damping[1, 0] = -1.0, frequency**2
    damping[1, 2:], damping[2:, 1] = -np.sqrt(amplitudes), np.sqrt(amplitudes)
    return lr.Trajectory(linear_path(damping, noise, n, dt, seed)[:, :2], dt, ["x", "v"])


def viscoelastic_trap(stiffness, friction, moduli, rates, n, dt, seed):
    """An overdamped bead at kT = 1, with the kernel friction · δ(t) + Σ modulus · exp(−rate t).

    Each exponential is a spring of that modulus to another bead, whose friction is modulus / rate.
    """
    springs = np.diag([stiffness + np.sum(moduli), *moduli])
    springs[0, 1:] = springs[1:, 0] = np.negative(moduli)
    mobility = np.diag([1 / friction, *np.divide(rates, moduli)])
    return lr.Trajectory(linear_path(mobility @ springs, 2 * mobility, n, dt, seed)[:, :1], dt, ["x"])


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


@njit(cache=True)
def _ring(potential, decay, spread, n, h, rng):
    sites = len(decay)
    out, xi, p, new = np.empty((n, 2 * sites)), np.zeros(sites), np.zeros(sites), np.zeros(sites)
    for t in range(-int(50 / h), n):
        for substep in range(2):
            for half in range(2):
                for i in range(sites):
                    xi[i] += 0.5 * h * (p[(i + 1) % sites] - p[i])
                for i in range(sites * (1 - half)):
                    tension = xi[i] * (
                        2 * potential[0] + xi[i] * (3 * potential[1] + xi[i] * 4 * potential[2])
                    )
                    p[i] += h * tension
                    p[(i + 1) % sites] -= h * tension
            if substep == 0:  # the bath acts over two steps, in the middle of them
                new[:] = 0.0
                for j in range(sites):
                    normal = rng.standard_normal()
                    for i in range(sites):
                        new[i] += decay[i, j] * p[j] + spread[i, j] * normal
                p[:] = new
        out[max(t, 0), :sites], out[max(t, 0), sites:] = xi, p
    return out


def ring(gamma, n, dt, seed, sites=10, temperature=0.025, potential=(0.15, -0.08, 0.03)):
    """The isothermal `Chain` model, with potential a₂ξ² + a₃ξ³ + a₄ξ⁴, by splitting rather than Heun."""
    row = np.zeros(sites)
    row[np.arange(len(gamma))] = row[-np.arange(len(gamma))] = gamma
    decay = expm(-circulant(row) * dt)
    spread = np.linalg.cholesky(temperature * (np.eye(sites) - decay @ decay.T))
    path = _ring(np.array(potential), decay, spread, n, dt / 2, np.random.default_rng(seed))
    return lr.Trajectory(path, dt, [f"{kind}{i + 1}" for kind in ("xi", "p") for i in range(sites)])


def ring_with_memory(gamma, coupling, rate, n, dt, seed, sites=4):
    """Exact samples of a harmonic ring at kT = m = 1, with a tension on each stretch that relaxes at `rate`.

    Its total friction is gamma + 2 coupling² / rate on a block, and −coupling² / rate on each neighbour.
    """
    one, zero = np.eye(sites), np.zeros((sites, sites))
    stretching = np.roll(one, 1, axis=1) - one
    damping = np.block(
        [
            [zero, -stretching, zero],
            [stretching.T, gamma * one, coupling * stretching.T],
            [zero, -coupling * stretching, rate * one],
        ]
    )
    basis = block_diag(null_space(np.ones((1, sites))), one, one)  # the stretches sum to zero
    reduced = basis.T @ damping @ basis
    path = linear_path(reduced, reduced + reduced.T, n, dt, seed) @ basis[: 2 * sites].T
    return lr.Trajectory(path, dt, [f"{kind}{i + 1}" for kind in ("xi", "p") for i in range(sites)])


def rate_error(rate, duration):
    """The least standard error of a damping or a rate of decay: that of maximum likelihood."""
    return np.sqrt(2 * np.asarray(rate) / duration)


def matrix_error(noise, covariance, duration):
    """The same for each entry of Γ in dX = −Γ X dt + dW, with Cov(dW) = noise dt and Cov(X) = covariance."""
    return np.sqrt(np.outer(np.diag(noise), np.diag(np.linalg.inv(covariance))) / duration)


def errors_from_positions(gamma, duration):
    """Those of an oscillator whose velocity is hidden. Its frequency is known twice as well as its width."""
    error = HIDDEN * rate_error(gamma, duration)
    return {"gamma": error, "frequency": error / 2}


def noise_error(level, signal_variance, n):
    """The error of a detector's noise, if its variance is known as well as that of n independent samples."""
    level = np.asarray(level)
    return (signal_variance + level**2) * np.sqrt(2 / n) / (2 * level)


HIDDEN = np.sqrt(2)
"""What an error grows by if only the positions are seen, which are half of the state."""
MARGIN = 2
"""How far a stated error may exceed theory's. Least squares on a dozen lags loses a fifth to a half against
maximum likelihood, and a jackknife knows an error only to a tenth."""


def assert_recovers(fit, errors=None, **truth):
    """The harness for every model: the truth within three standard deviations, a narrow spread, convergence.

    `errors` maps each parameter to the standard error that theory expects. Without it, each must be known
    nearly as well as the record's slowest rate: to √(2/N) of its size in N correlation times.
    """
    table = fit.compare()
    if errors is None:
        share = rate_error(1, fit.checks.loc["record_length", "value"])
        errors = {name: share * np.abs(value).max() for name, value in truth.items()}
    for name, value in truth.items():
        rows = table[[label.partition("[")[0] == name for label in table.index]]
        assert len(rows) == np.size(value), name
        np.testing.assert_array_less(np.abs(rows["mean"] - np.ravel(value)), 3 * rows["sd"])
        np.testing.assert_array_less(
            np.abs(rows["least_squares"] - np.ravel(value)), 3.5 * rows["least_squares_se"]
        )
        for spread in ("sd", "least_squares_se"):
            ratios = rows[spread].values / np.ravel(errors[name])
            assert ratios.max() < MARGIN, f"The {spread} of {name} is {ratios} times what theory expects."
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert not fit.idata.sample_stats["diverging"].any()
