"""The unit of time that a file states. It is only shown, and never used to convert anything."""

import re

from bayes_lrpe.data.block import Block
from bayes_lrpe.data.clock import Clock, time_kind

_SPELLINGS = {
    "fs": "fs|femtoseconds?",
    "ps": "ps|picoseconds?",
    "ns": "ns|nanoseconds?",
    "µs": "[uµμ]s|microseconds?",
    "ms": "ms|msecs?|milliseconds?",
    "s": "s|secs?|seconds?",
    "minutes": "mins?|minutes?",
    "hours": "h|hrs?|hours?",
    "days": "d|days?",
    "months": "(calendar )?months?",
    "years": "yrs?|years?",
}
_AFTER_NAME = re.compile(r".*?[(\[{]\s*([^)\]}]*?)\s*[)\]}]|.*[_ /.](\w+)")
"""As in "Time (ps)", "t [ms]" and "time_s"."""


def stated_unit(block: Block, clock: Clock) -> str | None:
    """The unit of the clock's times: from dates, from the file's metadata, or from the column's name."""
    if clock.unit:
        return _recognised(clock.unit)
    if clock.name in block.units:
        return _recognised(block.units[clock.name])
    aliases = [alias for alias, name in block.aliases.items() if name == clock.name]
    for name in (clock.name, *aliases):
        if found := _AFTER_NAME.fullmatch(name.strip()):
            return _recognised(found[1] or found[2] or "")
    kind = time_kind(clock.name)
    return _recognised(kind) if kind in ("month", "year") else None


def _recognised(text: str) -> str | None:
    word = text.lower().partition(" since ")[0].strip()
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, word)), None)
