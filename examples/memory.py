"""Does my friction have memory? A bead that diffuses in a viscoelastic fluid, filmed with some noise."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import bayes_lrpe as lr

SOLVENT, POLYMER, RELAXATION = 1.0, 4.0, 2.0
"""The kernel is SOLVENT · δ(t) + (POLYMER / RELAXATION) · exp(−t / RELAXATION), in units of kT."""
DT, NOISE = 0.05, 0.1


def simulate(n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """A stand-in for measurements. In this fluid a bead diffuses slowly, and also jiggles about that path."""
    total = SOLVENT + POLYMER
    slow = np.cumsum(rng.normal(0, np.sqrt(2 * DT / total), n_samples))
    rate = total / (SOLVENT * RELAXATION)
    decay, variance = np.exp(-rate * DT), (1 / SOLVENT - 1 / total) / rate
    jiggle = lfilter([1], [1, -decay], rng.normal(0, np.sqrt(variance * (1 - decay**2)), n_samples))
    return slow + jiggle + rng.normal(0, NOISE, n_samples)


def main() -> lr.Fit:
    """Fit with and without memory, print the kernel's integral beside the truth, and write the report."""
    data = lr.Trajectory(simulate(200_000, np.random.default_rng(1)), dt=DT)
    camera = lr.Measurement(noise=True)
    plain = lr.fit(data, lr.Overdamped("x", "free"), measurement=camera, random_seed=1)
    fit = lr.fit(data, lr.Overdamped("x", "free", memory=1), measurement=camera, random_seed=1)

    print(f"The long-time diffusion is {1 / (SOLVENT + POLYMER):.3f}.")
    for name, each in (("Without memory", plain), ("With memory", fit)):
        print("{}: {mean:.3f} ± {sd:.3f}".format(name, **each.derived().loc["diffusion"]))

    times = np.array([0.5, 1, 2, 5, 10])
    table = fit.memory_kernel(times).to_dataframe()[["mean", "lower", "upper"]]
    table.insert(0, "truth", SOLVENT - POLYMER * np.expm1(-times / RELAXATION))
    print(table.round(2))

    output = Path("output")
    output.mkdir(exist_ok=True)
    fit.report(output / "memory.html")
    print(f"Saved the report in {output.resolve()}")
    return fit


if __name__ == "__main__":
    main()
