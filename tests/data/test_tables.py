import gzip
import re

import numpy as np
import pandas as pd
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning


@pytest.fixture
def csv(rows):
    return "time,x,v\n" + "".join(rows).replace(" ", ",")


RESAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: ("Mesure à 20 °C\n" + text).encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no final line end": lambda text: text.rstrip(),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n  \n"),
    "separator rows": lambda text: text + ",,\n,,\n",
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "decimal commas and spaces": lambda text: text.replace(",", " ").replace(".", ","),
    "quoted decimal commas": lambda text: re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', text),
    "quotes": lambda text: re.sub(r"([^,\n]+)", r'"\1"', text),
    "spaces after commas": lambda text: text.replace(",", ", "),
    "trailing separators": lambda text: text.replace("\n", ",\n"),
    "titles": lambda text: "Trap 7,,\nExported,2024-01-31\nRate,2\n\n" + text,
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "units": lambda text: text.replace("v\n", "v\ns,m,m/s\n"),
    "commented header": lambda text: "# made by hand\n# " + text.replace(",", "  "),
    "header with other separator": lambda text: "# time,x,v" + text[8:].replace(",", " "),
    "comments": lambda text: text.replace("\n2.0,", "\n# lamp on, 3, 4, 5\n2.0,"),
    "typographic minus": lambda text: text.replace("-", "−"),
    "text column": lambda text: re.sub(r"(?m)^(\d)", r'"a, b\nc",\1', "note," + text),
}


@pytest.mark.parametrize("resave", RESAVINGS.values(), ids=RESAVINGS)
def test_resavings_give_the_same_result(resave, csv, write, values, check):
    check(read_trajectory(write(resave(csv))), values, dt=0.5, names=("x", "v"))


@pytest.mark.parametrize("seed", range(40))
def test_random_tables_round_trip(seed, write, check):
    rng = np.random.default_rng(seed)
    shape = rng.integers(12, 60), rng.integers(1, 5)
    values = rng.normal(size=shape) * 10.0 ** rng.integers(-12, 12, size=shape[1])
    values[hole := rng.integers(1, shape[0] - 1), rng.integers(shape[1])] = np.nan
    separator = str(rng.choice([",", ";", "\t", " ", "|"]))
    header = bool(rng.integers(2))
    text = (
        pd.DataFrame(values)
        .add_prefix("c")
        .to_csv(
            sep=separator,
            header=header,
            index=header and separator != " " and bool(rng.integers(2)),
            decimal="," if separator in ";\t" and shape[1] > 1 and rng.integers(2) else ".",
            na_rep="nan" if separator == " " or shape[1] == 1 else str(rng.choice(["", "NA", "#N/A"])),
            float_format="%.15e",
            lineterminator=str(rng.choice(["\n", "\r\n", "\r"])),
        )
    )
    path = write(text.encode(str(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))))
    check(read_trajectory(path, dt=1), values[:hole], values[hole + 1 :])


def test_columns_by_name_and_number(csv, write, values, check):
    path = write(csv)
    check(read_trajectory(path, ["v", 1], dt=3), values[:, ::-1], dt=3, names=("v", "x"))
    check(read_trajectory(path, "v"), values[:, 1])
    for columns, cause in [("V", "Did you mean 'v'"), (0, "is the time"), (["x", 1], "twice"), ([], "empty")]:
        with pytest.raises(DataError, match=cause):
            read_trajectory(path, columns)


def test_an_unnamed_time_column_is_not_guessed(rows, write, values, check):
    path = write("".join(rows))
    with pytest.raises(DataError, match="time=0"):
        read_trajectory(path)
    with pytest.warns(FitWarning, match="read as data"):
        read_trajectory(path, dt=1)
    check(read_trajectory(path, time=0), values, dt=0.5, names=("x1", "x2"))
    check(read_trajectory(path, [1, 2], 0.5), values)
    with pytest.warns(FitWarning, match="has gaps"):
        read_trajectory(write("".join(rows[:9] + rows[10:])), [1, 2], 0.5)


def test_headers_of_other_programs(rows, write, values, check):
    from_r = '"x" "v"\n' + "".join(f'"{n + 1}" {x} {v}\n' for n, (x, v) in enumerate(values))
    check(read_trajectory(write(from_r), dt=1), values, names=("x", "v"))
    check(read_trajectory(write(pd.DataFrame(values).to_csv()), dt=1), values, names=("x0", "x1"))
    with_units = "Time (ps)  x [nm]  v [nm/ps]\n" + "".join(rows)
    check(read_trajectory(write(with_units)), values, dt=0.5, names=("x [nm]", "v [nm/ps]"))


@pytest.mark.parametrize("row", [0, 20, 39])
@pytest.mark.parametrize("note", ["lamp\non", 'a ""b""\n\n# c,\n1,2,3,4\n'])
def test_a_quoted_cell_may_hold_line_breaks(row, note, write, values, check):
    lines = [f"{n},{x},{v}," for n, (x, v) in enumerate(values)]
    lines[row] += f'"{note}"'
    text = "\n".join(['# a 5" lens', 't,"x\n(nm)",v,note', *lines, ""])
    check(read_trajectory(write(text)), values, dt=1, names=("x (nm)", "v"))
    with pytest.raises(DataError, match=f"line {len(text.splitlines()) + 1}: 'oops'"):
        read_trajectory(write(text + "40,oops,1,\n"))


def test_a_repeated_header_starts_a_run(write, values, check):
    part = "x,v\n" + "".join(f"{x},{v}\n" for x, v in values)
    check(read_trajectory(write(part * 2), dt=1), values, values)


def test_a_blank_line_in_one_column_is_a_gap(write, check):
    with pytest.warns(FitWarning, match="line 5.*gap"):
        check(read_trajectory(write("x\n1.5\n# note\n2.5\n\n3.5\n\n"), dt=1), [1.5, 2.5], [3.5])


def test_small_numbers_keep_their_digits(write, check):
    text = "x\n0.0000000000000000001234\n0.0000000000000000005678\n"
    check(read_trajectory(write(text), dt=1), [1.234e-19, 5.678e-19])


def test_ambiguous_commas_need_the_option(write, check):
    path = write("1,5\n2,25\n3,75\n")
    with pytest.raises(DataError, match="ambiguous"):
        read_trajectory(path, dt=1)
    check(read_trajectory(path, dt=1, decimal=","), [1.5, 2.25, 3.75])
    check(read_trajectory(path, dt=1, decimal="."), [[1, 5], [2, 25], [3, 75]])
    with pytest.raises(DataError, match="thousands"):
        read_trajectory(write("t\tx\n0\t1,234\n1\t2,345\n"))


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("row", [0, 20])
@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{} 0.1\n", "expected 3 values but found 2"),
        ("{} 0.1 0.2 0.3\n", "expected 3 values but found 4"),
        ("{} 0.1-0.3 0.2\n", "'0.1-0.3' in column 'x' is not a number"),
        ("{} 0.1\0\0 0.2\n", "not a number"),
        ("{} #DIV/0! 0.2\n", "not a number"),
        ("{} 0.1 inf\n", "'v' is infinite"),
    ],
)
def test_a_garbled_line_is_named(line, cause, row, separator, rows, write):
    rows[row] = line.format(row / 2)
    with pytest.raises(DataError, match=rf"data.txt, line {row + 3}: .*{cause}"):
        read_trajectory(write("time x v\n\n".replace(" ", separator) + "".join(rows).replace(" ", separator)))


def test_a_garbled_column_that_is_not_asked_for_does_no_harm(rows, write, values, check):
    rows[5] = f"2.5 {values[5, 0]} oops\n"
    check(read_trajectory(write("t x v\n" + "".join(rows)), "x"), values[:, 0])


@pytest.mark.parametrize("form", ["%.4f", "%.5e"])
def test_every_cut_of_the_last_line_is_caught(form, write, values, check):
    lines = [f"{n},{form % x},{form % v}" for n, (x, v) in enumerate(values)]
    for length in range(1, len(lines[-1])):
        if length != lines[-1].rindex(",") + 1:  # An empty last cell is a gap.
            with pytest.warns(FitWarning, match="line 41: the last line .*cut short"):
                data = read_trajectory(write("\n".join(["t,x,v", *lines[:-1], lines[-1][:length]])))
            check(data, values[:-1])


def test_a_lost_exponent_is_caught(write, values, check):
    text = "x\n" + "\n".join(f"{x:g}" for x in 1e-9 * values[:, 0])
    with pytest.warns(FitWarning, match="cut short"):
        check(read_trajectory(write(text[:-4]), dt=1), 1e-9 * values[:-1, 0])


def test_a_total_is_not_a_sample(csv, write, values, check):
    with pytest.warns(FitWarning, match="sums up"):
        check(read_trajectory(write(csv + "Total,3.2,1.1\n")), values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"time,x\n", "no rows"),
        (bytes(range(256)) * 9, "binary"),
        (gzip.compress(b"1.5 2.5\n" * 999)[:-12], "gzip file is cut short"),
        (b"t,x\n0,1,5\n1,2,5\n", "line 1: the header has 2 names"),
        (b"x\n" + b"1" * 1_000_001, "line 2: the line is longer than the limit"),
        (gzip.compress(b"1" * 20_000_000, 1), "line 1: the line is longer than the limit"),
        ((b"1.5 " * 10_001 + b"\n") * 3, "limit is 10,000"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(content, cause, write):
    with pytest.raises(DataError, match=cause):
        read_trajectory(write(content), dt=1)


def test_a_missing_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: cannot read"):
        read_trajectory(tmp_path / "absent.csv")


def test_a_list_of_files(csv, write, values, check):
    first = write(csv, "a.csv")
    data = read_trajectory([first, write(csv.replace("x,v", "v,x"), "b.csv")])
    check(data, values, values[:, ::-1], dt=0.5)
    assert data.source == "a.csv, b.csv"
    with pytest.raises(DataError, match="has the columns x, w"):
        read_trajectory([first, write(csv.replace("x,v", "x,w"))])
    with pytest.raises(DataError, match="same dt"):
        read_trajectory([first, write("time,x,v\n0,1.5,2\n1,2.5,3\n")], dt=1)
