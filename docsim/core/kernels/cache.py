"""The disk cache of kernels' object code, and loading that code through llvmlite.

A file's name is a hash of everything that decides its machine code: the processor, and the kernel's
body with what that names in any file. A file is written atomically, and starts with a checksum.
"""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.util import source_hash
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding

from docsim.core import monitor

_FORMAT = 2  # raise it when `compiler` or the calling convention changes
_SETTINGS = ("BOUNDSCHECK", "OPT")
_CHECKSUM_BYTES = 8  # of `source_hash`, which also tells releases of Python apart
_lock = threading.Lock()


@cache
def processor() -> tuple[str, str]:
    """Return the name and features of this processor, unless Numba's variables name another."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES", "" if name == "generic" else None)
    if features is None:
        features = ""
        with suppress(RuntimeError):  # LLVM cannot tell on every system
            features = binding.get_host_cpu_features().flatten()
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features = features.replace("+avx", "-avx")
    return name or binding.get_host_cpu_name(), features


def target_machine() -> Any:
    """Return LLVM's code generator for the processor."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(*processor(), opt=3, reloc=relocation, jit=True)


def format_signature(kernel: Any, types: str) -> str:
    """Return a kernel's dotted name and its argument types as one line."""
    return f"{kernel.__module__.removeprefix('docsim.')}.{kernel.__name__} {types}"


def load(kernel: Any, types: str) -> tuple[int, str]:
    """Return the address of a kernel's code for these types, and the kinds of its results."""
    if not (payload := read(kernel, types)):
        will_be_cached = any(map(_is_writable, _folders(kernel)))
        monitor.compiling(format_signature(kernel, types), will_be_cached=will_be_cached)
        payload = read(kernel, types) or build(kernel, types)  # a worker may have saved it now
    symbol, results, needs, code = payload.split(b"\n", 3)
    with _lock:
        engine = _engine()
        if not all(map(binding.address_of_symbol, needs.decode().split())):
            build(kernel, types)  # the code calls a helper of Numba's, which compiling loads
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        return engine.get_function_address(symbol.decode()), results.decode()


def read(kernel: Any, types: str) -> bytes | None:
    """Return a kernel's cached code if it is whole. The first writable folder ends the search."""
    name = _file_name(kernel, types)
    for folder in _folders(kernel):
        with suppress(OSError):
            content = (folder / name).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == source_hash(name.encode() + payload):
                return payload
        if _is_writable(folder):
            break
    return None


def build(kernel: Any, types: str) -> bytes:
    """Compile a kernel, and save its code if a folder is writable."""
    from docsim.core.kernels.compiler import compile_kernel

    name = _file_name(kernel, types)
    payload = compile_kernel(kernel, types, name, target_machine())
    if folder := next(filter(_is_writable, _folders(kernel)), None):
        partial = folder / f"{name}.{os.urandom(8).hex()}.partial"
        with suppress(OSError):  # a full disk need not end the run
            try:
                partial.write_bytes(source_hash(name.encode() + payload) + payload)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)
            if folder.name == "__pycache__":  # any other folder may serve several releases
                same_target = set(folder.glob(f"{name.rsplit('.', 2)[0]}.*.kernel"))
                for outdated in same_target - {folder / name}:
                    outdated.unlink()
    return payload


@cache
def _engine() -> Any:
    return binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine())


def _folders(kernel: Any) -> Iterator[Path]:
    """Yield the cache folders, in order of preference."""
    if named := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(named, "docsim")
    if (source := Path(kernel.function.__code__.co_filename)).is_file():
        yield source.with_name("__pycache__")
        from platformdirs import user_cache_path

        with suppress(RuntimeError):  # a user may have no home folder
            yield user_cache_path("numba", appauthor=False).expanduser() / "docsim"


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _file_name(kernel: Any, types: str) -> str:
    """Return `MODULE.KERNEL.TARGET.SOURCE.kernel`. Only the target differs between machines."""
    compiler = _FORMAT, llvmlite.__version__, [os.getenv(f"NUMBA_{it}") for it in _SETTINGS]
    machine = repr((types, compiler, binding.get_process_triple(), processor()))
    target, source = (source_hash(it.encode()).hex() for it in (machine, source_key(kernel)))
    return f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}.{target}.{source}.kernel"


def source_key(kernel: Any) -> str:
    """Return a text, equal in all processes, that changes if a kernel's compiled code could."""
    return repr(_describe(kernel, set()))


def _describe(value: Any, seen: set[FunctionType]) -> Any:
    """Reduce a value to plain constants. A function is its code and the globals that it names."""
    match value:
        case int() | float() | str() | bytes() | None | np.generic() | np.dtype():
            return value
        case tuple() | list():
            return [_describe(part, seen) for part in value]
        case dict():
            return _describe(sorted(value.items()), seen)
        case set() | frozenset():
            return sorted(map(repr, value))
        case CodeType():
            return value.co_code, value.co_names, _describe(value.co_consts, seen)
        case FunctionType() if value not in seen:
            seen.add(value)
            used = [value.__globals__.get(name) for name in _names_in(value.__code__)]
            return _describe((value.__code__, value.__defaults__, used), seen)
        case np.ndarray():
            return value.dtype, value.shape, source_hash(value.tobytes())
        case _ if hasattr(value, "__kernel_options__"):
            return _describe((value.function, value.__kernel_options__), seen)
    return getattr(value, "__name__", None), getattr(value, "_fields", None)


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global and attribute names that some code and the code nested in it use."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
