"""Every fit ends within its budget of work, with an answer or a `DataError`."""

import runpy
from contextlib import suppress
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.inference import pilot, training
from bayes_lrpe.response.evaluator import OverBudget
from bayes_lrpe.response.routes import Correlations
from bayes_lrpe.simulation.ensemble import Ensemble

SWEEP = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "sweep.py"))
pytestmark = pytest.mark.filterwarnings("ignore::bayes_lrpe.FitWarning")


def test_the_error_names_the_parameter_that_ran_away(monkeypatch):
    """At these lags the response is all but zero, and ever faster diffusion fits that ever better."""
    monkeypatch.setattr(training, "BUDGET", 3e8)
    data = records.with_memory(3, [2, 0.4], [2, 0.2], 100_000, 0.1, seed=0)
    with pytest.raises(
        lr.DataError, match=r"parameter diffusion ran away.* from diffusion = .* to diffusion = "
    ):
        lr.fit(data, lr.Overdamped("x"), lags=[0.7, 1.4, 3, 6, 12, 24, 48], closed_form=False, random_seed=1)


def test_a_parameter_that_ran_away_in_the_search_is_named_after_pilots_that_stay(monkeypatch):
    def stay(problem, modelled, best, noise):
        yield best
        raise OverBudget

    monkeypatch.setattr(pilot, "choose_route", lambda problem, *_: problem.modelled(Correlations()))
    monkeypatch.setattr(pilot, "moves", stay)
    data = records.with_memory(3, [2, 0.4], [2, 0.2], 100_000, 0.1, seed=0)
    with pytest.raises(lr.DataError, match="parameter diffusion ran away"):
        lr.fit(data, lr.Overdamped("x"), lags=[0.7, 1.4, 3, 6, 12, 24, 48], closed_form=False, random_seed=1)


def test_a_budget_that_is_too_small_blames_no_parameter(monkeypatch):
    monkeypatch.setattr(training, "BUDGET", 1e7)
    with pytest.raises(lr.DataError, match=r"used up its budget of work at gamma = .*raise effort"):
        lr.fit(records.anharmonic(1, 1), lr.Langevin("x", "v", "quartic"), random_seed=1)


def test_a_model_that_is_far_too_fast_for_the_record_is_not_simulated():
    data, bounds = records.double_well(), {"diffusion": (1e4, 2e4)}
    with pytest.raises(lr.DataError, match=r"ran away to diffusion = .* over 2,000 steps for each sample"):
        lr.fit(data, lr.Overdamped("x"), bounds=bounds, closed_form=False, random_seed=1)


@pytest.mark.parametrize(("dt", "n_samples"), [(0.005, 300_000), (0.5, 10_000)])
def test_short_lags_under_a_high_barrier_raise_nothing_but_a_data_error(dt, n_samples):
    """U = 7 (x² − 1)² with D = 1. The search reaches D = 0, where no simulation would ever settle."""
    x = records.overdamped_path(-28, 28, 1.0, n_samples, dt, 0, substeps=round(dt / 5e-4))
    options = {"lags": dt * np.arange(1, 4), "effort": 0.1, "draws": 200, "random_seed": 1}
    with suppress(lr.DataError):
        fit = lr.fit(lr.Trajectory(x, dt), lr.Overdamped("x"), **options)
        mean, sd = fit.compare().loc["diffusion", ["mean", "sd"]]
        assert abs(mean - 1) < 3 * sd or not fit.checks.loc["model_error", "passed"]


def test_a_chain_can_be_simulated_with_no_damping():
    """A search may end there. The ring then keeps its momentum."""
    measured = lr.measure_response(records.ring([1.0], 5000, 0.2, 0, sites=5), lr.Chain(0, isothermal=True))
    model = measured.family.model({"gamma": np.zeros(1)}, measured.moments)
    momentum = Ensemble(model, 0.1, 64, (0,)).record(np.repeat([[0.0, 1.0]], 5, axis=1), 20, 1, 0.0)
    assert np.ptp(momentum, axis=2).max() < 1e-3 * momentum.std()


@pytest.mark.parametrize(("model", "record"), list(zip(SWEEP["MODELS"], cycle(SWEEP["RECORDS"]))))
def test_any_model_on_any_record(model, record):
    """One diagonal of benchmarks/sweep.py."""
    result, share = SWEEP["attempt"](model, record, n_samples=3000, scale=0.02)
    assert share <= 1
    assert isinstance(result, lr.DataError) or np.isfinite(result.compare()["mean"]).all()
