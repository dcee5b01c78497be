"""The periods and decay times of linear dynamics, from the eigenvalues of their damping.

An oscillation is a pair of eigenvalues a ± ib. Where it is overdamped the two are real, so it is still one
mode, with an infinite period. That way a mode keeps its name in every draw.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from bayes_lrpe.support.arrays import Array

_NOTABLE_SHARE = 0.05
"""What happens in fewer of the draws lies outside a 90% interval, and gets no row of its own."""


@dataclass(frozen=True, eq=False)
class Mode:
    """One eigenvalue or a pair, in each draw; shape (draw, 1 or 2)."""

    eigenvalues: Array

    @property
    def natural_rate(self) -> Array:
        """The rate of a relaxation, or the angular frequency that an oscillation would have undamped."""
        return np.abs(self.eigenvalues.prod(axis=1)) ** (1 / self.eigenvalues.shape[1])

    def quantities(self) -> dict[str, Array]:
        """Everything that can be quoted of it, by name, in the damping's unit of time."""
        rates, angular = self.eigenvalues.real, np.abs(self.eigenvalues[:, 0].imag)
        slowest = rates.min(axis=1)
        relaxation = {"corner_frequency": slowest / (2 * np.pi), "decay_time": 1 / slowest}
        if self.eigenvalues.shape[1] == 1:
            return relaxation
        return relaxation | {
            "period": 2 * np.pi / angular,
            "quality_factor": self.natural_rate / rates.sum(axis=1),
            "fast_decay_time": 1 / rates.max(axis=1),
        }

    def quoted(self, draws: slice) -> list[str]:
        """The `quantities` that apply, judged by `draws` and by the first row, which is the estimate."""
        if self.eigenvalues.shape[1] == 1:
            return ["corner_frequency", "decay_time"]
        oscillates = self.eigenvalues[:, 0].imag != 0
        share = oscillates[draws].mean()
        leading = "period" if oscillates[0] or share >= _NOTABLE_SHARE else "corner_frequency"
        names = [leading, "decay_time", "quality_factor"]
        return names if share > 1 - _NOTABLE_SHARE else [*names, "fast_decay_time"]


def find_modes(damping: Array, draws: slice) -> list[Mode]:
    """The modes of `damping` (row, variable, variable), the slowest first. Row 0 is the estimate.

    Parts that do not act on each other are taken separately, so that their modes cannot be mixed up.
    Free positions, on which nothing depends, are left out.
    """
    acts = np.abs(damping).max(axis=0) > 0
    felt = np.flatnonzero(acts.any(axis=0))
    n_parts, part_of = connected_components(acts[np.ix_(felt, felt)], directed=False)
    modes = []
    for part in range(n_parts):
        variables = felt[part_of == part]
        modes += _modes_of_part(damping[:, variables[:, None], variables], draws)
    return sorted(modes, key=lambda mode: mode.natural_rate[0])


def _modes_of_part(damping: Array, draws: slice) -> list[Mode]:
    eigenvalues = np.linalg.eigvals(damping).astype(complex)
    size = eigenvalues.shape[1]
    counts = (eigenvalues.imag > 0).sum(axis=1)
    n_pairs = max(counts[0], np.quantile(counts[draws], 1 - _NOTABLE_SHARE, method="higher"))
    if size == 2 and not damping[:, 0, 0].any():  # a position and its velocity, however strong the damping
        n_pairs = 1
    arranged = np.array([_arranged(row, n_pairs) for row in eigenvalues.tolist()])
    ends = [*range(2, 2 * n_pairs + 1, 2), *range(2 * n_pairs + 1, size + 1)]
    return [Mode(columns) for columns in np.split(arranged, ends[:-1], axis=1)]


def _arranged(eigenvalues: list[complex], n_pairs: int) -> list[complex]:
    """`n_pairs` pairs and then the single rates, each from slow to fast.

    If too many oscillate, the most damped count as two equal rates. If too few do, the closest rates are
    paired, since those are the next to turn into an oscillation.
    """
    upper = sorted((value for value in eigenvalues if value.imag > 0), key=lambda v: v.real / abs(v))
    pairs = [(value, value.conjugate()) for value in upper[:n_pairs]]
    rates = [value.real for value in eigenvalues if value.imag == 0]
    rates = sorted(rates + [value.real for value in upper[n_pairs:] for _ in range(2)])
    while len(pairs) < n_pairs:
        closest = int(np.argmax(np.divide(rates[:-1], rates[1:])))
        pairs.append((rates.pop(closest), rates.pop(closest)))
    pairs.sort(key=lambda pair: abs(pair[0] * pair[1]))
    return [*(value for pair in pairs for value in pair), *rates]
