import numpy as np
import pandas as pd
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning


def table(starts=(0, 7, 3, 30, 12), length=40):
    """Walkers that start far apart at the given frames, one after another in the table."""
    rng = np.random.default_rng(0)
    paths = 100 * rng.permutation(len(starts))[:, None] + rng.standard_normal((len(starts), length)).cumsum(1)
    frames = np.add.outer(starts, np.arange(length))
    columns = {"frame": frames, "particle": np.indices(frames.shape)[0], "x": paths.round(4)}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}), paths.round(4)


ORDERS = {
    "by particle": lambda frame: frame,
    "by frame": lambda frame: frame.sort_values("frame"),
    "backward": lambda frame: frame[::-1],
    "shuffled": lambda frame: frame.sample(frac=1, random_state=0),
}


@pytest.mark.parametrize("order", ORDERS)
def test_each_track_is_a_run_in_any_row_order(order, check, write):
    frame, paths = table()
    frame = ORDERS[order](frame)
    for source in (
        frame,
        frame.set_index("frame", drop=False),
        frame.set_index("particle"),
        write(frame.to_csv()),
    ):
        check(read_trajectory(source), *paths, dt=1, names=("x",))


@pytest.mark.parametrize(
    ("track", "time"),
    [
        ("TRACK_ID", "FRAME"),
        ("TRACK_ID", "POSITION_T"),
        ("Track n°", "Slice n°"),
        ("TID", "t [sec]"),
        ("Trajectory", "Frame"),
        ("TrackID", "Time"),
        ("particle_id", "t"),
    ],
)
def test_usual_names(track, time, check):
    frame, paths = table()
    frame = ORDERS["shuffled"](frame).rename(columns={"particle": track, "frame": time})
    check(read_trajectory(frame), *paths, dt=1, names=("x",))


def test_text_labels_missing_frames_and_spots_with_no_track(check, write):
    frame, paths = table()
    frame["particle"] = "Track_" + frame["particle"].astype(str)
    frame.loc[50, "particle"] = None
    with pytest.warns(FitWarning, match="line 51: rows with no 'particle'"):
        data = read_trajectory(write(frame.drop(index=5).to_csv(index=False)))
    check(data, paths[0, :5], paths[0, 6:], paths[1, :10], paths[1, 11:], *paths[2:])


@pytest.mark.parametrize("columns", [["time", "particle", "x"], ["frame", "time", "particle", "x"]])
def test_rounded_times_give_the_step(columns, check):
    frame, paths = table(length=300)
    frame["time"] = (frame["frame"] / 30).round(3)
    data = read_trajectory(ORDERS["by frame"](frame)[columns])
    check(data, *paths, names=("x",))
    assert data.dt == pytest.approx(1 / 30, rel=1e-3)


def test_tracks_without_times_keep_their_order(check):
    frame, paths = table()
    check(read_trajectory(ORDERS["by frame"](frame)[["particle", "x"]], dt=2), *paths, dt=2)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("starts", [(0, 7, 3, 30, 12), (0, 5, 10, 15, 20)])
def test_an_unrecognised_column_is_named_and_can_be_given(order, starts, check):
    frame, paths = table(starts)
    frame = ORDERS[order](frame).rename(columns={"particle": "cell"})
    with pytest.raises(DataError, match=r"5 different objects.*track='cell'"):
        read_trajectory(frame, "x")
    check(read_trajectory(frame, track="cell"), *paths)
    check(read_trajectory(frame, track=1), *paths)
    with pytest.raises(DataError, match=r"several particles|runs backward"):
        read_trajectory(frame.drop(columns="cell"))


def test_objects_that_follow_each_other_are_not_joined(check):
    frame, paths = table(range(0, 200, 40))
    with pytest.raises(DataError, match="track='id'"):
        read_trajectory(frame.rename(columns={"particle": "id"}))
    check(read_trajectory(frame, "x", track=False), paths.ravel())


def test_a_like_name_or_a_stage_of_one_series_is_data(values, check):
    check(read_trajectory(pd.DataFrame(values, columns=["trajectory", "x"]), dt=1), values)
    staged = np.column_stack([np.arange(40) // 10, values[:, 0]])
    check(read_trajectory(pd.DataFrame(staged, columns=["stage", "x"]), dt=1), staged)


def test_bad_tracks():
    frame, _ = table()
    with pytest.raises(DataError, match=r"row 200: track 0 .* two rows at the time 3"):
        read_trajectory(pd.concat([frame, frame[3:4]]))
    with pytest.raises(DataError, match="Did you mean 'particle'"):
        read_trajectory(frame, track="particel")
    with pytest.raises(DataError, match="does not mark tracks"):
        read_trajectory(frame, track="x")
    with pytest.raises(DataError, match="uneven"):
        read_trajectory(frame.assign(time=frame["frame"] ** 1.3))


@pytest.mark.parametrize("name", ["Frame", "time", "t", "step"])
def test_an_unsorted_time_is_sorted(name, values, check):
    frame = pd.DataFrame({name: 5 * np.arange(40), "x": values[:, 0]}).drop(index=9)
    with pytest.warns(FitWarning, match="sorted"):
        data = read_trajectory(frame.sample(frac=1, random_state=0).reset_index(drop=True))
    check(data, values[:9, 0], values[10:, 0], dt=5)
