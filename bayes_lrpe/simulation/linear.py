"""Linear dynamics: the exact scheme, and the closed form of what an instrument records."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm

from bayes_lrpe.simulation.model import Integrator, Model, drive
from bayes_lrpe.support.arrays import Array, square_root
from bayes_lrpe.support.compiling import compiled, inlined
from bayes_lrpe.support.lanes import add_dot, filled, load, store


@dataclass(frozen=True, eq=False)
class LinearModel(Model):
    """dX = −damping · X dt + dW, where dW has covariance `noise` · dt.

    `covariance` is the stationary one. A freely diffusing coordinate has none: its rows are zero, and
    only its increments mean anything.
    """

    damping: Array
    covariance: Array
    noise: Array

    @classmethod
    def stationary(cls, damping: Array, covariance: Array) -> "LinearModel":
        """The model whose noise keeps `covariance` stationary."""
        product = damping @ covariance
        return cls(damping, covariance, product + product.T)

    @property
    def rate(self) -> float:
        return 0.0

    @property
    def settling_time(self) -> float:
        return 0.0

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return square_root(self.covariance) @ rng.standard_normal((len(self.damping), n))

    def integrator(self, step: float, dtype: type) -> Integrator:
        """The exact scheme, in double precision because free coordinates grow without bound."""
        propagator, spread = transition(self.damping, self.noise, step)
        size = len(propagator)
        coefficients = (np.ascontiguousarray(propagator), square_root(spread))
        return Integrator(_kernel, coefficients, size, size, np.float64)

    def recorded_covariance(
        self, readout: Array, lags: Array, exposure: float = 0.0, differenced: bool = False
    ) -> Array:
        """Cov(y_k, y_0) at whole `lags`; shape (lag, column, column).

        y is `readout` · X averaged over the last `exposure` of each frame, or its increments.
        """
        if not exposure and not differenced:
            return readout @ _powers(expm(-self.damping), lags, self.covariance @ readout.T)
        propagator, spread = self._frame(readout, exposure)
        size, columns = len(self.damping), len(readout)
        output = np.eye(len(propagator))[size : size + columns]
        if differenced:
            output = output - np.eye(len(propagator))[size + columns :]
        covariance = np.zeros_like(propagator)
        covariance[:size, :size] = self.covariance
        for _ in range(2):  # fill both frames
            covariance = propagator @ covariance @ propagator.T + spread
        return output @ _powers(propagator, lags, covariance @ output.T)

    def _frame(self, readout: Array, exposure: float) -> tuple[Array, Array]:
        """One sampling step of the chain (state, this frame, the frame before)."""
        size, columns = len(self.damping), len(readout)
        propagator, spread = transition(self.damping, self.noise, 1.0 - exposure)
        if exposure:
            damping, noise = np.zeros((2, size + columns, size + columns))
            damping[:size, :size], damping[size:, :size] = self.damping, -readout / exposure
            noise[:size, :size] = self.noise
            shutter, added = transition(damping, noise, exposure)
            shutter = shutter[:, :size]
        else:
            shutter, added = np.vstack([np.eye(size), readout]), np.zeros((size + columns,) * 2)
        full, full_spread = np.zeros((2, size + 2 * columns, size + 2 * columns))
        full[: size + columns, :size] = shutter @ propagator
        full[size + columns :, size : size + columns] = np.eye(columns)
        full_spread[: size + columns, : size + columns] = shutter @ spread @ shutter.T + added
        return full, full_spread


def transition(damping: Array, noise: Array, time: float) -> tuple[Array, Array]:
    """The propagator and the covariance gained over `time`.

    Van Loan's exponential holds exp(+damping · t), so it is taken over a short time and then doubled.
    """
    size = len(damping)
    doublings = int(np.ceil(np.log2(max(np.abs(damping).sum(axis=1).max() * time, 1.0))))
    block = np.zeros((2 * size, 2 * size))
    block[:size, :size], block[:size, size:], block[size:, size:] = damping, noise, -damping.T
    exponential = expm(block * (time / 2**doublings))
    propagator = exponential[size:, size:].T
    spread = propagator @ exponential[:size, size:]
    for _ in range(doublings):
        spread = spread + propagator @ spread @ propagator.T
        propagator = propagator @ propagator
    return propagator, 0.5 * (spread + spread.T)


def _powers(matrix: Array, exponents: Array, start: Array) -> Array:
    """matrix^k · start for each k, by repeated squaring."""
    out, square = np.repeat(start[None], len(exponents), axis=0), matrix
    for bit in range(int(exponents.max()).bit_length()):
        out = np.where((exponents & (1 << bit))[:, None, None], square @ out, out)
        square = square @ square
    return out


@inlined
def _step(coefficients: tuple[Array, Array], state: Array, normals: Array, work: Array) -> None:
    propagator, amplitude = coefficients
    zero = filled(load(state, 0), 0.0)
    for i in range(len(state)):
        store(work, i, add_dot(add_dot(zero, propagator, i, state, 0), amplitude, i, normals, 0))
    for i in range(len(state)):
        store(state, i, load(work, i))


@compiled
def _kernel(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
    drive(_step, coefficients, job)
