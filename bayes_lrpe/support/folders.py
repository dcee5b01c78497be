"""Folders for the caches of other libraries, where the user has no home that can be written."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path


@cache
def provide_cache_folders() -> None:
    """Point to a temporary folder each cache that could not be written. Call it before the imports.

    PyTensor and ArviZ 0.x fail on import without one, and matplotlib complains. A folder that the user has
    chosen for PyTensor or matplotlib is left alone.
    """
    home = Path(os.path.expanduser("~"))
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if not _is_writable(home / ".pytensor") and "compiledir" not in flags + _pytensor_settings():
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_temporary_folder() / 'pytensor'},{flags}"
    if not _is_writable(Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")):
        os.environ["XDG_CACHE_HOME"] = str(_temporary_folder())
    if not _is_writable(Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config", "matplotlib")):
        os.environ.setdefault("MPLCONFIGDIR", str(_temporary_folder() / "matplotlib"))


def _is_writable(folder: Path) -> bool:
    """Whether the folder can be written, or else made."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    return os.path.isdir(existing) and os.access(existing, os.W_OK | os.X_OK)


def _pytensor_settings() -> str:
    """The text of PyTensor's configuration files."""
    paths = map(os.path.expanduser, os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep))
    readable = (Path(path) for path in paths if os.path.isfile(path) and os.access(path, os.R_OK))
    return "".join(path.read_text(errors="replace") for path in readable)


@cache
def _temporary_folder() -> Path:
    """Private to this process, since the caches hold code that is run."""
    folder = tempfile.mkdtemp(prefix="bayes_lrpe-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
