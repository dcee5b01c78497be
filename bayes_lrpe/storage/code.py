"""The parts of a fit that are Python code: an SDE's functions, and priors that no table describes.

A file holds their text, which is never run, and their values at some points. On loading, a stand-in takes
their place unless the user hands them back, and then the values show whether they are the same.
"""

import inspect
from collections.abc import Callable, Container, Mapping
from typing import Any, NoReturn

import numpy as np

from bayes_lrpe.dynamics import SDE
from bayes_lrpe.inference.compat import library
from bayes_lrpe.inference.likelihood import TAUS
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.inference.priors import log_density
from bayes_lrpe.simulation.custom import Equations
from bayes_lrpe.storage.kinds import Table
from bayes_lrpe.storage.priors import prior_table, read_prior
from bayes_lrpe.support.errors import DataError

_PROBES = 32
_PROBE_SPREADS = np.geomspace(0.1, 3, _PROBES)[:, None]
"""In the state's own spread: from its centre, where terms of low order show, to its tails."""
_SAME_OUTPUT = 1e-8
_CANCELLATION = 1e-13
"""Relative to an output and to the largest one. Both allow for another machine's rounding, and no more."""
_SAME_LOG_PRIOR = (1e-5, 1e-4)
"""Relative and absolute. PyMC may hold a prior's arguments in single precision."""
_ROLES = ("drift", "diffusion")


class SavedSDE(SDE, registered=False):
    """An `SDE` without its functions. `description` is what `describe_sde` gave."""

    description: Table

    @property
    def equations(self) -> Equations:
        _refuse_simulation()


def _refuse_simulation() -> NoReturn:
    raise DataError(
        "This needs the SDE's functions, which a saved fit holds only as text. "
        "Pass the same model when you load it: load(path, dynamics=your_sde)."
    )


def describe_sde(sde: SDE, posterior: Posterior) -> Table:
    """The source of both functions, and their values at typical states and parameters."""
    if isinstance(sde, SavedSDE):
        return sde.description
    rng, state = np.random.default_rng(0), posterior.measured.family.state
    states = state.origin + state.unit * rng.standard_normal((_PROBES, len(state.unit))) * _PROBE_SPREADS
    values = _parameter_probes(posterior)
    parameters = np.column_stack([values[name] for name in sde.parameters])
    return {
        "source": {role: _source(getattr(sde, role)) for role in _ROLES},
        "states": states.tolist(),
        "parameters": parameters.tolist(),
        "values": _sde_values(sde, states, parameters),
    }


def restore_sde(description: Table, arguments: Table, given: SDE | None) -> SDE:
    """The saved model with the functions of `given`, or else a stand-in."""
    if given is None or isinstance(given, SavedSDE):

        def not_loaded(*_: Any) -> NoReturn:
            _refuse_simulation()

        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        names = [inspect.Parameter(name, kind) for name in arguments["parameters"]]
        not_loaded.__signature__ = inspect.Signature(names)  # type: ignore[attr-defined]
        stand_in = SavedSDE(not_loaded, not_loaded, **arguments)
        object.__setattr__(stand_in, "description", description)
        return stand_in
    sde = SDE(given.drift, given.diffusion, **arguments)
    found = _sde_values(sde, np.array(description["states"]), np.array(description["parameters"]))
    for role in _ROLES:
        pairs = zip(found[role], description["values"][role], strict=True)
        if not all(_same_output(new, old) for new, old in pairs):
            raise DataError(
                f"The {role} of dynamics is not the one that was fitted, whose source was:\n"
                f"{description['source'][role]}\nAny constants that it uses must be the same too."
            )
    return sde


def _same_output(new: list[float], old: list[float]) -> bool:
    margin = _CANCELLATION * np.abs(np.nan_to_num(old, posinf=0, neginf=0)).max(initial=0)
    return len(new) == len(old) and np.allclose(new, old, rtol=_SAME_OUTPUT, atol=margin, equal_nan=True)


def _source(function: Callable[..., Any]) -> str:
    try:
        return inspect.getsource(getattr(function, "py_func", function))
    except (OSError, TypeError):
        return f"# The source of {function.__name__} was not available."


def _sde_values(sde: SDE, states: np.ndarray, parameters: np.ndarray) -> Table:
    def evaluate(role: str, state: np.ndarray, values: np.ndarray) -> list[float]:
        try:
            return sde.equations.evaluate(getattr(sde, role), state, values).ravel().tolist()
        except DataError:  # the point is outside the function's domain
            return []

    return {
        role: [evaluate(role, *point) for point in zip(states, parameters, strict=True)] for role in _ROLES
    }


def _parameter_probes(posterior: Posterior) -> dict[str, np.ndarray]:
    """Physical values all over the region that the posterior may visit."""
    space = posterior.training.space
    positions = np.random.default_rng(0).uniform(-1, 1, (_PROBES, space.size))
    return space.physical(posterior.region.coordinates(positions)) | {"tau": TAUS}


class SavedPrior:
    """A prior of which a file holds only a description."""

    def __init__(self, description: Table) -> None:
        self.description = description

    def __repr__(self) -> str:
        return str(self.description["text"])


def require_priors(priors: Mapping[str, Any], replaced: Container[str] = ()) -> None:
    """Ask for any prior that was saved only as text, before work starts that needs it."""
    for name, prior in priors.items():
        if isinstance(prior, SavedPrior) and name not in replaced:
            raise DataError(
                f"This needs the prior on {name}, which was saved only as text: {prior}. Hand it back with "
                f"load(path, priors={{{name!r}: ...}}), or choose new ones with resample(priors=...)."
            )


def describe_priors(posterior: Posterior) -> tuple[Table, Table]:
    """The table [priors], and a description of each prior that it cannot hold."""
    tables, others, probes = {}, {}, _parameter_probes(posterior)
    for name, prior in posterior.priors.items():
        if isinstance(prior, SavedPrior):
            others[name] = prior.description
            continue
        description = {"values": probes[name].tolist(), "logp": _logp(name, prior, probes[name]).tolist()}
        table = prior_table(prior)
        if table is not None and _rebuilds(name, table, description):
            tables[name] = table
        else:
            others[name] = {"text": _prior_text(prior)} | description
    return tables, others


def is_same_prior(name: str, prior: Any, description: Table) -> bool:
    """Whether the log density is the described one, up to a constant and to single precision."""
    new, old = _logp(name, prior, np.array(description["values"])), np.array(description["logp"], dtype=float)
    finite = np.isfinite(old)
    if not finite.any() or not np.array_equal(finite, np.isfinite(new)):
        return np.array_equal(finite, np.isfinite(new))
    new, old = new[finite], old[finite]
    return np.allclose(new - new[old.argmax()], old - old.max(), *_SAME_LOG_PRIOR)


def _rebuilds(name: str, table: Table, description: Table) -> bool:
    try:
        return is_same_prior(name, read_prior(name, table), description)
    except DataError:
        return False


def _logp(name: str, prior: Any, values: np.ndarray) -> np.ndarray:
    return log_density(name, prior, values.shape[1:])(values).sum(axis=1)


def _prior_text(prior: Any) -> str:
    try:
        return str(library("pymc.printing").str_for_dist(prior)).removeprefix("<unnamed> ~ ")
    except (AttributeError, TypeError, ValueError):
        return str(prior)
