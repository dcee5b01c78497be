"""The marginal linear response of a trajectory, with its sampling covariance."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.data.correlation import Autocorrelation, autocorrelation
from bayes_lrpe.data.record import Channel, Record
from bayes_lrpe.data.trajectory import Trajectory
from bayes_lrpe.dynamics.base import Dynamics, Family, column_names
from bayes_lrpe.dynamics.defaults import Ladder
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.equilibrium.score_matching import choose_order
from bayes_lrpe.response.forces import Timeline, parse_forces, response_times
from bayes_lrpe.response.histogram import misplaced_share
from bayes_lrpe.response.jackknife import Replicates, deviations, jackknife, means, recoloured
from bayes_lrpe.response.lags import automatic_lags, given_lags, refuse_short
from bayes_lrpe.response.plan import (
    chosen_ladder,
    independent_blocks,
    jackknife_blocks,
    planned_displacements,
)
from bayes_lrpe.response.quality import Examination
from bayes_lrpe.response.statistics import Choices, Statistics, conjugate_rows
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError

MAX_STATISTICS = 2000
MAX_COLUMNS = 400
MAX_PARAMETERS = 40


@dataclass(frozen=True, eq=False)
class MeasuredResponse:
    """k(t) = E[A(X_t) B(X_0)] at chosen lags, and what a fit needs to know about the record behind it.

    Use `table`, `convolve` and `initial_damping`. The attributes serve the later stages.

    Attributes
    ----------
    family, choices, statistics
        The model in the record's units, and what was measured. `choices` has every default filled in.
    values, scale
        The statistics divided by `scale`, which is sd(A) · sd(B); shape (statistic,).
    initial
        The response at lag zero, scaled likewise; shape (pair,).
    moments
        The equilibrium moments from which the family builds ρ.
    deviations
        Rows D, one per block, with DᵀD the jackknife covariance of `values`, `initial` and `moments`.
    run_lengths
        In samples.
    sample
        Up to 5,000 standardised samples, for plots; shape (row, sample).
    findings
        What the record shows about itself: name → (value, the column concerned or the cause).
    guesses
        Rough parameter values from the autocorrelations.
    """

    family: Family[Any]
    choices: Choices
    statistics: Statistics
    values: Array
    scale: Array
    initial: Array
    moments: Moments
    deviations: Array
    run_lengths: Array
    sample: Array
    findings: dict[str, tuple[float, str]]
    guesses: list[Values]
    source: str
    time_unit: str | None = None

    @property
    def joint_deviations(self) -> Array:
        """The `deviations` of the statistics and the moments, without those at lag zero."""
        size = len(self.values)
        return np.delete(self.deviations, slice(size, size + len(self.initial)), axis=1)

    @property
    def units(self) -> Array:
        """What turns `values` into the data's units."""
        return self.scale * self.statistics.units

    def table(self) -> pd.DataFrame:
        """The statistics in the data's units: `curve`, `lag`, `value` and its standard error `se`."""
        se = np.linalg.norm(self.deviations[:, : len(self.values)], axis=0)
        columns = {"curve": self.statistics.curves, "lag": self.statistics.times}
        return pd.DataFrame(columns | {"value": self.values * self.units, "se": se * self.units})

    def initial_damping(self) -> pd.DataFrame:
        """The direct estimate −k′(0) for each pair, from a parabola through lag zero and the first two lags.

        For the response of a velocity to a force on it, or for `Linear`, this is the damping. It needs those
        lags to be short beside every time scale, and it does not survive detector noise.
        """
        self._require_responses()
        lags = self.statistics.lags[:2] * self.family.scaling.dt
        if len(lags) < 2:
            raise DataError("The slope at lag zero needs at least two lags.")
        weights = -np.linalg.inv(np.vander(np.append(0.0, lags / lags[0]), increasing=True))[1] / lags[0]
        slopes = self._curves()[:, :, :3] @ weights
        columns = {"damping": slopes[0], "se": np.linalg.norm(slopes[1:], axis=0)}
        return pd.DataFrame(columns, index=self.statistics.pair_labels)

    def convolve(self, forcing: Mapping[str, Any], times: Any) -> xr.Dataset:
        """The linear prediction ∫₀ᵗ k(t − s) δf(s) ds, with no model. `times` must lie within the lags.

        `forcing` maps a forced column to δf, a constant or a function of time. The result holds `mean` and
        `standard_error` over (time, observable).
        """
        self._require_responses()
        statistics, scaling, times = self.statistics, self.family.scaling, response_times(times)
        if times.max() > statistics.lags[-1] * scaling.dt * (1 + 1e-9):
            raise DataError(
                f"The response is measured up to {statistics.lags[-1] * scaling.dt:g}; extend lags."
            )
        if not statistics.are_responses or len(statistics.pairs) < len(statistics.observables) * len(
            statistics.perturbations
        ):
            raise DataError("convolve needs entries='all' and a confined system.")
        names = [scaling.names[f.row] for f in statistics.perturbations]
        knots = np.append(0, statistics.lags)
        forces = parse_forces(forcing, names, shaped=False)
        timeline = Timeline.covering(times / scaling.dt, np.diff(knots).min() / 4).resolving(
            forces, scaling.dt
        )
        curves = self._curves().reshape(-1, len(statistics.observables), len(names), len(knots))
        hats = np.array([np.interp(timeline.midpoints, knots, row) for row in np.eye(len(knots))])
        total = np.zeros((len(curves), len(times), len(statistics.observables)))
        for force in forces:
            weights = timeline.convolve(hats, timeline.means(force, scaling.dt)) * scaling.dt
            total += np.einsum("nak,kt->nta", curves[:, :, force.variable], weights)
        dims = ("time", "observable")
        return xr.Dataset(
            {"mean": (dims, total[0]), "standard_error": (dims, np.linalg.norm(total[1:], axis=0))},
            coords={"time": times, "observable": [a.text for a in statistics.observables]},
        )

    def _require_responses(self) -> None:
        if not self.statistics.pairs:
            raise DataError(
                "This model is measured by displacements alone. For its response, name a column in forcing, "
                f"as in measure_response(data, dynamics, forcing={self.family.defaults.forced[0]!r})."
            )

    def _curves(self) -> Array:
        """The physical response from lag zero, then its deviations; shape (1 + block, pair, 1 + lag)."""
        n_pairs, n_lags, size = len(self.initial), len(self.statistics.lags), len(self.values)
        rows = np.vstack([np.append(self.values, self.initial), self.deviations[:, : size + n_pairs]])
        later = rows[:, : n_pairs * n_lags].reshape(-1, n_pairs, n_lags)
        return (
            np.concatenate([rows[:, size:, None], later], axis=2)
            * self.units[: n_pairs * n_lags : n_lags, None]
        )


def measure_response(
    data: Trajectory, dynamics: Dynamics, *, measurement: Measurement | None = None, **choices: Any
) -> MeasuredResponse:
    """Measure the marginal linear response, as `fit` does before it simulates anything.

    `dynamics` sets the default statistics and the form of the equilibrium density. The keywords `lags`,
    `observables`, `forcing`, `entries`, `conjugate`, `conjugate_columns` and `conjugate_order` are `fit`'s.
    """
    return measure(
        data, dynamics, Measurement() if measurement is None else measurement, Choices(**choices), True
    )


def measure(
    data: Trajectory,
    dynamics: Dynamics,
    measurement: Measurement,
    choices: Choices,
    prefers_paper: bool = False,
) -> MeasuredResponse:
    """Refuse a record that cannot be fitted, choose the statistics, and run the jackknife.

    With `prefers_paper`, a model that has the paper's responses gets no displacements.
    """
    _check_arguments(data, dynamics, measurement)
    dynamics, data = dynamics.prepare(data, choices.lags is not None)
    if choices.conjugate_columns is not None:
        choices = replace(
            choices, conjugate_columns=tuple(column_names(choices.conjugate_columns, data.names))
        )
    record, n_own = _record(data, dynamics, choices)
    family = dynamics.family(record.scaling.select(slice(n_own)), measurement)
    correlations = [autocorrelation(record, row) for row in range(len(family.state.recorded))]
    longest = max(correlation.time for correlation in correlations)
    record = replace(record, scaling=replace(record.scaling, correlation_time=longest))
    family = dynamics.family(record.scaling.select(slice(n_own)), measurement)
    ladder = chosen_ladder(family, choices, prefers_paper)

    rows = [family.state.recorded.index(name) for name in choices.shapes(family)] or [0]
    examination = Examination(data, record, correlations, needs_only_wells=ladder is not None)
    with examination.blaming_outliers():
        family.check(record, correlations)
        examination.refuse_short(rows)
    sample = record.thinned(200_000)
    choices, statistics = _statistics(
        record, family, choices, ladder, {row: correlations[row] for row in rows}, sample
    )

    n_blocks = jackknife_blocks(record, statistics, family)
    replicates = jackknife(record, statistics, n_blocks)
    means_of_blocks = means(record, n_blocks, family.equilibrium.sums)
    moments = Moments(family.equilibrium.layout, means_of_blocks[0])
    findings = examination.findings(independent_blocks(record, statistics))
    if (misplaced := misplaced_share(family, moments, sample)) is not None:
        findings["density"] = misplaced
    sample = sample[:, :: -(-sample.shape[1] // 50_000)]
    spreads, scale = _scales(statistics, replicates, sample)
    values = replicates.vectors / scale
    initial = (replicates.initial / spreads)[:, *np.array(statistics.pairs, dtype=int).reshape(-1, 2).T]
    errors = deviations(np.hstack([values, initial, means_of_blocks]))
    if n_blocks > independent_blocks(record, statistics):  # the correlation time is known to a factor of two
        errors = recoloured(errors, record.n_samples / n_blocks / (2 * record.scaling.correlation_time))
    guess = None if ladder is None else ladder.guess
    return MeasuredResponse(
        family=family,
        choices=choices,
        statistics=statistics,
        values=values[0],
        scale=scale,
        initial=initial[0],
        moments=moments,
        deviations=errors,
        run_lengths=np.array([len(run) for run in record.runs]),
        sample=sample[:, :: -(-sample.shape[1] // 5_000)].copy(),
        findings=findings,
        guesses=family.guesses(record, correlations, moments) if guess is None else [guess(record)],
        source=data.source,
        time_unit=data.time_unit,
    )


def _statistics(
    record: Record,
    family: Family[Any],
    choices: Choices,
    ladder: Ladder | None,
    forced: Mapping[int, Autocorrelation],
    sample: Array,
) -> tuple[Choices, Statistics]:
    """The statistics, and `choices` with every default filled in. `forced` is by row."""
    if choices.lags is None:
        time, half_life = max(c.time for c in forced.values()), min(c.half_life for c in forced.values())
        lags = automatic_lags(record, family, time, half_life)
    else:
        lags = given_lags(record, choices.lags)
    statistics = Statistics.of(family, record.scaling, replace(choices, **_lowest_order(choices)), lags)
    _refuse_dependent(sample, statistics)
    if _lowest_order(choices):
        order = choose_order(sample, conjugate_rows(family, record.scaling, choices), list(forced))
        choices = replace(choices, conjugate_order=order)
        statistics = Statistics.of(family, record.scaling, choices, lags)
    if ladder is not None:
        displacements = planned_displacements(record, ladder, choices.lags)
        statistics = statistics.with_displacements(displacements, ladder.keeps_responses)
    if statistics.size > MAX_STATISTICS:
        raise DataError(
            f"{statistics.size} statistics exceed the limit of {MAX_STATISTICS}. Use fewer lags or columns."
        )
    return replace(choices, lags=tuple((statistics.lags * record.scaling.dt).tolist())), statistics


def _scales(statistics: Statistics, replicates: Replicates, sample: Array) -> tuple[Array, Array]:
    """sd(A) · sd(B) for each observable and perturbation, and the size of each statistic."""
    observed = statistics.observe(sample).reshape(-1, sample.shape[1])
    spreads = np.outer(observed.std(axis=1), replicates.conjugates(statistics, sample).std(axis=1))
    variances = statistics.displacements.spread(statistics.displacements.values(sample).var(axis=1))
    # A running sum has no variance, so each of its displacements is its own scale.
    displaced = replicates.vectors[0, statistics.displacements_at(statistics.displacements.lags)]
    variances = np.where(
        statistics.displacements.spread(statistics.displacements.are_summed), displaced, variances
    )
    scale = statistics.flatten(spreads[None], variances, statistics.static_values(sample).std(axis=1))
    if not (scale > 0).all():
        raise DataError(
            f"The statistic {statistics.curves[int(scale.argmin())]!r} is constant on these data."
        )
    return spreads, scale


def refuse_many_parameters(count: int) -> None:
    """Raise `DataError` if no surrogate could be trained on so many."""
    if count > MAX_PARAMETERS:
        raise DataError(
            f"The model would have {count} fitted parameters; the limit is {MAX_PARAMETERS}. "
            "Fit fewer columns, or a smaller model."
        )


def _lowest_order(choices: Choices) -> dict[str, Any]:
    """A stand-in for the order of score matching while it is still to be chosen."""
    return (
        {"conjugate_order": 1}
        if (choices.conjugate, choices.conjugate_order) == ("score_matching", None)
        else {}
    )


def _check_arguments(data: object, dynamics: object, measurement: object) -> None:
    if not isinstance(data, Trajectory):
        raise DataError(
            f"data must be a Trajectory, not {type(data).__name__}. Use read_trajectory(data) or "
            "Trajectory(values, dt)."
        )
    if not isinstance(dynamics, Dynamics):
        raise DataError(f"dynamics must be a model such as Linear() or Langevin('x', 'v'), not {dynamics!r}.")
    if not isinstance(measurement, Measurement):
        raise DataError(f"measurement must be a Measurement, not {measurement!r}.")
    if measurement.exposure > data.dt * (1 + 1e-6):
        raise DataError(f"exposure = {measurement.exposure:g} is longer than a frame, dt = {data.dt:g}.")


def _record(data: Trajectory, dynamics: Dynamics, choices: Choices) -> tuple[Record, int]:
    """The model's channels, then the conjugate variable's other columns; and how many are the model's."""
    own = dynamics.channels(data.names)
    wanted = [] if choices.conjugate_columns is None else column_names(choices.conjugate_columns, data.names)
    channels = own + [Channel(name) for name in wanted if Channel(name) not in own]
    if len(channels) > MAX_COLUMNS:
        raise DataError(
            f"{len(channels)} fitted columns exceed the limit of {MAX_COLUMNS}. Choose some columns."
        )
    refuse_many_parameters(dynamics.n_parameters(len(own)))
    record = Record.of(data, channels)
    refuse_short(record)
    scaling, standard = record.scaling, dynamics.standardise(record.leading(len(own)))
    location, scale = scaling.location.copy(), scaling.scale.copy()
    location[: len(own)], scale[: len(own)] = standard.location, standard.scale
    return replace(
        record,
        scaling=replace(
            scaling, location=location, scale=scale, circles=standard.circles, learned=standard.learned
        ),
    ), len(own)


def _refuse_dependent(sample: Array, statistics: Statistics) -> None:
    for rows in {p.conjugate.features.rows for p in statistics.perturbations}:
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(sample[list(rows)])))
        if values[0] < 1e-9 * values[-1]:
            names = [
                statistics.scaling.names[row]
                for row, v in zip(rows, vectors[:, 0], strict=True)
                if abs(v) > 1e-3
            ]
            raise DataError(
                f"Columns {names} are linearly dependent, so they have no joint density. Leave one out."
            )
