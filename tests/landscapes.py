"""Brownian motion in any landscape of one coordinate, as a Markov chain on fine cells.

It shares no code and no method with the package. Its samples and passage times are exact for the chain, which
differs from the diffusion by the square of a cell's width.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

import bayes_lrpe as lr


@njit(cache=True)
def _walk(cumulative, first, levels):
    cells = np.empty(len(levels), np.int64)
    for t, level in enumerate(levels):
        first = cells[t] = min(np.searchsorted(cumulative[first], level), len(cumulative) - 1)
    return cells


@dataclass(frozen=True)
class Chain:
    """`potential` is in kT. The ends reflect, unless it is periodic."""

    potential: object
    diffusion: object
    low: float
    high: float
    dt: float
    is_periodic: bool = False
    n_cells: int = 640

    @property
    def width(self):
        return (self.high - self.low) / self.n_cells

    @cached_property
    def x(self):
        return self.low + self.width * (np.arange(self.n_cells) + 0.5)

    @cached_property
    def mass(self):
        weights = np.exp(-self.potential(self.x))
        return weights / weights.sum()

    @cached_property
    def transitions(self):
        left = np.arange(self.n_cells if self.is_periodic else self.n_cells - 1)
        right, root = (left + 1) % self.n_cells, np.sqrt(self.mass)
        generator = np.zeros((self.n_cells, self.n_cells))
        generator[left, right] = generator[right, left] = self.diffusion(self.x[left] + self.width / 2)
        generator -= np.diag(generator @ root / root)
        rates, modes = np.linalg.eigh(generator / self.width**2)
        return np.maximum((modes * np.exp(rates * self.dt)) @ modes.T * root / root[:, None], 0.0)

    def path(self, n, seed):
        rng = np.random.default_rng(seed)
        cells = _walk(self.transitions.cumsum(axis=1), rng.choice(self.n_cells, p=self.mass), rng.random(n))
        return self.x[cells] + self.width * rng.uniform(-0.5, 0.5, n)

    def record(self, n, seed):
        periods = {"x": self.high - self.low} if self.is_periodic else None
        return lr.Trajectory(self.path(n, seed), self.dt, periods=periods)

    def passage_time(self, start, end):
        """The mean first passage to `end` from each cell, averaged over the first entries into `start`."""
        in_start, in_end = ((low < self.x) & (self.x < high) for low, high in (start, end))
        identity, between = np.eye(self.n_cells), ~in_start & ~in_end
        times = np.linalg.solve(identity - self.transitions * ~in_end, np.full(self.n_cells, self.dt))
        after_end = np.linalg.solve((identity - self.transitions * between).T, self.mass * in_end)
        entries = after_end @ self.transitions * in_start
        return entries @ times / entries.sum()


def constant(value):
    return lambda x: value + 0 * x


def wells(barrier, dt=0.005, diffusion=None):
    """U = barrier (x² − 1)², with D = 1 unless it is given."""
    reach = np.sqrt(1 + np.sqrt(22 / barrier))
    return Chain(lambda x: barrier * (x * x - 1) ** 2, diffusion or constant(1.0), -reach, reach, dt)


def torsion(dt=0.05, diffusion=None):
    """Three unequal wells on a circle, with D = 0.3 unless it is given."""
    return Chain(
        lambda x: 1.5 * np.cos(3 * x) + 0.7 * np.sin(x), diffusion or constant(0.3), -np.pi, np.pi, dt, True
    )


def wavy(x):
    """A D(x) that varies threefold across the wells."""
    return 1 + 0.5 * np.sin(2 * x)
