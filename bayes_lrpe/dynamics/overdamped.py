"""Brownian motion in a potential."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from bayes_lrpe.data.correlation import Autocorrelation
from bayes_lrpe.data.record import Channel, Record, Scaling
from bayes_lrpe.dynamics.base import Columns, Family, column_names
from bayes_lrpe.dynamics.defaults import Ladder
from bayes_lrpe.dynamics.guessing import first_steps
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.mechanics import Mechanics
from bayes_lrpe.dynamics.memory import check_memory, with_memory
from bayes_lrpe.dynamics.parameters import Parameter, symmetric_parameter
from bayes_lrpe.dynamics.potentials import Particle, positions_density
from bayes_lrpe.dynamics.probes import broad_probes, local_probes
from bayes_lrpe.dynamics.profiles import Profile, Smooth, learn_knots
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.simulation.varying import VaryingModel
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name

_PRIOR_STEPS = 20
"""This many steps give D to a third, which is about how well the overall value guesses a local one."""


@dataclass(frozen=True)
class Overdamped(Particle):
    """dx = (D ∇log ρ + ∇·D) dt + √(2D) dW, with ρ fitted to the data.

    The fitted parameter is `diffusion`: a scalar for one position, a symmetric matrix for several, or the
    values of D(x) at knots.

    Parameters
    ----------
    position
        One column or several, by name or number.
    potential
        The form of −log ρ: "harmonic", "quartic", "hermite", "spline", or "free" for a diffusing particle.
        A position that winds around its period always gets the spline.
    order
        The degree of the Hermite series, for `potential="hermite"`.
    diffusion
        "constant", or "spline" for a smooth D(x) of one position.
    memory
        The number of hidden variables, up to four, that make the bath of one position viscoelastic. D is then
        named `short_time_diffusion`. See `Fit.memory_kernel`.
    """

    position: Columns
    potential: str = "quartic"
    _: KW_ONLY
    order: int = 5
    diffusion: str = "constant"
    memory: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.diffusion not in ("constant", "spline"):
            raise unknown_name("diffusion", self.diffusion, ["constant", "spline"])
        if self.diffusion == "spline" and (self.dimension > 1 or self.is_free):
            raise DataError("diffusion='spline' needs one position, in a potential such as 'spline'.")
        check_memory(self)
        if self.memory and self.diffusion == "spline":
            raise DataError("memory needs diffusion='constant'.")

    def standardise(self, record: Record) -> Scaling:
        scaling = super().standardise(record)
        if self.diffusion == "constant":
            return scaling
        return replace(
            scaling, learned={**scaling.learned, "knots": learn_knots(replace(record, scaling=scaling))}
        )

    def channels(self, names: Sequence[str]) -> list[Channel]:
        return [Channel(name, self.is_free) for name in column_names(self.position, names)]

    def named(self, names: Sequence[str]) -> "Overdamped":
        return replace(self, position=column_names(self.position, names))

    def n_parameters(self, n_channels: int) -> int:
        return n_channels * (n_channels + 1) // 2

    def family(self, scaling: Scaling, measurement: Measurement) -> Family["Overdamped"]:
        if self.memory:
            return with_memory(self, replace(self, memory=0).family(scaling, measurement))
        equilibrium, defaults = self._positions(scaling)
        kind: type[_OverdampedFamily] = _OverdampedFamily
        probes = broad_probes(scaling, range(self.dimension))
        rung = (1, 2, 4) if measurement else (1, 2)  # an instrument offsets every displacement
        if self.is_free:
            kind, defaults = _FreeFamily, replace(defaults, lags=_first_lags)
        elif self.diffusion == "spline":
            probes += local_probes(scaling, np.array(scaling.learned["knots"]))
            kind, defaults = (
                _VaryingFamily,
                replace(defaults, ladder=Ladder(probes, _local_guess, rung, False)),
            )
        elif not self.is_gaussian:
            defaults = replace(defaults, ladder=Ladder(probes, _step_guess, rung, self.potential != "spline"))
        return kind(self, scaling, measurement, State.of(scaling), equilibrium, defaults)


def _first_lags(correlation_time: int, half_life: int) -> Array:
    """Free increments are independent. An instrument links neighbours, and three more lags test the rest."""
    return np.arange(1, 5)


def _step_guess(record: Record) -> Values:
    steps = first_steps(record)
    return {"diffusion": steps @ steps.T / (2 * steps.shape[1])}


def _local_guess(record: Record) -> Values:
    """Half the mean squared step near each knot, drawn towards the overall one where steps are few."""
    knots = np.array(record.scaling.learned["knots"])
    counts, sums = np.zeros((2, len(knots)))
    for chunk in record.chunks(0, record.n_samples, 1):
        steps = record.steps(chunk)[0]
        middles = chunk.within_runs(chunk.z[:1, :-1])[0] + steps / 2
        nearest = np.searchsorted((knots[1:] + knots[:-1]) / 2, middles)
        counts += np.bincount(nearest, minlength=len(knots))
        sums += np.bincount(nearest, steps**2 / 2, len(knots))
    return {"diffusion": (sums + _PRIOR_STEPS * sums.sum() / counts.sum()) / (counts + _PRIOR_STEPS)}


class _OverdampedFamily(Family[Overdamped]):
    @property
    def mechanics(self) -> Mechanics | None:
        return Mechanics(self.state.recorded, has_inertia=False, is_free=self.dynamics.is_free)

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        unit = np.outer(self.scaling.scale, self.scaling.scale) / self.scaling.dt
        return [symmetric_parameter("diffusion", unit, list(self.state.recorded), reference["diffusion"])]

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        rates = np.sqrt([1 / correlation.time for correlation in correlations])
        return [{"diffusion": self.equilibrium.covariance(moments) * np.outer(rates, rates)}]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        diffusion = np.atleast_2d(theta["diffusion"])
        return LinearModel(diffusion @ np.linalg.inv(covariance), covariance, 2 * diffusion)

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance = self.state_covariance(theta, moments)
        density = self.equilibrium.density(moments, covariance)
        if density is None:
            return self.linear(theta, covariance)
        return OverdampedModel(density, np.atleast_2d(theta["diffusion"]))


class _FreeFamily(_OverdampedFamily):
    def check(self, record: Record, correlations: Sequence[Autocorrelation]) -> None:
        """Free diffusion looks the same at any sampling step."""

    def guesses(
        self, record: Record, correlations: Sequence[Autocorrelation], moments: Moments
    ) -> list[Values]:
        return [{"diffusion": self.equilibrium.covariance(moments) / 2}]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        return LinearModel(0 * covariance, 0 * covariance, 2 * np.atleast_2d(theta["diffusion"]))


class _VaryingFamily(_OverdampedFamily):
    """`reference` may hold `bend`, the scale of the smoothness prior."""

    @property
    def mechanics(self) -> None:
        return None

    @property
    def _knots(self) -> Array:
        return np.array(self.scaling.learned["knots"])

    def parameters(self, reference: Values, moments: Moments) -> list[Parameter]:
        unit = np.full(len(self._knots), self.scaling.scale[0] ** 2 / self.scaling.dt)
        coords, is_periodic = (
            {"knot": self.scaling.labels(0, self._knots)},
            self.scaling.circle(0) is not None,
        )
        return [Smooth("diffusion", unit, coords, float(reference.get("bend", Smooth.bend)), is_periodic)]

    def linear(self, theta: Values, covariance: Array) -> LinearModel:
        return super().linear({"diffusion": self._typical(theta)}, covariance)

    def model(self, theta: Values, moments: Moments) -> Model:
        covariance, typical = self.state_covariance(theta, moments), self._typical(theta)
        density = positions_density(self.equilibrium, moments, covariance, 1)
        shape = Profile(self._knots, np.log(theta["diffusion"] / typical), self.scaling.circle(0))
        return VaryingModel(density, np.atleast_2d(typical), shape)

    def _typical(self, theta: Values) -> float:
        """The mean of D. Knots are spaced as ρ^(−1/3), so the mass near each goes as its spacing⁻²."""
        return float(np.average(theta["diffusion"], weights=np.gradient(self._knots) ** -2.0))
