"""Fit reduced stochastic models to equilibrium time series, with error bars that hold under model error."""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bayes_lrpe import systems
    from bayes_lrpe.comparison import compare_models
    from bayes_lrpe.data import Trajectory, read_trajectory
    from bayes_lrpe.dynamics import SDE, Chain, Langevin, Linear, Measurement, Overdamped
    from bayes_lrpe.fit import fit
    from bayes_lrpe.response.measured import measure_response
    from bayes_lrpe.result import Fit, load
    from bayes_lrpe.support.errors import DataError, FitWarning

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Chain",
    "DataError",
    "Fit",
    "FitWarning",
    "Langevin",
    "Linear",
    "Measurement",
    "Overdamped",
    "Trajectory",
    "compare_models",
    "fit",
    "load",
    "measure_response",
    "read_trajectory",
    "systems",
]

_HOMES = {
    **dict.fromkeys(["Trajectory", "read_trajectory"], "data"),
    **dict.fromkeys(["SDE", "Chain", "Langevin", "Linear", "Measurement", "Overdamped"], "dynamics"),
    **dict.fromkeys(["DataError", "FitWarning"], "support.errors"),
    "compare_models": "comparison",
    "fit": "fit",
    "measure_response": "response.measured",
    **dict.fromkeys(["Fit", "load"], "result"),
}


class _Package(ModuleType):
    """Imports each public name on first use, so that the command line starts quickly."""

    def __getattr__(self, name: str) -> Any:
        if name == "systems":
            return import_module(f"{__name__}.systems")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        setattr(self, name, value)
        return value

    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the submodule `fit` binds it here, where it would hide the function.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*__all__, *(name for name in vars(self) if name.startswith("__"))})


sys.modules[__name__].__class__ = _Package
