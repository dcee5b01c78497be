"""The spline and memory kernels beside the same schemes in JAX, and what full-width vectors gain.

    python benchmarks/kernels.py jax
    python benchmarks/kernels.py widths [CPU]

`widths` compiles for the CPU named, by default Intel's Ice Lake, where LLVM would stop at 256 bits.
The machine must have that CPU's instructions.
"""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from timing import best_times, hardware

TOTAL_STEPS = 2**21
STEP = 0.1

_TIMED = """
import sys, time, numba
from bayes_lrpe.support import lanes
if sys.argv[1] == "narrow":
    lanes.prefer_full_width = numba.njit(lambda: None)
import bayes_lrpe as lr
chain = lr.systems.LennardJonesChain()
while input():
    start = time.process_time()
    chain.simulate(100_000, random_seed=1, progressbar=False)
    print(time.process_time() - start, flush=True)
"""


def models():
    """A double well as a spline, overdamped and with two hidden variables."""
    from bayes_lrpe.equilibrium.spline_density import PenalisedLikelihood
    from bayes_lrpe.equilibrium.splines import Axis, Splines
    from bayes_lrpe.simulation.linear import LinearModel
    from bayes_lrpe.simulation.memory import InertialModel
    from bayes_lrpe.simulation.potential import OverdampedModel

    splines = Splines((0,), (Axis(-2.0, 2.0, 64, False),))
    (x,), weights = splines.quadrature
    mass = weights * np.exp(-3 * (x * x - 1) ** 2)
    density = PenalisedLikelihood(splines, 1e-4).fit(splines.totals(mass / mass.sum()))
    bath = LinearModel.stationary(np.array([[0.1, -1, 0], [1, 2, -0.5], [0, 0.5, 0.2]]), np.eye(3))
    return {
        "spline": OverdampedModel(density, np.array([[0.05]])),
        "memory": InertialModel(density, bath, 1.0),
    }


def jax_stepper(name, integrator, start, n_steps):
    """The same step with the same tables and precision, replicas innermost, in one jitted scan."""
    import jax
    import jax.numpy as jnp

    field, (_, ((low, high),), _), *matrices = integrator.coefficients
    table, (origin, cells_per_unit, *_) = jnp.asarray(field.table), field.grid[0]

    def force(x):
        place = jnp.clip((x - origin) * cells_per_unit, 0, len(table))
        cell = jnp.minimum(place.astype(jnp.int32), len(table) - 1)
        s = place - cell.astype(x.dtype)
        return table[cell, 0] + s * (table[cell, 1] + s * table[cell, 2])

    def overshoot(x):
        return x - jnp.clip(x, low, high)

    def heun(state, key):
        half_drift, amplitude = (matrix[0, 0] for matrix in matrices)
        push = half_drift * force(state)
        midway = state + push + amplitude * jax.random.normal(key, state.shape, jnp.float32)
        x = midway + half_drift * force(midway + push)
        return x - 2 * overshoot(x), None

    def aboba(state, key):
        half_step, decay, impulse, amplitude = matrices

        def drift(x, rest):
            x = x + half_step[0] * rest[0]
            return x - 2 * overshoot(x), rest.at[0].multiply(jnp.where(overshoot(x) == 0, 1, -1))

        x, rest = drift(state[0], state[1:])
        noise = amplitude @ jax.random.normal(key, rest.shape, jnp.float32)
        x, rest = drift(x, decay @ rest + impulse[:, None] * force(x) + noise)
        return jnp.vstack([x, rest]), None

    keys, state = jax.random.split(jax.random.key(0), n_steps), jnp.asarray(start, integrator.dtype)
    scan = jax.jit(lambda state: jax.lax.scan(heun if name == "spline" else aboba, state, keys)[0])
    return lambda: jax.block_until_ready(scan(state))


def against_jax():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import jax

    from bayes_lrpe.simulation.ensemble import Ensemble
    from bayes_lrpe.simulation.model import Schedule

    jax.config.update("jax_enable_x64", True)
    for name, model in models().items():
        ensemble = Ensemble(
            model, STEP, 4096, (0,), np.float32 if model.precision == "single" else np.float64
        )
        work = {"ours": partial(ensemble.run, Schedule.snapshots([TOTAL_STEPS // 4096], []))}
        for batch in (256, 1024, 4096):
            start = model.start(batch, np.random.default_rng(0))
            work[batch] = jax_stepper(name, ensemble.integrator, start, TOTAL_STEPS // batch)
        times = {key: 1e9 * seconds / TOTAL_STEPS for key, seconds in best_times(work).items()}
        ours, theirs = times.pop("ours"), min(times.values())
        squares = np.mean(ensemble.state[:, 0] ** 2), np.mean(np.array(work[4096]())[0] ** 2)
        print(f"{name}: {ours:.1f} ns per step, JAX {theirs:.1f} ns, {theirs / ours:.1f}×")
        print(f"  Mean of x²: {squares[0]:.3f}, JAX {squares[1]:.3f}")


def widths(cpu="icelake-server"):
    """The Lennard-Jones chain in two processes that take turns."""
    with tempfile.TemporaryDirectory() as folder:
        workers, times = {}, {}
        for width in ("narrow", "full"):
            settings = {
                "NUMBA_CPU_NAME": cpu,
                "NUMBA_CACHE_DIR": f"{folder}/{width}",
                "NUMBA_NUM_THREADS": "1",
            }
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
            workers[width] = subprocess.Popen(
                [sys.executable, "-c", _TIMED, width], env=os.environ | settings, **pipes
            )
        for _ in range(10):
            for width, worker in workers.items():
                worker.stdin.write("go\n")
                times.setdefault(width, []).append(float(worker.stdout.readline()))
        for worker in workers.values():
            worker.communicate("\n")
    print(
        f"Compiled for {cpu}, full-width vectors are {min(times['narrow']) / min(times['full']):.2f}× as fast"
    )


if __name__ == "__main__":
    print(hardware())
    if sys.argv[1:2] == ["widths"]:
        widths(*sys.argv[2:])
    else:
        against_jax()
