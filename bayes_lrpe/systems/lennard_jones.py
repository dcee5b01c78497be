"""A ring of Lennard-Jones atoms in contact with heat baths, seen through blocks of atoms."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit

from bayes_lrpe.simulation.random import BLOCK, fill_normals
from bayes_lrpe.support.compiling import jit
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import prefer_full_width
from bayes_lrpe.systems.arguments import check_fields
from bayes_lrpe.systems.ensemble import Drive, EnsembleSystem

_STIFFNESS = 20.0  # of a bond at the paper's settings, from the variance of the stretches
_kernel = jit(fastmath={"contract"}, error_model="numpy")
_inlined = njit(forceinline=True, fastmath={"contract"}, error_model="numpy")


@dataclass(frozen=True, kw_only=True)
class LennardJonesChain(EnsembleSystem):
    """Atoms of unit mass on a ring, each bound to its nearest and next-nearest neighbours.

    With ψ(r) = r⁻¹² − r⁻⁶ and U = Σᵢ ψ(rᵢ₊₁ − rᵢ + a) + ψ(rᵢ₊₂ − rᵢ + 2a), the displacements follow::

        drᵢ = vᵢ dt,   dvᵢ = (−∂U/∂rᵢ − γ vᵢ) dt + √(2 γ Tᵢ) dWᵢ,   Tᵢ = T + ΔT sin(2π i / N).

    A block's displacement qᵢ and velocity pᵢ are the means over its atoms. The columns are the stretches
    ``xi1``, ``xi2``, … with ξᵢ = qᵢ₊₁ − qᵢ, which sum to zero round the ring, and ``p1``, ``p2``, ….
    A forcing of ``p1`` acts on every atom of the first block. The stretches cannot be forced.

    Parameters
    ----------
    n_particles : int
        N, a multiple of `block_size`.
    block_size : int
        The number of atoms in a block.
    friction : float
        γ.
    temperature, temperature_amplitude : float
        T and ΔT, as energies. An amplitude of zero makes the chain isothermal.
    spacing : float
        a, the length of the ring per atom.
    step : float
        The longest step of the integrator, the BAOAB splitting, whose weak order is two.
    dt : float
        The time between samples.
    """

    n_particles: int = 100
    block_size: int = 10
    friction: float = 0.5
    temperature: float = 0.25
    temperature_amplitude: float = 0.05
    spacing: float = 1.1196
    step: float = 0.005
    dt: float = 0.05

    _LANES = 16
    _DEFAULT_PATHS = 24_576

    def __post_init__(self) -> None:
        check_fields(self, positive=["friction", "temperature", "spacing", "step", "dt"])
        if self.n_particles % self.block_size or self.n_blocks < 2:
            raise DataError(
                f"n_particles ({self.n_particles}) must make two or more whole blocks of "
                f"block_size ({self.block_size})."
            )
        if abs(self.temperature_amplitude) > self.temperature:
            raise DataError(
                f"temperature_amplitude ({self.temperature_amplitude}) must not exceed temperature "
                f"({self.temperature}) in size, or some atoms would have a negative temperature."
            )

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return self.n_particles // self.block_size

    @property
    def names(self) -> tuple[str, ...]:
        """The columns that `simulate` returns."""
        return tuple(f"{kind}{block + 1}" for kind in ("xi", "p") for block in range(self.n_blocks))

    @property
    def _variables(self) -> tuple[str, ...]:
        return self.names

    @property
    def _forceable(self) -> tuple[str, ...]:
        return self.names[self.n_blocks :]

    @property
    def _correlation_time(self) -> float:
        """The decay time of the longest sound wave, whether it rings or is overdamped."""
        squared_frequency = _STIFFNESS * (2 * math.pi / self.n_particles) ** 2
        return max(2 / self.friction, self.friction / squared_frequency)

    @property
    def _temperatures(self) -> np.ndarray:
        phase = 2 * np.pi * np.arange(1, self.n_particles + 1) / self.n_particles
        return self.temperature + self.temperature_amplitude * np.sin(phase)

    def _initial_state(self, rng: np.random.Generator, n_replicas: int) -> np.ndarray:
        """Return displacements and velocities, of shape (2, atom, replica)."""
        velocities = np.sqrt(self._temperatures)[:, None] * rng.normal(size=(self.n_particles, n_replicas))
        return np.stack([np.zeros_like(velocities), velocities])

    def _is_sound(self, states: np.ndarray) -> bool:
        """An unstable step can throw one atom past another and leave every number finite."""
        displacements = states[:, 0]
        return super()._is_sound(states) and bool(
            np.all(np.roll(displacements, -1, axis=1) > displacements - self.spacing)
        )

    def _integrate(self, states: np.ndarray, key: np.uint64, stops: np.ndarray, drive: Drive) -> np.ndarray:
        real, n_replicas = states.dtype.type, states.shape[-1]
        loss = -math.expm1(-self.friction * self._step)
        spread = np.repeat(np.sqrt(self._temperatures * loss * (2 - loss)), n_replicas).astype(real)
        impulses = (drive.values[1::2] * loss / self.friction).astype(real)
        record = np.empty((len(stops), len(states), 2 * self.n_blocks, n_replicas), real)
        constants = real(self.spacing), real(self._step / 2), real(loss)
        states[:, 0] -= states[:, 0, :1].copy()  # the ring wanders, and large displacements would lose digits
        _run(states, key, stops, constants, spread, drive.targets, impulses, record)
        return record


@_kernel
def _run(
    states: np.ndarray,
    key: np.uint64,
    stops: np.ndarray,
    constants: tuple[float, float, float],
    spread: np.ndarray,
    targets: np.ndarray,
    impulses: np.ndarray,
    record: np.ndarray,
) -> None:
    """Integrate. Atoms and replicas are flattened into one axis, on which a neighbour is `lanes` away."""
    prefer_full_width()
    spacing, half_step, loss = constants
    n_states, _, n_atoms, lanes = states.shape
    size = n_atoms * lanes
    block = size // (record.shape[2] // 2)
    flat = states.reshape(n_states, 2, size)
    forces = np.empty((n_states, size), states.dtype)
    work = np.empty((3, size + 4 * lanes), states.dtype)
    ring, near, far = work[0], work[1], work[2]  # unpacking `work` would hide that its rows are contiguous
    normals = np.empty(-(-size // BLOCK) * BLOCK, np.float32)
    for state in range(n_states):
        _find_forces(flat[state, 0], forces[state], ring, near, far, lanes, spacing)

    done = 0
    for stop in range(len(stops)):
        for step in range(done, stops[stop]):
            fill_normals(normals, key, step)
            for state in range(n_states):
                r, v, force = flat[state, 0], flat[state, 1], forces[state]
                _kick_and_move(r, v, force, spread, normals, half_step, loss)
                if state == 1:  # the forcing joins the friction, whose flow stays exact
                    for number, target in enumerate(targets):
                        _push(r, v, target * block, block, impulses[step, number], half_step)
                _find_forces(r, force, ring, near, far, lanes, spacing)
                for i in range(size):
                    v[i] += half_step * force[i]
        done = stops[stop]
        for state in range(n_states):
            _coarse_grain(states[state], record[stop, state])


@_kernel
def _kick_and_move(
    r: np.ndarray,
    v: np.ndarray,
    force: np.ndarray,
    spread: np.ndarray,
    normals: np.ndarray,
    half_step: float,
    loss: float,
) -> None:
    """Take a step up to its closing kick.

    Written inside the loop over states, the test that `r` and `v` do not overlap would span both states and
    fail, leaving the loop scalar.
    """
    prefer_full_width()
    for i in range(len(r)):
        before = v[i] + half_step * force[i]
        after = before + (spread[i] * normals[i] - loss * before)
        r[i] += half_step * (before + after)
        v[i] = after


@_kernel
def _push(r: np.ndarray, v: np.ndarray, start: int, count: int, impulse: float, half_step: float) -> None:
    for i in range(np.uint64(start), np.uint64(start + count)):
        v[i] += impulse
        r[i] += half_step * impulse


@_inlined
def _tension(length: Any, real: Any) -> Any:
    """Return ψ′."""
    inverse = real(1) / length
    square = inverse * inverse
    sixth = square * square * square
    return sixth * inverse * (real(6) - real(12) * sixth)


@_inlined
def _find_forces(
    r: np.ndarray,
    force: np.ndarray,
    ring: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    lanes: int,
    spacing: float,
) -> None:
    """Set `force` to −∂U/∂r. `ring` receives `r` with two atoms repeated at each end."""
    real = r.dtype.type
    # Unsigned indices spare numba's test for negative ones, which would stop the vectoriser.
    size, one, two = np.uint64(len(r)), np.uint64(lanes), np.uint64(2 * lanes)
    for i in range(size):
        ring[i + two] = r[i]
    for i in range(two):
        ring[i], ring[size + two + i] = r[size - two + i], r[i]
    for i in range(size + two):
        near[i] = _tension(ring[i + one] - ring[i] + spacing, real)
        far[i] = _tension(ring[i + two] - ring[i] + (spacing + spacing), real)
    for i in range(size):
        force[i] = (near[i + two] - near[i + one]) + (far[i + two] - far[i])


@_inlined
def _coarse_grain(state: np.ndarray, out: np.ndarray) -> None:
    """Write the stretches and block velocities to `out`, of shape (2 × block, replica)."""
    real = state.dtype.type
    _, n_atoms, lanes = state.shape
    n_blocks = len(out) // 2
    block_size = n_atoms // n_blocks
    share = real(1 / block_size)
    out[:] = 0
    for atom in range(n_atoms):
        block, ahead = atom // block_size, (atom + block_size) % n_atoms
        for lane in range(lanes):
            out[block, lane] += share * (state[0, ahead, lane] - state[0, atom, lane])
            out[n_blocks + block, lane] += share * state[1, atom, lane]
