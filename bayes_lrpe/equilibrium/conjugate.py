"""What the measured response needs from an estimate of the conjugate variable B = −∇ log ρ."""

from abc import ABC, abstractmethod

from bayes_lrpe.equilibrium.features import Features
from bayes_lrpe.support.arrays import Array


class Score(ABC):
    """A fitted −∂ log ρ = Σ_k w_k b_k(z), so that the jackknife can refit the weights without the data."""

    @abstractmethod
    def basis(self, z: Array) -> Array:
        """The functions b on a record of shape (row, time); shape (function, time)."""

    @abstractmethod
    def weights(self, variable: int, means: Array) -> Array:
        """w for one variable, refitted to each of nearby `means` (fit, feature); shape (fit, function)."""


class NonlinearScore(Score):
    """A score whose basis itself moves with the means. The jackknife linearises it."""

    @abstractmethod
    def sensitivity(self, variable: int, z: Array) -> Array:
        """The derivative of the score along each of `changes`' columns; shape (direction, time)."""

    @abstractmethod
    def changes(self, means: Array) -> Array:
        """How far each of nearby `means` (fit, feature) moves in each direction; shape (fit, direction)."""


class Conjugate(ABC):
    """A way to estimate the score from the means of some features. Equal values share their work."""

    is_confining = True
    """Whether ρ vanishes at both ends of a line, without which E[x B] is not one."""

    @property
    @abstractmethod
    def features(self) -> Features:
        """The features whose means determine the score."""

    @property
    def normalised(self) -> bool:
        """Whether to rescale B so that E[x B] = 1, as it is for the true score."""
        return True

    @abstractmethod
    def fit(self, means: Array) -> Score:
        """Fit the score to the means of `features`; shape (feature,)."""
