"""The command `bayes-lrpe`. It imports only what the chosen subcommand needs."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from bayes_lrpe.commands.options import build_parser
from bayes_lrpe.commands.spelling import as_options
from bayes_lrpe.commands.terminal import say, warn
from bayes_lrpe.support.errors import DataError, FitWarning
from bayes_lrpe.support.interrupts import interruptible
from bayes_lrpe.support.progress import logging_long_waits, stage

_MODULES = {"inspect": "inspection", "fit": "fitting", "run": "fitting", "compare": "comparing"}
_INTERRUPTED = 130
_OBJECTS_PER_COLLECTION = 200_000
"""Imports and compilers make millions of lasting objects. Python's default scans them too often."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand. The exit status is 0, or 2 for bad input, or 130 after Ctrl-C.

    With no `argv` it is the whole program, and so may tune the garbage collector and end the process.
    """
    if argv is not None:
        return _run(argv)
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    with logging_long_waits(say):
        status = _run(sys.argv[1:])
    if status == _INTERRUPTED:
        _exit_now(status)
    gc.freeze()  # on exit Python would spend a second on freeing the libraries, object by object
    return status


def _run(argv: Sequence[str]) -> int:
    arguments = build_parser().parse_args(argv)
    shown: set[str] = set()

    def show_once(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            warn(str(message))

    try:
        module = _MODULES[arguments.command]
        with interruptible(), warnings.catch_warnings():
            with stage("Loading the libraries", not getattr(arguments, "quiet", True)):
                command = import_module(f"bayes_lrpe.commands.{module}")
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show_once
            command.run(arguments)
    except DataError as error:
        say(f"Error: {as_options(str(error))}", sys.stderr)
        return 2
    except MemoryError:
        say("Error: Out of memory. Use fewer samples, columns or draws, or a .npy file.", sys.stderr)
        return 2
    except KeyboardInterrupt:
        say("Interrupted.", sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as in `bayes-lrpe inspect … | head`; Python flushes once more on exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0


def _exit_now(status: int) -> None:
    """End with the usual cleaning up, but not by Python's own exit.

    That would wait for any thread in compiled code. After a Ctrl-C inside `exec`, as in many imports,
    it would also replace the status by the signal.
    """
    atexit._run_exitfuncs()
    with suppress(OSError):  # nobody may be reading any more
        sys.stdout.flush()
    os._exit(status)
