"""The friction, stiffness and diffusion of a particle, read off its linear model."""

from dataclasses import dataclass

import numpy as np

from bayes_lrpe.support.arrays import Array


@dataclass(frozen=True)
class Mechanics:
    """Which variables of a family's state are a particle's positions and velocities.

    The positions lead the state. Any velocities follow them, and the rest is the bath, which must relax by
    itself. The methods take matrices of the nearest linear model, with shape (..., variable, variable), and
    return (..., position, position) in the same units. Friction and stiffness are in units of kT.

    Attributes
    ----------
    labels
        One for each position.
    has_inertia
        Whether the state holds velocities.
    is_free
        Whether there is no potential.
    is_coupled
        Whether the positions can act on each other. If not, only diagonals are worth quoting.
    """

    labels: tuple[str, ...]
    has_inertia: bool
    is_free: bool
    is_coupled: bool = True

    def stiffness(self, covariance: Array) -> Array:
        """By equipartition, which needs a harmonic potential."""
        n = len(self.labels)
        return np.linalg.inv(covariance[..., :n, :n])

    def total_friction(self, damping: Array) -> Array:
        """The drag per unit mass at a steady velocity, once the bath has settled. It needs inertia."""
        n = len(self.labels)
        return np.linalg.inv(np.linalg.inv(damping[..., n:, n:])[..., :n, :n])

    def diffusion(self, damping: Array, noise: Array) -> Array:
        """The long-time diffusion that the particle would have with no potential.

        Over long times every other variable follows its noise, and passes it on to the positions.
        """
        n = len(self.labels)
        passed = -damping[..., :n, n:] @ np.linalg.inv(damping[..., n:, n:])
        gains = np.concatenate([np.broadcast_to(np.eye(n), (*passed.shape[:-1], n)), passed], axis=-1)
        return gains @ noise @ gains.swapaxes(-1, -2) / 2
