"""The versions that a result depends on."""

import platform
from contextlib import suppress
from importlib import metadata

from bayes_lrpe import __version__

_LIBRARIES = "pymc pytensor arviz nutpie chaospy numba numpy scipy xarray h5netcdf"


def versions() -> dict[str, str]:
    """Those of this package, of Python and of the main libraries, by name."""
    found = {"bayes_lrpe": __version__, "python": platform.python_version()}
    for name in _LIBRARIES.split():
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found
