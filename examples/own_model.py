"""A reduced model of your own: a Gaussian equilibrium whose relaxation is faster in the tails.

With z the standardised column and D(z) = gamma + boost z²,  dz = (D′ − D z) dt + √(2D) dW.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numba import njit

import bayes_lrpe as lr
from bayes_lrpe.extend import Channel, Defaults, Dynamics, Entries, Equations, Family, Gaussian, State


def drift(z, gamma, boost, variance):
    return 2 * boost * z - (gamma + boost * z * z / variance) * z


def diffusion(z, gamma, boost, variance):
    return np.sqrt(2 * (gamma * variance + boost * z * z))


EQUATIONS = Equations(drift, diffusion, ("z",), ("gamma", "boost", "variance"))


@dataclass(frozen=True)
class FastTails(Dynamics):
    """What the user writes. Its fields are saved with the fit."""

    column: str

    def channels(self, names):
        return [Channel(self.column)]

    def family(self, scaling, measurement):
        name, mean = self.column, scaling.location[0]
        cube = f"(`{name}` - {mean:.17g})**3"  # its response shows the tails
        defaults = Defaults(observed=(name, cube), forced=(name,))
        return FastTailsFamily(self, scaling, measurement, State.of(scaling), Gaussian(scaling), defaults)


class FastTailsFamily(Family):
    """The model on one record, where the column has unit variance and time is counted in samples."""

    def parameters(self, reference, moments):
        per_time = np.array(1 / self.scaling.dt)
        faint = 0.1 / self.scaling.correlation_time
        return [Entries("gamma", per_time), Entries("boost", per_time, floor=faint)]

    def guesses(self, record, correlations, moments):
        rate = 1 / correlations[0].time
        return [{"gamma": 0.8 * rate, "boost": 0.2 * rate}]

    def model(self, theta, moments):
        variance = self.state_covariance(theta, moments)[0, 0]
        starts = np.sqrt(variance) * np.random.default_rng(0).standard_normal((1, 1024))
        settling_time = 3 * self.scaling.correlation_time
        return EQUATIONS.model(theta | {"variance": variance}, starts, settling_time)


@njit
def simulate(gamma, boost, n_samples, dt, rng):
    """The same equation by small Euler steps."""
    path, x, step = np.empty(n_samples), 0.0, dt / 100
    for sample in range(n_samples):
        for _ in range(100):
            mobility = gamma + boost * x * x
            x += (2 * boost - mobility) * x * step + np.sqrt(2 * mobility * step) * rng.standard_normal()
        path[sample] = x
    return path


def main() -> lr.Fit:
    """Fit, save, load and predict."""
    data = lr.Trajectory(simulate(1.0, 0.4, 40_000, 0.05, np.random.default_rng(1)), dt=0.05)
    Path("output").mkdir(exist_ok=True)
    lr.fit(data, FastTails("x"), random_seed=1).save("output/own_model.nc")

    fit = lr.load("output/own_model.nc")
    print("True values: gamma = 1, boost = 0.4")
    print(fit)
    print(fit.predict_response({"x": 0.5}, [0.5, 2.0], observables=["x"], effort=0.2).to_dataframe())
    return fit


if __name__ == "__main__":
    main()
