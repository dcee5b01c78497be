"""Several independent harmonic oscillators that add up in one channel: `Langevin(modes=…)`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Record, Scaling
from bayes_lrpe.dynamics.base import LinearFamily
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.equilibria import Gaussian
from bayes_lrpe.dynamics.guessing import oscillations
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.dynamics.parameters import Entries, Parameter
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.support.arrays import Array, Values

_GOLDEN = (np.sqrt(5) - 1) / 2


def modes_family(dynamics: Any, scaling: Scaling, measurement: Measurement) -> "_ModesFamily":
    """The family of a `Langevin` with several modes."""
    n = dynamics.modes
    unit = np.repeat(scaling.scale[0] / np.array([1.0, scaling.dt]), n)
    state = replace(
        State.of(scaling),
        variables=tuple(f"{kind}_mode{k}" for kind in "xv" for k in range(n)),
        origin=0 * unit,
        unit=unit,
        readout=np.repeat([[1.0, 0.0]], n, axis=1),
    )
    # The spectrum picks the resonances, and a restart could trade one for the background.
    defaults = Defaults(scaling.names, scaling.names, partial(_lags, 40 * n), restarts=False)
    return _ModesFamily(dynamics, scaling, measurement, state, Gaussian(scaling), defaults)


def _lags(count: int, correlation_time: int, half_life: int) -> Array:
    """Many lags, spread widely so that the sharp resonances count, and unevenly enough not to alias."""
    ranks = np.arange(count)
    places = ((ranks + ranks**2 * _GOLDEN % 1) / count) ** 1.5
    return np.unique(1 + (max(2 * correlation_time, count // 8) * places).astype(np.int64))


class _ModesFamily(LinearFamily[Any]):
    """Each mode has a `gamma` and a `frequency`; `variance_ratio` is its variance over that of mode 0."""

    @property
    def mechanics(self) -> Mechanics:
        labels = tuple(map(str, range(self.dynamics.modes)))
        return Mechanics(labels, has_inertia=True, is_free=False, is_coupled=False)

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        modes = list(range(self.dynamics.modes))
        rate = np.full(len(modes), 1 / self.scaling.dt)
        frequency = np.sort(reference["frequency"])
        edges = np.concatenate([[0.0], (frequency[1:] + frequency[:-1]) / 2, [np.pi]])  # keeps the order
        resonant = np.asarray(reference["gamma"]) < frequency
        lowest = np.maximum(edges[:-1], np.where(resonant, frequency / 2, 0.0))
        return [
            Entries("gamma", rate, {"mode": modes}),
            Entries("frequency", rate, {"mode": modes}, lowest, edges[1:]),
            Entries("variance_ratio", np.ones(len(modes) - 1), {"higher_mode": modes[1:]}),
        ]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        found = oscillations(correlations[0], self.dynamics.modes)
        weight, decay, damped = found[np.argsort(np.hypot(found[:, 1], found[:, 2]))].T
        frequency = np.minimum(np.hypot(decay, damped), 3.1) * (1 + 1e-6 * np.arange(len(decay)))
        return [{"gamma": 2 * decay, "frequency": frequency, "variance_ratio": weight[1:] / weight[0]}]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        shares = np.append(1.0, theta["variance_ratio"])
        variances, stiffness = covariance[0, 0] * shares / shares.sum(), theta["frequency"] ** 2
        n = len(shares)
        damping = (
            np.diag(stiffness, -n) - np.eye(2 * n, k=n) + np.diag(np.append(np.zeros(n), theta["gamma"]))
        )
        return LinearModel.stationary(damping, np.diag(np.append(variances, variances * stiffness)))
