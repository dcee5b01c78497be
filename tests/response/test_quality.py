"""A fault of the record is named with its cure, in a refusal or in a check's advice."""

import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.response.quality import OUTLIER_LIMIT, record_advice

T = np.arange(3000)


@pytest.fixture
def x():
    return records.linear_path(0.1, 0.2, len(T), 1.0, 0)[:, 0]


def outlier_advice(values, dynamics=None):
    findings = lr.measure_response(lr.Trajectory(values, 1), dynamics or lr.Linear()).findings
    assert findings["outliers"][0] > OUTLIER_LIMIT
    return record_advice(findings)["outliers"]


@pytest.mark.parametrize(
    ("extra", "keywords", "cause"),
    [
        (4 * np.sin(2 * np.pi * T / 12), {"cycle": 12}, r"a cycle of period 12\b.*\(cycle=12\)"),
        (T / 200, {"trend": True}, r"a trend of \+1.*\(trend=True\)"),
    ],
)
def test_a_pattern_is_not_called_a_short_record(x, extra, keywords, cause):
    data = lr.Trajectory(x + extra, 1)
    with pytest.raises(lr.DataError, match=cause) as refusal:
        lr.measure_response(data, lr.Linear())
    assert "too short" not in str(refusal.value)
    table = lr.measure_response(data.anomalies(**keywords), lr.Linear()).table()
    np.testing.assert_array_less(np.abs(table["value"] - np.exp(-0.1 * table["lag"])), 3 * table["se"])


@pytest.mark.parametrize("row", [0, 1234, 2999])
def test_an_outlier_is_given_with_its_row(x, row):
    x[row], x[50] = -8.25, np.nan
    assert f"-8.25, in row {row} " in outlier_advice(x)


def test_an_outlier_and_a_jump_of_a_free_particle():
    walk, free = np.random.default_rng(0).standard_normal(3000).cumsum(), lr.Overdamped("x", "free")
    spiked = np.where(T == 700, 500.5, walk)
    assert "500.5, in row 200 of run 1 (row 700 of all" in outlier_advice([spiked[:500], spiked[500:]], free)
    assert f"jumps from {walk[699]:.8g} to {walk[700] + 50:.8g} in row 700" in outlier_advice(
        walk + 50 * (T >= 700), free
    )


def test_faults_too_frequent_to_be_outliers_still_fail_the_check(x):
    assert "period 8" in outlier_advice(0.3 * np.random.default_rng(0).standard_normal(20_000).cumsum() % 8)
    x[[7, *np.random.default_rng(0).integers(8, len(x), 75)]] = -9.99
    assert "missing=[-9.99]. The first is in row 7" in outlier_advice(x)
