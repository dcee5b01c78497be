"""The generator of an overdamped model in one or two coordinates, solved without noise.

L f = ∇·(ρ D ∇f)/ρ is symmetric under ρ. In a basis of splines φ, Galerkin's method gives its eigenfunctions
from E[∇φᵀ D ∇φ] v = λ E[φ φᵀ] v. Reflecting and periodic ends need no further condition.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bayes_lrpe.equilibrium.splines import Splines
from bayes_lrpe.simulation.potential import OverdampedModel
from bayes_lrpe.support.arrays import Array

_DEEPEST = 30.0
"""The potential is cut off this many kT above its minimum, to keep the basis regular."""
_RIDGE = 1e-11
"""Added to the basis' correlations, which a steep potential makes nearly singular."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The rates λ (mode,) and the eigenfunctions, as `modes` (spline, mode) that are orthonormal under ρ.

    `mass` is the probability of each quadrature node of `splines`. The first mode is the constant.
    """

    splines: Splines
    mass: Array
    rates: Array
    modes: Array

    @classmethod
    def of(cls, model: OverdampedModel, splines: Splines) -> "Spectrum":
        """Solve the eigenproblem in the basis `splines`."""
        nodes, weights = splines.quadrature
        log_density = model.density.log_density(nodes)
        mass = weights * np.exp(np.maximum(log_density - log_density.max(), -_DEEPEST))
        mass /= mass.sum()
        diffusion, variables = model.diffusion_at(nodes), range(len(nodes))
        stiffness = sum(splines.gram(mass * diffusion[i, j], i, j) for i in variables for j in variables)
        gram = splines.gram(mass)
        scale = 1 / np.sqrt(gram.diagonal())
        scales = np.outer(scale, scale)
        correlations = gram * scales + _RIDGE * np.eye(len(gram))
        rates, modes = linalg.eigh(stiffness * scales, correlations, check_finite=False)
        return cls(splines, mass, np.maximum(rates, 0.0), scale[:, None] * modes)

    @property
    def nodes(self) -> Array:
        """Shape (variable, node)."""
        return self.splines.quadrature[0]

    def amplitudes(self, values: Array) -> Array:
        """E[f · mode] for functions with `values` (function, node); shape (function, mode)."""
        return self.splines.totals(self.mass * values) @ self.modes

    def passage(self, start: Array, end: Array) -> tuple[float, float]:
        """The share of the samples at which the last state seen is the start, and the arrivals per sample.

        `start` and `end` are the chances of being seen in each, at the nodes. The chance h of being seen in
        `end` first, from the next sample on, solves h = P[end + (1 − start − end) h] with P = exp(L). Since
        the model is reversible, it is also the chance of having been seen there last.
        """
        either = self.modes.T @ self.splines.gram(self.mass * (start + end)) @ self.modes
        in_start, in_end = self.amplitudes(np.array([start, end]))
        decay = np.exp(-self.rates)
        h = np.linalg.solve(np.diag(-np.expm1(-self.rates)) + decay[:, None] * either, decay * in_end)
        chance = self.splines.on_nodes(self.modes @ h)
        last_in_end = self.mass @ (end + (1 - start - end) * chance)
        return float(1 - last_in_end), float(in_start @ h)
