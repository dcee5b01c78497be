"""What the measured response needs from an estimate of the conjugate variable B = −∇ log ρ."""

from abc import ABC, abstractmethod

from bayes_lrpe.equilibrium.polynomials import Monomials
from bayes_lrpe.support.arrays import Array


class Score(ABC):
    """A fitted −∂ log ρ, as weights on features, so that the jackknife can refit it without the data."""

    @abstractmethod
    def features(self, z: Array) -> Array:
        """Features on a record of shape (row, time); shape (feature, time)."""

    @abstractmethod
    def weights(self, variable: int, moments: Array) -> Array:
        """Weights for one variable, refitted to each row of nearby `moments`; shape (fit, feature)."""


class NonlinearScore(Score):
    """A score whose features themselves move with the moments. The jackknife linearises them."""

    @abstractmethod
    def sensitivity(self, variable: int, z: Array) -> Array:
        """Derivative of the score along each of `changes`' columns; shape (direction, time)."""

    @abstractmethod
    def changes(self, moments: Array) -> Array:
        """How far each row of nearby `moments` moves in each direction; shape (fit, direction)."""


class Conjugate(ABC):
    """A way to estimate the score from monomial moments. Equal values share their work."""

    @property
    @abstractmethod
    def monomials(self) -> Monomials:
        """The monomials whose moments determine the score."""

    @property
    def normalised(self) -> bool:
        """Whether to rescale B so that E[x B] = 1, as it is for the true score."""
        return True

    @abstractmethod
    def fit(self, moments: Array) -> Score:
        """Fit the score to the means of `monomials`."""
