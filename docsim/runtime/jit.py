"""How hot loops are compiled: once, cached on disk, and free of the GIL."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

from docsim.runtime import monitor

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls."""
    return _cached(function)


def vector_kernel(function: Function) -> Function:
    """Compile a loop whose float sums may be reordered, which lets them use SIMD."""
    return _cached(function, fastmath={"reassoc", "contract"})


def subroutine(function: Function) -> Function:
    """Compile a step that only kernels call; with no Python wrapper it compiles sooner.

    Numba's cache notices edits to a kernel's own file only, so after changing a subroutine that
    another file uses, delete the `__pycache__` folders.
    """
    compiler = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
    return cast(Function, compiler(function))


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's disk cache, which also tells the monitor of a miss."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        compiled = super().load_overload(signature, target_context)
        if compiled is None:
            monitor.compiling()
        return compiled


def _cached(function: Function, **options: Any) -> Function:
    compiler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)
    compiled = compiler(function)
    # With no writable cache folder (a read-only install and home), every run compiles.
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError):
            compiled._cache = _Cache(function)
    return cast(Function, compiled)
