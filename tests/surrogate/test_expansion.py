import numpy as np
import pytest

from bayes_lrpe.inference.compat import library
from bayes_lrpe.inference.model import legendre_terms, surrogate_arrays
from bayes_lrpe.surrogate.box import Box
from bayes_lrpe.surrogate.expansion import Surrogate
from bayes_lrpe.surrogate.grid import Cloud, design, load_chaospy

pytestmark = pytest.mark.filterwarnings("ignore:::numpoly", "ignore:::chaospy")


def model(u):
    return np.stack([np.exp(-u.sum(axis=-1) / u.shape[-1]), np.cos(u[..., 0] * u[..., -1])], axis=-1)


def train(dimension, order):
    return Surrogate.train(model, Box(np.full(dimension, 0.2), np.linspace(1, 1.5, dimension)), order, 30)


def test_coefficients_are_chaospys_own_fit():
    chaospy, surrogate = load_chaospy(), train(3, 3)
    distribution = chaospy.J(*map(chaospy.Uniform, surrogate.box.low, surrogate.box.high))
    nodes, weights = chaospy.generate_quadrature(3, distribution, rule="gaussian")
    theirs = chaospy.fit_quadrature(
        chaospy.generate_expansion(3, distribution), nodes, weights, model(nodes.T)
    )
    np.testing.assert_allclose(surrogate(surrogate.held_out), theirs(*surrogate.held_out.T).T, atol=1e-9)


@pytest.mark.parametrize(("dimension", "order"), [(1, 8), (3, 3), (5, 2)])
def test_pytensor_graph_and_gradient_match_chaospy(dimension, order):
    chaospy, pt, pytensor = load_chaospy(), library("pytensor.tensor"), library("pytensor")
    surrogate, position = train(dimension, order), pt.dvector()
    arrays = {k: pt.as_tensor(v) for k, v in surrogate_arrays(surrogate).items()}
    graph = pt.dot(arrays["coefficients"], legendre_terms(position, arrays))
    function = pytensor.function(
        [position], [graph, *(pytensor.grad(graph[i], position) for i in (0, 1))], mode="FAST_COMPILE"
    )
    polynomial = surrogate.polynomial()
    slopes = chaospy.gradient(polynomial)
    for point in (np.zeros(dimension), np.random.default_rng(0).uniform(-1, 1, dimension)):
        value, *gradient = function(point)
        np.testing.assert_allclose(value, polynomial(*point), atol=1e-10)
        np.testing.assert_allclose(gradient, slopes(*point).T, atol=1e-9)
        jacobian = surrogate.jacobian(surrogate.box.coordinates(point))
        np.testing.assert_allclose(jacobian * surrogate.box.radius, gradient, atol=1e-9)


@pytest.mark.parametrize("dimension", [1, 2, 4])
def test_held_out_error_falls_geometrically(dimension):
    errors = [np.abs(train(dimension, order).errors).max() for order in (2, 4, 6)]
    assert errors[0] > 5 * errors[1] > 25 * errors[2]


def test_high_order_and_many_coordinates_stay_accurate():
    assert np.abs(train(1, 24).errors).max() < 1e-6
    assert np.abs(train(25, 2).errors).max() < 0.1
    assert len(design(40, 3).nodes) < 20_000


def test_nodes_that_reach_further_take_less_noise_for_curvature():
    def noisy_plane(u):
        return u.sum(axis=1, keepdims=True) + 0.01 * np.random.default_rng(0).standard_normal((len(u), 1))

    box, corner = Box(-np.ones(4), np.ones(4)), np.full(4, 0.9)
    near, far = (
        Surrogate.train(noisy_plane, box, 2, 8, Cloud(np.zeros(4), 0.1 * np.eye(4), False, reach=reach))
        for reach in (1.0, 2.0)
    )
    np.testing.assert_array_equal(near.held_out, far.held_out)
    curvatures = [(each(corner) + each(-corner) - 2 * each(0 * corner)).item() for each in (near, far)]
    assert curvatures[0] == pytest.approx(4 * curvatures[1])


def test_sobol_indices_of_a_known_function():
    # x + xy on [−1, 1]² has variance 1/3 from x alone and 1/9 from the interaction.
    surrogate = Surrogate.train(lambda u: u[:, :1] * (1 + u[:, 1:]), Box(-np.ones(2), np.ones(2)), 2, 4)
    np.testing.assert_allclose(surrogate.sobol_indices(), [[0.75, 0], [1, 0.25]], atol=1e-12)


def test_it_is_never_evaluated_outside_its_box_or_trained_on_nan():
    with pytest.raises(ValueError, match="inside its box"):
        train(1, 3)(np.array([2.0]))
    with pytest.raises(FloatingPointError):
        Surrogate.train(lambda u: np.nan * u, Box(np.zeros(1), np.ones(1)), 2, 2)
