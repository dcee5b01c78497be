"""A command's profiles and passage times: as tables for the files, and as text for the terminal."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lrpe.commands.terminal import aligned
from bayes_lrpe.data import Trajectory
from bayes_lrpe.report.landscape import landmarks, shown_profiles, usual_positions
from bayes_lrpe.report.passages import Passages
from bayes_lrpe.result import Fit
from bayes_lrpe.storage.kinetics import States, state_text
from bayes_lrpe.support.errors import FitWarning

BAND = ["mean", "lower", "upper", "least_squares"]
_MOST_POSITIONS = 24
"""More would not fit on one screen."""


def passage_times(fit: Fit, states: States, data: Trajectory) -> dict[str, xr.Dataset]:
    """There and back, with the counts, each named by its states."""
    column = fit.measured.family.state.recorded[0]
    start, end = state_text(states.start, column), state_text(states.end, column)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are printed after the answer, with their direction
        return {
            f"{start} to {end}": fit.passage_time(states.start, states.end, data=data),
            f"{end} to {start}": fit.passage_time(states.end, states.start, data=data),
        }


def profiles(fit: Fit, at: Any) -> dict[str, xr.Dataset]:
    """Those that the report shows. With positions `at`, they are given there, and the free energy always."""
    family = fit.measured.family
    names = shown_profiles(family)
    if at is None:
        return fit._profiles
    if isinstance(at, dict):
        at = usual_positions(family) | at
    return {name: fit.profile(name, at) for name in dict.fromkeys(["free_energy", *names])}


def passage_table(passages: Passages) -> pd.DataFrame:
    """One row per direction."""
    keys = [*BAND, "counted", "counted_se", "events"]
    return pd.DataFrame(
        [{"passage": name} | {key: band[key].item() for key in keys} for name, band in passages.items()]
    )


def profile_table(band: xr.Dataset) -> pd.DataFrame:
    """One row per position."""
    return band[BAND].to_dataframe(list(band["mean"].dims)).reset_index()


def passage_lines(passages: Passages, time_unit: str | None) -> list[str]:
    """The table of passage times, with the rates."""
    if not passages:
        return []
    table = passage_table(passages).set_index("passage")
    table.insert(len(BAND), "rate", 1 / table["mean"])
    rows = [
        [str(name), *(_cell(value) for value in row.iloc[:-1]), f"{row['events']:.0f}"]
        for name, row in table.iterrows()
    ]
    heading = "passage time" if time_unit is None else f"passage time ({time_unit})"
    return [aligned([[heading, *table.columns], *rows]), ""]


def profile_lines(fit: Fit, bands: dict[str, xr.Dataset]) -> list[str]:
    """Each profile at its positions, if they are few; or else the wells and barriers of the free energy."""
    lines = []
    for name, band in bands.items():
        heading, columns = "free energy (kT)" if name == "free_energy" else name, list(band["mean"].dims)
        if band["mean"].size <= _MOST_POSITIONS:
            rows = [["", *map(_cell, row)] for row in profile_table(band).to_numpy()]
        elif name == "free_energy" and len(columns) == 1 and name in fit._profiles:
            found = landmarks(fit._profiles[name], fit.measured.family.scaling.circle(0) is not None)
            rows = [
                [kind, _cell(float(place[columns[0]])), *(f"{float(place[key]):z.2f}" for key in BAND)]
                for kind, place in found
            ]
        else:
            continue
        lines += [aligned([[heading, *map(str, columns), *BAND], *rows]), ""]
    return lines


def _cell(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"
