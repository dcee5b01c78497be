"""The command `bayes-lrpe`. It imports only what the chosen subcommand needs."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from bayes_lrpe.commands.options import build_parser
from bayes_lrpe.commands.terminal import say, warn
from bayes_lrpe.support.errors import DataError, FitWarning

_KEYWORD = re.compile(r"\b(dt|time|columns|block|decimal|potential|noise|model_error)=|[Pp]ass dt\b")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. The exit status is 0, or 2 for bad input, or 130 after Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    try:
        module = "inspection" if arguments.command == "inspect" else "fitting"
        command = import_module(f"bayes_lrpe.commands.{module}")
        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show_once
            command.run(arguments)
    except DataError as error:
        say(f"Error: {error}", sys.stderr)
        if _KEYWORD.search(str(error)):
            say(
                "On the command line, dt=0.1 is written --dt 0.1, noise=True is --noise, and so on.",
                sys.stderr,
            )
        return 2
    except MemoryError:
        say("Error: Out of memory. Use fewer samples, columns or draws, or a .npy file.", sys.stderr)
        return 2
    except KeyboardInterrupt:
        say("Interrupted.", sys.stderr)
        return 130
    except BrokenPipeError:  # as in `bayes-lrpe inspect … | head`; Python flushes once more on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
