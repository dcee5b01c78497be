"""Save a small fit, with its table and a prediction, for later releases to load.

    python tests/saved/make.py

It never replaces a file: the old ones are the test.
"""

import json
import sys
import warnings
from pathlib import Path

import pymc as pm

import bayes_lrpe as lr
from bayes_lrpe.storage.netcdf import FORMAT_VERSION

path = Path(__file__).parent / f"format{FORMAT_VERSION}_pymc{pm.__version__.split('.')[0]}.nc"
if path.exists():
    sys.exit(f"{path} exists.")

data = lr.systems.FastSlow(epsilon=0.5).simulate(4000, random_seed=1)
with warnings.catch_warnings(action="ignore", category=lr.FitWarning):  # so few draws fail a check
    fit = lr.fit(
        data,
        lr.Linear(0),
        lags=[0.1, 0.2, 0.4, 0.8],
        bounds={"gamma": (0.2, 6)},
        priors={"gamma": pm.Gamma.dist(4, 3)},
        measurement=lr.Measurement(exposure=0.02),
        random_seed=1,
        draws=100,
        chains=2,
    )
fit.save(path)
prediction = fit.predict_response({"x": 0.1}, [0.5, 2.0])
expected = {
    "compare": fit.compare().drop(columns=["r_hat", "ess_bulk"]).to_dict(),
    "least_squares_response": prediction["least_squares"].values.ravel().tolist(),
}
path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
