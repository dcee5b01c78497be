"""Evenly sampled time series, and the readers that make them from files."""

from bayes_lrpe.data.reading import read_trajectory
from bayes_lrpe.data.trajectory import Trajectory

__all__ = ["Trajectory", "read_trajectory"]
