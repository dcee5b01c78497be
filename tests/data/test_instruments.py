import numpy as np
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError


def lvm(segments, x_columns="One", steps=(0.002, 0.002)):
    """A LabVIEW file of two channels. Each segment is its values, its X0 and the second of its stamp."""
    text = f"LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t.\nX_Columns\t{x_columns}\n"
    text += "***End_of_Header***\t\n"
    between = "\t\t" if x_columns == "Multi" else "\t"
    for values, origin, second in segments:
        tags = {
            "Samples": [len(values)] * 2,
            "Date": ["2024/03/01"] * 2,
            "Time": [f"09:30:{second:012.9f}"] * 2,
            "X0": [f"{origin:.16E}"] * 2,
            "Delta_X": [f"{step:.6f}" for step in steps],
        }
        text += "\t\nChannels\t2\t\t\n"
        text += "".join(f"{tag}\t{a}{between}{b}\t\n" for tag, (a, b) in tags.items())
        text += "***Start_Special***\nPacket_Notes\n7\t8\n***End_Special***\n***End_of_Header***\t\t\n"
        text += "X_Value\ta\tX_Value\tb\tComment\n" if x_columns == "Multi" else "X_Value\ta\tb\tComment\n"
        for n, (a, b) in enumerate(values):
            first, second_x = (f"{origin + n * step:.6f}" for step in steps)
            cells = {"One": [first, a, b], "No": ["", a, b], "Multi": [first, a, second_x, b]}[x_columns]
            text += "\t".join(map(str, cells)) + ("\tlamp on\n" if n == 3 else "\n")
    return text


LOCALES = {
    "tabs": lambda text: text,
    "decimal commas": lambda text: text.replace(".", ","),
    "commas": lambda text: text.replace("\t", ",").replace("Tab", "Comma"),
}
each_axis = pytest.mark.parametrize("x_columns", ["One", "No", "Multi"])


@each_axis
@pytest.mark.parametrize("locale", LOCALES.values(), ids=LOCALES)
def test_labview(x_columns, locale, write, values, check):
    check(
        read_trajectory(write(locale(lvm([(values, 0, 0)], x_columns)))), values, dt=0.002, names=("a", "b")
    )


@each_axis
@pytest.mark.parametrize(
    ("origin", "second", "follows"), [(0.05, 0, True), (0, 0.05, True), (0.07, 0, False), (0, 9, False)]
)
def test_labview_segments_are_joined_where_they_follow_on(
    x_columns, origin, second, follows, write, values, check
):
    data = read_trajectory(write(lvm([(values[:25], 0, 0), (values[25:], origin, second)], x_columns)))
    check(data, *([values] if follows else [values[:25], values[25:]]), dt=0.002)


def test_a_rounded_delta_x_is_mended_from_the_segments(write, check):
    values, step = np.random.default_rng(0).normal(size=(3, 800, 2)).round(4), 1 / 2560
    text = lvm([(part, 800 * n * step, 0) for n, part in enumerate(values)], "No", (step, step))
    check(read_trajectory(write(text)), np.vstack(values), dt=step)


@pytest.mark.parametrize("x_columns", ["No", "Multi"])
def test_labview_channels_at_different_rates(x_columns, write, values, check):
    path = write(lvm([(values, 0, 0)], x_columns, (0.002, 0.005)))
    check(read_trajectory(path, "b"), values[:, 1], dt=0.005)
    with pytest.raises(DataError, match="different columns"):
        read_trajectory(path)


def test_a_garbled_labview_row_is_named(write, values):
    with pytest.raises(DataError, match=r"line \d+: 'oops' is not a row"):
        read_trajectory(write(lvm([(values, 0, 0)]).replace("\n0.020000", "\noops")))


def test_labview_files_with_no_times(write, values):
    text = lvm([(values, 0, 0)], "No")
    with pytest.raises(DataError, match="no Delta_X"):
        read_trajectory(write(text.replace("Delta_X", "Notes")))
    with pytest.raises(DataError, match="spectrum"):
        read_trajectory(write(text.replace("X0", "X_Dimension\tFrequency\tFrequency\nX0")))


@pytest.mark.parametrize("end", ["", ",", ",,"])
@pytest.mark.parametrize("marks", [",.", ";,"])
def test_an_oscilloscope_with_start_and_increment(end, marks, write, values, check):
    lines = ["X,CH1,CH2,Start,Increment,", "Sequence,Volt,Volt,-6.000000e+00,2.000000e-09"]
    lines += [f"{n},{a:.4e},{b:.4e}{end}" for n, (a, b) in enumerate(values)]
    text = "\n".join([*lines, ""]).translate(str.maketrans(",.", marks))
    check(read_trajectory(write(text)), values, dt=2e-9, names=("CH1", "CH2"))
    with pytest.raises(DataError, match="line 2: the time between samples"):
        read_trajectory(write(text.replace("000000e-09", "oops")))


TRACKERS = {
    "TrackMate 7": (
        "LABEL,ID,TRACK_ID,POSITION_X,POSITION_Y,FRAME,MANUAL_SPOT_COLOR,MEAN_INTENSITY_CH1\n"
        "Label,Spot ID,Track ID,X,Y,Frame,Manual spot color,Mean intensity ch1\n"
        "Label,Spot ID,Track ID,X,Y,Frame,Spot color,Mean ch1\n,,,(micron),(micron),,,(counts)\n",
        "ID{n},{n},0,{x},{y},{n},,17.5\n",
        [["X", "Y"], ["POSITION_X", "POSITION_Y"]],
    ),
    "TrackMate 6": (
        " ,Label,ID,TRACK_ID,POSITION_X,POSITION_Y,FRAME,MANUAL_COLOR\n",
        "{row},ID{n},{n},0,{x},{y},{n},-10921639\n",
        [["POSITION_X", "POSITION_Y"]],
    ),
    "ImageJ": (" ,Area,X,Y,Slice\n", "{row},12,{x},{y},{row}\n", [["X", "Y"]]),
    "ImageJ with tabs": (" \tLabel\tX\tY\n", "{row}\tmovie 1.tif:{row}\t{x}\t{y}\n", [["X", "Y"]]),
}


@pytest.mark.parametrize(("header", "row", "choices"), TRACKERS.values(), ids=TRACKERS)
def test_headers_of_trackers(header, row, choices, write, values, check):
    path = write(header + "".join(row.format(n=n, row=n + 1, x=x, y=y) for n, (x, y) in enumerate(values)))
    for names in choices:
        check(read_trajectory(path, names, dt=1), values, names=tuple(names))


def test_names_from_different_rows_of_a_header_can_be_mixed(write, values, check):
    header, row, _ = TRACKERS["TrackMate 7"]
    path = write(header + "".join(row.format(n=n, x=x, y=y) for n, (x, y) in enumerate(values)))
    check(read_trajectory(path, ["POSITION_X", "Y"], time="FRAME", track="TRACK_ID"), values, dt=1)
