"""Float32 SIMD registers for kernels.

Numba keeps a running array of sums in memory. `Lanes` keeps it in registers, and adds in the order
written, so that a sum is fast and yet the same wherever it is computed. Bounds are not checked.
Lanes loaded from an int32 array keep its bits, for the operations that say they take integers.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.cache import processor
from docsim.core.kernels.intrinsics import (
    as_mask,
    broadcast,
    call,
    integer_vector,
    ir,
    pointer_into,
)
from docsim.core.kernels.jit import instruction

HAS_WIDE_REGISTERS = "+avx512f" in processor()[1]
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


def float_vector(width: int) -> Any:
    return ir.VectorType(ir.FloatType(), width)


@instruction("array int64 constant -> lanes")
def load(builder: Any, array: Any, position: Any, width: int) -> Any:
    """Load `width` floats from a flat position of a contiguous array."""
    return builder.load(pointer_into(builder, array, position, float_vector(width)), align=4)


@instruction("constant -> lanes")
def zeros(_builder: Any, width: int) -> Any:
    """Return `width` lanes of zeros."""
    return float_vector(width)(None)


@instruction("array int64 lanes ->")
def store(builder: Any, array: Any, position: Any, lanes: Any) -> None:
    """Write lanes at a flat position of a contiguous array."""
    builder.store(lanes, pointer_into(builder, array, position, lanes.type), align=4)


@instruction("lanes float32 -> uint64")
def at_most(builder: Any, lanes: Any, limit: Any) -> Any:
    """Return a mask of the lanes, 64 in all, that are at most `limit`."""
    return as_mask(builder, builder.fcmp_ordered("<=", lanes, broadcast(builder, limit, 64)))


@instruction("lanes float32 lanes -> lanes")
def add_scaled(builder: Any, sums: Any, factor: Any, lanes: Any) -> Any:
    """Return `sums + factor * lanes`."""
    width = sums.type.count
    factors = broadcast(builder, factor, width)
    return call(builder, f"llvm.fmuladd.v{width}f32", sums.type, factors, lanes, sums)


@instruction("integers int32 -> uint64")
def integers_below(builder: Any, lanes: Any, limit: Any) -> Any:
    """Return a mask of the int32 lanes, 64 in all, that are below `limit`."""
    return as_mask(builder, builder.icmp_signed("<", lanes, broadcast(builder, limit, 64)))


@instruction("integers int32 integers -> integers")
def add_pair_products(builder: Any, sums: Any, pair: Any, lanes: Any) -> Any:
    """Add to each int32 sum the dot product of two pairs of int16: `pair`, and its lane's.

    LLVM makes one instruction of this on x86, which multiplies twice as many numbers as in float32.
    """
    count = 2 * sums.type.count
    halves, wide = integer_vector(16, count), integer_vector(32, count)
    factors = broadcast(builder, pair, sums.type.count), lanes
    products = builder.mul(*(builder.sext(builder.bitcast(it, halves), wide) for it in factors))
    even, odd = (
        builder.shuffle_vector(products, products, sums.type(list(range(first, count, 2))))
        for first in (0, 1)
    )
    return builder.add(sums, builder.add(even, odd))


@instruction("array int64 ->")
def prefetch(builder: Any, array: Any, position: Any) -> None:
    """Start fetching the cache line at a flat position of a contiguous array of any type."""
    address = pointer_into(builder, array, position, ir.IntType(8))
    to_read, second_level, data = map(ir.IntType(32), (0, 2, 1))
    call(builder, "llvm.prefetch.p0", ir.VoidType(), address, to_read, second_level, data)
