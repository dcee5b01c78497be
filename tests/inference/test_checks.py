"""Each check fails on data or settings that deserve it."""

import numpy as np
import pytest
import records

import bayes_lrpe as lr

MODEL = lr.Langevin("x", "v")


def changed(change, n=20_000):
    path = records.harmonic_path(n=n)
    change(path)
    return lr.Trajectory(path, 0.1, ["x", "v"])


def heat(path):
    path[len(path) // 2 :] *= 1.4


def drift(path):
    path[:, 0] += np.linspace(0, 0.8, len(path))


def hum(path):
    path[:, 0] += 0.6 * np.sin(0.03 * np.arange(len(path)))


def glitch(path):
    path[5000, 1] = 15


def mirrored():
    """A damping matrix whose off-diagonal sign the diagonal of the response cannot tell."""
    gamma = np.array([[0.8, 0.6], [0.6, 0.8]])
    damping = np.block([[np.zeros((2, 2)), -np.eye(2)], [np.eye(2), gamma]])
    return lr.Trajectory(records.linear_path(damping, np.pad(2 * gamma, (2, 0)), 40_000, 0.2, 0), 0.2)


def two_time_scales():
    return lr.Trajectory(
        records.linear_path(np.diag([2.0, 0.1]), np.diag([4.0, 0.1]), 100_000, 0.1, 0).sum(axis=1), 0.1
    )


def beyond_dominance():
    return records.ring([1.0, 0.42, 0.3], 150_000, 0.1, 0, sites=5)


def noisy_bead():
    x = records.linear_path(0.1, 0.2, 40_000, 1.0, 0)[:, 0]
    return lr.Trajectory(x + 0.3 * np.random.default_rng(1).standard_normal(len(x)), 1.0)


CASES = {
    "r_hat": (records.harmonic, MODEL, {"draws": 12, "tune": 3}),
    "ess_bulk": (records.harmonic, MODEL, {"draws": 50}),
    "divergences": (lambda: records.harmonic(n=2000), lr.Linear(), {"draws": 300, "target_accept": 0.05}),
    "record_length": (lambda: records.harmonic(n=700), MODEL, {}),
    "stationarity heat": (lambda: changed(heat), MODEL, {}),
    "stationarity drift": (lambda: changed(drift), MODEL, {}),
    "stationarity cycle": (lambda: changed(hum), MODEL, {}),
    "outliers": (lambda: changed(glitch), MODEL, {}),
    "density": (records.double_well, MODEL, {}),
    "surrogate_error": (lambda: records.harmonic(n=1500), MODEL, {"surrogate_order": 1}),
    "simulation_error": (records.double_well, lr.Langevin("x", "v", "quartic"), {"effort": 0.02}),
    "covariance_conditioning": (lambda: records.harmonic(n=3000), lr.Linear(), {"conjugate": "hermite"}),
    "box_edge": (records.harmonic, MODEL, {"bounds": {"gamma": (0.55, 2)}}),
    "constraint": (beyond_dominance, lr.Chain(isothermal=True), {}),
    "identifiability": (
        lambda: records.harmonic(0.002, 60_000, 1.0),
        lr.Langevin("x", "v"),
        {"lags": [6, 12], "observables": "x"},
    ),
    "second_minimum": (mirrored, lr.Langevin([0, 1], [2, 3]), {"entries": "diagonal", "draws": 300}),
    "instrument": (noisy_bead, lr.Linear(), {}),
    "model_error": (two_time_scales, lr.Linear(), {}),
}
CAUSES = {
    "density": "spline",
    "instrument": "noise=True",
    "stationarity drift": "anomalies(trend=True)",
    "stationarity cycle": "a cycle of period 2",
    "outliers": "15, in row 5000",
}


@pytest.mark.parametrize("case", CASES)
def test_the_check_fails_and_warns(case):
    (make, dynamics, options), name = CASES[case], case.split()[0]
    with pytest.warns(lr.FitWarning) as caught:
        fit = lr.fit(make(), dynamics, random_seed=1, **options)
    check = fit.checks.loc[name]
    assert not check["passed"]
    assert any(f"Check {name} failed" in str(w.message) and check["advice"] in str(w.message) for w in caught)
    assert CAUSES.get(case, "") in check["advice"]
    assert caught[0].filename == __file__


def test_a_good_fit_passes_every_check_and_each_is_tested(oscillator_fit):
    checks = oscillator_fit.checks
    assert list(checks.columns) == ["value", "target", "passed", "advice"]
    assert checks["passed"].all()
    assert set(checks.index) == {case.split()[0] for case in CASES}
