import numpy as np
import pytest
import records
from scipy import integrate, linalg

import bayes_lrpe as lr

TIMES = np.array([0.0, 0.7, 3.0, 8.0, 20.0])


def solved(gamma, stiffness, force):
    def slope(t, y):
        return y[1], force(t) - gamma * y[1] - stiffness * y[0]

    return integrate.solve_ivp(slope, (0, 20), [0, 0], t_eval=TIMES, rtol=1e-9, atol=1e-12, max_step=0.02).y.T


@pytest.mark.parametrize(
    "force",
    [lambda t: 0.1, lambda t: 0.1 * np.sin(5 * t), lambda t: 0.1 if t < 1.234 else 0.0],
    ids=["constant", "sine", "pulse"],
)
def test_linear_prediction_solves_the_fitted_equation(oscillator_fit, force):
    predicted, values = oscillator_fit.predict_response({"v": force}, TIMES), oscillator_fit.equilibrium
    stiffness = values["covariance[v, v]"] / values["covariance[x, x]"]
    expected = solved(oscillator_fit.compare().loc["gamma", "least_squares"], stiffness, force)
    np.testing.assert_allclose(predicted["least_squares"], expected, atol=3e-3 * np.abs(expected).max())
    assert predicted["mean"].dims == ("time", "observable")
    assert np.all(
        (predicted["lower"] <= predicted["mean"] + 1e-12) & (predicted["mean"] <= predicted["upper"] + 1e-12)
    )
    assert list(predicted["beyond_fitted_lags"].values) == [False, False, False, True, True]


def test_the_band_carries_the_equilibriums_uncertainty(oscillator):
    # The static displacement is f/ω², whatever γ is; ω² has variance 2γ/T over a record of length T.
    fit = lr.fit(oscillator, lr.Langevin("x", "v"), model_error="none", random_seed=1)
    static = fit.predict_response({"v": 1.0}, [100.0]).sel(observable="x", time=100)
    assert float(static["upper"] - static["lower"]) / (2 * 1.645) == pytest.approx(
        np.sqrt(1 / 2000), rel=0.25
    )


def test_a_hidden_velocity_can_be_forced_in_any_units(oscillator):
    data = lr.Trajectory(1e-9 * oscillator.segments[0][:, 0], 1e-7)
    predicted = lr.fit(data, lr.Langevin("x"), random_seed=1).predict_response(
        {"v": 0.1 * 1e-9 / 1e-12}, 1e-6 * TIMES
    )
    np.testing.assert_allclose(
        predicted["mean"].sel(observable="x") / 1e-9, solved(0.5, 1, lambda t: 0.1)[:, 0], atol=0.01
    )


def test_the_band_of_a_wrong_model_holds_the_marginal_response_but_not_the_full_one():
    """x alone cannot show how the hidden y takes up a force, so the full response is larger at all times."""
    system, times = lr.systems.FastSlow(epsilon=0.15), np.linspace(0.5, 6, 12)
    data = system.simulate(1_000_000, random_seed=0)
    fit = lr.fit(data, lr.Linear(), lags=0.1 * np.arange(1, 21), random_seed=1)
    band = fit.predict_response({"x": 0.5}, times).sel(observable="x")
    lower, mean, upper = (band[name].values for name in ("lower", "mean", "upper"))

    drift = np.array([[-1, 1], [-1 / 0.15, -1 / 0.15]])
    covariance = linalg.solve_continuous_lyapunov(
        drift, -np.diag([system.sigma_x**2, system.sigma_y**2 / 0.15])
    )
    integrals = np.array([0.5 * np.linalg.solve(drift, linalg.expm(t * drift) - np.eye(2)) for t in times])
    full, marginal = integrals[:, 0, 0], integrals[:, 0] @ covariance[:, 0] / covariance[0, 0]

    assert np.all((lower < marginal) & (marginal < upper))
    assert np.all((mean > 0.88 * full) & (mean < 0.95 * full))
    assert np.all(upper[times <= 2.5] < full[times <= 2.5])
    assert np.all(full[times >= 3.5] < upper[times >= 3.5])
    assert np.all(np.diff((upper - lower)[times >= 2]) > 0)  # beyond the fitted lags


def test_a_strong_force_gives_the_nonlinear_response():
    data = lr.Trajectory(records.overdamped_path(-4, 4, 1.0, 30_000, 0.05, 0, substeps=30), 0.05)
    fit = lr.fit(data, lr.Overdamped("x"), random_seed=1)
    x = np.linspace(-4, 4, 4001)
    potential = sum(
        fit.equilibrium[f"potential[x{power}]"] * x**k for k, power in enumerate(["", "^2", "^3", "^4"], 1)
    )
    diffusion = fit.compare().loc["diffusion", "least_squares"]

    def shift(work, observable):
        return np.average(observable, weights=np.exp(work / diffusion - potential)) - np.average(
            observable, weights=np.exp(-potential)
        )

    tilted = fit.predict_response({"x": 2.0}, [6.0], effort=0.2)
    assert tilted["least_squares"].item() == pytest.approx(shift(2 * x, x), rel=0.03)
    assert shift(2 * x, x) < 0.7 * 200 * shift(0.01 * x, x)
    squeezed = fit.predict_response({"x": ("x", -1.5)}, [6.0], observables=["x**2"], effort=0.2)
    assert squeezed["least_squares"].item() == pytest.approx(shift(-0.75 * x**2, x**2), rel=0.05)


@pytest.mark.filterwarnings("ignore:Check .* failed")
def test_the_simulations_error_holds_where_paths_part_at_a_barrier():
    """Long after a weak force sets in, the shift is the force times the variance, over the temperature."""
    fit = lr.fit(records.double_well(), lr.Langevin("x", "v", "quartic"), effort=0.2, random_seed=1)
    expected = 0.02 * fit.equilibrium["covariance[x, x]"] / fit.equilibrium["covariance[v, v]"]
    found = fit.predict_response({"v": 0.02}, np.arange(12, 28, 2), observables="x", effort=0.05)
    for name in ("mean", "least_squares"):
        deviations = (found[name] - expected) / found["simulation_error"]
        assert np.sqrt(np.mean(deviations**2)) < 2


@pytest.mark.filterwarnings("ignore:Check .* failed")
def test_renaming_a_column_leaves_the_band_of_an_sde_as_it_is():
    """The model is wrong, so the band depends on finding that this response is the one that was fitted."""
    x = records.linear_path(np.diag([2.0, 0.3]), np.diag([4.0, 0.3]), 20_000, 0.2, 0).sum(axis=1)
    ranges, bands = {"rate": (0.2, 4), "sigma": (0.2, 4)}, []
    for column, columns in (("x", {}), ("pos", {"x": "pos"})):
        sde = lr.SDE(lambda x, rate: -rate * x, lambda sigma: sigma, ["x"], ranges, columns=columns)
        fit = lr.fit(lr.Trajectory(x, 0.2, [column]), sde, effort=0.1, draws=100, random_seed=1)
        band = fit.predict_response({"x": 0.1}, [0.5, 1.5], observables=["x"], effort=0.02)
        bands.append(band[["mean", "lower", "upper"]].to_dataarray().values)
    assert fit.compare().loc["tau", "lower"] > 0.01
    np.testing.assert_allclose(*bands, rtol=1e-6)


@pytest.mark.parametrize(
    ("forcing", "times", "message"),
    [
        ({"w": 1.0}, [1], "Unknown variable"),
        ({}, [1], "forcing must map"),
        ({"v": "1"}, [1], "number or a function"),
        ({"v": lambda t: np.nan}, [1], "finite"),
        ({"v": 1.0}, [-1, 1], "times must be"),
        ({"v": 1.0}, [1e12], "limit"),
    ],
)
def test_bad_requests_are_refused(oscillator_fit, forcing, times, message):
    with pytest.raises(lr.DataError, match=message):
        oscillator_fit.predict_response(forcing, times)
