"""Save small fits, each with the numbers that it gives, for later releases to load.

    python tests/saved/make.py [NAME ...]

It makes those that are missing, and never replaces a file: the old ones are the test. It uses only the public
interface, so with a checkout of an earlier release on PYTHONPATH it writes that release's files. The kinds in
`FIRST_RELEASE` come from commit 66671f9, and the others from the commit that added their files.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import bayes_lrpe as lr

FOLDER = Path(__file__).parent
FEW = {"random_seed": 1, "draws": 100, "chains": 2, "progressbar": False}
COARSE = {"surrogate_order": 3, "effort": 0.2}
TIMES = [0.5, 2.0]


def drift(x, rate):
    return -rate * x - 0.5 * x**3


def diffusion(sigma):
    return sigma


def cubic_sde():
    return lr.SDE(drift, diffusion, ["x"], {"rate": (0.3, 2.0), "sigma": (0.7, 2.0)}, settling_time=4)


def linear(records):
    """Kept once for each generation of PyMC, as `pymc5` and `pymc6`."""
    import pymc as pm

    data = lr.systems.FastSlow(epsilon=0.5).simulate(4000, random_seed=1)
    options = {"bounds": {"gamma": (0.2, 6)}, "priors": {"gamma": pm.Gamma.dist(4, 3)}}
    measurement = lr.Measurement(exposure=0.02)
    return lr.fit(data, lr.Linear(0), lags=[0.1, 0.2, 0.4, 0.8], measurement=measurement, **options, **FEW)


def quartic(records):
    dynamics = lr.Langevin("x", "v", "quartic")
    return lr.fit(records.double_well(n=6000), dynamics, lags=[0.2, 0.5, 1, 2], **COARSE, **FEW)


def hermite(records):
    data = lr.Trajectory(records.overdamped_path(1.0, 0.5, 1.0, 4000, 0.1, 0), 0.1, ["x"])
    return lr.fit(data, lr.Overdamped("x", "hermite", order=4), lags=[0.1, 0.2, 0.4, 0.8], **COARSE, **FEW)


def instrument(records):
    """A double well, seen through a camera that averages over each frame and adds noise."""
    path = records.overdamped_path(-2.0, 2.0, 1.0, 6000, 0.05, 0, exposed=True)
    data = lr.Trajectory(path + np.random.default_rng(1).normal(0, 0.15, len(path)), 0.05, ["x"])
    options = {"measurement": lr.Measurement(noise=True, exposure=0.05), "lags": [0.05, 0.1, 0.2, 0.4, 0.8]}
    return lr.fit(data, lr.Overdamped("x"), **options, **COARSE, **FEW)


def positions(records):
    """An oscillator whose velocity is hidden, with detector noise."""
    path = records.harmonic_path(n=6000, dt=0.3)[:, 0]
    data = lr.Trajectory(path + np.random.default_rng(1).normal(0, 0.2, len(path)), 0.3, ["x"])
    options = {"measurement": lr.Measurement(noise=True, exposure=0.1), "lags": [0.3, 0.6, 1.2, 2.4, 3.6]}
    return lr.fit(data, lr.Langevin("x"), **options, **FEW)


def free(records):
    walk = np.cumsum(np.random.default_rng(0).standard_normal(4000))
    return lr.fit(lr.Trajectory(walk, 0.1, ["x"]), lr.Overdamped("x", "free"), **FEW)


def chain(records):
    options = {"observables": "p1", "forcing": "p1", "lags": [0.4, 0.8, 1.2, 2.0]}
    data = records.ring([0.5, -0.1], 3000, 0.2, 0, sites=4)
    return lr.fit(data, lr.Chain(1, isothermal=True), **options, **COARSE, **FEW)


def sde(records):
    data = lr.Trajectory(records.overdamped_path(1.0, 0.5, 1.0, 3000, 0.2, 0), 0.2, ["x"])
    return lr.fit(data, cubic_sde(), lags=[0.2, 0.6, 1.0], **COARSE, **FEW)


def angle(records):
    """A torsion that winds, with a spline for its free energy and another for D."""
    import landscapes

    data = landscapes.torsion().record(20_000, 0)
    return lr.fit(data, lr.Overdamped("x", "spline", diffusion="spline"), lags=[data.dt, 2 * data.dt], **FEW)


def ladder(records):
    """Two wells, fitted on displacements at lags that the record chose."""
    data = lr.Trajectory(records.overdamped_path(-2.0, 2.0, 1.0, 20_000, 0.02, 0), 0.02, ["x"])
    return lr.fit(data, lr.Overdamped("x"), **FEW)


def lowpass(records):
    path = records.linear_path([[1, 0], [-8, 8]], np.diag([2, 0]), 20_000, 0.05, 0)
    data, diode = lr.Trajectory(path.mean(axis=1), 0.05, ["x"]), lr.Measurement(lowpass=True)
    return lr.fit(data, lr.Overdamped("x", "harmonic"), measurement=diode, **FEW)


def memory(records):
    data = records.with_memory(1, [1.0], [1.0], 20_000, 0.25, 0)
    return lr.fit(data, lr.Langevin("x", potential="quartic", memory=1), effort=0.2, **FEW)


def viscoelastic(records):
    data = records.viscoelastic_trap(0.5, 0.5, [1.0], [0.5], 20_000, 0.1, 0)
    return lr.fit(data, lr.Overdamped("x", "harmonic", memory=1), **FEW)


def chain_memory(records):
    options = {"observables": "p1", "forcing": "p1", "lags": 0.5 * np.arange(1, 13), "effort": 0.2}
    data = records.ring_with_memory(0.5, 0.4, 0.5, 20_000, 0.25, 0)
    return lr.fit(data, lr.Chain(0, isothermal=True, memory=1), **options, **FEW)


FIRST_RELEASE = (quartic, hermite, instrument, positions, free, chain, sde)
KINDS = {
    kind.__name__: kind
    for kind in (*FIRST_RELEASE, angle, ladder, lowpass, memory, viscoelastic, chain_memory)
}


def answers(fit, forced):
    """What a later release must get from the file."""
    response = fit.predict_response({forced: 0.1}, TIMES, observables=[forced], progressbar=False)
    return {
        "compare": fit.compare().drop(columns=["r_hat", "ess_bulk"]).to_dict(),
        "equilibrium": fit.equilibrium.to_dict(),
        "residuals": fit.residuals().to_dict("list"),
        "passed": fit.checks["passed"].to_dict(),
        "derived": fit.derived()["least_squares"].to_dict() if hasattr(fit, "derived") else {},
        "forced": forced,
        "response": {name: values.values.ravel().tolist() for name, values in response.items()},
    }


def main(names):
    import h5py
    import pymc as pm

    sys.path.insert(0, str(FOLDER.parent))
    import records

    kinds = KINDS | {f"pymc{pm.__version__.split('.')[0]}": linear}
    warnings.simplefilter("ignore", lr.FitWarning)  # so few draws fail a check
    for name in names or kinds:
        fit, draft = kinds[name](records), FOLDER / "draft.partial"
        fit.save(draft)
        with h5py.File(draft) as file:
            path = FOLDER / f"format{file.attrs['format_version'].item()}_{name}.nc"
        if path.exists():
            draft.unlink()
            print(f"{path.name} exists.")
            continue
        expected = answers(fit, "p1" if name.startswith("chain") else "x")
        path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
        draft.rename(path)
        print(f"Wrote {path.name}.")


if __name__ == "__main__":
    main(sys.argv[1:])
