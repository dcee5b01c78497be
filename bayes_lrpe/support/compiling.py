"""numba's decorators as the package uses them, with a disk cache that is never stale and never required."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core.caching import FunctionCache


def jit(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit` without Python's lock, cached on disk if any folder can be written."""

    def decorate(function: Any) -> Any:
        dispatcher = njit(nogil=True, **options)(function)
        with suppress(RuntimeError):  # numba found no folder that it can write to
            dispatcher._cache = _PackageCache(function)
        return dispatcher

    return decorate


compiled = jit(_nrt=False)
"""For kernels, which allocate nothing. numba's reference counts can cost more than a small model's step."""

inlined = njit(forceinline=True, _nrt=False)
"""For the steps and helpers that kernels call."""


class _PackageCache(FunctionCache):
    """numba notices a change only in a function's own file, but kernels inline helpers from others."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = (self._cache_file._source_stamp, _compiled_sources())

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk costs only the next compilation
            super().save_overload(signature, result)


@cache
def _compiled_sources() -> str:
    """A digest of every file of the package that holds compiled code."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if b"from numba" in source or b"support.compiling import" in source:
            digest.update(source)
    return digest.hexdigest()
