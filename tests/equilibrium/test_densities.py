from math import factorial

import numpy as np
import pytest
from numpy.polynomial import hermite_e
from scipy import integrate, stats

from bayes_lrpe.equilibrium.hermite import CUT, HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching, choose_order
from bayes_lrpe.support.errors import DataError


def quartic_moments(coefficients, degree):
    x = np.linspace(-6, 6, 20_001)
    weight = np.exp(-np.polyval([*coefficients[::-1], 0], x))
    return np.array([integrate.simpson(weight * x**k, x=x) for k in range(degree + 1)]) / integrate.simpson(
        weight, x=x
    )


@pytest.mark.parametrize("seed", range(5))
def test_monomial_algebra_matches_direct_evaluation(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 4))
    monomials = Monomials.up_to(tuple(range(size)), int(rng.integers(2, 6)))
    z, matrix, shift = rng.normal(size=(size, 300)), rng.normal(size=(size, size)), rng.normal(size=size)
    direct = np.prod(z ** np.array(monomials.exponents)[:, :, None], axis=1)
    np.testing.assert_allclose(monomials.values(z), direct)
    np.testing.assert_allclose(monomials.sums(z), direct.sum(axis=1))
    np.testing.assert_allclose(
        monomials.substitution(matrix, shift) @ direct, monomials.at(matrix @ z + shift[:, None]), atol=1e-8
    )
    step = 1e-6 * np.eye(size)[:, :1]
    slopes = (monomials.at(z + step) - monomials.at(z - step)) / 2e-6
    np.testing.assert_allclose(monomials.derivatives[0] @ direct, slopes, atol=1e-5)
    np.testing.assert_allclose(monomials.gradient(z)[0], slopes, atol=1e-5)


def test_deconvolution_removes_gaussian_noise():
    # ±1 plus noise of variance s has moments 1, 0, 1 + s, 0, 1 + 6s + 3s².
    noisy = np.array([1, 0, 1.3, 0, 1 + 1.8 + 0.27])
    np.testing.assert_allclose(Monomials.up_to((0,), 4).deconvolve(noisy, np.array([[0.3]])), [1, 0, 1, 0, 1])


@pytest.mark.parametrize("coefficients", [(0, 0.5, 0, 0.1), (0.3, -2, 0.1, 1), (0, -16, 0, 8)])
def test_maximum_entropy_and_score_matching_return_a_quartic(coefficients):
    density = MaximumEntropy(Monomials.up_to((0,), 4), 5.0).fit(quartic_moments(coefficients, 4))
    np.testing.assert_allclose(density.coefficients[1:], coefficients, atol=1e-5)
    weights = ScoreMatching((0,), 3).weights(0, quartic_moments(coefficients, 6)[None])[0]
    np.testing.assert_allclose(weights, np.multiply(coefficients, [1, 2, 3, 4]), atol=1e-5)


@pytest.mark.parametrize("dimension", [1, 2, 4])
def test_maximum_entropy_stays_confining_for_heavy_tails(dimension):
    z = np.random.default_rng(0).standard_t(12, (dimension, 50_000))
    monomials = Monomials.up_to(tuple(range(dimension)), 4)
    moments = monomials.sums(z / z.std()) / z.shape[1]
    density = MaximumEntropy(monomials, 6.0).fit(moments)
    nodes, mass = density.masses()
    np.testing.assert_allclose(monomials.at(nodes) @ mass, moments, atol=1e-6)
    assert density.log_density(np.full((dimension, 1), 12.0)) < -100


@pytest.mark.parametrize(("dimension", "r"), [(2, 0.999), (2, -0.99999), (3, 0.97), (4, 0.95)])
def test_maximum_entropy_returns_a_strongly_correlated_gaussian(dimension, r):
    covariance = r + (1 - r) * np.eye(dimension)
    monomials, rng = Monomials.up_to(tuple(range(dimension)), 4), np.random.default_rng(0)
    axis, weights = hermite_e.hermegauss(3)  # exact for moments up to the fifth
    grid = np.stack(np.meshgrid(*[axis] * dimension)).reshape(dimension, -1)
    mass = np.prod(np.meshgrid(*[weights / weights.sum()] * dimension), axis=0).ravel()
    root = np.linalg.cholesky(covariance)
    density = MaximumEntropy(monomials, 4.5 * dimension**0.5).fit(monomials.at(root @ grid) @ mass)
    normals = rng.standard_normal((dimension, 200))
    error = density.log_density(root @ normals) + 0.5 * (normals**2).sum(axis=0)
    assert error.std() < (0.02 if dimension > 3 else 1e-3)
    thin = np.linalg.solve(root, density.sample(20_000, rng))
    np.testing.assert_allclose(np.cov(thin), np.eye(dimension), atol=0.05)


def test_impossible_moments_are_refused():
    with pytest.raises(DataError, match="No smooth quartic density"):
        MaximumEntropy(Monomials.up_to((0,), 4), 3.0).fit(np.array([1, 0, 1, 0, 0.9]))


def test_hermite_embedding_matches_the_sum_over_basis_functions():
    z = np.random.default_rng(1).gamma(6, size=(2, 20_000))
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    embedding = HermiteEmbedding((0, 1), order=5)
    density = embedding.fit(embedding.features.sums(z) / z.shape[1])

    def psi(points, m):
        return np.prod(
            [hermite_e.HermiteE.basis(k)(x) / np.sqrt(factorial(k)) for k, x in zip(m, points, strict=True)],
            axis=0,
        )

    def series(points):
        return sum(psi(z, m).mean() * psi(points, m) for m in embedding.features.exponents)

    points = np.random.default_rng(2).uniform(-3.5, 3.5, (2, 200))
    step = np.array([[1e-5], [0.0]])
    expected = points[0] - (series(points + step) - series(points - step)) / 2e-5 / series(points)
    kept = series(points) >= CUT
    assert 0 < kept.mean() < 1
    np.testing.assert_allclose(density.basis(points)[0], np.where(kept, expected, 0.0), atol=1e-6)


def test_floored_embedding_is_positive_and_its_score_is_its_slope():
    z = stats.uniform(-(3**0.5), 12**0.5).rvs((1, 20_000), random_state=0)
    embedding = HermiteEmbedding((0,), order=4, floored=True)
    moments = embedding.features.sums(z) / z.shape[1]
    density, x = embedding.fit(moments), np.linspace(-9, 9, 101)[None]
    assert (density.coefficients @ density.monomials.at(x)).min() < 0
    slope = (density.log_density(x + 1e-6) - density.log_density(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(density.basis(x)[0], -slope, atol=1e-5)
    assert density.basis(x)[0, -1] > 5

    changed = moments + np.array([0, 0, 0, 1e-6, 2e-6])
    predicted = density.changes(changed[None])[0] @ density.sensitivity(0, x)
    np.testing.assert_allclose(predicted, (embedding.fit(changed).basis(x) - density.basis(x))[0], atol=1e-8)


def test_order_of_score_matching_is_chosen_on_held_out_data():
    rng = np.random.default_rng(3)
    assert choose_order(rng.normal(size=(2, 20_000)), (0, 1), [0]) == 1
    x = rng.uniform(-2.5, 2.5, 200_000)
    wells = x[rng.random(len(x)) < np.exp(-((x**2 - 1) ** 2))]
    assert choose_order(wells[None], (0,), [0]) == 3
