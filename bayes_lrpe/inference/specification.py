"""Everything that a user chooses about a fit, as one value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from bayes_lrpe.dynamics import Dynamics, Measurement
from bayes_lrpe.inference.likelihood import MODEL_ERRORS
from bayes_lrpe.inference.problem import Numerics
from bayes_lrpe.inference.sampling import checked_options
from bayes_lrpe.response.statistics import Choices
from bayes_lrpe.support.arguments import checked_count
from bayes_lrpe.support.errors import DataError, unknown_name


@dataclass(frozen=True, eq=False)
class Specification:
    """The arguments of `fit`, checked and grouped by the stage that uses them."""

    dynamics: Dynamics
    measurement: Measurement = field(default_factory=Measurement)
    choices: Choices = field(default_factory=Choices)
    numerics: Numerics = field(default_factory=Numerics)
    bounds: Mapping[str, Any] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    model_error: str = "discrepancy"
    random_seed: int = 0
    sampler: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.model_error not in MODEL_ERRORS:
            raise unknown_name("model_error", self.model_error, MODEL_ERRORS)
        for name in ("bounds", "priors"):
            if not isinstance(getattr(self, name), Mapping):
                raise DataError(f"{name} must be a dictionary by parameter name, such as {{'gamma': ...}}.")
            object.__setattr__(self, name, dict(getattr(self, name)))
        object.__setattr__(self, "sampler", checked_options(self.sampler, KEYWORDS))

    @classmethod
    def from_keywords(cls, dynamics: Dynamics, **keywords: Any) -> "Specification":
        """Group `fit`'s keywords. None means the default, and whatever is left is for the sampler."""
        given = {name: value for name, value in keywords.items() if value is not None}

        def take(kind: Any) -> dict[str, Any]:
            return {f.name: given.pop(f.name) for f in fields(kind) if f.name in given and f.name in KEYWORDS}

        seed = resolved_seed(given.pop("random_seed", None))
        choices, numerics = Choices(**take(Choices)), Numerics(**take(Numerics))
        return cls(dynamics, choices=choices, numerics=numerics, random_seed=seed, **take(cls), sampler=given)


KEYWORDS = [
    *("measurement", "bounds", "priors", "model_error", "random_seed", "executor", "cache", "progressbar"),
    *(f.name for kind in (Choices, Numerics) for f in fields(kind)),
]


def resolved_seed(seed: Any) -> int:
    """A number that can be stored: the one given, or one drawn from a generator or from the system."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return checked_count("random_seed", seed, 0, 2**63 - 1)
