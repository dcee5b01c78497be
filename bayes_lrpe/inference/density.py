"""The PyMC model's log density and gradient, compiled by PyTensor's numba backend.

Every number of a fit is an argument. The code is therefore the same for all fits with default priors, and for
all others whose priors have the same form, and is compiled once per machine.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from threading import Lock
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from bayes_lrpe.inference.compat import double_precision, library, quiet
from bayes_lrpe.inference.model import Posterior
from bayes_lrpe.simulation.cache import ResultCache, task_key
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.versions import versions

LogDensity = Callable[[Array, Array, Array], Any]
"""(w, shift, matrix) → the log density and its gradient in w, at the free variables shift + matrix · w.

If there is a τ, it comes last, and its row of `matrix` must be that of the identity.
"""

_ROUND = 0.5
"""A multiple of this, such as the 2 of a square, is part of a formula and not a number of one fit."""

_kernels: dict[str, tuple[Any, list[str]]] = {}
_compiling = Lock()


class _Graph(NamedTuple):
    """A log density of `inputs`: w, shift, matrix, the posterior's arrays, and the `constants`."""

    inputs: list[Any]
    logp: Any
    constants: list[Array]


def compiled_density(posterior: Posterior) -> LogDensity:
    """Compile the posterior's density, or find it compiled."""
    has_tau, constants = posterior.likelihood.has_discrepancy, []
    with _compiling, double_precision(), quiet():
        if posterior.is_standard:  # its graph need not even be built, which saves importing PyMC
            key = task_key(compiled_density, (has_tau, versions()))
            kernel, dtypes = _compiled(key, lambda: _rewritten(_graph(posterior)))
        else:
            graph = _with_constants_as_inputs(_graph(posterior))
            kernel, dtypes = _compiled(_digest(graph), lambda: _rewritten(graph))
            constants = graph.constants
        arrays = zip([*posterior.arrays().values(), *constants], dtypes[3:], strict=True)
        arguments = [np.array(array, dtype, order="C") for array, dtype in arrays]
        size = posterior.training.space.size + int(has_tau)
        with np.errstate(all="ignore"):  # numba compiles on the first call
            kernel(np.zeros(size), np.zeros(size), np.eye(size), *arguments)
    return lambda w, shift, matrix: kernel(w, shift, matrix, *arguments)


def _graph(posterior: Posterior) -> _Graph:
    """The model's log density, preconditioned, and with its data as inputs."""
    pm, pt, loops = library("pymc"), library("pytensor.tensor"), library("bayes_lrpe.inference.loops").LOOPS
    model = posterior.model(loops)
    w, shift, matrix = pt.dvector("w"), pt.dvector("shift"), pt.dmatrix("matrix")
    position, *tau = model.value_vars
    if tau:  # slice the matrix and not the product, whose gradient would take numba seconds to compile
        replacements = {position: shift[:-1] + loops.dot(matrix[:-1], w), tau[0]: shift[-1] + w[-1]}
    else:
        replacements = {position: shift + loops.dot(matrix, w)}
    log_jacobian = 0.0
    if tau and "tau" not in posterior.priors:
        # log τ has a long tail on one side and a cliff on the other; a softplus is even on both.
        log_softplus = pt.log(pt.softplus(w[-1]))
        replacements[tau[0]] = shift[-1] + log_softplus
        log_jacobian = -pt.softplus(-w[-1]) - log_softplus
    data = {name: model[posterior.internal_name(name)] for name in posterior.arrays()}
    inputs = {name: variable.type(name) for name, variable in data.items()}
    replacements |= {variable: inputs[name] for name, variable in data.items()}
    replacements[model.dim_lengths["coordinate"]] = replacements[position].shape[0]
    replacements[model.dim_lengths["statistic"]] = inputs["measured"].shape[0]
    logp = _replaced(model.logp(), replacements)
    return _Graph([w, shift, matrix, *inputs.values()], pm.pytensorf.rewrite_pregrad(logp) + log_jacobian, [])


def _with_constants_as_inputs(graph: _Graph) -> _Graph:
    """Priors, walls and units leave numbers in the graph, which would make its code differ for each fit."""
    variables = library("pytensor.graph.traversal").graph_inputs([graph.logp])
    values = {v: value for v in variables if (value := _number_of_one_fit(v)) is not None}
    inputs = {variable: variable.type() for variable in values}
    return _Graph([*graph.inputs, *inputs.values()], _replaced(graph.logp, inputs), list(values.values()))


def _number_of_one_fit(variable: Any) -> Array | None:
    if hasattr(variable, "get_value"):  # a shared variable in a prior
        return variable.get_value()
    if isinstance(variable, library("pytensor.tensor").TensorConstant) and variable.dtype.startswith("float"):
        value = variable.data
        return value if np.any(value[np.isfinite(value)] % _ROUND) else None
    return None


def _replaced(output: Any, replacements: dict[Any, Any]) -> Any:
    return library("pytensor.graph.replace").graph_replace(output, replacements, strict=False)


def _rewritten(graph: _Graph) -> Any:
    """The graph of the log density and its gradient, as PyTensor rewrites it for numba."""

    def rewrite() -> Any:
        outputs = [graph.logp, library("pytensor").grad(graph.logp, graph.inputs[0])]
        mode = library("pytensor.compile.mode").get_mode("NUMBA").including("local_remove_all_assert")
        function = library("pymc").pytensorf.compile(
            graph.inputs, outputs, mode=mode, on_unused_input="ignore"
        )
        return function.maker.fgraph.clone()  # without the history of its rewrites, which refers to PyMC

    return _kept(_digest(graph), rewrite)


def _compiled(key: str, rewritten: Callable[[], Any]) -> tuple[Any, list[str]]:
    """numba's function for a rewritten graph, and the type of each of its inputs."""
    if key not in _kernels:
        graph, linker = _kept(key, rewritten), library("pytensor.link.numba.linker").NumbaLinker()
        _kernels[key] = linker.jit_compile(linker.fgraph_convert(graph)), [v.dtype for v in graph.inputs]
    return _kernels[key]


def _digest(graph: _Graph) -> str:
    """Equal only for graphs with the same operations and constants, joined in the same way."""
    numbers = {variable: number for number, variable in enumerate(graph.inputs)}
    parts: list[Any] = [
        versions(),
        library("bayes_lrpe.inference.loops").VERSION,
        [repr(variable.type) for variable in graph.inputs],
    ]
    for node in library("pytensor.graph.traversal").toposort([graph.logp]):
        sources = [
            numbers[v] if v in numbers else (repr(v.type), np.asarray(v.data).tolist()) for v in node.inputs
        ]
        parts.append((cloudpickle.dumps(node.op), sources))
        numbers |= {output: len(numbers) + k for k, output in enumerate(node.outputs)}
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _kept(key: str, make: Callable[[], Any]) -> Any:
    """The rewritten graph that is kept under `key` beside PyTensor's own cache, or else a new one.

    Rewriting orders a graph differently in each process, so the machine code on disk would often not match.
    """
    try:
        folder = ResultCache(library("pytensor").config.base_compiledir / "bayes_lrpe")
    except DataError:
        return make()
    if (content := folder.load(key)) is None:
        content = np.frombuffer(cloudpickle.dumps(make()), np.uint8)
        with suppress(DataError):
            folder.store(key, content)
    return pickle.loads(content.tobytes())
