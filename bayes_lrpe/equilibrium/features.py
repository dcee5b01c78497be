"""Functions of the standardised columns whose means describe an equilibrium.

Every estimate of a density is a function of such means. They add over chunks and blocks, so one streamed pass
serves both the estimate and its jackknife.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayes_lrpe.support.arrays import Array


class Features(ABC):
    """Functions φ(z) of the variables z, which are the `rows` of a record. Equal sets compare equal."""

    rows: tuple[int, ...]

    @abstractmethod
    def __len__(self) -> int:
        """The number of functions."""

    @abstractmethod
    def at(self, points: Array) -> Array:
        """φ at points of shape (variable, n); shape (feature, n)."""

    @abstractmethod
    def gradient(self, points: Array) -> Array:
        """∂φ/∂z at points of shape (variable, n); shape (variable, feature, n)."""

    @abstractmethod
    def sums(self, z: Array) -> Array:
        """Σ_t φ(z_t) over a record of shape (row, time); shape (feature,)."""

    def shifted(self, means: Array, change: Array) -> Array:
        """`means` after a sampling error that is `change` to first order; shape (feature,)."""
        return means + change

    def values(self, z: Array) -> Array:
        """φ on a record of shape (row, time); shape (feature, time)."""
        return self.at(z[list(self.rows)])


@dataclass(frozen=True, eq=False)
class Moments:
    """The means E[φ] of several sets of features. `values` holds them in the order of `layout`."""

    layout: tuple[Features, ...]
    values: Array

    def __getitem__(self, features: Features) -> Array:
        """The means of one set; shape (feature,)."""
        return self._parts(self.values)[self.layout.index(features)]

    def shifted(self, change: Array) -> "Moments":
        """The moments after a `change` of the shape of `values`."""
        parts = zip(self.layout, self._parts(self.values), self._parts(change), strict=True)
        return Moments(self.layout, np.concatenate([features.shifted(m, c) for features, m, c in parts]))

    def _parts(self, vector: Array) -> list[Array]:
        if len(self.layout) == 1:  # closed forms come here thousands of times
            return [vector]
        return np.split(vector, np.cumsum([len(features) for features in self.layout[:-1]]))
