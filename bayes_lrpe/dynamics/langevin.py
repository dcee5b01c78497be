"""Underdamped motion in a potential, from positions with or without velocities."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Frame, Record
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Columns, Family, column_names, frozen, unused_name
from bayes_lrpe.dynamics.guessing import oscillations
from bayes_lrpe.dynamics.kinematics import refuse_mismatch
from bayes_lrpe.dynamics.linear import LinearFamily
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.modes import ModesFamily
from bayes_lrpe.dynamics.parameters import Entries, Parameter, damping_parameter, symmetric_parameter
from bayes_lrpe.dynamics.potentials import Particle, ParticleFamily
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.potential import LangevinModel
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values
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
        The form of −log ρ: "harmonic", "quartic", "hermite", or "free" for a diffusing particle.
    modes
        The number of independent harmonic oscillators that add up in one position channel.
    order
        The degree of the Hermite series, for `potential="hermite"`.
    velocity_variance
        Without velocities: "fit", or "differences" to take Λ from finite differences as the paper does.
        That needs many samples per period and no detector noise.
    """

    position: Columns
    velocity: Columns | None = None
    potential: str = "harmonic"
    modes: int = 1
    _: KW_ONLY
    order: int = 5
    velocity_variance: str = "fit"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "velocity", frozen(self.velocity))
        if self.velocity is not None and len(listed_columns(self.velocity)) != self.dimension:
            raise DataError("position and velocity must name the same number of columns.")
        if self.velocity_variance not in ("fit", "differences"):
            raise unknown_name("velocity_variance", self.velocity_variance, ["fit", "differences"])
        differences = self.velocity_variance == "differences"
        if differences and (self.velocity is not None or self.potential == "free"):
            raise DataError("velocity_variance='differences' is for positions alone, in a potential.")
        plain = self.velocity is None and self.potential == "harmonic" and not differences
        store_count(self, "modes", 1, 12)
        if self.modes > 1 and not (plain and self.dimension == 1):
            raise DataError("modes > 1 needs one position, no velocity and potential='harmonic'.")

    def channels(self, names: Sequence[str]) -> list[Channel]:
        positions = column_names(self.position, names)
        if self.velocity is not None:
            both = column_names(positions + listed_columns(self.velocity), names)
            return [Channel(name) for name in both[self.dimension if self.potential == "free" else 0 :]]
        channels = [Channel(name, self.potential == "free") for name in positions]
        return channels + [Channel(name, True) for name in positions if self.velocity_variance != "fit"]

    def named(self, names: Sequence[str]) -> "Langevin":
        velocity = None if self.velocity is None else column_names(self.velocity, names)
        return replace(self, position=column_names(self.position, names), velocity=velocity)

    def n_parameters(self, n_channels: int) -> int:
        n = self.dimension
        fitted = self.velocity is None and self.velocity_variance == "fit"
        return n * n + fitted * n * (n + 1) // 2 + 3 * (self.modes - 1)

    def family(self, frame: Frame, measurement: Measurement) -> Family["Langevin"]:
        if self.velocity_variance == "differences" and measurement.noise:
            raise DataError("Detector noise swamps finite differences. Use velocity_variance='fit'.")
        if self.modes > 1:
            return ModesFamily(self, frame, measurement)
        if self.velocity is None:
            return _PositionsFamily(self, frame, measurement)
        return (_FreeFlightFamily if self.potential == "free" else _PhaseSpaceFamily)(
            self, frame, measurement
        )


def _oscillator(speed: Array, damping: Array, variance: Array, covariance: Array | None) -> LinearModel:
    """dx = speed · v dt with a harmonic force that gives x its `covariance`, or no force for None."""
    zeros = np.zeros_like(variance)
    stiffness = zeros if covariance is None else variance @ np.diag(speed) @ np.linalg.inv(covariance)
    bath = LinearModel.stationary(damping, variance)
    return LinearModel(
        np.vstack([np.hstack([zeros, -np.diag(speed)]), np.hstack([stiffness, damping])]),
        _side_by_side(zeros if covariance is None else covariance, variance),
        _side_by_side(zeros, bath.noise),
    )


def _side_by_side(first: Array, second: Array) -> Array:
    out = np.zeros((2 * len(first),) * 2)
    out[: len(first), : len(first)], out[len(first) :, len(first) :] = first, second
    return out


class _LangevinFamily(ParticleFamily[Langevin]):
    """The state is the positions, then the velocities."""

    @property
    def precision(self) -> str:
        return "double"  # inertia in two wells is chaotic, and would amplify the rounding

    @property
    def _speed(self) -> Array:
        """Each velocity's unit, in units of its position per sample."""
        unit = self.units[1]
        return unit[self.dimension :] * self.frame.dt / unit[: self.dimension]

    @property
    def _velocity_rows(self) -> Monomials:
        return Monomials.up_to(tuple(range(self.dimension, 2 * self.dimension)), 2)

    def moment_sums(self, z: Array) -> Array:
        if len(self.frame.channels) == self.dimension:
            return super().moment_sums(z)
        return np.concatenate([super().moment_sums(z), self._velocity_rows.sums(z)])

    def _measured_variance(self, moments: Array) -> Array:
        return self._velocity_rows.covariance(moments[-len(self._velocity_rows) :])

    def _velocity_variance(self, theta: Values, covariance: Array) -> Array:
        return covariance[self.dimension :, self.dimension :]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        n = self.dimension
        confinement = None if self.differenced else covariance[:n, :n]
        variance = self._velocity_variance(theta, covariance)
        return _oscillator(self._speed, np.atleast_2d(theta["gamma"]), variance, confinement)

    def model(self, theta: Values, moments: Array) -> Model:
        linear, density = self.linearised(theta, moments), self.density(theta, moments)
        assert linear is not None
        if density is None:
            return linear
        n = self.dimension
        return LangevinModel(density, linear.damping[n:, n:], linear.covariance[n:, n:], self._speed)


class _PhaseSpaceFamily(_LangevinFamily):
    """Positions and velocities are both recorded."""

    @property
    def n_recorded(self) -> int:
        return 2 * self.dimension

    @property
    def forced(self) -> tuple[str, ...]:
        return self.recorded[self.dimension :]

    def conjugate(self, row: int) -> Conjugate:
        return self.estimator if row < self.dimension else ScoreMatching(self._velocity_rows.rows)

    def refuse_inconsistent(self, record: Record) -> None:
        for row in range(self.dimension):
            refuse_mismatch(record, row, self.dimension + row)

    def covariance(self, moments: Array) -> Array:
        return _side_by_side(super().covariance(moments), self._measured_variance(moments))

    def parameters(self, reference: Values, moments: Array) -> list[Parameter]:
        n, frame = self.dimension, self.frame
        variance = self.state_covariance(reference, moments)[n:, n:]
        return [damping_parameter(frame.scale[n:], frame.dt, list(self.forced), reference["gamma"], variance)]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Array
    ) -> list[Values]:
        rates = np.diag([1 / correlation.time for correlation in correlations[self.dimension :]])
        return [{"gamma": factor * rates} for factor in (2.0, 0.5)]


class _FreeFlightFamily(LinearFamily):
    """A free particle whose velocities are recorded: they alone carry the damping."""

    @property
    def variables(self) -> tuple[str, ...]:
        return (*listed_columns(self.dynamics.position), *self.recorded)

    @property
    def predicted(self) -> tuple[str, ...]:
        return self.variables

    @property
    def units(self) -> tuple[Array, Array]:
        origin, unit = super().units
        return np.concatenate([0 * origin, origin]), np.concatenate([unit * self.frame.dt, unit])

    @property
    def readout(self) -> Array:
        return np.eye(2 * self.n_recorded)[self.n_recorded :]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        return _oscillator(np.ones(self.n_recorded), np.atleast_2d(theta["gamma"]), covariance, None)


class _PositionsFamily(_LangevinFamily):
    """Only positions are recorded, so it is the position that is forced."""

    @property
    def n_recorded(self) -> int:
        return self.dimension

    @property
    def variables(self) -> tuple[str, ...]:
        hidden = ["v"] if self.dimension == 1 else [f"v_{name}" for name in self.recorded]
        return (*self.recorded, *(unused_name(name, self.recorded) for name in hidden))

    @property
    def units(self) -> tuple[Array, Array]:
        origin, unit = super().units
        return np.concatenate([origin, 0 * origin]), np.concatenate([unit, unit / self.frame.dt])

    @property
    def _fitted(self) -> str:
        """The name of the parameter that stands for Λ, if it is fitted."""
        if self.dynamics.velocity_variance == "differences":
            return ""
        return (
            "frequency"
            if (self.dimension, self.dynamics.potential) == (1, "harmonic")
            else "velocity_variance"
        )

    def refuse_unresolved(self, correlations: Sequence[Autocorrelation]) -> None:
        super().refuse_unresolved(correlations)
        if self.measurement.noise or self.differenced:
            return
        for name, correlation in zip(self.recorded, correlations, strict=False):
            values = correlation.values
            if len(values) < 3:
                continue
            swings = values[: correlation.time + 2].min() < -max(0.15, correlation.noise)
            persistence = (2 * values[1] - 1 - values[2]) / (2 - 2 * values[1])
            if persistence < correlation.noise / 2 and not swings:
                raise DataError(
                    f"Column {name!r} is sampled too coarsely to show inertia: successive steps have "
                    f"correlation {persistence:.2f}. Fit Overdamped instead, or record more often. If the "
                    "detector adds noise, pass measurement=Measurement(noise=True)."
                )

    def linearised(self, theta: Values, moments: Array) -> LinearModel | None:
        return super().linearised(self._completed(theta, moments), moments)

    def state_covariance(self, theta: Values, moments: Array) -> Array:
        return super().state_covariance(self._completed(theta, moments), moments)

    def _completed(self, theta: Values, moments: Array) -> Values:
        return theta if self._fitted else theta | {"velocity_variance": self._differences(moments)}

    def _differences(self, moments: Array) -> Array:
        ratio = self.frame.scale[self.dimension :] / self.frame.scale[: self.dimension]
        return self._measured_variance(moments) * np.outer(ratio, ratio)

    def _velocity_variance(self, theta: Values, covariance: Array) -> Array:
        if "frequency" in theta:
            return theta["frequency"] ** 2 * covariance
        return np.atleast_2d(theta["velocity_variance"])

    def equilibrium(self, theta: Values, moments: Array) -> dict[str, float]:
        values = super().equilibrium(theta, moments)
        if not self._fitted:
            unit = self.units[1][self.dimension :]
            for (i, j), value in np.ndenumerate(self._differences(moments) * np.outer(unit, unit)):
                values[f"velocity_variance[{self.recorded[i]}, {self.recorded[j]}]"] = value
        return values

    def parameters(self, reference: Values, moments: Array) -> list[Parameter]:
        n, dt, names = self.dimension, self.frame.dt, list(self.recorded)
        unit = self.units[1][n:]
        if self._fitted == "frequency":
            return [Entries("gamma", np.array(1 / dt)), Entries("frequency", np.array(1 / dt), high=np.pi)]
        if not self._fitted:
            return [damping_parameter(unit, dt, names, reference["gamma"], self._differences(moments))]
        variance = reference[self._fitted]
        return [
            symmetric_parameter(self._fitted, np.outer(unit, unit), names, variance, extra_power=-n),
            damping_parameter(unit, dt, names, reference["gamma"], variance, self._fitted),
        ]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Array
    ) -> list[Values]:
        correlations = correlations[: self.dimension]
        times = np.array([correlation.time for correlation in correlations], dtype=float)
        if self.differenced:
            return [{"gamma": np.diag(1 / times), "velocity_variance": self.covariance(moments)}]
        _, decay, swing = np.vstack([oscillations(correlation, 1) for correlation in correlations]).T
        inertial, viscous = (2 * decay, np.hypot(decay, swing)), (10 / times, np.sqrt(10) / times)
        guesses = []
        for gamma, frequency in (inertial, viscous):
            variance = self.covariance(moments) * np.outer(frequency, frequency)
            fitted = {self._fitted: frequency[0] if self._fitted == "frequency" else variance}
            guesses.append({"gamma": np.diag(gamma)} | (fitted if self._fitted else {}))
        return guesses
