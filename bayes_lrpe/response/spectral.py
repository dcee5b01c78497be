"""The route to an overdamped model's statistics through the spectrum of its generator."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from bayes_lrpe.equilibrium.spline_density import SplineDensity
from bayes_lrpe.equilibrium.splines import Splines
from bayes_lrpe.response.modelled import EXACT, ModelResponse, Point, Route
from bayes_lrpe.simulation.generator import Spectrum
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.support.arrays import Array, square_root

_NOISE_POINTS = {1: 15, 2: 5}
"""Gauss–Hermite points per axis, for the mean over the detector's noise."""


def is_solvable(modelled: ModelResponse, model: Model) -> bool:
    """Whether a `Spectrum` resolves the model, and describes what its instrument records.

    In a plane, only a spline density is sure to be resolved by a grid along the axes.
    """
    if not isinstance(model, OverdampedModel) or modelled.family.measurement.lowpass:
        return False
    return len(model.diffusion) == 1 or isinstance(model.density, SplineDensity)


class Spectral(Route):
    """Every correlation is Σ a_k b_k exp(−λ_k t) over the generator's modes.

    Detector noise is exact. Exposure is exact for the recorded positions, and of first order for a curved
    function of them.
    """

    name, description, is_simulated = "spectral", "the spectrum of the generator, with no noise", False
    # The eigenproblem loses five digits, and a grid of them costs a hundred times a closed form's.
    tolerances = replace(EXACT, slope_step=1e-3, moment_step=0.1, convergence=1e-5, most_steps=30)

    def applies(self, modelled: ModelResponse, point: Point) -> bool:
        statistics = modelled.statistics
        return bool(statistics.displacements) and is_solvable(modelled, modelled.family.model(*point[:2]))

    def work(self, modelled: ModelResponse, point: Point) -> float:
        return 1e6 if len(modelled.family.state.recorded) == 1 else 2.5e7

    def evaluate(self, modelled: ModelResponse, point: Point, n_groups: int) -> Array:
        statistics, instrument = modelled.statistics, modelled.family.instrument
        model = modelled.family.model(point.theta, point.moments)
        assert isinstance(model, OverdampedModel)
        spectrum = Spectrum.of(model, Splines((), model.density.axes))
        camera = _Camera(spectrum, model, instrument.noise_variances(point.theta), instrument.exposure)

        amplitudes, white = camera.view(statistics.displacements.values)
        displacements = white[:, None] + amplitudes**2 @ camera.losses(
            np.array(statistics.displacements.lags)
        )
        response = np.zeros(
            (len(statistics.lags), len(statistics.observables), len(statistics.perturbations))
        )
        for j, perturbation in enumerate(statistics.perturbations):
            features, row = perturbation.conjugate.features, perturbation.row
            means = point.moments[features]
            score = perturbation.conjugate.fit(means)
            weights = score.weights(row, means[None])[0]
            (conjugate, *observed), _ = camera.view(
                lambda z, score=score, weights=weights: np.vstack(
                    [weights @ score.basis(z), statistics.observe(z)]
                )  # type: ignore[misc]
            )
            response[:, :, j] = ((np.array(observed) * conjugate) @ camera.decays(statistics.lags)).T
        return statistics.flatten(response, displacements.ravel())[None]


class _Camera:
    """Functions of the recorded positions, seen as the exposure's mean of functions of the true ones."""

    def __init__(self, spectrum: Spectrum, model: OverdampedModel, noise: Array, exposure: float) -> None:
        self.spectrum, self.rates, self.exposure = spectrum, spectrum.rates[1:, None], exposure
        size = len(noise)
        points, weights = np.polynomial.hermite_e.hermegauss(_NOISE_POINTS[size] if noise.any() else 1)
        self.errors = np.sqrt(noise) * np.array(list(product(points, repeat=size)))
        self.weights = np.prod(list(product(weights / weights.sum(), repeat=size)), axis=1)
        # Within a frame, the path scatters about its mean with covariance D · exposure / 3.
        relative = model.diffusion_at(spectrum.nodes)[0, 0] / model.diffusion[0, 0] if exposure else 1.0
        self.scatter = square_root(model.diffusion * exposure / 3)[:, :, None] * np.sqrt(relative)

    def view(self, functions: Callable[[Array], Array]) -> tuple[Array, Array]:
        """Their amplitudes (function, mode) without the constant, and the white variance that noise adds."""
        nodes = self.spectrum.nodes

        def noisy(points: Array) -> Array:
            shifted = (points[:, None] + self.errors.T[:, :, None]).reshape(len(points), -1)
            return functions(shifted).reshape(-1, len(self.errors), points.shape[1])

        values = noisy(nodes)
        mean = smooth = self.weights @ values
        white = (self.weights @ (values - mean[:, None]) ** 2) @ self.spectrum.mass
        if self.exposure:
            for shift in self.scatter:
                smooth = smooth + mean - self.weights @ (noisy(nodes + shift) + noisy(nodes - shift)) / 2
        return self.spectrum.amplitudes(smooth)[:, 1:], white

    def decays(self, lags: Array) -> Array:
        """Each mode's autocovariance at lags of one or more; shape (mode, lag)."""
        x = np.maximum(self.rates * self.exposure, 1e-300)
        return (np.expm1(-x) / x) ** 2 * np.exp(-self.rates * (lags - self.exposure))

    def losses(self, lags: Array) -> Array:
        """Each mode's variance less its `decays`."""
        x = self.rates * self.exposure
        large = np.maximum(x, 1e-3)  # below this the exact form cancels
        variance = np.where(x < 1e-3, 1 - x / 3 + x**2 / 12, 2 * (large + np.expm1(-large)) / large**2)
        return variance - self.decays(lags)
