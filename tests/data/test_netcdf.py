import h5netcdf
import numpy as np
import pytest
import xarray as xr
from scipy.io import netcdf_file

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning

PACKING = {"scale_factor": np.float32(0.01), "add_offset": np.float32(280)}
MONTH_DAYS = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]


@pytest.fixture(params=[3, 4])
def save(request, tmp_path):
    """Write stored numbers and their attributes as they are, in either version of netCDF."""

    def save_file(stored, attributes, times=None, time_attributes=None):
        path = tmp_path / "data.nc"
        times = np.arange(len(stored), dtype=float) if times is None else times
        contents = [("x", stored, attributes), ("time", times, time_attributes or {})]
        if request.param == 3:
            with netcdf_file(path, "w") as file:
                file.createDimension("time", len(stored))
                for name, numbers, attrs in contents:
                    variable = file.createVariable(name, numbers.dtype, ("time",))
                    variable[:] = numbers
                    for key, value in attrs.items():
                        setattr(variable, key, value)
        else:
            with h5netcdf.File(path, "w") as file:
                file.dimensions["time"] = len(stored)
                for name, numbers, attrs in contents:
                    file.create_variable(name, ("time",), data=numbers).attrs.update(attrs)
        return path

    return save_file


@pytest.mark.parametrize(
    ("dtype", "code", "attributes"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f8", 9.969209968386869e36, PACKING),
        ("i2", -32767, {}),
        ("i2", -32767, PACKING),
        ("i2", -32767, {"missing_value": np.int16(-999)}),
        ("i4", -2147483647, {"scale_factor": np.float32(0.01)}),
        ("f4", -99.9, {"missing_value": np.float64(-99.9)}),
        ("f4", 51, {"valid_range": np.array([-50, 50], "f4")}),
        ("f8", -51, {"valid_min": -50.0}),
        ("i1", 51, {"valid_max": np.int8(50)}),
        ("i2", 51, {"valid_range": np.array([-50, 50], "i2"), **PACKING}),
        ("i2", 51, {"valid_max": np.int16(50), "scale_factor": -0.5}),
        ("i2", -51, {"valid_range": np.array([279.5, 280.5], "f4"), **PACKING}),
    ],
)
def test_missing_values_are_gaps(dtype, code, attributes, save):
    stored = np.array([-50, 3, 50, code, 7, -2], dtype)
    expected = stored.astype(float) * attributes.get("scale_factor", 1) + attributes.get("add_offset", 0)
    path = save(stored, attributes)
    for source in (path, xr.load_dataset(path)):
        before, after = read_trajectory(source).segments
        np.testing.assert_allclose(before[:, 0], expected[:3], rtol=1e-6)
        np.testing.assert_allclose(after[:, 0], expected[4:], rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "code", "attributes"), [("i1", -127, {}), ("i2", -32767, {"_FillValue": np.int16(9)})]
)
def test_a_default_fill_that_does_not_apply_is_data(dtype, code, attributes, save, check):
    check(read_trajectory(save(np.array([1, code, 2], dtype), attributes)), [1, code, 2])


def test_a_range_that_may_be_wrong_is_reported(save, values, check):
    with pytest.warns(FitWarning, match="3 of the 5 values.*read as gaps"):
        check(read_trajectory(save(np.arange(5.0), {"valid_max": 1.0})), [0, 1])
    with pytest.warns(FitWarning, match="They are kept"):
        check(read_trajectory(xr.DataArray(values[:, 0], attrs={"valid_min": 0}), dt=1), values[:, 0])


@pytest.mark.parametrize("stamp", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("calendar", "lengths"),
    [
        ("noleap", MONTH_DAYS),
        ("all_leap", [31, 29, *MONTH_DAYS[2:]]),
        ("julian", [*MONTH_DAYS * 3, 31, 29, *MONTH_DAYS[2:]]),
        ("360_day", [30]),
        ("365_day", [365 / 12]),
    ],
)
def test_months_of_every_calendar(calendar, lengths, stamp, save, check):
    days = np.resize(lengths, 12000)
    hours = 24.0 * np.delete(np.cumsum(days) - stamp * days, 700)
    values = np.random.default_rng(0).normal(size=len(hours))
    path = save(values, {}, hours, {"units": "hours since 0001-01-01", "calendar": calendar})
    with pytest.raises(DataError, match="calendar months"):
        read_trajectory(path)
    check(read_trajectory(path, dt=1), values[:700], values[700:], dt=1)


@pytest.mark.parametrize(("unit", "step"), [("months", 1), ("days", 30), ("days", 365)])
def test_other_steps_keep_the_unit_of_the_file(unit, step, save, values, check):
    attributes = {"units": f"{unit} since 1960-01-01", "calendar": "noleap"}
    check(
        read_trajectory(save(values[:, 0], {}, step * np.arange(0.5, 40), attributes)), values[:, 0], dt=step
    )


@pytest.fixture
def grouped(tmp_path):
    """Write variables along "time", given by their paths. A time defines that dimension in its group."""

    def save_file(variables):
        with h5netcdf.File(tmp_path / "groups.nc", "w") as file:
            about = file.create_group("about")
            about.dimensions["channel"] = 3
            about.create_variable("gain", ("channel",), data=np.ones(3))
            for path, numbers in variables.items():
                folder, _, name = path.rpartition("/")
                if folder and folder not in file.groups:
                    file.create_group(folder)
                group = file[folder] if folder else file
                if name == "time":
                    group.dimensions["time"] = len(numbers)
                group.create_variable(name, ("time",), data=numbers)
        return tmp_path / "groups.nc"

    return save_file


def test_variables_in_groups(grouped, values, check):
    times, (x, v) = np.arange(40) / 2, values.T
    for variables in (
        {"a/time": times, "a/x": x, "a/v": v},
        {"time": times, "a/x": x, "b/deep/v": v},
        {"a/time": times, "a/x": x, "b/time": times, "b/v": v},
    ):
        path = grouped(variables)
        check(read_trajectory(path), values, dt=0.5, names=("x", "v"))
        check(read_trajectory(path, ["v", "/a/x"]), values[:, ::-1], dt=0.5)
    with pytest.raises(DataError, match="Did you mean 'x'"):
        read_trajectory(path, "X")


def test_the_root_comes_first_and_groups_are_not_pooled(grouped, values, check):
    times, (x, v) = np.arange(40) / 2, values.T
    path = grouped({"time": times, "x": x, "a/x": v})
    check(read_trajectory(path), x, names=("x",))
    check(read_trajectory(path, ["x", "a/x"]), values)
    path = grouped({"a/time": times, "a/x": x, "b/time": 3 * times, "b/x": v})
    check(read_trajectory(path, "b/x"), v, dt=1.5)
    with pytest.raises(DataError, match=r"different columns.*a/x.*b/x"):
        read_trajectory(path)
