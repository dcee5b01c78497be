"""Underdamped motion in a potential, from positions with or without velocities."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Columns, Family, column_names, frozen
from bayes_lrpe.dynamics.defaults import Defaults, Ladder
from bayes_lrpe.dynamics.equilibria import Gaussian
from bayes_lrpe.dynamics.guessing import first_steps, oscillations
from bayes_lrpe.dynamics.kinematics import refuse_mismatch, refuse_without_inertia
from bayes_lrpe.dynamics.linear import RelaxationFamily
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.dynamics.memory import check_memory, with_memory
from bayes_lrpe.dynamics.modes import modes_family
from bayes_lrpe.dynamics.parameters import Entries, Parameter, damping_parameter, symmetric_parameter
from bayes_lrpe.dynamics.potentials import Particle
from bayes_lrpe.dynamics.probes import broad_probes
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.dynamics.velocities import Differences, PhaseSpace
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.potential import LangevinModel
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values, side_by_side
from bayes_lrpe.support.errors import DataError, unknown_name


@dataclass(frozen=True)
class Langevin(Particle):
    """dx = v dt, dv = (Λ ∇log ρ(x) − Γ v) dt + σ dW, with ρ fitted to the data and σσᵀ = ΓΛ + ΛΓᵀ.

    The fitted parameter is `gamma`: a scalar for one position, else a matrix. Without velocities the
    velocity's covariance Λ is fitted too: as the angular `frequency` for one harmonic position, and as
    `velocity_variance` otherwise. The hidden velocity is then named `v`, or `v_<position>` for several.

    Parameters
    ----------
    position, velocity
        One column or several, by name or number.
    potential
        The form of −log ρ: "harmonic", "quartic", "hermite", "spline", or "free" for a diffusing particle.
        A position that winds around its period always gets the spline.
    modes
        The number of independent harmonic oscillators that add up in one position channel.
    order
        The degree of the Hermite series, for `potential="hermite"`.
    velocity_variance
        Without velocities: "fit", or "differences" to take Λ from finite differences as the paper does.
        That needs many samples per period and no detector noise.
    memory
        The number of hidden variables, up to four, that carry a friction kernel for one position. `gamma` is
        then the part of the friction that acts at once. See `Fit.memory_kernel`.
    """

    position: Columns
    velocity: Columns | None = None
    potential: str = "harmonic"
    modes: int = 1
    _: KW_ONLY
    order: int = 5
    velocity_variance: str = "fit"
    memory: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "velocity", frozen(self.velocity))
        if self.velocity is not None and len(listed_columns(self.velocity)) != self.dimension:
            raise DataError("position and velocity must name the same number of columns.")
        if self.velocity_variance not in ("fit", "differences"):
            raise unknown_name("velocity_variance", self.velocity_variance, ["fit", "differences"])
        differences = self.velocity_variance == "differences"
        if differences and (self.velocity is not None or self.potential in ("free", "spline")):
            raise DataError(
                "velocity_variance='differences' is for positions alone, in a potential other than 'spline'."
            )
        plain = self.velocity is None and self.potential == "harmonic" and not differences
        store_count(self, "modes", 1, 12)
        if self.modes > 1 and not (plain and self.dimension == 1):
            raise DataError("modes > 1 needs one position, no velocity and potential='harmonic'.")
        check_memory(self)
        if self.memory and (self.modes > 1 or differences):
            raise DataError("memory needs modes=1 and velocity_variance='fit'.")

    def channels(self, names: Sequence[str]) -> list[Channel]:
        positions = column_names(self.position, names)
        if self.velocity is not None:
            both = column_names(positions + listed_columns(self.velocity), names)
            return [Channel(name) for name in (both[self.dimension :] if self.is_free else both)]
        channels = [Channel(name, self.is_free) for name in positions]
        if self.velocity_variance == "differences":
            channels += [Channel(name, True) for name in positions]
        return channels

    def named(self, names: Sequence[str]) -> "Langevin":
        velocity = None if self.velocity is None else column_names(self.velocity, names)
        return replace(self, position=column_names(self.position, names), velocity=velocity)

    def n_parameters(self, n_channels: int) -> int:
        n = self.dimension
        if self.velocity is not None or self.velocity_variance == "differences":
            return n * n
        return n * n + n * (n + 1) // 2 + 3 * (self.modes - 1)

    def family(self, scaling: Scaling, measurement: Measurement) -> Family["Langevin"]:
        if self.velocity_variance == "differences" and measurement.noise:
            raise DataError("Detector noise swamps finite differences. Use velocity_variance='fit'.")
        if self.velocity_variance == "differences" and measurement.lowpass:
            raise DataError("A slow detector shrinks finite differences. Use velocity_variance='fit'.")
        if self.memory:
            return with_memory(self, replace(self, memory=0).family(scaling, measurement))
        if self.modes > 1:
            return modes_family(self, scaling, measurement)
        if self.velocity is None:
            return self._from_positions(scaling, measurement)
        velocities = scaling.names[-self.dimension :]
        state, defaults = State.of(scaling), Defaults(velocities, velocities)
        if not self.is_free:
            equilibrium = PhaseSpace(scaling, self._positions(scaling)[0])
            defaults = replace(defaults, ladder=self._ladder(scaling, _velocity_guess))
            return _PhaseSpaceFamily(self, scaling, measurement, state, equilibrium, defaults)
        variables = (*listed_columns(self.position), *velocities)
        state = replace(
            state,
            variables=variables,
            origin=np.append(0 * state.origin, state.origin),
            unit=np.append(state.unit * scaling.dt, state.unit),
            readout=np.eye(len(variables))[self.dimension :],
            predicted=variables,
        )
        return _FreeFlightFamily(self, scaling, measurement, state, Gaussian(scaling), defaults)

    def _from_positions(self, scaling: Scaling, measurement: Measurement) -> Family["Langevin"]:
        equilibrium, defaults = self._positions(scaling)
        own = equilibrium.scaling
        hidden = ["v"] if self.dimension == 1 else [f"v_{name}" for name in own.names]
        state = State.of(own, dict(zip(hidden, own.scale / scaling.dt, strict=True)))
        kind: type[_PositionsFamily] = _PositionsFamily
        if self.velocity_variance == "differences":
            kind = _DifferencesFamily
            equilibrium = Differences(own, equilibrium, scaling.select(slice(self.dimension, None)))
        elif (self.dimension, self.potential) == (1, "harmonic"):
            kind = _OscillatorFamily
        else:
            defaults = replace(defaults, ladder=self._ladder(scaling, _step_guess))
        return kind(self, scaling, measurement, state, equilibrium, defaults)

    def _ladder(self, scaling: Scaling, guess: Callable[[Record], Values]) -> Ladder | None:
        """Three lags tell friction from the force, which bends a displacement one order later in the lag."""
        if self.is_gaussian or self.dimension > 1:  # displacements cannot see a damping matrix rotate
            return None
        probes = broad_probes(scaling, range(1)) + broad_probes(scaling, range(1, len(scaling.names)))
        anchor = (1,) if self.velocity is None else ()  # longer lags see only Λ/γ
        return Ladder(probes, guess, (1, 2, 4), self.potential != "spline", anchor=anchor)


def _velocity_guess(record: Record) -> Values:
    steps = np.split(first_steps(record), 2)[1]
    return {"gamma": np.diag(np.mean(steps**2, axis=1) / 2)}


def _step_guess(record: Record) -> Values:
    """The steps are nearly the velocities, and lose two thirds of γ in correlation from one to the next."""
    steps = first_steps(record)
    variance = steps @ steps.T / steps.shape[1]
    persistence = np.mean(steps[:, 1:] * steps[:, :-1], axis=1) / variance.diagonal()
    return {"gamma": np.diag(-1.5 * np.log(np.clip(persistence, 0.1, 0.9999))), "velocity_variance": variance}


def _oscillator(speed: Array, damping: Array, variance: Array, covariance: Array | None) -> LinearModel:
    """dx = speed · v dt with a harmonic force that gives x its `covariance`, or no force for None."""
    zeros = np.zeros_like(variance)
    stiffness = zeros if covariance is None else variance @ np.diag(speed) @ np.linalg.inv(covariance)
    bath = LinearModel.stationary(damping, variance)
    return LinearModel(
        np.vstack([np.hstack([zeros, -np.diag(speed)]), np.hstack([stiffness, damping])]),
        side_by_side(zeros if covariance is None else covariance, variance),
        side_by_side(zeros, bath.noise),
    )


class _LangevinFamily(Family[Langevin]):
    """The state is the positions, then the velocities."""

    @property
    def mechanics(self) -> Mechanics:
        positions = self.state.variables[: self.dynamics.dimension]
        return Mechanics(positions, has_inertia=True, is_free=self.dynamics.is_free)

    @cached_property
    def _speed(self) -> Array:
        """Each velocity's unit, in units of its position per sample."""
        positions, velocities = np.split(self.state.unit, 2)
        return velocities * self.scaling.dt / positions

    @abstractmethod
    def _velocity_variance(self, theta: Values, covariance: Array) -> Array:
        """Λ, given the covariance of the recorded rows."""

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        n = self.dynamics.dimension
        confinement = None if self.dynamics.is_free else covariance[:n, :n]
        variance = self._velocity_variance(theta, covariance)
        return _oscillator(self._speed, np.atleast_2d(theta["gamma"]), variance, confinement)

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance = self.state_covariance(theta, moments)
        density = self.equilibrium.density(moments, covariance)
        if density is None:
            return self.linear(theta, covariance)
        variance = self._velocity_variance(theta, covariance)
        return LangevinModel(density, np.atleast_2d(theta["gamma"]), variance, self._speed)


class _PhaseSpaceFamily(_LangevinFamily):
    """Positions and velocities are both recorded."""

    def _velocity_variance(self, theta: Values, covariance: Array) -> Array:
        return covariance[self.dynamics.dimension :, self.dynamics.dimension :]

    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        for row in range(self.dynamics.dimension):
            refuse_mismatch(record, row, self.dynamics.dimension + row)
        super().check(record, correlations)

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        velocities = self.scaling.select(slice(self.dynamics.dimension, None))
        variance = self._velocity_variance(reference, self.state_covariance(reference, moments))
        names = list(velocities.names)
        return [damping_parameter(velocities.scale, velocities.dt, names, reference["gamma"], variance)]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        rates = np.diag([1 / correlation.time for correlation in correlations[self.dynamics.dimension :]])
        return [{"gamma": factor * rates} for factor in (2.0, 0.5)]


class _FreeFlightFamily(RelaxationFamily):
    """A free particle whose velocities are recorded: they alone carry the damping."""

    @property
    def mechanics(self) -> Mechanics:
        positions = self.state.variables[: self.dynamics.dimension]
        return Mechanics(positions, has_inertia=True, is_free=True)

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        return _oscillator(np.ones(len(covariance)), np.atleast_2d(theta["gamma"]), covariance, None)


class _PositionsFamily(_LangevinFamily):
    """Only positions are recorded, so it is the position that is forced, and Λ is fitted."""

    def _velocity_variance(self, theta: Values, covariance: Array) -> Array:
        return np.atleast_2d(theta["velocity_variance"])

    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        super().check(record, correlations)
        if not (self.measurement.noise or self.dynamics.is_free):
            for name, correlation in zip(self.state.recorded, correlations, strict=True):
                refuse_without_inertia(name, correlation)

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        names, unit = list(self.state.recorded), self.state.unit[self.dynamics.dimension :]
        variance = reference["velocity_variance"]
        return [
            symmetric_parameter("velocity_variance", np.outer(unit, unit), names, variance, -len(names)),
            damping_parameter(
                unit, self.scaling.dt, names, reference["gamma"], variance, "velocity_variance"
            ),
        ]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        """One that oscillates as the autocorrelation does, and one that is overdamped."""
        times = np.array([correlation.time for correlation in correlations], dtype=float)
        covariance = self.equilibrium.covariance(moments)
        if self.dynamics.is_free:
            return [{"gamma": np.diag(1 / times), "velocity_variance": covariance}]
        _, decay, frequency = np.vstack([oscillations(correlation, 1) for correlation in correlations]).T
        inertial, viscous = (2 * decay, np.hypot(decay, frequency)), (10 / times, np.sqrt(10) / times)
        return [
            {"gamma": np.diag(gamma)} | self._inertia(natural, covariance)
            for gamma, natural in (inertial, viscous)
        ]

    def _inertia(self, frequency: Array, covariance: Array) -> Values:
        """The parameters that give each position its natural `frequency`."""
        return {"velocity_variance": covariance * np.outer(frequency, frequency)}


class _OscillatorFamily(_PositionsFamily):
    """One harmonic position, whose `frequency` stands for Λ."""

    def _velocity_variance(self, theta: Values, covariance: Array) -> Array:
        return theta["frequency"] ** 2 * covariance

    def _inertia(self, frequency: Array, covariance: Array) -> Values:
        return {"frequency": frequency[0]}

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        rate = np.array(1 / self.scaling.dt)
        return [Entries("gamma", rate), Entries("frequency", rate, high=np.pi)]


class _DifferencesFamily(_PositionsFamily):
    """Λ is measured, from finite differences, and joins `theta` wherever the moments are at hand."""

    equilibrium: Differences

    def _completed(self, theta: Values, moments: Moments) -> Values:
        return theta | {"velocity_variance": self.equilibrium.velocity_variance(moments)}

    def _inertia(self, frequency: Array, covariance: Array) -> Values:
        return {}

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        names, unit = list(self.state.recorded), self.state.unit[self.dynamics.dimension :]
        variance = self.equilibrium.velocity_variance(moments)
        return [damping_parameter(unit, self.scaling.dt, names, reference["gamma"], variance)]

    def state_covariance(self, theta: Values, moments: Moments) -> Array:
        return super().state_covariance(self._completed(theta, moments), moments)

    def linearised(self, theta: Values, moments: Moments) -> LinearModel | None:
        return super().linearised(self._completed(theta, moments), moments)

    def model(self, theta: Values, moments: Moments) -> Model:
        return super().model(self._completed(theta, moments), moments)
