"""Passage times on the page, beside the counted ones."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from bayes_lrpe.report.curves import PROB
from bayes_lrpe.report.digits import rounded, significant
from bayes_lrpe.report.markup import Html, note, table, tag
from bayes_lrpe.support.errors import DataError

Passages = Mapping[str, xr.Dataset]
_VARIABLES = ("mean", "lower", "upper", "least_squares")
_WIDTH_IN_ERRORS = 3.3
"""That of a normal 90% interval. It only sets how many digits are shown."""


def check_passages(passages: object) -> None:
    """Refuse anything but results of `Fit.passage_time`, by name."""
    if not isinstance(passages, Mapping) or not all(
        isinstance(band, xr.Dataset) and all(name in band and band[name].ndim == 0 for name in _VARIABLES)
        for band in passages.values()
    ):
        raise DataError(
            "passages must map a name to each result of passage_time, as in "
            "{'left to right': fit.passage_time(left, right, data=data)}."
        )


def passage_cards(passages: Passages, time_unit: str | None) -> list[Html]:
    """For the headline: each time, its interval, and the count."""
    cards = []
    for name, band in passages.items():
        value = _digits(band, "mean")
        lines = [f"{band.attrs.get('prob', PROB):.0%} interval {_interval(band)}"]
        if "counted" in band:
            lines.append(f"counted {_counted(band)} in {int(band['events']):,} passages")
        parts = (tag("span", line, class_="note") for line in lines)
        strong = tag("strong", value if time_unit is None else f"{value} {time_unit}")
        cards.append(tag("div", tag("span", f"passage time, {name}"), strong, *parts, class_="estimate"))
    return cards


def passage_doubts(passages: Passages) -> list[Html]:
    """What `Fit.passage_time` warned of, as one box; none if it did not."""
    items = [
        tag("li", tag("b", f"{name}:"), f" {text}")
        for name, band in passages.items()
        for text in band.attrs.get("warnings", ())
    ]
    if not items:
        return []
    lead = tag("p", tag("strong", "The passage times are in doubt."))
    return [tag("div", lead, tag("ul", *items), class_="verdict failed")]


def passage_table(passages: Passages, time_unit: str | None) -> list[Html]:
    """The times with their rates, and what they mean."""
    rows = [
        [
            str(name),
            *(_digits(band, key) for key in ("least_squares", "mean")),
            _interval(band),
            significant(1 / float(band["mean"])),
            _counted(band) if "counted" in band else "–",
            f"{int(band['events']):,}" if "events" in band else "–",
        ]
        for name, band in passages.items()
    ]
    header = ["Passage", "Least squares", "Posterior mean", "Interval", "Rate", "Counted ± se", "Passages"]
    text = note(
        "The mean time from entering one state, having last been in the other, until the other is reached.",
        "Visits are seen once per time step, as in the record. The rate is one over the mean time.",
        None if time_unit is None else f"Times are in {time_unit}.",
        "The interval includes the doubt about the barriers and the wells' weights.",
    )
    return [text, table(header, rows, "numbers")]


def _digits(band: xr.Dataset, key: str) -> str:
    error = float(band["upper"] - band["lower"]) / _WIDTH_IN_ERRORS
    return rounded(float(band[key]), min(error, float(band["lower"])), float(band["mean"]))


def _interval(band: xr.Dataset) -> str:
    return f"{_digits(band, 'lower')} to {_digits(band, 'upper')}"


def _counted(band: xr.Dataset) -> str:
    time, error = float(band["counted"]), float(band["counted_se"])
    return f"{rounded(time, error)} ± {rounded(error, error, time)}" if np.isfinite(time) else "–"
