"""One particle whose friction has memory: the model without it, joined to a `Bath`."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.bath import (
    MOST_HIDDEN,
    Bath,
    Memory,
    Positive,
    Vanishing,
    bath_parameters,
    exponentials,
    leeway_of,
)
from bayes_lrpe.dynamics.defaults import Ladder
from bayes_lrpe.dynamics.guessing import first_steps
from bayes_lrpe.dynamics.kinematics import refuse_mismatch
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.dynamics.parameters import Parameter
from bayes_lrpe.dynamics.potentials import Particle
from bayes_lrpe.dynamics.probes import Probe, broad_probes, force_probe
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.memory import InertialModel, ViscoelasticModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values, side_by_side
from bayes_lrpe.support.errors import DataError

_GUESSES = 40
_HARMONIC_REACH, _SIMULATED_REACH = 64, 2
"""In correlation times. Slow memory leaves a faint tail far beyond the first, which a closed form follows at
no cost. Between wells, the correlation time is that of the crossings, and is long already."""
_LAGS_PER_DOUBLING = 2
_SLOWEST_FREE = 200
"""Free motion has no time of its own, so guesses of its memory reach this many correlation times."""


def check_memory(dynamics: Particle) -> None:
    """Store `memory` as a count, or refuse it."""
    store_count(dynamics, "memory", 0, MOST_HIDDEN)
    if dynamics.memory and dynamics.dimension > 1:
        raise DataError("memory needs one position. Fit each coordinate by itself.")


def with_memory(dynamics: Particle, plain: Family[Any]) -> Family[Any]:
    """The family of `dynamics`, from that of the same model without memory."""
    assert plain.mechanics is not None
    kind = _InertialFamily if plain.mechanics.has_inertia else _ViscoelasticFamily
    reach = _HARMONIC_REACH if dynamics.is_gaussian else _SIMULATED_REACH
    ladder = Ladder(_probes(plain), None, None, False, _lags, np.inf if dynamics.is_free else reach)
    return kind(
        dynamics,
        plain.scaling,
        plain.measurement,
        plain.state.with_hidden([f"memory_{k}" for k in range(dynamics.memory)]),
        plain.equilibrium,
        replace(plain.defaults, static=(), ladder=ladder),
        plain,
    )


def _probes(plain: Family[Any]) -> tuple[Probe, ...]:
    """Each row. A free particle adds the distance covered, and any wells the force.

    The force's correlation with the position is the friction's drag on it. Their errors share the crossings
    between wells, so together they show slow memory far better than the position does alone.
    """
    scaling, name = plain.scaling, plain.scaling.names[0]
    if scaling.channels[0].differenced:
        return (Probe(name, {0: 1.0}, unit=scaling.scale[0], is_summed=True),)
    probes = broad_probes(scaling, range(1)) + broad_probes(scaling, range(1, len(scaling.names)))
    if plain.dynamics.is_free:
        return (
            Probe(f"the sum of {name} dt", {0: 1.0}, unit=scaling.scale[0] * scaling.dt, is_summed=True),
            *probes,
        )
    if plain.dynamics.is_gaussian:
        return probes
    force = force_probe(scaling)
    crossed = (
        replace(p, label=f"{p.label} × the force", partner=force) for p in broad_probes(scaling, range(1))
    )
    return (*probes, *crossed, force)


def _lags(longest: int) -> Array:
    """1, 2, 3, 4, 6, 8, 11, 16, … up to `longest`."""
    exponents = np.arange(int(_LAGS_PER_DOUBLING * np.log2(longest)) + 1) / _LAGS_PER_DOUBLING
    return np.unique(np.round(2**exponents).astype(np.int64))


@dataclass(frozen=True, eq=False)
class _MemoryFamily(Family[Any]):
    """The state is that of `plain`, then the hidden variables."""

    plain: Family[Any]

    @property
    def mechanics(self) -> Mechanics | None:
        return self.plain.mechanics

    @property
    def memory(self) -> Memory:
        return Memory(self._integral, {})

    @property
    @abstractmethod
    def _friction_unit(self) -> float: ...

    @abstractmethod
    def _instantaneous(self, theta: Values) -> Array:
        """The friction that acts at once."""

    @abstractmethod
    def _own_parameters(self, reference: Values, leeway: float) -> list[Parameter]:
        """Those beside the bath's."""

    def _integral(self, theta: Values, times: Array) -> Array:
        return (self._instantaneous(theta) + Bath.of(theta).integral(times)) * self._friction_unit

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        leeway = leeway_of(reference)
        bath = bath_parameters(reference, self._friction_unit, self.scaling.dt, leeway)
        return self._own_parameters(reference, leeway) + bath

    def _squared_steps(self, record: Record) -> tuple[Array, Array]:
        """Short lags, and the position's mean squared displacement at each."""
        steps = first_steps(record)[0]
        if self.scaling.channels[0].differenced:
            path = np.cumsum(record.read(0, 0, 1)[0, 0] + np.cumsum(steps))
        else:
            path = np.cumsum(steps)
        lags = 2 ** np.arange(max(int(np.log2(self.scaling.correlation_time)), 1) + 1)
        return lags, np.array([np.mean((path[lag:] - path[:-lag]) ** 2) for lag in lags])

    def _scattered_rates(self, fastest: float, rng: np.random.Generator) -> Array:
        """Rates from `fastest` down to beyond the record's correlation time, the fastest first."""
        longest = self.scaling.correlation_time * (_SLOWEST_FREE if self.dynamics.is_free else 2)
        slowest = min(1 / longest, fastest / 30)
        return np.sort(_log_uniform(rng, slowest, fastest, self.dynamics.memory))[::-1]


def _log_uniform(rng: np.random.Generator, low: float, high: float, size: Any = ()) -> Array:
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


class _InertialFamily(_MemoryFamily):
    """dv = (Λ ∇log ρ − gamma v + √Λ c · s) dt + noise, so that K is per unit mass."""

    @property
    def _friction_unit(self) -> float:
        return 1 / self.scaling.dt

    @property
    def _inertia(self) -> str | None:
        """The parameter that stands for Λ, if the velocity is not recorded."""
        if self.dynamics.velocity is not None:
            return None
        return "frequency" if self.dynamics.potential == "harmonic" else "velocity_variance"

    def _instantaneous(self, theta: Values) -> Array:
        return theta["gamma"]

    def _own_parameters(self, reference: Values, leeway: float) -> list[Parameter]:
        total = float(reference["gamma"] + reference["memory_friction"].sum())
        parameters: list[Parameter] = [
            Vanishing("gamma", np.array(self._friction_unit), floor=leeway * total / 2)
        ]
        if self._inertia is not None:
            unit = 1 / self.scaling.dt if self._inertia == "frequency" else self.state.unit[1] ** 2
            centre = reference[self._inertia]
            parameters.append(Positive(self._inertia, np.array(unit), centre=centre, leeway=leeway))
        return parameters

    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        """Memory can turn a particle back within one sample, so its steps need not persist."""
        if len(self.state.recorded) == 2:
            refuse_mismatch(record, 0, 1)
        super().check(record, correlations)

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        """Kernels scattered about the frequency at which the velocity turns."""
        covariance, own = self.equilibrium.covariance(moments), {}
        if self._inertia is None:
            variance = covariance[-1, -1] * (self.state.unit[1] * self.scaling.dt / self.state.unit[0]) ** 2
        else:  # a difference of two lags is free of detector noise
            lags, squares = self._squared_steps(record)
            noiseless = squares[0] / 100 if self.measurement.noise else squares[0]
            variance = max((np.diff(squares) / np.diff(lags**2)).max(), noiseless)
        if self.dynamics.is_free:
            frequency = 1 / correlations[0].half_life
        else:
            density = self.equilibrium.density(moments, covariance)
            stiffness = 1 / covariance[0, 0] if density is None else density.stiffness()[0, 0]
            frequency = np.sqrt(variance * stiffness)
        rng, guesses = np.random.default_rng(0), []
        for _ in range(_GUESSES):
            lost = _log_uniform(
                rng, 1.0, 1.0 + min(frequency, 1.0) ** 2
            )  # steps understate a turning velocity
            if self._inertia is not None:
                value = frequency * np.sqrt(lost) if self._inertia == "frequency" else variance * lost
                own = {self._inertia: np.array(value)}
            rates = self._scattered_rates(2 * frequency, rng)
            frictions = frequency * _log_uniform(rng, 0.05, 10.0, len(rates))
            heights = np.minimum(frictions * rates, 3 * frequency**2)
            gamma = frequency * _log_uniform(rng, 0.01, 0.3)
            guesses.append({"gamma": np.array(gamma), **own, **exponentials(heights, rates)})
        return guesses

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        plain, bath = self.plain.linear(theta, covariance), Bath.of(theta)
        assert plain is not None
        damping, spread = side_by_side(plain.damping, bath.damping), np.sqrt(plain.covariance[1, 1])
        damping[1, 2:], damping[2:, 1] = -bath.coupling * spread, bath.coupling / spread
        return LinearModel(
            damping,
            side_by_side(plain.covariance, np.eye(len(bath.coupling))),
            side_by_side(plain.noise, bath.damping + bath.damping.T),
        )

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance = self.state_covariance(theta, moments)
        linear, density = self.linear(theta, covariance), self.equilibrium.density(moments, covariance)
        if density is None:
            return linear
        rest = LinearModel(linear.damping[1:, 1:], linear.covariance[1:, 1:], linear.noise[1:, 1:])
        return InertialModel(density, rest, -linear.damping[0, 1])


class _ViscoelasticFamily(_MemoryFamily):
    """dx = D (∇log ρ + c · s) dt + √(2D) dW, with D the short-time diffusion, so that K is in units of kT."""

    @property
    def _friction_unit(self) -> float:
        return self.scaling.dt / float(self.scaling.scale[0]) ** 2

    def _instantaneous(self, theta: Values) -> Array:
        return 1 / theta["short_time_diffusion"]

    def _own_parameters(self, reference: Values, leeway: float) -> list[Parameter]:
        name, unit = "short_time_diffusion", np.array(1 / self._friction_unit)
        return [Positive(name, unit, centre=reference[name], leeway=leeway)]

    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        self.plain.check(record, correlations)

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        """Kernels scattered about the friction that the first steps show."""
        squares = self._squared_steps(record)[1]
        step = max(squares[1] - squares[0], squares[0] / 100) if self.measurement.noise else squares[0]
        rng, guesses = np.random.default_rng(0), []
        for _ in range(_GUESSES):
            diffusion, rates = step / 2 * _log_uniform(rng, 1.0, 1.5), self._scattered_rates(0.3, rng)
            frictions = _log_uniform(rng, 0.2, 20.0, len(rates)) / diffusion
            guesses.append(
                {"short_time_diffusion": np.array(diffusion), **exponentials(frictions * rates, rates)}
            )
        return guesses

    def _mobility(self, theta: Values) -> Array:
        """M in dX = M ∇log ρ dt + noise, for the position and the hidden variables together."""
        bath = Bath.of(theta)
        direction = np.append(1.0, -bath.coupling)
        own = theta["short_time_diffusion"] * np.outer(direction, direction)
        return own + side_by_side(np.zeros((1, 1)), bath.damping)

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        mobility = self._mobility(theta)
        variances, stiffnesses = np.ones((2, len(mobility)))
        variances[0], stiffnesses[0] = (
            (0, 0) if self.dynamics.is_free else (covariance[0, 0], 1 / covariance[0, 0])
        )
        return LinearModel(mobility * stiffnesses, np.diag(variances), mobility + mobility.T)

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance = self.state_covariance(theta, moments)
        density = self.equilibrium.density(moments, covariance)
        if density is None:
            return self.linear(theta, covariance)
        return ViscoelasticModel(density, self._mobility(theta))
