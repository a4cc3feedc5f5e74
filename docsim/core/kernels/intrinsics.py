"""Single machine instructions that Numba has no name for. Only kernels can call them."""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_WORD = ir.IntType(64)


def instruction(define: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's `intrinsic`, with a type."""
    return cast(Callable[..., Any], intrinsic(define))


def pointer_into(
    context: Any, builder: Any, array_type: Any, array: Any, position: Any, *, pointee: Any = _WORD
) -> Any:
    """The address of a flat position of a contiguous array, as that of another LLVM type."""
    start = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [position]), pointee.as_pointer())


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """An LLVM vector with `value` in every lane."""
    index = ir.IntType(32)
    in_first_lane = builder.insert_element(vector(None), value, index(0))
    first_lanes = ir.VectorType(index, vector.count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, first_lanes)


@instruction
def load_word(_typing: Any, data: Any, position: Any) -> Any:
    """The eight bytes at any position of a uint8 array, as a uint64. Bounds are not checked."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(pointer_into(context, builder, data, *arguments), align=1)

    return types.uint64(data, types.intp), generate


@instruction
def store_word(_typing: Any, data: Any, position: Any, word: Any) -> Any:
    """Write a uint64 at any position of a uint8 array. Bounds are not checked."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = pointer_into(context, builder, data, *arguments[:2])
        builder.store(arguments[2], pointer, align=1)
        return context.get_dummy_value()

    return types.void(data, types.intp, types.uint64), generate


@instruction
def count_ones(_typing: Any, word: Any) -> Any:
    """The number of set bits of a uint64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@instruction
def trailing_zeros(_typing: Any, word: Any) -> Any:
    """The position of the lowest set bit of a uint64; 64 for zero."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@instruction
def folded_product(_typing: Any, left: Any, right: Any) -> Any:
    """The two halves of the 128-bit product of two uint64, combined by exclusive or."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        high = builder.trunc(builder.lshr(product, wide(64)), _WORD)
        return builder.xor(high, builder.trunc(product, _WORD))

    return types.uint64(types.uint64, types.uint64), generate
