"""Float32 SIMD registers for kernels.

Numba keeps a running array of sums in memory. `Lanes` keeps it in registers, and adds in the order
written, so that a sum is fast and yet the same wherever it is computed. Bounds are not checked.
Lanes loaded from an int32 array keep its bits, for the operations that say they take integers.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import broadcast, pointer_into

# Numba compiles for this machine, unless NUMBA_CPU_NAME and NUMBA_CPU_FEATURES name another.
PROCESSOR: str = config.CPU_NAME or binding.get_host_cpu_name()
HAS_WIDE_REGISTERS = (
    bool(binding.get_host_cpu_features().get("avx512f"))
    if config.CPU_FEATURES is None
    else "+avx512f" in config.CPU_FEATURES
)

CACHE_LINE = 64


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Return zeros that start on a cache line, so that wide loads do not straddle two."""
    return allocate_aligned(np.zeros, shape, dtype)


def allocate_aligned(allocate: Callable[..., Array], shape: tuple[int, ...], dtype: Any) -> Array:
    """Return an array from `np.zeros` or `np.empty` that starts on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    space = allocate(size + CACHE_LINE, np.uint8)
    start = -space.ctypes.data % CACHE_LINE
    return np.asarray(space[start : start + size].view(dtype).reshape(shape))


def aligned(array: Array) -> Array:
    """Return a copy of an array that starts on a cache line."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


class Lanes(types.Type):  # type: ignore[misc]
    """The Numba type of a SIMD vector of `width` float32."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes({width})")


def _vector(width: int) -> Any:
    return ir.VectorType(ir.FloatType(), width)


register_model(Lanes)(
    lambda manager, lanes: models.PrimitiveModel(manager, lanes, _vector(lanes.width))
)


def _operation(define: Callable[..., Any]) -> Callable[..., Any]:
    """Define an intrinsic whose constant arguments, such as `width`, are typed as literals."""
    return cast(Callable[..., Any], intrinsic(prefer_literal=True)(define))


def _address(context: Any, builder: Any, kind: Any, arguments: Any, width: int) -> Any:
    return pointer_into(context, builder, kind, *arguments[:2], pointee=_vector(width))


@_operation
def load(_typing: Any, array: Any, position: Any, width: Any) -> Any:
    """Load `width` floats from a flat position of a contiguous array. `width` is a constant."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments, width.literal_value)
        return builder.load(address, align=4)

    return Lanes(width.literal_value)(array, types.intp, width), generate


@_operation
def zeros(_typing: Any, width: Any) -> Any:
    """Return `width` lanes of zeros. `width` is a constant."""
    return Lanes(width.literal_value)(width), lambda *_: _vector(width.literal_value)(None)


@_operation
def store(_typing: Any, array: Any, position: Any, lanes: Any) -> Any:
    """Write lanes at a flat position of a contiguous array."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, array, arguments, lanes.width)
        builder.store(arguments[2], address, align=4)
        return context.get_dummy_value()

    return types.void(array, types.intp, lanes), generate


@_operation
def at_most(_typing: Any, lanes: Any, limit: Any) -> Any:
    """Return a uint64 mask of the lanes, 64 in all, that are at most `limit`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        limits = broadcast(builder, arguments[1], _vector(64))
        return builder.bitcast(builder.fcmp_ordered("<=", arguments[0], limits), ir.IntType(64))

    return types.uint64(lanes, types.float32), generate


@_operation
def add_scaled(_typing: Any, sums: Any, factor: Any, lanes: Any) -> Any:
    """Return `sums + factor * lanes`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = _vector(sums.width)
        factors = broadcast(builder, arguments[1], vector)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{sums.width}f32"
        )
        return builder.call(multiply_add, [factors, arguments[2], arguments[0]])

    return sums(sums, types.float32, lanes), generate


@_operation
def integers_below(_typing: Any, lanes: Any, limit: Any) -> Any:
    """Return a uint64 mask of the int32 lanes, 64 in all, that are below `limit`."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.IntType(32), 64)
        values, limits = (
            builder.bitcast(arguments[0], vector),
            broadcast(builder, arguments[1], vector),
        )
        return builder.bitcast(builder.icmp_signed("<", values, limits), ir.IntType(64))

    return types.uint64(lanes, types.int32), generate


@_operation
def add_pair_products(_typing: Any, sums: Any, pair: Any, lanes: Any) -> Any:
    """Add to each int32 sum the dot product of two pairs of int16: `pair`, and its lane's.

    LLVM makes one instruction of this on x86, which multiplies twice as many numbers as in float32.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        count = 2 * sums.width
        vector, wide = (ir.VectorType(ir.IntType(32), width) for width in (sums.width, count))
        halves = ir.VectorType(ir.IntType(16), count)
        factors = broadcast(builder, arguments[1], vector), arguments[2]
        products = builder.mul(*(builder.sext(builder.bitcast(it, halves), wide) for it in factors))
        even, odd = (
            builder.shuffle_vector(products, products, vector(list(range(first, count, 2))))
            for first in (0, 1)
        )
        total = builder.add(builder.bitcast(arguments[0], vector), builder.add(even, odd))
        return builder.bitcast(total, _vector(sums.width))

    return sums(sums, types.int32, lanes), generate


@_operation
def prefetch(_typing: Any, array: Any, position: Any) -> Any:
    """Start fetching the cache line at a flat position of a contiguous array of any type."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, number = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(_address(context, builder, array, arguments, 1), pointer)
        signature = ir.FunctionType(ir.VoidType(), [pointer, number, number, number])
        fetch = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        to_read, second_level, data = number(0), number(2), number(1)
        builder.call(fetch, [address, to_read, second_level, data])
        return context.get_dummy_value()

    return types.void(array, types.intp), generate
