"""Smooth functions f of the recorded rows, whose displacements ½ E[(f(z_t) − f(z_0))²] can be fitted.

A displacement is C(0) − C(t) for the autocovariance C of f. That is a linear response too: in one coordinate,
f − E f is conjugate to the force c = −(1/ρ) ∫ (f − E f) ρ. Unlike −∂ log ρ, a smooth f sees the crossing of
barriers well, and the difference from lag zero is far less noisy than C itself.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Literal

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bayes_lrpe.data.record import Record, Scaling
from bayes_lrpe.support.arrays import Array

_BUMP_REACH = 1.5
"""In spacings of the knots. A bump's two flanks then cover the neighbouring half-spacings."""
_FORCE_CELLS, _FORCE_BLUR = 192, 4.0
"""A rough force is tabulated over the record's range, and smoothed over this many cells."""
_FORCE_FLOOR = 0.002
"""Where the density is below this share of its mean, the rough force fades, since it would be noise."""


@dataclass(frozen=True, eq=False)
class Probe:
    """f(z) = shape(Σ weight · z[row] + offset), or the sum itself. `unit` is that of f.

    With `is_summed`, the displacement is that of f's running sum: of a position, if f is its increment.
    With a `partner` g, the statistic is ½ E[Δf Δg], in the unit of f times that of g.
    """

    label: str
    weights: dict[int, float]
    offset: float = 0.0
    shape: Callable[[Array], Array] | None = None
    unit: float = 1.0
    is_summed: bool = False
    partner: "Probe | None" = None

    def __call__(self, z: Array) -> Array:
        """f on standardised rows `z[row]`."""
        total = sum((weight * z[row] for row, weight in self.weights.items()), start=np.float64(self.offset))
        return np.asarray(total) if self.shape is None else self.shape(np.asarray(total))


def broad_probes(scaling: Scaling, rows: range) -> tuple[Probe, ...]:
    """Each row and the sum of each pair; on a circle, their cosine and sine.

    At short lags these hardly depend on the density, and at long ones they follow its slowest changes.
    """
    probes = []
    for group in (*combinations(rows, 1), *combinations(rows, 2)):
        label = " + ".join(scaling.names[row] for row in group)
        periods = {row: scaling.circle(row) for row in group}
        weights = {row: 1.0 if period is None else 2 * np.pi / period for row, period in periods.items()}
        if any(periods.values()):
            offset = sum(
                weights[row] * scaling.location[row] / scaling.scale[row] for row in group if periods[row]
            )
            probes += [Probe(f"{f.__name__}({label})", weights, offset, f) for f in (np.cos, np.sin)]
        else:
            probes.append(Probe(label, weights, unit=scaling.scale[group[0]] if len(group) == 1 else 1.0))
    return tuple(probes)


def local_probes(scaling: Scaling, knots: Array) -> tuple[Probe, ...]:
    """For each of `knots` on the first row, a function whose slope is zero except near it.

    Over a short time t, its displacement is t E[D f′²], so it sees D there.
    """
    period = scaling.circle(0)
    if period is None:
        widths = np.gradient(knots)
    else:
        widths = (
            _BUMP_REACH * np.gradient(np.concatenate([knots[-1:] - period, knots, knots[:1] + period]))[1:-1]
        )
    probes = []
    for knot, width, place in zip(knots, widths, scaling.labels(0, knots), strict=True):
        shape = _step if period is None else partial(_bump, period / width)
        probes.append(Probe(f"{scaling.names[0]} near {place}", {0: 1 / width}, -knot / width, shape))
    return tuple(probes)


def learn_force(record: Record) -> list[float]:
    """A rough −∂ log ρ of the first row, in even cells over `_span`. Its errors cost only precision."""
    (low, high), is_periodic = _span(record.scaling), record.scaling.circle(0) is not None
    counts = np.histogram(record.thinned(200_000)[0], _FORCE_CELLS, (low, high))[0].astype(float)
    density, slope = (
        gaussian_filter1d(counts, _FORCE_BLUR, order=order, mode="wrap" if is_periodic else "reflect")
        for order in (0, 1)
    )
    return (-slope * _FORCE_CELLS / (high - low) / (density + _FORCE_FLOOR * density.mean())).tolist()


def force_probe(scaling: Scaling) -> Probe:
    """The force of `learn_force`, which `scaling.learned` holds."""
    (low, high), table = _span(scaling), np.array(scaling.learned["force"])
    cells = len(table) / (high - low)
    shape = partial(_look_up, table, "clip" if scaling.circle(0) is None else "wrap")
    return Probe(f"the force on {scaling.names[0]}", {0: cells}, -low * cells, shape, 1 / scaling.scale[0])


def _span(scaling: Scaling) -> tuple[float, float]:
    """The first row's standardised range, or its whole circle."""
    low, high = (np.array([scaling.low[0], scaling.high[0]]) - scaling.location[0]) / scaling.scale[0]
    width = scaling.circle(0) or high - low
    return (low + high - width) / 2, (low + high + width) / 2


def _look_up(table: Array, mode: Literal["clip", "wrap"], s: Array) -> Array:
    return table.take(np.floor(s).astype(np.int64), mode=mode)


def _step(s: Array) -> Array:
    s = np.clip(s, -1.0, 1.0)
    square = s * s
    return s * (15 + square * (3 * square - 10)) / 16


def _bump(period: float, s: Array) -> Array:
    s = s - period * np.rint(s / period)
    inside = np.maximum(1 - (s * s) / min(1.0, period / 2) ** 2, 0.0)
    return inside * inside * inside
