"""The examples give their answers. test_own_model.py has that of a model from outside the package."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import records
from records import assert_recovers, rate_error

import bayes_lrpe as lr
from bayes_lrpe.inference.compat import quiet

EXAMPLES = Path(__file__).parent.parent / "examples"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(name, function="main"):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))[function]


def test_quickstart():
    """The response decays by damping, and by dephasing at up to the typical frequency √E[1 + 3x²]."""
    assert_recovers(example("quickstart")(), {"gamma": rate_error(0.5 + 1.55, 10_000)}, gamma=0.5)
    assert len(list(Path("output").glob("*.png"))) == 2


def test_double_well(monkeypatch):
    monkeypatch.setattr(lr.Fit, "report", lambda *_, **__: None)  # test_cli_kinetics.py draws such a page
    table = example("double_well")(n_samples=300_000)
    width = table["upper"] - table["lower"]
    np.testing.assert_array_less(np.abs(table["mean"] - table["truth"]), width)
    # Crossings limit the barrier and the time, and the steps near a place limit D there: at least 1% of them.
    crossings, steps = 600 / (2 * table.loc["passage time", "truth"]), 3000
    errors = np.sqrt([1 / crossings, 2 / steps, 2 / steps, 1 / crossings]) * [1, *table["mean"].iloc[1:]]
    np.testing.assert_array_less(width, 3.3 * records.MARGIN * errors)


def test_van_der_pol():
    errors = dict.fromkeys(["mu", "omega", "sigma"], rate_error(1.0, 4000))  # the amplitude relaxes at μ
    assert_recovers(example("van_der_pol")(), errors, mu=1.0, omega=1.5, sigma=0.6)


def test_temperature_law():
    """Two experiments fix both parameters, and each further one takes long to compile."""
    with quiet():
        table = example("temperature_law")(temperatures=(260, 350))
    np.testing.assert_array_less(np.abs(table["mean"] - table["truth"]), 3 * table["sd"])
    gammas = 0.5 * np.exp(-900 * (1 / np.array([260, 350]) - 1 / 300))
    error = np.hypot(*rate_error(gammas, 5000) / gammas) / (1 / 260 - 1 / 350)
    assert table.loc["energy", "sd"] < records.MARGIN * error
    assert table.attrs["divergences"] == 0
    assert table.attrs["reach"] < 0.99


def test_fast_slow():
    assert_recovers(example("fast_slow")(n_samples=200_000), gamma=2.1515)


def test_the_embedding_in_the_kuramoto_sivashinsky_figure_is_the_density_of_gaussian_data():
    """The example itself takes minutes, but this part of it uses internal names."""
    data = lr.Trajectory(np.random.default_rng(0).standard_normal((50_000, 2)), 1.0, ["u1_re", "u1_im"])
    embedding, gaussian = example("kuramoto_sivashinsky", "density_figure")(data).axes[0].lines
    np.testing.assert_allclose(embedding.get_ydata(), gaussian.get_ydata(), atol=0.01)
