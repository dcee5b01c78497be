import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import detrend, lfilter

from bayes_lrpe.data import Trajectory, read_trajectory
from bayes_lrpe.data.patterns import find_pattern
from bayes_lrpe.support.errors import DataError, FitWarning

T = np.arange(2400)


def decay(seed=0, pole=0.9):
    """Unit variance from the start. A complex pole makes an oscillator that noise drives."""
    kicks = np.random.default_rng(seed).standard_normal((len(T), 2)) @ [1, 1j]
    kicks[1:] *= np.sqrt(1 - abs(pole) ** 2)
    return lfilter([1], [1, -pole], kicks).real


def season(period):
    phase = 2 * np.pi * T / period
    return 3 * np.sin(phase + 1) + np.cos(2 * phase)


def column(data):
    return np.concatenate(data.segments)[:, 0]


def pattern(x, dt=1):
    return find_pattern(Trajectory(x, dt), "x", differenced=False)


def test_anomalies_are_those_of_pandas_and_scipy():
    x = decay() + season(12) + T / 500
    expected = x - pd.Series(x).groupby(T % 12).transform("mean")
    np.testing.assert_allclose(column(Trajectory(x, 0.25).anomalies(cycle=3)), expected, atol=1e-9)
    runs = Trajectory([x, -x[:2000]], 1).anomalies(trend=True)
    np.testing.assert_allclose(column(runs), np.r_[detrend(x), detrend(-x[:2000])], atol=1e-9)


@pytest.mark.parametrize("period", [7.3, 12, 52.18, 365.25])
def test_the_phase_carries_across_dropped_rows_and_empty_cells(period):
    noise = 0.1 * decay()
    frame = pd.DataFrame({"time": T / 2, "x": 20 + noise + season(period) + T / 300})
    frame.loc[900:904, "x"] = np.nan
    frame = frame.drop(index=[*range(100, 117), 1500])
    data = pickle.loads(pickle.dumps(read_trajectory(frame))).anomalies(trend=True, cycle=period / 2)
    assert len(data.segments) == 4
    assert np.std(column(data) - noise[frame.dropna().index]) < 0.03


def test_a_long_cycle_takes_little_of_the_noise():
    kept = [column(Trajectory(decay(n) + season(600), 1).anomalies(cycle=600)).var() for n in range(10)]
    assert np.mean(kept) > 0.9  # The mean of each phase would leave 0.75.


def test_tracks_share_one_drift():
    rng = np.random.default_rng(0)
    frames = np.add.outer(rng.integers(0, 500, 200), np.arange(10))
    steps = rng.standard_normal(frames.shape)
    x = rng.uniform(0, 900, (200, 1)) + steps.cumsum(axis=1) + 2.0 * frames
    frame = pd.DataFrame({"particle": np.repeat(range(200), 10), "frame": frames.ravel(), "x": x.ravel()})
    found = np.diff(np.array(read_trajectory(frame).anomalies(trend=True).segments)[..., 0])
    np.testing.assert_allclose(found, steps[:, 1:], atol=0.08)


def test_a_wrapped_column_is_made_continuous_first():
    x = 0.1 * decay() + 0.01 * T
    data = Trajectory(x % 5, 1, periods={"x": 5}).anomalies(trend=True)
    np.testing.assert_allclose(column(data), detrend(x), atol=1e-9)


def test_short_separate_runs_earn_a_warning():
    with pytest.warns(FitWarning, match="rates too high"):
        Trajectory(np.split(decay(), 40), 1).anomalies(trend=True)


@pytest.mark.parametrize("keywords", [{"cycle": 1}, {"cycle": "12"}, {"cycle": 1300}, {"trend": "yes"}])
def test_bad_arguments(keywords):
    with pytest.raises(DataError, match=next(iter(keywords))):
        Trajectory(decay(), 1).anomalies(**keywords)


@pytest.mark.parametrize("period", [4, 12, 37.3, 200])
@pytest.mark.parametrize("size", [0.5, 30])
def test_a_cycle_is_found_with_a_period_that_removes_it(period, size):
    x = decay() + size * season(period)
    x[500:530] = np.nan
    found = pattern(x, dt=0.5)
    assert found.rise is None
    assert found.period == pytest.approx(period / 2, rel=0.01)
    assert pattern(column(Trajectory(x, 0.5).anomalies(cycle=found.period))) is None


def test_a_trend_is_found_beneath_a_cycle():
    found = pattern(decay() + season(12) - 3 * T / T[-1])
    assert (found.period, found.rise) == (12, pytest.approx(-3, abs=1))


@pytest.mark.parametrize("lifetimes", [0.3, 3, 15, 100])
def test_a_noisy_oscillator_is_no_cycle_however_weak_its_damping(lifetimes):
    pole = np.exp(-lifetimes / len(T) + 0.4j)
    assert not any(pattern(decay(seed, pole)) for seed in range(20))


def test_a_limit_cycle_whose_phase_wanders_is_no_cycle():
    for seed in range(20):
        phase = 0.3 * T + 0.03 * np.random.default_rng(seed).standard_normal(len(T)).cumsum()
        assert pattern(np.cos(phase) + 0.2 * np.cos(3 * phase) + 0.05 * decay(seed, 0.5)) is None


def test_a_record_that_is_merely_short_has_no_trend():
    assert sum(pattern(decay(seed, 0.999)) is not None for seed in range(100)) <= 2
