"""The disk cache of compiled kernels, and the keys that name its files.

Numba's own cache can load the wrong code. It overlooks changes to what a kernel uses from other
files, as an upgrade brings. It numbers its files in an index, which a kill or a second process can
leave inconsistent. And it does not read a folder that it cannot write, as in most images.
Here a file's name is a hash of everything that decides its machine code: the kernel's body, and
what that names in any file. A file is written atomically, and starts with a checksum.
"""

import os
import pickle
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from docsim.core import monitor
from docsim.core.kernels.precompile import format_signature

_CHECKSUM_BYTES = 16
_CONSTANTS = (int, float, str, bytes, type(None), np.generic, np.dtype, ir.Type)


class CodeCache(NullCache):  # type: ignore[misc]
    """A replacement for a Numba dispatcher's `_cache`, which reports misses to the monitor."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def load_overload(self, signature: Any, context: Any) -> Any:
        payload = self.read(signature)
        if payload is None:
            monitor.compiling(
                format_signature(self._dispatcher, signature),
                will_be_cached=any(map(_is_writable, self._folders())),
            )
            payload = self.read(signature)  # the monitor may have waited for another process
        if payload is None:
            return None
        # Numba would first import its whole compiler and SciPy's BLAS, a fifth of a short run.
        # Our machine code needs neither, nor Numba's runtime, since it counts no references.
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def read(self, signature: Any) -> bytes | None:
        """Return a signature's cached code, or None if it is missing or damaged.

        The search ends at the first writable folder.
        """
        name = self._file_name(signature)
        for folder in self._folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                if content[:_CHECKSUM_BYTES] == _checksum(name, content[_CHECKSUM_BYTES:]):
                    return content[_CHECKSUM_BYTES:]
            if _is_writable(folder):
                break
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        folder = next(filter(_is_writable, self._folders()), None)
        if folder is None or compiled.library.has_dynamic_globals:  # addresses in this process
            return
        path = folder / self._file_name(signature)
        partial = path.with_suffix(f".{os.urandom(8).hex()}.partial")
        payload = dumps(compiled._reduce())
        with suppress(OSError):  # a full disk need not end the run
            try:
                partial.write_bytes(_checksum(path.name, payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
            if folder.name == "__pycache__":  # any other folder may serve several releases
                _remove_outdated(path)

    def _folders(self) -> Iterator[Path]:
        """Yield the cache folders, in Numba's order of preference."""
        if numba.config.CACHE_DIR:
            yield Path(numba.config.CACHE_DIR, "docsim")
        source = Path(self._dispatcher.py_func.__code__.co_filename)
        if source.is_file():
            yield source.with_name("__pycache__")
            yield Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, "docsim")

    def _file_name(self, signature: Any) -> str:
        """Return `MODULE.KERNEL.TARGET.SOURCE.nbc`. Only the target differs between machines."""
        kernel = self._dispatcher
        processor = kernel.targetctx.codegen().magic_tuple()
        compiler = (numba.__version__, int(numba.config.OPT), bool(numba.config.BOUNDSCHECK))
        target = _digest(signature, processor, compiler, sys.implementation.cache_tag)
        module = kernel.__module__.rpartition(".")[2]
        return f"{module}.{kernel.__name__}.{target}.{_digest(kernel)}.nbc"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _remove_outdated(fresh: Path) -> None:
    """Delete the files that earlier sources of a kernel left for the same target."""
    for path in fresh.parent.glob(f"{fresh.stem.rpartition('.')[0]}.*.nbc"):
        if path != fresh:
            path.unlink()


def _checksum(name: str, payload: bytes) -> bytes:
    return blake2b(name.encode() + payload, digest_size=_CHECKSUM_BYTES).digest()


def _digest(*ingredients: Any) -> str:
    return blake2b(cache_key(ingredients).encode(), digest_size=8).hexdigest()


def cache_key(value: Any) -> str:
    """Return a text, equal in all processes, that changes if a value's compiled code could."""
    return "\n".join(_describe(value, set()))


def _describe(value: Any, seen: set[FunctionType]) -> Iterator[str]:
    parts: Any = ()
    match value:
        case Dispatcher():
            yield from _describe(value.targetoptions, seen)
            yield from _describe_function(value.py_func, seen)
        case FunctionType() if _is_ours(value.__module__):
            yield from _describe_function(value, seen)
        case CodeType():
            parts = (value.co_code, value.co_names, value.co_consts)
        case numba.types.BaseNamedTuple():
            parts = (value.instance_class.__module__, str(value), value.fields, value.types)
        case numba.types.Type():
            yield str(value)
        case np.ndarray():
            parts = (value.dtype, value.shape, value.tobytes())
        case Mapping():
            parts = sorted(value.items())
        case set() | frozenset():
            parts = sorted(value, key=repr)
        case tuple() | list():
            parts = (len(value), *value)
        case _ if isinstance(value, _CONSTANTS):
            yield repr(value)
        case _:  # an intrinsic's definition, or the fields of a named tuple's class
            parts = [getattr(value, name, None) for name in ("__wrapped__", "_fields")]
    for part in parts:
        yield from _describe(part, seen)


def _describe_function(function: FunctionType, seen: set[FunctionType]) -> Iterator[str]:
    """Describe a function's code, its defaults, and the globals that it names."""
    yield f"{function.__module__}.{function.__qualname__}"
    if function in seen:
        return
    seen.add(function)
    names = list(_names_in(function.__code__))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in [it for it in used if isinstance(it, ModuleType) and _is_ours(it.__name__)]:
        used += [vars(module)[name] for name in names if name in vars(module)]
    defaults = (function.__defaults__, function.__kwdefaults__)
    yield from _describe((function.__code__, defaults, used), seen)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _is_ours(module: str) -> bool:
    return module.startswith("docsim.")
