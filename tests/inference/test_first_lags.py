"""An instrument that the fit leaves out is named, and a limit that it presses does not drag the fit."""

import numpy as np
import pytest
import records

import bayes_lrpe as lr

TRAP = lr.Overdamped("x", "harmonic")
pytestmark = pytest.mark.filterwarnings("ignore::bayes_lrpe.FitWarning")


def exposed():
    return records.linear_path(0.1, 0.2, 800_000, 0.05, 0).reshape(-1, 20).mean(axis=1)


def filtered():
    return records.linear_path([[0.05, 0], [-0.5, 0.5]], np.diag([0.1, 0]), 40_000, 1.0, 0) @ [0.5, 0.5]


def instrument_check(values):
    fit = lr.fit(lr.Trajectory(values, 1.0), TRAP, random_seed=1, draws=50, tune=50, chains=1)
    return fit.checks.loc["instrument"]


@pytest.mark.parametrize(("make", "advice"), [(exposed, "exposure=1"), (filtered, "lowpass=True")])
def test_the_check_names_the_setting(make, advice):
    check = instrument_check(make())
    assert not check["passed"]
    assert advice in check["advice"]


def test_a_misfit_at_all_lags_is_not_blamed_on_the_instrument():
    assert instrument_check(records.harmonic_path(1.0, 40_000, 0.1, 0)[:, 0])["passed"]


def test_noise_that_is_pressed_to_zero_leaves_the_other_parameters_alone():
    data = lr.Trajectory(filtered(), 1.0)
    plain, pressed = (
        lr.fit(data, lr.Linear(), measurement=lr.Measurement(noise), random_seed=1, draws=8000)
        for noise in (False, True)
    )
    assert not pressed.checks.loc["constraint", "passed"]
    expected, found = (fit.compare().loc["gamma"] for fit in (plain, pressed))
    assert abs(found["mean"] - expected["mean"]) < 0.3 * expected["sd"]
    assert found["sd"] == pytest.approx(expected["sd"], rel=0.15)


def test_a_bound_that_is_pressed_leaves_the_other_parameters_at_least_squares():
    data = lr.Trajectory(records.harmonic_path(1.0, 40_000, 0.2, 0)[:, 0], 0.2)
    table = lr.fit(data, lr.Langevin("x"), bounds={"gamma": (0.5, 0.8)}, random_seed=1).compare()
    frequency = table.loc["frequency"]
    assert abs(frequency["mean"] - frequency["least_squares"]) < 0.4 * frequency["sd"]
