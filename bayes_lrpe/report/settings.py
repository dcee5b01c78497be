"""What someone needs to know to repeat a fit."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from bayes_lrpe.inference.compat import library
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.sampling import Draws
from bayes_lrpe.inference.specification import Specification
from bayes_lrpe.report.answer import record_size
from bayes_lrpe.report.digits import significant
from bayes_lrpe.support.versions import versions


def settings(specification: Specification, posterior: Posterior, draws: Draws) -> list[tuple[str, str]]:
    """Rows of a name and its value, as text."""
    measured, route = posterior.measured, posterior.training.modelled.route
    lags = measured.statistics.all_lags * measured.family.scaling.dt
    choices = {name: value for name, value in vars(measured.choices).items() if name != "lags"}
    chains, length = draws.position.shape[:2]
    return [
        ("Source", measured.source or "arrays in memory"),
        ("Columns", ", ".join(measured.family.state.recorded)),
        ("Record", record_size(posterior)),
        ("Model", _written(measured.family.dynamics)),
        ("Measurement", _written(specification.measurement)),
        ("Statistics", _written(choices)),
        (f"Lags ({len(lags)})", ", ".join(significant(lag, 6) for lag in lags)),
        ("Model error", specification.model_error),
        ("Bounds", _written(specification.bounds) or "none"),
        ("Priors", _written(posterior.priors) or "the defaults: flat over the valid models in the box"),
        ("Model's response", route.description),
        ("Numerics", _written(vars(specification.numerics))),
        ("Sampler", f"{chains} × {length:,} draws. {_written(specification.sampler)}".strip()),
        ("Seed", str(specification.random_seed)),
        ("Page made with", ", ".join(f"{name} {version}" for name, version in versions().items())),
    ]


def _written(value: Any) -> str:
    """A value much as the user would type it, with functions by name and without what was left unset."""
    if is_dataclass(value):
        return f"{type(value).__name__}({_written({f.name: getattr(value, f.name) for f in fields(value)})})"
    if isinstance(value, Mapping):
        texts = {key: (item, _written(item)) for key, item in value.items() if item is not None}
        return ", ".join(
            f"{key}={{{text}}}" if isinstance(item, Mapping) else f"{key}={text}"
            for key, (item, text) in texts.items()
            if text
        )
    if isinstance(value, np.ndarray | np.generic):
        return _written(value.tolist())
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_written, value))}]"
    if getattr(value, "owner", None) is not None:
        return _distribution(value)
    return getattr(value, "__name__", None) or repr(value)


def _distribution(prior: Any) -> str:
    return str(library("pymc.printing").str_for_dist(prior)).rpartition("~ ")[2]
