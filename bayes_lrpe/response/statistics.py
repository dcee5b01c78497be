"""Which statistics are fitted: observables, perturbations, their conjugate variables, and lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import comb
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Columns, Family
from bayes_lrpe.dynamics.measurement import Instrument
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.hermite import MAX_DIMENSION, HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials, monomial_label
from bayes_lrpe.equilibrium.score_matching import MAX_FEATURES, ScoreMatching
from bayes_lrpe.response.displacements import Displacements
from bayes_lrpe.response.expression import Expression
from bayes_lrpe.simulation.linear import LinearModel
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array, Values
from bayes_lrpe.support.errors import DataError, unknown_name

CONJUGATES = ("model", "gaussian", "maximum_entropy", "hermite", "score_matching")


@dataclass(frozen=True, kw_only=True)
class Choices:
    """The user's choice of statistics; `bayes_lrpe.fit` describes each field."""

    lags: Sequence[float] | Array | None = None
    observables: str | Sequence[str] | None = None
    forcing: str | Sequence[str] | Mapping[str, str] | None = None
    entries: str = "all"
    conjugate: str = "model"
    conjugate_columns: Columns | None = None
    conjugate_order: int | None = None

    def __post_init__(self) -> None:
        if self.entries not in ("all", "diagonal"):
            raise unknown_name("entries", self.entries, ["all", "diagonal"])
        if self.conjugate not in CONJUGATES:
            raise unknown_name("conjugate", self.conjugate, CONJUGATES)
        if self.conjugate == "model" and self.conjugate_columns is not None:
            raise DataError(f"conjugate_columns needs conjugate to be one of {CONJUGATES[1:]}.")
        if self.conjugate_order is not None:
            store_count(self, "conjugate_order", 1, 12)
            if self.conjugate not in ("hermite", "score_matching"):
                raise DataError("conjugate_order needs conjugate='hermite' or 'score_matching'.")

    def shapes(self, family: Family[Any]) -> dict[str, Expression | None]:
        """The forced columns, each with its c(X), or None where that is 1."""
        forcing = family.defaults.forced if self.forcing is None else self.forcing
        texts = forcing if isinstance(forcing, Mapping) else dict.fromkeys(listed_columns(forcing), "1")
        for name in texts:
            if name not in family.state.recorded:
                raise unknown_name("column in forcing", name, family.state.recorded)
        return {
            name: None if text in ("1", 1) else Expression.parse(text, family.state.recorded)
            for name, text in texts.items()
        }


@dataclass(frozen=True)
class Perturbation:
    """A force c(X) δf(t) on one row, with B = −∂(cρ)/ρ = c · score − ∂c."""

    row: int
    shape: Expression | None
    conjugate: Conjugate


@dataclass(frozen=True, eq=False)
class Statistics:
    """The vector of statistics: each pair (observable, forcing) at every lag, then any displacements,
    then the static moments.

    `lags` are whole numbers of samples. `static` holds the exponents of monomials of the leading rows.
    """

    scaling: Scaling
    observables: tuple[Expression, ...]
    perturbations: tuple[Perturbation, ...]
    pairs: tuple[tuple[int, int], ...]
    lags: Array
    static: tuple[tuple[int, ...], ...]
    displacements: Displacements = field(default_factory=Displacements)

    are_responses = True
    """Whether the curves are linear responses of the recorded columns."""

    @staticmethod
    def of(family: Family[Any], scaling: Scaling, choices: Choices, lags: Array) -> "Statistics":
        """Resolve `choices`. `scaling` has the model's channels, then any other conjugate columns."""
        texts = (
            family.defaults.observed if choices.observables is None else listed_columns(choices.observables)
        )
        observables = tuple(Expression.parse(text, family.state.recorded) for text in dict.fromkeys(texts))
        perturbations = []
        for name, shape in choices.shapes(family).items():
            row = family.state.recorded.index(name)
            perturbations.append(Perturbation(row, shape, _conjugate(family, scaling, choices, row)))
        if not observables or not perturbations:
            raise DataError("observables and forcing must each name at least one column.")
        if choices.entries == "diagonal" and len(observables) != len(perturbations):
            raise DataError("entries='diagonal' needs as many observables as forced columns.")
        every = np.ndindex(len(observables), len(perturbations))
        pairs = tuple((a, f) for a, f in every if choices.entries == "all" or a == f)
        kind = _Increments if scaling.channels[0].differenced else Statistics
        statistics = kind(scaling, observables, tuple(perturbations), pairs, lags, family.defaults.static)
        if kind is _Increments and not (statistics.is_plain and choices.conjugate == "model"):
            raise DataError(
                "A free particle is fitted on its increments: formulas and conjugate do not apply."
            )
        return statistics

    def with_displacements(self, displacements: Displacements, keeps_responses: bool) -> "Statistics":
        """These statistics with `displacements` after the responses, or in their place."""
        if keeps_responses:
            return replace(self, displacements=displacements)
        lags = np.array(displacements.lags)
        return replace(
            self, observables=(), perturbations=(), pairs=(), lags=lags, displacements=displacements
        )

    def for_model(self, family: Family[Any]) -> "Statistics":
        """The same statistics as the model sees them: its own columns and its own conjugate variable."""
        if not family.equilibrium.is_known:
            return replace(self, scaling=family.scaling)
        own = tuple(replace(p, conjugate=family.equilibrium.conjugate(p.row)) for p in self.perturbations)
        return replace(self, scaling=family.scaling, perturbations=own)

    def every(self, interval: int) -> "Statistics":
        """The same statistics of a record that keeps one sample per `interval`."""
        return replace(self, lags=self.lags // interval, displacements=self.displacements.every(interval))

    @property
    def interval(self) -> int:
        """The coarsest spacing of samples from which all can be measured."""
        return 1 if self.displacements.are_summed.any() else int(np.gcd.reduce(self.all_lags))

    @property
    def window(self) -> int:
        """The longest lag."""
        return int(self.all_lags[-1])

    @property
    def all_lags(self) -> Array:
        """Those of the responses and of the displacements."""
        return np.union1d(self.lags, self.displacements.lags).astype(np.int64)

    def displacements_at(self, lags: tuple[int, ...]) -> Array:
        """The places in the vector of every probe's displacement at some of their lags."""
        chosen = np.tile(np.isin(self.displacements.lags, lags), len(self.displacements.probes))
        return len(self.pairs) * len(self.lags) + np.flatnonzero(chosen)

    @property
    def has_only_responses(self) -> bool:
        """Whether every statistic is a linear response."""
        return self.are_responses and not self.static and not self.displacements

    @property
    def size(self) -> int:
        """The number of statistics."""
        return len(self.pairs) * len(self.lags) + len(self.displacements) + len(self.static)

    @property
    def is_plain(self) -> bool:
        """Whether the observables are columns and the forces constant, which linear models solve exactly."""
        constant = all(f.shape is None for f in self.perturbations)
        quadratic = all(sum(exponent) == 2 for exponent in self.static)
        straight = all(p.shape is None and p.partner is None for p in self.displacements.probes)
        return constant and quadratic and straight and all(a.is_plain for a in self.observables)

    @property
    def pair_labels(self) -> list[str]:
        """A name for each pair, such as `x <- v` for the response of x to a force on v."""
        forces = [
            self.scaling.names[f.row] + ("" if f.shape is None else f" ({f.shape.text})")
            for f in self.perturbations
        ]
        return [f"{self.observables[a].text} <- {forces[f]}" for a, f in self.pairs]

    @property
    def curves(self) -> list[str]:
        """The pair, or the static moment, that each statistic belongs to."""
        moments = [f"mean of {monomial_label(self.scaling.names, exponent)}" for exponent in self.static]
        responses = [label for label in self.pair_labels for _ in self.lags]
        return responses + self.displacements.spread(self.displacements.labels).tolist() + moments

    @property
    def times(self) -> Array:
        """The lag of each statistic in the data's units; zero for a static moment."""
        displaced = np.tile(self.displacements.lags, len(self.displacements.probes))
        lags = [np.tile(self.lags, len(self.pairs)), displaced, np.zeros(len(self.static))]
        return np.concatenate(lags) * self.scaling.dt

    @property
    def units(self) -> Array:
        """What turns each standardised response into the data's units; one for a static moment."""
        scale, names = self.scaling.scale, self.scaling.names
        sizes = np.array([scale[names.index(a.text)] if a.is_plain else 1.0 for a in self.observables])
        units = np.outer(sizes, [1 / scale[f.row] for f in self.perturbations])
        squares = self.displacements.spread(
            [p.unit * (p.partner or p).unit for p in self.displacements.probes]
        )
        return self.flatten(units[None], squares, np.ones(len(self.static)))

    def flatten(self, response: Array, *others: Any) -> Array:
        """The vector from a response (..., lag or 1, observable, perturbation) and what follows it."""
        batch = response.shape[:-3]
        observable, perturbation = np.array(self.pairs, dtype=int).reshape(-1, 2).T
        curves = np.swapaxes(response[..., observable, perturbation], -1, -2)
        curves = np.broadcast_to(curves, (*batch, len(self.pairs), len(self.lags))).reshape(*batch, -1)
        return np.concatenate([curves, *others], axis=-1)

    def of_linear(self, instrument: Instrument, model: LinearModel, theta: Values) -> Array:
        """The vector for a linear model, whose B is C⁻¹z; they must be `is_plain`. Shape (statistic,)."""
        initial, *later = self._covariances(instrument, model, theta, np.append(0, self.lags))
        observed = np.array(later)[:, [self.scaling.names.index(a.text) for a in self.observables]]
        weights = np.zeros((len(initial), len(self.perturbations)))
        for j, perturbation in enumerate(self.perturbations):
            rows = list(perturbation.conjugate.features.rows)
            weights[rows, j] = np.linalg.solve(initial[rows][:, rows], np.equal(rows, perturbation.row))
        static = [initial[tuple(np.repeat(np.arange(len(e)), e))] for e in self.static]
        return self.flatten(observed @ weights, self._linear_displacements(instrument, model, theta), static)

    def _linear_displacements(self, instrument: Instrument, model: LinearModel, theta: Values) -> Array:
        if not self.displacements:
            return np.zeros(0)
        lags, are_summed = np.append(0, self.displacements.lags), self.displacements.are_summed
        needed = np.arange(lags[-1] + 1) if are_summed.any() else lags
        covariances = self._covariances(instrument, model, theta, needed)
        weights = self.displacements.values(np.eye(covariances.shape[1]))
        curves = np.einsum("pi,lij,pj->pl", weights, covariances, weights)
        values = curves[:, :1] - curves
        # Half the variance of a sum of k terms grows by C(0)/2 + C(1) + … + C(k) with the next term.
        growth = np.cumsum(curves[are_summed], axis=1) - curves[are_summed, :1] / 2
        values[are_summed, 1:] = np.cumsum(growth[:, :-1], axis=1)
        return values[:, np.searchsorted(needed, lags[1:])].ravel()

    def _covariances(self, instrument: Instrument, model: LinearModel, theta: Values, lags: Array) -> Array:
        return instrument.covariances(model, theta, lags)

    def physical(self, expression: Expression, z: Any) -> dict[str, Array]:
        """The variables of `expression` in the data's units, from standardised rows `z[row]`."""
        rows = {name: self.scaling.names.index(name) for name in expression.names}
        return {name: self.scaling.location[i] + self.scaling.scale[i] * z[i] for name, i in rows.items()}

    def observe(self, z: Any) -> Array:
        """The observables on standardised rows `z[row]`: columns stay standardised, formulas do not."""
        names = self.scaling.names
        return np.array(
            [z[names.index(a.text)] if a.is_plain else a(self.physical(a, z)) for a in self.observables]
        )

    def static_values(self, z: Array) -> Array:
        """The static monomials on a record (row, time); shape (moment, time)."""
        out = np.ones((len(self.static), z.shape[1]))
        for values, exponent in zip(out, self.static, strict=True):
            for row in np.repeat(np.arange(len(exponent)), exponent):
                values *= z[row]
        return out


class _Increments(Statistics):
    """The correlations of a free particle's steps, which unlike its positions have an equilibrium."""

    are_responses = False

    @property
    def interval(self) -> int:
        return 1

    def _covariances(self, instrument: Instrument, model: LinearModel, theta: Values, lags: Array) -> Array:
        return instrument.increment_covariances(model, theta, lags)


def conjugate_rows(family: Family[Any], scaling: Scaling, choices: Choices) -> tuple[int, ...]:
    """The rows on which a chosen conjugate variable depends. `conjugate_columns` must be names."""
    if choices.conjugate_columns is None:
        return tuple(range(len(family.state.recorded)))
    return tuple(scaling.names.index(name) for name in listed_columns(choices.conjugate_columns))


def _conjugate(family: Family[Any], scaling: Scaling, choices: Choices, row: int) -> Conjugate:
    if choices.conjugate == "model":
        return family.equilibrium.conjugate(row)
    rows = conjugate_rows(family, scaling, choices)
    if row not in rows:
        raise DataError(f"conjugate_columns must include the forced column {scaling.names[row]!r}.")
    if not family.equilibrium.is_known and max(rows) >= len(family.state.recorded):
        raise DataError("For an SDE, conjugate_columns must be columns that the model has.")
    if choices.conjugate == "gaussian":
        return ScoreMatching(rows)
    if choices.conjugate != "score_matching" and len(rows) > MAX_DIMENSION:
        raise DataError(f"conjugate={choices.conjugate!r} takes at most {MAX_DIMENSION} conjugate_columns.")
    if choices.conjugate == "maximum_entropy":
        return MaximumEntropy(Monomials.up_to(rows, 4), scaling.radius(rows))
    order = choices.conjugate_order or 5
    if comb(len(rows) + order, order) > 2 * MAX_FEATURES:
        raise DataError(
            f"conjugate_order={order} is too high for {len(rows)} columns. Lower one or the other."
        )
    return HermiteEmbedding(rows, order) if choices.conjugate == "hermite" else ScoreMatching(rows, order)
