"""Integer instructions that Numba has no name for: on 64-bit words, and SIMD on blocks.

Only kernels can call them, and bounds are not checked. LLVM maps the block operations onto
whatever SIMD the processor has. Bit `i` of a mask stands for byte `i` of the block.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from docsim.core.kernels.jit import instruction

BLOCK_BYTES = 64
MINIMA_LANES = 32

_BYTES = ir.VectorType(ir.IntType(8), BLOCK_BYTES)
_NUMBERS = ir.VectorType(ir.IntType(32), MINIMA_LANES)
_MASK = ir.IntType(BLOCK_BYTES)
_WORD = ir.IntType(64)


def pointer_into(
    context: Any, builder: Any, array_type: Any, array: Any, position: Any, *, pointee: Any = _WORD
) -> Any:
    """Return an LLVM pointer of type `pointee` to a flat position of a contiguous array."""
    start = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [position]), pointee.as_pointer())


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """Return an LLVM vector with `value` in every lane."""
    index = ir.IntType(32)
    in_first_lane = builder.insert_element(vector(None), value, index(0))
    first_lanes = ir.VectorType(index, vector.count)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, first_lanes)


@instruction
def load_word(_typing: Any, data: Any, position: Any) -> Any:
    """Read the eight bytes at any position of a uint8 array as a uint64, without bounds checks."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(pointer_into(context, builder, data, *arguments), align=1)

    return types.uint64(data, types.intp), generate


@instruction
def store_word(_typing: Any, data: Any, position: Any, word: Any) -> Any:
    """Write a uint64 at any position of a uint8 array, without bounds checks."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = pointer_into(context, builder, data, *arguments[:2])
        builder.store(arguments[2], pointer, align=1)
        return context.get_dummy_value()

    return types.void(data, types.intp, types.uint64), generate


@instruction
def count_ones(_typing: Any, word: Any) -> Any:
    """Count the set bits of a uint64."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), generate


@instruction
def trailing_zeros(_typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a uint64, or 64 for zero."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), generate


@instruction
def folded_product(_typing: Any, left: Any, right: Any) -> Any:
    """Multiply two uint64, and return the XOR of the 128-bit product's halves."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        high = builder.trunc(builder.lshr(product, wide(64)), _WORD)
        return builder.xor(high, builder.trunc(product, _WORD))

    return types.uint64(types.uint64, types.uint64), generate


def _repeated(byte: str) -> Any:
    return _BYTES([ord(byte)] * BLOCK_BYTES)


def _load_block(context: Any, builder: Any, array_type: Any, arguments: Any) -> Any:
    """Load `BLOCK_BYTES` bytes. The first two arguments are the array and the position."""
    pointer = pointer_into(context, builder, array_type, *arguments[:2], pointee=_BYTES)
    return builder.load(pointer, align=1)


@instruction
def space_mask(_typing: Any, data: Any, position: Any) -> Any:
    """Return the mask of the spaces in the block of bytes at `position`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        block = _load_block(context, builder, data, arguments)
        return builder.bitcast(builder.icmp_unsigned("==", block, _repeated(" ")), _MASK)

    return types.uint64(data, types.intp), generate


@instruction
def at_least_mask(_typing: Any, data: Any, position: Any, value: Any) -> Any:
    """Return the mask of the bytes that are at least `value` in the block at `position`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        block = _load_block(context, builder, data, arguments)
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
            span = _repeated(chr(ord(last) - ord(first)))
            return builder.icmp_unsigned("<=", builder.sub(values, _repeated(first)), span)

        block = _load_block(context, builder, source, arguments)
        lowered = builder.or_(block, _repeated(" "))
        kept = builder.or_(between(lowered, "a", "z"), between(block, "0", "9"))
        target = pointer_into(context, builder, out, *arguments[2:4], pointee=_BYTES)
        cased = builder.or_(block, broadcast(builder, arguments[4], _BYTES))
        builder.store(builder.select(kept, cased, _repeated(" ")), target, align=1)
        beyond = builder.icmp_unsigned(">", block, _repeated("\x7f"))
        symbols = builder.xor(between(block, "!", "~"), kept)
        masks = [builder.bitcast(lanes, _MASK) for lanes in (kept, symbols, beyond)]
        return context.make_tuple(builder, signature.return_type, masks)

    three_masks = types.UniTuple(types.uint64, 3)
    return three_masks(source, types.intp, out, types.intp, types.uint8), generate


@instruction
def lower_minima(
    _typing: Any, minima: Any, multipliers: Any, increments: Any, lane: Any, elements: Any
) -> Any:
    """Update the `MINIMA_LANES` uint32 MinHash minima from `lane` on with all `elements`.

    Each falls to the least `multiplier * element + increment`, and stays in a register meanwhile.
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
            element = builder.load(builder.gep(array.data, [loop.index]))
            in_all = broadcast(builder, element, _NUMBERS)
            values, so_far = builder.add(builder.mul(in_all, factors), terms), builder.load(least)
            is_lower = builder.icmp_unsigned("<", values, so_far)
            builder.store(builder.select(is_lower, values, so_far), least)
        builder.store(builder.load(least), pointers[0], align=4)
        return context.get_dummy_value()

    return types.void(minima, multipliers, increments, types.intp, elements), generate
