import pickle

import numpy as np
import pandas as pd
import pytest

from bayes_lrpe.data import Trajectory, read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning


def wrap(angles, low, period):
    return (angles - low) % period + low


def read(*runs, **options):
    data = read_trajectory([pd.DataFrame({"phi": run}) for run in runs], dt=1, **options)
    return np.concatenate(data.segments)[:, 0]


def assert_same_but_for_whole_turns(found, expected, period):
    turns = (found - expected) / period
    np.testing.assert_allclose(turns, np.rint(turns[0]), atol=1e-6)


@pytest.fixture
def noise():
    return np.random.default_rng(1).normal(size=500)


@pytest.mark.parametrize("seed", range(15))
def test_a_confined_angle_is_continuous_wherever_it_sits(seed, noise):
    rng = np.random.default_rng(seed)
    period = rng.choice([1, 2 * np.pi, 360])
    low = rng.choice([0, -period / 2])
    angle = low + period * (rng.uniform(-0.2, 0.2) + 0.05 * noise)
    found = read(wrap(angle, low, period), periods={"phi": period})
    assert_same_but_for_whole_turns(found, angle, period)


@pytest.mark.parametrize(("low", "period"), [(-np.pi, 2 * np.pi), (0, 2 * np.pi), (-180, 360), (0, 360)])
def test_an_evident_wrap_is_mended_with_a_warning(low, period, noise):
    angle = low + 0.04 * period * noise
    wrapped = wrap(angle, low, period)
    with pytest.warns(FitWarning, match="wraps with period"):
        assert_same_but_for_whole_turns(read(wrapped), angle, period)
    np.testing.assert_array_equal(read(wrapped, periods={"phi": None}), wrapped)


def test_other_data_in_the_same_range_are_left_alone():
    for series in (np.random.default_rng(0).uniform(0, 360, 500), 180 * np.sin(np.arange(500) / 5)):
        np.testing.assert_array_equal(read(series), series)


def test_a_winding_angle_is_unwrapped_across_its_gaps(noise):
    angle = np.cumsum(30 * noise)
    angle[100] = np.nan
    with pytest.warns(FitWarning, match="winds around"):
        found = read(wrap(angle, -180, 360), periods={"phi": 360})
    assert_same_but_for_whole_turns(found, np.delete(angle, 100), 360)
    np.testing.assert_array_equal(read(angle, periods={"phi": 360}), np.delete(angle, 100))


def test_runs_on_either_side_of_the_cut_share_one_branch(noise):
    found = read(175 + noise, -175 + noise, periods={"phi": 360})
    assert_same_but_for_whole_turns(found, np.r_[175 + noise, 185 + noise], 360)


def test_declared_angles_in_plumed_and_gromacs_files(noise, write):
    angle = np.pi + 0.2 * noise
    colvar = "#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi\n"
    xvg = '@ xaxis label "Time (ps)"\n@ yaxis label "Angle (degrees)"\n'
    for header, period in ((colvar, 2 * np.pi), (xvg, 360)):
        true = angle * period / (2 * np.pi)
        lines = (f"{n} {value:.8f}\n" for n, value in enumerate(wrap(true, -period / 2, period)))
        data = read_trajectory(write(header + "".join(lines)))
        assert_same_but_for_whole_turns(data.segments[0][:, 0], true, period)


@pytest.mark.parametrize("periods", [{"psi": 360}, {"phi": 0}, {"phi": "360"}, 360])
def test_bad_periods(periods, noise):
    with pytest.raises(DataError, match="period"):
        read(noise, periods=periods)
    with pytest.raises(DataError, match="period"):
        Trajectory(noise, 1, ["phi"], periods=periods)


def test_declared_given_and_evident_periods_stay_with_the_trajectory(noise, write):
    header = "#! FIELDS time phi psi chi d\n#! SET min_phi -pi\n#! SET max_phi pi\n"
    lines = (f"{n} {0.1 * x} {x} {wrap(180 + 9 * x, -180, 360)} {x}\n" for n, x in enumerate(noise))
    with pytest.warns(FitWarning, match="'chi' jumps"):
        data = read_trajectory(write(header + "".join(lines)), periods={"psi": 50})
    assert pickle.loads(pickle.dumps(data)).periods == {"phi": 2 * np.pi, "psi": 50, "chi": 360}
