"""A slow detector, against its published spectrum and against paths that are filtered here."""

from dataclasses import replace

import numpy as np
import pytest
import records
from scipy.integrate import quad
from scipy.signal import lfilter

import bayes_lrpe as lr
from bayes_lrpe.data.record import Scaling
from bayes_lrpe.simulation.ensemble import Ensemble

FILTER = {"lowpass_cutoff": np.array(0.1), "lowpass_share": np.array(0.4), "noise": np.array(0.2)}
LAGS = np.arange(4)


def family_of(dynamics, measurement, names=("x",)):
    channels = tuple(dynamics.channels(names))
    ones = np.ones(len(channels))
    return dynamics.family(Scaling(channels, 0 * ones, ones, -ones, ones, 1.0, 10), measurement)


def from_spectrum(lag, rate, exposure, differenced):
    """The covariance of a bead with D = 0.1, from the photodiode's power gain α² + (1 − α²)/(1 + f²/f₀²)."""

    def power(f):
        gain = (0.4**2 + (1 - 0.4**2) / (1 + (f / 0.1) ** 2)) * np.sinc(f * exposure) ** 2
        steps = 4 * np.sin(np.pi * f) ** 2 if differenced else 1.0
        return 0.4 / (rate**2 + (2 * np.pi * f) ** 2) * gain * steps * np.cos(2 * np.pi * f * lag)

    return sum(quad(power, alias, alias + 1)[0] for alias in range(100))


@pytest.mark.parametrize("exposure", [0.0, 0.7])
@pytest.mark.parametrize("potential", ["harmonic", "free"])
def test_the_closed_form_has_the_photodiodes_spectrum(potential, exposure):
    family = family_of(lr.Overdamped("x", potential), lr.Measurement(exposure=exposure, lowpass=True))
    model, instrument = family.linear({"diffusion": 0.1}, np.eye(1)), family.instrument
    is_free = potential == "free"
    covariances = instrument.increment_covariances if is_free else instrument.covariances
    expected = [from_spectrum(lag, 0.0 if is_free else 0.1, exposure, is_free) for lag in LAGS]
    np.testing.assert_allclose(covariances(model, FILTER, LAGS).ravel(), expected, atol=5e-5)


@pytest.mark.parametrize(
    ("dynamics", "exposure", "interval"),
    [
        (lr.Overdamped("x", "harmonic"), 0.0, 2),
        (lr.Langevin("x"), 1.0, 1),
        (lr.Langevin("x", potential="free"), 0.5, 1),
    ],
)
def test_the_simulator_agrees_with_the_closed_form(dynamics, exposure, interval):
    family = family_of(dynamics, lr.Measurement(True, exposure, lowpass=True))
    theta = FILTER | {"diffusion": 0.3, "gamma": 0.6, "frequency": 0.7, "velocity_variance": 1.0}
    model, instrument = family.linear(theta, np.eye(1)), family.instrument
    z = instrument.record(Ensemble(model, instrument.largest_step, 1024, (0,)), theta, 300, interval)[..., 0]
    covariances = instrument.covariances
    if dynamics.is_free:
        z, covariances = np.diff(z), instrument.increment_covariances
    found = [np.mean(z[:, lag:] * z[:, : z.shape[1] - lag]) for lag in LAGS]
    expected = covariances(model, theta, interval * LAGS).ravel()
    np.testing.assert_allclose(found, expected, atol=0.012 * expected[0])
    assert np.var(z[:, 0]) == pytest.approx(expected[0], rel=0.15)  # the filter has settled


def test_the_equilibrium_is_that_before_the_detector():
    family = family_of(lr.Overdamped("x", "harmonic"), lr.Measurement(True, 0.7, lowpass=True))
    recorded = np.array([[from_spectrum(0, 0.1, 0.7, False) + 0.2**2]])
    found = family.instrument.undo(recorded, FILTER | {"diffusion": 0.1}, family.linear)
    assert found.item() == pytest.approx(1.0, abs=1e-4)


def test_default_lags_see_the_detector():
    data = lr.Trajectory(records.linear_path(0.002, 0.004, 100_000, 1.0, 0), 1.0)
    plain, slow = (
        lr.measure_response(data, lr.Linear(), measurement=lr.Measurement(lowpass=flag)).statistics.lags
        for flag in (False, True)
    )
    assert plain[0] > 3
    assert {1, 2, 3, 4, *plain} <= set(slow)


def test_a_trap_behind_a_slow_detector(tmp_path):
    x = records.linear_path(0.05, 0.1, 1_000_000, 0.1, 0)[:, 0]
    decay = np.exp(-0.05)  # a time constant of two samples
    data = lr.Trajectory((0.5 * x + 0.5 * lfilter([1 - decay], [1, -decay], x))[::10], 1.0)
    trap, detector = lr.Overdamped("x", "harmonic"), lr.Measurement(lowpass=True)
    fit = lr.fit(data, trap, measurement=detector, surrogate_order=6, random_seed=1)
    table = fit.compare().loc[["diffusion", "lowpass_cutoff", "lowpass_share"]]
    np.testing.assert_array_less(np.abs(table["mean"] - [0.05, 1 / (4 * np.pi), 0.5]), 3 * table["sd"])
    assert table.loc["diffusion", "sd"] < 0.004
    fit.save(tmp_path / "fit.nc")
    assert lr.load(tmp_path / "fit.nc").derived().equals(fit.derived())


def test_a_filter_that_is_not_there_is_named_as_the_cause():
    data = lr.Trajectory(np.random.default_rng(0).standard_normal(20_000).cumsum(), 1.0)
    with pytest.warns(lr.FitWarning) as caught:
        fit = lr.fit(
            data,
            lr.Overdamped("x", "free"),
            measurement=lr.Measurement(lowpass=True),
            random_seed=1,
            draws=100,
            tune=100,
            chains=2,
        )
    assert any("lowpass=False" in str(warning.message) for warning in caught)
    assert fit.derived().loc["diffusion", "mean"] == pytest.approx(0.5, rel=0.1)


def test_lowpass_is_a_switch():
    with pytest.raises(lr.DataError, match="lowpass must be True or False"):
        replace(lr.Measurement(), lowpass=7900.0)
