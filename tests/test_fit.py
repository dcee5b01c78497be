import inspect
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.inference import density
from bayes_lrpe.inference.specification import KEYWORDS
from bayes_lrpe.response import modelled

QUARTIC = lr.Langevin("x", "v", "quartic")
PATH = records.harmonic_path(n=5000)


def table(values=PATH, dt=0.1):
    return lr.Trajectory(values, dt, ["x", "v"])


def with_value(row, column, value):
    path = PATH.copy()
    path[row, column] = value
    return table(path)


def assert_identical(first, second):
    np.testing.assert_array_equal(
        first._posterior.training.surrogate.coefficients, second._posterior.training.surrogate.coefficients
    )
    pd.testing.assert_frame_equal(first.compare(), second.compare(), check_exact=True)


@pytest.fixture(scope="module")
def quartic():
    data = records.anharmonic(1, 1, n=10_000)
    return data, lr.fit(data, QUARTIC, random_seed=1)


@pytest.mark.parametrize(("length", "time"), [(1e-9, 1.0), (1.0, 1e-6)])
def test_rescaling_changes_only_the_units(quartic, length, time):
    data, fit = quartic
    scaled = lr.Trajectory(data.segments[0] * [length, length / time], data.dt * time, data.names)
    expected, found = (
        fit.compare().loc["gamma"],
        lr.fit(scaled, QUARTIC, random_seed=1).compare().loc["gamma"] * time,
    )
    assert found[["least_squares", "least_squares_se"]].values == pytest.approx(
        expected[["least_squares", "least_squares_se"]].values, rel=1e-3
    )
    assert abs(found["mean"] - expected["mean"]) < 0.1 * expected["sd"]


@pytest.mark.parametrize("threads", [1, 3])
def test_one_seed_gives_one_result_on_any_number_of_threads(quartic, threads):
    data, fit = quartic
    with ThreadPoolExecutor(threads) as pool:
        assert_identical(lr.fit(data, QUARTIC, executor=pool, random_seed=1), fit)


def test_single_precision_moves_the_estimate_by_a_small_part_of_its_error(quartic):
    data, fit = quartic
    single, double = (
        lr.fit(data, QUARTIC, precision="single", random_seed=1).compare().loc["gamma"],
        fit.compare().loc["gamma"],
    )
    assert single["least_squares"] != double["least_squares"]
    assert abs(single["least_squares"] - double["least_squares"]) < 0.1 * single["sd"]


def test_the_closed_form_can_be_turned_off(oscillator, oscillator_fit):
    fit = lr.fit(oscillator, lr.Langevin("x", "v"), closed_form=False, random_seed=1)
    assert fit._posterior.training.modelled.route.is_simulated
    assert fit.compare().loc["gamma", "least_squares"] == pytest.approx(
        oscillator_fit.compare().loc["gamma", "least_squares"], rel=1e-3
    )


def test_an_interrupted_fit_resumes_from_its_cache(quartic, tmp_path, monkeypatch):
    data, fit = quartic
    evaluate, calls = modelled.ModelResponse.evaluate, []

    def counting(self, point, n_groups=1):
        if self.route.is_simulated and n_groups == 1:
            calls.append(point)
            if len(calls) == interrupt_at:
                raise KeyboardInterrupt
        return evaluate(self, point, n_groups)

    monkeypatch.setattr(modelled.ModelResponse, "evaluate", counting)
    interrupt_at = 12
    with pytest.raises(KeyboardInterrupt):
        lr.fit(data, QUARTIC, cache=tmp_path, random_seed=1)
    assert len(list(tmp_path.glob("*.result"))) >= 8
    assert_identical(lr.fit(data, QUARTIC, cache=tmp_path, random_seed=1), fit)
    next(tmp_path.glob("*.result")).write_bytes(b"damaged")
    calls.clear()
    assert_identical(lr.fit(data, QUARTIC, cache=tmp_path, random_seed=1), fit)
    assert len(calls) == 1


def test_a_second_fit_compiles_nothing(oscillator, oscillator_fit, monkeypatch):
    monkeypatch.setattr(density, "_kernels", {})  # as in a new process
    monkeypatch.setattr(density, "_graph", lambda posterior: pytest.fail("compiled again"))
    fit = lr.fit(oscillator, lr.Langevin("x"), random_seed=2)
    records.assert_recovers(fit, records.errors_from_positions(0.5, 2000), gamma=0.5, frequency=1.0)


def test_a_mapped_file_is_never_copied(tmp_path, oscillator_fit):
    np.save(tmp_path / "long.npy", records.harmonic_path(n=6_000_000))
    tracemalloc.start()
    fit = lr.fit(lr.read_trajectory(tmp_path / "long.npy", dt=0.1), lr.Langevin(0, 1), random_seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 48e6  # one column
    records.assert_recovers(fit, {"gamma": records.rate_error(0.5, 600_000)}, gamma=0.5)


def test_a_small_calibration_study(oscillator_fit):
    study = oscillator_fit.calibrate(30, random_seed=1).loc["gamma"]
    assert list(study.index) == ["posterior", "least_squares"]
    assert study["coverage_90"].min() >= 22 / 30  # the 99.5% binomial band
    assert study["coverage_50"].between(7 / 30, 23 / 30).all()
    np.testing.assert_allclose(study["rmse"] / study["mean_sd"], 1, atol=0.35)
    assert study["mean_sd"].iloc[0] == pytest.approx(oscillator_fit.compare().loc["gamma", "sd"], rel=0.2)


WHITE = np.random.default_rng(0).standard_normal((5000, 2))
REFUSALS = {
    "infinite": (lambda: with_value(7, 1, np.inf), QUARTIC, {}, "[Ii]nfinite"),
    "constant": (lambda: with_value(slice(None), 0, 3.3), QUARTIC, {}, "'x' is constant"),
    "unknown column": (table, lr.Langevin("x", "V"), {}, "Did you mean 'v'"),
    "column twice": (table, lr.Langevin("x", "x"), {}, "only once"),
    "dt": (lambda: table(dt=0.0), QUARTIC, {}, "dt"),
    "long lags": (table, QUARTIC, {"lags": [1, 600]}, "longer than the record"),
    "thin lags": (table, QUARTIC, {"lags": [1, 300]}, "too long for this record"),
    "short lags": (table, QUARTIC, {"lags": [0.001, 1]}, "shorter than the sampling step"),
    "one lag": (table, QUARTIC, {"lags": [1]}, "more lags"),
    "negative lags": (table, QUARTIC, {"lags": [-1, 1]}, "positive times"),
    "few samples": (lambda: table(PATH[:20]), QUARTIC, {}, "too short"),
    "few correlation times": (lambda: table(PATH[:100]), QUARTIC, {}, "too short"),
    "random walk": (
        lambda: table(WHITE.cumsum(axis=0)),
        lr.Overdamped("x"),
        {},
        "too short.*potential='free'",
    ),
    "tiny runs": (lambda: table(np.split(PATH, 2500)), QUARTIC, {}, "runs are too short"),
    "coarse": (lambda: table(WHITE), QUARTIC, {}, "too coarsely"),
    "no inertia": (
        lambda: lr.Trajectory(records.linear_path(1, 2, 9000, 0.1, 0), 0.1),
        lr.Langevin("x"),
        {},
        "inertia",
    ),
    "huge outlier": (lambda: with_value(9, 1, -9999), QUARTIC, {}, "'v' has an outlier"),
    "dependent": (lambda: table(PATH[:, [0, 0]] * [1, 2]), lr.Linear(), {}, "linearly dependent"),
    "too many": (lambda: lr.Trajectory(WHITE.reshape(-1, 10), 1.0), lr.Linear(), {}, "limit is 40"),
    "an array": (lambda: PATH, QUARTIC, {}, "must be a Trajectory"),
    "a class": (table, lr.Linear, {}, "such as Linear()"),
    "exposure": (table, QUARTIC, {"measurement": lr.Measurement(exposure=1)}, "longer than a frame"),
    "bounds name": (table, QUARTIC, {"bounds": {"gama": (0, 1)}}, "Did you mean 'gamma'"),
    "bounds order": (table, QUARTIC, {"bounds": {"gamma": (1, 0)}}, "low < high"),
    "negative bounds": (table, QUARTIC, {"bounds": {"gamma": (-2, -1)}}, "no valid value"),
    "prior": (table, QUARTIC, {"priors": {"gamma": (0, 1)}}, "PyMC distribution"),
    "model_error": (table, QUARTIC, {"model_error": "None"}, "Did you mean 'none'"),
    "keyword": (table, QUARTIC, {"lag": [1, 2]}, "Did you mean 'lags'"),
    "seed": (table, QUARTIC, {"random_seed": -1}, "random_seed"),
    "executor": (table, QUARTIC, {"executor": 4}, "executor must be"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_bad_input_is_refused_before_any_simulation(case, monkeypatch):
    monkeypatch.setattr(modelled, "Ensemble", lambda *arguments: pytest.fail("simulated"))
    make, dynamics, options, message = REFUSALS[case]
    with pytest.raises(lr.DataError, match=message):
        lr.fit(make(), dynamics, **options)


def test_every_keyword_of_fit_is_known_to_the_specification():
    assert set(inspect.signature(lr.fit).parameters) == {*KEYWORDS, "data", "dynamics", "sample_kwargs"}


def test_printing_a_fit_shows_every_column_on_a_narrow_terminal(oscillator_fit):
    with pd.option_context("display.width", 40, "display.max_columns", 3):
        assert repr(oscillator_fit).splitlines()[1].split() == list(oscillator_fit.compare().columns)
