"""The tests' own tools: the generator of records with memory, and the harness."""

import numpy as np
import pytest
import records
from scipy import signal


def test_a_free_particle_with_memory_has_the_velocity_correlation_of_its_kernel():
    """In Laplace's variable, C(s) = 1 / (s + 2 / (s + 2) + 0.4 / (s + 0.2))."""
    v = records.with_memory(0, [2, 0.4], [2, 0.2], 200_000, 0.25, seed=0).segments[0][:, 1]
    poles = np.poly([-2, -0.2])
    exact = signal.impulse((poles, np.polyadd([*poles, 0], [2.4, 1.2])), T=0.25 * np.arange(30))[1]
    measured = [np.mean(v[lag:] * v[: len(v) - lag]) for lag in range(30)]
    np.testing.assert_allclose(measured, exact, atol=0.025)  # four times √(2 / 50,000 time units)


def test_a_double_well_with_memory_has_boltzmanns_density():
    """The path is chaotic, so it differs between libraries. At this length ⟨v²⟩ scatters by 0.006."""
    x, v = records.with_memory(2, [2, 0.4], [2, 0.2], 1_200_000, 0.25, seed=0).segments[0].T
    grid = np.linspace(-3, 3, 601)
    assert np.mean(x**2) == pytest.approx(
        np.average(grid**2, weights=np.exp(-2 * (grid**2 - 1) ** 2)), abs=0.01
    )
    assert np.mean(v**2) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("spread", ["sd", "least_squares_se"])
@pytest.mark.parametrize(("errors", "factor"), [({"gamma": records.rate_error(0.5, 2000)}, 2), (None, 3)])
def test_the_harness_refuses_an_inflated_interval(oscillator_fit, errors, factor, spread, monkeypatch):
    records.assert_recovers(oscillator_fit, errors, gamma=0.5)
    table = oscillator_fit.compare()
    monkeypatch.setattr(
        type(oscillator_fit), "compare", lambda _: table.assign(**{spread: factor * table[spread]})
    )
    with pytest.raises(AssertionError, match=f"{spread} of gamma"):
        records.assert_recovers(oscillator_fit, errors, gamma=0.5)
