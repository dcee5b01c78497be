"""The time from a short file to its report on the command line, in units of importing PyMC and ArviZ.

    python benchmarks/first_answer.py [FILE]

By default the file is 550 monthly samples of a recharge oscillator, the size of an El Niño record. The cold
run has empty caches of numba and PyTensor, in a folder of its own. Warm runs take turns with the imports.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from cases import recharge
from timing import hardware

TARGETS = {"cold": 7.0, "warm": 2.1}
REPEATS = 5


def seconds(arguments: list[str], environment: dict[str, str]) -> np.ndarray:
    """Those of the clock and of the CPU that Python takes with these arguments."""
    start = np.array([time.perf_counter(), sum(os.times()[2:4])])
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return np.array([time.perf_counter(), sum(os.times()[2:4])]) - start


def main(folder: Path, file: Path | None) -> None:
    if file is None:
        file = folder / "record.csv"
        np.savetxt(file, recharge(0).segments[0], delimiter=",", header="T,h", comments="")
    imports = ["-c", "import pymc, arviz"]
    fit = [
        "-m",
        "bayes_lrpe",
        "fit",
        str(file),
        "--dynamics",
        "linear",
        "--dt",
        "1",
        "--out",
        str(folder / "out"),
    ]
    private = os.environ | {"NUMBA_CACHE_DIR": str(folder), "PYTENSOR_FLAGS": f"base_compiledir={folder}"}

    seconds(imports, dict(os.environ))  # brings the libraries' files into memory
    cold = seconds(fit, private)
    unit, warm = np.median(
        [[seconds(work, private) for work in (imports, fit)] for _ in range(REPEATS)], axis=0
    )
    print(f"{hardware()}\nimports: {unit[0]:.2f} s by the clock, {unit[1]:.2f} s of CPU")
    for name, spent in (("cold", cold), ("warm", warm)):
        clock, cpu = spent / unit
        verdict = "met" if clock <= TARGETS[name] else "MISSED"
        target = f"target ≤ {TARGETS[name]:g}: {verdict}"
        print(f"{name}: {spent[0]:.1f} s, or {clock:.2f} units ({target}); {cpu:.2f} units by CPU time")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), Path(sys.argv[1]) if sys.argv[1:] else None)
