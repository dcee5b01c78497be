"""The same statistics from the reduced model: in closed form, from kicks, or from simulated records."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, Literal, NamedTuple

import numpy as np

from bayes_lrpe.data.record import Record
from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.response.jackknife import deviations, jackknife
from bayes_lrpe.response.statistics import Forcing, Statistics
from bayes_lrpe.simulation.ensemble import BlowUp, Ensemble
from bayes_lrpe.simulation.model import Model, Schedule
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import SimulationError
from bayes_lrpe.support.lanes import LANES

Route = Literal["closed_form", "kick", "correlation"]

_KICK = 0.01
_WINDOWS_PER_REPLICA = 16
_BATCH_VALUES = 2**23
_MAX_SUBSTEPS = 2000


class Point(NamedTuple):
    """One member of a family. `label` gives its physical values, for the message if it blows up."""

    theta: Values
    moments: Array
    label: str = ""


@dataclass(frozen=True, eq=False)
class ModelResponse:
    """How the model's statistics are computed. It is small, and is what workers receive.

    Parameters
    ----------
    family, statistics, scale
        The model, its view of the statistics, and the data's scale for them.
    route
        "closed_form" uses the linearised model. "kick" averages the response of paired paths to a small
        kick, which is exact when B is the model's own. "correlation" measures simulated records as the data
        were measured, instrument included, and always applies.
    tolerance
        The step times the model's fastest rate. The schemes' relative bias is about a tenth of its square.
    step
        The step in samples, or None to derive it from `tolerance` at each point.
    n_windows
        The amount of simulation, in lengths of the longest lag.
    seed
        The same seed gives the same random numbers at every point.
    precision
        "single" or "double".
    """

    family: Family[Any]
    statistics: Statistics
    scale: Array
    route: Route
    tolerance: float = 0.3
    step: float | None = None
    n_windows: int = 1024
    seed: int = 0
    precision: str = "single"

    @property
    def dtype(self) -> type:
        """The type of a simulation's state."""
        return np.float32 if self.precision == "single" else np.float64

    @property
    def interval(self) -> int:
        """The spacing of simulated samples: the coarsest that still contains every lag."""
        return 1 if self.family.differenced else int(np.gcd.reduce(self.statistics.lags))

    def largest_step(self, model: Model) -> float:
        """The step that `step` or `tolerance` allows."""
        return self.step or (self.tolerance / model.rate if model.rate else np.inf)

    def ensemble(self, model: Model, n_replicas: int, interval: int, *stream: int) -> Ensemble:
        """Replicas at equilibrium, with a step that divides `interval` and resolves the exposure."""
        step = self.largest_step(model)
        if self.family.exposure:
            step = min(step, max(self.family.exposure / 12, 1 / 96))
        if interval / step > _MAX_SUBSTEPS * interval and self.step is None:
            raise BlowUp(step)
        step = interval / max(ceil(interval / step - 1e-9), 1)
        return Ensemble(model, step, n_replicas, (self.seed, *stream), self.dtype)

    @contextmanager
    def simulating(self, point: Point) -> Iterator[Model]:
        """The model at a point, with a blow-up turned into an error for the user."""
        try:
            yield self.family.model(point.theta, point.moments)
        except BlowUp as error:
            step = error.args[0] * self.family.frame.dt
            raise SimulationError(
                f"The simulation blew up at {point.label} with a step of {step:.3g}. Pass a smaller "
                f"time_step, such as {step / 4:.3g}, or bounds that leave out these values if the model is "
                "unstable there."
            ) from None

    def record(
        self, ensemble: Ensemble, theta: Values, n_samples: int, interval: int, n_kept: int | None = None
    ) -> Array:
        """What the instrument records of the replicas, standardised; shape (replica, time, column)."""
        family = self.family
        values = ensemble.record(family.readout, n_samples, interval, family.exposure, n_kept)
        if family.measurement.noise:
            noise = ensemble.rng.standard_normal(values.shape, dtype=np.float32)
            values += np.sqrt(family.noise_variances(theta), dtype=np.float32)[:, None, None] * noise
        return np.moveaxis(values, 0, 2)

    def as_record(self, runs: Any, n_rows: int) -> Record:
        """Simulated runs seen through the first `n_rows` of the data's channels."""
        frame = self.family.frame.select(slice(n_rows))
        sources = tuple(self.family.recorded.index(name) for name in frame.names)
        scale = frame.scale / frame.scale[list(sources)]
        return Record(runs, sources, replace(frame, location=np.zeros(n_rows), scale=scale))

    def evaluate(self, point: Point, n_groups: int = 1) -> Array:
        """The scaled statistics in row 0. With groups, the other rows D give their simulation error, DᵀD."""
        if self.route == "closed_form":
            return self._closed_form(point)[None] / self.scale
        with self.simulating(point) as model:
            simulate = self._kicks if self.route == "kick" else self._correlations
            return simulate(model, point.theta, n_groups) / self.scale

    def map(self, points: list[Point], runner: Runner, description: str = "") -> Array:
        """The scaled statistics at many points; shape (point, statistic)."""
        if self.route != "closed_form":
            return np.vstack(runner.map(_evaluate_all, [(self, [point]) for point in points], description))
        if runner.executor is None:
            return _evaluate_all((self, points))
        size = -(-len(points) // 8)  # each takes microseconds
        return np.vstack(
            runner.map(_evaluate_all, [(self, points[i : i + size]) for i in range(0, len(points), size)])
        )

    def _closed_form(self, point: Point) -> Array:
        family, statistics = self.family, self.statistics
        model = family.linearised(point.theta, point.moments)
        assert model is not None
        lags = np.append(0, statistics.lags)
        covariance = model.recorded_covariance(family.readout, lags, family.exposure, family.differenced)
        if family.measurement.noise:
            noise = np.diag(family.noise_variances(point.theta))
            covariance[0] += (1 + family.differenced) * noise
            covariance[lags == 1] -= family.differenced * noise
        observed = covariance[1:, [family.recorded.index(a.text) for a in statistics.observables]]
        weights = np.zeros((family.n_recorded, len(statistics.forcings)))
        for j, forcing in enumerate(statistics.forcings):
            rows = list(forcing.conjugate.monomials.rows)
            weights[rows, j] = np.linalg.solve(covariance[0][rows][:, rows], np.equal(rows, forcing.row))
        static = [covariance[0][tuple(np.repeat(np.arange(len(e)), e))] for e in statistics.static]
        return statistics.flatten(observed @ weights, static)

    def _layout(self, most_replicas: int) -> tuple[int, int]:
        """The number of replicas, and of windows for each."""
        blocks = np.clip(self.n_windows // (_WINDOWS_PER_REPLICA * LANES), 2, most_replicas // LANES)
        return int(blocks) * LANES, -(-self.n_windows // (int(blocks) * LANES))

    def _kicks(self, model: Model, theta: Values, n_groups: int) -> Array:
        """Kicks alternate in sign between replicas, which cancels the error of first order in their size."""
        statistics, family = self.statistics, self.family
        n_replicas, n_windows = self._layout(4096)
        ensemble = self.ensemble(model, n_replicas, self.interval, 0)
        variables = family.readout.argmax(axis=1)
        used = sorted({family.recorded.index(name) for a in statistics.observables for name in a.names})
        schedule = Schedule.snapshots(np.round(statistics.lags / ensemble.step), variables[used])
        kick = _KICK * (-1.0) ** np.arange(LANES)

        def observe(records: Array) -> Array:
            return statistics.observe({row: records[:, :, i].astype(float) for i, row in enumerate(used)})

        def shape(forcing: Forcing) -> tuple[Any, float]:
            if forcing.shape is None:
                return 1.0, 1.0
            values = forcing.shape(
                statistics.physical(forcing.shape, ensemble.state.swapaxes(0, 1)[variables].astype(float))
            )
            return values, float(np.sqrt(np.mean(values**2)))

        total = np.zeros(
            (
                len(statistics.forcings),
                len(statistics.observables),
                len(ensemble.state),
                len(statistics.lags),
                LANES,
            )
        )
        for _ in range(n_windows):
            twins, sizes = [], []
            for forcing in statistics.forcings:
                values, size = shape(forcing)
                twins.append(ensemble.twin())
                twins[-1][:, variables[forcing.row]] += kick * values / size
                sizes.append(size)
            base, *kicked = map(observe, ensemble.run(schedule, *twins))
            for j, size in enumerate(sizes):
                total[j] += (kicked[j] - base) * (size / kick)
        replicas = (
            total.transpose(2, 4, 3, 1, 0).reshape(n_replicas, *total.shape[3:4], total.shape[1], -1)
            / n_windows
        )
        groups = np.array([part.mean(axis=0) for part in np.array_split(replicas, n_groups)])
        groups = statistics.flatten(groups, 0.0)
        mean = groups.mean(axis=0)
        return np.vstack(
            [mean, (groups - mean)[: n_groups * (n_groups > 1)] / np.sqrt(max(n_groups * (n_groups - 1), 1))]
        )

    def _correlations(self, model: Model, theta: Values, n_groups: int) -> Array:
        """Batches bound the memory. Each is measured as a record of its own."""
        interval, n_rows = self.interval, self.family.n_recorded
        statistics = replace(self.statistics, lags=self.statistics.lags // interval)
        window = int(statistics.lags[-1])
        n_batches = ceil(self.n_windows * window * n_rows / _BATCH_VALUES)
        n_replicas, n_windows = replace(self, n_windows=-(-self.n_windows // n_batches))._layout(1024)
        n_groups = max(n_groups // n_batches, 2) if n_groups > 1 else 1
        estimates, errors = [], [np.zeros((0, statistics.size))]
        for batch in range(n_batches):
            ensemble = self.ensemble(model, n_replicas, interval, 1, batch)
            runs = self.record(ensemble, theta, (n_windows + 1) * window + 1, interval)
            with np.errstate(all="ignore"):
                try:
                    vectors = jackknife(self.as_record(runs, n_rows), statistics, n_groups).vectors(
                        statistics
                    )
                except np.linalg.LinAlgError:  # the paths have collapsed to a point
                    vectors = np.array(np.nan)
            if not np.isfinite(vectors).all():
                raise BlowUp(ensemble.step)
            estimates.append(vectors[0])
            if n_groups > 1:
                errors.append(deviations(vectors) / n_batches)
        return np.vstack([np.mean(estimates, axis=0), *errors])


def _evaluate_all(task: tuple[ModelResponse, list[Point]]) -> Array:
    response, points = task
    return np.array([response.evaluate(point)[0] for point in points])
