"""Score matching with polynomials. Order one is the Gaussian conjugate variable."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_lrpe.equilibrium.conjugate import Conjugate, Score
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.support.arrays import Array

MAX_FEATURES = 500
"""Beyond this the products of the basis, whose means are needed, take minutes to sum."""
_FOLDS = 5
_MAX_ORDER = 7


@dataclass(frozen=True)
class ScoreMatching(Conjugate, Score):
    """B = wᵀφ, where E[φφᵀ] w = E[∂φ] and φ holds the monomials up to `order`.

    This is the polynomial closest to −∂ log ρ in mean square (Hyvärinen, 2005). It never divides by a
    density, and it makes the response at lag zero exactly the identity.
    """

    rows: tuple[int, ...]
    order: int = 1

    @property
    def features(self) -> Monomials:
        return Monomials.up_to(self.rows, 2 * self.order)

    @property
    def _terms(self) -> Monomials:
        return Monomials.up_to(self.rows, self.order)

    @cached_property
    def _products(self) -> Array:
        exponents = np.array(self._terms.exponents)
        index = self.features.index
        return np.array([[index[tuple(e)] for e in (a + exponents).tolist()] for a in exponents])

    def fit(self, means: Array) -> Score:
        return self

    def basis(self, z: Array) -> Array:
        return self._terms.values(z)

    def weights(self, variable: int, means: Array) -> Array:
        return np.array([np.linalg.solve(*self._equations(variable, row)) for row in means])

    def loss(self, variable: int, training: Array, held_out: Array) -> float:
        """Half the mean squared error of the score on held-out moments, up to a constant."""
        weights = np.linalg.solve(*self._equations(variable, training))
        gram, slope = self._equations(variable, held_out)
        return float(0.5 * weights @ gram @ weights - weights @ slope)

    def _equations(self, variable: int, means: Array) -> tuple[Array, Array]:
        return means[self._products], self._terms.derivatives[variable] @ means[: len(self._terms)]


def choose_order(z: Array, rows: tuple[int, ...], forced: list[int]) -> int:
    """Choose the order by cross-validation on contiguous folds of `z`, of shape (row, time).

    The answer is the lowest order whose held-out loss is within one standard error of the best.
    """
    orders = [n for n in range(1, _MAX_ORDER + 1) if len(Monomials.up_to(rows, n)) <= MAX_FEATURES]
    monomials = ScoreMatching(rows, orders[-1]).features
    folds = np.array([monomials.sums(part) for part in np.array_split(z, _FOLDS, axis=1)])
    rest = folds.sum(axis=0) - folds
    losses = np.full((len(orders), _FOLDS), np.inf)
    for i, order in enumerate(orders):
        score = ScoreMatching(rows, order)
        try:
            for fold, (training, held_out) in enumerate(zip(rest, folds, strict=True)):
                losses[i, fold] = sum(
                    score.loss(rows.index(row), training / training[0], held_out / held_out[0])
                    for row in forced
                )
        except np.linalg.LinAlgError:  # too few distinct values for this order
            losses = losses[: max(i, 1)]
            break
    excess = losses - losses[losses.mean(axis=1).argmin()]
    return orders[int(np.argmax(excess.mean(axis=1) <= excess.std(axis=1, ddof=1) / np.sqrt(_FOLDS)))]
