"""A user's drift and diffusion, compiled into the same vector loop as the built-in models."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from threading import Lock
from typing import Any

import numpy as np
from numba import njit

from bayes_lrpe.simulation.cache import task_key
from bayes_lrpe.simulation.model import Integrator, Model, Schedule, drive
from bayes_lrpe.support.arrays import Array
from bayes_lrpe.support.errors import DataError
from bayes_lrpe.support.lanes import LANES

_SLOPE_POINTS = 16
"""The drift's slope sets only the step, so a few calls in Python are enough."""
_SLOPE_STEP = 1e-4
"""In standard deviations: well above round-off, and well below any feature of a drift."""
_SLOWEST = 1e-6
"""Per sample. A rate of zero would say that any step is exact, which a drift of zero does not ensure."""

_COMPILING = Lock()
_KERNELS: dict[object, Any] = {}


@dataclass(frozen=True)
class Equations:
    """dX = drift dt + diffusion dW (Itô), as functions of single numbers that numba can compile.

    Their arguments are named after `variables` and `parameters`, in any order. `drift` returns one number per
    variable. `diffusion` returns one amplitude per variable, or a matrix as a tuple of rows.
    """

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    variables: tuple[str, ...]
    parameters: tuple[str, ...]

    def model(self, values: Mapping[str, Any], starts: Array, settling_time: float) -> "CustomModel":
        """The model of equations that are written in standardised units, with time in samples.

        `values` gives each parameter. Paths begin at `starts`, of shape (variable, n), and are used after
        `settling_time`.
        """
        numbers, size = np.array([values[name] for name in self.parameters], dtype=float), len(self.variables)
        return CustomModel(self, numbers, np.zeros(size), np.ones(size), 1.0, starts, settling_time)

    def arguments(self, function: Callable[..., Any]) -> list[int]:
        """Position of each of the function's arguments among the variables, then the parameters."""
        names = self.variables + self.parameters
        return [names.index(name) for name in inspect.signature(function).parameters]

    def evaluate(self, function: Callable[..., Any], point: Array, values: Array) -> Array:
        """Call one of the functions in Python, at one point."""
        arguments = np.concatenate([point, values])[self.arguments(function)]
        role, size = "drift" if function is self.drift else "diffusion", len(self.variables)
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(function(*arguments), dtype=float)
        except Exception as error:
            raise DataError(
                f"The SDE's {role} function failed at {arguments.tolist()}: {error!r}."
            ) from error
        if (result.shape or (1,))[0] != size or result.ndim > (1 if role == "drift" else 2):
            raise DataError(
                f"The SDE's {role} function must return one entry for each of {self.variables}; "
                f"it returned shape {result.shape}."
            )
        return result


@dataclass(frozen=True, eq=False)
class CustomModel(Model):
    """dX = drift dt + diffusion dW (Itô), by the weak trapezoidal method of Anderson and Mattingly (2011).

    The functions see physical units: X = origin + unit · state, and a sample lasts `dt`. `points` are
    typical states, of shape (variable, n), from which the paths start.
    """

    equations: Equations
    values: Array
    origin: Array
    unit: Array
    dt: float
    points: Array
    settling: float

    @property
    def rate(self) -> float:
        drift = self.equations.drift
        rates = []
        for point in self.points.T[:_SLOPE_POINTS] * self.unit + self.origin:
            columns = [
                self.equations.evaluate(drift, point + shift, self.values)
                - self.equations.evaluate(drift, point - shift, self.values)
                for shift in np.diag(_SLOPE_STEP * self.unit)
            ]
            jacobian = np.nan_to_num(np.reshape(columns, (len(point), -1)) / (2 * _SLOPE_STEP * self.unit))
            rates.append(np.abs(np.linalg.eigvals(jacobian)).max())
        return max(float(np.sqrt(np.mean(np.square(rates)))) * self.dt, _SLOWEST)

    @property
    def settling_time(self) -> float:
        return self.settling

    def start(self, n: int, rng: np.random.Generator) -> Array:
        return self.points[:, rng.integers(self.points.shape[1], size=n)]

    def integrator(self, step: float, dtype: type) -> Integrator:
        """The scheme in double precision, which Python's literals would force on the functions anyway."""
        point = self.points[:, 0] * self.unit + self.origin
        shapes = (self.equations.evaluate(f, point, self.values).shape for f in self._functions)
        kernel = _kernel(self.equations, *shapes)
        coefficients = (self.values, self.origin, self.unit, step * self.dt)
        return Integrator(kernel, coefficients, 2 * len(point), 1, np.float64)

    @property
    def _functions(self) -> tuple[Callable[..., Any], ...]:
        return self.equations.drift, self.equations.diffusion


def _kernel(equations: Equations, *shapes: tuple[int, ...]) -> Any:
    """Compile once for each content, not each object.

    A worker receives new function objects with every task, and numba freezes the globals that a function
    reads, which the user may change between fits.
    """
    try:
        key: object = task_key(_compile, (equations, shapes))
    except DataError:  # the functions refer to something that cannot be hashed
        key = equations, shapes
    with _COMPILING:
        if key not in _KERNELS:
            _KERNELS[key] = _compile(equations, *shapes)
        return _KERNELS[key]


def _compile(equations: Equations, drift_shape: tuple[int, ...], noise_shape: tuple[int, ...]) -> Any:
    namespace: dict[str, Any] = {"np": np, "LANES": LANES}
    for name in ("drift", "diffusion"):
        function = getattr(equations, name)
        compiled = njit(getattr(function, "py_func", function), error_model="numpy", forceinline=True)
        try:
            compiled(*[1.0] * len(equations.arguments(function)))
        except Exception as error:  # numba also passes on what Python raises while it compiles
            reason = [line for line in str(error).splitlines() if line.strip() and "pipeline" not in line]
            raise DataError(
                f"numba cannot compile the SDE's {name} function:\n  " + "\n  ".join(reason[:6]) + "\n"
                "Use arithmetic, `if`, and math or numpy functions of single numbers, and return a tuple. "
                "Decorate any function of your own that it calls with numba.njit."
            ) from None
        namespace[name] = compiled
    exec(_step_source(equations, drift_shape, noise_shape), namespace)
    step = njit(namespace["step"], inline="always")

    @njit(nogil=True, fastmath={"contract"}, error_model="numpy")
    def kernel(coefficients: tuple[Any, ...], job: tuple[Any, ...]) -> None:
        drive(step, coefficients, job)

    size = len(equations.variables)
    blank = (np.ones(len(equations.parameters)), np.zeros(size), np.ones(size), 1.0)
    warm_up = Integrator(kernel, blank, 2 * size, 1, np.float64)  # compile once, not once per thread
    warm_up.run(np.zeros((0, size, LANES)), np.uint64(0), 0, Schedule.snapshots([0], []))
    return kernel


def _step_source(equations: Equations, drift_shape: tuple[int, ...], noise_shape: tuple[int, ...]) -> str:
    """One step, unrolled over the variables so that the loop over lanes holds only scalars.

        y = x + a(x) h/2 + √(S(x) h/2) ξ₁,    x' = y + (2a(y) − a(x)) h/2 + √([2S(y) − S(x)]₊ h/2) ξ₂

    S is the noise covariance, and √ a Cholesky factor. The text holds only generated names.
    """
    size = len(equations.variables)
    every = range(size)

    def call(name: str, point: str, target: str, shape: tuple[int, ...]) -> str:
        arguments = [
            f"{point}{i}" if i < size else f"p{i - size}"
            for i in equations.arguments(getattr(equations, name))
        ]
        if len(shape) == 2:
            rows = ("(" + "".join(f"{target}{i}_{k}, " for k in range(shape[1])) + "), " for i in every)
            left = "".join(rows)
        else:
            left = "".join(f"{target}{i}, " for i in every) if shape else f"{target}0"
        return f"{left} = {name}({', '.join(arguments)})"

    def covariance(target: str, i: int, j: int) -> str:
        if len(noise_shape) == 2:
            return "(" + " + ".join(f"{target}{i}_{k} * {target}{j}_{k}" for k in range(noise_shape[1])) + ")"
        return f"{target}{i} * {target}{i}"

    def noise(entry: Callable[[int, int], str], first_normal: int) -> list[str]:
        lines = []
        for i in every:
            coupled = range(i + 1) if len(noise_shape) == 2 else [i]
            for j in coupled:
                rest = entry(i, j) + "".join(f" - l{i}_{k} * l{j}_{k}" for k in coupled if k < j)
                if i == j:
                    lines.append(f"l{i}_{i} = np.sqrt(max(1.0 * ({rest}), 0.0))")
                else:
                    lines.append(f"l{i}_{j} = ({rest}) / l{j}_{j} if l{j}_{j} > 0.0 else 0.0")
            kicks = " + ".join(f"l{i}_{j} * normals[{first_normal + j}, lane]" for j in coupled)
            lines.append(f"w{i} = root * ({kicks})")
        return lines

    head = [
        "values, origin, unit, h = coefficients",
        "half, root = h / 2, np.sqrt(h / 2)",
        *(f"p{k} = values[{k}]" for k in range(len(equations.parameters))),
        *(f"o{i}, u{i}, r{i} = origin[{i}], unit[{i}], 1 / unit[{i}]" for i in every),
        "for lane in range(LANES):",
    ]
    body = [
        *(f"x{i} = o{i} + u{i} * state[{i}, lane]" for i in every),
        call("drift", "x", "a", drift_shape),
        call("diffusion", "x", "s", noise_shape),
        *noise(lambda i, j: covariance("s", i, j), 0),
        *(f"y{i} = x{i} + half * a{i} + w{i}" for i in every),
        call("drift", "y", "b", drift_shape),
        call("diffusion", "y", "t", noise_shape),
        *noise(lambda i, j: f"2 * {covariance('t', i, j)} - {covariance('s', i, j)}", size),
        *(f"state[{i}, lane] = (y{i} + half * (2 * b{i} - a{i}) + w{i} - o{i}) * r{i}" for i in every),
    ]
    lines = [*("    " + line for line in head), *("        " + line for line in body)]
    return "\n".join(["def step(coefficients, state, normals, work):", *lines])
