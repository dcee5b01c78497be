"""From a COLVAR file and two states to the free energy, D(x) and the rates."""

import io
import re
import shlex
from contextlib import chdir, redirect_stderr, redirect_stdout
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_lrpe as lr
from bayes_lrpe.cli import main
from bayes_lrpe.commands import fitting
from bayes_lrpe.commands.options import build_parser, given_tables
from bayes_lrpe.model_file import ModelFile
from bayes_lrpe.report import density, landscape, markup
from bayes_lrpe.report.displacements import scan_panels
from bayes_lrpe.report.panels import arrange

TEMPLATE = Path(__file__).parents[1] / "models" / "molecular_coordinate.toml"
DIFFUSION, DT, RUNS, LENGTH = 0.4, 0.05, 40, 1500
START, END = (2.6, -2.6), (-0.5, 0.5)
"""The wells at ±π and at 0."""
BAND = ["mean", "lower", "upper", "least_squares"]


def energy(phi):
    return -np.cos(2 * phi) + 0.4 * np.cos(phi)


def run(line, status=0):
    out, err = io.StringIO(), io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
    assert found == status, err.getvalue()
    return out.getvalue(), err.getvalue()


def sections(path):
    found = re.findall(r'<section id="(\w+)">(.*?)</section>', path.read_text(encoding="utf-8"), re.DOTALL)
    return {name: unescape(text) for name, text in found}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds COLVAR, with runs of a torsion whose clocks restart, and line.csv, with a plain coordinate."""
    folder, rng, step = tmp_path_factory.mktemp("kinetics"), np.random.default_rng(0), DT / 10
    phi, rows = np.pi * (rng.random(RUNS) < 0.68), []
    for _ in range(10 * (LENGTH + 100)):
        force = 0.4 * np.sin(phi) - 2 * np.sin(2 * phi)
        phi = phi + DIFFUSION * force * step + np.sqrt(2 * DIFFUSION * step) * rng.standard_normal(RUNS)
        rows.append(phi)
    angles = (np.array(rows)[1000::10].T + np.pi) % (2 * np.pi) - np.pi
    table = np.column_stack([np.tile(DT * np.arange(LENGTH), RUNS), angles.ravel()])
    header = "#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi"
    np.savetxt(folder / "COLVAR", table, "%.5f", header=header, comments="")
    line = np.column_stack([table[:LENGTH, 0], np.sin(angles[0])])
    np.savetxt(folder / "line.csv", line, delimiter=",", header="time,x", comments="")
    return folder


@pytest.fixture(scope="module")
def printed(folder):
    states = "--start {}:{} --end {}:{}".format(*START, *END)
    with chdir(folder):
        return run(f"run {TEMPLATE} COLVAR --diffusion spline {states} --seed 1 --out out")[0]


@pytest.fixture(scope="module")
def loaded(folder, printed):
    return lr.load(folder / "out" / "fit.nc")


def test_the_profiles_are_the_true_ones_over_one_turn(folder, printed):
    table = pd.read_csv(folder / "out" / "free_energy.csv", index_col="phi")
    assert list(table) == BAND
    np.testing.assert_allclose(table.index[[0, -1]], [-np.pi, np.pi])
    np.testing.assert_allclose(table["mean"], energy(table.index) - energy(np.pi), atol=0.3)
    table = pd.read_csv(folder / "out" / "diffusion.csv", index_col="phi")
    np.testing.assert_allclose(table["mean"], DIFFUSION, rtol=0.06)
    assert re.findall(r"^(well|barrier) ", printed, re.M) in (
        2 * ["well", "barrier"],
        2 * ["barrier", "well"],
    )
    assert all(abs(float(knot)) < 3.15 for knot in re.findall(r"^diffusion\[([-\d.]+)\]", printed, re.M))
    assert "Fitted lags: 0.05, 0.1." in printed


def test_both_directions_agree_with_a_plain_count(folder, printed):
    table = pd.read_csv(folder / "out" / "passage_times.csv", index_col="passage")
    assert list(table.index) == ["phi=2.6:-2.6 to phi=-0.5:0.5", "phi=-0.5:0.5 to phi=2.6:-2.6"]
    phi = np.loadtxt(folder / "COLVAR")[:, 1].reshape(RUNS, LENGTH)
    states = np.where(np.abs(phi) >= 2.6, 1.0, np.where(np.abs(phi) <= 0.5, -1.0, np.nan))
    last = pd.DataFrame(states).ffill(axis=1).to_numpy()
    for (name, row), sign in zip(table.iterrows(), (1, -1), strict=True):
        arrivals = np.sum((last[:, :-1] == sign) & (last[:, 1:] == -sign))
        assert row["mean"] == pytest.approx(DT * np.sum(last == sign) / arrivals, rel=3 / np.sqrt(arrivals))
        assert row["lower"] < row["mean"] < row["upper"]
        assert re.search(rf"^{re.escape(name)} +{row['mean']:.4g} ", printed, re.M)


def test_the_page_leads_with_the_times_and_the_curve(folder, printed):
    text = sections(folder / "out" / "report.html")
    assert list(text)[:3] == ["answer", "landscape", "passages"]
    assert text["answer"].count("passage time, ") == 2
    assert "The diffusion coefficient against phi" in text["answer"]
    assert "diffusion[" not in text["answer"]
    assert "posterior of diffusion" not in text["comparison"]
    assert "at the lags 0.05, 0.1 " in text["displacements"]
    assert "response" not in text
    assert "<img" not in text["prediction"]


def test_a_loaded_fit_shows_passages_and_their_doubts(loaded, tmp_path, monkeypatch):
    monkeypatch.setattr(markup, "compact_png", lambda *_: b"")
    hurried = lr.Trajectory(np.tile([3.0, 3.0, 0.0, 0.0], 50), DT, ["phi"], periods={"phi": 2 * np.pi})
    with pytest.warns(lr.FitWarning, match="disagrees with the counted"):
        passage = loaded.passage_time(START, END, data=hurried)
    loaded.report(tmp_path / "page.html", passages={"trans to cis": passage})
    assert re.search("trans to cis:.*disagrees with the counted", sections(tmp_path / "page.html")["answer"])
    with pytest.raises(lr.DataError, match="passages must map a name"):
        loaded.report(tmp_path / "page.html", passages=passage)


def test_the_density_is_drawn_on_its_circle(loaded):
    x, drawn = arrange(density.density_panels(loaded._posterior)[0]).axes[0].lines[0].get_data()
    exact = np.exp(-energy(x))
    assert np.trapezoid(drawn, x) == pytest.approx(1, abs=0.005)
    np.testing.assert_allclose(drawn, exact / np.trapezoid(exact, x), rtol=0.2)


def test_displacements_and_the_choice_of_lags_are_marked(loaded):
    top, table = loaded.plot_response().axes[0], loaded.residuals()
    curve = table[table["curve"] == top.get_title()]
    filled, hollow = (np.array(points.lines[0].get_data(), dtype=float) for points in top.containers)
    assert (top.get_xscale(), top.get_yscale()) == ("log", "log")
    np.testing.assert_allclose(filled[0], [DT, 2 * DT])
    np.testing.assert_allclose(np.hstack([filled, hollow]), [curve["lag"], curve["value"]])
    ring = arrange(scan_panels(loaded._posterior)).axes[0].lines[-1]
    np.testing.assert_allclose(np.ravel(ring.get_data()), [2 * DT, DIFFUSION], rtol=0.03)


def band(heights, **coords):
    mean = xr.DataArray(heights - heights.min(), coords)
    return xr.Dataset({"mean": mean, "lower": 0.95 * mean, "upper": 1.05 * mean, "least_squares": mean})


@pytest.mark.parametrize(
    ("shape", "is_periodic", "expected"),
    [
        (lambda x: (x * x - 4) ** 2 / 4 + 0.01 * x, False, [("well", -2), ("barrier", 0), ("well", 2)]),
        (lambda x: x * x + 0.1 * np.cos(30 * x + np.pi), False, [("well", 0)]),
        (lambda x: 2 * np.cos(x - 1), True, [("well", 1 - np.pi), ("barrier", 1)]),
    ],
)
def test_landmarks_are_the_wells_and_barriers_and_not_the_ripples(shape, is_periodic, expected):
    x = np.linspace(-np.pi, np.pi, 181)
    found = landscape.landmarks(band(shape(x), x=x), is_periodic)
    assert [(kind, pytest.approx(float(place["x"]), abs=0.03)) for kind, place in found] == expected


def test_a_map_has_the_first_position_across():
    x, y = np.linspace(0, 4, 9), np.linspace(10, 11, 5)
    axes = arrange(landscape.free_energy_panels(band(x[:, None] + y, x=x, y=y))).axes[0]
    assert (axes.get_xlabel(), axes.get_xlim(), axes.get_ylim()) == ("x", (0, 4), (10, 11))


@pytest.mark.parametrize(
    ("options", "start", "at"),
    [
        ("--start -inf:-1 --at -1:0:0.5", [[-np.inf, -1]], [-1, -0.5, 0]),
        ("--start :-1 -.5:-.2 --at -1,2 -3", [[-np.inf, -1], [-0.5, -0.2]], [-1, 2, -3]),
        (
            "--start a=-2:-1,b=3: --at a=-1,1 b=0:1:1",
            [{"a": [-2, -1], "b": [3, np.inf]}],
            {"a": [-1, 1], "b": [0, 1]},
        ),
    ],
)
def test_states_and_positions_are_read(options, start, at):
    line = f"fit data --dynamics overdamped --position a --end 1:2 {options} --out out"
    model = ModelFile.of(given_tables(build_parser().parse_args(line.split())), Path())
    assert (model.states.start, model.states.end, model.at) == (start, [[1, 2]], at)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("COLVAR --start 0:1", "give both --start and --end"),
        ("COLVAR --start 1 --end 2:3", "expected a state such as"),
        ("COLVAR --start 120:180 --end -50:10", "overlap.*phi has the period 6.283"),
        ("COLVAR --start :1 --end 2:3", "finite ends"),
        ("COLVAR --start psi=0:1 --end 2:3", "psi"),
        ("COLVAR --at psi=0,1", "psi"),
        ("COLVAR --at 0:1:1e-9", "the limit is 20,000"),
        ("COLVAR --potential free --start 0:1 --end 2:3", "free particle"),
        ("COLVAR --potential free --at 0,1", "A profile needs"),
        (
            "line.csv --potential spline --start -1:0 --end 5:6",
            "No sample lies in the end state.*x runs from",
        ),
        ("line.csv --diffusion spline --force y=1", "'y'"),
    ],
)
def test_mistakes_are_refused_before_the_fit(folder, monkeypatch, options, message):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(fitting, "run_stages", lambda *_: pytest.fail("The fit was started."))
    assert re.search(message, run(f"fit {options} --dynamics overdamped --out refused", 2)[1])


def test_a_comparison_refuses_bad_states_before_any_fit(folder, monkeypatch):
    monkeypatch.chdir(folder)
    out, err = run("compare COLVAR --start 0:2 --end 1:3 --out refused", 2)
    assert "overlap" in err
    assert "Trying" not in out


def test_the_terminal_names_the_model_that_is_fitted(folder, monkeypatch):
    def stop(*_):
        raise lr.DataError("Far enough.")

    monkeypatch.chdir(folder)
    monkeypatch.setattr(fitting, "run_stages", stop)
    assert "potential='spline'" in run("fit COLVAR --dynamics overdamped --out refused", 2)[0]
