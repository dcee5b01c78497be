"""The same statistics from the reduced model, and the protocol of the routes that compute them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, ClassVar, NamedTuple

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.response.statistics import Statistics
from bayes_lrpe.simulation.ensemble import BlowUp, Ensemble
from bayes_lrpe.simulation.model import Model
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import SimulationError

_MOST_SUBSTEPS = 2000
"""A model that needs more steps per sample is far too fast for the record to have shown."""


class _TooFast(BlowUp):
    """The model needs the step given, which is too short to be worth taking."""


class Point(NamedTuple):
    """One member of a family. As text, `label` gives its physical values, for the message if it blows up."""

    theta: Values
    moments: Moments
    label: object = "these values"


@dataclass(frozen=True)
class Tolerances:
    """How finely the later stages may resolve a route's results.

    Attributes
    ----------
    slope_step
        The step of a finite difference in a coordinate, in units of `Space.spread`.
    moment_step
        That of a finite difference in the equilibrium, in its standard errors.
    convergence, most_steps
        The relative change at which a descent stops, and its greatest number of steps.
    orders
        The surrogate's orders to try, for one, two, three and more coordinates.
    """

    slope_step: float
    moment_step: float
    convergence: float
    most_steps: int
    orders: tuple[tuple[int, ...], ...]


EXACT = Tolerances(1e-5, 1e-3, 1e-7, 100, ((5, 10, 16, 24), (4, 7, 11, 16), (3, 5, 8, 12), (2, 3, 4, 6, 8)))
"""Only round-off limits a difference, and a node costs so little that the order can be high."""


@dataclass(frozen=True)
class Route(ABC):
    """A way to compute a model's statistics. `name` stands in saved fits, and `description` in reports."""

    name: ClassVar[str]
    description: ClassVar[str]
    tolerances: ClassVar[Tolerances]
    is_simulated: ClassVar[bool]

    @abstractmethod
    def applies(self, modelled: "ModelResponse", point: Point) -> bool:
        """Whether it can give these statistics for models like the one at `point`."""

    @abstractmethod
    def evaluate(self, modelled: "ModelResponse", point: Point, n_groups: int) -> Array:
        """The statistics in row 0. A simulation in groups adds rows D, with DᵀD its error's covariance."""

    @abstractmethod
    def work(self, modelled: "ModelResponse", point: Point) -> float:
        """What `evaluate` costs, in steps of one variable of one replica: about 2 ns each."""

    def for_differences(self, modelled: "ModelResponse") -> "ModelResponse":
        """Settings that are enough for a difference between nearby models."""
        return modelled


@dataclass(frozen=True, eq=False)
class ModelResponse:
    """How the model's statistics are computed. It is small, and is what workers receive.

    Parameters
    ----------
    family, statistics, scale
        The model, its view of the statistics, and the data's scale for them.
    route
        The method.
    tolerance
        The step times the model's fastest rate. The schemes' relative bias is about a tenth of its square.
    step
        The step in samples, or None to derive it from `tolerance` at each point.
    n_windows
        The amount of simulation, in lengths of the longest lag.
    seed
        The same seed gives the same random numbers at every point.
    precision
        "single" or "double", or None for the model's own choice.
    focus, rough_windows
        The lags of the only displacements that carry weight, if others do not. `n_windows` is then for those
        alone, and the other statistics get this many windows of their own.
    halvings
        How often `evaluate_stably` may halve the step.
    """

    family: Family[Any]
    statistics: Statistics
    scale: Array
    route: Route
    tolerance: float = 0.3
    step: float | None = None
    n_windows: int = 1024
    seed: int = 0
    precision: str | None = None
    focus: tuple[int, ...] = ()
    rough_windows: int = 0
    halvings: int = 0

    def evaluate(self, point: Point, n_groups: int = 1) -> Array:
        """`Route.evaluate`, scaled; shape (1 + group, statistic)."""
        return self.route.evaluate(self, point, n_groups) / self.scale

    def evaluate_stably(self, point: Point, n_groups: int = 1) -> Array:
        """The same, with the step halved if a rare excursion blows up one that suits the typical rate."""
        modelled = self
        for _ in range(self.halvings):
            try:
                return modelled.evaluate(point, n_groups)
            except SimulationError:
                model = self.family.model(point.theta, point.moments)
                if modelled.largest_step(model) * _MOST_SUBSTEPS < 2:
                    raise
                modelled = replace(modelled, step=modelled.dividing_step(model, self.statistics.interval) / 2)
        return modelled.evaluate(point, n_groups)

    def dtype(self, model: Model) -> type:
        """The type of a simulation's state."""
        return np.float32 if (self.precision or model.precision) == "single" else np.float64

    def largest_step(self, model: Model) -> float:
        """The step that `step` or `tolerance` allows."""
        return self.step or (self.tolerance / model.rate if model.rate else np.inf)

    def dividing_step(self, model: Model, interval: int) -> float:
        """The largest step that is allowed, resolves the instrument and divides `interval`."""
        step = min(self.largest_step(model), self.family.instrument.largest_step)
        if step * _MOST_SUBSTEPS < 1 and self.step is None:
            raise _TooFast(step)
        return interval / max(ceil(interval / step - 1e-9), 1)

    def ensemble(self, model: Model, n_replicas: int, interval: int, *stream: int) -> Ensemble:
        """Replicas at equilibrium, to be sampled every `interval`."""
        step = self.dividing_step(model, interval)
        return Ensemble(model, step, n_replicas, (self.seed, *stream), self.dtype(model))

    @contextmanager
    def simulating(self, point: Point) -> Iterator[Model]:
        """The model at a point, with a blow-up turned into an error for the user."""
        try:
            yield self.family.model(point.theta, point.moments)
        except BlowUp as error:
            step = error.args[0] * self.family.scaling.dt
            if isinstance(error, _TooFast):
                raise SimulationError(
                    f"The fit ran away to {point.label}, where the model needs over {_MOST_SUBSTEPS:,} steps "
                    "for each sample. Use shorter lags, give bounds, or choose another model. If the model "
                    f"really is so fast, pass time_step={step:.3g}."
                ) from None
            raise SimulationError(
                f"The simulation blew up at {point.label} with a step of {step:.3g}. Pass a smaller "
                f"time_step, such as {step / 4:.3g}, or bounds that leave out these values if the model is "
                "unstable there."
            ) from None

    def as_record(self, runs: Any, n_rows: int) -> Record:
        """Simulated runs seen through the first `n_rows` of the data's channels."""
        scaling = self.family.scaling.select(slice(n_rows))
        sources = tuple(self.family.state.recorded.index(name) for name in scaling.names)
        scale = scaling.scale / scaling.scale[list(sources)]
        return Record(runs, sources, replace(scaling, location=np.zeros(n_rows), scale=scale))
