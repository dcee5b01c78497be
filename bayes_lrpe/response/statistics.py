"""Which statistics are fitted: observables, forcings, their conjugate variables, and lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import comb
from typing import Any

import numpy as np

from bayes_lrpe.data.record import Frame
from bayes_lrpe.data.trajectory import listed_columns
from bayes_lrpe.dynamics.base import Columns, Family
from bayes_lrpe.dynamics.potentials import monomial_label
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.hermite import MAX_DIMENSION, HermiteEmbedding
from bayes_lrpe.equilibrium.maximum_entropy import MaximumEntropy
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import MAX_FEATURES, ScoreMatching
from bayes_lrpe.response.expression import Expression
from bayes_lrpe.support.arguments import store_count
from bayes_lrpe.support.arrays import Array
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
        forcing = family.forced if self.forcing is None else self.forcing
        texts = forcing if isinstance(forcing, Mapping) else dict.fromkeys(listed_columns(forcing), "1")
        for name in texts:
            if name not in family.recorded:
                raise unknown_name("column in forcing", name, family.recorded)
        return {
            name: None if text in ("1", 1) else Expression.parse(text, family.recorded)
            for name, text in texts.items()
        }


@dataclass(frozen=True)
class Forcing:
    """A force c(X) δf(t) on one row, with B = −∂(cρ)/ρ = c · score − ∂c."""

    row: int
    shape: Expression | None
    conjugate: Conjugate


@dataclass(frozen=True, eq=False)
class Statistics:
    """The vector of statistics: each pair (observable, forcing) at every lag, then the static moments.

    `lags` are whole numbers of samples. `static` holds the exponents of monomials of the leading rows.
    """

    frame: Frame
    observables: tuple[Expression, ...]
    forcings: tuple[Forcing, ...]
    pairs: tuple[tuple[int, int], ...]
    lags: Array
    static: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, family: Family[Any], frame: Frame, choices: Choices, lags: Array) -> "Statistics":
        """Resolve `choices`. `frame` has the model's channels, then any other conjugate columns."""
        texts = family.observed if choices.observables is None else listed_columns(choices.observables)
        observables = tuple(Expression.parse(text, family.recorded) for text in dict.fromkeys(texts))
        forcings = []
        for name, shape in choices.shapes(family).items():
            row = family.recorded.index(name)
            forcings.append(Forcing(row, shape, _conjugate(family, frame, choices, row)))
        if not observables or not forcings:
            raise DataError("observables and forcing must each name at least one column.")
        if choices.entries == "diagonal" and len(observables) != len(forcings):
            raise DataError("entries='diagonal' needs as many observables as forced columns.")
        every = np.ndindex(len(observables), len(forcings))
        pairs = tuple((a, f) for a, f in every if choices.entries == "all" or a == f)
        statistics = cls(frame, observables, tuple(forcings), pairs, lags, tuple(family.static_exponents))
        if family.differenced and not (statistics.is_plain and choices.conjugate == "model"):
            raise DataError(
                "A free particle is fitted on its increments: formulas and conjugate do not apply."
            )
        return statistics

    def for_model(self, family: Family[Any]) -> "Statistics":
        """The same statistics as the model sees them: its own columns and its own conjugate variable."""
        own = family.has_own_conjugate
        forcings = tuple(replace(f, conjugate=family.conjugate(f.row)) if own else f for f in self.forcings)
        return replace(self, frame=family.frame, forcings=forcings)

    @property
    def size(self) -> int:
        """The number of statistics."""
        return len(self.pairs) * len(self.lags) + len(self.static)

    @property
    def is_plain(self) -> bool:
        """Whether the observables are columns and the forces constant, which linear models solve exactly."""
        return all(a.is_plain for a in self.observables) and all(f.shape is None for f in self.forcings)

    @property
    def pair_labels(self) -> list[str]:
        """A name for each pair, such as `x <- v` for the response of x to a force on v."""
        forces = [
            self.frame.names[f.row] + ("" if f.shape is None else f" ({f.shape.text})") for f in self.forcings
        ]
        return [f"{self.observables[a].text} <- {forces[f]}" for a, f in self.pairs]

    @property
    def curves(self) -> list[str]:
        """The pair, or the static moment, that each statistic belongs to."""
        moments = [f"mean of {monomial_label(self.frame.names, exponent)}" for exponent in self.static]
        return [label for label in self.pair_labels for _ in self.lags] + moments

    @property
    def times(self) -> Array:
        """The lag of each statistic in the data's units; zero for a static moment."""
        return np.append(np.tile(self.lags, len(self.pairs)), np.zeros(len(self.static))) * self.frame.dt

    @property
    def units(self) -> Array:
        """What turns each standardised response into the data's units; one for a static moment."""
        scale, names = self.frame.scale, self.frame.names
        sizes = np.array([scale[names.index(a.text)] if a.is_plain else 1.0 for a in self.observables])
        return self.flatten(np.outer(sizes, [1 / scale[f.row] for f in self.forcings])[None], 1.0)

    def flatten(self, response: Array, static: Any) -> Array:
        """The vector from a response of shape (..., lag or 1, observable, forcing) and the static moments."""
        batch = response.shape[:-3]
        observable, forcing = np.transpose(self.pairs)
        curves = np.swapaxes(response[..., observable, forcing], -1, -2)
        curves = np.broadcast_to(curves, (*batch, len(self.pairs), len(self.lags))).reshape(*batch, -1)
        return np.concatenate([curves, np.broadcast_to(static, (*batch, len(self.static)))], axis=-1)

    def physical(self, expression: Expression, z: Any) -> dict[str, Array]:
        """The variables of `expression` in the data's units, from standardised rows `z[row]`."""
        rows = {name: self.frame.names.index(name) for name in expression.names}
        return {name: self.frame.location[i] + self.frame.scale[i] * z[i] for name, i in rows.items()}

    def observe(self, z: Any) -> Array:
        """The observables on standardised rows `z[row]`: columns stay standardised, formulas do not."""
        names = self.frame.names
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


def conjugate_rows(family: Family[Any], frame: Frame, choices: Choices) -> tuple[int, ...]:
    """The rows on which a chosen conjugate variable depends. `conjugate_columns` must be names."""
    if choices.conjugate_columns is None:
        return tuple(range(family.n_recorded))
    return tuple(frame.names.index(name) for name in listed_columns(choices.conjugate_columns))


def _conjugate(family: Family[Any], frame: Frame, choices: Choices, row: int) -> Conjugate:
    if choices.conjugate == "model":
        return family.conjugate(row)
    rows = conjugate_rows(family, frame, choices)
    if row not in rows:
        raise DataError(f"conjugate_columns must include the forced column {frame.names[row]!r}.")
    if not family.has_own_conjugate and max(rows) >= family.n_recorded:
        raise DataError("For an SDE, conjugate_columns must be columns that the model has.")
    if choices.conjugate == "gaussian":
        return ScoreMatching(rows)
    if choices.conjugate != "score_matching" and len(rows) > MAX_DIMENSION:
        raise DataError(f"conjugate={choices.conjugate!r} takes at most {MAX_DIMENSION} conjugate_columns.")
    if choices.conjugate == "maximum_entropy":
        return MaximumEntropy(Monomials.up_to(rows, 4), frame.radius(rows))
    order = choices.conjugate_order or 5
    if comb(len(rows) + order, order) > 2 * MAX_FEATURES:
        raise DataError(
            f"conjugate_order={order} is too high for {len(rows)} columns. Lower one or the other."
        )
    return HermiteEmbedding(rows, order) if choices.conjugate == "hermite" else ScoreMatching(rows, order)
