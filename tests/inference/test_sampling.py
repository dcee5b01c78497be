"""The sampler's runs and options."""

from dataclasses import replace

import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.inference import pipeline, sampling
from bayes_lrpe.inference.compat import library, quiet
from bayes_lrpe.inference.sampling import Sampler


def test_a_run_goes_on_only_if_it_has_not_converged_and_its_length_is_open(oscillator_fit):
    sampler = Sampler(oscillator_fit._posterior, {}, 1, False)
    draws = sampler.sample()
    assert sampler.until_converged(draws) is draws
    apart = replace(draws, position=draws.position + 0.1 * np.arange(4)[:, None, None])
    assert sampler.until_converged(apart).position.shape == (4, 2000, 1)
    assert replace(sampler, options={"draws": 1000}).until_converged(apart) is apart


@pytest.mark.filterwarnings("ignore:Check box_edge")
def test_the_last_posterior_converges_even_if_its_box_cannot_grow(oscillator, monkeypatch):
    monkeypatch.setitem(sampling._DEFAULTS, "draws", 20)
    monkeypatch.setattr(pipeline, "crowding", lambda posterior, draws: np.ones((2, 1)))
    monkeypatch.setattr(pipeline, "_widened", lambda *_: None)
    fit = lr.fit(oscillator, lr.Langevin("x", "v"), random_seed=1)
    assert fit.compare()["ess_bulk"].min() > 400


@pytest.mark.parametrize("option", [{"cores": 2}, {"idata_kwargs": {"log_likelihood": True}}])
def test_an_option_with_no_effect_is_not_silent(oscillator_fit, option):
    with pytest.warns(lr.FitWarning, match=f"{next(iter(option))} has no effect"):
        fit = oscillator_fit.resample(random_seed=1, **option)
    assert fit.compare().equals(oscillator_fit.compare())


def test_depth_and_cores_reach_nutpie_through_pm_sample(oscillator_fit, monkeypatch):
    class Reached(Exception):
        pass

    def sample(model, **settings):
        raise Reached(settings)

    monkeypatch.setattr(library("nutpie"), "compile_pymc_model", lambda *_, **__: None)  # it takes long
    monkeypatch.setattr(library("nutpie"), "sample", sample)
    with pytest.raises(Reached) as caught:
        oscillator_fit.resample(nuts_sampler="nutpie", max_treedepth=5, cores=2, progressbar=False)
    settings = caught.value.args[0]
    assert (settings["maxdepth"], settings["cores"], settings["target_accept"]) == (5, 2, 0.9)
    with pytest.raises(lr.DataError, match="max_treedepth applies only"):
        oscillator_fit.resample(nuts_sampler="numpyro", max_treedepth=5)


@pytest.mark.filterwarnings("ignore:Check .* failed")
def test_parameters_may_have_the_names_of_the_models_own_variables():
    ranges = {"degrees": (0.5, 2.0), "prior": (0.7, 2.0), "box": (-0.5, 0.5)}
    sde = lr.SDE(
        lambda x, degrees, box: box - degrees * x, lambda prior: prior, ["x"], ranges, settling_time=4
    )
    data = lr.Trajectory(records.linear_path(1.0, 2.0, 2000, 0.2, 0), 0.2, ["x"])
    fit = lr.fit(data, sde, lags=[0.2, 0.6, 1], surrogate_order=2, effort=0.1, draws=40, random_seed=1)
    assert {variable.name for variable in fit.model.deterministics} == set(ranges)
    with library("pymc").Model() as larger, quiet():
        fit.likelihood("part")
    assert {f"part::{name}" for name in ranges} < {variable.name for variable in larger.deterministics}
