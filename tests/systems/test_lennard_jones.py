import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bayes_lrpe.support.errors import DataError, SimulationError
from bayes_lrpe.systems import LennardJonesChain


def potential(r, spacing=1.1196):
    lengths = np.array([np.roll(r, -n, axis=-1) - r + n * spacing for n in (1, 2)])
    return np.sum(lengths**-12 - lengths**-6, axis=(0, -1))


def test_equilibrium_matches_the_paper():
    data = LennardJonesChain().simulate(100_000, random_seed=0)
    values = np.concatenate(data.segments)
    assert data.names == tuple(f"{kind}{n}" for kind in ("xi", "p") for n in range(1, 11))
    assert np.abs(values[:, :10].sum(axis=1)).max() < 1e-5
    assert values[:, 10].var() == pytest.approx(0.02631, rel=0.08)
    assert values[:, :10].var() == pytest.approx(0.083, rel=0.15)
    assert values[:, 11:14].var() > 1.2 * values[:, 16:19].var()  # the hot side and the cold side


def test_each_atom_takes_the_temperature_of_its_bath_when_friction_dominates():
    chain = LennardJonesChain(n_particles=4, block_size=1, friction=1000, temperature=0.1, dt=0.005)
    velocities = np.concatenate(chain.simulate(100_000, random_seed=0).segments)[:, 4:]
    np.testing.assert_allclose(velocities.var(axis=0), [0.15, 0.1, 0.05, 0.1], rtol=0.03)


def test_block_velocities_obey_the_momentum_sum_rule():
    chain = LennardJonesChain(n_particles=20, block_size=5, friction=2)
    times = np.array([3, 0, 0.2, 1.0025])
    response = chain.full_response({"p1": 0.1}, times, n_paths=32, random_seed=0)
    total = response["mean"].sel(observable=["p1", "p2", "p3", "p4"]).sum("observable")
    np.testing.assert_allclose(total, 0.1 * (1 - np.exp(-2 * times)) / 2, atol=1e-6)


def test_a_cold_chain_converges_to_newtons_equations_at_order_two():
    def derivative(t, y):
        force = -potential(y[:6] + 1e-20j * np.eye(6)).imag / 1e-20
        return np.r_[y[6:], force - 2 * y[6:] + np.repeat([1, 0, -np.sin(3 * t)], 2)]

    solution = solve_ivp(derivative, (0, 2), np.zeros(12), t_eval=[1, 2], rtol=1e-9, atol=1e-11)
    q, p = solution.y.T.reshape(2, 2, 3, 2).mean(axis=-1).swapaxes(0, 1)
    exact, errors = np.c_[np.roll(q, -1, axis=1) - q, p], []
    settings = {"n_particles": 6, "block_size": 2, "friction": 2, "temperature_amplitude": 0, "dt": 1}
    for step in (0.04, 0.02, 0.01):
        chain = LennardJonesChain(temperature=1e-14, step=step, **settings)
        forcing = {"p3": lambda t: -np.sin(3 * t), "p1": 1}
        errors.append(
            np.linalg.norm(chain.full_response(forcing, [1, 2], n_paths=1, random_seed=0)["mean"] - exact)
        )
    np.testing.assert_allclose(-np.diff(np.log2(errors)), 2, atol=0.1)


def test_the_kinetic_temperature_has_weak_order_two():
    settings = {"n_particles": 8, "block_size": 1, "friction": 2, "temperature_amplitude": 0, "dt": 0.48}
    errors = []
    for step in (0.12, 0.06):
        data = LennardJonesChain(temperature=1e-3, step=step, **settings).simulate(400_000, random_seed=0)
        errors.append(np.concatenate(data.segments)[:, 8:].var(dtype=float) / 1e-3 - 1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_a_blow_up_names_the_settings_and_the_step():
    with pytest.raises(SimulationError, match=r"friction=0.5.*step=0.05.*Reduce step, to 0.025"):
        LennardJonesChain(step=0.05).simulate(100, random_seed=0)
    with pytest.raises(SimulationError, match="under this forcing"):
        LennardJonesChain(n_particles=20).full_response({"p1": 1e6}, [1], n_paths=1, random_seed=0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"block_size": 7}, "whole blocks"),
        ({"block_size": 100}, "two or more"),
        ({"temperature": 0.01}, "negative temperature"),
        ({"friction": 0}, "friction must be positive"),
        ({"n_particles": 99.5}, "n_particles must be a whole number"),
        ({"spacing": "1"}, "spacing must be a finite real number"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(DataError, match=message):
        LennardJonesChain(**settings)
