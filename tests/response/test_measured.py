import numpy as np
import pytest
import records
from scipy.linalg import expm

import bayes_lrpe as lr
from bayes_lrpe.data.correlation import autocorrelation
from bayes_lrpe.data.record import Channel, Record
from bayes_lrpe.response.expression import Expression
from bayes_lrpe.response.jackknife import jackknife

DAMPING = np.array([[0, -1], [1, 0.5]])


def naive_regression(runs, lag, keep=None):
    """The slope of x(t + lag) on x(t), over pairs within runs whose first sample is kept."""
    late = np.concatenate([np.append(run[lag:], np.full(min(lag, len(run)), np.nan)) for run in runs])
    early = np.concatenate(runs)
    used = np.isfinite(late) & (True if keep is None else keep)
    return np.polyfit(early[used], late[used], 1)[0]


@pytest.mark.parametrize("seed", range(4))
def test_response_and_jackknife_match_a_naive_loop(seed, monkeypatch):
    monkeypatch.setattr("bayes_lrpe.data.record._CHUNK", 97)
    rng = np.random.default_rng(seed)
    x = records.linear_path(0.3, 1.0, 4000, 1.0, seed)[:, 0]
    runs = np.split(x, np.unique(rng.integers(1, 4000, rng.integers(0, 200))))
    data, lags = lr.Trajectory(runs, 1.0), [1, 2, 5]
    measured = lr.measure_response(data, lr.Linear(), lags=lags)
    np.testing.assert_allclose(measured.table()["value"], [naive_regression(runs, lag) for lag in lags])

    replicates = jackknife(Record.of(data, [Channel("x")]), measured.statistics, 8).vectors
    blocks = np.arange(4000) // 500
    expected = [[naive_regression(runs, lag, blocks != k) for lag in lags] for k in range(8)]
    np.testing.assert_allclose(replicates[1:], expected)


def test_no_pair_spans_a_gap_or_a_join():
    x = records.linear_path(0.3, 1.0, 6000, 1.0, 0)[:, 0]
    runs = np.split(x, 60)
    gappy = np.concatenate([np.append(run, np.nan) for run in runs[::-1]])
    first, second = (
        lr.measure_response(lr.Trajectory(v, 1.0), lr.Linear(), lags=[1, 4]).table() for v in (runs, gappy)
    )
    np.testing.assert_allclose(first["value"], second["value"])


def test_jackknife_errors_match_the_scatter_of_records():
    tables = [
        lr.measure_response(records.harmonic(n=10_000, seed=s), lr.Langevin("x", "v"), lags=[0.3, 2]).table()
        for s in range(100)
    ]
    ratio = np.mean([t["se"] for t in tables], axis=0) / np.std([t["value"] for t in tables], axis=0)
    np.testing.assert_allclose(ratio, 1, atol=0.2)


@pytest.mark.parametrize("conjugate", ["model", "gaussian", "maximum_entropy", "hermite", "score_matching"])
def test_every_conjugate_variable_gives_the_propagator(oscillator, conjugate):
    measured = lr.measure_response(oscillator, lr.Linear(), lags=[0.5, 2.0], conjugate=conjugate)
    table = measured.table()
    expected = np.stack([expm(-DAMPING * t) for t in (0.5, 2.0)], axis=-1).ravel()
    np.testing.assert_array_less(
        np.abs(table["value"] - expected), 4 * table["se"] + 0.01 * (conjugate == "hermite")
    )
    assert table["se"].max() < 0.05


def test_formulas_and_shaped_forces():
    # For dx = (−x + x δf) dt + √2 dW, the response of x² is 2 exp(−2t).
    data = lr.Trajectory(records.linear_path(1.0, 2.0, 200_000, 0.1, 0), 0.1)
    table = lr.measure_response(
        data, lr.Linear(), lags=[0.1, 0.5], observables="x**2", forcing={"x": "x"}
    ).table()
    np.testing.assert_array_less(np.abs(table["value"] - 2 * np.exp([-0.2, -1.0])), 3 * table["se"])
    assert table["se"].max() < 0.03


def test_slope_at_lag_zero_and_convolution():
    data = records.harmonic(0.5, 400_000, 0.05)
    measured = lr.measure_response(
        data, lr.Langevin("x", "v"), lags=0.05 * np.arange(1, 81), observables=["x", "v"]
    )
    slope = measured.initial_damping().loc["v <- v"]
    assert abs(slope["damping"] - 0.5) < 3 * slope["se"] < 0.03
    times = np.array([0.0, 1.0, 2.5, 4.0])
    predicted = measured.convolve({"v": 0.1}, times)
    expected = [np.linalg.solve(DAMPING, np.eye(2) - expm(-DAMPING * t)) @ [0, 0.1] for t in times]
    assert np.all(np.abs(predicted["mean"] - expected) <= 3.5 * predicted["standard_error"] + 1e-5)
    with pytest.raises(lr.DataError, match="extend lags"):
        measured.convolve({"v": 0.1}, [5.0])


@pytest.mark.parametrize(
    ("damping", "noise", "time"), [(0.02, 1.0, 50), ([[0, -1], [1, 0.02]], np.diag([0, 1]), 100)]
)
def test_correlation_time_is_that_of_the_envelope(damping, noise, time, monkeypatch):
    record = Record.of(
        lr.Trajectory(records.linear_path(damping, noise, 400_000, 1.0, 0)[:, 0], 1.0), [Channel("x")]
    )
    assert autocorrelation(record, 0).time == pytest.approx(time, rel=0.15)
    monkeypatch.setattr("bayes_lrpe.data.correlation._MOST_SAMPLES", 4096)  # as for a record too long to read
    assert autocorrelation(record, 0).time == pytest.approx(time, rel=0.4)


def test_formulas_are_parsed_and_never_executed():
    formula = Expression.parse("2 * cos(`p.x`)**2 - (y > 0)", ["p.x", "y"])
    np.testing.assert_allclose(
        formula({"p.x": np.array([0, np.pi / 2]), "y": np.array([1, -1])}), [1, 0], atol=1e-12
    )
    for text in ("open('f')", "x.real", "x[0]", "x +", "lambda: x", "'x'", "3"):
        with pytest.raises(lr.DataError):
            Expression.parse(text, ["x"])
