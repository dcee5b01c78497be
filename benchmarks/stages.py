"""Where a fit's time goes, which NUTS backend is quickest, and what single precision changes.

Times are CPU seconds, compilers included. "First ever" has empty disk caches, "new process" has them filled,
and "second fit" follows another in one process.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from functools import partial

import pandas as pd
from cases import CASES, Case, records
from timing import hardware

import bayes_lrpe as lr

STATES = ("first ever", "new process", "second fit")
BACKENDS = {
    "default": {},
    "pm.sample, PyMC": {"nuts_sampler": "pymc"},
    "pm.sample, nutpie": {"nuts_sampler": "nutpie"},
}


def cpu() -> float:
    return sum(os.times()[:4])


def timed_stages() -> list[dict[str, float]]:
    """Two fits of a quartic oscillator with 10⁵ samples, through the simulator grid."""
    data, spent, start = records.anharmonic(1, 1, n=100_000), Counter(), cpu()
    from bayes_lrpe.inference import compat, pipeline, sampling
    from bayes_lrpe.surrogate import grid

    compat.library("pymc"), compat.library("nutpie"), grid.load_chaospy()
    spent["imports"] = cpu() - start

    def watch(owner, name, label):
        function = getattr(owner, name)

        def timed(*arguments):
            start = cpu()
            result = function(*arguments)
            spent[label] += cpu() - start
            return result

        setattr(owner, name, timed)

    watch(pipeline, "measure", "measured response")
    watch(pipeline, "train", "search, covariance and grid")
    watch(sampling, "compiled_density", "PyMC graph")
    watch(sampling, "_with_nutpie", "NUTS")
    results = []
    for _ in range(2):
        lr.fit(data, lr.Langevin("x", "v", "quartic"), random_seed=1, progressbar=False)
        results.append(dict(spent) | {"the rest": cpu() - start - spent.total(), "total": cpu() - start})
        spent.clear()
        start = cpu()
    return results


def timed_backend(name: str) -> list[dict[str, float]]:
    """Two fits of three parameters in closed form, so that sampling is most of the work."""
    from bayes_lrpe.inference.compat import library

    library("pymc")
    case, results = CASES["positions, detector noise"], []
    for _ in range(2):
        data, start = case.make(1), cpu()
        fit = lr.fit(data, case.dynamics, random_seed=1, progressbar=False, **case.options, **BACKENDS[name])
        results.append({name: cpu() - start, f"{name}: least ESS": fit.compare()["ess_bulk"].min()})
    return results


def in_each_state(part: str) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        first, second = (
            json.loads(
                subprocess.check_output([sys.executable, __file__, part], env=environment).splitlines()[-1]
            )
            for _ in range(2)
        )
    return pd.DataFrame([first[0], *second], index=STATES).T.fillna(0).round(1)


def precision() -> None:
    """Single is the default of the first two. The inertial double well shows why it is not `Langevin`'s."""
    viscous = Case(partial(records.double_well, 5.0, 100_000, 0.1), lr.Overdamped("x"), ())
    for name, case, options in (
        ("chain", CASES["chain"], {}),
        ("overdamped", viscous, {"closed_form": False}),
        ("inertial", CASES["double well"], {"lags": [1, 2, 4, 8, 16]}),
    ):
        shifts = []
        for seed in range(5):
            single, double = (
                lr.fit(
                    case.make(seed), case.dynamics, precision=p, random_seed=1, progressbar=False, **options
                )
                .compare()
                .drop("tau")
                for p in ("single", "double")
            )
            shifts.append(((single["least_squares"] - double["least_squares"]) / single["sd"]).abs().max())
        print(
            f"{name}: over five records, single precision moves the estimate by at most {max(shifts):.4f} "
            "standard deviations (target < 0.1, where it is the default)"
        )


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(timed_stages() if sys.argv[1] == "stages" else timed_backend(sys.argv[1])))
    else:
        print(hardware())
        precision()
        for part in ("stages", *BACKENDS):
            print(in_each_state(part), flush=True)
