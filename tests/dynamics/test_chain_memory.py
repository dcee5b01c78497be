"""The chain's hidden tensions: the equilibrium that they keep, and the friction that they add."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import cumulative_simpson
from scipy.linalg import expm

import bayes_lrpe as lr
from bayes_lrpe.simulation.ensemble import Ensemble

SITES, DT = 4, 0.5
THETA = {
    "gamma": np.array([0.5, -0.1]),
    "memory_coupling": np.array([0.6, 0.4]),
    "memory_rate": np.array([0.3, 0.5]),
}


@pytest.fixture(scope="module")
def measured():
    """Any record with unequal temperatures serves, since only its equilibrium is used."""
    values = records_of_sites(np.random.default_rng(0))
    names = [f"{kind}{site + 1}" for kind in ("xi", "p") for site in range(SITES)]
    return lr.measure_response(lr.Trajectory(values, DT, names), lr.Chain(1, memory=2))


def records_of_sites(rng):
    noise = rng.standard_normal((20_001, 2 * SITES))
    values = (noise[1:] + noise[:-1]) * [1, 1, 1, 1, 0.7, 1.0, 1.4, 1.1]
    values[:, :SITES] -= values[:, :SITES].mean(axis=1, keepdims=True)
    return values


def test_the_noise_balances_the_friction(measured):
    model = measured.family.linearised(THETA, measured.moments)
    variances = model.covariance.diagonal()[SITES:]
    assert np.linalg.eigvalsh(model.noise)[0] > -1e-12
    np.testing.assert_allclose(model.noise[:SITES], 0, atol=1e-12)
    np.testing.assert_allclose(model.noise.diagonal()[SITES:] / variances, np.repeat([1.0, 0.6, 1.0], SITES))


def test_the_kernel_follows_the_closed_form_where_the_sites_are_gaussian(measured):
    ring = measured.family.model(THETA, measured.moments)
    linear, size = ring.linearised, 4 * SITES
    covariance = measured.family.equilibrium.covariance(measured.moments).diagonal()
    ring = replace(
        ring,
        potential=np.outer(0.5 / covariance[:SITES], [0, 1, 0, 0]),
        flux=0 * ring.flux,
        inverse_temperature=1 / covariance[SITES:],
        centre=0 * ring.centre,
        radius=20.0,
    )
    z = Ensemble(ring, 0.1, 1024, (0,)).record(np.eye(size), 200, 1, 0.0).astype(float)
    for lag in (0, 2):
        found = (
            z[..., lag:].reshape(size, -1) @ z[..., : 200 - lag].reshape(size, -1).T / (1024 * (200 - lag))
        )
        np.testing.assert_allclose(found, expm(-lag * linear.damping) @ linear.covariance, atol=0.03)


def test_the_running_integral_is_that_of_the_eliminated_variables(measured):
    damping = measured.family.linearised(THETA, measured.moments).damping
    temperatures = measured.family.equilibrium.covariance(measured.moments).diagonal()[SITES:]
    p, hidden, times = slice(SITES, 2 * SITES), slice(2 * SITES, None), np.linspace(0, 40, 401)
    kernel = -damping[p, hidden] @ expm(-times[:, None, None] * damping[hidden, hidden]) @ damping[hidden, p]
    integral = damping[p, p] + cumulative_simpson(kernel, x=times, axis=0, initial=0)
    expected = (integral[:, 0] * np.sqrt(temperatures / temperatures[0]))[:, :2] / DT
    found = measured.family.memory.integral(THETA, np.append(times[:-1], np.inf))
    np.testing.assert_allclose(found, expected, atol=1e-4)
