import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning


@pytest.fixture
def x():
    return lfilter([0.44], [1, -0.9], np.random.default_rng(0).standard_normal(1000)).round(2)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("code", "mean"), [(-9.99, 0), (-999, 0), (1e20, 0), (0, 300), (32767, 0), (-7, 0)])
@pytest.mark.parametrize("rows", [[5, 400, 401], range(700, 1000)])
def test_a_code_is_named_with_the_option_that_masks_it(x, code, mean, rows, dtype):
    x = (x + mean).astype(dtype)
    x[rows] = code
    with pytest.warns(FitWarning, match=f"in {len(rows)} of its rows") as caught:
        read_trajectory(pd.Series(x), dt=1)
    advised = float(str(caught[0].message).rpartition("missing=[")[2].rstrip("]."))
    for missing in (code, [advised]):
        data = read_trajectory(pd.Series(x), dt=1, missing=missing)
        np.testing.assert_array_equal(np.concatenate(data.segments)[:, 0], np.delete(x, rows))
    assert read_trajectory(pd.Series(x), dt=1, missing=[]).n_samples == 1000


def test_two_codes_are_both_named(x):
    x[[1, 2]], x[[50, 60]] = -99.99, -99.9
    with pytest.warns(FitWarning, match=r"missing=\[-99.99, -99.9\]"):
        read_trajectory(pd.Series(x), dt=1)


def test_words_mark_gaps_and_times_are_never_masked(write, check):
    path = write("time,x\n0,1.5\n1,2.5\n2,M\n3,4.5\n4,0\n5,6.5\n6,7.5\n")
    check(read_trajectory(path, missing=["M", "0"]), [1.5, 2.5], [4.5], [6.5, 7.5])


def test_repeated_extremes_of_sound_data_are_left_alone(x):
    counts = np.random.default_rng(0).poisson(3, 1000)
    columns = {"clipped": x.clip(-1, 1), "rain": x.clip(0) ** 2, "coarse": x.round(), "counts": counts}
    assert read_trajectory(pd.DataFrame(columns), dt=1).n_samples == 1000


@pytest.mark.parametrize("missing", [True, {"x": 1}, [None], 1j])
def test_bad_codes(x, missing):
    with pytest.raises(DataError, match="missing must"):
        read_trajectory(pd.Series(x), dt=1, missing=missing)
