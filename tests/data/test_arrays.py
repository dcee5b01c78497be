import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError


@pytest.fixture
def dataset(values):
    return xr.Dataset({"x": ("time", values[:, 0]), "v": ("time", values[:, 1])}, {"time": np.arange(40) / 2})


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("kind", ["npy", "npz", "scipy", "h5netcdf"])
def test_random_arrays_round_trip(kind, seed, tmp_path, check):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(30, 4)).astype(str(rng.choice(["f4", "f8", ">f8"])))
    values[hole := rng.integers(1, 29)] = np.nan
    chosen = rng.permutation(4)[: rng.integers(1, 5)]
    path = tmp_path / f"data.{kind}"
    if kind == "npy":
        np.save(path, np.asfortranarray(values) if seed % 2 else values)
    elif kind == "npz":
        np.savez_compressed(path, values=values)
    else:
        xr.Dataset({"x": (("site", "time"), values.T.astype(float))}).to_netcdf(path, engine=kind)
    data = read_trajectory(path, chosen, dt=1)
    check(data, values[:hole, chosen], values[hole + 1 :, chosen], names=tuple(f"x{n}" for n in chosen))


def test_npy_with_times(tmp_path, values, check):
    path, times = tmp_path / "data.npy", np.arange(40) / 2
    np.save(path, np.column_stack([times, values]))
    check(read_trajectory(path, time=0), values, dt=0.5)
    np.save(path, np.rec.fromarrays([times, *values.T], names="t,x,v"))
    check(read_trajectory(path), values, dt=0.5, names=("x", "v"))


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{}, 1], dtype=object), "Python objects"),
        (np.zeros((3, 3, 3)), "shape"),
        (np.zeros((2, 500)), "transpose"),
        (np.ones(5, dtype=complex), "not real numbers"),
        (np.array([1, np.inf]), "infinite at row 1"),
        (np.zeros(0), "no rows"),
    ],
)
def test_bad_npy(array, cause, tmp_path):
    np.save(tmp_path / "data.npy", array)
    with pytest.raises(DataError, match=rf"data\.npy.*{cause}"):
        read_trajectory(tmp_path / "data.npy", dt=1)


def test_npz_layouts(tmp_path, values, check):
    path = tmp_path / "data.npz"
    np.savez(path, t=np.arange(40) / 2, x=values[:, 0], v=values[:, 1], mass=2.0, box=np.ones(3))
    check(read_trajectory(path), values, dt=0.5, names=("x", "v"))
    np.savez(path, values=values, names=["q", "p"], dt=0.25)
    check(read_trajectory(path), values, dt=0.25, names=("q", "p"))
    np.savez(path, a=values[:, 0], b=values[:9, 1])
    check(read_trajectory(path, "b", 1), values[:9, 1])
    with pytest.raises(DataError, match="differ in length"):
        read_trajectory(path, dt=1)


@pytest.mark.parametrize("kind", ["npy", "npz", "scipy", "h5netcdf"])
def test_a_truncated_file_is_refused(kind, tmp_path, values, dataset):
    path = tmp_path / f"data.{kind}"
    if kind in ("npy", "npz"):
        (np.save if kind == "npy" else np.savez)(path, values)
    else:
        dataset.to_netcdf(path, engine=kind)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(DataError, match="cut short or damaged"):
        read_trajectory(path, dt=1)


def test_netcdf_with_months_and_fill_values(tmp_path, dataset, values, check):
    months = pd.date_range("1979-01-01", periods=40, freq="MS")
    days = ("time", (months - months[0]).days.to_numpy(np.float32), {"units": "days since 1979-01-01"})
    monthly = dataset.assign_coords(time=days, month=("time", months.month)).copy(deep=True)
    monthly["x"][7] = np.nan
    monthly.to_netcdf(tmp_path / "data.nc", engine="h5netcdf", encoding={"x": {"_FillValue": -999.0}})
    check(read_trajectory(tmp_path / "data.nc", dt=1), values[:7], values[8:], names=("x", "v"))
    with pytest.raises(DataError, match="calendar months"):
        read_trajectory(tmp_path / "data.nc")


def test_xarray_objects(dataset, values, check):
    check(read_trajectory(dataset), values, dt=0.5, names=("x", "v"))
    check(read_trajectory(dataset["v"]), values[:, 1], dt=0.5, names=("v",))
    check(read_trajectory(dataset.to_dataarray()), values, names=("x", "v"))
    with_field = dataset.assign(field=(("time", "lat", "lon"), np.zeros((40, 2, 2))))
    check(read_trajectory(with_field, ["x", "v"]), values)
    with pytest.raises(DataError, match="'field' has the dimensions"):
        read_trajectory(with_field)
    with pytest.raises(DataError, match="which dimension is time"):
        read_trajectory(xr.DataArray(values), dt=1)


def test_pandas_objects(dataset, values, check):
    frame = dataset.to_dataframe()
    check(read_trajectory(frame), values, dt=0.5, names=("x", "v"))
    check(read_trajectory(frame.reset_index().assign(site="a")), values, dt=0.5, names=("x", "v"))
    check(read_trajectory(frame["v"].astype("Float64"), 0), values[:, 1], dt=0.5)
    check(read_trajectory(frame.set_axis(pd.period_range("2000", periods=40, freq="M")), dt=1), values)


def test_row_labels_show_dropped_rows_but_give_no_dt(values, check):
    frame = pd.DataFrame(values).drop(index=5)
    check(read_trajectory(frame, dt=2), values[:5], values[6:], names=("x0", "x1"))
    with pytest.raises(DataError, match="Pass dt"):
        read_trajectory(frame)


def test_an_array_is_pointed_to_trajectory(values):
    with pytest.raises(DataError, match=r"use Trajectory\(values, dt\)"):
        read_trajectory(values, dt=1)
