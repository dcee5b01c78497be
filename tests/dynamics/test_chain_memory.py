"""The chain's hidden tensions: the equilibrium that they keep, and the friction that they add."""

from dataclasses import replace

import numpy as np
import pytest
import records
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


@pytest.mark.filterwarnings("ignore:Check surrogate_error")
@pytest.mark.parametrize("memory", [1, 2])
def test_the_total_friction_is_recovered_even_with_a_hidden_variable_to_spare(memory):
    data = records.ring_with_memory(0.5, 0.8, 1.0, 200_000, 0.25, seed=0)
    dynamics = lr.Chain(1, isothermal=True, constrained=True, memory=memory)
    totals = lr.fit(data, dynamics, effort=0.3, surrogate_order=2, random_seed=1).derived()
    np.testing.assert_array_less(np.abs(totals["mean"] - [1.78, -0.64]), 3 * totals["sd"])
    np.testing.assert_array_less(totals["sd"] / np.abs(totals["mean"]), 0.1)
    np.testing.assert_allclose(totals["least_squares_se"], totals["sd"], rtol=0.4)


@pytest.mark.parametrize(
    ("settings", "has_flux"), [({}, True), ({"memory": 1}, False), ({"memory": 1, "heat_flux": True}, True)]
)
def test_only_the_papers_model_has_the_flux_terms_by_default(settings, has_flux):
    values = records_of_sites(np.random.default_rng(0))
    values[:, SITES:] += 0.3 * values[:, :SITES]
    names = [f"{kind}{site + 1}" for kind in ("xi", "p") for site in range(SITES)]
    measured = lr.measure_response(lr.Trajectory(values, DT, names), lr.Chain(1, **settings))
    one_tension = THETA | {name: THETA[name][:1] for name in ("memory_coupling", "memory_rate")}
    assert measured.family.model(one_tension, measured.moments).flux.any() == has_flux
