from dataclasses import replace

import cloudpickle
import numpy as np
import pytest
from scipy.linalg import circulant, expm, sqrtm

from bayes_lrpe.equilibrium.hermite import HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import WALL, MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.simulation.custom import CustomModel, Equations
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.linear import LinearModel, transition
from bayes_lrpe.simulation.model import Schedule
from bayes_lrpe.simulation.potential import LangevinModel, OverdampedModel
from bayes_lrpe.simulation.random import fill_normals, stream_key, substream
from bayes_lrpe.simulation.ring import RingModel

MOMENTS = np.array([1, 0, 1, 0.2, 2.6])
QUARTIC = MaximumEntropy(Monomials.up_to((0,), 4), 5.0).fit(MOMENTS)
HERMITE = HermiteEmbedding((0,), 4, floored=True).fit(np.array([1, 0, 1, 0.2, 3.4]))
ONE = np.ones((1, 1))


def ring():
    """Four unequal sites, with heat-flux terms."""
    identity = np.eye(8)
    return RingModel(
        inverse_temperature=np.array([0.7, 1.0, 1.4, 1.1]),
        potential=np.tile([0.1, 0.4, -0.05, 0.03], (4, 1)),
        flux=np.outer([1, -1, 0.5, 0.2], [0.2, 0.05, -0.02]),
        damping=circulant([1.0, -0.3, 0.1, -0.3]),
        speed=0.7,
        radius=6.0,
        linearised=LinearModel.stationary(identity, identity),
        centre=np.zeros(4),
    )


def custom(drift, diffusion, size):
    equations = Equations(drift, diffusion, ("x", "y")[:size], ("a",))
    return CustomModel(equations, np.ones(1), np.zeros(size), np.ones(size), 1.0, np.ones((size, 1)), 0.0)


def evolve(model, start, time, n_steps, n_paths):
    """Every variable at `time`, from one point; shape (variable, path)."""
    integrator = model.integrator(time / n_steps, np.float32)
    state = integrator.pack(np.repeat(np.array(start, dtype=float)[:, None], n_paths, axis=1))
    integrator.run(state, stream_key(n_steps), 0, Schedule.snapshots([n_steps], []))
    return state.swapaxes(0, 1).reshape(len(start), -1).astype(float)


@pytest.mark.parametrize(
    ("model", "start", "time", "row"),
    [
        (LangevinModel(QUARTIC, 0.5 * ONE, ONE, np.ones(1)), [1.5, 0.0], 1.6, 1),
        (LangevinModel(HERMITE, 0.5 * ONE, ONE, np.ones(1)), [1.5, 0.0], 1.6, 1),
        (OverdampedModel(QUARTIC, ONE), [1.5], 0.8, 0),
        (ring(), [1.5, -1.5, 0, 0, 2, 0, 0, 0], 1.0, 4),
    ],
    ids=["aboba quartic", "aboba hermite", "heun overdamped", "heun ring"],
)
def test_weak_order_is_two(model, start, time, row):
    coarse, fine, finest = (np.mean(evolve(model, start, time, n, 2**21)[row] ** 2) for n in (3, 6, 24))
    # Errors in proportion 64 : 16 : 1 make this ratio 4.2; first order would make it 2.3, and third 8.1.
    assert 3.2 < (coarse - finest) / (fine - finest) < 6


PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float32, 2e-5), (np.float64, 1e-7)], ids=["single", "double"]
)


def one_step(model, step, dtype, size):
    """Random points, some beyond the wall; the normals of one step; and the points after it."""
    integrator, key = model.integrator(step, dtype), stream_key(0)
    points = np.random.default_rng(0).uniform(-2, 2, (size, 64))
    normals = np.empty((integrator.n_normals, 64), np.float32)
    fill_normals(normals.reshape(-1), np.uint64(substream(key, 0)), 0)
    state = integrator.pack(points)
    integrator.run(state, key, 0, Schedule.snapshots([1], []))
    return points, normals.astype(float), state[0]


def gradient(function, points):
    shifts = 1e-5 * np.eye(len(points))[:, :, None]
    return np.array([function(points + shift) - function(points - shift) for shift in shifts]) / 2e-5


@PRECISIONS
def test_the_rings_step_matches_plain_numpy(dtype, tolerance):
    row = [1.0, -0.3, 0.1, 0, 0, 0, 0.1, -0.3]
    doubled = {
        name: np.concatenate([getattr(ring(), name)] * 2)
        for name in ("inverse_temperature", "potential", "flux")
    }
    model, h = replace(ring(), **doubled, damping=circulant(row), radius=1.5), 0.1
    b = model.inverse_temperature[:, None]

    def energy(state):
        xi, p = np.split(state, 2)
        powers = xi ** np.arange(1, 5)[:, None, None]
        elastic = np.einsum("ik,kin->in", model.potential, powers) + WALL * np.maximum(xi**2 - 2.25, 0) ** 3
        return (b * p**2 / 2 + elastic + p * np.einsum("ik,kin->in", model.flux, powers[:3])).sum(axis=0)

    def drift(state):
        tension, momentum = np.split(gradient(energy, state), 2)
        u = momentum / b
        force = model.speed * (tension - np.roll(tension, 1, 0)) / b - model.damping @ (b**0.5 * u) / b**0.5
        return np.vstack([model.speed * (np.roll(u, -1, 0) - u), force])

    start, normals, found = one_step(model, h, dtype, 16)
    noise = np.vstack([0 * normals, np.sqrt(2 * h / b) * (np.linalg.cholesky(model.damping) @ normals)])
    expected = start + h / 2 * (drift(start) + drift(start + h * drift(start) + noise)) + noise
    np.testing.assert_allclose(found, expected, atol=tolerance)


@PRECISIONS
@pytest.mark.parametrize(
    "estimator",
    [MaximumEntropy(Monomials.up_to((0, 1), 4), 2.0), HermiteEmbedding((0, 1), 4, floored=True)],
    ids=["quartic", "hermite"],
)
def test_steps_in_two_dimensions_match_plain_numpy(estimator, dtype, tolerance):
    rng = np.random.default_rng(1)
    sample = [[1.0, 0.3], [0.0, 0.8]] @ (rng.uniform(-1, 1, (2, 5000)) + 0.5 * rng.standard_normal((2, 5000)))
    density, h = estimator.fit(estimator.features.sums(sample) / 5000), 0.02
    variance, damping, speed = (
        np.array([[1.0, 0.2], [0.2, 0.7]]),
        np.array([[1.0, 0.4], [-0.1, 0.6]]),
        [0.9, 1.2],
    )

    def force(x):
        return gradient(density.log_density, x)

    x, normals, found = one_step(OverdampedModel(density, variance), h, dtype, 2)
    noise = sqrtm(2 * h * variance) @ normals
    expected = x + h / 2 * variance @ (force(x) + force(x + h * variance @ force(x) + noise)) + noise
    np.testing.assert_allclose(found, expected, atol=tolerance)

    start, normals, found = one_step(LangevinModel(density, damping, variance, np.array(speed)), h, dtype, 4)
    (x, v), half, decay = np.split(start, 2), h / 2 * np.diag(speed), expm(-h * damping)
    x = x + half @ v
    kick = variance @ half @ force(x)
    v = decay @ (v + kick) + sqrtm(variance - decay @ variance @ decay.T) @ normals + kick
    np.testing.assert_allclose(found, np.vstack([x + half @ v, v]), atol=tolerance)


def test_weak_trapezoidal_has_order_two_with_multiplicative_noise():
    model = custom(lambda x, a: a * x, lambda x: 0.5 * x, 1)
    errors = [np.mean(evolve(model, [1.0], h, 1, 2**23) ** 2) - np.exp(2.25 * h) for h in (0.4, 0.2)]
    assert 7 < errors[0] / errors[1] < 12  # one step's error is of third order; Euler's ratio is below 5


def test_a_kernel_follows_the_functions_content_not_their_identity():
    constants = {"rate": 1.0}
    model = custom(eval("lambda x, a: -rate * a * x", constants), lambda: 0.0, 1)
    shipped = cloudpickle.loads(cloudpickle.dumps(model))
    assert shipped.integrator(0.1, np.float32).kernel is model.integrator(0.1, np.float32).kernel
    constants["rate"] = 2.0
    assert evolve(model, [1.0], 1.0, 100, 64).mean() == pytest.approx(np.exp(-2), rel=1e-3)


def test_a_diffusion_matrix_gives_correlated_noise():
    model = custom(lambda x, y, a: (-a * x, -a * y), lambda: ((1.0, 0, 0.5), (0.6, 0.8, 0)), 2)
    expected = np.array([[1.25, 0.6], [0.6, 1.0]]) * (1 - np.exp(-2)) / 2
    np.testing.assert_allclose(np.cov(evolve(model, [0, 0], 1.0, 20, 2**17)), expected, atol=0.01)


def test_the_linear_scheme_is_exact_at_any_step():
    damping, covariance = np.array([[0.3, -1.0], [1.2, 0.5]]), np.diag([1.0, 1.2])
    propagator = expm(-2 * damping)
    for n_steps in (1, 7):
        points = evolve(LinearModel.stationary(damping, covariance), [1, 2], 2.0, n_steps, 2**18)
        np.testing.assert_allclose(points.mean(axis=1), propagator @ [1, 2], atol=0.008)
        np.testing.assert_allclose(
            np.cov(points), covariance - propagator @ covariance @ propagator.T, atol=0.012
        )


def test_transition_survives_stiff_damping():
    propagator, spread = transition(np.array([[5000.0]]), np.array([[1e4]]), 1.0)
    assert (propagator[0, 0], spread[0, 0]) == pytest.approx((0.0, 1.0))


@pytest.mark.parametrize("density", [QUARTIC, HERMITE], ids=["quartic", "hermite"])
def test_the_fitted_density_is_stationary(density):
    nodes, mass = density.masses()
    for model in (LangevinModel(density, ONE, 2 * ONE, np.full(1, 0.7)), OverdampedModel(density, ONE)):
        x = Ensemble(model, 0.025, 1024, (0,)).record(
            np.eye(1, 1 + isinstance(model, LangevinModel)), 400, 1, 0.0
        )
        assert [np.mean(x**k) for k in (2, 3, 4)] == pytest.approx(
            [nodes[0] ** k @ mass for k in (2, 3, 4)], abs=0.05
        )


def test_the_rings_density_is_stationary_for_unequal_sites():
    # Under ρ ∝ exp(−H), E[p_i ∂H/∂p_j] = δ_ij, and the same holds along the ring's constraint for ξ.
    model = ring()
    xi, p = (
        Ensemble(model, 0.04, 2048, (0,))
        .record(np.eye(8), 300, 1, 0.0)[..., 50:]
        .reshape(2, 4, -1)
        .astype(float)
    )
    powers = xi ** np.arange(4)[:, None, None]
    momentum = model.inverse_temperature[:, None] * p + np.einsum("ik,kin->in", model.flux, powers[1:])
    tension = np.einsum("ik,kin->in", model.potential * [1, 2, 3, 4], powers)
    tension += p * np.einsum("ik,kin->in", model.flux * [1, 2, 3], powers[:3])
    np.testing.assert_allclose(p @ momentum.T / p.shape[1], np.eye(4), atol=0.012)
    np.testing.assert_allclose(
        xi @ (tension - tension.mean(axis=0)).T / p.shape[1], np.eye(4) - 0.25, atol=0.015
    )
    assert np.abs(xi.sum(axis=0)).max() < 1e-3


def test_exposure_has_the_closed_form_of_a_blurred_trap():
    # Wong and Halvorsen (2006): the variance falls by 2 (a − 1 + exp(−a)) / a², with a = rate · exposure.
    model, a = LinearModel.stationary(0.8 * ONE, ONE), 0.8 * 0.6
    covariance = model.recorded_covariance(ONE, np.array([0, 1, 3]), exposure=0.6).ravel()
    later = 2 * (np.cosh(a) - 1) / a**2 * np.exp(-0.8 * np.array([1, 3]))
    np.testing.assert_allclose(covariance, [2 * (a - 1 + np.exp(-a)) / a**2, *later])
    x = Ensemble(model, 1 / 16, 1024, (0,)).record(ONE, 500, 1, 0.6)[0]
    assert [np.mean(x**2), np.mean(x[:, 1:] * x[:, :-1])] == pytest.approx(covariance[:2], abs=0.008)


def test_increments_of_blurred_diffusion_have_their_closed_form():
    # Berglund (2010): with the shutter open throughout, the variance is 4D/3 and the covariance D/3.
    model = LinearModel(0 * ONE, 0 * ONE, 2 * ONE)
    covariance = model.recorded_covariance(ONE, np.arange(3), exposure=1.0, differenced=True).ravel()
    np.testing.assert_allclose(covariance, [4 / 3, 1 / 3, 0], atol=1e-12)
