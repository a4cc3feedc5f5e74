"""How hot loops are compiled: once, cached on disk, and free of the GIL.

This is the one module that leans on Numba's internals, which is why its version is bounded.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys

from docsim.runtime import monitor

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls."""
    return _cached(function)


def vector_kernel(function: Function) -> Function:
    """Compile a loop whose float sums may be reordered, which lets them use SIMD."""
    return _cached(function, fastmath={"reassoc", "contract"})


def subroutine(function: Function) -> Function:
    """Compile a step that only kernels call. It cannot allocate, and so counts no references.

    Numba's cache notices edits to a kernel's own file only, so after changing a subroutine that
    another file uses, delete the `__pycache__` folders.
    """
    compiled = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        # Numba would compile it once more for each constant that a caller's variable starts as.
        resolve = compiled.get_call_template
        compiled.get_call_template = lambda types, keywords: resolve(
            tuple(map(numba.types.unliteral, types)), keywords
        )
    return cast(Function, compiled)


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, which also tells the monitor of a miss."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # Numba would first import its whole compiler and SciPy's BLAS, a fifth of a short run.
        # Finished machine code needs only the allocator.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            if (compiled := self._load_overload(signature, target_context)) is not None:
                return compiled
        monitor.compiling(will_be_cached=True)
        return None


class _NoCache(NullCache):  # type: ignore[misc]
    """For a read-only install and home, where every run compiles."""

    def load_overload(self, signature: Any, target_context: Any) -> None:
        monitor.compiling(will_be_cached=False)


def _cached(function: Function, **options: Any) -> Function:
    compiled = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    if not numba.config.DISABLE_JIT:
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:  # no folder is writable
            compiled._cache = _NoCache()
    return cast(Function, compiled)
