"""A folder of finished results, each under a key of everything that affects it.

No library makes such a key. `joblib.hash` and `dask.base.tokenize` pickle, and a pickle names an importable
function without its code, so an edited drift would get the old results. cloudpickle can include the code, but
its bytes change between processes, with the order of sets and the identifiers of classes and of numba's
functions, so nothing would ever be found again.
"""

import dataclasses
import hashlib
import io
import os
import site
import sys
import sysconfig
import uuid
from collections.abc import Callable, Iterator, Mapping
from enum import Enum
from functools import cache, cached_property, partial
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from bayes_lrpe.support.errors import DataError

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_BYTES = 32


class ResultCache:
    """Arrays in a folder, one file per key: the array in NumPy's format, then a SHA-256 checksum."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Path(folder).expanduser()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self._unusable(error) from error

    def load(self, key: str) -> np.ndarray | None:
        """Return the array stored under `key`, or None if it is missing or damaged."""
        try:
            content = (self._folder / f"{key}.result").read_bytes()
        except OSError:
            return None
        body, checksum = content[:-_CHECKSUM_BYTES], content[-_CHECKSUM_BYTES:]
        return np.load(io.BytesIO(body), allow_pickle=False) if checksum == _checksum(key, body) else None

    def store(self, key: str, result: np.ndarray) -> None:
        """Store an array, so that a reader finds either all of it or none."""
        buffer = io.BytesIO()
        np.save(buffer, result, allow_pickle=False)
        body = buffer.getvalue()
        draft = self._folder / f".{uuid.uuid4().hex}.partial"
        try:
            try:
                draft.write_bytes(body + _checksum(key, body))
                draft.replace(self._folder / f"{key}.result")
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise self._unusable(error) from error

    def _unusable(self, error: OSError) -> DataError:
        return DataError(f"Cannot write to the cache folder {self._folder} ({error.strerror}). Change cache.")


def task_key(function: Callable[..., Any], task: object) -> str:
    """Hash a function, its task, this package's source and the versions of numba and NumPy.

    An object with a method `fingerprint()` is represented by what that returns. A user's function is
    represented by its code and by the values that it refers to; one from a library by its name and version.

    Raises
    ------
    DataError
        If the task holds an object whose content is unknown. Guessing could return another task's result.
    """
    digest = hashlib.sha256()
    for token in _tokens((_source_digest(), numba.__version__, np.__version__, function, task), ()):
        digest.update(len(token).to_bytes(8, "little") + token)
    return digest.hexdigest()


def _checksum(key: str, body: bytes) -> bytes:
    return hashlib.sha256(key.encode() + body).digest()


@cache
def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(_checksum(path.relative_to(_PACKAGE).as_posix(), path.read_bytes()))
    return digest.hexdigest()


def _tokens(value: Any, parents: tuple[int, ...]) -> Iterator[bytes]:
    """Walk a value. Two values give the same tokens only if they have the same types and content."""
    if type(value) in (type(None), type(...), bool, int, float, complex, str, range):
        yield repr(value).encode()
    elif type(value) is bytes:
        yield from (b"bytes", value)
    elif id(value) in parents:
        yield f"cycle {parents.index(id(value))}".encode()
    elif isinstance(value, set | frozenset):
        yield f"set {len(value)}".encode()
        for member in sorted(list(_tokens(member, parents)) for member in value):
            yield from member
    else:
        kind, parts = _parts(value)
        yield f"{kind} {len(parts)}".encode()
        for part in parts:
            yield from _tokens(part, (*parents, id(value)))


def _parts(value: Any) -> tuple[str, list[Any]]:
    """Return the kind of a compound value, and the simpler values that determine it."""
    if isinstance(value, type):
        return "class", _class_parts(value)
    if isinstance(value, ModuleType):
        return "module", [value.__name__, _library_version(value.__name__)]
    if callable(getattr(value, "fingerprint", None)):
        return "fingerprint", [type(value).__module__, type(value).__qualname__, value.fingerprint()]
    if isinstance(value, np.ma.MaskedArray):
        return "masked", [value.data, np.ma.getmaskarray(value)]
    if isinstance(value, np.ndarray | np.generic):
        content = value.tolist() if value.dtype.hasobject else value.tobytes()
        return "array", [value.dtype, value.shape, content]
    if isinstance(value, np.dtype | PurePath | numba.types.Type):
        return type(value).__name__, [str(value)]
    if dataclasses.is_dataclass(value):
        return "dataclass", [type(value), *(getattr(value, f.name) for f in dataclasses.fields(value))]
    if isinstance(value, Enum):
        return "enum", [type(value).__qualname__, value.name, value.value]
    if isinstance(value, tuple | list):
        return type(value).__qualname__, [getattr(value, "_fields", None), *value]
    if isinstance(value, Mapping):
        return "mapping", list(value.items())  # in order, because the order may decide that of the result
    if isinstance(value, slice):
        return "slice", [value.start, value.stop, value.step]
    return _callable_parts(value)


def _callable_parts(value: Any) -> tuple[str, list[Any]]:
    if is_jitted(value):
        return "jitted", [value.py_func, dict(sorted(value.targetoptions.items())), value.locals]
    if isinstance(value, FunctionType):
        return "function", _function_parts(value)
    if isinstance(value, CodeType):
        signature = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
        return "code", [value.co_code, value.co_consts, value.co_names, value.co_exceptiontable, signature]
    if isinstance(value, partial):
        return "partial", [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return "method", [value.__func__, value.__self__]
    if isinstance(value, BuiltinFunctionType):
        return "builtin", [value.__module__, value.__qualname__, value.__self__]
    if isinstance(value, np.ufunc) and "(vectorized)" not in value.__name__:
        return "ufunc", [value.__name__]
    if callable(value) and hasattr(value, "__wrapped__"):
        return "wrapper", [type(value).__qualname__, value.__wrapped__]
    raise DataError(
        f"A task refers to a {type(value).__qualname__}, and the cache cannot tell when that changes. Use "
        "numbers, arrays or a dataclass instead, give it a method fingerprint() that returns such data, or "
        "leave out cache."
    )


def _function_parts(function: FunctionType) -> list[Any]:
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    parts = [function.__qualname__, function.__code__, function.__defaults__, function.__kwdefaults__]
    module = function.__globals__.get("__name__", "")
    if (version := _library_version(module)) is not None:
        return [module, version, function.__qualname__, *(parts + closure if closure else ())]
    names = sorted(_names(function.__code__))
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    return [*parts, closure, used, _module_attributes([*closure, *used.values()], names)]


def _names(code: CodeType) -> set[str]:
    """Return the global and attribute names that some code, or a function nested in it, looks up."""
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if type(inner) is CodeType))


def _module_attributes(values: list[Any], names: list[str]) -> dict[str, Any]:
    """Return what `names` mean in the user's own modules among `values`, and in their submodules."""
    found: dict[str, Any] = {}
    queue = list(values)
    while queue:
        module = queue.pop()
        if isinstance(module, ModuleType) and _library_version(module.__name__) is None:
            for name in names:
                if name in vars(module) and (path := f"{module.__name__}.{name}") not in found:
                    found[path] = vars(module)[name]
                    queue.append(found[path])
    return found


def _class_parts(cls: type) -> list[Any]:
    """Return a library's class by name, and a user's with its methods and constants."""
    if (version := _library_version(cls.__module__)) is not None:
        return [cls.__module__, cls.__qualname__, version]
    parts: list[Any] = [cls.__qualname__, cls.__bases__]
    for name, member in vars(cls).items():
        if isinstance(member, property):
            member = member.fget
        elif isinstance(member, cached_property):
            member = member.func
        elif isinstance(member, staticmethod | classmethod):
            member = member.__func__
        bookkeeping = name.startswith(("__", "_abc_")) and not isinstance(member, FunctionType)
        generated = name == "__repr__" or (hasattr(member, "__get__") and not callable(member))
        if not (bookkeeping or generated):
            parts += [name, member]
    return parts


def _library_version(module_name: str) -> str | None:
    """Return the version of the library that a module belongs to, or None if it is the user's own code."""
    root = module_name.partition(".")[0]
    if root == _PACKAGE.name:
        return _source_digest()
    if root in sys.builtin_module_names:
        return sys.version
    module = sys.modules.get(root)
    file = getattr(module, "__file__", None)
    if root == "__main__" or not file or not file.startswith(_library_folders()):
        return None
    return str(getattr(module, "__version__", sys.version))


@cache
def _library_folders() -> tuple[str, ...]:
    folders = sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()
    return tuple(os.path.join(folder, "") for folder in folders)
