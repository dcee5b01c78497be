"""Whether the density that a model fits has the shape of the record's histogram."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayes_lrpe.dynamics.base import Family
from bayes_lrpe.dynamics.potentials import Particle, positions_density
from bayes_lrpe.equilibrium.features import Moments
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError

MISPLACED_LIMIT = 0.01
"""A density may put this share of the samples in the wrong bin. A missed well is rarely smaller."""
_BINS, _BLOCKS = 24, 20
_CHANCE = 4.0
"""In standard errors of a bin: of 24 bins, each known from 20 blocks, one exceeds it in 2% of records."""
_NOISE_SHARES = np.linspace(0.0, 0.9, 10)


def misplaced_share(family: Family[Any], moments: Moments, sample: Array) -> tuple[float, str] | None:
    """The share of `sample` (row, time) that ρ puts in the wrong bin, beyond chance, and the worst column.

    It is None unless the model has a potential that a spline could replace. With detector noise, it is the
    least over the levels of noise.
    """
    dynamics, equilibrium = family.dynamics, family.equilibrium
    if not isinstance(dynamics, Particle) or dynamics.is_free or dynamics.dimension > 2:
        return None
    if family.state.variable_behind(0) is None:  # a sum of modes
        return None
    n, results = dynamics.dimension, []
    histograms = [_histogram(sample[:n], row) for row in range(n)]
    for share in _NOISE_SHARES if family.measurement.noise else [0.0]:
        noise = (share * equilibrium.noise_ceilings(moments)) ** 2
        try:
            density = positions_density(
                equilibrium, moments, equilibrium.covariance(moments) - np.diag(noise), n
            )
        except (DataError, np.linalg.LinAlgError):
            continue
        nodes, mass = density.masses()
        shares = []
        for x, variance, (edges, counted, errors) in zip(nodes, noise, histograms, strict=False):
            spacing = np.ptp(x) / len(x) ** (1 / n)  # each node stands for its cell
            below = ndtr((edges[:, None] - x) / np.sqrt(variance + spacing**2 / 4)) @ mass
            expected = np.diff(below, prepend=0.0, append=1.0)
            shares.append(np.maximum(np.abs(counted - expected) - _CHANCE * errors, 0.0).sum())
        results.append((float(max(shares)), family.scaling.names[int(np.argmax(shares))]))
    return min(results, default=None)


def _histogram(positions: Array, row: int) -> tuple[Array, Array, Array]:
    """The inner edges, each bin's share, and its standard error once the mean and variance are given.

    Every density here fits those two, and with them the slow wandering between two wells.
    """
    x = positions[row]
    levels = np.unique(x)
    low, high = np.quantile(x, [0.001, 0.999])
    wanted = np.linspace(low, high, _BINS + 1)[1:-1]
    above = np.unique(np.clip(np.searchsorted(levels, wanted), 1, len(levels) - 1))
    edges = (levels[above - 1] + levels[above]) / 2  # never on one of a digitiser's levels
    blocks = np.array_split(x, _BLOCKS)
    shares = np.array(
        [np.bincount(np.searchsorted(edges, b), minlength=len(edges) + 1) / len(b) for b in blocks]
    )
    design = np.array([[1.0, block.mean(), np.mean(block**2)] for block in blocks])
    scatter = ((shares - design @ np.linalg.lstsq(design, shares)[0]) ** 2).sum(axis=0) / (_BLOCKS - 3)
    counted = shares.mean(axis=0)
    return edges, counted, np.sqrt(np.maximum(scatter / _BLOCKS, (counted + 1 / len(x)) / len(x)))
