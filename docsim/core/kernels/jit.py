"""How hot loops are compiled: once, cached on disk, and free of the GIL.

Compiled code takes flat arrays. It cannot allocate or return one, and so counts no references.

`cache` and `pipeline` lean on Numba's internals, so they serve only the releases that they were
tested with. Any other release gets Numba's public interface, which is slower to start.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_TESTED_RELEASES = {"0.67", "0.68"}
USES_INTERNALS = (
    ".".join(numba.__version__.split(".")[:2]) in _TESTED_RELEASES and not numba.config.DISABLE_JIT
)


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls."""
    return _cached(function)


def vector_kernel(function: Function) -> Function:
    """Compile a loop whose float sums may be reordered, which lets them use SIMD."""
    return _cached(function, fastmath={"reassoc", "contract"})


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    compiled = _compile(function, no_cpython_wrapper=True)
    if USES_INTERNALS:
        # Numba would compile it once more for each constant that a caller's variable starts as.
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda types, keywords: resolve(
            tuple(map(numba.types.unliteral, types)), keywords
        )
    return cast(Function, compiled)


def instruction(define: Callable[..., Any]) -> Callable[..., Any]:
    """Define a step in LLVM IR that only kernels call. This is Numba's `intrinsic`, typed."""
    return cast(Callable[..., Any], intrinsic(define))


def is_cached(compiled: Any, arguments: Any) -> bool | None:
    """Return whether a kernel's code for these Numba types is on disk, or None if unknown."""
    return compiled._cache.read(arguments) is not None if USES_INTERNALS else None


def _cached(function: Function, **options: Any) -> Function:
    """Compile a kernel with our own cache, or with Numba's under an untested release."""
    if not USES_INTERNALS:
        return _cached_by_numba(function, **options)
    from docsim.core.kernels.cache import CodeCache

    compiled = _compile(function, nogil=True, **options)
    compiled._cache = CodeCache(compiled)
    # Numba would search every installed package for extensions, which cached code does not need.
    compiled._compilation_chain_init_hook = lambda: None
    return cast(Function, compiled)


def _cached_by_numba(function: Function, **options: Any) -> Function:
    # Numba notices changes only to the kernel's own file, but it files the code under this name.
    function.__qualname__ += f"_{_installation_stamp()}"
    try:
        return cast(Function, _compile(function, nogil=True, cache=True, **options))
    except RuntimeError:  # no folder is writable
        return cast(Function, _compile(function, nogil=True, **options))


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    if USES_INTERNALS:
        from docsim.core.kernels.pipeline import LeanCompiler

        options["pipeline_class"] = LeanCompiler
    # Counting references would make a call of a subroutine cost more than its work.
    with suppress(AttributeError):
        if numba.core.cpu.CPUTargetOptions._nrt:
            options["_nrt"] = False
    return numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function)


@cache
def _installation_stamp() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return blake2b(b"".join(path.read_bytes() for path in sources), digest_size=6).hexdigest()
