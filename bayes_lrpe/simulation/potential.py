"""Underdamped and overdamped motion in a fitted density, each by a scheme of weak order two."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayes_lrpe.equilibrium.density import Density
from bayes_lrpe.equilibrium.hermite import CUT, HermiteDensity
from bayes_lrpe.equilibrium.maximum_entropy import WALL, PolynomialDensity
from bayes_lrpe.simulation.linear import LinearModel, transition
from bayes_lrpe.simulation.model import Integrator, Model, cast_all, drive
from bayes_lrpe.support.arrays import Array, square_root
from bayes_lrpe.support.compiling import compiled, inlined
from bayes_lrpe.support.lanes import add_dot, filled, load, positive_part, root, store


@dataclass(frozen=True, eq=False)
class LangevinModel(Model):
    """dx = v dt, dv = (Λ ∇log ρ − Γ v) dt + σ dW, by the splitting ABOBA with an exact O step.

    `speed` is each velocity's unit, in units of its position per sample.
    """

    density: Density
    damping: Array
    velocity_variance: Array
    speed: Array

    @cached_property
    def _frequency(self) -> float:
        variance = self.velocity_variance * np.outer(self.speed, self.speed)
        return float(np.sqrt(_largest(variance @ self.density.stiffness())))

    @property
    def rate(self) -> float:
        return max(self._frequency, 0.5 * _largest(self.damping))

    @property
    def settling_time(self) -> float:
        return 2.0 / self._frequency

    def start(self, n: int, rng: np.random.Generator) -> Array:
        velocity = square_root(self.velocity_variance) @ rng.standard_normal((len(self.damping), n))
        return np.vstack([self.density.sample(n, rng), velocity])

    def integrator(self, step: float, dtype: type) -> Integrator:
        size = len(self.damping)
        bath = LinearModel.stationary(self.damping, self.velocity_variance)
        decay, spread = transition(bath.damping, bath.noise, step)
        impulse = (np.eye(size) + decay) @ self.velocity_variance * self.speed * (step / 2)
        matrices = (self.speed * (step / 2), decay, impulse, square_root(spread))
        coefficients = (_field(self.density, dtype), *cast_all(matrices, dtype))
        return Integrator(_langevin, coefficients, size, _work_rows(self.density), dtype)


@dataclass(frozen=True, eq=False)
class OverdampedModel(Model):
    """dx = D ∇log ρ dt + √(2D) dW, by Heun's method, which has weak order two for additive noise."""

    density: Density
    diffusion: Array

    @cached_property
    def rate(self) -> float:  # type: ignore[override]
        return 2.0 * _largest(self.diffusion @ self.density.stiffness())

    @property
    def settling_time(self) -> float:
        return 2.0 / self.rate

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self.density.sample(n, rng)

    def integrator(self, step: float, dtype: type) -> Integrator:
        matrices = (self.diffusion * (step / 2), square_root(2 * step * self.diffusion))
        coefficients = (_field(self.density, dtype), *cast_all(matrices, dtype))
        return Integrator(_overdamped, coefficients, len(self.diffusion), _work_rows(self.density), dtype)


def _largest(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def _work_rows(density: Density) -> int:
    """The gradient and the monomials for `_gradient`, then one spare vector."""
    return 2 * len(density.monomials.rows) + len(density.monomials)


def _field(density: Density, dtype: type) -> tuple[Any, ...]:
    """What `_gradient` needs: the monomials' recipe, two coefficient tables, constants and the form."""
    monomials = density.monomials
    slopes = density.coefficients @ monomials.derivatives
    size = len(slopes)
    if isinstance(density, HermiteDensity):
        table = np.vstack([slopes, density.coefficients])
        gaussian = np.column_stack([density.precision @ density.mean, -density.precision])
        constants = [CUT**2, 0.0]
    else:
        assert isinstance(density, PolynomialDensity)
        table = np.vstack([-slopes, np.zeros(len(monomials))])
        gaussian = np.zeros((size, size + 1))
        constants = [density.problem.radius**2, 6 * WALL]
    used = max(np.flatnonzero(table.any(axis=0))[-1], size) + 1
    tables = cast_all((table[:, :used], gaussian, constants), dtype)
    return (np.ascontiguousarray(monomials.recipe[:used]), *tables, isinstance(density, HermiteDensity))


@inlined
def _gradient(field: tuple[Any, ...], state: Array, work: Array) -> None:
    """Write ∇log ρ at the state's leading rows to the leading rows of `work`, and the monomials after it."""
    recipe, table, gaussian, constants, is_series = field
    size, level, strength = len(gaussian), constants[0], constants[1]
    zero = filled(load(state, 0), 0.0)
    store(work, size, zero + 1.0)
    for term in range(1, len(recipe)):
        store(work, size + term, load(work, size + recipe[term, 0]) * load(state, recipe[term, 1]))
    if is_series:
        series = add_dot(zero, table, size, work, size)
        floored = root(series * series + level)
        for i in range(size):
            store(work, i, add_dot(add_dot(zero, table, i, work, size) / floored, gaussian, i, work, size))
    else:
        square = zero
        for i in range(size):
            square = square + load(state, i) * load(state, i)
        excess = positive_part(square - level)
        for i in range(size):
            store(work, i, add_dot(zero, table, i, work, size) - strength * excess * excess * load(state, i))


@inlined
def _langevin_step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    field, half_step, decay, impulse, amplitude = coefficients
    size, zero = len(decay), filled(load(state, 0), 0.0)
    spare = len(work) - size
    for i in range(size):
        store(state, i, load(state, i) + half_step[i] * load(state, size + i))
    _gradient(field, state, work)
    for i in range(size):
        pushed = add_dot(add_dot(zero, decay, i, state, size), impulse, i, work, 0)
        store(work, spare + i, add_dot(pushed, amplitude, i, normals, 0))
    for i in range(size):
        velocity = load(work, spare + i)
        store(state, size + i, velocity)
        store(state, i, load(state, i) + half_step[i] * velocity)


@inlined
def _overdamped_step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    field, half_drift, amplitude = coefficients
    size = len(state)
    spare = len(work) - size
    _gradient(field, state, work)
    for i in range(size):
        midway = add_dot(add_dot(load(state, i), half_drift, i, work, 0), amplitude, i, normals, 0)
        store(work, spare + i, midway)
        store(state, i, add_dot(midway, half_drift, i, work, 0))
    _gradient(field, state, work)
    for i in range(size):
        store(state, i, add_dot(load(work, spare + i), half_drift, i, work, 0))


@compiled
def _langevin(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_langevin_step, coefficients, job)


@compiled
def _overdamped(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_overdamped_step, coefficients, job)
