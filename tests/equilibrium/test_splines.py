import numpy as np
import pytest
from scipy.interpolate import BSpline

from bayes_lrpe.equilibrium.spline_density import PenalisedLikelihood, choose_stiffness
from bayes_lrpe.equilibrium.splines import Axis, Splines

PLANE = Splines((0, 1), (Axis(-1.0, 2.0, 5, False), Axis(0.0, 3.0, 6, True)))


def test_values_and_slopes_match_scipy():
    x, splines = np.random.default_rng(0).uniform(-1, 2, (1, 50)), Splines((0,), PLANE.axes[:1])
    expected = BSpline(-1 + 0.6 * np.arange(-3, 9), np.eye(8), 3)
    np.testing.assert_allclose(splines.at(x), expected(x[0]).T, atol=1e-12)
    np.testing.assert_allclose(splines.gradient(x)[0], expected(x[0], 1).T, atol=1e-12)


def test_the_tensor_shortcuts_match_dense_sums():
    rng, nodes = np.random.default_rng(0), PLANE.quadrature[0]
    mass, c, values, slopes = (
        rng.random(nodes.shape[1]),
        rng.random(len(PLANE)),
        PLANE.at(nodes),
        PLANE.gradient(nodes),
    )
    np.testing.assert_allclose(PLANE.at(nodes + np.array([[0], [6]])), values, atol=1e-12)
    np.testing.assert_allclose(PLANE.sums(nodes), values.sum(axis=1))
    np.testing.assert_allclose(PLANE.on_nodes(c), c @ values)
    np.testing.assert_allclose(PLANE.totals(mass), values @ mass)
    np.testing.assert_allclose(PLANE.gram(mass, 0, 1), (slopes[0] * mass) @ slopes[1].T, atol=1e-10)


@pytest.mark.parametrize("blur", [0.0, 0.2, -0.05])
def test_a_gaussian_comes_back_without_its_blur(blur):
    splines = Splines((0,), (Axis(-7.0, 7.0, 64, False),))
    (x,), weights = splines.quadrature
    recorded = weights * np.exp(-0.5 * x**2 / (1 + blur))
    nodes, mass = (
        PenalisedLikelihood(splines, 1e-4, (blur,)).fit(splines.totals(recorded / recorded.sum())).masses()
    )
    assert mass @ nodes[0] ** 2 == pytest.approx(1.0, rel=2e-3)


def test_held_out_data_ask_for_detail_only_where_there_is_some():
    rng, splines = np.random.default_rng(0), Splines((0,), (Axis(-5.0, 5.0, 64, False),))
    smooth = rng.standard_normal((5, 1, 10_000))
    rippled = smooth + 0.15 * np.sin(4 * smooth)
    plain, detailed = (
        choose_stiffness(splines, np.array([splines.sums(z) for z in x])) for x in (smooth, rippled)
    )
    assert detailed < plain / 1000
