"""How a fit's time grows with the record, and its memory on a mapped file of 10⁸ rows (1.6 GB on disk)."""

import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
from cases import records
from timing import best_times, hardware

import bayes_lrpe as lr


def own_memory() -> float:
    """The process's resident memory apart from mapped files, in GB. Linux only."""
    return int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0]) / 2**20


def time_growth():
    studies = {
        "closed form": (records.harmonic, "harmonic", 1_000_000),
        "simulator grid": (partial(records.anharmonic, 1, 1), "quartic", 100_000),
    }
    for name, (make, potential, n) in studies.items():
        fit = partial(lr.fit, dynamics=lr.Langevin("x", "v", potential), random_seed=1, progressbar=False)
        times = best_times({size: partial(fit, make(n=size)) for size in (n, 10 * n)}, repeats=1)
        print(
            f"{name}: {times[n]:.1f} s for {n:,} samples; ten times as many take "
            f"{times[10 * n] / times[n]:.1f}× (target ≤ 12×)"
        )


def mapped_file():
    with tempfile.TemporaryDirectory() as folder:
        path, rows, piece = Path(folder) / "long.npy", 10**8, 2 * 10**6
        values = np.lib.format.open_memmap(path, "w+", np.float64, (rows, 2))
        for start in range(0, rows, piece):  # independent runs, parted by a missing sample
            values[start : start + piece] = records.harmonic_path(n=piece, seed=start)
            values[start] = np.nan
        del values
        peak, done = [own_memory()], threading.Event()

        def watch():
            while not done.wait(0.01):
                peak[0] = max(peak[0], own_memory())

        threading.Thread(target=watch, daemon=True).start()
        start = time.process_time()
        fit = lr.fit(lr.read_trajectory(path, dt=0.1), lr.Langevin(0, 1), random_seed=1, progressbar=False)
        done.set()
        mean, sd = fit.compare().loc["gamma", ["mean", "sd"]]
        print(
            f"10⁸ rows: γ = {mean:.4f} ± {sd:.4f} in {time.process_time() - start:.0f} s; the process peaks "
            f"at {peak[0]:.2f} GB beyond the mapping (target < 1)"
        )


if __name__ == "__main__":
    print(hardware())
    time_growth()
    mapped_file()
