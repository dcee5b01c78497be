"""Run the paper's model files through the command line, and score them against the reference curves.

    python benchmarks/paper.py [STUDY ...]

A study is a file in models/, or one of `VARIANTS`: the chain at other settings of the system, with the fit's
settings unchanged, scored against the system's own full response.
"""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import hardware

import bayes_lrpe as lr
from bayes_lrpe.model_file import read_model_file

ROOT = Path(__file__).parent.parent
OUT = Path("output/paper")
MODELS = ["fast_slow", "lj_chain", "lj_chain_isothermal", "kuramoto_sivashinsky"]
MODELS += ["lj_chain_memory", "lj_chain_isothermal_memory"]
VARIANTS = {
    "low_friction": ("lj_chain_isothermal", {"friction": 0.25}),
    "high_friction_cold": ("lj_chain_isothermal", {"friction": 1.0, "temperature": 0.15}),
    "hot": ("lj_chain", {"friction": 0.75, "temperature": 0.35}),
    "lowest_friction": ("lj_chain_isothermal", {"friction": 0.1}),
    "highest_friction": ("lj_chain", {"friction": 2.0}),
    "hottest": ("lj_chain_isothermal", {"temperature": 0.5}),
    "cold": ("lj_chain", {"friction": 0.3, "temperature": 0.1, "temperature_amplitude": 0.02}),
    "cold_steep": ("lj_chain", {"friction": 0.3, "temperature": 0.1}),
}
VARIANTS |= {f"{name}_memory": (f"{model}_memory", changes) for name, (model, changes) in VARIANTS.items()}


def model_path(study: str) -> Path:
    model, changes = VARIANTS.get(study, (study, {}))
    text = (ROOT / "models" / f"{model}.toml").read_text()
    for key, value in changes.items():
        text = re.sub(rf"(?m)^{key} = .*$", f"{key} = {value}", text)
    path = OUT / f"{study}.toml"
    path.write_text(text)
    return path


def true_response(study: str, path: Path, predicted: pd.DataFrame) -> np.ndarray:
    """The reference curve if there is one, else the system's own; shape (time, observable)."""
    reference = ROOT / "tests" / "reference" / f"{study}_full_response.csv"
    if study.endswith("_memory"):  # its errors are near the noise of the other reference
        reference = reference.with_name(f"{study.removesuffix('_memory')}_full_response_precise.csv")
    if reference.exists():
        return pd.read_csv(reference)[predicted.columns].to_numpy()
    model = read_model_file(path)
    assert model.prediction is not None
    response = model.system.full_response(
        model.prediction.forcing, predicted.index, observables=list(predicted.columns), random_seed=2
    )
    return response["mean"].values


def run(study: str) -> None:
    path, start = model_path(study), time.perf_counter()
    command = [sys.executable, "-m", "bayes_lrpe", "run", str(path), "--out", str(OUT / study), "--quiet"]
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        sys.exit(f"{study} failed.")
    seconds, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    print(f"\n{study}: {seconds:.0f} s ({cpu:.0f} s of CPU), {usage.ru_maxrss / 2**20:.2f} GB")

    fit = lr.load(OUT / study / "fit.nc")
    residuals = fit.residuals()
    print(fit.equilibrium.iloc[:9].to_string(), fit.compare().round(4).to_string(), sep="\n")
    print(f"RMS misfit {np.sqrt(np.mean((residuals['value'] - residuals['least_squares']) ** 2)):.4f}")
    table = pd.read_csv(OUT / study / "response.csv").pivot(index="time", columns="observable")
    truth = true_response(study, path, table["mean"])
    for last in sorted({*(t for t in (10, 20) if t < table.index[-1]), table.index[-1]}):
        rows = table.index <= last + 1e-9
        error = np.linalg.norm((table["mean"].to_numpy() - truth)[rows]) / np.linalg.norm(truth[rows])
        print(f"relative L2 error of the predicted response to t = {last:g}: {error:.3f}")
    inside = ((table["lower"] <= truth) & (truth <= table["upper"])).mean()
    print("share of the true curve inside the 90% band:", inside.round(2).to_dict())
    widths = (table["upper"] - table["lower"]).mean() / 2 / np.abs(truth).max(axis=0)
    print("the band's mean half-width, over the curve's peak:", widths.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    print(hardware())
    for name in sys.argv[1:] or [*MODELS, *VARIANTS]:
        run(name)
