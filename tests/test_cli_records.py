"""The command line's options for tracks, fill codes and cycles, and the spelling of its advice."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.cli import main
from bayes_lrpe.commands import fitting
from bayes_lrpe.commands.spelling import as_options


class Reached(Exception):
    """Carries the data and the specification out of a command, in place of the fit."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def prepared(monkeypatch):
    def stop(data, specification, _):
        raise Reached(data, specification)

    def prepare(line):
        with pytest.raises(Reached) as reached:
            main([*shlex.split(line), "--out", "out"])
        return reached.value.args

    monkeypatch.setattr(fitting, "run_stages", stop)
    return prepare


def test_options_and_model_files_prepare_the_data_as_python_does(prepared):
    frames = np.tile(np.arange(300), 2)
    x = np.random.default_rng(0).standard_normal(600) + np.sin(frames) + frames / 50
    x[[5, 400]] = -1e30, -99.5
    pd.DataFrame({"frame": frames, "cell": np.repeat(["a", "b"], 300), "x": x}).to_csv("a.csv", index=False)
    expected = lr.read_trajectory("a.csv", track="cell", missing=[-1e30, -99.5]).anomalies(
        trend=True, cycle=6.28
    )
    Path("m.toml").write_text(
        'dynamics = {name = "Linear"}\n'
        'data = {track = "cell", missing = [-1e30, -99.5], detrend = true, cycle = 6.28}'
    )
    options = "fit a.csv --dynamics linear --track cell --detrend --cycle 6.28 --missing"
    for line in (f"{options} -1e30 -99.5", f"{options} -1e30,-99.5", "run m.toml a.csv"):
        data, _ = prepared(line)
        assert len(data.segments) == 4
        np.testing.assert_array_equal(np.concatenate(data.segments), np.concatenate(expected.segments))


def test_advised_keywords_have_options(prepared):
    np.save("a.npy", records.harmonic_path(n=500))
    _, specification = prepared(
        "fit a.npy --dt 0.1 --dynamics linear --time-step 0.01 --surrogate-order 3 --entries diagonal "
        "--conjugate hermite --conjugate-order 2 --no-closed-form"
    )
    for text in ("time_step=0.01", "order=3", "'diagonal'", "conjugate_order=2", "closed_form=False"):
        assert text in repr(specification)


@pytest.mark.parametrize(
    ("message", "spelled"),
    [
        ("Pass a smaller time_step, such as 0.1.", "Pass a smaller --time-step, such as 0.1."),
        ("Raise surrogate_order or effort, or narrow", "Raise --surrogate-order or --effort, or narrow"),
        ("Fit more statistics (entries='all').", "Fit more statistics (--entries all)."),
        ("pass time=False with dt= and block=-1.", "pass --time false with --dt and --block -1."),
        ("with periods={'a b': None}.", "with --periods 'a b=none'."),
        ("Pass track='Cell no' or missing=[-9.9, 1e+20].", "Pass --track 'Cell no' or --missing -9.9 1e+20."),
        ("with data.anomalies(trend=True, cycle=12).", "with --detrend --cycle 12."),
        ("pass measurement=Measurement(noise=True).", "pass --noise."),
        (
            "Check model_error failed. Use model_error='none'.",
            "Check model_error failed. Use --model-error none.",
        ),
        ("dt=0.1.csv: column 'time_step' has dt = 1", "dt=0.1.csv: column 'time_step' has dt = 1"),
        ("time_step in [fit] must be a number", "time_step in [fit] must be a number"),
    ],
)
def test_advice_is_spelled_as_options(message, spelled):
    assert as_options(message) == spelled


@pytest.mark.parametrize("n", [150, 400, 3000])
def test_inspect_and_fit_count_the_same_correlation_times(n, capsys):
    for seed in range(4):
        np.save("a.npy", records.harmonic_path(0.2, n, 0.3, seed))
        assert main(["inspect", "a.npy", "--dt", "0.3"]) == 0
        inspected = re.search(r"spans (\S+) correlation times", capsys.readouterr().out)[1]
        try:
            measured = lr.measure_response(lr.read_trajectory("a.npy", dt=0.3), lr.Langevin(0, 1))
            fitted = f"{measured.findings['record_length'][0]:.1f}"
        except lr.DataError as refusal:
            fitted = re.search(r"is (\S+) correlation times", str(refusal))[1]
        assert inspected == fitted


def test_inspect_names_a_box_and_a_cycle(capsys):
    rng, t = np.random.default_rng(0), np.arange(5000)
    x, y = 0.3 * rng.standard_normal(5000).cumsum() % 7, rng.standard_normal(5000) + np.sin(np.pi * t / 12)
    pd.DataFrame({"t": t, "x": x, "y": y}).to_csv("a.csv", index=False)
    assert main(["inspect", "a.csv"]) == 0
    printed = capsys.readouterr()
    assert "x (period 7), y" in printed.out
    assert "--periods x=7" in printed.err
    assert "--cycle 24" in printed.err
