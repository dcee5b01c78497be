"""The command line, as a user meets it."""

import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.cli import main
from bayes_lrpe.commands import fitting
from bayes_lrpe.simulation.cache import ResultCache

MODELS = Path(__file__).parents[1] / "models"
FEW = "--draws 40 --tune 60 --chains 2"
OSCILLATOR = "fit trace.csv --dynamics langevin --out out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with an oscillator's record, beside a constant column and one that cannot be read."""
    monkeypatch.chdir(tmp_path)
    x, v = records.harmonic_path(n=4000, dt=0.2).T
    table = pd.DataFrame({"time": np.arange(4000) / 5, "x": x, "v": v, "fixed": 3.0, "bad": x})
    table.loc[100, "bad"] = np.inf
    table.to_csv("trace.csv", index=False)


@pytest.fixture
def command(capsys):
    def command(line, status=0):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return command


@pytest.fixture
def brief_report(monkeypatch):
    """Drawing the page takes longer than these fits."""
    monkeypatch.setattr(lr.Fit, "report", lambda fit, path, **_: Path(path).write_text("page"))


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_fit_writes_what_python_gives(command):
    printed = command(
        f"{OSCILLATOR} --seed 1 --lags 0.4:4:0.4 --force v=0.1 'x=0.1*sin(t)' --times 1,2 6 --kT 2"
    )
    data = lr.read_trajectory("trace.csv", ["x", "v"])
    fit = lr.fit(data, lr.Langevin("x", "v"), lags=np.arange(1, 11) * 0.4, random_seed=1)
    summary = pd.read_csv("out/summary.csv", index_col=0)
    pd.testing.assert_frame_equal(summary, fit.compare())
    pd.testing.assert_frame_equal(lr.load("out/fit.nc").compare(), fit.compare())
    pd.testing.assert_frame_equal(pd.read_csv("out/derived.csv", index_col=0), fit.derived(kT=2))
    pd.testing.assert_frame_equal(lr.load("out/fit.nc").derived(kT=2), fit.derived(kT=2))
    assert printed.out.index("period") < printed.out.index("stiffness") < printed.out.index("gamma")

    response = pd.read_csv("out/response.csv")
    assert list(response) == ["time", "observable", "mean", "lower", "upper", "least_squares"]
    expected = fit.predict_response({"v": 0.1, "x": lambda t: 0.1 * np.sin(t)}, [1, 2, 6])
    for row in response.itertuples():
        assert row.upper == pytest.approx(
            expected["upper"].sel(time=row.time, observable=row.observable).item()
        )
    assert len(response) == 6
    assert "</html>" in Path("out/report.html").read_text(encoding="utf-8")
    assert sorted(contents("out")) == ["derived.csv", "fit.nc", "report.html", "response.csv", "summary.csv"]
    for text in ("velocity=['v']", "Seed: 1", "gamma", "Equilibrium", "Lags (10): 0.4, 0.8", "checks passed"):
        assert text in printed.out
    assert "1 of the 3 predicted times lie beyond the fitted lags" in printed.err


def test_results_are_replaced_together_or_not_at_all(command, brief_report, monkeypatch):
    command(f"{OSCILLATOR} {FEW} --force v=0.1")
    assert len(pd.read_csv("out/response.csv")) == 100
    before, handler = contents("out"), signal.getsignal(signal.SIGINT)
    for failure, status in ((KeyboardInterrupt, 130), (OSError(28, "No space left on device"), 2)):

        def fail(*_, failure=failure, **__):
            raise failure

        with monkeypatch.context() as patch:
            patch.setattr(lr.Fit, "report", fail)
            command(f"{OSCILLATOR} {FEW}", status)
        assert contents("out") == before

    printed = command(f"{OSCILLATOR} {FEW} --quiet")
    assert printed.out == ""
    assert "Warning: Check ess_bulk failed" in printed.err
    assert sorted(contents("out")) == ["derived.csv", "fit.nc", "report.html", "summary.csv"]
    assert contents("out")["summary.csv"] != before["summary.csv"]
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_fit_is_kept_if_only_the_prediction_fails(command, brief_report):
    assert "The fit is saved" in command(f"{OSCILLATOR} {FEW} --force v=0.1 --times 1e9", 2).err
    assert sorted(contents("out")) == ["derived.csv", "fit.nc", "report.html", "summary.csv"]


def test_names_do_not_become_formulas(command, brief_report):
    table = pd.read_csv("trace.csv")[["time", "x", "v"]]
    table.set_axis(["time", "=1+1", "a;@b"], axis=1).to_csv("odd.csv", index=False)
    command(f"fit odd.csv --dynamics linear --out out {FEW} --force==1+1=0.1 --times 1")
    assert pd.read_csv("out/response.csv")["observable"].tolist() == ["'=1+1", "a;'@b"]
    assert lr.load("out/fit.nc").measured.family.state.recorded == ("=1+1", "a;@b")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required"),
        ("fit trace.csv --out out", "--dynamics"),
        ("fit absent.csv --dynamics linear --out out", "absent.csv"),
        ("fit trace.csv --dynamics linear --out out", "line 102"),
        ("fit trace.csv --dynamics linear --position x --out out", "--position does not apply"),
        ("fit trace.csv --dynamics langevin --columns v fixed --out out", "Name the position"),
        ("fit trace.csv --dynamics chain --out out", "needs columns xi1"),
        (f"{OSCILLATOR} --position xx", "Did you mean 'x'"),
        (f"{OSCILLATOR} --position 9", "Unknown column 9"),
        (f"{OSCILLATOR} --potential quartik", "Did you mean 'quartic'"),
        (f"{OSCILLATOR} --dt -1", "positive"),
        (f"{OSCILLATOR} --seed -1", "random_seed"),
        (f"{OSCILLATOR} --lags 1:2", "START:STOP:STEP"),
        (f"{OSCILLATOR} --lags 1:2:1 3", "one range or one list"),
        (f"{OSCILLATOR} --bounds gamma=1", "gamma=0.1:2"),
        (f"{OSCILLATOR} --force 0.1", "v=0.1"),
        (f"{OSCILLATOR} --force w=0.1", "Unknown variable in forcing"),
        (f"{OSCILLATOR} --force v=y:0.1", "Unknown variable 'y'"),
        (f"{OSCILLATOR} --force 'v=log(t-1)' --times 2", "not finite"),
        (f"{OSCILLATOR} --force v=0.1 --times 0", "times must reach"),
        (f"{OSCILLATOR} --force v=0.1 --observe y", "Unknown variable 'y'"),
        (f"{OSCILLATOR} --times 1", "need a force"),
        (f"{OSCILLATOR} --out trace.csv", "not a folder"),
        (f"{OSCILLATOR} --out trace.csv/below", "not a folder"),
        (f"{OSCILLATOR} --out {'x' * 300}", "Cannot use --out"),
        (f"{OSCILLATOR} --cache trace.csv", "Cannot use --cache"),
        ("fit response.csv --dynamics linear --out .", "would replace the input"),
        ("run absent.toml --out out", "Cannot read the model file"),
        ("run trace.csv --out out", "not a model file"),
        (f"run {MODELS}/optical_trap.toml --out out", "needs data"),
        (f"run {MODELS}/lj_chain.toml --dt 1 --out out", "need data"),
        (f"run {MODELS}/lj_chain.toml --force q1=1 --out out", "Unknown variable in forcing"),
        ("inspect absent.csv", "absent.csv"),
    ],
    ids=lambda value: value[-40:],
)
def test_bad_input_is_refused_before_the_fit(command, monkeypatch, line, message):
    monkeypatch.setattr(fitting, "run_stages", lambda *_: pytest.fail("The fit began."))
    assert message in command(line, 2).err
    assert list(contents(".")) == ["trace.csv"]


def test_run_simulates_the_system_that_it_names(command, brief_report):
    text = (MODELS / "fast_slow.toml").read_text(encoding="utf-8")
    Path("small.toml").write_text(text.replace("1_000_000", "5e4"), encoding="utf-8")
    assert "FastSlow(epsilon=0.15" in command(f"run small.toml --out out {FEW}").out
    gamma = pd.read_csv("out/summary.csv", index_col=0).loc["gamma"]
    assert abs(gamma["least_squares"] - 2.1515) < 4 * gamma["least_squares_se"] < 0.5
    assert len(pd.read_csv("out/response.csv")) == 20


def test_a_template_runs_on_a_bare_column(command, brief_report):
    path = records.overdamped_path(1.0, 0.0, 200.0, 5000, 1e-3, 0, exposed=True, substeps=30)
    np.savetxt("bead.txt", path + 0.2 * np.random.default_rng(0).standard_normal(5000))
    command(f"run {MODELS}/optical_trap.toml bead.txt --out out --seed 1 {FEW}")
    diffusion = pd.read_csv("out/summary.csv", index_col=0).loc["diffusion"]
    assert abs(diffusion["least_squares"] - 200) < 4 * diffusion["least_squares_se"] < 100


def test_a_templates_step_does_not_silently_replace_the_files(command, brief_report):
    printed = command(f"run {MODELS}/optical_trap.toml trace.csv --no-noise --position 1 --out out {FEW}")
    assert "sets dt = 0.001, but the data's own step is 0.2" in printed.err
    assert "Overdamped(position=['v']" in printed.out


def test_a_cache_resumes_without_a_seed(command, brief_report, monkeypatch):
    Path("model.toml").write_text(
        'dynamics = {name = "Langevin", position = "x", velocity = "v"}\n'
        "fit = {closed_form = false, surrogate_order = 2, effort = 0.1}"
    )
    line = f"run model.toml trace.csv --cache cache {FEW} --out"
    command(f"{line} first")
    assert any(Path("cache").iterdir())
    monkeypatch.setattr(ResultCache, "store", lambda *_: pytest.fail("A node was computed again."))
    command(f"{line} second")
    assert contents("first")["summary.csv"] == contents("second")["summary.csv"]


def test_a_scheduler_gives_the_local_result(command, brief_report, monkeypatch):
    from distributed import LocalCluster

    line = f"{OSCILLATOR} {FEW} --seed 2"
    command(f"{line} --out local")
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        command(f"{line} --scheduler {cluster.scheduler_address}")
        assert cluster.workers[0].state.executed_count > 0
    assert contents("out")["summary.csv"] == contents("local")["summary.csv"]

    def unreachable(*_, **__):
        raise OSError("Timed out")

    monkeypatch.setattr("distributed.Client", unreachable)
    assert "Cannot reach a Dask scheduler" in command(f"{line} --scheduler nowhere", 2).err


def test_inspect_describes_every_column_that_it_can_read(command):
    table = pd.read_csv("trace.csv").drop(index=range(2000, 2010))
    table.loc[500, "v"] = np.nan
    table.to_csv("trace.csv", index=False)
    printed = command("inspect trace.csv")
    assert "dt = 0.2; 3,989 samples, lasting 797.8; 3 runs, 2 gaps" in printed.out
    rows = {line.split()[0]: line.split()[1:] for line in printed.out.splitlines()[-3:]}
    assert rows["fixed"] == ["3,990", "1", "3", "0", "constant"]
    assert rows["v"][:2] == ["3,989", "2"]
    mean, variance, time, _ = map(float, rows["x"][2:])
    assert (mean, variance) == pytest.approx((table["x"].mean(), table["x"].var(ddof=0)), rel=1e-5)
    assert 2 < time < 6
    assert "Column 'bad' is left out" in printed.err


def test_inspect_counts_in_rows_if_there_is_no_time(command):
    np.save("noise.npy", np.random.default_rng(0).standard_normal(3000))
    printed = command("inspect noise.npy")
    assert "under dt" in printed.out
    assert "counted in rows" in printed.err


def test_help_and_inspect_import_neither_pymc_nor_numba():
    script = """
import runpy, sys
for words in (["--version"], ["--help"], ["fit", "--help"], ["run", "--help"], ["inspect", "trace.csv"]):
    sys.argv[1:] = words
    try:
        runpy.run_module("bayes_lrpe", run_name="__main__")
    except SystemExit as stop:
        assert stop.code == 0
assert not {"pymc", "pytensor", "numba", "arviz"} & set(sys.modules)
"""
    script = f"import sys; sys.path.insert(0, {str(MODELS.parent)!r})\n{script}"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"bayes-lrpe {lr.__version__}\n")
    assert done.stdout.count("examples:") == 2


def test_fit_stays_a_function_once_its_module_is_imported():
    import bayes_lrpe.fit

    assert bayes_lrpe.fit is sys.modules["bayes_lrpe.fit"].fit
    assert all(name in dir(lr) and getattr(lr, name) for name in lr.__all__)
