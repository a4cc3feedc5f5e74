"""Single machine instructions that Numba has no name for. Only kernels can call them.

Steps over many integers at once, which LLVM maps onto whatever SIMD the processor has.

Only kernels can call them, and bounds are not checked. Bit `i` of a mask stands for byte `i`.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from docsim.core.kernels.jit import instruction

_WORD = ir.IntType(64)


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


BLOCK_BYTES = 64
MINIMA_LANES = 32

_BYTES = ir.VectorType(ir.IntType(8), BLOCK_BYTES)
_NUMBERS = ir.VectorType(ir.IntType(32), MINIMA_LANES)
_MASK = ir.IntType(BLOCK_BYTES)


def _all(byte: str) -> Any:
    return _BYTES([ord(byte)] * BLOCK_BYTES)


@instruction
def space_mask(_typing: Any, data: Any, position: Any) -> Any:
    """Which of a block's bytes are spaces."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        block = builder.load(
            pointer_into(context, builder, data, *arguments, pointee=_BYTES), align=1
        )
        return builder.bitcast(builder.icmp_unsigned("==", block, _all(" ")), _MASK)

    return types.uint64(data, types.intp), generate


@instruction
def at_least_mask(_typing: Any, data: Any, position: Any, value: Any) -> Any:
    """Which of a block's bytes are at least `value`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        block = builder.load(
            pointer_into(context, builder, data, *arguments[:2], pointee=_BYTES), align=1
        )
        bounds = broadcast(builder, arguments[2], _BYTES)
        return builder.bitcast(builder.icmp_unsigned(">=", block, bounds), _MASK)

    return types.uint64(data, types.intp, types.uint8), generate


@instruction
def fold_ascii(
    _typing: Any, source: Any, position: Any, out: Any, written: Any, case_bit: Any
) -> Any:
    """Copy a block with all but ASCII letters and digits turned into spaces.

    A `case_bit` of 32 lowers the letters, and 0 keeps them. Returns the masks of the letters and
    digits, of the other visible ASCII characters, and of the bytes beyond ASCII.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def between(values: Any, first: str, last: str) -> Any:
            span = _all(chr(ord(last) - ord(first)))
            return builder.icmp_unsigned("<=", builder.sub(values, _all(first)), span)

        block = builder.load(
            pointer_into(context, builder, source, *arguments[:2], pointee=_BYTES), align=1
        )
        lowered = builder.or_(block, _all(" "))
        kept = builder.or_(between(lowered, "a", "z"), between(block, "0", "9"))
        target = pointer_into(context, builder, out, *arguments[2:4], pointee=_BYTES)
        cased = builder.or_(block, broadcast(builder, arguments[4], _BYTES))
        builder.store(builder.select(kept, cased, _all(" ")), target, align=1)
        beyond = builder.icmp_unsigned(">", block, _all("\x7f"))
        symbols = builder.xor(between(block, "!", "~"), kept)
        masks = [builder.bitcast(lanes, _MASK) for lanes in (kept, symbols, beyond)]
        return context.make_tuple(builder, signature.return_type, masks)

    return types.UniTuple(types.uint64, 3)(
        source, types.intp, out, types.intp, types.uint8
    ), generate


@instruction
def lower_minima(
    _typing: Any, minima: Any, multipliers: Any, increments: Any, lane: Any, elements: Any
) -> Any:
    """From `lane` on, lower each uint32 minimum to the least `multiplier * element + increment`.

    The minima stay in registers while the elements go by.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [
            pointer_into(context, builder, kind, array, arguments[3], pointee=_NUMBERS)
            for kind, array in zip(signature.args[:3], arguments[:3], strict=True)
        ]
        start, factors, terms = (builder.load(pointer, align=4) for pointer in pointers)
        least = cgutils.alloca_once_value(builder, start)
        array = context.make_array(elements)(context, builder, arguments[4])
        with cgutils.for_range(builder, array.nitems) as loop:
            in_all = broadcast(
                builder, builder.load(builder.gep(array.data, [loop.index])), _NUMBERS
            )
            values, so_far = builder.add(builder.mul(in_all, factors), terms), builder.load(least)
            is_lower = builder.icmp_unsigned("<", values, so_far)
            builder.store(builder.select(is_lower, values, so_far), least)
        builder.store(builder.load(least), pointers[0], align=4)
        return context.get_dummy_value()

    return types.void(minima, multipliers, increments, types.intp, elements), generate
