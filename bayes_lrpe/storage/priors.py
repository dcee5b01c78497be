"""Priors as tables such as {distribution = "Gamma", alpha = 2, beta = 4}, and back."""

import inspect
from typing import Any

import numpy as np

from bayes_lrpe.inference.compat import library, quiet
from bayes_lrpe.storage.kinds import ARRAY, TEXT, Table, checked
from bayes_lrpe.support.errors import DataError, unknown_name

# PyMC's name for each distribution, the name of its operation in a graph, and that operation's arguments as
# keywords of `.dist`. One that starts with "1/" is held as its reciprocal; one that is empty is fixed.
_DISTRIBUTIONS = {
    "Beta": ("beta", "alpha", "beta"),
    "Cauchy": ("cauchy", "alpha", "beta"),
    "Exponential": ("exponential", "1/lam"),
    "Flat": ("flat",),
    "Gamma": ("gamma", "alpha", "1/beta"),
    "Gumbel": ("gumbel", "mu", "beta"),
    "HalfCauchy": ("halfcauchy", "beta"),
    "HalfFlat": ("half_flat",),
    "HalfNormal": ("halfnormal", "", "sigma"),
    "HalfStudentT": ("halfstudentt", "nu", "sigma"),
    "InverseGamma": ("invgamma", "alpha", "beta"),
    "Laplace": ("laplace", "mu", "b"),
    "Logistic": ("logistic", "mu", "s"),
    "LogNormal": ("lognormal", "mu", "sigma"),
    "MvNormal": ("multivariate_normal", "mu", "cov"),
    "Normal": ("normal", "mu", "sigma"),
    "Pareto": ("pareto", "alpha", "m"),
    "StudentT": ("t", "nu", "mu", "sigma"),
    "Triangular": ("triangular", "lower", "c", "upper"),
    "TruncatedNormal": ("truncated_normal", "mu", "sigma", "lower", "upper"),
    "Uniform": ("uniform", "lower", "upper"),
    "Wald": ("wald", "mu", "lam", "alpha"),
    "Weibull": ("weibull", "alpha", "beta"),
}
_ENDS = ("lower", "upper")


def read_prior(name: str, table: Table) -> Any:
    """Build the PyMC distribution. `lower` and `upper` truncate one that has no such arguments itself."""
    where = f"[priors] {name}"
    distribution = table.get("distribution")
    if not isinstance(distribution, str):
        example = '{distribution = "Gamma", alpha = 2, beta = 4}'
        raise DataError(f"{where} needs the key 'distribution', as in {example}; got {table!r:.80}.")
    if distribution not in _DISTRIBUTIONS:
        raise unknown_name(f"distribution in {where}:", distribution, _DISTRIBUTIONS)
    pm, pt = library("pymc"), library("pytensor.tensor")
    make = getattr(pm, distribution).dist
    own = [p.name for p in inspect.signature(make).parameters.values() if p.name not in ("args", "kwargs")]
    keys = [key for key in own if key != "lower"] if distribution == "MvNormal" else [*own, *_ENDS]
    given = checked(where, table, {"distribution": TEXT} | dict.fromkeys(keys, ARRAY))
    del given["distribution"]
    given = {key: np.array(v, dtype=float) if isinstance(v, list) else v for key, v in given.items()}
    ends = {key: given.pop(key) for key in _ENDS if key in given and key not in own}
    try:
        with quiet(), np.errstate(all="ignore"):
            prior = pm.Truncated.dist(make(**given), **ends) if ends else make(**given)
            pm.logp(prior, pt.ones(prior.shape.eval(mode="FAST_COMPILE"))).eval(mode="FAST_COMPILE")
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise DataError(f"{where} is not a valid {distribution} distribution: {cause}") from None
    return prior


def prior_table(prior: Any) -> Table | None:
    """The table that `read_prior` turns into this distribution, or None if there is none.

    It is read off PyMC's graph, so the caller should compare the two log densities before trusting it.
    """
    try:
        operation, inputs = prior.owner.op, prior.owner.inputs
        base = getattr(operation, "base_rv_op", operation)
        name = {entry[0]: name for name, entry in _DISTRIBUTIONS.items()}[base.name]
        keys = _DISTRIBUTIONS[name][1:] + (() if base is operation else _ENDS)
        # A node's inputs are its generator, its size and its arguments.
        arguments = inputs[2:] if base is not operation else operation.dist_params(prior.owner)
        table = {
            key.removeprefix("1/"): _constant(argument, key.startswith("1/"))
            for key, argument in zip(keys, arguments, strict=True)
            if key
        }
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    if len(set(keys)) < len(keys):
        return None
    return {"distribution": name} | {
        key: value for key, value in table.items() if not (key in _ENDS and np.isinf(value).all())
    }


def _constant(variable: Any, reciprocal: bool) -> Any:
    constant = library("pytensor.graph.basic").Constant
    sources = library("pytensor.graph.traversal").graph_inputs([variable])
    if not all(isinstance(source, constant) for source in sources):
        raise ValueError("The argument is random, or may change.")
    with quiet():
        value = np.asarray(variable.eval(mode="FAST_COMPILE"))
    if reciprocal:
        digits = 7 if value.dtype == np.float32 else 15
        value = np.reshape(
            [float(f"{1 / entry:.{digits}g}") for entry in value.ravel().tolist()], value.shape
        )
    return value.item() if value.size == 1 and value.ndim < 2 else value.tolist()
