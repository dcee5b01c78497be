"""The time from a short file to its report on the command line, in units of importing PyMC and ArviZ.

    python benchmarks/first_answer.py [FILE]

By default the file is 550 monthly samples of a recharge oscillator, the size of an El Niño record. The cold
run has empty caches of numba and PyTensor, in a folder of its own. Warm runs take turns with the imports. The
quickstart is timed in the same way.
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

QUICKSTART = Path(__file__).resolve().parent.parent / "examples" / "quickstart.py"
TARGETS = {"cold": 7.0, "warm": 2.1}
IMPORTS = ["-c", "import pymc, arviz"]
REPEATS = 3


def seconds(arguments: list[str], folder: Path) -> float:
    """Those by the clock that Python takes with these arguments, with its caches and files in `folder`."""
    caches = folder / "caches"  # one has the package's name, and in the working folder would hide it
    private = os.environ | {"NUMBA_CACHE_DIR": str(caches), "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=private, check=True, capture_output=True)
    return time.perf_counter() - start


def report(name: str, arguments: list[str], targets: dict[str, float]) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        cold = seconds(arguments, folder)
        turns = [[seconds(work, folder) for work in (IMPORTS, arguments)] for _ in range(REPEATS)]
    unit, warm = np.median(turns, axis=0)
    for state, spent in (("cold", cold), ("warm", warm)):
        target = f" (target ≤ {targets[state]:g})" if state in targets else ""
        print(
            f"{name}, {state}: {spent:.1f} s, or {spent / unit:.2f} units of {unit:.2f} s{target}", flush=True
        )


def main(folder: Path, file: Path | None) -> None:
    if file is None:
        file = folder / "record.csv"
        np.savetxt(file, recharge(0).segments[0], delimiter=",", header="T,h", comments="")
    print(hardware())
    seconds(IMPORTS, folder)  # brings the libraries' files into memory
    options = ["--dynamics", "linear", "--dt", "1", "--out", "out"]
    report(file.name, ["-m", "bayes_lrpe", "fit", str(file.resolve()), *options], TARGETS)
    report("quickstart", [str(QUICKSTART)], {})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), Path(sys.argv[1]) if sys.argv[1:] else None)
