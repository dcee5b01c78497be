"""The routes to a model's statistics: in closed form, from kicks, or from simulated records."""

from dataclasses import replace
from math import ceil

import numpy as np

from bayes_lrpe.response.jackknife import deviations, jackknife
from bayes_lrpe.response.modelled import EXACT, ModelResponse, Point, Route, Tolerances
from bayes_lrpe.response.spectral import Spectral
from bayes_lrpe.response.statistics import Perturbation
from bayes_lrpe.simulation.ensemble import BlowUp, Ensemble
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.simulation.model import Model, Schedule
from bayes_lrpe.simulation.random import Stream
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.lanes import LANES

_NOISY = Tolerances(0.08, 3.0, 1e-2, 12, ((4, 8, 12), (3, 5, 8), (2, 4, 6), (2, 3, 4)))
"""A difference must stand clear of the simulation's noise, which a high order would only follow."""

_KICK = 0.01
"""In standard deviations: linear to a part in 10⁴, and well above single precision's rounding."""
_BATCH_VALUES = 2**23
"""Simulated samples in memory at once."""


class ClosedForm(Route):
    """Matrix exponentials, for linear models."""

    name, description, tolerances, is_simulated = "closed_form", "closed form", EXACT, False

    def _model(self, modelled: ModelResponse, point: Point) -> Model | None:
        return modelled.family.model(point.theta, point.moments)

    def applies(self, modelled: ModelResponse, point: Point) -> bool:
        return modelled.statistics.is_plain and isinstance(self._model(modelled, point), LinearModel)

    def evaluate(self, modelled: ModelResponse, point: Point, n_groups: int) -> Array:
        model = self._model(modelled, point)
        assert isinstance(model, LinearModel)
        return modelled.statistics.of_linear(modelled.family.instrument, model, point.theta)[None]

    def work(self, modelled: ModelResponse, point: Point) -> float:
        return 1e5 + len(modelled.family.state.variables) ** 3  # Python's overhead, and the exponential


class Linearised(ClosedForm):
    """The closed form of the nearest linear model. It serves only to find a first estimate."""

    name, description = "linearised", "closed form of the nearest linear model"

    def _model(self, modelled: ModelResponse, point: Point) -> Model | None:
        return modelled.family.linearised(point.theta, point.moments)


class _Simulated(Route):
    tolerances, is_simulated = _NOISY, True
    most_replicas: int
    windows_per_replica = 16
    """With fewer, settling the replicas would be a large share of the work."""
    step_cost: float
    """The work of one step, with what is done to its result, per variable."""

    def _layout(self, n_windows: int) -> tuple[int, int]:
        """The number of replicas, and of windows for each."""
        blocks = int(np.clip(n_windows // (self.windows_per_replica * LANES), 2, self.most_replicas // LANES))
        return blocks * LANES, -(-n_windows // (blocks * LANES))

    def work(self, modelled: ModelResponse, point: Point) -> float:
        statistics, n_replicas = modelled.statistics, self._layout(modelled.n_windows)[0]
        with modelled.simulating(point) as model:
            time = modelled.n_windows * statistics.window * self.step_cost + n_replicas * model.settling_time
            steps = time / modelled.dividing_step(model, statistics.interval)
        return steps * len(modelled.family.state.variables)


class Kicks(_Simulated):
    """The mean difference of paired paths after a small kick: the response, if B is the model's own."""

    name, description = "kick", "simulated, from paired paths after a small kick"
    tolerances = replace(_NOISY, moment_step=1.0)
    most_replicas, step_cost = 4096, 2

    def applies(self, modelled: ModelResponse, point: Point) -> bool:
        family, statistics = modelled.family, modelled.statistics
        rows = [perturbation.row for perturbation in statistics.perturbations]
        exact = all(family.equilibrium.kickable(row) for row in rows)
        shown = all(family.state.variable_behind(row) is not None for row in rows)
        return exact and shown and statistics.has_only_responses and not family.measurement

    def for_differences(self, modelled: ModelResponse) -> ModelResponse:
        """Paired paths give a derivative to a few per cent from few windows."""
        return replace(modelled, n_windows=max(modelled.n_windows // 16, 512))

    def evaluate(self, modelled: ModelResponse, point: Point, n_groups: int) -> Array:
        if not self.applies(modelled, point):
            raise ValueError("Kicks cannot give these statistics.")
        n_replicas, n_windows = self._layout(modelled.n_windows)
        with modelled.simulating(point) as model:
            ensemble = modelled.ensemble(model, n_replicas, modelled.statistics.interval, Stream.KICKS)
            replicas = sum(self._window(modelled, ensemble) for _ in range(n_windows)) / n_windows
        means = np.array([part.mean(axis=0) for part in np.array_split(replicas, n_groups)])
        groups = modelled.statistics.flatten(means)
        if n_groups == 1:
            return groups
        mean = groups.mean(axis=0)
        return np.vstack([mean, (groups - mean) / np.sqrt(n_groups * (n_groups - 1))])

    def _window(self, modelled: ModelResponse, ensemble: Ensemble) -> Array:
        """The response of each replica over one window; shape (replica, lag, observable, perturbation).

        Kicks alternate in sign between replicas, which cancels the error of first order in their size.
        """
        statistics, state = modelled.statistics, modelled.family.state
        variables, kick = state.readout.argmax(axis=1), _KICK * (-1.0) ** np.arange(LANES)
        used = sorted({state.recorded.index(name) for a in statistics.observables for name in a.names})

        def observe(records: Array) -> Array:
            return statistics.observe({row: records[:, :, i].astype(float) for i, row in enumerate(used)})

        def kicked(perturbation: Perturbation) -> tuple[Array, float]:
            """A twin of the state, and the root mean square of c(X), by which its kick is divided."""
            twin, shape = ensemble.twin(), np.ones(1)
            if perturbation.shape is not None:
                z = twin.swapaxes(0, 1)[variables].astype(float)
                shape = perturbation.shape(statistics.physical(perturbation.shape, z))
            size = float(np.sqrt(np.mean(shape**2)))
            twin[:, variables[perturbation.row]] += kick * shape / size
            return twin, size

        twins, sizes = zip(*map(kicked, statistics.perturbations), strict=True)
        schedule = Schedule.snapshots(np.round(statistics.lags / ensemble.step), variables[used])
        base, *moved = map(observe, ensemble.run(schedule, *twins))
        changes = np.array([(path - base) * (size / kick) for path, size in zip(moved, sizes, strict=True)])
        by_replica = changes.transpose(2, 4, 3, 1, 0)  # from (perturbation, observable, block, lag, lane)
        return by_replica.reshape(-1, *by_replica.shape[2:])


class Correlations(_Simulated):
    """Simulated records, measured as the data were, instrument included. It always applies."""

    name, description = "correlation", "simulated, and measured as the data were"
    most_replicas, step_cost = 1024, 4

    def applies(self, modelled: ModelResponse, point: Point) -> bool:
        return True

    def evaluate(self, modelled: ModelResponse, point: Point, n_groups: int) -> Array:
        """Batches bound the memory. Each is measured as a record of its own."""
        interval, n_rows = modelled.statistics.interval, len(modelled.family.state.recorded)
        statistics = modelled.statistics.every(interval)
        n_batches = ceil(modelled.n_windows * statistics.window * n_rows / _BATCH_VALUES)
        n_replicas, n_windows = self._layout(-(-modelled.n_windows // n_batches))
        n_groups = max(n_groups // n_batches, 2) if n_groups > 1 else 1
        n_samples = (n_windows + 1) * statistics.window + 1
        estimates, errors = [], []
        with modelled.simulating(point) as model, np.errstate(all="ignore"):
            for batch in range(n_batches):
                ensemble = modelled.ensemble(model, n_replicas, interval, Stream.RECORDS, batch)
                runs = modelled.family.instrument.record(ensemble, point.theta, n_samples, interval)
                try:
                    vectors = jackknife(modelled.as_record(runs, n_rows), statistics, n_groups).vectors
                except np.linalg.LinAlgError:  # the paths have collapsed to a point
                    raise BlowUp(ensemble.step) from None
                if not np.isfinite(vectors).all():
                    raise BlowUp(ensemble.step)
                estimates.append(vectors[0])
                if n_groups > 1:
                    errors.append(deviations(vectors) / n_batches)
        return np.vstack([np.mean(estimates, axis=0), *errors])


class _Bursts(Correlations):
    """Many short records. Each starts afresh from ρ, which averages over slow changes far sooner."""

    most_replicas, windows_per_replica = 2**16, 6


class Focused(Correlations):
    """Precise values of the displacements that are fitted, and rough ones of those that test them."""

    def _parts(self, modelled: ModelResponse) -> tuple[ModelResponse, ModelResponse]:
        statistics = modelled.statistics
        fitted = statistics.with_displacements(replace(statistics.displacements, lags=modelled.focus), False)
        return replace(modelled, statistics=fitted), replace(modelled, n_windows=modelled.rough_windows)

    def work(self, modelled: ModelResponse, point: Point) -> float:
        precise, rough = self._parts(modelled)
        return _Bursts().work(precise, point) + Correlations().work(rough, point)

    def for_differences(self, modelled: ModelResponse) -> ModelResponse:
        """Short paths with the same noise stay close together."""
        return replace(modelled, n_windows=max(modelled.n_windows // 4, 1024))

    def evaluate(self, modelled: ModelResponse, point: Point, n_groups: int) -> Array:
        precise, rough = self._parts(modelled)
        chosen = modelled.statistics.displacements_at(modelled.focus)
        rows, own = (
            Correlations().evaluate(rough, point, n_groups),
            _Bursts().evaluate(precise, point, n_groups),
        )
        rows[0, chosen], rows[1:, chosen] = own[0], 0.0
        errors = np.zeros((len(own) - 1, rows.shape[1]))
        errors[:, chosen] = own[1:]
        return np.vstack([rows, errors])


ROUTES = {route.name: route for route in (ClosedForm(), Spectral(), Kicks(), Correlations())}
"""Those that a fit can end on, by the name in a saved fit."""
