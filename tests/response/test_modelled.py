from dataclasses import replace

import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.inference.problem import Numerics
from bayes_lrpe.inference.training import new_problem, train
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.response.routes import Correlations, Kicks, Linearised
from bayes_lrpe.simulation.tasks import Runner

ROUTES = (Kicks(), Correlations())


def model_response(data, dynamics, **options):
    measured = lr.measure_response(data, dynamics, lags=data.dt * np.array([2, 6, 14, 30]), **options)
    family = measured.family
    return measured, ModelResponse(
        family, measured.statistics.for_model(family), measured.scale, Linearised(), 0.05, None, 8192
    )


def assert_agree(first, second):
    """Each is a value in row 0, and deviations below."""
    error = np.sqrt((first[1:] ** 2).sum(axis=0) + (second[1:] ** 2).sum(axis=0))
    assert error.max() < 0.02
    np.testing.assert_array_less(np.abs(first[0] - second[0]), 4 * error + 5e-4)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    ("dynamics", "theta"),
    [
        (lr.Linear(), {"gamma": np.array([[0.02, -0.1], [0.1, 0.05]])}),
        (lr.Langevin("x", "v"), {"gamma": 0.05}),
        (lr.Langevin("x"), {"gamma": 0.05, "frequency": 0.12}),
        (lr.Overdamped("x", "harmonic"), {"diffusion": 0.04}),
    ],
)
def test_simulators_match_the_closed_form(oscillator, dynamics, theta, route):
    measured, exact = model_response(oscillator, dynamics)
    point = Point(theta, measured.moments)
    assert_agree(exact.evaluate(point), replace(exact, route=route).evaluate(point, 64))


@pytest.mark.parametrize(
    ("dynamics", "theta"),
    [(lr.Langevin("x", "v", "quartic"), {"gamma": 0.05}), (lr.Overdamped("x"), {"diffusion": 0.04})],
)
def test_potential_kernels_match_the_closed_form_on_gaussian_moments(oscillator, dynamics, theta):
    measured, exact = model_response(oscillator, dynamics)
    point = Point(
        theta, replace(measured.moments, values=np.append([1, 0, 1, 0, 3], measured.moments.values[5:]))
    )
    assert_agree(exact.evaluate(point), replace(exact, route=Kicks()).evaluate(point, 64))


@pytest.mark.parametrize(
    ("dynamics", "theta"),
    [
        (lr.Langevin("x"), {"gamma": 0.1, "frequency": 0.4, "noise": 0.5}),
        (lr.Langevin("x", potential="free"), {"gamma": 0.2, "velocity_variance": 0.8, "noise": 0.3}),
    ],
)
def test_the_simulated_instrument_matches_the_closed_form(oscillator, dynamics, theta):
    measured, exact = model_response(oscillator, dynamics, measurement=lr.Measurement(True, 0.07))
    point = Point(theta, measured.moments)
    assert_agree(exact.evaluate(point), replace(exact, route=Correlations()).evaluate(point, 64))


@pytest.mark.parametrize(
    ("make", "dynamics", "theta", "options"),
    [
        (lambda: records.anharmonic(1, 1), lr.Langevin("x", "v", "quartic"), {"gamma": 0.1}, {}),
        (
            records.double_well,
            lr.Overdamped("x"),
            {"diffusion": 0.02},
            {"observables": "x**2", "forcing": {"x": "x"}},
        ),
        (lambda: records.ring([1, -0.2], 20_000, 0.1, 0), lr.Chain(1), {"gamma": np.array([0.1, -0.02])}, {}),
    ],
    ids=["quartic", "formulas", "chain"],
)
def test_kicks_and_correlations_agree_on_nonlinear_models(make, dynamics, theta, options):
    measured, response = model_response(make(), dynamics, **options)
    assert_agree(*(replace(response, route=r).evaluate(Point(theta, measured.moments), 64) for r in ROUTES))


def test_kicks_refuse_static_statistics(oscillator):
    """A kick shows a response, and says nothing of a mean."""
    measured, response = model_response(oscillator, lr.Langevin("x", "v"))
    kicks, point = replace(response, route=Kicks()), Point({"gamma": 0.05}, measured.moments)
    with_variance = replace(kicks, statistics=replace(kicks.statistics, static=((2, 0),)))
    assert kicks.route.applies(kicks, point)
    assert not kicks.route.applies(with_variance, point)
    with pytest.raises(ValueError, match="Kicks cannot give"):
        with_variance.evaluate(point)


def test_shared_random_numbers_make_the_response_smooth():
    measured, response = model_response(records.anharmonic(1, 1), lr.Langevin("x", "v", "quartic"))
    response = replace(response, route=Kicks(), step=0.5, n_windows=1024)
    low, middle, high = (
        response.evaluate(Point({"gamma": g}, measured.moments), 32) for g in (0.099, 0.1, 0.101)
    )
    assert np.abs(low[0] - 2 * middle[0] + high[0]).max() < 0.05 * np.linalg.norm(middle[1:], axis=0).max()


def test_the_step_is_small_enough_for_a_weakly_determined_damping():
    measured = lr.measure_response(records.double_well(n=30_000), lr.Langevin("x", "v", "quartic"))
    training = train(new_problem(measured, {}, Numerics(), 0, Runner()))[1]
    point = Point(training.space.values(training.best.u), measured.moments)
    chosen = replace(training.modelled, n_windows=1_000_000)
    bias = training.gain @ (chosen.evaluate(point) - replace(chosen, step=0.2).evaluate(point))[0]
    assert abs(bias[0]) < 0.15 * training.best.se(training.space, training.covariance)[0]


def test_a_blow_up_names_the_parameters_and_the_step():
    data = records.double_well(dt=2.0, n=5000, gamma=0.1)
    with pytest.raises(lr.DataError, match=r"blew up at diffusion = .* smaller time_step"):
        lr.fit(
            data,
            lr.Overdamped("x"),
            lags=[2, 4, 6],
            time_step=2.0,
            bounds={"diffusion": (5, 6)},
            random_seed=1,
        )
