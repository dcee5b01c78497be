"""How do I fit a distance from a molecular dynamics trajectory?

MDAnalysis reads the trajectory (``pip install MDAnalysis``), and the distance becomes a `Trajectory`:

    python examples/from_mdanalysis.py topol.tpr traj.xtc --first "resid 1" --second "resid 20"

With no files, the script makes two atoms on a spring, whose distance diffuses with D = 0.05 Å²/ps.
"""

import argparse

import MDAnalysis as mda
import numpy as np
import pandas as pd
from MDAnalysis.lib.distances import calc_bonds
from scipy.signal import lfilter

import bayes_lrpe as lr


def two_atoms(n_frames: int = 20_000, dt: float = 0.2) -> mda.Universe:
    """Build a universe in which a distance fluctuates by 0.3 Å around 5 Å."""
    spread, diffusion = 0.3, 0.05
    memory = np.exp(-diffusion / spread**2 * dt)
    kicks = spread * np.sqrt(1 - memory**2) * np.random.default_rng(0).normal(size=n_frames)
    positions = np.zeros((n_frames, 2, 3), dtype=np.float32)
    positions[:, 1, 0] = 5 + lfilter([1], [1, -memory], kicks)
    return mda.Universe.empty(2, trajectory=True).load_new(positions, order="fac", dt=dt)


def distance(universe: mda.Universe, first: str, second: str) -> lr.Trajectory:
    """Measure the distance, in Å, between the centres of two selections. Each must be whole in the box."""
    groups = [universe.select_atoms(selection) for selection in (first, second)]
    if not all(groups):
        raise SystemExit(f"One of the selections {first!r} and {second!r} holds no atoms.")
    rows = [
        (frame.time, calc_bonds(*(group.center_of_geometry() for group in groups), box=frame.dimensions))
        for frame in universe.trajectory
    ]
    # The frames' own times, in ps, let the reader find dt, dropped frames and restarts.
    return lr.read_trajectory(pd.DataFrame(rows, columns=["time", "distance"], dtype=float))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", help="a topology, then one or more trajectory files")
    parser.add_argument("--first", default="index 0", help="an MDAnalysis selection")
    parser.add_argument("--second", default="index 1", help="another selection")
    options = parser.parse_args()

    universe = mda.Universe(*options.files) if options.files else two_atoms()
    data = distance(universe, options.first, options.second)
    print(data)
    print(lr.fit(data, lr.Overdamped("distance"), random_seed=1))


if __name__ == "__main__":
    main()
