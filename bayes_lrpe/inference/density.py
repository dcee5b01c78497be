"""The PyMC model's log density and gradient, compiled by PyTensor's numba backend.

Every number is an argument. The code is therefore the same for all fits with default priors, and is compiled
once per machine.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import Any

import numpy as np

from bayes_lrpe.inference.compat import double_precision, library, quiet
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.simulation.cache import ResultCache, task_key
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.versions import versions

Density = Callable[[Array, Array, Array], Any]
"""(w, shift, matrix) → the log density and its gradient in w, at the free variables shift + matrix · w."""

_standard: dict[bool, Any] = {}
_compiling = Lock()


def compiled_density(posterior: Posterior) -> Density:
    """Compile the posterior's density, or find it compiled."""
    has_tau = posterior.likelihood.has_discrepancy
    with _compiling, double_precision():
        if not posterior.is_standard:
            function = _compile(posterior)
        elif has_tau in _standard:
            function = _standard[has_tau]
        else:
            function = _standard[has_tau] = _stored(posterior)
    arrays, kernel = posterior.arrays(), function.vm.jit_fn
    arguments = [np.array(arrays[given.variable.name], order="C") for given in function.maker.inputs[3:]]
    size = posterior.training.space.size + has_tau
    with quiet(), np.errstate(all="ignore"):
        kernel(np.zeros(size), np.zeros(size), np.eye(size), *arguments)
    return lambda w, shift, matrix: kernel(w, shift, matrix, *arguments)


def _stored(posterior: Posterior) -> Any:
    """The standard function, with its rewritten graph kept beside PyTensor's own cache.

    Rewriting orders the graph differently in each process, so the machine code on disk would often not match.
    """
    config = library("pytensor").config
    key = task_key(_stored, (posterior.likelihood.has_discrepancy, versions()))
    try:
        cache = ResultCache(config.base_compiledir / "bayes_lrpe")
    except DataError:
        return _compile(posterior)
    if (content := cache.load(key)) is None:
        content = np.frombuffer(pickle.dumps(_compile(posterior)), np.uint8)
        with suppress(DataError):
            cache.store(key, content)
    with quiet():
        return pickle.loads(content.tobytes())


def _compile(posterior: Posterior) -> Any:
    model = posterior.model()
    pm, pt, pytensor = library("pymc"), library("pytensor.tensor"), library("pytensor")
    w, shift, matrix = pt.dvector("w"), pt.dvector("shift"), pt.dmatrix("matrix")
    free = shift + pt.dot(matrix, w)
    position, *tau = model.value_vars
    replacements, log_jacobian = {position: free}, 0.0
    if "tau" in posterior.priors:
        replacements = {position: free[:-1], tau[0]: free[-1]}
    elif tau:  # log τ has a long tail on one side and a cliff on the other; a softplus is even on both
        log_softplus = pt.log(pt.softplus(w[-1]))
        replacements = {position: free[:-1], tau[0]: shift[-1] + log_softplus}
        log_jacobian = -pt.softplus(-w[-1]) - log_softplus
    data = {name: model[posterior.internal_name(name)] for name in posterior.arrays()}
    inputs = {name: variable.type(name) for name, variable in data.items()}
    replacements |= {variable: inputs[name] for name, variable in data.items()}
    replacements[model.dim_lengths["coordinate"]] = replacements[position].shape[0]
    replacements[model.dim_lengths["statistic"]] = inputs["measured"].shape[0]
    with quiet():
        logp = pm.pytensorf.rewrite_pregrad(
            library("pytensor.graph.replace").graph_replace(model.logp(), replacements, strict=False)
        )
        logp += log_jacobian
        outputs = [logp, pytensor.grad(logp, w)]
        return pm.pytensorf.compile(
            [w, shift, matrix, *inputs.values()], outputs, mode="NUMBA", on_unused_input="ignore"
        )
