"""Fit reduced stochastic models to equilibrium time series, with error bars that hold under model error."""

from bayes_lrpe.data import Trajectory, read_trajectory
from bayes_lrpe.errors import DataError, FitWarning

from bayes_lrpe import systems
from bayes_lrpe.dynamics import SDE, Chain, Langevin, Linear, Measurement, Overdamped
from bayes_lrpe.fit import fit
from bayes_lrpe.response.measured import measure_response
from bayes_lrpe.result import Fit

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Chain",
    "DataError",
    "Fit",
    "FitWarning",
    "Langevin",
    "Linear",
    "Measurement",
    "Overdamped",
    "Trajectory",
    "fit",
    "measure_response",
    "read_trajectory",
    "systems",
]
