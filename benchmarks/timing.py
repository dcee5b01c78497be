"""What the benchmarks share: side-by-side timing, compile time, and evidence of vectorisation."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import llvmlite.binding
import numba
import numpy as np

_ARITHMETIC = r"(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)"
_ARM_ARITHMETIC = r"f(?:add|sub|mul|div|sqrt|ml[as]|n?madd|n?msub)"
_PACKED = re.compile(rf"^\s+(?:v?{_ARITHMETIC}p[sd]\s|{_ARM_ARITHMETIC}(?:\.\d+[sd]|\s+[vz]\d)).*", re.M)
_SCALAR = re.compile(rf"^\s+(?:v?{_ARITHMETIC}s[sd]\s|{_ARM_ARITHMETIC}\s+[sd]\d)", re.M)


class Instructions(NamedTuple):
    """The floating-point arithmetic in a kernel's assembly."""

    packed: int
    scalar: int
    bits: int

    def __str__(self) -> str:
        return (
            f"{self.packed} packed arithmetic instructions, up to {self.bits} bits wide; "
            f"{self.scalar} scalar ones, counting set-up and the remainders of loops"
        )


def hardware() -> str:
    """Describe the machine and the versions that a figure depends on."""
    return (
        f"{platform.machine()} {llvmlite.binding.get_host_cpu_name()}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, numba {numba.__version__}, NumPy {np.__version__}"
    )


def best_times(
    work: Mapping[Any, Callable[[], object]], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> dict[Any, float]:
    """Return the shortest time, in seconds, of each call, after one call that warms it up.

    The calls take turns, so that a change in the machine's load falls on all of them. The default clock is
    CPU time; pass `time.perf_counter` to compare numbers of threads.
    """
    times: dict[Any, list[float]] = {name: [] for name in work}
    for _ in range(repeats + 1):
        for name, call in work.items():
            start = clock()
            call()
            times[name].append(clock() - start)
    return {name: min(found[1:]) for name, found in times.items()}


def first_call_times(setup: str, statement: str) -> tuple[float, float]:
    """Return the CPU time of `statement` in a new process, with numba's disk cache empty and then filled."""
    script = (
        f"import time\n{setup}\nstart = time.process_time()\n{statement}\nprint(time.process_time() - start)"
    )
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"NUMBA_CACHE_DIR": folder}
        cold, warm = (
            float(subprocess.check_output([sys.executable, "-c", script], env=environment).split()[-1])
            for _ in range(2)
        )
    return cold, warm


def vector_instructions(kernel: Any) -> Instructions:
    """Count the arithmetic in a numba kernel, as compiled for the first signature that it was called with."""
    fresh = numba.jit(**kernel.targetoptions)(kernel.py_func)  # code from the disk cache has no assembly
    fresh.compile(kernel.signatures[0])
    assembly = fresh.inspect_asm(fresh.signatures[0])
    packed = _PACKED.findall(assembly)
    bits = max((512 if "zmm" in line else 256 if "ymm" in line else 128 for line in packed), default=0)
    return Instructions(len(packed), len(_SCALAR.findall(assembly)), bits)


def print_ratio(label: str, ratio: float, target: float) -> bool:
    """Print a speed-up beside its target, and return whether it is met."""
    print(f"{label}: {ratio:.1f}× (target ≥ {target:g}×: {'met' if ratio >= target else 'MISSED'})")
    return ratio >= target
