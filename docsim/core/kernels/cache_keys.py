"""All that decides a kernel's machine code: its body, and what it names in any file."""

from collections.abc import Iterator, Mapping
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.dispatcher import Dispatcher

_CONSTANTS = (int, float, str, bytes, type(None), np.generic, np.dtype, ir.Type)


def cache_key(value: Any) -> str:
    """A text that is the same in every process, and changes if the compiled `value` could."""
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
