import numpy as np
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning

# How LAMMPS lays out "Step Temp Press" since 2022, and before.
ROWS = {"new": "{:>10}   {:<14.8g} {:<14.8g}\n", "old": "{:8d} {:12.8g} {:12.8g} \n"}
STRAYS = {
    "$s $x $y": "{step} 4.25 0.5\n",
    "$x $y $z": "1.5 4.25 0.5\n",
    "$(x[1]) $(step)": "4.25 {step}\n",
    "${s} $x $y $z": "{step} 4.25 0.5 7\n",
    "$s $(x[1]:%9.3f) $(y[1]:%9.3f)": "{step}     4.250     0.500\n",
}


def log(lines, script="", header="   Step          Temp          Press     "):
    return (
        f"LAMMPS (22 Jul 2025)\n{script}\nrun 390\nPer MPI rank memory allocation (min/avg/max) = 3 Mbytes\n"
        f"{header}\n{''.join(lines)}Loop time of 0.1 on 1 procs for 390 steps with 108 atoms\n"
    )


def mixed(values, row, stray, every):
    """Thermo rows at every tenth step, each after the stray lines up to its step."""
    lines = []
    for step in range(10 * len(values) - 9):
        if step and step % every == 0:
            lines.append(stray.format(step=step))
        if step % 10 == 0:
            lines.append(row.format(step, *values[step // 10]))
    return lines


@pytest.mark.parametrize("every", [1, 10, 35])
@pytest.mark.parametrize("row", ROWS.values(), ids=ROWS)
@pytest.mark.parametrize("template", STRAYS)
def test_printed_lines_are_told_from_thermo_rows(template, row, every, write, values, check):
    lines = mixed(values, row, STRAYS[template], every)
    script = f'fix out all print {every} "{template}"'
    check(read_trajectory(write(log(lines, script))), values, dt=10, names=("Temp", "Press"))
    with pytest.warns(FitWarning, match="fix print"):
        check(read_trajectory(write(log(lines))), values, dt=10)


def test_printed_lines_in_a_log_without_steps(write, values, check):
    lines = mixed(values, "{1:12.8g} {2:12.8g} \n", "4.25 0.5\n", 5)
    check(read_trajectory(write(log(lines, 'fix 1 all print 5 "$x $y"', "Temp Press")), dt=1), values)
    with pytest.warns(FitWarning, match="fix print"):
        check(read_trajectory(write(log(lines, header="Temp Press")), dt=1), values)


def test_numbers_that_fill_their_fields_are_not_strays(write, values, check):
    lines = [f"{x:7.4f} {v:7.4f}\n" for x, v in values]
    check(read_trajectory(write(log(lines, header="Temp Press")), dt=1), values)


def test_shake_statistics_are_left_out(write, values, check):
    lines = mixed(values, ROWS["old"], "SHAKE stats (type/ave/delta) on step {step}\n  1 0.97 2.1e-06\n", 50)
    with pytest.warns(FitWarning, match="not laid out as a thermo row"):
        check(read_trajectory(write(log(lines))), values, dt=10)


@pytest.mark.parametrize("script", ["", 'fix 1 all print 1 "$s $x $y"'])
def test_printed_lines_like_the_rows_are_refused(script, write, values):
    with pytest.raises(DataError, match=r"line \d+: lines from .*fix print.*screen no"):
        read_trajectory(write(log(mixed(values, "{} {} {}\n", STRAYS["$s $x $y"], 1), script)))


@pytest.mark.parametrize("ending", [" file out.txt screen no", "\nunfix 1"])
def test_a_printer_that_is_silent_is_no_cause(ending, write, values, check):
    lines = [f"{10 * n} {x} {v}\n" for n, (x, v) in enumerate(values)]
    check(read_trajectory(write(log(lines, f'fix 1 all print 1 "$s $x $y"{ending}'))), values)


def test_printed_lines_in_the_yaml_and_multi_styles(write, values, check):
    yaml = mixed(values, "  - [{}, {}, {}, ]\n", STRAYS["$s $x $y"], 5)
    header = "---\nkeywords: ['Step', 'Temp', 'Press', ]\ndata:"
    check(read_trajectory(write(log([*yaml, "...\n"], header=header))), values, dt=10)
    record = (
        "------------ Step {0:9d} ----- CPU = 0 (sec) ----\nStep     = {0} Temp     = {1} Press    = {2}\n"
    )
    multi = mixed(values, record, "x = 4.25 Temp = 9\n", 5)
    text = log(multi, 'fix 1 all print 5 "x = $x Temp = $t"', "")
    check(read_trajectory(write(text)), values, dt=10, names=("Temp", "Press"))


@pytest.fixture
def arrays():
    """Twelve steps of an array with two rows and three columns."""
    return np.random.default_rng(1).normal(size=(12, 2, 3)).round(5)


def as_text(arrays, labels="c_a[1] c_a[2] c_a[3]"):
    lines = ["# Time-averaged data for fix 1", "# TimeStep Number-of-rows", f"# Row {labels}"]
    for step, array in enumerate(arrays):
        lines.append(f"{5 * step} {len(array)}")
        lines += [" ".join(map(str, [number + 1, *row])) for number, row in enumerate(array)]
    return "\n".join(lines) + "\n"


def as_yaml(arrays):
    lines = [as_text([]) + "---", "keywords: ['c_a[1]', 'c_a[2]', 'c_a[3]', ]", "data:"]
    for step, array in enumerate(arrays):
        lines += [f"  {5 * step}:", *(f"  - [{x}, {y}, {z}, ]" for x, y, z in array)]
    return "\n".join(lines) + "\n...\n"


@pytest.mark.parametrize("writer", [as_text, as_yaml, lambda arrays: as_text(arrays, "c_a")])
def test_an_array_is_indexed_by_row_and_then_column(writer, arrays, write, check):
    path = write(writer(arrays))
    for row, column in np.ndindex(2, 3):
        check(read_trajectory(path, f"c_a[{row + 1}][{column + 1}]"), arrays[:, row, column], dt=5)


@pytest.mark.parametrize("writer", [as_text, as_yaml])
def test_arrays_that_are_cut_or_change_length(writer, arrays, write, check):
    with pytest.warns(FitWarning, match="cut short"):
        check(read_trajectory(write(writer(arrays)[:-25])), arrays[:-1])
    with pytest.raises(DataError, match="has 1 rows and the first has 2"):
        read_trajectory(write(writer([*arrays[:3], arrays[3, :1], *arrays[4:]])))


def test_scalars_in_yaml_with_an_appended_run(write, values, check):
    header = (
        "# Time-averaged data for fix 1\n# TimeStep c_t v_p\n---\nkeywords: ['Step', 'c_t', 'v_p', ]\ndata:\n"
    )
    rows = [f"  - [{5 * n}, {x}, {v}, ]\n" for n, (x, v) in enumerate(values)]
    text = "".join([header, *rows[:25], "...\n", header, *rows[20:]])
    check(read_trajectory(write(text)), values, dt=5, names=("c_t", "v_p"))
