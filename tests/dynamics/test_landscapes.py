"""Splines, angles, D(x) and passage times against a Markov chain on fine cells. Warnings are errors."""

import zlib

import landscapes
import numpy as np
import pytest
import records
from records import assert_recovers

import bayes_lrpe as lr

LEFT, RIGHT = (-np.inf, -0.8), (0.8, np.inf)
PLACES = np.array([-1.2, -0.6, 0.0, 0.6, 1.2])


def step_error(diffusion, n):
    """The error of D from the squares of n independent steps, with room for the drift within one."""
    return {"diffusion": 1.2 * diffusion * np.sqrt(2 / n)}


def holds(band, truth):
    return bool(np.all((band["lower"] <= truth) & (truth <= band["upper"])))


@pytest.fixture(scope="module")
def wells():
    chain = landscapes.wells(3)
    data = chain.record(200_000, 0)
    return chain, data, lr.fit(data, lr.Overdamped("x", "spline"), random_seed=1)


@pytest.fixture(scope="module")
def torsion():
    chain = landscapes.torsion()
    data = chain.record(100_000, 0)
    return chain, data, lr.fit(data, lr.Overdamped("x"), random_seed=1)


@pytest.mark.filterwarnings("ignore:Check (record_length|stationarity)")
@pytest.mark.parametrize("potential", ["quartic", "spline"])
def test_a_high_barrier_needs_hardly_any_crossings(potential):
    fit = lr.fit(landscapes.wells(7).record(100_000, 0), lr.Overdamped("x", potential), random_seed=1)
    assert fit.checks.loc["record_length", "value"] < 15
    assert_recovers(fit, step_error(1.0, 100_000), diffusion=1.0)


@pytest.mark.filterwarnings("ignore:Check (record_length|stationarity)")
def test_a_record_that_crossed_too_seldom_by_chance_keeps_its_short_lags():
    x = landscapes.wells(7).record(300_000, zlib.crc32(b"landscape: barrier of 7 kT 40"))
    sides = np.sign(x.segments[0][np.abs(x.segments[0]) > 0.8])
    assert np.count_nonzero(np.diff(sides)) == 2  # about 10 are expected
    assert_recovers(lr.fit(x, lr.Overdamped("x"), random_seed=1), step_error(1.0, 300_000), diffusion=1.0)


@pytest.mark.parametrize("noise", [0.0, 3.0])
def test_a_random_walk_is_still_too_short(noise):
    steps, errors = np.random.default_rng(0).standard_normal((2, 50_000))
    with pytest.raises(lr.DataError, match=r"too short|do not decay"):
        lr.fit(lr.Trajectory(steps.cumsum() + noise * errors, 1.0), lr.Overdamped("x"), random_seed=1)


def test_the_free_energy(wells):
    chain, _, fit = wells
    assert_recovers(fit, step_error(1.0, 200_000), diffusion=1.0)
    band = fit.profile("free_energy", PLACES, prob=0.999)
    assert holds(band, chain.potential(PLACES))
    assert (band["upper"] - band["lower"]).max() < 1.5
    assert fit.profile("free_energy")["least_squares"].min() == pytest.approx(0, abs=0.01)
    assert np.isnan(fit.profile("free_energy", 5.0)["mean"]).all()
    assert holds(fit.profile("diffusion", [0.0, 1.0], prob=0.999), 1.0)


def test_the_passage_time(wells):
    chain, data, fit = wells
    band, truth = fit.passage_time(LEFT, {"x": RIGHT}, data=data, prob=0.99), chain.passage_time(LEFT, RIGHT)
    assert holds(band, truth)
    assert abs(band["counted"] - truth) < 3 * band["counted_se"]
    # The model knows the time about as well as a count of the passages does, and no better than twice that.
    width = np.log(band["upper"] / band["lower"]) / (2 * 2.576) * np.sqrt(band["events"])
    assert 0.5 < width < 1.3


def test_a_count_that_disagrees_is_reported(wells):
    other = landscapes.wells(1.5).record(100_000, 0)
    with pytest.warns(lr.FitWarning, match="disagrees with the counted"):
        wells[2].passage_time(LEFT, RIGHT, data=other)


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ((-2, 0.5), (0, 2), "overlap"),
        ((1, -1), (1, 2), "low < high"),
        ({"y": (0, 1)}, RIGHT, "Unknown column"),
        (LEFT, (8, 9), "outside the range"),
        ("left", RIGHT, "must be an interval"),
    ],
)
def test_bad_states_are_refused(wells, start, end, message):
    with pytest.raises(lr.DataError, match=message):
        wells[2].passage_time(start, end)


def test_a_winding_angle_is_fitted_on_its_circle(torsion):
    chain, data, fit = torsion
    assert_recovers(fit, step_error(0.3, 100_000), diffusion=0.3)
    turned = lr.Trajectory(np.degrees(np.unwrap(data.segments[0][:, 0])) + 1000, data.dt, periods={"x": 360})
    in_degrees = lr.fit(turned, lr.Overdamped("x"), random_seed=1).compare().loc["diffusion"]
    assert in_degrees["mean"] * np.radians(1) ** 2 == pytest.approx(fit.compare()["mean"].iloc[0], rel=1e-3)

    straddling, halves, well = (2.7, -2.7), [(2.7, np.pi), (-np.pi, -2.7)], (-1.5, -0.6)
    band = fit.passage_time(straddling, well, data=data, prob=0.99)
    shifted = landscapes.Chain(chain.potential, chain.diffusion, 0.0, 2 * np.pi, chain.dt, True)
    assert holds(band, shifted.passage_time((2.7, 2 * np.pi - 2.7), np.add(well, 2 * np.pi)))
    assert fit.passage_time(halves, well, data=data)["events"] == band["events"]


def test_one_slip_leaves_a_harmonic_well_as_it_is():
    x = records.linear_path(1.0, 0.18, 30_000, 0.1, 0)[:, 0]
    x[20_000:] += 2 * np.pi * np.minimum(np.arange(1, 10_001) / 4, 1)
    with pytest.warns(lr.FitWarning, match="outliers"):
        fit = lr.fit(
            lr.Trajectory(x, 0.1, periods={"x": 2 * np.pi}), lr.Overdamped("x", "harmonic"), random_seed=1
        )
    assert_recovers(fit, diffusion=0.09)


def test_a_missed_well_fails_the_density_check():
    def potential(x):
        return -np.log(np.exp(-0.5 * ((x + 1) / 0.6) ** 2) + np.exp(-0.5 * ((x - 0.8) / 0.12) ** 2))

    data = landscapes.Chain(potential, landscapes.constant(0.1), -4, 2, 0.05).record(100_000, 0)
    with pytest.warns(lr.FitWarning) as caught:
        lr.fit(data, lr.Overdamped("x"), random_seed=1)
    assert any("density" in str(w.message) and "potential='spline'" in str(w.message) for w in caught)
    assert_recovers(
        lr.fit(data, lr.Overdamped("x", "spline"), random_seed=1), step_error(0.1, 100_000), diffusion=0.1
    )


def test_a_wall_through_a_noisy_detector_with_gaps():
    rng = np.random.default_rng(1)
    x = landscapes.Chain(lambda x: x, landscapes.constant(1.0), 0, 14, 0.02).path(100_000, 0)
    gappy = np.where(rng.random(len(x)) < 0.05, np.nan, x)
    fit = lr.fit(lr.Trajectory(gappy, 0.02), lr.Overdamped("x", "spline"), random_seed=1)
    assert_recovers(fit, step_error(1.0, 90_000), diffusion=1.0)
    assert holds(fit.profile("free_energy", [1.0, 3.0], prob=0.999), np.array([1.0, 3.0]))

    noisy = lr.Trajectory(
        landscapes.wells(2, 0.02).path(100_000, 0) + 0.2 * rng.standard_normal(100_000), 0.02
    )
    fit = lr.fit(noisy, lr.Overdamped("x", "spline"), measurement=lr.Measurement(True), random_seed=1)
    assert_recovers(fit, {"diffusion": 0.02, "noise": 0.002}, diffusion=1.0, noise=0.2)
    assert fit.profile("free_energy", 0.0)["mean"].item() == pytest.approx(2.0, abs=0.25)  # 1.55 as recorded


def test_a_varying_diffusion_is_found_and_saved(tmp_path):
    data = landscapes.wells(2, diffusion=landscapes.wavy).record(100_000, 0)
    fit = lr.fit(data, lr.Overdamped("x", "spline", diffusion="spline"), random_seed=1)
    band = fit.profile("diffusion", PLACES, prob=0.999)
    assert holds(band, landscapes.wavy(PLACES))
    np.testing.assert_allclose(band["least_squares"], landscapes.wavy(PLACES), rtol=0.08)
    assert (band["upper"] / band["lower"]).max() < 1.3

    fit.save(tmp_path / "fit.nc")
    loaded = lr.load(tmp_path / "fit.nc")
    assert loaded.profile("diffusion", PLACES, prob=0.999).equals(band)
    assert loaded.compare().equals(fit.compare())


def test_memory_sends_the_fit_to_longer_lags():
    data = records.with_memory(3, [30, 6], [10, 0.5], 600_000, 0.05, 0)
    fit = lr.fit(data, lr.Overdamped("x"), random_seed=1)
    scan = fit._posterior.training.scan
    assert scan.rates[0] < scan.rates[scan.chosen] / 10
    band = fit.passage_time((-np.inf, -1), (1, np.inf), data=data)
    assert band["mean"] == pytest.approx(band["counted"], rel=0.25)


def test_inertia_is_as_sharp_as_its_record_allows():
    data = records.double_well(0.8, 40_000)
    fit = lr.fit(data, lr.Langevin("x", "v", "quartic"), random_seed=1)
    assert_recovers(fit, gamma=0.8)
    assert fit.compare().loc["gamma", "sd"] < 1.8 * 0.8 * np.sqrt(2 / (0.8 * 4000))
    assert fit.measured.convolve({"v": 0.1}, [0.5])["mean"].item() > 0
    band = fit.passage_time(LEFT, RIGHT, data=data)
    assert abs(band["mean"] - band["counted"]) < 3 * band["counted_se"]
