"""The second part of a reduced model: what it takes from the data's equilibrium."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_lrpe.data.record import Scaling
from bayes_lrpe.equilibrium.conjugate import Conjugate
from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.features import Features, Moments
from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.equilibrium.score_matching import ScoreMatching
from bayes_lrpe.support.arrays import Array


@dataclass(frozen=True, eq=False)
class Equilibrium(ABC):
    """The form of the density ρ of the rows of `scaling`, which are the recorded ones.

    Its numbers are the `Moments` of the record as the instrument gave it. Where a method also takes a
    `covariance`, of shape (column, column), that is the one before the instrument.
    """

    scaling: Scaling

    is_known = True
    """Whether ρ has this form. If not, model and data share one estimator of B."""

    @property
    @abstractmethod
    def layout(self) -> tuple[Features, ...]:
        """The features whose means fix ρ."""

    @abstractmethod
    def covariance(self, moments: Moments) -> Array:
        """The covariance of the recorded rows, with zeros where ρ has none; shape (column, column)."""

    @abstractmethod
    def conjugate(self, row: int) -> Conjugate:
        """The model's own estimator of B = −∂ log ρ, for a force on a recorded row."""

    def kickable(self, row: int) -> bool:
        """Whether that B is exact for the model, so that its response is the response to a kick."""
        return self.is_known

    def sums(self, z: Array) -> Array:
        """The sums of all features over a chunk of shape (row, time); shape (moment,)."""
        return np.concatenate([features.sums(z) for features in self.layout])

    def density(self, moments: Moments, covariance: Array) -> Density | None:
        """The density of the leading rows, if it is not Gaussian."""
        return None

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        """The paper's θ_eq in the data's units, for reports."""
        names, scale = self.scaling.names, self.scaling.scale
        means = {f"mean[{name}]": self.scaling.location[i] for i, name in enumerate(names)}
        return means | {
            f"covariance[{names[i]}, {names[j]}]": covariance[i, j] * scale[i] * scale[j]
            for i, j in zip(*np.nonzero(np.triu(covariance)), strict=True)
        }

    def noise_ceilings(self, moments: Moments) -> Array:
        """The most detector noise that leaves each row the moments of some density; shape (column,)."""
        return 0.999 * np.sqrt(self.covariance(moments).diagonal())


class Gaussian(Equilibrium):
    """ρ is the Gaussian with the data's mean and covariance."""

    @cached_property
    def _estimator(self) -> ScoreMatching:
        return ScoreMatching(tuple(range(len(self.scaling.names))))

    @property
    def layout(self) -> tuple[Features, ...]:
        return (self._estimator.features,)

    def covariance(self, moments: Moments) -> Array:
        return self._estimator.features.covariance(moments[self._estimator.features])

    def conjugate(self, row: int) -> Conjugate:
        return self._estimator


class Unconfined(Gaussian):
    """The rows are the increments of free positions. Their covariance follows from the fitted parameters."""

    def kickable(self, row: int) -> bool:
        return False

    def describe(self, moments: Moments, covariance: Array) -> dict[str, float]:
        return {}


class Unknown(Unconfined):
    """The equations fix ρ, not the data. B is then Gaussian, for data and model alike."""

    is_known = False

    @property
    def layout(self) -> tuple[Features, ...]:
        return (Monomials.up_to((0,), 0),)

    def sums(self, z: Array) -> Array:
        return np.array([float(z.shape[1])])

    def covariance(self, moments: Moments) -> Array:
        return np.eye(len(self.scaling.names))
