"""The report: one self-contained HTML page that leads with the answer."""

import os
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.dynamics.landscape import Landscape
from bayes_lrpe.inference.checks import run_checks
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.inference.summary import comparison
from bayes_lrpe.report import answer
from bayes_lrpe.report.curves import PROB, Curve, Curves, fitted_curves
from bayes_lrpe.report.density import density_panels
from bayes_lrpe.report.diagnostics import (
    MOST_INDICES,
    MOST_PAIRED,
    pair_panels,
    surrogate_panels,
    trace_panels,
)
from bayes_lrpe.report.digits import rounded, significant
from bayes_lrpe.report.displacements import displacement_panels, fitted_lags, scan_panels
from bayes_lrpe.report.forced import check_prediction, example_prediction, prediction_panels
from bayes_lrpe.report.kernel import kernel_sections
from bayes_lrpe.report.landscape import free_energy_panels, landmarks
from bayes_lrpe.report.markup import Html, document, note, pictures, table, tag
from bayes_lrpe.report.passages import Passages, check_passages, passage_table
from bayes_lrpe.report.plots import posterior_panels, response_panels
from bayes_lrpe.report.quoted import time_unit_of
from bayes_lrpe.report.settings import settings
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.files import atomic_path

_MOST_POSTERIORS = 12
_MOST_CURVES = 9
_MOST_DISPLACEMENTS = 4
_MOST_TRACES = 6
"""These four keep each kind of picture to about one screen."""
_ROUNDING = 1e-9
"""A time that differs from the last lag by this share is that lag."""


def write_report(
    path: str | os.PathLike[str],
    specification: Specification,
    posterior: Posterior,
    draws: Draws,
    derived: pd.DataFrame,
    profiles: Mapping[str, xr.Dataset],
    prediction: xr.Dataset | None = None,
    passages: Passages | None = None,
) -> None:
    """Write the page, atomically. Without a `prediction`, it shows the response to a small constant force."""
    if prediction is not None:
        check_prediction(prediction)
    passages = {} if passages is None else passages
    check_passages(passages)
    curves = fitted_curves(posterior, draws)
    summary, checks = comparison(posterior, draws, PROB), run_checks(posterior, draws)
    page = document(
        answer.title(posterior),
        answer.headline(posterior, summary, derived, checks, profiles, passages),
        *_landscape(posterior, profiles.get("free_energy"), checks),
        *_passages(posterior, passages),
        *answer.derived_sections(derived, time_unit_of(posterior.measured)),
        *kernel_sections(posterior, draws),
        _section("comparison", "Least squares and the posterior", *_comparison(posterior, draws, summary)),
        _section("checks", "Checks", answer.checks_table(checks)),
        *_lag_scan(posterior),
        *_displacements(posterior, curves.displacements),
        *_responses(posterior, curves),
        _section("equilibrium", "Equilibrium density", *_equilibrium(posterior)),
        _section("sampler", "Traces and pairs", *_sampler(posterior, draws, summary)),
        _section("surrogate", "Surrogate", *_surrogate(posterior)),
        _section("prediction", "Predicted response", *_prediction(posterior, draws, prediction)),
        _section("settings", "Settings", table([], settings(specification, posterior, draws))),
    )
    with atomic_path(path) as temporary:
        # A file name that is not valid Unicode holds lone surrogates.
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _section(name: str, heading: str, *content: Html) -> Html:
    return tag("section", tag("h2", heading), *content, id=name)


def _only(shown: int, total: int, which: str) -> str | None:
    return _if(total > shown, f"Only {shown} of {total} {which} are shown.")


def _if(applies: bool, sentence: str) -> str | None:
    return sentence if applies else None


def _landscape(posterior: Posterior, band: xr.Dataset | None, checks: pd.DataFrame) -> list[Html]:
    if band is None:
        return []
    scaling, dims = posterior.measured.family.scaling, band["mean"].dims
    text = note(
        _if(
            not checks["passed"].get("density", True),
            "This is not the free energy of the data: the fitted density misses their histogram.",
        ),
        "Minus the logarithm of the fitted density, in units of kT, from zero at its lowest point.",
        f"Blue: the mean and its {PROB:.0%} band. Dashed orange: the estimate from the whole record."
        if len(dims) == 1
        else "The maps are blank where the record has too few samples to give it.",
        *(f"{name} is periodic, so its two ends are the same place." for name in scaling.circles),
    )
    parts = [text, pictures(free_energy_panels(band))]
    if len(dims) == 1 and len(found := landmarks(band, scaling.circle(0) is not None)) > 1:
        step = float(band[dims[0]][1] - band[dims[0]][0])
        rows = [[kind, rounded(float(place[dims[0]]), 10 * step), *_heights(place)] for kind, place in found]
        parts.append(table(["Place", str(dims[0]), "Free energy", f"{PROB:.0%} interval"], rows, "numbers"))
    return [_section("landscape", "Free energy", *parts)]


def _heights(place: xr.Dataset) -> list[str]:
    mean, lower, upper = (f"{float(place[key]):z.2f}".replace("-", "−") for key in ("mean", "lower", "upper"))
    return [mean, f"{lower} to {upper}"]


def _passages(posterior: Posterior, passages: Passages) -> list[Html]:
    if not passages:
        return []
    return [_section("passages", "Passage times", *passage_table(passages, posterior.measured.time_unit))]


def _lag_scan(posterior: Posterior) -> list[Html]:
    scan, panels = posterior.training.scan, scan_panels(posterior)
    if scan is None or not panels:
        return []
    text = note(
        "Short lags give a sharp estimate, which is wrong if the coordinate has memory. Long lags are noisy,",
        "and right about the slow kinetics. Each point is the estimate from one set of lags, with its",
        "standard error. The ring marks the sharpest set that agrees with all longer ones.",
        "It is the first, so the model holds down to the time step."
        if scan.chosen == 0
        else "Shorter lags give a vaguer answer, or another one, as they do if the coordinate has memory.",
        _if(
            0 < scan.chosen == len(scan.rates) - 1,
            "No longer set is sharp enough to confirm it: the estimate may not have levelled off.",
        ),
    )
    return [_section("lags", "Choice of lags", text, pictures(panels))]


def _displacements(posterior: Posterior, curves: list[Curve]) -> list[Html]:
    if not curves:
        return []
    panels, lags = displacement_panels(posterior, curves, _MOST_DISPLACEMENTS), fitted_lags(posterior)
    text = note(
        "The displacement of f is half the mean squared change of f over a lag.",
        f"The model was fitted to those at the lags {', '.join(significant(lag, 6) for lag in lags)}",
        "(filled points), weighted by their noise.",
        _if(len(lags) < len(curves[0].values), "Open points only test it."),
        _if(
            bool(answer.knot_labels(posterior)),
            "A function “near” a place changes only there, so its displacement gives D at that place.",
        ),
        f"Bars: one standard error. Blue: the posterior mean and its {PROB:.0%} band.",
        "Dashed orange: least squares. The residuals are in per cent of the posterior mean.",
        _only(len(panels), len(curves), "curves"),
    )
    return [_section("displacements", "Fitted displacements", text, pictures(panels))]


def _comparison(posterior: Posterior, draws: Draws, summary: pd.DataFrame) -> list[Html]:
    tau = "The last row, tau, is the size of the model's error, where 1 is the response at lag zero."
    drawn = answer.knot_labels(posterior)
    panels = zip(summary.index, posterior_panels(posterior, draws), strict=True)
    histograms = [panel for label, panel in panels if label not in drawn]
    return [
        note(
            "The two agree when data are plenty, and part where priors, constraints or curvature matter.",
            _if(bool(drawn), "The rows of diffusion are its values at the positions in brackets."),
            _if(posterior.likelihood.has_discrepancy, tau),
        ),
        answer.comparison_table(summary),
        note(
            f"Blue: the posterior, with its mean and {PROB:.0%} interval.",
            "Orange: least squares and its standard error.",
            _only(_MOST_POSTERIORS, len(histograms), "posteriors"),
        ),
        pictures(histograms[:_MOST_POSTERIORS]),
    ]


def _responses(posterior: Posterior, curves: Curves) -> list[Html]:
    if not curves.responses and curves.static is None:
        return []
    heading = "The response, as a test" if curves.displacements else "Fitted response"
    return [_section("response", heading, *_response(posterior, curves))]


def _response(posterior: Posterior, curves: Curves) -> list[Html]:
    measured, n_pairs = posterior.measured, len(posterior.measured.statistics.pairs)
    return [
        note(
            "A free particle has no equilibrium, so the correlations of its increments are fitted."
            if not measured.statistics.are_responses
            else "“A <- B” is how the mean of A responds to a small kick to B, inferred with no kick given.",
            _if(bool(curves.displacements), "The parameters were not fitted to it: it only tests the model."),
            "Points: measured, with one standard error.",
            f"Blue: the posterior mean and its {PROB:.0%} band. Dashed orange: least squares.",
            _if(
                posterior.training.modelled.route.is_simulated,
                "The model was simulated only at the points, so its lines are straight between them.",
            ),
            f"The residuals are from the posterior mean; about {PROB:.0%} should lie in the grey band,",
            "which allows for noise and for the fitted model error."
            if posterior.likelihood.has_discrepancy
            else "which allows for noise alone.",
            _if(
                n_pairs > _MOST_CURVES,
                f"Only the {_MOST_CURVES} of {n_pairs} curves that fit worst are shown.",
            ),
        ),
        pictures(response_panels(posterior, curves, _MOST_CURVES)),
    ]


def _equilibrium(posterior: Posterior) -> list[Html]:
    measured = posterior.measured
    family = measured.family
    panels, origin = density_panels(posterior)
    values = posterior.training.equilibrium(measured)
    rows = [[name, significant(value, 4)] for name, value in values.items()]
    parts = [
        note(
            f"Grey: a histogram of {measured.sample.shape[1]:,} samples from across the record.",
            origin,
            _if(family.measurement.noise, "It includes the fitted detector noise."),
            _only(len(panels), len(family.state.recorded), "columns"),
        ),
        pictures(panels),
    ]
    return [*parts, table(["Equilibrium parameter", "Value"], rows, "numbers")] if rows else parts


def _sampler(posterior: Posterior, draws: Draws, summary: pd.DataFrame) -> list[Html]:
    slowest = np.sort(np.argsort(summary["ess_bulk"].fillna(0).to_numpy())[:_MOST_TRACES])
    parts = [
        note(
            "Each colour is one chain of the sampler. They should overlap, with no trend.",
            _if(
                len(summary) > _MOST_TRACES,
                f"These are the {_MOST_TRACES} of {len(summary)} parameters that mix most slowly.",
            ),
        ),
        pictures(trace_panels(posterior, draws, slowest.tolist())),
    ]
    if pairs := pair_panels(posterior, draws):
        text = note(
            "A tilted cloud means that the data fix a combination of two parameters better than either one.",
            "Orange crosses, if any, are divergences.",
            _if(len(summary) > MOST_PAIRED, f"These are the {MOST_PAIRED} most correlated parameters."),
        )
        parts += [text, pictures(pairs)]
    return parts


def _surrogate(posterior: Posterior) -> list[Html]:
    training = posterior.training
    surrogate = training.surrogate
    return [
        note(
            f"A Legendre polynomial of order {surrogate.basis.order} stands in for the model while sampling.",
            f"It was trained on {surrogate.n_nodes:,} nodes and tested on {len(surrogate.held_out)} others,",
            "where its errors should be below the data's standard error.",
            "A Sobol index is the share of the response's variance over the training box that is due to one",
            "coordinate: alone (dark), or with its interactions (light).",
            _if(training.space.size > MOST_INDICES, f"The {MOST_INDICES} largest are shown."),
        ),
        pictures(surrogate_panels(training)),
    ]


def _prediction(posterior: Posterior, draws: Draws, prediction: xr.Dataset | None) -> list[Html]:
    force = "The change in each mean under the given force, from time zero."
    if prediction is None and isinstance(posterior.measured.family.equilibrium, Landscape):
        # Rare crossings make a quick example noisy, and an angle that winds has no mean.
        return [note("No force was given. Give one to see how it shifts the mean of any observable.")]
    if prediction is None:
        try:
            prediction, name, size = example_prediction(posterior, draws)
        except DataError as error:
            return [note(f"No force was given, and an example could not be computed. {error}")]
        force = (
            f"No force was given, so this is an example, computed at low effort: a small constant force of "
            f"{significant(size)} is added to the rate of change of {name} from time zero."
        )
    last_lag = float(posterior.measured.statistics.times.max())
    panels = prediction_panels(prediction, last_lag)
    beyond = f"The grey area lies beyond the last fitted lag, {significant(last_lag)}: an extrapolation."
    return [
        note(
            force,
            f"Blue: the posterior mean and its {prediction.attrs.get('prob', PROB):.0%} band,",
            "which includes the fitted model error."
            if posterior.likelihood.has_discrepancy
            else "which assumes that the model is right.",
            "Dashed orange: least squares.",
            _if(bool(prediction["time"].max() > last_lag * (1 + _ROUNDING)), beyond),
            _only(len(panels), prediction.sizes["observable"], "observables"),
        ),
        pictures(panels),
    ]
