"""Derived quantities, against their closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import records
from scipy.linalg import block_diag

import bayes_lrpe as lr
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.prediction.modes import find_modes
from bayes_lrpe.report.answer import headline

SAVED = Path(__file__).parents[1] / "saved"


def assert_holds(table, truth):
    """Both estimates lie within three errors of the truth, and the two errors agree."""
    assert list(table.index) == list(truth)
    true = np.array(list(truth.values()))
    np.testing.assert_array_less(np.abs(table["mean"] - true), 3 * table["sd"])
    np.testing.assert_array_less(np.abs(table["least_squares"] - true), 3 * table["least_squares_se"])
    np.testing.assert_allclose(table["sd"], table["least_squares_se"], rtol=0.15)


def test_an_oscillator(oscillator_fit):
    truth = {"period": 2 * np.pi / np.sqrt(1 - 0.25**2), "decay_time": 4.0, "quality_factor": 2.0}
    assert_holds(oscillator_fit.derived(), truth | {"total_friction": 0.5})
    thermal = {"stiffness": 3.0, "friction": 1.5, "total_friction": 0.5}
    assert_holds(oscillator_fit.derived(kT=3), truth | thermal)
    assert oscillator_fit.derived().loc["period", "overdamped"] == 0


def test_a_trap_in_si_units():
    kT, stiffness, friction, dt, n = 4.11e-21, 5e-5, 2e-8, 1e-4, 40_000
    x = records.linear_path(stiffness / friction, 2 * kT / friction, n, dt, 0)[:, 0]
    x += 4e-9 * np.random.default_rng(1).standard_normal(n)
    data, camera = lr.Trajectory(x, dt), lr.Measurement(noise=True)
    table = lr.fit(data, lr.Overdamped("x", "harmonic"), measurement=camera, random_seed=1).derived(kT=kT)
    rate = stiffness / friction
    truth = {"corner_frequency": rate / (2 * np.pi), "decay_time": 1 / rate}
    assert_holds(table, truth | {"stiffness": stiffness, "friction": friction})
    # The variance of a record of length T has the relative error √(2 / (rate T)).
    assert 0.9 < table.loc["stiffness", "sd"] / stiffness / np.sqrt(2 / (rate * n * dt)) < 1.6


def test_a_mode_near_critical_damping(tmp_path):
    data = lr.Trajectory(records.harmonic_path(2.0, 20_000, 0.1, 0), 0.1, ["x", "v"], time_unit="ms")
    fit = lr.fit(data, lr.Langevin("x", "v"), random_seed=1)
    table = fit.derived(0.99)
    period = table.loc["period"]
    assert 0.01 < period["overdamped"] < 0.99
    assert period["lower"] < period["mean"] < period["upper"] == np.inf
    assert table.loc["quality_factor", "lower"] < 0.5 < table.loc["quality_factor", "upper"]
    assert table.loc["fast_decay_time", "lower"] < 1 < table.loc["decay_time", "upper"]
    page = headline(fit._posterior, fit.compare(), fit.derived(), fit.checks, {}, {})
    assert " ms</strong>" in str(page)
    assert f"In {period['overdamped']:.1%} of the draws period is infinite" in str(page)
    fit.save(tmp_path / "fit.nc")
    assert lr.load(tmp_path / "fit.nc").measured.time_unit == "ms"


def test_diffusion_around_a_circle():
    """In the potential cos x, with D = 1, the long-time diffusion is 1 / I₀(1)²."""
    rng, step = np.random.default_rng(0), 0.005
    x, path = rng.vonmises(np.pi, 1.0, 40), np.empty((40, 2000))
    for count in range(10 * path.shape[1]):
        x += step * np.sin(x) + np.sqrt(2 * step) * rng.standard_normal(len(x))
        path[:, count // 10] = x
    data = lr.Trajectory(list(path), 10 * step, periods={"x": 2 * np.pi})
    table = lr.fit(data, lr.Overdamped("x", "spline"), random_seed=1).derived()
    assert_holds(table, {"diffusion": 1 / np.i0(1.0) ** 2})
    assert table.loc["diffusion", "sd"] < 0.03


def test_modes_keep_their_identity():
    def oscillator(gamma, frequency):
        return np.array([[0, -1], [frequency**2, gamma]])

    mixing = np.random.default_rng(0).standard_normal((5, 5))
    parts = [block_diag(oscillator(0.1, 5), [[0.1]], oscillator(g, 1)) for g in (1.0, 1.6, 2.5)]
    slow, middle, fast = find_modes(mixing @ np.array(parts) @ np.linalg.inv(mixing), slice(1, None))
    np.testing.assert_allclose(slow.quantities()["decay_time"], 10)
    np.testing.assert_allclose(fast.quantities()["quality_factor"], 50)
    with np.errstate(divide="ignore"):
        found = middle.quantities()
    np.testing.assert_allclose(found["period"], [2 * np.pi / np.sqrt(0.75), 2 * np.pi / 0.6, np.inf])
    np.testing.assert_allclose(found["decay_time"], [2, 1.25, 2])
    np.testing.assert_allclose(found["quality_factor"], [1, 0.625, 0.4])


def test_a_bath_adds_to_the_friction():
    """The kernel 0.5 δ(t) + 9 exp(−2t) has the integral 5, and the velocity has the variance 3."""
    damping, noise = np.array([[0, -1, 0], [0, 0.5, -3], [0, 3, 2]]), np.diag([0, 3.0, 12.0])
    particle = Mechanics(("x",), has_inertia=True, is_free=True)
    assert particle.total_friction(damping).item() == pytest.approx(5)
    assert particle.diffusion(damping, noise).item() == pytest.approx(3 / 5)


@pytest.mark.parametrize(
    ("name", "rows"), [("quartic", ["friction", "total_friction"]), ("chain", []), ("sde", [])]
)
def test_only_what_is_defined_has_a_row(name, rows):
    assert list(lr.load(SAVED / f"format1_{name}.nc").derived(kT=1.0).index) == rows


@pytest.mark.parametrize("kT", [0, -1.0, np.nan, "300", True])
def test_kT_must_be_an_energy(oscillator_fit, kT):
    with pytest.raises(lr.DataError, match="kT must be a positive energy"):
        oscillator_fit.derived(kT=kT)


@pytest.mark.parametrize(
    ("name", "dt", "unit"),
    [
        ("Time (ps)", None, "ps"),
        ("time_s", None, "s"),
        ("month", 1, "months"),
        ("month", 1 / 12, None),
        ("time", None, None),
        ("time [a.u.]", None, None),
    ],
)
def test_the_unit_of_time_is_the_files(name, dt, unit):
    table = pd.DataFrame({name: np.arange(60), "x": np.sin(np.arange(60.0) ** 2)})
    assert lr.read_trajectory(table, dt=dt).anomalies().time_unit == unit
