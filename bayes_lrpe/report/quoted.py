"""Which derived quantities lead the page and the terminal, and what they mean."""

import numpy as np
import pandas as pd

from bayes_lrpe.response.measured import MeasuredResponse

MEANINGS = {
    "period": "the time of one damped oscillation",
    "decay_time": "the time in which an amplitude falls by a factor e",
    "fast_decay_time": "the shorter decay time of an overdamped mode",
    "quality_factor": "the undamped angular frequency over the damping rate",
    "corner_frequency": "the relaxation rate over 2π, in cycles per unit of time",
    "total_friction": "the drag at a steady velocity, per unit mass or, without inertia, in units of kT",
    "diffusion": "half the slope of the mean squared displacement at long times, were nothing to confine it",
    "stiffness": "kT over the variance of the position",
    "friction": "the drag force per unit of velocity",
}
LONG_NAMES = {"diffusion": "long-time diffusion"}
"""For rows that a fitted parameter shares its name with."""
_TIMES = ("period", "decay_time", "fast_decay_time")
_FREQUENCIES = ("corner_frequency", "lowpass_cutoff")
_RATES = (*_FREQUENCIES, "total_friction")
_SECONDS = ("s", "seconds")


def name_of(label: object) -> str:
    """A row's label without its index."""
    return str(label).partition("[")[0]


def time_unit_of(measured: MeasuredResponse) -> str | None:
    """The record's unit of time, for `unit_of`. None for a viscoelastic bath, whose friction is no rate."""
    mechanics = measured.family.mechanics
    is_viscoelastic = (
        measured.family.memory is not None and mechanics is not None and not mechanics.has_inertia
    )
    return None if is_viscoelastic else measured.time_unit


def unit_of(label: object, time_unit: str | None) -> str | None:
    """The unit of a quantity, if it is one of time alone and that unit is known."""
    name = name_of(label)
    if time_unit is None or name not in (*_TIMES, *_RATES):
        return None
    if name in _TIMES:
        return time_unit
    if name in _FREQUENCIES and time_unit in _SECONDS:
        return "Hz"
    return f"per {singular(time_unit)}"


def singular(time_unit: str) -> str:
    """A month for months. A symbol such as ms stays."""
    return time_unit.removesuffix("s") if len(time_unit) > 2 else time_unit


def leading(table: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
    """The rows of `table` to lead with.

    Left out are couplings, what repeats a fitted row of `summary`, and the period of a mode that is more
    likely overdamped than not.
    """
    couplings = [label for label in table.index if _is_coupling(label)]
    estimates, fitted = table["least_squares"].to_numpy(), summary["least_squares"].to_numpy()
    repeats = np.isclose(estimates[:, None], fitted, rtol=1e-9, atol=0.0).any(axis=1)
    if "memory_rate[0]" in summary.index:  # a kernel's only term may equal its total
        repeats[:] = False
    return table[~(repeats | table.index.isin(couplings) | (table["overdamped"] > 0.5))]


def _is_coupling(label: str) -> bool:
    index = label.partition("[")[2].removesuffix("]")
    half = index[: len(index) // 2 - 1]
    return ", " in index and index != f"{half}, {half}"


def overdamped_notes(table: pd.DataFrame) -> list[str]:
    """A sentence for each period that is infinite in some draws."""
    return [
        f"In {share:.1%} of the draws {label} is infinite, since the mode is overdamped. The interval counts "
        "those draws; the mean and sd leave them out."
        for label, share in table["overdamped"].items()
        if share > 0
    ]
