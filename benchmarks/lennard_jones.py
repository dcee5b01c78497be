"""Time the Lennard-Jones chain on one core against LAMMPS and a plain numba loop.

Needs the `benchmark` extra. All three integrate the isothermal chain of 100 atoms with a step of 0.005.
"""

import ctypes
import itertools
import sys
from functools import partial
from pathlib import Path

import numpy as np
from numba import njit
from timing import best_times, first_call_times, hardware, print_ratio, vector_instructions

from bayes_lrpe.simulation.random import fill_normals, stream_key
from bayes_lrpe.systems import LennardJonesChain, lennard_jones
from bayes_lrpe.systems.ensemble import Replicas

CHAIN = LennardJonesChain(temperature_amplitude=0)
N = CHAIN.n_particles
ROW_GAP = 4.0  # between the chains in one LAMMPS box: beyond the cut-off and the skin


class Ours:
    """The package's kernel, recording the blocks at every tenth step as `simulate` does."""

    def __init__(self):
        self.n_replicas = CHAIN._LANES
        self.replicas = Replicas(CHAIN, stream_key(0), self.n_replicas)

    def run(self, n_steps):
        self.replicas.advance(np.arange(0, n_steps + 1, 10))

    def state(self):
        return self.replicas.state.swapaxes(1, 2)


class Plain:
    """The same scheme for one replica, with NumPy's generator called from numba."""

    n_replicas = 1

    def __init__(self, real):
        self.r, self.v, self.rng = np.zeros(N, real), np.zeros(N, real), np.random.default_rng(0)

    def run(self, n_steps):
        decay = np.exp(-CHAIN.friction * CHAIN.step)
        constants = CHAIN.step / 2, CHAIN.spacing, decay, np.sqrt(CHAIN.temperature * (1 - decay**2))
        plain_loop(self.r, self.v, self.rng, n_steps, *np.array(constants, self.r.dtype))

    def state(self):
        return np.array([[self.r], [self.v]])


@njit(fastmath=True, error_model="numpy")
def plain_loop(r, v, rng, n_steps, half, spacing, decay, spread):
    real = r.dtype.type
    force, ring, near, far = (
        np.zeros_like(r),
        np.zeros(N + 4, real),
        np.zeros(N + 2, real),
        np.zeros(N + 2, real),
    )
    for step in range(n_steps + 1):
        for i in range(N):
            ring[i + 2] = r[i]
        ring[0], ring[1], ring[N + 2], ring[N + 3] = r[N - 2], r[N - 1], r[0], r[1]
        for i in range(N + 2):
            a, b = (
                real(1) / (ring[i + 1] - ring[i] + spacing),
                real(1) / (ring[i + 2] - ring[i] + real(2) * spacing),
            )
            near[i], far[i] = a**7 * (real(6) - real(12) * a**6), b**7 * (real(6) - real(12) * b**6)
        kick = half if step == 0 or step == n_steps else half + half
        for i in range(N):
            force[i] = near[i + 2] - near[i + 1] + far[i + 2] - far[i]
            v[i] += kick * force[i]
        if step < n_steps:
            for i in range(N):
                new = decay * v[i] + spread * real(rng.standard_normal())
                r[i] += half * (v[i] + new)
                v[i] = new


class Lammps:
    """Chains side by side in a two-dimensional box, held on their lines, with no output."""

    def __init__(self, n_replicas, style, skin):
        for library in Path(sys.prefix, "lib").glob("libmpi.*12*"):  # where the mpich wheel puts it
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
        from lammps import lammps

        self.n_replicas, self.length = n_replicas, N * CHAIN.spacing
        self.lammps = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
        self.lammps.commands_string(f"""
            units lj
            dimension 2
            boundary p f p
            atom_modify map array sort 0 0
            region box block 0 {self.length} 0 {n_replicas * ROW_GAP} -0.5 0.5
            create_box 1 box
            mass 1 1
        """)
        sites = itertools.product(range(n_replicas), range(N))
        places = [x for row, i in sites for x in ((i + 0.5) * CHAIN.spacing, (row + 0.5) * ROW_GAP, 0)]
        count = n_replicas * N
        self.lammps.create_atoms(count, list(range(1, count + 1)), [1] * count, places)
        self.lammps.commands_string(f"""
            pair_style {style} 2.8
            pair_coeff 1 1 0.25 1.0
            neighbor {skin} bin
            neigh_modify every 10 delay 0 check yes
            timestep {CHAIN.step}
            fix move all nve
            fix bath all langevin {CHAIN.temperature} {CHAIN.temperature} {1 / CHAIN.friction} 1
            fix line all setforce NULL 0 0
            run 0 post no
        """)

    def run(self, n_steps):
        self.lammps.command(f"run {n_steps} pre no post no")

    def state(self):
        x, v = (np.array(self.lammps.gather_atoms(name, 1, 3))[::3].reshape(-1, N) for name in "xv")
        return np.array([(x - x[:, :1]) % self.length - CHAIN.spacing * np.arange(N), v])


def costs(engines, particle_steps, repeats):
    """Return each engine's nanoseconds per particle-step."""
    steps = {name: particle_steps // (N * engine.n_replicas) for name, engine in engines.items()}
    times = best_times({name: partial(engines[name].run, count) for name, count in steps.items()}, repeats)
    return {name: 1e9 * times[name] / (steps[name] * N * engines[name].n_replicas) for name in engines}


def fastest(engines):
    for engine in engines.values():
        engine.run(2000)
    found = costs(engines, 1_600_000, repeats=2)
    best = min(found, key=found.get)
    print(f"Fastest of {len(found)} settings ({found[best]:.1f} to {max(found.values()):.1f} ns): {best}")
    return engines[best]


def accuracy(engine):
    """Describe the temperature and the median bond length, with errors from blocks of 40 time units."""
    blocks = []
    for _ in range(max(4, 48 // engine.n_replicas)):
        snapshots = []
        for _ in range(40):
            engine.run(200)
            r, v = engine.state()
            snapshots.append([np.mean(v**2, axis=1), np.median(np.diff(r), axis=1) + CHAIN.spacing])
        blocks.append(np.mean(snapshots, axis=0))
    blocks = np.hstack(blocks[1:])
    mean, error = blocks.mean(axis=1), blocks.std(axis=1, ddof=1) / np.sqrt(blocks.shape[1])
    return f"temperature {mean[0]:.4f} ± {error[0]:.4f}, median bond {mean[1]:.4f} ± {error[1]:.4f}"


def main():
    print(hardware())
    settings = itertools.product((1, 16), ("lj/cut", "lj/cut/opt"), (0.3, 0.5, 1.0))
    engines = {
        "bayes_lrpe": Ours(),
        "plain numba": fastest({f"plain numba, {real}": Plain(real) for real in ("float32", "float64")}),
        "LAMMPS": fastest({"LAMMPS, {} chains, {}, skin {}".format(*s): Lammps(*s) for s in settings}),
    }
    found = costs(engines, 16_000_000, repeats=5)
    for name, engine in engines.items():
        print(f"{name:12}{found[name]:6.2f} ns per particle-step; {accuracy(engine)}")
    print_ratio("Against LAMMPS", found["LAMMPS"] / found["bayes_lrpe"], 30)
    print_ratio("Against plain numba", found["plain numba"] / found["bayes_lrpe"], 3)

    out, key, rng = np.empty(2**16, np.float32), stream_key(0), np.random.default_rng(0)
    draws = best_times(
        {
            "ours": lambda: [fill_normals(out, key, step) for step in range(100)],
            "NumPy's": lambda: [rng.standard_normal(out=out, dtype=out.dtype) for _ in range(100)],
        }
    )
    print("A float32 normal:", ", ".join(f"{name} {1e7 * t / out.size:.2f} ns" for name, t in draws.items()))
    print("Assembly of the generator:", vector_instructions(fill_normals))
    print("Assembly of the chain:", vector_instructions(lennard_jones._run))
    times = first_call_times("from bayes_lrpe.systems import *", "LennardJonesChain().simulate(1)")
    print("First call: {:.1f} s when it compiles, {:.1f} s from the disk cache".format(*times))


if __name__ == "__main__":
    main()
