"""The page of a comparison: which model to use, and why."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import PurePath

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from bayes_lrpe.inference.held_out import HeldOutScore
from bayes_lrpe.report.answer import verdict
from bayes_lrpe.report.digits import significant
from bayes_lrpe.report.markup import Html, document, note, pictures, table, tag
from bayes_lrpe.report.panels import BACKGROUND, CHAINS, Panel, new_axes, plain
from bayes_lrpe.response.measured import MeasuredResponse
from bayes_lrpe.response.yardstick import Yardstick
from bayes_lrpe.support.files import atomic_path

HEADER = ("Model", "Parameters", "Held-out error", "Excess ± se", "Verdict")
_MOST_CURVES = 4
_CHANCE = 4.0
"""In standard deviations of χ². A larger error than noise gives by this much is a misfit."""


def reasons(ranking: pd.DataFrame, best: str, yardstick: Yardstick) -> list[str]:
    """Why `best` was chosen, in sentences, from a `Comparison.table`."""
    judged = ranking.dropna(subset="error")
    chosen, lowest = judged.loc[best], judged["error"].idxmin()
    if len(judged) == 1:
        sentences = ["It is the only candidate that could be fitted and judged."]
    elif lowest == best:
        sentences = ["It predicts held-out blocks of the record best."]
    else:
        sentences = [
            f"“{lowest}” predicts held-out blocks better, but by less than one standard error, which is no "
            "reason for a larger model."
        ]
    simpler = judged[judged["parameters"] < chosen["parameters"]]
    if len(simpler):
        name = simpler["error"].idxmin()
        gaps = simpler.loc[name, ["dynamics_error", "density_error"]] - chosen
        part = (
            "the shape of the density" if gaps["density_error"] > gaps["dynamics_error"] else "the dynamics"
        )
        ratio = significant(simpler.loc[name, "excess"] / simpler.loc[name, "excess_se"], 2)
        sentences.append(
            f"The best simpler model, “{name}”, is {ratio} standard errors behind, mostly in {part}."
        )
    size = len(yardstick.dynamics.values)
    if chosen["dynamics_error"] > size + 2 * chosen["parameters"] + _CHANCE * np.sqrt(2 * size):
        sentences.append(
            "It still misses the displacements by more than their noise, so it is the best of these "
            "approximations and not an exact description."
        )
    return sentences


def rows(ranking: pd.DataFrame, best: str) -> list[list[str]]:
    """The cells under `HEADER`, one row for each candidate."""
    cells = []
    for name, row in ranking.iterrows():
        if pd.notna(row["refused"]):
            cells.append([str(name), "", "", "", "refused"])
            continue
        # A parameter that does nothing adds about two to the error.
        idle = 2 * max(row["parameters"] - ranking.loc[best, "parameters"], 0)
        outcome = "no better" if row["excess"] <= row["excess_se"] + idle else "worse"
        excess = f"{row['excess']:,.1f} ± {row['excess_se']:,.1f}" if row["excess"] else "0"
        numbers = [str(row["parameters"]), f"{row['error']:,.1f}", excess]
        cells.append([str(name), *numbers, "use this" if name == best else outcome])
    return cells


def write_choice(
    path: str | os.PathLike[str],
    ranking: pd.DataFrame,
    best: str,
    yardstick: Yardstick,
    scores: Mapping[str, HeldOutScore],
    measured: MeasuredResponse,
    checks: pd.DataFrame,
) -> None:
    """Write the page, atomically. `measured` and `checks` are those of the `best` fit."""
    source, columns = measured.source, ", ".join(yardstick.scaling.names)
    subject = columns + (f" in {PurePath(source).name}" if source and "," not in source else "")
    answer = tag(
        "section",
        tag("h1", f"Use “{best}”"),
        note(f"Models of {subject}, compared on {yardstick.n_samples:,} samples."),
        tag("p", " ".join(reasons(ranking, best, yardstick))),
        tag("p", tag("code", repr(measured.family.dynamics))),
        verdict(checks),
    )
    shown = [best, *(name for name in ranking["error"].dropna().sort_values().index if name != best)]
    curves = {name: scores[name].curves for name in shown[: len(CHAINS)]}
    misfits = tag(
        "section",
        tag("h2", "Where the models miss"),
        note(
            "A displacement is half the mean squared change over a lag.",
            "Each line is a model's less the record's, and the grey band is two standard errors.",
            "Neighbouring lags err together, so a bend within the band can still count against a model.",
            f"Only {len(curves)} of {len(shown)} models are shown." if len(shown) > len(curves) else None,
        ),
        pictures(_panels(yardstick, curves)),
    )
    page = document(f"Models of {subject}", answer, _candidates(ranking, best), misfits)
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _candidates(ranking: pd.DataFrame, best: str) -> Html:
    refusals = [note(f"“{name}” was refused. {why}") for name, why in ranking["refused"].dropna().items()]
    failed = [[str(name), names] for name, names in ranking["failed_checks"].dropna().items() if names]
    return tag(
        "section",
        tag("h2", "The candidates"),
        table(HEADER, rows(ranking, best), "numbers"),
        note(
            "Every model is judged on the same displacements and on the shape of the density.",
            "The error is a χ² on blocks that were left out, and the excess is over the least error.",
            "The choice is the model with the fewest parameters whose excess is within its standard error.",
            "The parameters include those of the equilibrium.",
        ),
        *refusals,
        *([table(["Model", "Failed checks"], failed)] if failed else []),
    )


def _panels(yardstick: Yardstick, curves: Mapping[str, np.ndarray]) -> list[Panel]:
    readings, displacements = yardstick.dynamics, yardstick.displacements
    times = np.array(displacements.lags) * yardstick.scaling.dt
    errors = (100 * np.linalg.norm(readings.deviations, axis=0) / readings.values).reshape(-1, len(times))
    misses = {name: 100 * (own / readings.values - 1).reshape(errors.shape) for name, own in curves.items()}

    def draw(curve: int, figure: Figure, cell: SubplotSpec) -> None:
        axes = new_axes(figure, cell, displacements.labels[curve], "lag", "model − record (%)")
        axes.fill_between(times, -2 * errors[curve], 2 * errors[curve], color=BACKGROUND, linewidth=0)
        lines = [
            axes.plot(times, miss[curve], color=colour, marker=".", zorder=3 + len(CHAINS) - order)[0]
            for order, (miss, colour) in enumerate(zip(misses.values(), CHAINS, strict=False))
        ]
        axes.set_xscale("log")
        axes.legend(lines, [plain(name, 40) for name in misses], frameon=False, fontsize=8)

    return [
        Panel(f"Each model's error in the {label}, against the lag", partial(draw, curve), (6.0, 3.4))
        for curve, label in enumerate(displacements.labels[:_MOST_CURVES])
    ]
