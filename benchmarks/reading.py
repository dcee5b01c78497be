"""How fast does read_trajectory read text, beside pandas.read_csv on the same file?

Run ``python benchmarks/reading.py [--rows N]``. The target is at least half of pandas' speed. Both
are timed in turn, by processor time, and the best of several repeats counts.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayes_lrpe.data import read_trajectory

TARGET = 0.5
LABVIEW_HEADER = "LabVIEW Measurement\n***End_of_Header***\nX_Value\tx\ty\tz\tComment"


def best_times(readers: list[Callable[[], object]], repeats: int) -> list[float]:
    """Return the least processor time that each reader took."""
    seconds = np.empty((repeats, len(readers)))
    for repeat, number in np.ndindex(seconds.shape):
        start = time.process_time()
        readers[number]()
        seconds[repeat, number] = time.process_time() - start
    return seconds.min(axis=0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()

    values = np.random.default_rng(0).normal(size=(options.rows, 3))
    steps = np.arange(options.rows)
    csv = {"delimiter": ",", "fmt": "%.9g", "header": "time,x,y,z"}
    colvar = {"fmt": " %f", "delimiter": "", "header": "#! FIELDS time x y z"}
    spaces = {"sep": r"\s+", "skiprows": 1, "header": None}
    log = {"fmt": "%10d   %-14.8g %-14.8g %-14.8g", "header": "LAMMPS (29 Aug 2024)\n   Step x y z"}
    colvars = {"fmt": "%12d   ( %21.14e , %21.14e , %21.14e )", "header": "# step  r"}
    labview = {"fmt": "%f", "delimiter": "\t", "header": LABVIEW_HEADER}
    cases = {
        "CSV": (0.002 * steps, csv, {}),
        "CSV, dropped frames": (0.002 * (steps + steps // 9973), csv, {}),
        "COLVAR": (0.002 * steps, colvar, spaces),
        "COLVAR, rounded times": (2.591e-7 * steps, colvar, spaces),
        "LAMMPS log": (10 * steps, log, {**spaces, "skiprows": 2}),
        "Colvars, a vector": (10 * steps, colvars, spaces),
        "LabVIEW": (0.002 * steps, labview, {"sep": "\t", "skiprows": 3, "header": None}),
    }
    print(f"{options.rows:,} rows of 4 columns; pandas {pd.__version__}")
    print(f"{'':24}{'pandas [s]':>12}{'ours [s]':>12}{'speed ratio':>14}{'target':>9}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        for name, (times, layout, settings) in cases.items():
            np.savetxt(path, np.column_stack([times, values]), comments="", **layout)
            np.testing.assert_allclose(np.concatenate(read_trajectory(path).segments), values, atol=1e-6)
            readers = [partial(pd.read_csv, path, **settings), partial(read_trajectory, path)]
            theirs, ours = best_times(readers, options.repeats)
            print(f"{name:24}{theirs:12.3f}{ours:12.3f}{theirs / ours:14.2f}{TARGET:9.2f}")


if __name__ == "__main__":
    main()
