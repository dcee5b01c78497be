"""The reduced models, one per file, behind the protocol in `base`."""

from bayes_lrpe.dynamics.base import Dynamics
from bayes_lrpe.dynamics.chain import Chain
from bayes_lrpe.dynamics.langevin import Langevin
from bayes_lrpe.dynamics.linear import Linear
from bayes_lrpe.dynamics.measurement import Measurement
from bayes_lrpe.dynamics.overdamped import Overdamped
from bayes_lrpe.dynamics.sde import SDE

__all__ = ["SDE", "Chain", "Dynamics", "Langevin", "Linear", "Measurement", "Overdamped"]
