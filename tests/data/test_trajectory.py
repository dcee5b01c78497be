import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from bayes_lrpe.data import Trajectory, read_trajectory
from bayes_lrpe.support.errors import DataError


def test_shapes_and_default_names(values, check):
    check(Trajectory(values[:, 0], 0.1), values[:, 0], dt=0.1, names=("x",))
    check(Trajectory(values, 2), values, names=("x0", "x1"))
    check(Trajectory([values[:5], values[5:]], 1), values[:5], values[5:])
    check(Trajectory([1, 2, 3], 1), [1, 2, 3])
    check(Trajectory(values.tolist(), 1), values)
    check(Trajectory([[1, 2], [3, 4, 5]], 1), [1, 2], [3, 4, 5])
    check(Trajectory(pd.DataFrame(values, columns=["q", "p"]), 1), values, names=("q", "p"))


def test_gaps_split_only_the_columns_that_have_them(values, check):
    values[[0, 10, 11], 1] = np.nan
    data = Trajectory(values, 1, ["x", "v"])
    check(data, values[1:10], values[12:])
    assert data.n_samples == 37
    assert [segment.shape for segment in data.segments_for(["x"])] == [(40, 2)]
    assert [len(segment) for segment in data.segments_for([1])] == [9, 28]


def test_masked_values_are_gaps(check):
    check(Trajectory(np.ma.masked_equal([1, 2, -999, 4], -999), 1), [1, 2], [4])


def test_gaps_at_the_edge_of_a_scanned_chunk():
    series = np.zeros(2**21 + 5, dtype=np.float32)
    series[[2**20 - 1, 2**20, 2**21]] = np.nan
    assert [len(segment) for segment in Trajectory(series, 1).segments] == [2**20 - 1, 2**20 - 1, 4]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_floats_are_shared_and_read_only(values, dtype):
    values = values.astype(dtype)
    data = Trajectory(values, 1)
    assert np.shares_memory(data.segments[0], values)
    assert values.flags.writeable
    assert not data.segments[0].flags.writeable
    data.segments.clear()
    assert data.n_samples == 40
    with pytest.raises(AttributeError):
        data.dt = 2


def test_a_mapped_file_is_not_copied(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "long.npy", "w+", np.float32, (4_000_000, 3))
    mapped[1000, 2] = np.nan
    mapped.flush()
    tracemalloc.start()
    data = read_trajectory(tmp_path / "long.npy", columns=[2, 0], dt=1)
    lengths = [len(segment) for segment in data.segments]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert lengths == [1000, 3_998_999]
    assert peak < mapped.nbytes / 4


def test_index(values):
    data = Trajectory(values, 1, ["x", "velocity"])
    assert (data.index("velocity"), data.index(0), data.index(np.int64(1))) == (1, 0, 1)
    with pytest.raises(DataError, match="Did you mean 'velocity'"):
        data.index("Velocty")
    for column in (2, -1, True):
        with pytest.raises(DataError, match="Unknown column"):
            data.index(column)


def test_pickle_and_repr(values, check):
    values[3] = np.nan
    data = pickle.loads(pickle.dumps(Trajectory(values, 0.5, ["x", "v"], source="a.csv")))
    check(data, values[:3], values[4:])
    assert not data.segments[0].flags.writeable
    assert repr(data) == "<Trajectory of x, v: 39 samples in 2 segments, dt=0.5, from a.csv>"


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, None, "1", True, 1j])
def test_bad_dt(values, dt):
    with pytest.raises(DataError, match="dt"):
        Trajectory(values, dt)


@pytest.mark.parametrize(
    ("bad", "names", "cause"),
    [
        (np.array([[0, 1], [2, np.inf]]), ["a", "b"], "'b' is infinite at row 1"),
        (np.zeros((2, 2, 2)), None, "shape"),
        (3.0, None, "shape"),
        ([], None, "empty"),
        (np.ones(3, complex), None, "complex"),
        (np.array([1, "a"], object), None, "column 0, row 1 holds 'a'"),
        (np.zeros((2, 500)), None, "transpose"),
        ([np.zeros((3, 2)), np.zeros(3)], None, "same columns"),
        (np.zeros((3, 2)), ["a", "a"], "duplicate"),
        (np.zeros((3, 2)), ["a"], "1 names for 2"),
        (np.full(3, np.nan), None, "only NaN"),
    ],
)
def test_bad_values(bad, names, cause):
    with pytest.raises(DataError, match=cause):
        Trajectory(bad, 1, names)


def test_reading_a_table_imports_nothing_heavy(write):
    code = (
        "import sys; from bayes_lrpe.data import read_trajectory; read_trajectory(sys.argv[1]);"
        "print(*{'pymc', 'numba', 'chaospy', 'xarray'} & set(sys.modules))"
    )
    path = write("t,x\n0,1.5\n1,2.5\n")
    result = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True)
    assert not result.stdout.strip()
