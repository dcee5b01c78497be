"""Every model against a known answer. Warnings are errors, so each fit also passes all its checks."""

import numpy as np
import pytest
import records
from records import HIDDEN, assert_recovers, errors_from_positions, matrix_error, noise_error, rate_error

import bayes_lrpe as lr
from bayes_lrpe.simulation.ensemble import Ensemble

NOISY = lr.Measurement(noise=True)


def noise(size, level):
    return level * np.random.default_rng(99).standard_normal(size)


def chain_error(gamma, duration):
    """A site's momentum decays by the most damped wave, and by dephasing at up to the frequency 2 √(2 a₂)."""
    return rate_error(2 * np.abs(gamma).sum() - gamma[0] + 2 * np.sqrt(2 * 0.15), duration)


@pytest.mark.parametrize("gamma", [0.1, 1.0, 5.0])
@pytest.mark.parametrize(
    ("quadratic", "quartic"), [(1, 0), (1, 1), (-4, 4)], ids=["harmonic", "quartic", "wells"]
)
def test_oscillators(quadratic, quartic, gamma):
    data = records.anharmonic(quadratic, quartic, gamma, 40_000)
    fit = lr.fit(data, lr.Langevin("x", "v", "quartic" if quartic else "harmonic"), random_seed=1)
    # An anharmonic response also decays by dephasing, at up to the typical frequency √E[U″].
    dephasing = np.sqrt(quadratic + 3 * quartic * np.mean(data.segments[0][:, 0] ** 2)) if quartic else 0
    assert_recovers(fit, {"gamma": rate_error(gamma + dephasing, 4000)}, gamma=gamma)
    assert fit.compare().loc["gamma", "sd"] < 0.5 * gamma
    if quartic:
        assert fit.equilibrium["potential[x^4]"] == pytest.approx(quartic / 4, rel=0.25)


def test_linear_system_in_very_different_units():
    gamma, units = np.array([[0.3, -1.0], [0.8, 0.2]]), np.array([1e-9, 1e4])
    path = records.linear_path(gamma, [[1, 0.2], [0.2, 0.5]], 20_000, 0.1, seed=0)
    fit = lr.fit(lr.Trajectory((path + 50) * units, 0.1, ["a", "b"]), lr.Linear(), random_seed=1)
    error, ratios = matrix_error(np.diag([1, 0.5]), np.cov(path.T), 2000), np.outer(units, 1 / units)
    assert_recovers(fit, {"gamma": error * ratios}, gamma=gamma * ratios)
    assert list(fit.compare().index) == ["gamma[a, a]", "gamma[a, b]", "gamma[b, a]", "gamma[b, b]", "tau"]


@pytest.fixture(scope="module")
def coupled():
    """Two coordinates with a damping matrix that is not symmetric."""
    gamma, variance, stiffness = (
        np.array([[0.6, 0.3], [-0.1, 0.9]]),
        np.diag([1.0, 2.0]),
        np.array([[1, 0.3], [0.3, 1.5]]),
    )
    damping = np.block([[np.zeros((2, 2)), -np.eye(2)], [variance @ stiffness, gamma]])
    bath = np.pad(gamma @ variance + variance @ gamma.T, (2, 0))
    return (
        gamma,
        variance,
        lr.Trajectory(records.linear_path(damping, bath, 60_000, 0.2, 0), 0.2, list("xyuv")),
    )


@pytest.mark.parametrize("potential", ["harmonic", "quartic"])
def test_two_coordinates(coupled, potential):
    gamma, variance, data = coupled
    fit = lr.fit(data, lr.Langevin(["x", "y"], ["u", "v"], potential), random_seed=1)
    assert_recovers(fit, {"gamma": matrix_error(2 * gamma @ variance, variance, 12_000)}, gamma=gamma)


def test_two_coordinates_from_positions(coupled):
    gamma, variance, data = coupled
    fit = lr.fit(data, lr.Langevin(["x", "y"]), random_seed=1)
    spread = np.diag(variance) * rate_error(1 / np.diag(gamma), 12_000)  # of the mean square of a velocity
    errors = {
        "gamma": HIDDEN * matrix_error(2 * gamma @ variance, variance, 12_000),
        "velocity_variance": np.sqrt(np.outer(spread, spread)),
    }
    assert_recovers(fit, errors, gamma=gamma, velocity_variance=variance)


def test_positions_at_six_samples_per_period():
    fit = lr.fit(records.harmonic(dt=1.0), lr.Langevin("x"), random_seed=1)
    assert_recovers(fit, errors_from_positions(0.5, 20_000), gamma=0.5, frequency=1.0)


def test_positions_with_noise_and_exposure():
    frames = records.harmonic_path(0.5, 1_000_000, 0.02)[:, 0].reshape(-1, 25).mean(axis=1)
    data, instrument = lr.Trajectory(frames + noise(len(frames), 0.3), 0.5), lr.Measurement(True, 0.5)
    fit = lr.fit(data, lr.Langevin("x"), measurement=instrument, random_seed=1)
    errors = errors_from_positions(0.5, 20_000) | {"noise": noise_error(0.3, 1, 40_000)}
    assert_recovers(fit, errors, gamma=0.5, frequency=1.0, noise=0.3)
    assert fit.equilibrium["covariance[x, x]"] == pytest.approx(1.0, rel=0.05)


def test_noise_on_a_linear_system():
    gamma = np.array([[0.3, -1.0], [0.8, 0.2]])
    path, levels = records.linear_path(gamma, np.eye(2), 40_000, 0.1, seed=0), np.array([0.5, 0.2])
    data = lr.Trajectory(path + noise(path.shape, levels), 0.1)
    fit = lr.fit(data, lr.Linear(), measurement=NOISY, random_seed=1)
    errors = {
        "gamma": matrix_error(np.eye(2), np.cov(path.T), 4000),
        "noise": noise_error(levels, path.var(axis=0), 40_000),
    }
    assert_recovers(fit, errors, gamma=gamma, noise=levels)


def test_exposed_trap():
    data = lr.Trajectory(records.overdamped_path(1, 0, 1.0, 20_000, 0.5, 0, exposed=True), 0.5)
    fit = lr.fit(
        data, lr.Overdamped("x", "harmonic"), measurement=lr.Measurement(exposure=0.5), random_seed=1
    )
    assert_recovers(fit, {"diffusion": rate_error(1, 10_000)}, diffusion=1.0)
    assert fit.equilibrium["covariance[x, x]"] == pytest.approx(1.0, rel=0.05)


def test_overdamped_double_well_through_a_noisy_camera():
    x = records.overdamped_path(-4, 4, 1.0, 30_000, 0.05, 0, exposed=True, substeps=50)
    data = lr.Trajectory(x + noise(len(x), 0.25), 0.05)
    fit = lr.fit(data, lr.Overdamped("x"), measurement=lr.Measurement(True, 0.05), random_seed=1)
    # The record spans 1,500 · 0.75 times of the slowest decay, which is that of crossing the barrier.
    errors = {"diffusion": rate_error(1, 1500 * 0.75), "noise": noise_error(0.25, x.var(), 30_000)}
    assert_recovers(fit, errors, diffusion=1.0, noise=0.25)
    assert fit.equilibrium["potential[x^4]"] == pytest.approx(1.0, rel=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_free_diffusion(seed):
    walk = np.random.default_rng(seed).standard_normal(5000).cumsum()
    fit = lr.fit(lr.Trajectory(walk, 0.1), lr.Overdamped("x", "free"), random_seed=1)
    assert_recovers(fit, {"diffusion": 5 * np.sqrt(2 / 5000)}, diffusion=5.0)  # a variance of 5,000 steps


def test_free_diffusion_in_a_plane_with_noise_and_blur():
    diffusion = np.array([[1.0, 0.4], [0.4, 2.0]])
    steps = np.random.default_rng(0).multivariate_normal([0, 0], 2 * diffusion / 50, 500_000)
    frames = steps.cumsum(axis=0).reshape(-1, 50, 2).mean(axis=1) + noise((10_000, 2), 0.7)
    fit = lr.fit(
        lr.Trajectory(frames, 1.0),
        lr.Overdamped([0, 1], "free"),
        measurement=lr.Measurement(True, 1.0),
        random_seed=1,
    )
    variances = np.diff(frames, axis=0).var(axis=0)  # both are read from the covariances of the steps
    errors = {
        "diffusion": np.sqrt(2 / 10_000 * np.outer(variances, variances)),
        "noise": noise_error(0.7, variances, 10_000),
    }
    assert_recovers(fit, errors, diffusion=diffusion, noise=[0.7, 0.7])


@pytest.mark.parametrize("velocity", [None, "v"])
def test_free_flight(velocity):
    v = records.linear_path(0.5, 1.0, 600_000, 0.01, 0)[:, 0]
    data = lr.Trajectory(np.column_stack([0.01 * v.cumsum(), v])[::20], 0.2, ["x", "v"])
    fit = lr.fit(data, lr.Langevin("x", velocity, "free"), random_seed=1)
    assert_recovers(fit, {"gamma": rate_error(0.5, 6000)}, gamma=0.5)
    drift = fit.predict_response({"v": 0.1}, [20.0]).sel(observable="x", time=20)
    assert drift["lower"] < 0.2 * (20 - 2) < drift["upper"]


def test_two_modes_in_one_noisy_channel():
    modes = [
        records.harmonic_path(g, 60_000, 0.2, k, w)[:, 0] for k, (g, w) in enumerate([(0.1, 2.0), (0.2, 1.0)])
    ]
    data = lr.Trajectory(sum(modes) + noise(60_000, 1.0), 0.2)
    fit = lr.fit(data, lr.Langevin(0, modes=2), measurement=NOISY, random_seed=1)
    errors = errors_from_positions([0.2, 0.1], 12_000) | {
        "variance_ratio": 0.25 * np.hypot(*rate_error([1 / 0.2, 1 / 0.1], 12_000)),
        "noise": noise_error(1.0, 1.25, 60_000),
    }
    assert_recovers(fit, errors, gamma=[0.2, 0.1], frequency=[1.0, 2.0], variance_ratio=0.25, noise=1.0)


def test_short_runs_and_missing_samples():
    path = records.harmonic_path(0.5, 200_000)
    runs = lr.Trajectory([path[k : k + 25] for k in range(0, len(path), 400)], 0.1, ["x", "v"])
    assert_recovers(
        lr.fit(runs, lr.Langevin("x", "v"), random_seed=1), {"gamma": rate_error(0.5, 500 * 2.4)}, gamma=0.5
    )
    holes = np.where(np.random.default_rng(0).random(50_000) < 0.1, np.nan, path[::4, 0])
    fit = lr.fit(lr.Trajectory(holes, 0.4), lr.Langevin("x"), random_seed=1)
    duration = 20_000 * 0.9 ** (fit.lags[-1] / 0.4)  # no pair spans a gap
    assert_recovers(fit, errors_from_positions(0.5, duration), gamma=0.5, frequency=1.0)


@pytest.mark.parametrize(
    ("gamma", "model"),
    [([1.0, -0.25, -0.08], lr.Chain(isothermal=True)), ([0.8, 0.2], lr.Chain(bandwidth=1))],
    ids=["pooled", "per site"],
)
def test_chain(gamma, model):
    fit = lr.fit(
        records.ring(gamma, 40_000, 0.1, 0, sites=10 if model.isothermal else 8), model, random_seed=1
    )
    assert_recovers(fit, {"gamma": chain_error(gamma, 4000)}, gamma=gamma)
    assert fit.equilibrium.iloc[0] == pytest.approx(0.025, rel=0.06)


def test_a_constrained_chain_is_unbiased_on_a_long_record():
    gamma = [1.0, -0.25, -0.08]
    model = lr.Chain(isothermal=True, constrained=True)
    fit = lr.fit(records.ring(gamma, 400_000, 0.1, 0, sites=6), model, random_seed=1)
    assert_recovers(fit, {"gamma": chain_error(gamma, 40_000)}, gamma=gamma)
    assert fit.equilibrium["a2"] == pytest.approx(0.15, rel=0.02)  # the paper's method gives 0.18


def test_a_constrained_chain_has_the_stretches_of_unequal_sites():
    data = lr.systems.LennardJonesChain(n_particles=60, temperature_amplitude=0.15).simulate(
        100_000, random_seed=1
    )
    measured, recorded = (
        lr.measure_response(data, lr.Chain(constrained=True)),
        np.vstack(data.segments)[:, :6],
    )
    model = measured.family.model({"gamma": np.array([0.05, 0, 0])}, measured.moments)
    simulated = Ensemble(model, 1.0, 1024, (0,)).record(np.eye(6, 12), 200, 50, 0.0).reshape(6, -1)
    simulated = simulated * measured.family.scaling.scale[0]
    np.testing.assert_allclose(simulated.var(axis=1), recorded.var(axis=0), rtol=0.03)
    np.testing.assert_allclose(simulated.mean(axis=1), recorded.mean(axis=0), atol=0.03 * recorded.std())


def test_chain_with_detector_noise():
    data = records.ring([0.8], 40_000, 0.1, 0, sites=12)
    noisy = lr.Trajectory(data.segments[0] + noise((40_000, 24), 0.05), 0.1, data.names)
    fit = lr.fit(noisy, lr.Chain(bandwidth=0, isothermal=True), measurement=NOISY, effort=0.25, random_seed=1)
    variances = data.segments[0][:, [0, 12]].var(axis=0)
    # Here ξ is fitted too. Its longest wave relaxes in 10, so the record spans 400 correlation times.
    # The lags start far from zero, so the noise too is known from that many, and not from every sample.
    errors = {"gamma": 0.8 * rate_error(1, 400), "noise": noise_error(0.05, variances, 400)}
    assert_recovers(fit, errors, gamma=0.8, noise=[0.05, 0.05])


def test_sde_with_a_hidden_velocity(oscillator):
    model = lr.SDE(
        lambda x, v, gamma, stiffness: (v, -gamma * v - stiffness * x),
        lambda sigma: (0, sigma),
        variables=["x", "v"],
        parameters={"gamma": (0.05, 5), "stiffness": (0.1, 5), "sigma": (0.1, 5)},
        hidden=["v"],
    )
    # The stiffness is ω², and σ² is γ times a variance whose relative error is that of γ.
    errors = dict.fromkeys(["gamma", "stiffness", "sigma"], HIDDEN * rate_error(0.5, 2000))
    assert_recovers(lr.fit(oscillator, model, random_seed=1), errors, gamma=0.5, stiffness=1.0, sigma=1.0)


@pytest.mark.parametrize(
    ("drift", "message"),
    [
        (lambda x, a: -a * float(str(x)), "numba cannot compile the SDE's drift"),
        (lambda x, a: (x, a), "one entry for each"),
        (lambda x, a: x + a + {}["missing"], "drift function failed"),
    ],
)
def test_a_bad_function_gets_a_readable_error(oscillator, drift, message):
    with pytest.raises(lr.DataError, match=message):
        lr.fit(oscillator, lr.SDE(drift, lambda: 1.0, ["x"], {"a": (0.1, 2)}), random_seed=1)
