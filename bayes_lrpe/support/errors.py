"""The errors and the warning that the package raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class DataError(ValueError):
    """The data or the settings cannot be used. The message names the cause and what to change."""


class SimulationError(DataError):
    """A simulation blew up. The message gives the parameter values and the step to reduce."""


class FitWarning(UserWarning):
    """A result needs care. The message names the cause and what to change."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> DataError:
    """Build the error for a name that is not among `known`, suggesting the closest one."""
    choices = list(known)
    by_case = {choice.lower(): choice for choice in choices}
    close = get_close_matches(str(name).lower(), by_case, n=1)
    hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return DataError(f"Unknown {kind} {name!r}.{hint} Choose from: {listed}.")
