import gzip
import warnings

import numpy as np
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning

COLVAR = "#! FIELDS time x v\n"
XVG = '# gmx energy\n@ xaxis  label "Time (ps)"\n@TYPE xy\n@ s0 legend "x"\n@ s1 legend "v"\n'
FIX_PRINT = "# Fix print output for fix out\n"
FIX_AVERAGE = "# Time-averaged data for fix out\n# TimeStep x v\n"
LOG = "LAMMPS (29 Aug 2024)\nunits lj\n"


def thermo(rows, header="Time x v"):
    return (
        f"run 100\nPer MPI rank memory allocation (min/avg/max) = 3.1 | 3.1 | 3.1 Mbytes\n{header}\n"
        f"{''.join(rows)}Loop time of 0.1 on 1 procs for 100 steps with 108 atoms\n\nNlocal: 108 ave\n"
    )


def stepped(values, steps):
    return [f"{step:8d} {x} {v}\n" for step, (x, v) in zip(steps, values, strict=False)]


WRITERS = {
    "COLVAR": lambda parts: "".join(COLVAR + "".join(part) for part in parts),
    "xvg": lambda parts: "".join(XVG + "".join(part) for part in parts),
    "fix ave/time": lambda parts: "".join(FIX_AVERAGE + "".join(part) for part in parts),
    "log": lambda parts: LOG + "".join(map(thermo, parts)),
}
each_writer = pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)


@each_writer
@pytest.mark.parametrize("seed", range(8))
def test_random_restarts(writer, seed, write, check):
    """The later rows win where a restart overlaps; a reset clock and a jump ahead each start a run."""
    rng = np.random.default_rng(seed)
    parts, runs, end = [], [np.empty((0, 2))], 0
    for action in ["continue", *rng.choice(["continue", "overlap", "reset", "jump"], 4)]:
        start = {"continue": end, "overlap": end - rng.integers(1, 6), "reset": 0, "jump": end + 3}[action]
        values = rng.normal(size=(rng.integers(10, 30), 2)).round(4)
        parts.append([f" {0.02 * (start + n):f} {x:f} {v:f}\n" for n, (x, v) in enumerate(values)])
        if action in ("reset", "jump"):
            runs.append(values)
        else:
            runs[-1] = np.vstack([runs[-1][: len(runs[-1]) - (end - start)], values])
        end = start + len(values)
    content = writer(parts).encode()
    check(read_trajectory(write(gzip.compress(content) if seed % 2 else content)), *runs, dt=0.02)


@each_writer
def test_damage_never_ends_in_another_kind_of_error(writer, rows, write):
    rng = np.random.default_rng(0)
    clean = writer([rows[:25], rows[20:]])
    outcomes = set()
    for _ in range(25):
        start = rng.integers(len(clean))
        junk = str(rng.choice(["", "\n", "#", '"', "\0", " 7 ", "e", "&\n"]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            try:
                data = read_trajectory(write(clean[:start] + junk + clean[start + rng.integers(12) :]))
                outcomes.add(data.dt)
            except DataError:
                outcomes.add("refused")
    assert outcomes == {0.5, "refused"}


@each_writer
def test_a_restart_with_another_stride_is_refused(writer, rows, write):
    with pytest.raises(DataError, match=r"line \d+: the time step is 1, but it is 0.5"):
        read_trajectory(write(writer([rows[:20], rows[20::2]])))


def test_colvar_restart_in_the_middle_of_a_line(rows, write, values, check):
    text = COLVAR + "".join(rows[:20])[:-3] + COLVAR + "".join(rows[15:])
    with pytest.warns(FitWarning, match="line 21: the last line"):
        check(read_trajectory(write(text)), values)


def test_colvar_restart_among_rounded_times(write, check):
    lines = [f" {2.591e-7 * n:f} {n} 0.5\n" for n in range(3000)]
    data = read_trajectory(write(WRITERS["COLVAR"]([lines[:2000], lines[1501:]])), "x")
    check(data, np.arange(3000))


def test_a_bias_column_warns_though_it_is_not_chosen(rows, write):
    with pytest.warns(FitWarning, match=r"metad\.bias.*equilibrium") as caught:
        read_trajectory(write("#! FIELDS time x metad.bias\n" + "".join(rows)), "x")
    assert caught[0].filename == __file__


def test_blocks_with_different_columns(rows, write, values, check):
    path = write(LOG + thermo(rows[:20]) + thermo(rows[20:], "Time x w"))
    with pytest.raises(DataError, match=r"different columns.*Time x v.*Time x w"):
        read_trajectory(path)
    check(read_trajectory(path, "x"), values[:, 0])
    check(read_trajectory(path, "w"), values[20:, 1])
    check(read_trajectory(path, block=-1), values[20:], names=("x", "w"))
    with pytest.raises(DataError, match="no block 2"):
        read_trajectory(path, block=2)


def test_xvg_names_and_data_sets(rows, write, values, check):
    check(read_trajectory(write("".join(rows), "bare.xvg")), values, dt=0.5, names=("x0", "x1"))
    check(read_trajectory(write(XVG + "".join(rows) + "&\n")), values, names=("x", "v"))
    sets = ["".join(f"{n} {value}\n" for n, value in enumerate(column)) for column in values.T]
    path = write(XVG + "&\n".join(sets))
    check(read_trajectory(path, "v"), values[:, 1])
    check(read_trajectory(path), values, names=("x", "v"))
    with pytest.raises(DataError, match="different columns"):
        read_trajectory(write(XVG + "&\n".join([sets[0], sets[1].partition("\n")[2]])))
    with pytest.raises(DataError, match="not named as one"):
        read_trajectory(write(XVG.replace("Time (ps)", "r (nm)") + "".join(rows)))


def test_log_with_warnings_a_minimisation_and_runs_that_end_off_stride(write, values, check):
    header = "Step x v"
    minimisation = thermo(stepped(values, [0, 7]), header) + "Minimization stats:\n"
    first = stepped(values, [*range(0, 200, 10), 195])
    first.insert(5, "WARNING: Bond/angle/dihedral extent > half of periodic box length (src/domain.cpp:9)\n")
    second = stepped(values[19:], [195, *range(200, 400, 10)])
    text = LOG + minimisation + thermo(first, header) + thermo(second, header)
    check(read_trajectory(write(text)), values, dt=10, names=("x", "v"))


def test_log_prefers_time_to_step(write, values, check):
    lines = [f"{10 * n} {0.05 * n:g} {x}\n" for n, x in enumerate(values[:, 0])]
    check(read_trajectory(write(LOG + thermo(lines, "Step Time Temp"))), values[:, 0], dt=0.05)


def test_log_without_steps(write, values, check):
    lines = [f"{x} {v}\n" for x, v in values]
    path = write(LOG + thermo([*lines[:9], "WARNING: hot\n", *lines[9:]], "Temp Press") * 2)
    check(read_trajectory(path, dt=2), values, values, dt=2)
    with pytest.raises(DataError, match="Pass dt"):
        read_trajectory(path)


def test_log_whose_conditions_change(write, values):
    first, second = (thermo(stepped(values, range(at, at + 11)), "Step x v") for at in (0, 10))
    with pytest.warns(FitWarning, match="'unfix 1' changes the dynamics"):
        read_trajectory(write(LOG + first + "unfix 1\n" + second))
    with pytest.raises(DataError, match="timestep has changed"):
        read_trajectory(write(LOG + "timestep 0.001\n" + first + "timestep 0.002\n" + second))


def test_log_of_a_killed_run(rows, write, values, check):
    with pytest.warns(FitWarning, match="cut short"):
        check(read_trajectory(write(LOG + thermo(rows).partition("\nLoop")[0][:-2])), values[:-1])


def test_log_in_multi_and_yaml_style(write, values, check):
    multi = [
        f"------------ Step {5 * n:9d} ----- CPU = 0.1 (sec) -------------\nx   = {x} \nv   = {v}\n"
        for n, (x, v) in enumerate(values)
    ]
    yaml = [f"  - [{5 * n}, {x}, {v}, ]\n" for n, (x, v) in enumerate(values)]
    yaml_header = "---\nkeywords: ['Step', 'x', 'v', ]\ndata:"
    for block in (thermo(multi, ""), thermo([*yaml, "...\n"], yaml_header)):
        check(read_trajectory(write(LOG + block)), values, dt=5, names=("x", "v"))


def test_fix_print(rows, write, values, check):
    path = write((FIX_PRINT + "".join(rows)) * 2)
    check(read_trajectory(path, time=0), values, values, dt=0.5)


def test_fix_average_in_vector_mode(write, values, check):
    header = "# Time-averaged data for fix out\n# TimeStep Number-of-rows\n# Row c_com\n"
    text = header + "".join(f"{10 * n} 2\n1 {x}\n2 {v}\n" for n, (x, v) in enumerate(values))
    check(read_trajectory(write(text)), values, dt=10, names=("c_com[1]", "c_com[2]"))
    with pytest.raises(DataError, match="line 7: this step is not followed"):
        read_trajectory(write(text.replace(f"1 {values[1, 0]}\n", "")))


def test_a_dump_is_refused(write):
    with pytest.raises(DataError, match="dump of atoms"):
        read_trajectory(write("ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n2\n"))
