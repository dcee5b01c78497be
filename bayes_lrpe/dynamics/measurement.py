"""What the instrument does to the signal."""

import math
from dataclasses import dataclass
from numbers import Real

from bayes_lrpe.support.errors import DataError


@dataclass(frozen=True)
class Measurement:
    """The instrument's effects, which are applied to the model before it is compared with the data.

    Parameters
    ----------
    noise
        Whether each sample carries white detector noise. Its standard deviation is fitted, as `noise`.
    exposure
        The time over which each sample is averaged, from 0 to `dt`.
    """

    noise: bool = False
    exposure: float = 0.0

    def __post_init__(self) -> None:
        if self.noise not in (True, False):
            raise DataError(f"noise must be True or False, not {self.noise!r}: its size is fitted.")
        if not isinstance(self.exposure, Real) or not 0 <= self.exposure < math.inf:
            raise DataError(f"exposure must be a time of zero or more, not {self.exposure!r}.")

        object.__setattr__(self, "noise", bool(self.noise))
        object.__setattr__(self, "exposure", float(self.exposure))

    def __bool__(self) -> bool:
        return bool(self.noise or self.exposure)
