"""Forces with features far narrower than any step, against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import bayes_lrpe as lr
from bayes_lrpe.simulation.impulse import Impulse

TIMES = np.array([1.0, 20.0])


def pulse(start, width, area=1.0):
    return lambda t: area / width if start <= t < start + width else 0.0


def pulse_response(drift, start, width, times):
    """Of dX = drift X dt to a pulse of unit area on the last variable; shape (time, variable)."""

    def step(since):
        return np.linalg.solve(drift, expm(drift * max(since, 0.0)) - np.eye(len(drift)))[:, -1]

    return np.array([step(t - start) - step(t - start - width) for t in times]) / width


def fitted_drift(fit):
    stiffness = fit.equilibrium["covariance[v, v]"] / fit.equilibrium["covariance[x, x]"]
    return np.array([[0, 1], [-stiffness, -fit.compare().loc["gamma", "least_squares"]]])


@pytest.mark.parametrize(
    ("force", "total"),
    [
        (pulse(0.0, 1e-8), 1.0),
        (pulse(7.5, 1e-6), 1.0),
        (pulse(np.pi, 6e-4), 1.0),
        (lambda t: np.sin(t) + pulse(np.e, 6e-4, 0.01)(t), 1.01 - np.cos(20)),
        (lambda t: 1 + np.exp(-(((t - 3.21987) / 1e-4) ** 2)) / 1e-4, 20 + np.sqrt(np.pi)),
        (lambda t: t**-0.5, 2 * np.sqrt(20)),
        (lambda t: float(t % 0.01 < 0.002), 4.0),
    ],
)
def test_the_impulse_is_the_integral(force, total):
    assert Impulse.of(np.vectorize(force), 20.0)(20.0) == pytest.approx(total, rel=1e-4)


@pytest.mark.parametrize(("start", "width"), [(0.0, 0.005), (0.4321, 0.002), (0.97, 0.005), (0.99, 0.05)])
@pytest.mark.parametrize("steady", [0.0, 0.3])
def test_a_prediction_feels_a_narrow_pulse(oscillator_fit, start, width, steady):
    force, drift = pulse(start, width), fitted_drift(oscillator_fit)
    found = oscillator_fit.predict_response({"v": lambda t: steady + force(t)}, TIMES)
    expected = pulse_response(drift, start, width, TIMES) + steady * 99 * pulse_response(drift, 0, 99, TIMES)
    np.testing.assert_allclose(found["least_squares"], expected, atol=4e-3)
    assert np.all(found["lower"] < found["upper"])


def test_a_pulse_with_a_shape_scales_the_state(oscillator_fit):
    # dx = x δf dt multiplies x by the exponential of the impulse.
    forcing = {"x": ("x", pulse(0.0, 1e-3, 0.7))}
    found = oscillator_fit.predict_response(forcing, [0.1], observables=["x**2"], effort=0.02)
    decay = expm(0.1 * fitted_drift(oscillator_fit))[0, 0]
    expected = oscillator_fit.equilibrium["covariance[x, x]"] * decay**2 * (np.exp(2 * 0.7) - 1)
    assert (
        abs(found["least_squares"].item() - expected) < 4 * found["simulation_error"].item() < 0.1 * expected
    )


def test_the_measured_response_to_an_impulse_is_itself(oscillator):
    measured = lr.measure_response(oscillator, lr.Langevin("x", "v"), lags=np.arange(1, 21), observables="v")
    found = measured.convolve({"v": pulse(0.0, 0.001)}, TIMES)["mean"].values.ravel()
    np.testing.assert_allclose(found, measured.table()["value"].values[[0, -1]], atol=3e-3)


def test_the_exact_system_feels_a_narrow_pulse():
    force, drift = pulse(0.4321, 0.005), np.array([[-1, 1], [-1 / 0.15, -1 / 0.15]])
    found = lr.systems.FastSlow().full_response(
        {"y": lambda t: 0.1 + force(t)}, [1, 4], observables=["x", "y"]
    )
    expected = pulse_response(drift, 0.4321, 0.005, [1, 4]) + 9.9 * pulse_response(drift, 0, 99, [1, 4])
    np.testing.assert_allclose(found["mean"], expected, atol=1e-6)


def test_a_simulated_system_names_the_step_that_a_pulse_needs():
    def momentum(step):
        chain = lr.systems.LennardJonesChain(n_particles=6, block_size=2, friction=2, step=step, dt=0.5)
        forcing, momenta = {"p1": pulse(0.0123, 0.005, 0.01)}, ["p1", "p2", "p3"]
        return chain.full_response(forcing, [0.5], observables=momenta, n_paths=1)["mean"].sum().item()

    with pytest.raises(lr.DataError, match="too abruptly") as caught:
        momentum(0.01)
    advised = float(str(caught.value).partition("step=")[2].rstrip("."))
    assert momentum(advised) == pytest.approx(0.01 * np.exp(-2 * (0.5 - 0.0148)), rel=2e-3)


def test_a_force_that_is_never_seen_or_never_the_same_is_refused(oscillator_fit):
    unseen, rng = pulse(np.pi, 1e-9), np.random.default_rng(0)
    for predict, name in (
        (oscillator_fit.predict_response, "v"),
        (oscillator_fit.measured.convolve, "v"),
        (lr.systems.FastSlow().full_response, "x"),
        (lr.systems.LennardJonesChain().full_response, "p1"),
    ):
        with pytest.raises(lr.DataError, match="zero at all"):
            predict({name: unseen}, [1.0, 3.5])
    for restless in (lambda t: rng.random(), lambda t: np.cos(2 * np.pi * 10**4 * t)):
        with pytest.raises(lr.DataError, match="too quickly"):
            oscillator_fit.predict_response({"v": restless}, TIMES)
    with pytest.raises(lr.DataError, match="too abruptly"):
        oscillator_fit.predict_response({"v": pulse(0.0, 1e-5)}, [5e-6, 20.0])
