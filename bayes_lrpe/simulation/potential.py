"""Underdamped and overdamped motion in a fitted density, each by a scheme of weak order two."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_lrpe.equilibrium.density import Density, write_force
from bayes_lrpe.simulation.linear import LinearModel, transition
from bayes_lrpe.simulation.model import Integrator, Model, drive
from bayes_lrpe.support.arrays import Array, cast_all, square_root
from bayes_lrpe.support.compiling import compiled, inlined
from bayes_lrpe.support.lanes import add_dot, filled, load, positive_part, store

_SETTLING = 2.0
"""The starting points already follow ρ. This many of the fastest times take them off its quadrature nodes."""
_SLOWEST = 1e-3
"""A model that is slower than this, per sample, or that stands still, settles no longer for it."""


@dataclass(frozen=True, eq=False)
class LangevinModel(Model):
    """dx = v dt, dv = (Λ ∇log ρ − Γ v) dt + σ dW, by the splitting ABOBA with an exact O step.

    `speed` is each velocity's unit, in units of its position per sample.
    """

    density: Density
    damping: Array
    velocity_variance: Array
    speed: Array

    precision = "double"  # inertia in two wells is chaotic, and would amplify the rounding

    @cached_property
    def _frequency(self) -> float:
        variance = self.velocity_variance * np.outer(self.speed, self.speed)
        return float(np.sqrt(_largest(variance @ self.density.stiffness())))

    @property
    def rate(self) -> float:
        return max(self._frequency, 0.5 * _largest(self.damping))

    @property
    def settling_time(self) -> float:
        return _SETTLING / max(self._frequency, _SLOWEST)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        velocity = square_root(self.velocity_variance) @ rng.standard_normal((len(self.damping), n))
        return np.vstack([self.density.sample(n, rng), velocity])

    def integrator(self, step: float, dtype: type) -> Integrator:
        size = len(self.damping)
        bath = LinearModel.stationary(self.damping, self.velocity_variance)
        decay, spread = transition(bath.damping, bath.noise, step)
        impulse = (np.eye(size) + decay) @ self.velocity_variance * self.speed * (step / 2)
        matrices = (self.speed * (step / 2), decay, impulse, square_root(spread))
        field = self.density.field(dtype)
        walls = wall_tables(self.density, self.velocity_variance, dtype)
        return Integrator(
            _langevin, (field, walls, *cast_all(matrices, dtype)), size, field.n_work + size, dtype
        )


@dataclass(frozen=True, eq=False)
class OverdampedModel(Model):
    """dx = D ∇log ρ dt + √(2D) dW, by Heun's method, which has weak order two for additive noise."""

    density: Density
    diffusion: Array

    def diffusion_at(self, points: Array) -> Array:
        """D at points of shape (variable, n); shape (variable, variable, n or 1)."""
        return self.diffusion[:, :, None]

    @property
    def rate(self) -> float:
        return 2.0 * _largest(self.diffusion @ self.density.stiffness())

    @property
    def settling_time(self) -> float:
        return _SETTLING / max(self.rate, _SLOWEST)

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self.density.sample(n, rng)

    def integrator(self, step: float, dtype: type) -> Integrator:
        matrices = (self.diffusion * (step / 2), square_root(2 * step * self.diffusion))
        field, size = self.density.field(dtype), len(self.diffusion)
        walls = wall_tables(self.density, self.diffusion, dtype)
        return Integrator(
            _overdamped, (field, walls, *cast_all(matrices, dtype)), size, field.n_work + size, dtype
        )


def _largest(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def wall_tables(density: Density, metric: Array, dtype: type) -> tuple[Array, Array, Array]:
    """The variables with walls, their ends (wall, 2), and the direction of reflection (wall, variable).

    ρ stays stationary if that direction is `metric`, the covariance of a step, times the wall's normal.
    """
    rows = np.array(density.walls, dtype=np.int64)
    ends = np.array([(density.axes[row].low, density.axes[row].high) for row in rows]).reshape(-1, 2)
    directions = metric[rows] / np.maximum(metric[rows, rows], 1e-300)[:, None]
    return rows, np.ascontiguousarray(ends, dtype), np.ascontiguousarray(directions, dtype)


@inlined
def _overshoot(x: Any, ends: Array, wall: int) -> Any:
    return positive_part(x - ends[wall, 1]) - positive_part(ends[wall, 0] - x)


@inlined
def reflect(walls: tuple[Array, Array, Array], state: Array) -> None:
    """Mirror the positions that have passed a wall. At a wall, the schemes have weak order one."""
    rows, ends, directions = walls
    for wall in range(len(rows)):
        beyond = _overshoot(load(state, rows[wall]), ends, wall)
        for i in range(directions.shape[1]):
            store(state, i, load(state, i) - (beyond + beyond) * directions[wall, i])


@inlined
def bounce(walls: tuple[Array, Array, Array], state: Array) -> None:
    """The same with inertia: the velocities, which follow the positions in `state`, turn too."""
    rows, ends, directions = walls
    size = directions.shape[1]
    for wall in range(len(rows)):
        x = load(state, rows[wall])
        beyond = _overshoot(x, ends, wall)
        store(state, rows[wall], x - (beyond + beyond))
        turning = 2.0 * load(state, size + rows[wall]) * beyond * beyond / (beyond * beyond + 1e-30)
        for i in range(size):
            store(state, size + i, load(state, size + i) - turning * directions[wall, i])


@inlined
def _langevin_step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    field, walls, half_step, decay, impulse, amplitude = coefficients
    size, zero = len(decay), filled(load(state, 0), 0.0)
    spare = len(work) - size
    for i in range(size):
        store(state, i, load(state, i) + half_step[i] * load(state, size + i))
    bounce(walls, state)
    write_force(field, state, work)
    for i in range(size):
        pushed = add_dot(add_dot(zero, decay, i, state, size), impulse, i, work, 0)
        store(work, spare + i, add_dot(pushed, amplitude, i, normals, 0))
    for i in range(size):
        velocity = load(work, spare + i)
        store(state, size + i, velocity)
        store(state, i, load(state, i) + half_step[i] * velocity)
    bounce(walls, state)


@inlined
def _overdamped_step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    field, walls, half_drift, amplitude = coefficients
    size = len(state)
    spare = len(work) - size
    write_force(field, state, work)
    for i in range(size):
        midway = add_dot(add_dot(load(state, i), half_drift, i, work, 0), amplitude, i, normals, 0)
        store(work, spare + i, midway)
        store(state, i, add_dot(midway, half_drift, i, work, 0))
    write_force(field, state, work)
    for i in range(size):
        store(state, i, add_dot(load(work, spare + i), half_drift, i, work, 0))
    reflect(walls, state)


@compiled
def _langevin(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_langevin_step, coefficients, job)


@compiled
def _overdamped(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_overdamped_step, coefficients, job)
