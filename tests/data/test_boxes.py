import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import FitWarning


def read(**columns):
    """The trajectory, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        data = read_trajectory(pd.DataFrame(columns), dt=1)
    return data, " ".join(str(warning.message) for warning in caught)


def decay(rng, n=4000, memory=0.9):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(n))


def steps(data):
    return np.concatenate([np.diff(segment, axis=0) for segment in data.segments])


@pytest.mark.parametrize("seed", range(20))
def test_a_box_of_any_width_and_origin_is_undone(seed):
    rng = np.random.default_rng(seed)
    width = 10 ** rng.uniform(-9, 3)
    origin, step = width * rng.uniform(-3, 3), width * 10 ** rng.uniform(-2, -1.1)
    x = np.cumsum(step * rng.standard_normal(20_000))
    data, said = read(x=origin + (x - x.mean()) % width)
    assert data.periods["x"] == pytest.approx(width, abs=step / 2)
    assert f"period {data.periods['x']:.6g}" in said
    np.testing.assert_allclose(steps(data)[:, 0], np.diff(x), atol=step / 2)


def test_one_crossing_is_enough():
    x = np.cumsum(0.02 + 0.01 * np.random.default_rng(0).standard_normal(600))
    data, _ = read(x=(x + 3) % 9.3)
    np.testing.assert_allclose(steps(data)[:, 0], np.diff(x), atol=0.03)


def test_a_trap_on_the_edge_and_a_walk_on_a_lattice():
    rng = np.random.default_rng(0)
    trapped, hops = decay(rng), np.cumsum(rng.choice([-1, 1], 4000))
    data, _ = read(trapped=trapped % 25, hops=hops % 16)
    assert data.periods == {"trapped": 25, "hops": 16}
    np.testing.assert_allclose(steps(data), np.diff([trapped, hops]).T, atol=1e-9)


def test_each_column_of_many_tracks_has_its_own_box():
    rng = np.random.default_rng(0)
    paths = rng.uniform(0, 50, (30, 1, 2)) + np.cumsum(0.4 * rng.standard_normal((30, 200, 2)), axis=1)
    x, y = (paths % [20, 12.5]).reshape(-1, 2).T
    data, _ = read(particle=np.repeat(range(30), 200), frame=np.tile(range(200), 30), x=x, y=y)
    assert data.periods == {"x": 20, "y": 12.5}
    np.testing.assert_allclose(steps(data), np.diff(paths, axis=1).reshape(-1, 2), atol=1e-9)


def test_atoms_that_stray_outside_until_they_are_next_wrapped():
    x = np.cumsum(0.05 * np.random.default_rng(0).standard_normal(100_000))
    data, _ = read(x=x - 6 * np.repeat(x[::20] // 6, 20))
    np.testing.assert_allclose(steps(data)[:, 0], np.diff(x), atol=0.02)


def test_a_box_that_breathes_is_named_and_left():
    rng = np.random.default_rng(0)
    x = np.cumsum(0.003 * rng.standard_normal(200_000)) % 1 * (10 + 0.15 * decay(rng, 200_000, 0.999))
    data, said = read(x=x)
    assert "width varies" in said
    np.testing.assert_array_equal(data.segments[0][:, 0], x)


def states(rng, rate):
    return np.cumsum(rng.random(4000) < rate) % 2


OTHERS = {
    "two states": lambda rng: states(rng, 0.02) + 0.03 * rng.standard_normal(4000),
    "rare switches": lambda rng: states(rng, 0.001) + 0.02 * decay(rng),
    "bounded noise": lambda rng: states(rng, 0.05) + rng.uniform(0, 0.1, 4000),
    "saturated": lambda rng: np.clip(states(rng, 0.02) + 0.03 * decay(rng), 0, 1),
    "no noise": lambda rng: states(rng, 0.1),
    "switching function": lambda rng: 1 / (1 + np.exp(8 - 16 * states(rng, 0.02) + 2 * decay(rng))),
    "walls": lambda rng: np.abs(np.cumsum(rng.standard_normal(4000)) % 20 - 10),
    "uniform": lambda rng: rng.random(4000),
    "one spike": lambda rng: decay(rng) + 40 * (np.arange(4000) == 77),
    "fast swing": lambda rng: np.sin(2.9 * np.arange(4000)) + 0.01 * decay(rng),
    "counter": lambda rng: np.arange(4000) % 24,
}


@pytest.mark.parametrize("kind", OTHERS)
def test_other_signals_that_leap_or_fill_a_range_are_left_alone(kind):
    for seed in range(5):
        data, said = read(x=OTHERS[kind](np.random.default_rng(seed)), y=np.zeros(4000))
        assert (data.periods, said) == ({}, "")
