"""The `Chain` model: its kernel against JAX, its grid against the paper's recipe, and threads.

JAX is in the `benchmark` extra. Pass any of `jax`, `grid`, `threads` and `assembly` to run only those.
"""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits
from timing import best_times, first_call_times, hardware, print_ratio, vector_instructions

import bayes_lrpe as lr
from bayes_lrpe.equilibrium.maximum_entropy import WALL
from bayes_lrpe.inference.least_squares import finite_differences
from bayes_lrpe.inference.problem import parameter_space, point_at
from bayes_lrpe.response.evaluator import Evaluator
from bayes_lrpe.response.modelled import ModelResponse, Point
from bayes_lrpe.response.routes import Correlations, Kicks, Linearised
from bayes_lrpe.simulation.ensemble import Ensemble
from bayes_lrpe.simulation.model import Schedule
from bayes_lrpe.simulation.tasks import Runner

STEP = 0.05


def paper_chain():
    """The paper's chain, fitted to its equilibrium, at the least-squares damping. Time is in samples."""
    data = lr.systems.LennardJonesChain().simulate(1_000_000, random_seed=1)
    measured = lr.measure_response(data, lr.Chain(), lags=0.2 * np.arange(1, 21))
    family = measured.family
    response = ModelResponse(family, measured.statistics, measured.scale, Kicks(), step=STEP / data.dt)
    return measured, response, Point({"gamma": np.array([1.02, -0.266, -0.071]) * data.dt}, measured.moments)


def jax_stepper(model, step, n_replicas, n_steps, generator):
    """The same Heun scheme in float32, with replicas innermost and the whole loop in one jitted scan."""
    import jax
    import jax.numpy as jnp

    b, root = model.inverse_temperature[:, None], np.sqrt(model.inverse_temperature)
    a, c = (jnp.float32(table.T[:, :, None]) for table in (model.potential, model.flux))
    friction = jnp.float32(model.damping * root / root[:, None])
    amplitude = jnp.float32(np.sqrt(2 * step) * np.linalg.cholesky(model.damping) / root[:, None])
    inverse, speed, level = jnp.float32(1 / b), float(model.speed), float(model.radius**2)

    def drift(x, p):
        u = p + inverse * x * (c[0] + x * (c[1] + x * c[2]))
        wall = 6 * WALL * jnp.maximum(x * x - level, 0) ** 2
        tension = a[0] + x * (2 * a[1] + wall + x * (3 * a[2] + x * 4 * a[3]))
        tension += p * (c[0] + x * (2 * c[1] + x * 3 * c[2]))
        force = speed * inverse * (tension - jnp.roll(tension, 1, 0)) - friction @ u
        return speed * (jnp.roll(u, -1, 0) - u), force

    def heun(state, key):
        x, p = state
        kick = amplitude @ jax.random.normal(key, p.shape, jnp.float32)
        dx, dp = drift(x, p)
        ex, ep = drift(x + step * dx, p + step * dp + kick)
        return (x + step / 2 * (dx + ex), p + step / 2 * (dp + ep) + kick), None

    keys = jax.random.split(jax.random.key(0, impl=generator), n_steps)
    start = tuple(
        jnp.float32(part) for part in np.split(model.start(n_replicas, np.random.default_rng(0)), 2)
    )
    scan = jax.jit(lambda state: jax.lax.scan(heun, state, keys)[0])
    return lambda: jax.block_until_ready(scan(start))


def against_jax(measured, response, point):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    model, step, total = measured.family.model(point.theta, point.moments), response.step, 2**21
    ensemble = Ensemble(model, step, 4096, (0,))
    work = {"ours": partial(ensemble.run, Schedule.snapshots([total // 4096], []))}
    for generator in ("threefry2x32", "rbg"):
        for batch in (64, 256, 1024, 4096):
            work[generator, batch] = jax_stepper(model, step, batch, total // batch, generator)
    times = {name: 1e9 * seconds / (10 * total) for name, seconds in best_times(work, repeats=10).items()}
    os.sched_setaffinity(0, cores)
    ours, best = times.pop("ours"), min(times, key=times.get)
    theirs = np.array(work["threefry2x32", 4096]())
    print(f"Per site-step: {ours:.2f} ns against {times[best]:.1f} ns for JAX at its best, {best}")
    print(
        f"Mean square of ξ and p: {np.mean(ensemble.state.reshape(-1, 2, 10, 64) ** 2, axis=(0, 2, 3))}, "
        f"JAX {np.mean(theirs**2, axis=(1, 2))}"
    )
    print_ratio("Chain kernel against JAX", times[best] / ours, 10)
    setup = "import numpy as np, bayes_lrpe as lr\nfrom bayes_lrpe.simulation.ensemble import Ensemble\n"
    setup += (
        "m = lr.measure_response(lr.systems.LennardJonesChain().simulate(20000, random_seed=1), lr.Chain())\n"
    )
    setup += "model = m.family.model(m.guesses[0], m.moments)"
    print(
        "First call: {:.1f} s compiling, {:.1f} s from the disk cache".format(
            *first_call_times(setup, "Ensemble(model, 1, 64, (0,))")
        )
    )


def against_correlations(measured, response, point):
    """Cost at equal error is time × variance, for the statistics and for the γ that is fitted to them."""
    space, linear = parameter_space(measured, point.theta, {}), replace(response, route=Linearised())
    u = space.coordinates(point.theta)
    jacobian = finite_differences(
        lambda rows: Evaluator().statistics(linear, [point_at(measured, space, r) for r in rows]),
        space,
        u,
        1e-5,
    )
    gain = finite_differences(space.flat, space, u, 1e-5) @ np.linalg.pinv(jacobian)
    routes = {r.name: replace(response, route=r, n_windows=65536) for r in (Kicks(), Correlations())}
    times = best_times({name: partial(r.evaluate, point) for name, r in routes.items()}, repeats=2)
    results = {name: r.evaluate(point, 512) for name, r in routes.items()}
    gap = (results["kick"][0] - results["correlation"][0]) / np.linalg.norm(
        results["correlation"][1:], axis=0
    )
    print(
        f"A node takes {times['kick']:.2f} s by kicks, {times['correlation']:.2f} s by correlations; they "
        f"differ by {np.sqrt(np.mean(gap**2)):.2f} standard errors"
    )
    for name, weights in (("the statistics", np.eye(len(jacobian))), ("γ", gain)):
        kick, correlation = (times[route] * np.sum((results[route][1:] @ weights.T) ** 2) for route in routes)
        print_ratio(f"Grid against correlations, at equal error in {name}", correlation / kick, 30)


def two_threads(measured, response, point):
    response, points = replace(response, n_windows=32768), [point] * 16
    limit = threadpool_limits(1, "blas")  # as `fit` does: BLAS's own threads would spin on the second core
    with limit, ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        work = {
            n: partial(Evaluator(Runner(pool)).statistics, response, points)
            for n, pool in ((1, one), (2, two))
        }
        times = best_times(work, repeats=3, clock=time.perf_counter)
    print_ratio("Two threads against one", times[1] / times[2], 1.7)


def assembly(measured, response, point):
    data = lr.systems.FastSlow().simulate(20_000, random_seed=1)
    custom = lr.SDE(lambda x, a: -a * x * (1 + x * x), lambda: 1.0, ["x"], {"a": (1, 2)})
    models = {"Chain": measured.family.model(point.theta, point.moments)}
    for dynamics in (lr.Linear(), lr.Overdamped("x"), lr.Langevin("x", potential="quartic"), custom):
        simple = lr.measure_response(data, dynamics, measurement=lr.Measurement(noise=True))
        models[type(dynamics).__name__] = simple.family.model(
            simple.guesses[0] | {"noise": 0.0}, simple.moments
        )
    for name, model in models.items():
        ensemble = Ensemble(model, 0.1, 1024, (0,))
        seconds = best_times({name: partial(ensemble.run, Schedule.snapshots([1000], []))})[name]
        print(
            f"{name}: {1e9 * seconds / ensemble.state.size / 1000:.2f} ns per variable-step; "
            f"{vector_instructions(ensemble.integrator.kernel)}"
        )


if __name__ == "__main__":
    print(hardware())
    parts, chain = (
        {"jax": against_jax, "grid": against_correlations, "threads": two_threads, "assembly": assembly},
        paper_chain(),
    )
    for part in sys.argv[1:] or parts:
        parts[part](*chain)
