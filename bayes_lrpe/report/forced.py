"""The predicted response to a force, and the force that a report applies when it is given none."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from bayes_lrpe.dynamics import Langevin
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.problem import point_at
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.prediction.response import predict
from bayes_lrpe.report.curves import PROB, Fitted
from bayes_lrpe.report.panels import BACKGROUND, POSTERIOR, Panel, new_axes
from bayes_lrpe.report.plots import draw_fitted
from bayes_lrpe.response.routes import ClosedForm
from bayes_lrpe.simulation.tasks import Runner
from bayes_lrpe.support.errors import DataError

MOST_OBSERVABLES = 9
_VARIABLES = ("least_squares", "mean", "lower", "upper")
_MOST_PERIODS = 10
_EFFORT = 0.05


def check_prediction(prediction: object) -> None:
    """Refuse anything but what `Fit.predict_response` returns."""
    if not isinstance(prediction, xr.Dataset) or not all(
        name in prediction and set(prediction[name].dims) == {"time", "observable"} for name in _VARIABLES
    ):
        raise DataError(
            f"prediction must be a result of predict_response: a Dataset with {', '.join(_VARIABLES)} "
            "over (time, observable)."
        )


def example_prediction(posterior: Posterior, draws: Draws) -> tuple[xr.Dataset, str, float]:
    """A quick prediction for a small constant force, with the variable that it acts on and its size.

    Over a correlation time, the force alone would move its variable by a tenth of a standard deviation.
    """
    measured, training = posterior.measured, posterior.training
    family, statistics = measured.family, measured.statistics
    rows = [perturbation.row for perturbation in statistics.perturbations]
    row = rows[0] if rows else family.state.recorded.index(family.defaults.forced[0])
    variable = int(family.state.readout[row].argmax())
    if isinstance(family.dynamics, Langevin) and family.dynamics.velocity is None:
        variable += (len(family.state.variables) - family.dynamics.memory) // 2
    spread, horizon = 1.0, 1.5 * statistics.lags[-1]
    point = point_at(measured, training.space, training.best.u)
    if (linear := family.linearised(point.theta, point.moments)) is not None:
        spread = np.sqrt(linear.covariance[variable, variable]) or 1.0
        fastest = np.linalg.eigvals(linear.damping).imag.max()
        horizon = min(horizon, 2 * np.pi * _MOST_PERIODS / max(fastest, 1e-300))
    duration = family.scaling.correlation_time * family.scaling.dt
    size = float(f"{0.1 * spread * family.state.unit[variable] / duration:.0e}")
    watched = list(
        family.state.predicted if len(family.state.predicted) <= 3 else family.defaults.observed[:2]
    )
    n_times = 101 if training.modelled.route == ClosedForm() else 26  # each costs a pass over the paths
    times, name = np.linspace(0, horizon * family.scaling.dt, n_times), family.state.variables[variable]
    runner = Runner(progressbar=False)
    return predict(posterior, draws, {name: size}, times, watched, PROB, _EFFORT, runner), name, size


def prediction_panels(prediction: xr.Dataset, last_lag: float) -> list[Panel]:
    """A panel for each of the first observables, shaded beyond `last_lag`."""
    ordered, panels = prediction.sortby("time"), []
    for k, name in enumerate(ordered["observable"].values[:MOST_OBSERVABLES]):
        fitted = Fitted(ordered["time"].values, *(ordered[v].isel(observable=k).values for v in _VARIABLES))
        draw = partial(_draw_prediction, str(name), fitted, last_lag)
        panels.append(Panel(f"Predicted change in the mean of {name} against time, with its band", draw))
    return panels


def _draw_prediction(name: str, fitted: Fitted, last_lag: float, figure: Figure, cell: SubplotSpec) -> None:
    axes = new_axes(figure, cell, name, "time since the force began", "change in the mean")
    axes.axhline(0, color=BACKGROUND, lw=0.8, zorder=0)
    if fitted.times[-1] > last_lag * (1 + 1e-9):
        axes.axvspan(last_lag, fitted.times[-1], color=BACKGROUND, alpha=0.45, lw=0, zorder=0)
    draw_fitted(axes, fitted)
    if len(fitted.times) < 10:  # too few for lines and a band to show
        axes.vlines(fitted.times, fitted.lower, fitted.upper, color=POSTERIOR, lw=1)
        for line in axes.lines[-2:]:
            line.set(marker="o", markersize=3)
    axes.set_xlim(left=0)
