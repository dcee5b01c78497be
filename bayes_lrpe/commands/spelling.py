"""Rewrite the Python keywords in a message as the command line's options."""

import re
import shlex
from functools import cache

from bayes_lrpe.commands.options import option_flags

_START = r"(?<![\w'\"/\\.=-])"  # Not inside a name, a path or an option.
_VALUE = r"'[^']*'|\[[^\]]*\]|True|False|[-+]?\d(?:[\d.e+-]*\d)?"
_PHRASES = {
    "measurement=Measurement(noise=True)": "--noise",
    "add a Measurement": "add --noise, --exposure or --lowpass",
    "use compare_models": "use bayes-lrpe compare",
    ", or Langevin ": ", or --dynamics langevin ",
    "Add observables, lags or a prior": "Add --observables, --lags or a model file's [priors]",
    "trend=True": "--detrend",
}
_ANOMALIES = re.compile(r"data\.anomalies\(([^)]*)\)")
_PERIOD = re.compile(r"periods=\{(['\"])(.*?)\1: ([^}]+)\}")
_ABOUT_A_FILE = re.compile(r"(?:in|Unknown key in|The key .*) \[[a-z]+\]")


def as_options(message: str) -> str:
    """Turn dt=0.1 into --dt 0.1, and "Raise surrogate_order" into "Raise --surrogate-order"."""
    if _ABOUT_A_FILE.search(message):  # A model file spells its keys as Python does.
        return message
    message = _ANOMALIES.sub(lambda match: match[1].replace(",", ""), message)
    message = _PERIOD.sub(lambda match: f"--periods {shlex.quote(f'{match[2]}={match[3].lower()}')}", message)
    for phrase, spelled in _PHRASES.items():
        message = message.replace(phrase, spelled)
    assigned, advised, unmistakable, key = _patterns()
    message = assigned.sub(_assignment, message)
    message = advised.sub(lambda match: match[1] + key.sub(_flag, match[2]), message)
    return unmistakable.sub(_flag, message)


@cache
def _patterns() -> list[re.Pattern[str]]:
    """A keyword with "=", keywords after a verb, a keyword that is no English word, and any keyword."""
    keys = "|".join(option_flags())
    compound = "|".join(key for key, flag in option_flags().items() if "_" in key and "-" in flag[2:])
    patterns = (
        rf"{_START}({keys})=({_VALUE})?(?![\w/]|\.\w)",
        rf"\b((?:[Rr]aise|[Ll]ower|[Pp]ass|wider|loosen|choose one with) )"
        rf"((?:{keys})\b(?:(?:,| and| or) (?:{keys})\b)*)",
        rf"{_START}(?<!Check )(?:{compound})\b(?!\.\w)",
        rf"\b(?:{keys})\b",
    )
    return [re.compile(pattern) for pattern in patterns]


def _flag(match: re.Match[str]) -> str:
    return option_flags()[match[0]]


def _assignment(match: re.Match[str]) -> str:
    flag, value = option_flags()[match[1]], match[2]
    if value in (None, "True"):
        return flag
    if value == "False":
        return f"{flag} false" if match[1] in ("time", "track") else f"--no-{flag[2:]}"
    words = value[1:-1].split(", ") if value.startswith("[") else [value]
    return " ".join([flag, *(shlex.quote(word.strip("'")) for word in words)])
