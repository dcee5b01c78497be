"""The compiled density is the PyMC model's, and is compiled as seldom as can be."""

from pathlib import Path

import numpy as np
import pytest

import bayes_lrpe as lr
from bayes_lrpe.inference import density, loops
from bayes_lrpe.inference.compat import library, quiet
from bayes_lrpe.surrogate.grid import Basis, legendre_table

pm = library("pymc")


@pytest.fixture(scope="module")
def posterior():
    """Of three parameters and τ."""
    return lr.load(Path(__file__).parents[1] / "saved" / "format1_positions.nc")._posterior


def assert_is_the_models(posterior):
    model, rng = posterior.model(), np.random.default_rng(0)
    with quiet():
        logp, gradient = (make(mode="FAST_COMPILE") for make in (model.compile_logp, model.compile_dlogp))
    w, shift, matrix = rng.normal(0, 0.3, 4), np.array([0.1, -0.2, 0.3, -4.0]), np.eye(4)
    matrix[:3, :3] = rng.normal(0, 0.3, (3, 3))
    free = shift + matrix @ w
    softplus, sigmoid = np.log1p(np.exp(w[3])), 1 / (1 + np.exp(-w[3]))
    point = {"position_interval__": free[:3], "tau_log__": shift[3] + np.log(softplus)}
    slope = sigmoid / softplus  # of log τ by its w
    expected = matrix.T @ gradient(point)
    expected[3] = expected[3] * slope + 1 - sigmoid - slope

    found = density.compiled_density(posterior)(w, shift, matrix)
    assert found[0] == pytest.approx(logp(point) + np.log(slope), rel=1e-9)
    np.testing.assert_allclose(found[1], expected, rtol=1e-7)


def test_the_standard_density_is_the_models(posterior):
    assert_is_the_models(posterior)


def test_priors_of_one_form_share_their_code_but_not_their_numbers(posterior):
    assert_is_the_models(posterior.with_priors({"gamma": pm.Normal.dist(0.51, 0.13)}))
    kernels = set(density._kernels)
    assert_is_the_models(posterior.with_priors({"gamma": pm.Normal.dist(0.62, 0.07)}))
    assert set(density._kernels) == kernels


def test_graphs_that_differ_in_a_formula_have_other_keys(posterior):
    priors = [pm.Normal.dist(0.5, 0.1), pm.Normal.dist(1.0, 0.1), pm.Laplace.dist(0.5, 0.1)]
    with quiet():
        graphs = [density._graph(posterior.with_priors({"gamma": prior})) for prior in priors]
    assert len({density._digest(density._with_constants_as_inputs(graph)) for graph in graphs}) == 3


def test_single_precision_in_pytensor_changes_nothing(posterior, monkeypatch):
    arguments = np.full(4, 0.1), np.zeros(4), np.eye(4)
    expected = density.compiled_density(posterior)(*arguments)
    monkeypatch.setattr(density, "_kernels", {})
    monkeypatch.setattr(density, "task_key", lambda *_: "single")  # so that the graph is built again
    monkeypatch.setattr(density.ResultCache, "store", lambda *_: None)
    with library("pytensor").config.change_flags(floatX="float32"):
        found = density.compiled_density(posterior)(*arguments)
    assert found[1].dtype == np.float64
    np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-12)


def test_the_loop_gives_products_of_legendre_polynomials():
    exponents = np.array([[0, 0, 0, 0, 0], [7, 0, 0, 0, 0], [0, 2, 0, 0, 1], [1, 0, 3, 2, 1]])
    x = np.array([-1.0, 0.3, 0.0, 0.8, 1.0])

    def products(x):
        legendre = np.polynomial.legendre.legvander(x, 7) * np.sqrt(2 * np.arange(8) + 1)
        return legendre[np.arange(5), exponents].prod(axis=1)

    terms, jacobian = loops._terms_and_slopes(x, legendre_table(7), Basis(exponents).factors)
    np.testing.assert_allclose(terms, products(x), atol=1e-10)
    np.testing.assert_allclose(
        jacobian, [products(x + 1e-20j * row).imag / 1e-20 for row in np.eye(5)], atol=1e-9
    )
