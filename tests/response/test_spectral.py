"""The generator's spectrum against closed forms, and the simulators against it."""

from dataclasses import replace

import landscapes
import numpy as np
import pytest
import records

import bayes_lrpe as lr
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.splines import Splines
from bayes_lrpe.response.jackknife import recoloured
from bayes_lrpe.response.measured import measure
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.response.routes import Correlations
from bayes_lrpe.response.spectral import Spectral
from bayes_lrpe.response.statistics import Choices
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.generator import Spectrum
from bayes_lrpe.simulation.model import Schedule
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.simulation.varying import VaryingModel

NORMAL = MaximumEntropy(Monomials.up_to((0,), 4), 7.0).fit(np.array([1.0, 0, 1, 0, 3]))


def spectrum(model):
    return Spectrum.of(model, Splines((), model.density.axes))


def test_the_rates_of_a_harmonic_well():
    rates = spectrum(OverdampedModel(NORMAL, np.array([[0.3]]))).rates
    np.testing.assert_allclose(rates[:5], 0.3 * np.arange(5), atol=1e-4)


def wrapped_plane(n):
    """A torsion, and a coordinate that is pulled along by its cosine."""
    angle = landscapes.torsion(0.2).path(n, 0)
    other = records.linear_path(1.0, 2.0, n, 0.2, 1)[:, 0] + 0.5 * np.cos(angle)
    return lr.Trajectory(np.column_stack([angle, other]), 0.2, ["a", "y"], periods={"a": 2 * np.pi})


CASES = {
    "quartic, camera": (
        lambda: landscapes.wells(1, 0.05).record(20_000, 0),
        lr.Overdamped("x"),
        lr.Measurement(True, 0.05),
        {"diffusion": 0.05, "noise": 0.15},
    ),
    "wall": (
        lambda: landscapes.Chain(lambda x: x, landscapes.constant(1.0), 0, 14, 0.05).record(20_000, 0),
        lr.Overdamped("x", "spline"),
        lr.Measurement(),
        {"diffusion": 0.05},
    ),
    "circle, D(x)": (
        lambda: landscapes.torsion(0.2).record(20_000, 0),
        lr.Overdamped("x", diffusion="spline"),
        lr.Measurement(),
        {"diffusion": 0.02 * (1 + 0.5 * np.sin(2 * np.pi * np.arange(14) / 14))},
    ),
    "plane": (
        lambda: wrapped_plane(20_000),
        lr.Overdamped(["a", "y"], "spline"),
        lr.Measurement(),
        {"diffusion": np.array([[0.02, 0.015], [0.015, 0.1]])},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_simulators_give_the_same_statistics(case):
    make, dynamics, instrument, theta = CASES[case]
    measured = measure(make(), dynamics, instrument, Choices())
    family, point = measured.family, Point(theta, measured.moments)
    exact = ModelResponse(family, measured.statistics.for_model(family), measured.scale, Spectral(), 0.02)
    simulated, *errors = replace(exact, route=Correlations(), n_windows=28_000).evaluate(point, 64)
    expected, se = exact.evaluate(point)[0], np.linalg.norm(errors, axis=0)
    assert np.median(se / np.abs(expected)) < 0.01
    np.testing.assert_array_less(np.abs(simulated - expected), 4.5 * se + 0.004 * np.abs(expected))


def test_the_scheme_for_a_varying_diffusion_has_weak_order_two():
    model = VaryingModel(NORMAL, np.ones((1, 1)), lambda x: 1 + 0.5 * np.sin(x))
    exact, errors = spectrum(model), []
    at_start = exact.splines.at(np.array([[0.7]]))[:, 0] @ exact.modes
    for step in (0.2, 0.1):
        ensemble = Ensemble(model, step, 2**21, (0,), np.float32)
        ensemble.state[:] = 0.7
        ensemble.run(Schedule.snapshots([round(0.4 / step)], []))
        expected = exact.amplitudes(exact.nodes**2)[0] * np.exp(-0.4 * exact.rates) @ at_start
        errors.append(np.mean(ensemble.state.astype(float) ** 2) - expected)
    assert abs(errors[1]) < abs(errors[0]) / 3.2 < 0.01  # a scheme of order one would only halve it


def test_short_blocks_are_corrected_for_a_slow_mode():
    time, length, n_blocks, variances = 300.0, 50, 400, []
    for seed in range(40):
        means = (
            records.linear_path(1 / time, 2 / time, length * n_blocks, 1.0, seed).reshape(-1, length).mean(1)
        )
        rows = np.column_stack([means, np.random.default_rng(seed).standard_normal(n_blocks)])
        variances.append((recoloured((rows - rows.mean(axis=0)) / n_blocks, 0.01) ** 2).sum(axis=0))
    expected = [2 * time / (length * n_blocks), 1 / n_blocks]
    np.testing.assert_allclose(np.mean(variances, axis=0), expected, rtol=0.2)
