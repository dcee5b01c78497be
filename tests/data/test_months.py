import calendar

import numpy as np
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning

NAMES = list(calendar.month_abbr)[1:]
HEADER = "Year " + " ".join(NAMES)


@pytest.fixture
def table():
    return np.random.default_rng(0).normal(size=(8, 12)).round(2)


def aligned(table, first=1950):
    return [f" {first + n}" + "".join(f"{x:7.2f}" for x in row) for n, row in enumerate(table)]


def with_means(table):
    return aligned(np.column_stack([table, table.mean(axis=1)]))


def separated(lines, mark):
    return [mark.join(line.split()) for line in lines]


FORMS = {
    "bare": aligned,
    "exponents": lambda table: [
        " ".join(f"{x:.18e}" for x in [1950 + n, *row]) for n, row in enumerate(table)
    ],
    "bare with means": with_means,
    "titles": lambda table: ["An index, 1950 to 1957", "", *aligned(table), "", "1957 is provisional"],
    "named": lambda table: [HEADER, *aligned(table)],
    "years unnamed": lambda table: ["# " + " ".join(NAMES).upper(), *aligned(table)],
    "model years": lambda table: [HEADER, *aligned(table, 1)],
    "numbered": lambda table: separated(["year 1 2 3 4 5 6 7 8 9 10 11 12", *aligned(table)], ","),
    "water years": lambda table: [" ".join(["WY", *NAMES[9:], *NAMES[:9]]), *aligned(table)],
    "seasons": lambda table: ["Year DJF JFM FMA MAM AMJ MJJ JJA JAS ASO SON OND NDJ", *aligned(table)],
    "CSV with means": lambda table: separated([HEADER + " J-D", *with_means(table)], ","),
    "decimal commas": lambda table: [
        row.replace(".", ",") for row in separated([HEADER, *aligned(table)], ";")
    ],
    "station": lambda table: separated(["id " + HEADER, *("7" + row for row in aligned(table))], "\t"),
    "two words": lambda table: ["Water " + HEADER, *aligned(table)],
    "pivoted": lambda table: [" ".join(["Year", *sorted(NAMES)]), *aligned(table[:, np.argsort(NAMES)])],
    "latest first": lambda table: [HEADER, *aligned(table)[::-1]],
    "header again": lambda table: [HEADER, *aligned(table)[:4], "", HEADER, *aligned(table)[4:]],
    "PSL": lambda table: [" 1950 1957", *aligned(table), "  -99.99", " An index", " 1981 2010"],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_months_are_read_in_their_order(form, table, write, check):
    data = read_trajectory(write("\n".join(form(table)) + "\n"))
    check(data, table.ravel(), dt=1, names=("x",))
    assert data.source == "data.txt (time in calendar months)"


@pytest.mark.parametrize("fill", [-99.99, -999.9, 99.0])
def test_the_declared_fill_value_is_a_gap(fill, table, write, check):
    series = table.ravel().copy()
    table[2, 5:7] = table[-1, 9:] = fill
    for lines in (["1950 1957", *aligned(table), f" {fill}"], [f"Missing value: {fill}", *aligned(table)]):
        check(
            read_trajectory(write("\n".join(lines) + "\n"), dt=1 / 12), series[:29], series[31:-3], dt=1 / 12
        )


def test_partial_years(table, write, check):
    series, rows = table.ravel(), with_means(table)
    rows[0] = rows[0][:5] + " " * 14 + rows[0][19:]
    rows[-1] = rows[-1][:40] + " " * 49 + rows[-1][89:]
    check(read_trajectory(write("\n".join([HEADER + " Ann", *rows, ""]))), series[2:-7])
    for mark, rest in [(" ", ""), (",", ""), (",", ",,,,,,,"), (",", ",***" * 7)]:
        rows = separated([HEADER, *aligned([*table[:-1], table[-1, :5]])], mark)
        check(read_trajectory(write("\n".join(rows) + rest + "\n")), series[:-7])
    with pytest.warns(FitWarning, match="cut short"):
        check(read_trajectory(write("\n".join(aligned(table))[:-1])), series[:-1])


def test_a_missing_year_is_a_gap(table, write, check):
    rows = aligned(table)
    check(read_trajectory(write("\n".join([*rows[:3], *rows[4:], ""]))), table[:3].ravel(), table[4:].ravel())


def test_two_tables_are_not_pooled(table, write, check):
    path = write("\n".join([HEADER, *aligned(table), "STANDARDIZED", HEADER, *aligned(2 * table), ""]))
    with pytest.raises(DataError, match="block="):
        read_trajectory(path)
    check(read_trajectory(path, block=1), 2 * table.ravel())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1953 1 2 3 4 5 6 7 8 9 10 11", "found 11 values"),
        ("1953 1 2 3 4 5 6 7 8 9 10 11 1x", "'1x' is not a number"),
        ("1952 1 2 3 4 5 6 7 8 9 10 11 12", "1952 has a second row"),
    ],
)
def test_a_damaged_year_is_named(line, cause, table, write):
    rows = aligned(table)
    with pytest.raises(DataError, match=f"line 5: .*{cause}"):
        read_trajectory(write("\n".join([HEADER, *rows[:3], line, *rows[4:], ""])))


def test_yearly_columns_stay_columns(table, write, check):
    rows = "\n".join(aligned(table)) + "\n"
    check(read_trajectory(write(f"{HEADER}\n{rows}"), "Mar"), table[:, 2], dt=1)
    check(read_trajectory(write(rows), time=0), table)
    check(read_trajectory(write("year a b c d e f g h i j k l\n" + rows)), table)
