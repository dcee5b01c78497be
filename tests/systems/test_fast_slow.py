import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm

from bayes_lrpe.support.errors import DataError
from bayes_lrpe.systems import FastSlow

ROWS = ["order 0", "order 1", "order infinity", "least squares", "least squares, variance held"]
TABLE = {
    0.09: [
        (-2, 2, 0.0731),
        (-2.18, 2.54, 0.0149),
        (-2.2546, 2.8128, 0.0154),
        (-2.2104, 2.6808, 0.0036),
        (-2.1256, 2.4766, 0.0115),
    ],
    0.15: [
        (-2, 2, 0.1200),
        (-2.30, 2.90, 0.0357),
        (-2.6667, 4.9193, 0.1771),
        (-2.3224, 3.1729, 0.0121),
        (-2.1515, 2.7127, 0.0237),
    ],
}
UNEVEN = {"a11": -0.7, "a12": 1.3, "a21": -0.4, "a22": -1.6, "sigma_x": 0.8, "sigma_y": 1.9}


@pytest.mark.parametrize("epsilon", TABLE)
def test_reductions_match_the_closed_forms_to_four_digits(epsilon):
    table = FastSlow(epsilon=epsilon).reductions()
    assert list(table.index) == ROWS
    np.testing.assert_allclose(table[["b", "sigma_squared", "largest_error"]], TABLE[epsilon], atol=5e-5)


def test_the_expansions_converge_at_their_orders():
    tables = [FastSlow(epsilon=e, **UNEVEN).reductions()[["b", "sigma_squared"]] for e in (0.01, 0.005)]
    coarse, fine = ((table - table.loc["order infinity"]).iloc[:2] for table in tables)
    np.testing.assert_allclose(np.log2(coarse / fine), [[1, 1], [2, 2]], atol=0.05)


def test_an_oscillating_system_has_no_slow_eigenvalue():
    assert list(FastSlow(epsilon=1).reductions().dropna().index) == ROWS[:2] + ROWS[3:]


@pytest.mark.parametrize("dt", [0.1, 1.0])
def test_samples_have_the_exact_autocovariance_at_any_step(dt):
    system = FastSlow(dt=dt, **UNEVEN)
    (x,) = system.simulate(1_000_000, random_seed=0).segments
    products = np.array([(x[lag : lag + 999_000] * x[:999_000]).reshape(100, -1).mean(1) for lag in range(5)])
    error = products.mean(axis=1) - system.autocovariance(dt * np.arange(5))
    assert np.all(np.abs(error) < 4 * products.std(axis=1) / 10)


def test_a_run_starts_in_equilibrium():
    first = [FastSlow().simulate(1, random_seed=seed).segments[0][0, 0] for seed in range(400)]
    assert np.var(first) == pytest.approx(FastSlow().autocovariance(0)[0], rel=0.25)


@pytest.mark.parametrize("force", [0.3, np.sin, lambda t: 1e-9 * (0.5 < t < 0.7)])
def test_the_response_is_the_convolution(force):
    drift, times = np.array([[-1, 1], [-1 / 0.15, -1 / 0.15]]), [2, 0, 0.6]
    at = force if callable(force) else lambda _: force
    exact = [
        quad_vec(lambda s, t=t: expm((t - s) * drift)[:, 1] * at(s), 0, t, points=[0.5, 0.7])[0]
        for t in times
    ]
    response = FastSlow().full_response({"y": force}, times, observables=["x", "y"])
    np.testing.assert_allclose(response["mean"], exact, atol=1e-6 * np.abs(exact).max())
    assert not response["standard_error"].any()


@pytest.mark.parametrize("settings", [{"a22": 1}, {"a12": -2}, {"a11": 7, "a12": 9}, {"epsilon": 0}])
def test_a_system_without_equilibrium_is_refused(settings):
    with pytest.raises(DataError, match=r"no equilibrium|must be positive"):
        FastSlow(**settings)
