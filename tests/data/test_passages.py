import numpy as np
import pytest

import bayes_lrpe as lr
from bayes_lrpe.data.passages import Region, count_passages


def count(runs, start, end, period=None):
    data = lr.Trajectory(runs, 0.5, periods={"x": period} if period else None)
    return count_passages(data, *(Region.parse("state", s, ["x"], "x", data.periods) for s in (start, end)))


@pytest.mark.parametrize("seed", range(5))
def test_the_count_matches_a_naive_loop(seed):
    x = np.cumsum(np.random.default_rng(seed).normal(0, 40, 5000)) % 360
    times, last, entered = [], None, None
    for t, value in enumerate(x):
        state = "start" if value >= 330 or value <= 20 else "end" if 150 <= value <= 200 else last
        if (last, state) == ("end", "start"):
            entered = t
        elif (last, state) == ("start", "end") and entered is not None:
            times.append(0.5 * (t - entered))
        last = state
    expected = (np.mean(times), np.std(times, ddof=1) / np.sqrt(len(times)), len(times))
    assert count(x, (-30, 20), (150, 200), 360) == pytest.approx(expected)
    assert count(x + 720, (330, 20), [(150, 170), (170, 200)], 360) == pytest.approx(expected)


def test_short_runs_and_missing_samples_do_not_shorten_the_count():
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.random(400_000) < 0.01) % 2.0  # each state lasts 100 samples
    for runs in (list(x.reshape(-1, 40)), np.where(rng.random(len(x)) < 0.1, np.nan, x)):
        time, se, _ = count(runs, (-1, 0.1), (0.9, 2))
        assert abs(time - 50) < 3 * se < 4


def test_no_passage_gives_no_time():
    time, se, events = count(np.arange(100.0), (90, 99), (0, 5))
    assert np.isnan([time, se]).all()
    assert events == 0
