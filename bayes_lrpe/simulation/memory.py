"""One position in a fitted density, with hidden variables that carry the memory of its friction.

In both schemes the linear part is exact, so its noise obeys the fluctuation–dissipation relation at any step.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from bayes_lrpe.equilibrium.density import Density, write_force
from bayes_lrpe.simulation.linear import LinearModel, transition
from bayes_lrpe.simulation.model import Integrator, Model, drive
from bayes_lrpe.simulation.potential import LangevinModel, OverdampedModel, bounce, reflect, wall_tables
from bayes_lrpe.support.arrays import Array, cast_all, square_root
from bayes_lrpe.support.compiling import compiled, inlined
from bayes_lrpe.support.lanes import add_dot, filled, load, store


@dataclass(frozen=True, eq=False)
class InertialModel(Model):
    """dx = `speed` · v dt, and (v, hidden) obeys the `bath` with the force Λ ∇log ρ on v, by ABOBA.

    Single precision is enough. Its fits follow paths so long that any two nodes' noise is independent anyway.
    """

    density: Density
    bath: LinearModel
    speed: float

    @cached_property
    def _plain(self) -> LangevinModel:
        damping, variance = self.bath.damping[:1, :1], self.bath.covariance[:1, :1]
        return LangevinModel(self.density, damping, variance, np.array([self.speed]))

    @property
    def rate(self) -> float:
        """Slow memory adds the stiffness K(0), and fast memory acts as a friction."""
        damping = self.bath.damping
        height = -damping[0, 1:] @ damping[1:, 0]
        friction = -damping[0, 1:] @ np.linalg.solve(damping[1:, 1:], damping[1:, 0])
        return float(np.hypot(self._plain.rate, min(np.sqrt(height), friction / 2)))

    @property
    def settling_time(self) -> float:
        return self._plain.settling_time

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return np.vstack([self._plain.start(n, rng), rng.standard_normal((len(self.bath.damping) - 1, n))])

    def integrator(self, step: float, dtype: type) -> Integrator:
        size, variance = len(self.bath.damping), self.bath.covariance[:1, :1]
        decay, spread = transition(self.bath.damping, self.bath.noise, step)
        half_step = np.array([self.speed * step / 2])
        impulse = (np.eye(size) + decay)[:, 0] * variance[0, 0] * half_step
        matrices = cast_all((half_step, decay, impulse, _root(spread)), dtype)
        field, walls = self.density.field(dtype), wall_tables(self.density, variance, dtype)
        return Integrator(_inertial, (field, walls, *matrices), size, field.n_work + size, dtype)


@dataclass(frozen=True, eq=False)
class ViscoelasticModel(Model):
    """dX = `mobility` · (∇log ρ(x), −hidden) dt + noise, by Heun's method on the force alone."""

    density: Density
    mobility: Array

    @cached_property
    def _plain(self) -> OverdampedModel:
        return OverdampedModel(self.density, self.mobility[:1, :1])

    @property
    def rate(self) -> float:
        return self._plain.rate

    @property
    def settling_time(self) -> float:
        return self._plain.settling_time

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return np.vstack([self._plain.start(n, rng), rng.standard_normal((len(self.mobility) - 1, n))])

    def integrator(self, step: float, dtype: type) -> Integrator:
        size, noise = len(self.mobility), self.mobility + self.mobility.T
        damping = np.column_stack([np.zeros(size), self.mobility[:, 1:]])
        decay, spread = transition(damping, noise, step)
        forced = np.zeros((size + 1, size + 1))  # a constant force is one more variable
        forced[:size] = np.column_stack([-damping, self.mobility[:, 0]])
        matrices = cast_all((decay, expm(forced * step)[:size, size] / 2, _root(spread)), dtype)
        field, walls = self.density.field(dtype), wall_tables(self.density, noise, dtype)
        return Integrator(_viscoelastic, (field, walls, *matrices), size, field.n_work + size, dtype)


def _root(covariance: Array) -> Array:
    """A square root that is accurate for variables of very different sizes."""
    sizes = np.sqrt(covariance.diagonal())
    return sizes[:, None] * square_root(covariance / np.outer(sizes, sizes))


@inlined
def _inertial_step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    field, walls, half_step, decay, impulse, amplitude = coefficients
    size, zero = len(decay), filled(load(state, 0), 0.0)
    spare = len(work) - size
    store(state, 0, load(state, 0) + half_step[0] * load(state, 1))
    bounce(walls, state)
    write_force(field, state, work)
    for i in range(size):
        pushed = add_dot(zero, decay, i, state, 1) + impulse[i] * load(work, 0)
        store(work, spare + i, add_dot(pushed, amplitude, i, normals, 0))
    for i in range(size):
        store(state, 1 + i, load(work, spare + i))
    store(state, 0, load(state, 0) + half_step[0] * load(state, 1))
    bounce(walls, state)


@inlined
def _viscoelastic_step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    field, walls, decay, half_drift, amplitude = coefficients
    size, zero = len(decay), filled(load(state, 0), 0.0)
    spare = len(work) - size
    write_force(field, state, work)
    for i in range(size):
        pushed = add_dot(zero, decay, i, state, 0) + half_drift[i] * load(work, 0)
        store(work, spare + i, add_dot(pushed, amplitude, i, normals, 0))
    store(state, 0, load(work, spare) + half_drift[0] * load(work, 0))
    write_force(field, state, work)
    for i in range(size):
        store(state, i, load(work, spare + i) + half_drift[i] * load(work, 0))
    reflect(walls, state)


@compiled
def _inertial(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_inertial_step, coefficients, job)


@compiled
def _viscoelastic(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_viscoelastic_step, coefficients, job)
