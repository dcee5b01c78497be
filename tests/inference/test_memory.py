"""Friction kernels: their algebra, their simulators, and fits, each against an independent answer."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import records
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import expm

import bayes_lrpe as lr
from bayes_lrpe.data.record import Channel, Record
from bayes_lrpe.dynamics.bath import Bath, exponentials
from bayes_lrpe.dynamics.potentials import positions_density
from bayes_lrpe.dynamics.probes import Probe
from bayes_lrpe.response.displacements import Displacements
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.memory import InertialModel, ViscoelasticModel

HEIGHTS, RATES = np.array([2.0, 0.4, 1.0]), np.array([2.0, 0.2, 5.0])
EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "memory.py"))


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_bath_holds_any_sum_of_exponentials(n):
    times = np.array([0.0, 0.3, 4.0, np.inf])
    expected = -np.expm1(-np.outer(times, RATES[:n])) @ (HEIGHTS / RATES)[:n]
    bath = Bath.of(exponentials(HEIGHTS[:n], RATES[:n]))
    np.testing.assert_allclose(bath.integral(times), expected, atol=1e-12)


def test_any_positive_parameters_give_a_bath_that_has_a_noise():
    rng, oscillates = np.random.default_rng(0), []
    for _ in range(50):
        friction, height, *rates = np.exp(rng.normal(0, 2, 4))
        bath = Bath.of({"memory_friction": [friction], "memory_height": [height], "memory_rate": rates})
        assert np.linalg.eigvalsh(bath.damping + bath.damping.T)[0] > 0
        assert bath.integral(np.array([np.inf]))[0] == pytest.approx(friction)
        oscillates.append(np.linalg.eigvals(bath.damping).imag.any())
    assert any(oscillates)


def test_summed_and_crossed_displacements_are_those_of_a_plain_loop():
    runs = list(np.random.default_rng(0).standard_normal((3, 50, 1)))
    record = Record.of(lr.Trajectory(runs, 1.0, ["x"]), [Channel("x")])
    cube = Probe("cube", {0: 1.0}, shape=lambda z: z**3)
    probes = (Probe("sum", {0: 1.0}, is_summed=True), Probe("crossed", {0: 1.0}, partner=cube))
    sums = sum(Displacements(probes, (4,)).sums(chunk) for chunk in record.chunks(0, 150, 4))[:, 0]
    pieces = [record.read(run, t, t + 5)[0] for run in range(3) for t in range(46)]
    expected = np.sum(
        [(2, z[1:].sum() ** 2, (z[4] - z[0]) * (z[4] ** 3 - z[0] ** 3)) for z in pieces], axis=0
    )
    np.testing.assert_allclose(sums, expected / 2)


@pytest.mark.parametrize("has_inertia", [True, False])
def test_a_simulator_in_a_gaussian_density_follows_the_closed_form(has_inertia, oscillator):
    dynamics = lr.Langevin("x", memory=2) if has_inertia else lr.Overdamped("x", "harmonic", memory=2)
    measured = lr.measure_response(oscillator, dynamics)
    family, moments = measured.family, measured.moments
    theta = {"gamma": 0.1, "frequency": 0.6, "short_time_diffusion": 0.5}
    theta |= exponentials(HEIGHTS[:2] / 4, RATES[:2] / 2)
    linear = family.model(theta, moments)
    density = positions_density(family.equilibrium, moments, linear.covariance, 1)
    if has_inertia:
        model = InertialModel(
            density, LinearModel.stationary(linear.damping[1:, 1:], linear.covariance[1:, 1:]), 1.0
        )
    else:
        model = ViscoelasticModel(density, linear.damping @ linear.covariance)
    x = Ensemble(model, 0.2, 1024, (0,)).record(family.state.readout, 1000, 1, 0.0)[0]
    lags = np.array([0, 1, 3, 10, 30])
    simulated = [np.mean(x[:, lag:] * x[:, : 1000 - lag]) for lag in lags]
    np.testing.assert_allclose(
        simulated, linear.recorded_covariance(family.state.readout, lags)[:, 0, 0], atol=0.02
    )


@pytest.fixture(scope="module")
def trap():
    """The kernel 0.5 exp(−t/2), whose integral is 1, from positions alone."""
    data = records.trap_with_memory(1.0, [0.5], [0.5], 60_000, 0.25, seed=0)
    return lr.fit(data, lr.Langevin("x", memory=1), random_seed=1)


def test_the_total_friction_is_recovered_though_none_acts_at_once(trap):
    total = trap.derived().loc["total_friction"]
    assert abs(total["mean"] - 1) < 3 * total["sd"] < 0.2
    assert trap.derived().loc["diffusion", "mean"] == pytest.approx(1.0, rel=0.15)
    assert trap.checks["passed"].all()


def test_the_band_holds_the_running_integral_and_survives_saving(trap, tmp_path):
    times = np.array([1.0, 3.0, 1e4])
    band = trap.memory_kernel(times, prob=0.99)
    assert np.all((band["lower"] < -np.expm1(-times / 2)) & (-np.expm1(-times / 2) < band["upper"]))
    assert band["beyond_fitted_lags"].values.tolist() == [False, False, True]
    trap.save(tmp_path / "fit.nc")
    assert lr.load(tmp_path / "fit.nc").memory_kernel(times, prob=0.99).equals(band)


def test_the_predicted_response_creeps_as_the_kernel_says(trap):
    times, damping = np.linspace(0, 12, 1201), np.array([[0, -1, 0], [1, 0, -(0.5**0.5)], [0, 0.5**0.5, 0.5]])
    expected = cumulative_trapezoid(0.1 * expm(-times[:, None, None] * damping)[:, 0, 1], times)[199::200]
    predicted = trap.predict_response({"v": 0.1}, times[200::200], progressbar=False)
    np.testing.assert_allclose(predicted["mean"].sel(observable="x"), expected, atol=0.006)


def test_the_example_finds_the_long_time_diffusion_behind_noise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit = EXAMPLE["main"]()
    for name, truth in {"diffusion": 0.2, "total_friction": 5.0}.items():
        row = fit.derived().loc[name]
        assert abs(row["mean"] - truth) < 3 * row["sd"] < 0.15 * truth
    assert "Running integral of the friction kernel" in Path("output/memory.html").read_text(encoding="utf-8")


def test_lags_that_end_before_the_memory_does_fail_a_check():
    data = lr.Trajectory(EXAMPLE["simulate"](100_000, np.random.default_rng(0)), dt=0.05)
    lags, camera = 0.05 * np.array([1, 2, 3, 4, 6, 8, 12, 16, 24]), lr.Measurement(noise=True)
    with pytest.warns(lr.FitWarning, match="levelled off"):
        lr.fit(data, lr.Overdamped("x", "free", memory=1), measurement=camera, lags=lags, random_seed=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lr.Langevin(["x", "y"], memory=1), "one position"),
        (lambda: lr.Langevin("x", modes=2, memory=1), "modes=1"),
        (lambda: lr.Langevin("x", memory=-1), "memory"),
        (lambda: lr.Overdamped("x", diffusion="spline", memory=1), "constant"),
    ],
)
def test_what_cannot_have_memory_is_refused(make, message):
    with pytest.raises(lr.DataError, match=message):
        make()


def test_bad_requests_are_refused(trap, oscillator, oscillator_fit):
    with pytest.raises(lr.DataError, match="no memory"):
        oscillator_fit.memory_kernel([1.0])
    with pytest.raises(lr.DataError, match="times must be"):
        trap.memory_kernel([-1.0])
    with pytest.raises(lr.DataError, match="only lags applies"):
        lr.fit(oscillator, lr.Langevin("x", memory=1), observables=["x**3"])
