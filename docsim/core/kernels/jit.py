"""Kernels: hot loops that are compiled once, cached as object code, and called free of the GIL.

A kernel takes flat arrays, numbers and tuples of these, and returns nothing, a number or a tuple of
numbers. It cannot allocate. Its code is a C function of two pointers: to the arguments and to the
results, both as 64-bit words. An array is the address of its `data`, `nd`, `dimensions` and
`strides` in NumPy 2's C interface, since reading those in Python would slow a short query.

Only a cache miss imports `compiler`, and with it Numba.
"""

import ctypes
import json
import struct
from collections.abc import Callable, Sequence
from functools import partial, update_wrapper
from typing import Any, TypeVar, cast

import numpy as np
from numpy import ndarray

from docsim.core.kernels import cache
from docsim.core.lazy import fill_once

Function = TypeVar("Function", bound=Callable[..., Any])

_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_bool, ctypes.c_char_p, ctypes.c_void_p)
_OBJECT_HEAD = object.__basicsize__
_Results = ctypes.c_int64 * 8
_WORD_FORMATS = {"b": "?7x", "i": "q", "u": "Q", "f": "d"}  # for `struct`, by a dtype's kind


class Subroutine:
    """A function that only kernels call, with its options. An instruction's include `types`."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        update_wrapper(cast(Any, self), function)
        self.function, self.__kernel_options__ = function, options


class Kernel(Subroutine):
    """A function that Python can call too. `variants` has its code for each set of types."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        super().__init__(function, **options)
        self.variants: dict[str, tuple[int, str]] = {}
        self._calls: dict[tuple[Any, ...], tuple[Any, ...]] = {}

    def __call__(self, *arguments: Any) -> Any:
        words: list[Any] = []
        traits: list[Any] = []
        _flatten(arguments, words, traits)
        if (call := self._calls.get(key := tuple(traits))) is None:
            call = self._calls[key] = self._prepare(arguments)
        pack, run, unpack = call
        if not run(pack(*words), space := unpack and _Results()):
            raise RuntimeError(f"{self.function.__name__} failed, as on an index out of bounds")
        return unpack and (results if len(results := unpack(space)) > 1 else results[0])

    def _prepare(self, arguments: Sequence[Any]) -> tuple[Any, ...]:
        formats: list[str] = []
        types = json.dumps(_types_of(arguments, formats))
        address, results = fill_once(self.variants, types, partial(cache.load, self, types))
        packer = struct.Struct("".join(formats))
        unpacker = struct.Struct("".join(_WORD_FORMATS[kind] for kind in results))
        return packer.pack, _C_FUNCTION(address), unpacker.unpack_from if results else None


def kernel(function: Function) -> Function:
    """Compile a loop that Python calls."""
    return cast(Function, Kernel(function))


def vector_kernel(function: Function) -> Function:
    """Compile a loop whose float sums may be reordered, which lets them use SIMD."""
    return cast(Function, Kernel(function, fastmath={"reassoc", "contract"}))


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, Subroutine(function))


def instruction(types: str, width: int = 0) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Define a step that only kernels call, by a function of an IR builder and the arguments.

    `types` is such as `array int64 -> uint64`. An `array` arrives as a structure with `data` and
    `nitems`, a `constant` as a Python int, `lanes` as a float32 vector, and `integers` as the same
    bits in int32. Lanes that are returned are as many as in the arguments, or else `width`.
    """
    return partial(cast(Any, Subroutine), types=types, width=width)


def _flatten(values: Sequence[Any], words: list[Any], traits: list[Any]) -> None:
    """Append the values' words, and the traits that decide their types. Every call runs this."""
    for value in values:
        if isinstance(value, ndarray):
            words.append(id(value) + _OBJECT_HEAD)
            traits += (value.dtype, value.ndim, value.flags.num)
        elif isinstance(value, tuple):
            traits += (type(value), len(value))
            _flatten(value, words, traits)
        else:
            words.append(value)
            traits.append(type(value))


def _types_of(value: Any, formats: list[str]) -> Any:
    """Return a value's type in the form of JSON, and append the formats of its words."""
    if isinstance(value, tuple):
        members = [_types_of(member, formats) for member in value]
        names = getattr(value, "_fields", None)
        return dict(zip(names, members, strict=True)) if names else members
    if not isinstance(value, ndarray):
        bases = [base for base in (bool, int, float) if isinstance(value, base)]
        dtype: Any = np.dtype([*bases, type(value)][0])
        formats.append(_WORD_FORMATS[dtype.kind])
        return dtype.name
    formats.append("Q")
    flags, dtype = value.flags, value.dtype
    name = ",".join(f"{field}:{dtype[field]}" for field in dtype.names or ()) or str(dtype)
    if dtype.names and not dtype.isalignedstruct:
        raise TypeError("a kernel takes only records that are laid out as in C")
    layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
    return f"{name} {value.ndim}{layout}" + " readonly" * (not flags.writeable)
