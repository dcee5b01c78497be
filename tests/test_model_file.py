"""Model files, and the tables that they share with saved fits."""

import json
from pathlib import Path

import numpy as np
import pytest

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import library
from bayes_lrpe.inference.priors import log_density
from bayes_lrpe.inference.specification import KEYWORDS
from bayes_lrpe.model_file import read_model_file
from bayes_lrpe.storage.priors import prior_table, read_prior
from bayes_lrpe.storage.tables import FIT, read_specification, specification_tables

MODELS = Path(__file__).parents[1] / "models"
LINEAR = '[dynamics]\nname = "Linear"\n'
SDE = '[dynamics]\nname = "SDE"\nvariables = ["x", "v"]\nparameters = {mu = [0.1, 3], sigma = [0.1, 2]}\n'
FUNCTIONS = """
SPRING = 2.0
def force(x, v, mu):
    return v, -mu * v - SPRING * x
def diffusion(sigma):
    return 0.0, sigma
"""


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "functions.py").write_text(FUNCTIONS)
        (tmp_path / "broken.py").write_text("import absent_module")
        (tmp_path / "model.toml").write_text(text, encoding="utf-8")
        return read_model_file(tmp_path / "model.toml")

    return read


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_shipped_file_reads_and_survives_storage(path):
    model = read_model_file(path)
    tables = specification_tables(model.specification)
    again = read_specification(json.loads(json.dumps(tables)), None)
    assert specification_tables(again) == tables
    assert again.dynamics == model.specification.dynamics
    if model.system is not None:
        assert model.specification.random_seed == 1
        model.prediction.check(model.specification, model.system.names, model.system.dt)


def test_the_papers_studies_have_the_papers_settings():
    chain, isothermal, flame = (
        read_model_file(MODELS / f"{name}.toml")
        for name in ("lj_chain", "lj_chain_isothermal", "kuramoto_sivashinsky")
    )
    assert chain.system == lr.systems.LennardJonesChain()
    assert isothermal.system == lr.systems.LennardJonesChain(temperature_amplitude=0)
    assert isothermal.specification.dynamics == lr.Chain(2, isothermal=True)
    assert chain.n_samples == isothermal.n_samples == flame.n_samples == 5_000_000
    assert chain.prediction.times == [k / 5 for k in range(1, 51)]
    assert flame.prediction.times == list(range(1, 51))
    assert flame.prediction.forcing == {"u1_re": 0.5 / 48, "u1_im": 0.5 / 48}


def test_every_keyword_of_fit_has_a_place():
    elsewhere = {"measurement", "bounds", "priors", "executor", "cache", "progressbar"}
    assert set(FIT) == set(KEYWORDS) - elsewhere


def test_every_table_is_read(read):
    model = read(
        """\ufeff
        data = {columns = [1, "v"], dt = 0.5, time = false, periods = {phi = 360, psi = false}, block = -1}
        dynamics = {name = "langevin", position = 0, velocity = "v", potential = "hermite", order = 4}
        measurement = {noise = true, exposure = 0.25}
        bounds = {gamma = [0.1, inf], noise = [0, [1, 2]]}
        priors = {gamma = {distribution = "Gamma", mu = 0.5, sigma = 0.25}}
        sampler = {target_accept = 0.9, nuts_sampler = "pymc", init = "adapt_diag", max_treedepth = 8}
        [fit]
        lags = {start = 0.1, stop = 0.35, step = 0.1}
        forcing = {v = "x**2"}
        model_error = "none"
        effort = 2
        random_seed = 7
        [prediction]
        forcing = {x = "2 * sin(pi * t) * (t < 1)", v = ["x", "1 / 4"]}
        prob = 0.5
        """
    )
    spec = model.specification
    assert model.reader["periods"] == {"phi": 360, "psi": None}
    assert model.reader["time"] is False
    assert spec.dynamics == lr.Langevin(0, "v", "hermite", order=4)
    assert spec.measurement == lr.Measurement(True, 0.25)
    assert (spec.choices.lags, spec.choices.forcing) == ([0.1, 0.2, 0.3], {"v": "x**2"})
    assert (spec.model_error, spec.numerics.effort, spec.random_seed) == ("none", 2, 7)
    assert spec.bounds == {"gamma": [0.1, np.inf], "noise": [0, [1, 2]]}
    assert spec.sampler["max_treedepth"] == 8
    assert prior_table(spec.priors["gamma"]) == {"distribution": "Gamma", "alpha": 4, "beta": 8}
    assert [model.prediction.forcing["x"](t) for t in (0.5, 1.5)] == [2, 0]
    assert model.prediction.forcing["v"] == ("x", 0.25)
    assert model.prediction.times_for(0.3) == pytest.approx(np.linspace(0, 0.3, 51)[1:])


def test_an_sde_comes_from_a_file_beside_the_model(read):
    sde = read(SDE + 'file = "functions.py"\ndrift = "force"\nhidden = "v"').specification.dynamics
    assert sde.drift(1.0, 2.0, 3.0) == (2.0, -8.0)
    assert (sde.hidden, sde.parameters["mu"]) == ({"v": 0.0}, (0.1, 3.0))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", r"\[dynamics\] is missing"),
        ("[dynamics", "not a model file.*TOML"),
        ("a = " + "[" * 5000, "not a model file"),
        ("#" * 1_000_001, "limit is 1,000,000 bytes"),
        ("[dynamic]", "Did you mean 'dynamics'"),
        ("[dynamics]", "needs the key 'name'"),
        ('dynamics = "Linear"', "must stand under a table"),
        ("lags = [1]\n" + LINEAR, r"belongs in \[fit\]"),
        (LINEAR + "noise = true", r"belongs in \[measurement\]"),
        (LINEAR + "[fit]\ndraws = 5", r"belongs in \[sampler\]"),
        ('[dynamics]\nname = "Langevan"', "Did you mean 'Langevin'"),
        ('[dynamics]\nname = "Langevin"', "needs the key 'position'"),
        ('[dynamics]\nname = "Langevin"\npositon = "x"', "Did you mean 'position'"),
        ('[dynamics]\nname = "Langevin"\nposition = 1.5', "position in .* must be a column"),
        ('[dynamics]\nname = "Langevin"\nposition = 0\npotential = "quartik"', "Did you mean 'quartic'"),
        (LINEAR + "[data]\ncolums = 1", "Did you mean 'columns'"),
        (LINEAR + '[data]\ndt = "0.1"', "must be a number"),
        (LINEAR + '[data]\n[system]\nname = "FastSlow"', "not both"),
        (LINEAR + '[system]\nname = "FastSlow"', "n_samples"),
        (LINEAR + '[system]\nname = "FastSlow"\nn_samples = 1e12', "n_samples must be"),
        (LINEAR + '[system]\nname = "FastSlow"\nepsilom = 1', "Did you mean 'epsilon'"),
        (LINEAR + "[measurement]\nnoise = 0.1", "true or false"),
        (LINEAR + "[measurement]\nexposre = 0.1", "Did you mean 'exposure'"),
        (LINEAR + "[fit]\nlag = [1]", "Did you mean 'lags'"),
        (LINEAR + "[fit]\nlags = 2", "a list of times"),
        (LINEAR + "[fit]\neffort = true", "must be a number"),
        (LINEAR + "[fit]\nlags = {start = 1, stop = 2, stepp = 1}", "Did you mean 'step'"),
        (LINEAR + "[fit]\nlags = {start = 1, stop = 2, step = 0}", "step > 0"),
        (LINEAR + "[fit]\nlags = {start = 1, stop = 2, step = 1e-12}", "the limit is"),
        (LINEAR + "[bounds]\ngamma = [1, 2, 3]", r"\[low, high\]"),
        (LINEAR + "[bounds]\ngamma = [0, [1, [2]]]", r"\[low, high\]"),
        (LINEAR + "[sampler]\ndraw = 5", "Did you mean 'draws'"),
        (LINEAR + "[priors]\ngamma = 2", "must be a table"),
        (LINEAR + "[priors]\ngamma = {alpha = 2}", "needs the key 'distribution'"),
        (LINEAR + '[priors]\ngamma = {distribution = "Gama"}', "Did you mean 'Gamma'"),
        (LINEAR + '[priors]\ngamma = {distribution = "Normal", sigm = 1}', "Did you mean 'sigma'"),
        (LINEAR + '[priors]\ngamma = {distribution = "Normal", sigma = -1}', "not a valid Normal"),
        (LINEAR + '[priors]\ngamma = {distribution = "Gamma", alpha = 1}', "not a valid Gamma"),
        (LINEAR + "[prediction]\ntimes = [1]", "needs the key 'forcing'"),
        (LINEAR + "[prediction]\nforcing = {x = 1}\ntime = [1]", "'times'"),
        (LINEAR + "[prediction]\nforcing = {x = 1}\ntimes = [-1]", "times must be"),
        (LINEAR + "[prediction]\nforcing = {x = 1}\nprob = 90", "prob must"),
        (LINEAR + "[prediction]\nforcing = {x = [1, 2]}", "a formula in t"),
        (LINEAR + '[prediction]\nforcing = {x = "sin(time)"}', "Unknown variable 'time'"),
        (LINEAR + "[prediction]\nforcing = {x = \"open('a')\"}", "Cannot read the formula"),
        (SDE, "needs the key 'file'"),
        (SDE + 'file = "absent.py"', "no file"),
        (SDE + 'file = "broken.py"', "ModuleNotFoundError"),
        (SDE + 'file = "functions.py"\ndrift = "forse"', "Did you mean 'force'"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_mistake_is_named(read, text, message):
    with pytest.raises(lr.DataError, match=rf"model\.toml.*{message}"):
        read(text)


def test_priors_made_in_python_become_tables():
    pm = library("pymc")
    priors = [
        *(
            pm.Beta.dist(2, 3),
            pm.Cauchy.dist(1, 2),
            pm.Exponential.dist(3),
            pm.Flat.dist(),
            pm.HalfFlat.dist(),
        ),
        *(pm.Gamma.dist([2, 3], 7), pm.Gumbel.dist(1, 2), pm.HalfCauchy.dist(2), pm.HalfNormal.dist(tau=3)),
        *(
            pm.HalfStudentT.dist(3, 2),
            pm.InverseGamma.dist(2, 3),
            pm.Laplace.dist(1, 2),
            pm.Logistic.dist(1, 2),
        ),
        *(pm.LogNormal.dist(0.1, 2), pm.MvNormal.dist([0, 1], [[2, 1], [1, 3]]), pm.Pareto.dist(2, 0.3)),
        *(
            pm.Normal.dist([1, 2], 3, shape=2),
            pm.StudentT.dist(3, mu=1, sigma=2),
            pm.Triangular.dist(0, 2, 0.5),
        ),
        *(pm.TruncatedNormal.dist(0, 2, lower=0.3), pm.Uniform.dist(0.3, 1), pm.Wald.dist(2, 3)),
        *(pm.Weibull.dist(2, 3), pm.Truncated.dist(pm.LogNormal.dist(0, 2), lower=0.3, upper=1)),
    ]
    values = np.array([[0.2, 0.4], [0.5, 0.9], [1.5, 0.7]])
    for prior in priors:
        table = json.loads(json.dumps(prior_table(prior)))
        found, expected = (log_density("p", each, (2,))(values) for each in (read_prior("p", table), prior))
        np.testing.assert_allclose(found, expected, rtol=1e-5, err_msg=str(table))
    assert prior_table(pm.Normal.dist(pm.Normal.dist(), 1)) is None
    assert prior_table(pm.SkewNormal.dist(alpha=2)) is None
