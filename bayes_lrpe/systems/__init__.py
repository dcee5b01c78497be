"""The paper's full dynamics: sources of data, and of the true response to compare a prediction with."""

from bayes_lrpe.systems.fast_slow import FastSlow
from bayes_lrpe.systems.kuramoto_sivashinsky import KuramotoSivashinsky
from bayes_lrpe.systems.lennard_jones import LennardJonesChain

__all__ = ["FastSlow", "KuramotoSivashinsky", "LennardJonesChain"]
