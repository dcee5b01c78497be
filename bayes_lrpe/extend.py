"""What it takes to write a reduced model outside the package. `examples/own_model.py` uses all of it."""

from bayes_lrpe.data.record import Channel
from bayes_lrpe.dynamics.base import Dynamics, Family
from bayes_lrpe.dynamics.defaults import Defaults
from bayes_lrpe.dynamics.equilibria import Gaussian
from bayes_lrpe.dynamics.parameters import Entries
from bayes_lrpe.dynamics.state import State
from bayes_lrpe.simulation.custom import Equations

__all__ = ["Channel", "Defaults", "Dynamics", "Entries", "Equations", "Family", "Gaussian", "State"]
