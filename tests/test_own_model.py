"""A model that is written outside the package: examples/own_model.py."""

import runpy
import shutil
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import records
from scipy import linalg

import bayes_lrpe as lr
from bayes_lrpe.cli import main
from bayes_lrpe.extend import Dynamics
from bayes_lrpe.inference.problem import Numerics
from bayes_lrpe.inference.training import new_problem, train
from bayes_lrpe.model_file import read_model_file
from bayes_lrpe.response.routes import Linearised
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.tasks import Runner

EXAMPLE = Path(__file__).parent.parent / "examples" / "own_model.py"
MODEL_FILE = """
[dynamics]
name = "FastTails"
file = "own_model.py"
column = "x"

[fit]
effort = 0.2
random_seed = 1

[prediction]
forcing = {x = 0.5}
times = [0.5]
effort = 0.05
"""


@pytest.fixture(scope="module")
def example():
    """The file's names. Its model is in the registry only while these tests run."""
    with patch.dict(Dynamics.registry):
        yield runpy.run_path(str(EXAMPLE))


@pytest.fixture(scope="module")
def saved(example, tmp_path_factory):
    """The example's fit, which it has saved and loaded, and its file."""
    folder = tmp_path_factory.mktemp("own_model")
    with chdir(folder):
        return example["main"](), folder / "output" / "own_model.nc"


@pytest.fixture
def not_imported(example):
    with patch.dict(Dynamics.registry):
        del Dynamics.registry["FastTails"]
        yield


def forced_mean(gamma, boost, variance, force, time):
    """The mean under a constant force, from the master equation on a grid."""
    x, step = np.linspace(-6, 6, 241, retstep=True)
    faces = (x[1:] + x[:-1]) / 2
    diffusion = gamma * variance + boost * faces**2
    tilt = step / 2 * (force / diffusion - faces / variance)
    rates = np.diag(diffusion * np.exp(tilt), -1) + np.diag(diffusion * np.exp(-tilt), 1)
    density = np.exp(-(x**2) / (2 * variance))
    return x @ linalg.expm(time / step**2 * (rates - np.diag(rates.sum(axis=0)))) @ density / density.sum()


def test_it_recovers_its_parameters(saved):
    error = records.rate_error(1.0 + 5 * 0.4, 2000)  # z³ decays at the rate E[D(z) z⁶] / E[z⁶] or slower
    records.assert_recovers(saved[0], {"gamma": error, "boost": error}, gamma=1.0, boost=0.4)
    assert saved[0].checks["passed"].all()


def test_the_loaded_fit_predicts_the_nonlinear_response(saved):
    fit, times = saved[0], [0.5, 2.0]
    gamma, boost = fit.compare().loc[["gamma", "boost"], "least_squares"]
    expected = [forced_mean(gamma, boost, fit.equilibrium["covariance[x, x]"], 3.0, t) for t in times]
    predicted = fit.predict_response({"x": 3.0}, times, observables=["x"], effort=0.1)
    np.testing.assert_allclose(predicted["least_squares"].values[:, 0], expected, rtol=0.02)
    assert expected[1] < 0.9 * 300 * forced_mean(gamma, boost, 1.0, 0.01, times[1])


def test_loading_says_to_import_the_model_first(saved, not_imported):
    with pytest.raises(lr.DataError, match=r"'FastTails'.*Import the file that defines it"):
        lr.load(saved[1])


def test_a_model_file_runs_the_file_that_it_names(example, not_imported, tmp_path):
    shutil.copy(EXAMPLE, tmp_path)
    model, trace, out = tmp_path / "model.toml", tmp_path / "trace.csv", tmp_path / "result"
    model.write_text(MODEL_FILE.replace('file = "own_model.py"\n', ""))
    with pytest.raises(lr.DataError, match="FastTails"):
        read_model_file(model)

    model.write_text(MODEL_FILE)
    x = example["simulate"](1.0, 0.4, 20_000, 0.05, np.random.default_rng(2))
    np.savetxt(trace, np.column_stack([0.05 * np.arange(len(x)), x]), header="time x", comments="")
    assert main(["run", str(model), str(trace), "--out", str(out), "--quiet"]) == 0
    assert {"report.html", "response.csv"} < {path.name for path in out.iterdir()}
    fit = lr.load(out / "fit.nc")
    assert repr(fit).startswith("Fit of FastTails")
    assert fit.compare().loc["gamma", "mean"] == pytest.approx(1, abs=3 * fit.compare().loc["gamma", "sd"])


def test_a_nonlinear_model_is_never_fitted_as_its_linearisation(example):
    """All else invites the closed form: a Gaussian equilibrium, plain statistics, and a method `linear`."""

    class SteepFamily(example["FastTailsFamily"]):
        def parameters(self, reference, moments):
            return super().parameters(reference, moments)[:1]

        def guesses(self, record, correlations, moments):
            return [{"gamma": 0.5 / correlations[0].time}]

        def model(self, theta, moments):
            return super().model(theta | {"boost": 2 * theta["gamma"]}, moments)

        def linear(self, theta, covariance):
            rate = np.atleast_2d(3 * theta["gamma"])  # E[D(z)], which gives the slope at lag zero
            return LinearModel(rate, covariance, 2 * rate * covariance)

    class Steep(example["FastTails"], registered=False):
        def family(self, scaling, measurement):
            base = super().family(scaling, measurement)
            defaults = replace(base.defaults, observed=("x",))
            return SteepFamily(self, scaling, measurement, base.state, base.equilibrium, defaults)

    data = lr.Trajectory(example["simulate"](0.5, 1.0, 100_000, 0.05, np.random.default_rng(0)), 0.05)
    problem = new_problem(lr.measure_response(data, Steep("x")), {}, Numerics(effort=0.3), 0, Runner())
    problem, training = train(problem)
    space, best = training.space, training.best
    se = best.se(space, training.covariance)[0] / data.dt
    assert training.modelled.route.is_simulated
    assert space.flat(best.u)[0] == pytest.approx(0.5, abs=3.5 * se)
    assert space.flat(problem.descend(problem.modelled(Linearised()), best.u).u)[0] < 0.5 - 5 * se
