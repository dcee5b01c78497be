"""The parts of the page that give the answer in words and tables."""

from collections.abc import Mapping
from pathlib import PurePath

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.report.curves import PROB
from bayes_lrpe.report.digits import rounded, significant
from bayes_lrpe.report.landscape import diffusion_panel
from bayes_lrpe.report.markup import Html, note, pictures, table, tag
from bayes_lrpe.report.passages import Passages, passage_cards, passage_doubts
from bayes_lrpe.report.quoted import (
    LONG_NAMES,
    MEANINGS,
    leading,
    name_of,
    overdamped_notes,
    singular,
    time_unit_of,
    unit_of,
)

MOST_ESTIMATES = 12
_ESTIMATES = ("Least squares ± se", "Posterior mean ± sd", f"{PROB:.0%} interval")
_MEANINGS = {
    "gamma": "the damping rate",
    "diffusion": "the diffusion coefficient",
    "frequency": "the angular frequency",
    "velocity_variance": "the variance of the unrecorded velocity",
    "short_time_diffusion": "the diffusion coefficient before the memory acts",
    "memory_friction": "the integral of one term of the friction kernel",
    "memory_height": "such a term at time zero",
    "memory_coupling": "how strongly a hidden variable is tied to its stretch, or to the one before",
    "memory_rate": "the damping rate of a hidden variable",
    "variance_ratio": "a mode's variance over that of mode 0",
    "noise": "the standard deviation of the detector noise",
    "lowpass_cutoff": "the cut-off of the detector's filter, in cycles per unit of time",
    "lowpass_share": "the share of the signal that the detector passes at once",
}
_QUESTIONS = {
    "r_hat": "Do the sampler's chains agree?",
    "ess_bulk": "Are there enough independent draws?",
    "divergences": "Did the sampler move without trouble?",
    "record_length": "Is the record many correlation times long?",
    "stationarity": "Does the record stay the same throughout?",
    "outliers": "Is the record free of glitches?",
    "density": "Does the fitted density match the histogram?",
    "surrogate_error": "Is the surrogate accurate enough?",
    "simulation_error": "Was enough simulated?",
    "covariance_conditioning": "Is the data's noise known well enough?",
    "box_edge": "Does the posterior lie inside the training box?",
    "constraint": "Do the data ask for a valid model?",
    "identifiability": "Do the data determine every parameter?",
    "second_minimum": "Is there just one best fit?",
    "memory_levelled": "Does the record show the friction's integral levelling off?",
    "instrument": "Are the first lags free of any effect of the instrument that was left out?",
    "model_error": "Does the model follow the measured response?",
}


def title(posterior: Posterior) -> str:
    """The kind of model, and the file or else the columns that it was fitted to."""
    family, source = posterior.measured.family, posterior.measured.source
    names = family.state.recorded
    columns = ", ".join(names) if len(names) <= 4 else f"{len(names)} columns"
    place = f" in {PurePath(source).name}" if source and "," not in source else ""
    return f"{type(family.dynamics).__name__} model of {columns}{place}"


def headline(
    posterior: Posterior,
    summary: pd.DataFrame,
    derived: pd.DataFrame,
    checks: pd.DataFrame,
    profiles: Mapping[str, xr.Dataset],
    passages: Passages,
) -> Html:
    """What a user would quote, then the parameters, what they mean, and whether to trust them."""
    measured, space = posterior.measured, posterior.training.space
    family, drawn = measured.family, knot_labels(posterior)
    labels = [label for label in space.labels if label not in drawn]
    quoted = leading(derived, summary).iloc[:MOST_ESTIMATES]
    fitted = summary.loc[labels[:MOST_ESTIMATES]]
    own = getattr(family.dynamics, "parameters", ())  # the user's names mean what the user meant
    cards = passage_cards(passages, measured.time_unit) + [
        _card(label, row, None if label in own else unit_of(label, time_unit_of(measured)))
        for label, row in (*quoted.rename(index=LONG_NAMES).iterrows(), *fitted.iterrows())
    ]
    meanings = _meanings(quoted)
    named = [name for name in dict.fromkeys(map(name_of, labels)) if name not in own]
    meanings += [f"{name} is {_MEANINGS[name]}" for name in named if name in _MEANINGS]
    matched = "displacements" if measured.statistics.displacements else "response"
    target = (
        f"The intervals are for the model of this form that best matches the measured {matched}. "
        "They do not assume that the system obeys that model."
        if posterior.likelihood.has_discrepancy
        else "The intervals assume that the system obeys this model exactly."
    )
    return tag(
        "section",
        tag("h1", title(posterior)),
        note(f"Fitted to {record_size(posterior)}."),
        tag("div", *cards, class_="estimates"),
        *_diffusion(posterior, profiles),
        verdict(checks),
        *passage_doubts(passages),
        note(
            f"These are the first {MOST_ESTIMATES} of {len(labels)} parameters."
            if len(labels) > MOST_ESTIMATES
            else None,
            "Each estimate is a posterior mean, in the units of the data and of its time step.",
            f"Here {'; '.join(meanings)}." if meanings else None,
            *overdamped_notes(derived),
            target,
        ),
        id="answer",
    )


def knot_labels(posterior: Posterior) -> list[str]:
    """The entries that are values of D(x), which one curve shows better."""
    if "knots" not in posterior.measured.family.scaling.learned:
        return []
    return [label for label in posterior.training.space.labels if name_of(label) == "diffusion"]


def _diffusion(posterior: Posterior, profiles: Mapping[str, xr.Dataset]) -> list[Html]:
    if "diffusion" not in profiles:
        return []
    scaling = posterior.measured.family.scaling
    text = note(
        f"D along {scaling.names[0]}. Blue: the posterior mean and its {PROB:.0%} band.",
        "Dashed orange: least squares. It is a smooth curve through its values at the ticks",
        "on the circle." if scaling.circles else "on the axis, and is held constant beyond them.",
    )
    return [pictures([diffusion_panel(profiles["diffusion"], scaling)]), text]


def _card(label: object, row: pd.Series, unit: str | None) -> Html:
    value = rounded(row["mean"], _resolution(row))
    return tag(
        "div",
        tag("span", str(label)),
        tag("strong", value if unit is None else f"{value} {unit}"),
        tag("span", f"{PROB:.0%} interval {_interval(row)}", class_="note"),
        class_="estimate",
    )


def _meanings(derived: pd.DataFrame) -> list[str]:
    names = dict.fromkeys(map(name_of, derived.index))
    return [f"{LONG_NAMES.get(name, name)} is {MEANINGS[name]}" for name in names]


def derived_sections(derived: pd.DataFrame, time_unit: str | None) -> list[Html]:
    """`Fit.derived`, rounded, as one section; none if no quantity applies."""
    if derived.empty:
        return []
    rows = []
    for label, row in derived.iterrows():
        unit = unit_of(label, time_unit)
        rows.append([str(label) if unit is None else f"{label} ({unit})", *_estimates(row)])
    text = note(
        f"Here {'; '.join(_meanings(derived))}.",
        "Their errors include those of the equilibrium density.",
        *overdamped_notes(derived),
    )
    content = table(["Quantity", *_ESTIMATES], rows, "numbers")
    return [tag("section", tag("h2", "Derived quantities"), text, content, id="derived")]


def record_size(posterior: Posterior) -> str:
    """The number of samples and runs, and the time step."""
    lengths, dt = posterior.measured.run_lengths, posterior.measured.family.scaling.dt
    runs = f" in {len(lengths):,} runs" if len(lengths) > 1 else ""
    step, unit = significant(dt, 6), posterior.measured.time_unit
    if unit is not None:
        step += f" {singular(unit) if dt == 1 else unit}"
    return f"{int(np.sum(lengths)):,} samples{runs}, at a time step of {step}"


def comparison_table(summary: pd.DataFrame) -> Html:
    """`Fit.compare`, rounded."""
    rows = [
        [str(label), *_estimates(row), rounded(row["r_hat"], 0.01), significant(row["ess_bulk"], 2)]
        for label, row in summary.iterrows()
    ]
    return table(["Parameter", *_ESTIMATES, "R-hat", "ESS"], rows, "numbers")


def _estimates(row: pd.Series) -> list[str]:
    return [
        _with_error(row["least_squares"], row["least_squares_se"]),
        _with_error(row["mean"], row["sd"]),
        _interval(row),
    ]


def checks_table(checks: pd.DataFrame) -> Html:
    """Every check beside its target, failures first and with their advice."""
    rows = []
    for name, check in checks.sort_values("passed", kind="stable").iterrows():
        text = tag("div", _QUESTIONS.get(str(name), ""), " ", tag("code", str(name)))
        result = "passed" if check["passed"] else tag("strong", "failed", class_="failed")
        rows.append([text, result, _value(check), check["target"]])
        if not check["passed"]:
            rows.append([note(check["advice"])])
    return table(["Check", "Result", "Value", "Target"], rows, "checks")


def _value(check: pd.Series) -> str:
    return significant(check["value"], 4 if check.name == "r_hat" else 3)


def verdict(checks: pd.DataFrame) -> Html:
    """Whether all checks passed, or else each failure with its advice."""
    failed = checks[~checks["passed"]]
    if failed.empty:
        text = " They cover the record, the sampler, the numerical errors and the model's fit."
        return tag(
            "div", tag("p", tag("strong", f"All {len(checks)} checks passed."), text), class_="verdict"
        )
    lead = tag("strong", f"{len(failed)} of {len(checks)} checks failed.")
    items = [
        tag(
            "li",
            tag("b", f"{_QUESTIONS.get(str(name), name)} No."),
            f" The value is {_value(check)}, and the target {check['target']}. {check['advice']}",
        )
        for name, check in failed.iterrows()
    ]
    advice = " Read this before you rely on the estimates."
    return tag("div", tag("p", lead, advice), tag("ul", *items), class_="verdict failed")


def _with_error(value: float, error: float) -> str:
    return (
        f"{rounded(value, error)} ± {rounded(error, error, value)}"
        if np.isfinite(value)
        else significant(value)
    )


def _interval(row: pd.Series) -> str:
    return " to ".join(rounded(row[end], _resolution(row), row["mean"]) for end in ("lower", "upper"))


def _resolution(row: pd.Series) -> float:
    """The error that sets the digits. A period's long tail can make its sd far wider than its interval."""
    return float(np.fmin(row["sd"], row["upper"] - row["lower"])) if row["lower"] < np.inf else row["sd"]
