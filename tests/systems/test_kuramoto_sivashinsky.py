import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from bayes_lrpe.simulation.random import stream_key
from bayes_lrpe.support.errors import DataError, SimulationError
from bayes_lrpe.systems import KuramotoSivashinsky
from bayes_lrpe.systems.ensemble import Drive, Replicas

Q = np.sqrt(0.085) * np.arange(1, 24)
RATE = Q**2 - Q**4


class Precise(KuramotoSivashinsky):
    _REAL = np.float64


def advection(u):
    """Evaluate the quadratic term on a grid fine enough to have no aliasing."""
    field = np.fft.irfft(np.r_[0, u], 96, norm="forward")
    return -0.5j * Q * np.fft.rfft(field**2, norm="forward")[1:24]


def as_modes(values):
    return values[..., ::2].astype(float) + 1j * values[..., 1::2]


@pytest.fixture(scope="module")
def start():
    return Replicas(Precise(), stream_key(0), 1).state


def advanced(system, start, time, force=lambda t: 0 * t):
    """Return the first replica's modes after `time`, with the imaginary part of u₂ forced."""
    n_steps = round(time / system.step)
    drive = Drive(np.array([3]), force(np.arange(2 * n_steps + 1)[:, None] * system.step / 2))
    states = np.stack([start, start]).astype(system._REAL)
    return as_modes(system._integrate(states, stream_key(0), np.array([n_steps]), drive)[0, 1, :, 0])


def test_the_kernel_agrees_with_a_plain_numpy_etdrk4(start):
    def phi(z):
        """Return exp, φ₁, φ₂ and φ₃, which form the first row of a matrix exponential."""
        return expm(np.eye(4, k=1) + z[:, None, None] * np.diag([1, 0, 0, 0]))[:, 0].T

    h, u = 0.1, as_modes(start[:, 0])
    (whole, p1, p2, p3), (half, gain, _, _) = phi(h * RATE), phi(h * RATE / 2)
    for _ in range(100):
        at_u = advection(u)
        a = half * u + h / 2 * gain * at_u
        at_a = advection(a)
        at_b = advection(half * u + h / 2 * gain * at_a)
        at_c = advection(half * a + h / 2 * gain * (2 * at_b - at_u))
        slope = (p1 - 3 * p2 + 4 * p3) * at_u + (2 * p2 - 4 * p3) * (at_a + at_b) + (4 * p3 - p2) * at_c
        u = whole * u + h * slope
    np.testing.assert_allclose(advanced(Precise(), start, 10), u, atol=1e-11)
    np.testing.assert_allclose(advanced(KuramotoSivashinsky(), start, 10), u, atol=3e-6)


def test_a_forced_path_converges_at_order_four(start):
    def derivative(t, u):
        return RATE * u + advection(u) + 0.1j * np.cos(5 * t) * (np.arange(23) == 1)

    exact = solve_ivp(derivative, (0, 0.5), as_modes(start[:, 0]), "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    paths = [
        advanced(Precise(step=step), start, 0.5, lambda t: 0.1 * np.cos(5 * t)) for step in (0.005, 0.0025)
    ]
    coarse, fine = np.linalg.norm(paths - exact, axis=1)
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_equilibrium_matches_the_paper():
    data = KuramotoSivashinsky().simulate(2_600_000, random_seed=0)
    assert data.names == ("u1_re", "u1_im", "u2_re", "u2_im", "g_re", "g_im")
    u1 = np.array([run[:, :2] for run in data.segments], float)
    np.testing.assert_allclose(u1.var(axis=(0, 1)), 0.0249, rtol=0.03)
    np.testing.assert_allclose((np.diff(u1, axis=1) / data.dt).var(axis=(0, 1)), 1.37e-3, rtol=0.03)


def test_g_approaches_the_unresolved_part_of_the_sum():
    (values,) = KuramotoSivashinsky(n_modes=23, dt=0.01).simulate(5000, random_seed=0).segments
    u, g = as_modes(values[:, :-2]), as_modes(values[:, -2:])[:, 0]
    unresolved = -1j * Q[0] * np.sum(u[:, 1:-1].conj() * u[:, 2:], axis=1)
    assert np.abs(g - unresolved).max() < 0.005 * np.abs(g).max()
    forward = np.diff(u[:, 0]) / 0.01 - (RATE[0] * u[:, 0] - 1j * Q[0] * u[:, 0].conj() * u[:, 1])[:-1]
    np.testing.assert_allclose(g[:-1], forward, atol=1e-7)


def test_a_blow_up_names_the_settings_and_the_step():
    with pytest.raises(SimulationError, match=r"n_grid=48.*Reduce step, to 5"):
        KuramotoSivashinsky(step=10, dt=10).simulate(100, random_seed=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_grid": 47}, "must be even"),
        ({"length": 100}, "at least 66"),
        ({"length": 6}, "decays to zero"),
        ({"n_modes": 1}, "from 2 to 23"),
        ({"n_modes": 24}, "from 2 to 23"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(DataError, match=message):
        KuramotoSivashinsky(**settings)
