import numpy as np
import pandas as pd
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning


def read(times, name="time", **options):
    """Read a record whose one column is the row number."""
    return read_trajectory(pd.DataFrame({name: times, "row": np.arange(len(times))}), "row", **options)


def printed(times, form):
    return np.array([float(form % time) for time in times])


@pytest.mark.parametrize("name", ["time", "t", "Time (ps)", "time_s", "Step", "frame", "TimeStep", "month"])
def test_names_of_time(name, check):
    check(read(20 + 2 * np.arange(9), name), np.arange(9), dt=2)


def test_a_temperature_is_not_a_time(values):
    frame = pd.DataFrame({"step": range(40), "T": np.arange(40.0), "t": values[:, 0]})
    assert read_trajectory(frame).names == ("T", "t")


@pytest.mark.parametrize(
    ("dt", "start", "form"),
    [
        (2.591e-7, 0, "%f"),
        (0.0004, 0, "%.3f"),
        (0.0009, 0, "%.3f"),
        (0.0015, 0, "%.3f"),
        (0.0125, 7, "%.2f"),
        (1 / 30, 0, "%.3f"),
        (100 / 3, 0, "%.0f"),
        (0.25, 99_500, "%g"),
        (0.01, 1.7e9, "%.17g"),
    ],
)
def test_rounded_times_are_even(dt, start, form, check):
    data = read(printed(start + dt * np.arange(4000), form))
    check(data, np.arange(4000))
    assert data.dt == pytest.approx(dt, rel=1e-3)


@pytest.mark.parametrize("start", [0, 1e4, 1e5])
def test_float32_times_are_even(start, check):
    times = (start + 0.002 * np.arange(5000)).astype(np.float32)
    check(read(times), np.arange(5000), dt=0.002)
    check(read(printed(times, "%.5f")), np.arange(5000), dt=0.002)


@pytest.mark.parametrize("seed", range(30))
def test_dropped_frames_are_never_closed_up(seed, check):
    rng = np.random.default_rng(seed)
    dt = rng.choice([1, 0.1, 0.002, 1 / 3, 250])
    frames = np.flatnonzero(rng.random(400) > rng.choice([0.003, 0.03, 0.3]))
    data = read(printed(dt * frames, str(rng.choice(["%g", "%.3f", "%.17g"]))))
    check(data, *np.split(np.arange(len(frames)), np.flatnonzero(np.diff(frames) > 1) + 1))
    assert data.dt == pytest.approx(dt, rel=1e-3)


def test_an_explicit_dt_keeps_the_gaps(check):
    check(read([0, 1, 2, 4, 5, np.nan, 7, 8], dt=0.1), [0, 1, 2], [3, 4], [6, 7], dt=0.1)


def test_a_pause_of_any_length_is_a_gap(check):
    check(read(np.r_[0:20, 31.37:50]), np.arange(20), np.arange(20, 39), dt=1)


def test_slight_jitter_is_accepted():
    data = read(np.arange(500) + np.random.default_rng(0).uniform(-0.02, 0.02, 500))
    assert (len(data.segments), data.dt) == (1, 1)


def test_a_frame_lost_among_rounded_times_is_refused():
    with pytest.raises(DataError, match=r"row (59|60)\d: .*too few digits"):
        read(printed(np.delete(0.00037 * np.arange(2000), 600), "%.3f"))


def test_dt_settles_rounding_against_dropped_frames():
    times = printed(0.00104 * np.arange(500), "%.3f")
    with pytest.warns(FitWarning, match="dt=0.00104"):
        read(times)
    assert len(read(times, dt=0.00104).segments) == 1
    assert len(read(times, dt=0.001).segments) == 21


@pytest.mark.parametrize(
    "steps",
    [
        np.random.default_rng(0).uniform(0.8, 1.2, 200),
        np.random.default_rng(0).exponential(1, 200),
        np.repeat([1, 2], 100),
        np.repeat([1, 1.03], 100),
        1.01 ** np.arange(200),
    ],
)
def test_uneven_sampling_is_refused_even_with_dt(steps):
    with pytest.raises(DataError, match=r"row \d+: the sampling is uneven"):
        read(np.cumsum(steps), dt=1)
    assert read(np.cumsum(steps), dt=1, time=False).n_samples == 200


def test_restarts_without_a_header(check):
    check(read(np.r_[0:10, 0:5]), np.arange(10), np.arange(10, 15))
    with pytest.warns(FitWarning, match="row 10: the time goes back"):
        check(read(np.r_[0:10, 7:15]), np.r_[0:7, 10:18])
    with pytest.warns(FitWarning, match="row 10: the time repeats"):
        check(read(np.r_[0:10, 9:15]), np.r_[0:9, 10:16])


@pytest.mark.parametrize("times", [np.r_[0:9, 10, 9, 11:20], np.r_[0:9, 3, 10:20], np.arange(20)[::-1]])
def test_rows_out_of_order_are_refused(times):
    with pytest.raises(DataError, match="runs backward"):
        read(times)


def test_interleaved_objects_do_not_pass_silently():
    with pytest.warns(FitWarning, match="different objects"):
        read(np.repeat(np.arange(50), 2))
    with pytest.raises(DataError, match="uneven"):
        read(np.repeat(np.arange(50), 2), "frame")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y%m%d"])
@pytest.mark.parametrize("frequency", ["D", "MS", "ME"])
def test_dates(form, frequency, write, values, check):
    days = pd.date_range("2023-01-01", periods=40, freq=frequency).strftime(form)
    path = write(pd.DataFrame({"date": days, "x": values[:, 0]}).to_csv(index=False))
    check(read_trajectory(path, dt=2), values[:, 0], dt=2)
    if frequency == "D":
        data = read_trajectory(path)
        assert (data.dt, data.source) == (1, "data.txt (time in days)")
    else:
        with pytest.raises(DataError, match=r"calendar months.*Pass dt"):
            read_trajectory(path)


def test_a_missing_month_is_a_gap(check):
    months = pd.date_range("1999-11-01", periods=30, freq="MS").delete(4)
    halves = np.arange(4), np.arange(4, 29)
    check(read(months, dt=1), *halves)
    check(read(months.strftime("%Y-%m"), "month", dt=1), *halves)
    check(read(months.month, "month"), *halves, dt=1)
    check(read((months - months[0]).days, dt=1), *halves)
    parts = pd.DataFrame({"year": months.year, "month": months.month, "x": np.arange(29)})
    check(read_trajectory(parts, dt=1), *halves, names=("x",))


def test_times_of_day(check):
    stamps = pd.date_range("2024-03-30 23:00", periods=30, freq="10min", tz="Europe/Paris")
    check(read(stamps), np.arange(30), dt=600)
    check(read(stamps.astype(str), "recorded"), np.arange(30), dt=600)
    utc = stamps.tz_convert("UTC")
    frame = pd.DataFrame({"Date": utc.strftime("%Y-%m-%d"), "Time": utc.strftime("%H:%M"), "x": range(30)})
    check(read_trajectory(frame), np.arange(30), dt=600, names=("x",))


def test_bad_dates():
    with pytest.raises(DataError, match="ambiguous"):
        read(["01/02/2024", "01/03/2024", "01/04/2024"], "date", dt=1)
    with pytest.raises(DataError, match="row 1: '2024-02-30'"):
        read(["2024-02-29", "2024-02-30", "2024-03-01"], "date")


@pytest.mark.parametrize(
    "header", ["YR MON x", "YEAR MON/MMM x", "yyyy mm x", "#YY MO x", "Jahr Monat x", "year month x", ""]
)
@pytest.mark.parametrize("first_year", [1, 1950])
def test_other_spellings_of_a_month(header, first_year, values, write, check):
    lines = [f"{first_year + n // 12} {n % 12 + 1} {x}" for n, x in enumerate(values[:, 0], 5) if n != 20]
    check(read_trajectory(write("\n".join([header, *lines, ""])), dt=1), values[:15, 0], values[16:, 0])


def test_names_of_months_days_and_a_column_of_rain(check):
    months = pd.date_range("1999-11-01", periods=30, freq="MS")
    frame = pd.DataFrame({"Year": months.year, "Mon": months.strftime("%b"), "mm": np.arange(30.0)})
    check(read_trajectory(frame, dt=1), np.arange(30), names=("mm",))
    days = pd.date_range("1999-11-01", periods=500)
    frame = pd.DataFrame(np.column_stack([days.year, days.month, days.day, np.arange(500.0)]))
    check(read_trajectory(frame), np.arange(500), dt=1)
    check(read_trajectory(frame.set_axis(["YR", "MO", "DY", "x"], axis=1)), np.arange(500), dt=1)


@pytest.mark.parametrize("name", ["step", "time"])
@pytest.mark.parametrize("copies", [[3, 1, 1, 1], [2, 2, 2, 2]])
def test_repeated_steps_are_dropped(name, copies, values, check):
    frame = pd.DataFrame({name: 50 * np.arange(40), "x": values[:, 0]})
    with pytest.warns(FitWarning, match="row 1: the time repeats"):
        data = read_trajectory(frame.loc[np.repeat(frame.index, copies * 10)])
    check(data, values[:, 0], dt=50)


@pytest.mark.parametrize("name", ["bias(0)", "fa_dist", "metad.rbias"])
def test_a_bias_earns_a_warning(name, values):
    with pytest.warns(FitWarning, match="bias column"):
        read_trajectory(pd.DataFrame(values, columns=["dist", name]), "dist", dt=1)
