"""The numbers behind the plot of the response, in the data's units."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.summary import central_interval
from bayes_lrpe.response.routes import ClosedForm
from bayes_lrpe.support.arrays import Array

PROB = 0.9
"""The probability that every band and interval in a plot or a report holds."""
_DENSE_DRAWS = 100
_MOST_DENSE_VALUES = 4000


@dataclass(frozen=True, eq=False)
class Fitted:
    """The model's statistics: at least squares, and the posterior's mean and central band."""

    times: Array
    least_squares: Array
    mean: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, times: Array, least_squares: Array, draws: Array) -> "Fitted":
        """Summarise draws of shape (draw, statistic)."""
        lower, upper = np.quantile(draws, central_interval(PROB), axis=0)
        return cls(times, least_squares, draws.mean(axis=0), lower, upper)

    def __getitem__(self, part: slice | Array) -> "Fitted":
        return Fitted(*(values[part] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Curve:
    """One pair's response or one probe's displacement at every lag, or the static moments.

    Attributes
    ----------
    fitted, line
        The model at the measured lags, and on dense lags if it has a closed form.
    residual_se
        The standard error of measured less modelled, in which the noise of the equilibrium cancels.
    scatter
        Half the width of the band in which the likelihood expects a residual.
    misfit
        The root mean square residual, where one is the size of a response at lag zero.
    """

    names: list[str]
    values: Array
    se: Array
    fitted: Fitted
    line: Fitted
    residual_se: Array
    scatter: Array
    misfit: float


class Curves(NamedTuple):
    """One for each pair of an observable and a force, one for each probe, and any static moments."""

    responses: list[Curve]
    displacements: list[Curve]
    static: Curve | None


def fitted_curves(posterior: Posterior, draws: Draws) -> Curves:
    """Every measured statistic beside the model's."""
    measured, training, likelihood = posterior.measured, posterior.training, posterior.likelihood
    statistics, units, table = measured.statistics, measured.units, measured.table()
    u = draws.coordinates(posterior)
    best = (measured.values - training.best.residual) * units
    fitted = Fitted.of(statistics.times, best, training.surrogate(thinned(u, 1000)) * units)
    variances = 1 + np.mean(draws.tau**2) * likelihood.eigenvalues
    scatter = ndtri((1 + PROB) / 2) * np.sqrt(np.linalg.inv(likelihood.whitening) ** 2 @ variances) * units

    def curve(part: slice, line: Fitted | None) -> Curve:
        return Curve(
            statistics.curves[part],
            table["value"].to_numpy()[part],
            table["se"].to_numpy()[part],
            fitted[part],
            fitted[part] if line is None else line,
            np.sqrt(training.data.covariance.diagonal()[part]) * units[part],
            scatter[part],
            float(np.sqrt(np.mean(training.best.residual[part] ** 2))),
        )

    n_pairs, n_lags = len(statistics.pairs), len(statistics.lags)
    lines = dict(enumerate(_dense_lines(posterior, u)))
    curves = [curve(slice(k * n_lags, (k + 1) * n_lags), lines.get(k)) for k in range(n_pairs)]
    displacements, first = statistics.displacements, n_pairs * n_lags
    displaced = []
    for _ in displacements.probes:
        displaced.append(curve(slice(first, first + len(displacements.lags)), None))
        first += len(displacements.lags)
    return Curves(curves, displaced, curve(slice(first, None), None) if statistics.static else None)


def thinned(values: Array, most: int) -> Array:
    """At most `most` evenly spaced rows."""
    return values[:: -(-len(values) // most)]


def _dense_lines(posterior: Posterior, u: Array) -> list[Fitted]:
    """Each pair's closed form at every sample up to the last lag, or at as many as can be seen."""
    measured, training = posterior.measured, posterior.training
    if training.modelled.route != ClosedForm() or measured.statistics.displacements:
        return []
    statistics, n_pairs = training.modelled.statistics, len(measured.statistics.pairs)
    last = int(statistics.lags[-1])
    count = int(np.clip(20 * len(statistics.lags), 200, _MOST_DENSE_VALUES))
    spread = np.append(np.linspace(1, last, min(count, last)), np.geomspace(1, last, count // 4))
    dense = replace(statistics, lags=np.union1d(spread.round().astype(np.int64), statistics.lags), static=())
    response = replace(training.modelled, statistics=dense, scale=1 / dense.units)
    places = [training.best.u, *thinned(u, _DENSE_DRAWS)]
    values = np.array([response.evaluate(point_at(measured, training.space, p))[0] for p in places])
    centre = response.evaluate(point_at(measured, training.space, u.mean(axis=0)))[0]
    shown = response.evaluate(point_at(measured, training.space, np.mean(places[1:], axis=0)))[0]
    fitted = Fitted.of(dense.times, values[0], values[1:] + centre - shown)  # undoes the thinning's offset
    return [fitted[k * len(dense.lags) : (k + 1) * len(dense.lags)] for k in range(n_pairs)]
