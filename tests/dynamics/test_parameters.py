import numpy as np
import pytest

import bayes_lrpe as lr
from bayes_lrpe.dynamics.chain import _Dominant
from bayes_lrpe.dynamics.parameters import Entries, damping_parameter, symmetric_parameter
from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.inference.priors import log_prior

NAMES = ["a", "b", "c"]
COVARIANCE = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])
REFERENCE = np.diag([1.0, 3.0, 2.0])


def dominant(bands):
    return [_Dominant("gamma", np.ones(bands + 1), {"band": list(range(bands + 1))}, (2,) * bands)]


PARAMETERS = {
    "damping": [damping_parameter(np.ones(3), 1.0, NAMES, REFERENCE, COVARIANCE)],
    "fitted covariance": [
        symmetric_parameter("variance", np.ones((3, 3)), NAMES, REFERENCE, extra_power=-3),
        damping_parameter(np.ones(3), 1.0, NAMES, REFERENCE, COVARIANCE, "variance"),
    ],
    "noise": [Entries("noise", np.array(2.0), high=3.0, squared=True)],
    **{f"{bands} bands": dominant(bands) for bands in range(5)},
}


def random_points(space, n=6):
    low, high = space.limits
    return np.random.default_rng(0).uniform(
        np.where(low == 0, 0.3, -0.45), np.minimum(high / 2.2, 2), (n, space.size)
    )


@pytest.mark.parametrize("name", PARAMETERS)
def test_coordinates_invert_values_and_the_prior_is_flat(name):
    space = Space.of(PARAMETERS[name], {})
    points, excess = random_points(space), []
    for u in points:
        np.testing.assert_allclose(space.coordinates(space.values(u)), u, rtol=1e-6, atol=1e-8)
        steps = 1e-6 * np.eye(space.size)
        jacobian = (space.flat(u + steps) - space.flat(u - steps)) / 2e-6
        _, distinct = np.unique(np.round(space.flat(u), 10), return_index=True)  # a symmetric matrix repeats
        excess.append(np.linalg.slogdet(jacobian[:, distinct])[1] - log_prior(space, {})(u[None])[0])
    assert np.ptp(excess) < 1e-4


def test_every_point_is_a_valid_model():
    space = Space.of(PARAMETERS["damping"], {})
    product = space.values(random_points(space, 200))["gamma"] @ COVARIANCE
    assert np.linalg.eigvalsh(product + product.swapaxes(1, 2)).min() > 0
    for bands in range(1, 5):
        u = np.random.default_rng(bands).uniform([0] + [-1] * bands, 1, (200, bands + 1))
        gamma = Space.of(dominant(bands), {}).values(u)["gamma"]
        assert np.all(gamma[:, 0] > 2 * np.abs(gamma[:, 1:]).sum(axis=1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lr.Langevin("x", potential="qartic"), "Did you mean 'quartic'"),
        (lambda: lr.Langevin(["x", "y"], "v"), "same number"),
        (lambda: lr.Langevin("x", "v", modes=2), "modes > 1 needs"),
        (lambda: lr.Langevin("x", modes=0), "modes must be"),
        (lambda: lr.Chain(bandwidth=-1), "bandwidth"),
        (lambda: lr.Measurement(noise=0.3), "its size is fitted"),
        (lambda: lr.Measurement(exposure=-1), "exposure"),
        (lambda: lr.SDE(lambda x, rat: -x, lambda: 1.0, ["x"], {"rate": (0, 1)}), "Did you mean 'rate'"),
        (lambda: lr.SDE(lambda x: -x, lambda: 1.0, ["x"], {"rate": (0, 1)}), "Neither"),
        (lambda: lr.SDE(lambda x, a: -x, lambda: 1.0, ["x"], {"a": (1, 0)}), "low < high"),
        (lambda: lr.SDE(lambda x, tau: -x, lambda: 1.0, ["x"], {"tau": (0, 1)}), "used by the fit"),
    ],
)
def test_a_bad_model_is_refused(make, message):
    with pytest.raises(lr.DataError, match=message):
        make()
