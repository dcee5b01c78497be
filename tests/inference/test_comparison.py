"""Choosing among models: the held-out error against real refits, the rule, and the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.cli import main
from bayes_lrpe.commands.spelling import as_options
from bayes_lrpe.dynamics.advice import next_model
from bayes_lrpe.inference.held_out import HeldOutScore, Losses
from bayes_lrpe.inference.ranking import rank, simplest_adequate
from bayes_lrpe.response.jackknife import leave_out
from bayes_lrpe.response.yardstick import Readings

QUICK = {"random_seed": 1, "progressbar": False, "chains": 2, "draws": 50, "tune": 50}
few_draws = pytest.mark.filterwarnings("ignore::bayes_lrpe.FitWarning")


def test_held_out_losses_are_those_of_refitting_without_each_block():
    rng = np.random.default_rng(0)
    n, design = 30, rng.standard_normal((5, 2))
    blocks = rng.standard_normal(5) + rng.standard_normal((n, 5))
    sums = leave_out(np.column_stack([np.ones(n), blocks]))
    readings = Readings.of(sums[:, 1:] / sums[:, :1], 1, 0.0)
    weighting = readings.weighting
    hat = design @ np.linalg.pinv(weighting @ design) @ weighting
    expected = [
        np.sum((weighting @ (block - hat @ np.delete(blocks, b, axis=0).mean(axis=0))) ** 2)
        - np.sum((weighting @ (block - blocks.mean(axis=0))) ** 2)
        for b, block in enumerate(blocks)
    ]
    residual = readings.values - hat @ readings.values
    losses = Losses.of(readings, residual, readings.deviations @ hat.T, np.zeros((0, 5)))
    np.testing.assert_allclose(losses.by_block, expected)


@pytest.mark.parametrize(("gap", "chosen"), [(0.9, "small"), (1.1, "large")])
def test_the_simplest_within_one_standard_error_is_chosen(gap, chosen):
    shared, scatter = np.array([50.0, -50.0]), np.array([1.0, -1.0])  # the mean of `scatter` errs by one
    scores = {
        "large": HeldOutScore(5, Losses(shared), None, np.zeros(0)),
        "small": HeldOutScore(2, Losses(shared + scatter + gap), None, np.zeros(0)),
    }
    assert simplest_adequate(rank(scores)) == chosen


@few_draws
def test_a_second_well_counts_and_a_refusal_does_not_end_the_comparison(tmp_path):
    data = lr.Trajectory(records.overdamped_path(-4.0, 4.0, 1.0, 20_000, 0.05, 0), 0.05, ["x"])
    candidates = {
        "absent": lr.Overdamped("y"),
        "one": lr.Overdamped("x", "harmonic"),
        "<two>": lr.Overdamped("x"),
    }
    comparison = lr.compare_models(data, candidates, **QUICK)
    table = comparison.table
    assert comparison.best == "<two>"
    assert list(table.index) == list(candidates)
    assert list(comparison.fits) == ["one", "<two>"]
    assert "Unknown column 'y'" in table.loc["absent", "refused"]
    # The right model's errors are χ² of sixteen to twenty terms.
    assert table.loc["<two>", ["dynamics_error", "density_error"]].max() < 50
    assert table.loc["one", "density_error"] > 500
    comparison.report(tmp_path / "choice.html")
    page = (tmp_path / "choice.html").read_text(encoding="utf-8")
    assert "Use “&lt;two&gt;”" in page
    assert "Unknown column" in page


@few_draws
def test_free_motion_is_judged_about_its_drift():
    steps = 0.3 + np.random.default_rng(0).standard_normal(20_000)
    candidates = {"free": lr.Overdamped("x", "free"), "trapped": lr.Overdamped("x", "harmonic")}
    comparison = lr.compare_models(lr.Trajectory(steps.cumsum(), 1.0, ["x"]), candidates, **QUICK)
    assert comparison.best == "free"
    assert comparison.table.loc["free", "error"] < 40


@pytest.mark.parametrize(
    ("candidates", "cause"),
    [
        ({}, "must map names to models"),
        ([lr.Linear()], "must map names to models"),
        ({"a": lr.Linear}, "must map names to models"),
        ({"a": lr.Linear("y")}, "Every candidate was refused.\n  a: Unknown column"),
        ({"a": lr.Linear("x"), "b": lr.Linear("v")}, "no column to judge them all on"),
    ],
)
def test_candidates_that_cannot_be_compared_are_refused(oscillator, candidates, cause):
    with pytest.raises(lr.DataError, match=cause):
        lr.compare_models(oscillator, candidates, **QUICK)


def test_the_command_adds_memory_until_it_no_longer_helps(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # A trapped bead with one hidden variable: dx = (s − x) dt + √2 dW, and ds = −dx − s dt / 5 + noise.
    mobility = np.array([[1.0, -1.0], [-1.0, 1.2]])
    np.save("bead.npy", records.linear_path(mobility, 2 * mobility, 40_000, 0.1, 0)[:, 0])
    options = "--dynamics overdamped --potential harmonic --seed 1 --chains 2 --draws 50 --tune 50"
    assert main(f"compare bead.npy --dt 0.1 {options} --out choice".split()) == 0
    assert "Use overdamped, harmonic, memory 1." in capsys.readouterr().out
    assert pd.read_csv("choice/comparison.csv")["chosen"].tolist() == [False, True, False]
    assert "memory 1" in Path("choice/comparison.html").read_text(encoding="utf-8")
    assert "total_friction" in Path("choice/derived.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("dynamics", "advice"),
    [
        (lr.Langevin("x"), "Try --memory 1."),
        (lr.Chain(memory=1), "Try --memory 2."),
        (lr.Langevin("x", modes=2), "Try --modes 3."),
        (lr.Overdamped("x"), "Try --memory 1, or --dynamics langevin if the motion is smooth."),
    ],
)
def test_the_advice_names_the_next_model(dynamics, advice):
    assert as_options(next_model(dynamics)) == advice
