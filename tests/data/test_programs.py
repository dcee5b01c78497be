import numpy as np
import pytest

from bayes_lrpe.data import read_trajectory
from bayes_lrpe.support.errors import DataError, FitWarning


def projections(runs, *, headers):
    """What gmx anaeig -proj writes: each eigenvector in turn, and within it each run."""
    text = ""
    for graph in range(runs[0].shape[1]):
        if headers:
            abscissa = 'label "Time (ps)"' if graph == runs[0].shape[1] - 1 else "ticklabel off"
            text += f'@ with g{graph}\n@ g{graph} on\n@ xaxis  {abscissa}\n@ yaxis  label "vec {graph + 1}"\n'
        for run in runs:
            text += "".join(f"{2 * n:10.4f} {x:10.5f}\n" for n, x in enumerate(run[:, graph]))
            text += "&\n" if headers else "\n"
    return text


@pytest.mark.parametrize("cuts", [[], [15], [20]])
def test_projections_on_eigenvectors_are_columns(cuts, write, values, check):
    runs = np.split(values, cuts)
    path = write(projections(runs, headers=True), "proj.xvg")
    check(read_trajectory(path), *runs, dt=2, names=("vec 1", "vec 2"))
    check(read_trajectory(path, "vec 2"), *(run[:, 1] for run in runs))
    check(read_trajectory(path, block=-1), runs[-1][:, 1])


@pytest.mark.parametrize("cuts", [[], [15]])
@pytest.mark.parametrize("end", ["\n\n", "\n&\n"])
def test_projections_without_headers_are_ambiguous(cuts, end, write, values, check):
    runs = np.split(values, cuts)
    path = write(projections(runs, headers=False).replace("\n\n", end), "proj.xvg")
    with pytest.raises(DataError, match=r"ambiguous.*2 variables.*runs of one.*columns="):
        read_trajectory(path)
    check(read_trajectory(path, ["x0", "x1"]), *runs, dt=2)
    check(read_trajectory(path, "x"), *(run[:, graph] for graph in (0, 1) for run in runs))
    check(read_trajectory(path, block=0), runs[0][:, 0])


def test_colvars_vectors_and_quaternions(write, check):
    values = np.random.default_rng(0).normal(size=(30, 8)).round(6)
    lines = []
    for step, row in enumerate(values):
        if step % 12 == 0:
            lines.append("# step         com          d            q\n")
        vector, quaternion = (" , ".join(f"{x:21.14e}" for x in part) for part in (row[:3], row[4:]))
        lines.append(f"{50 * step:12d}   ( {vector} )  {row[3]:21.14e}  ( {quaternion} )\n")
    names = ("com[1]", "com[2]", "com[3]", "d", "q[1]", "q[2]", "q[3]", "q[4]")
    check(read_trajectory(write("".join(lines))), values, dt=50, names=names)
    with pytest.warns(FitWarning, match="cut short"):
        check(read_trajectory(write("".join(lines)[:-40])), values[:-1])
    with pytest.raises(DataError, match="line 2: the header names 5 variables but this row has 4"):
        read_trajectory(write("".join(lines).replace(" d ", " d e ")))


def test_a_colvars_header_that_changes(write, values, check):
    rows = [f"{50 * n:12d} {x} {v}\n" for n, (x, v) in enumerate(values)]
    path = write("".join(["# step  a  b\n", *rows[:25], "# step  b  a\n", *rows[25:]]), "run.colvars.traj")
    check(read_trajectory(path, "a"), np.r_[values[:25, 0], values[25:, 1]], dt=50)


def test_ipi_properties(write, values, check):
    header = (
        "# column   1     --> step : The current simulation time step.\n"
        "# column   2     --> time{picosecond} : The elapsed simulation time.\n"
        "# cols.    3-4   --> atom_x{angstrom}(0;1) : The position (x,y,z) of a particle : or bead.\n"
        "# column   5     --> temperature{kelvin} \n"
    )
    rows = [
        "".join(f"{x:18.8e}" for x in (4 * n, 0.002 * n, *row, 300 + n % 3)) for n, row in enumerate(values)
    ]
    path = write(header + "\n".join(rows) + "\n")
    assert read_trajectory(path).names == ("atom_x(0;1)[1]", "atom_x(0;1)[2]", "temperature")
    check(read_trajectory(path, [2, 3]), values, dt=0.002)
    check(read_trajectory(path, "temperature{kelvin}", time="time{picosecond}"), 300 + np.arange(40) % 3)
    with pytest.raises(DataError, match="line 3: the header goes from column 2 to column 4"):
        read_trajectory(write(header.replace("3-4", "4-5")))
