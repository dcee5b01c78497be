"""Overdamped motion of one coordinate whose diffusion coefficient depends on where it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayes_lrpe.equilibrium.splines import grid_table, look_up
from bayes_lrpe.simulation.model import Integrator, drive
from bayes_lrpe.simulation.potential import OverdampedModel, reflect, wall_tables
from bayes_lrpe.support.arrays import Array, cast_all
from bayes_lrpe.support.compiling import compiled, inlined
from bayes_lrpe.support.lanes import filled, load, store

_CELLS = 512
"""Of the kernel's table. Its parabolas then miss a drift that varies over a cell of ρ's by a part in 10⁴."""
_SLOPE_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class VaryingModel(OverdampedModel):
    """dx = (D ∂log ρ + D′) dt + √(2D) dW (Itô), with D(x) = `diffusion` · `shape`(x).

    The scheme is Platen's explicit one of weak order two (Kloeden and Platen, 1992, section 15.1). With a the
    drift, b the noise amplitude, y = x + a h and w the noise of a step,

        x′ = x + ½ (a + a(y + b w)) h + ¼ (b₊ + b₋ + 2b) w + ¼ (b₊ − b₋) (w² − h)/√h,    b± = b(y ± b √h)
    """

    shape: Callable[[Array], Array]

    def diffusion_at(self, points: Array) -> Array:
        return self.diffusion[:, :, None] * self.shape(points[0])

    @property
    def rate(self) -> float:
        """That of the potential where D is largest, or that of D's own variation."""
        (x,), mass = self.density.masses()
        amplitude = np.sqrt(self.diffusion_at(x[None])[0, 0])
        relative = _slope(lambda x: self.density.log_density(x[None]), x) ** 2
        return 2 * float(mass @ (amplitude**2 * (relative + _slope(lambda x: np.log(self.shape(x)), x) ** 2)))

    def integrator(self, step: float, dtype: type) -> Integrator:
        axis = replace(self.density.axes[0], n_cells=_CELLS)
        places = np.array([0.1, 0.5, 0.9])  # inside the cell, since a slope at a wall would be one-sided
        x = (axis.low + axis.width * (np.arange(_CELLS)[:, None] + places)).ravel()
        diffusion = self.diffusion_at(x[None])[0, 0]
        drift = diffusion * _slope(lambda x: self.density.log_density(x[None]) + np.log(self.shape(x)), x)
        values = np.array([drift * step, np.sqrt(2 * diffusion * step)]).reshape(2, _CELLS, 3)
        tables = values @ np.linalg.inv(np.vander(places, increasing=True)).T
        coefficients = (
            *cast_all((grid_table((axis,)), *tables), dtype),
            wall_tables(self.density, self.diffusion, dtype),
        )
        return Integrator(_kernel, coefficients, 1, 3, dtype)


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return (function(x + _SLOPE_STEP) - function(x - _SLOPE_STEP)) / (2 * _SLOPE_STEP)


@inlined
def _step(coefficients: tuple[Any, ...], state: Array, normals: Array, work: Array) -> None:
    """The tables hold a h and b √h."""
    grid, drift, amplitude, walls = coefficients
    x = load(state, 0)
    normal = filled(x, 0.0) + load(normals, 0)
    a, b = look_up(drift, grid, x, work), look_up(amplitude, grid, x, work)
    above, below = look_up(amplitude, grid, x + a + b, work), look_up(amplitude, grid, x + a - b, work)
    noise = (above + below + 2.0 * b) * normal + (above - below) * (normal * normal - 1.0)
    store(state, 0, x + 0.5 * (a + look_up(drift, grid, x + a + b * normal, work)) + 0.25 * noise)
    reflect(walls, state)


@compiled
def _kernel(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_step, coefficients, job)
