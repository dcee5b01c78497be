"""The region of the coordinates on which a surrogate is valid."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_lrpe.dynamics.space import Space
from bayes_lrpe.support.arrays import Array

HALF_WIDTH = 6.0
"""In standard errors. A posterior then sits well inside, even if it is skewed."""
_LEAST_REACH, _MOST_REACH = 1e-7, 3.0
"""In `Space.spread`. A narrower box would show only round-off, and no polynomial would fit a wider one."""
_MOST_SKEW = 2.0
"""How much more room there may be above than below. An even box in the logarithm would have no such limit."""
_BESIDE = 0.25
"""In standard deviations of the draws, so a narrow posterior near the face of a wide box is not beside it."""


@dataclass(frozen=True, eq=False)
class Box:
    """Coordinates between `low` and `high`. A point's *position* in it runs from −1 to 1."""

    low: Array
    high: Array

    @classmethod
    def around(cls, space: Space, centre: Array, se: Array, half_width: float = HALF_WIDTH) -> "Box":
        """`half_width` standard errors each way, within the limits and within a few `Space.spread`.

        A response flattens as a rate grows, so a positive coordinate gets more room above than below.
        """
        spread = space.spread(centre)
        reach = np.clip(half_width * se, _LEAST_REACH * spread, _MOST_REACH * spread)
        ratio = reach / spread
        above = reach * np.where(space.limits[0] >= 0, np.minimum(np.expm1(ratio) / ratio, _MOST_SKEW), 1.0)
        return cls(centre - reach, centre + above).within(space)

    def within(self, space: Space) -> "Box":
        """The part that the space allows."""
        return Box(np.maximum(self.low, space.limits[0]), np.minimum(self.high, space.limits[1]))

    @property
    def centre(self) -> Array:
        """The middle."""
        return (self.low + self.high) / 2

    @property
    def radius(self) -> Array:
        """Half of each side."""
        return (self.high - self.low) / 2

    def position(self, u: Any) -> Any:
        """From coordinates to positions."""
        return (u - self.centre) / self.radius

    def coordinates(self, position: Array) -> Array:
        """From positions to coordinates."""
        return np.clip(self.centre + self.radius * position, self.low, self.high)

    def contains(self, other: "Box") -> bool:
        """Whether `other` lies inside."""
        return bool(np.all(self.low <= other.low) and np.all(other.high <= self.high))

    def crowding(self, draws: Array) -> Array:
        """The share of `draws` (draw, coordinate) beside each face; shape (2, coordinate), low then high."""
        margin = _BESIDE * draws.std(axis=0)
        return np.array([draws < self.low + margin, draws > self.high - margin]).mean(axis=1)

    def open_faces(self, space: Space) -> Array:
        """Which faces could move outwards; shape (2, coordinate)."""
        return np.array([self.low > space.limits[0], self.high < space.limits[1]])

    def widened(self, faces: Array, space: Space) -> "Box":
        """Move each of `faces` outwards by the box's own width."""
        below, above = np.where(faces, 2 * self.radius, 0.0)
        return Box(self.low - below, self.high + above).within(space)
