"""What to try when a model misses the response."""

from bayes_lrpe.dynamics import Chain, Dynamics, Langevin, Overdamped
from bayes_lrpe.dynamics.bath import MOST_HIDDEN
from bayes_lrpe.dynamics.potentials import Particle


def next_model(dynamics: Dynamics) -> str:
    """The smallest step to a richer model."""
    if isinstance(dynamics, Particle) and dynamics.dimension > 1:
        return "Try each position by itself, with memory=1."
    if isinstance(dynamics, Langevin) and dynamics.modes > 1:
        return f"Try modes={dynamics.modes + 1}."
    if not isinstance(dynamics, Particle | Chain):
        return "Try a model with more variables, or Langevin with memory=1 for one position."
    if isinstance(dynamics, Overdamped) and dynamics.diffusion == "spline":
        return "Try memory=1 with diffusion='constant'."
    if dynamics.memory == MOST_HIDDEN:
        return "More memory is not the cure: a slow variable may be missing from the model."
    inertia = ", or Langevin if the motion is smooth" if isinstance(dynamics, Overdamped) else ""
    return f"Try memory={dynamics.memory + 1}{inertia}."
