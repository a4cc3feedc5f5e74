"""Integer instructions that Numba has no name for: on 64-bit words, and SIMD on blocks.

Only kernels can call them, and bounds are not checked. LLVM maps the block operations onto
whatever SIMD the processor has. Bit `i` of a mask stands for byte `i` of the block.
"""

from importlib import import_module
from typing import Any

from docsim.core.kernels.jit import instruction
from docsim.core.lazy import deferred

ir: Any = deferred(import_module, "llvmlite.ir")
cgutils: Any = deferred(import_module, "numba.core.cgutils")

BLOCK_BYTES = 64
MINIMA_LANES = 32


def integer_vector(bits: int, count: int) -> Any:
    return ir.VectorType(ir.IntType(bits), count)


def pointer_into(builder: Any, array: Any, position: Any, pointee: Any) -> Any:
    """Return an LLVM pointer of type `pointee` to a flat position of a contiguous array."""
    return builder.bitcast(builder.gep(array.data, [position]), pointee.as_pointer())


def broadcast(builder: Any, value: Any, count: int) -> Any:
    """Return an LLVM vector with `value` in each of `count` lanes."""
    vector = builder.insert_element(
        ir.VectorType(value.type, count)(None), value, ir.IntType(32)(0)
    )
    return builder.shuffle_vector(vector, vector, integer_vector(32, count)(None))


def as_mask(builder: Any, lanes: Any) -> Any:
    """Return an LLVM vector of truth values as an integer with one bit for each."""
    return builder.bitcast(lanes, ir.IntType(lanes.type.count))


def call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's intrinsic functions."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


@instruction("array int64 -> uint64")
def load_word(builder: Any, data: Any, position: Any) -> Any:
    """Read the eight bytes at any position of a uint8 array as a uint64, without bounds checks."""
    return builder.load(pointer_into(builder, data, position, ir.IntType(64)), align=1)


@instruction("array int64 uint64 ->")
def store_word(builder: Any, data: Any, position: Any, word: Any) -> None:
    """Write a uint64 at any position of a uint8 array, without bounds checks."""
    builder.store(word, pointer_into(builder, data, position, word.type), align=1)


@instruction("uint64 -> int64")
def count_ones(builder: Any, word: Any) -> Any:
    """Count the set bits of a uint64."""
    return builder.ctpop(word)


@instruction("uint64 -> int64")
def trailing_zeros(builder: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a uint64, or 64 for zero."""
    return builder.cttz(word, ir.IntType(1)(0))


@instruction("uint64 uint64 -> uint64")
def folded_product(builder: Any, left: Any, right: Any) -> Any:
    """Multiply two uint64, and return the XOR of the 128-bit product's halves."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(left, wide), builder.zext(right, wide))
    high = builder.trunc(builder.lshr(product, wide(64)), left.type)
    return builder.xor(high, builder.trunc(product, left.type))


def _repeated(byte: str) -> Any:
    return integer_vector(8, BLOCK_BYTES)([ord(byte)] * BLOCK_BYTES)


def _block_at(builder: Any, data: Any, position: Any) -> Any:
    return pointer_into(builder, data, position, integer_vector(8, BLOCK_BYTES))


@instruction("array int64 -> uint64")
def space_mask(builder: Any, data: Any, position: Any) -> Any:
    """Return the mask of the spaces in the block of bytes at `position`."""
    block = builder.load(_block_at(builder, data, position), align=1)
    return as_mask(builder, builder.icmp_unsigned("==", block, _repeated(" ")))


@instruction("array int64 uint8 -> uint64")
def at_least_mask(builder: Any, data: Any, position: Any, value: Any) -> Any:
    """Return the mask of the bytes that are at least `value` in the block at `position`."""
    block = builder.load(_block_at(builder, data, position), align=1)
    bounds = broadcast(builder, value, BLOCK_BYTES)
    return as_mask(builder, builder.icmp_unsigned(">=", block, bounds))


@instruction("array int64 array int64 uint8 -> uint64 uint64 uint64")
def fold_ascii(
    builder: Any, source: Any, position: Any, out: Any, written: Any, case_bit: Any
) -> Any:
    """Copy a block with all but ASCII letters and digits turned into spaces.

    A `case_bit` of 32 lowers the letters, and 0 keeps them. Returns the masks of the letters and
    digits, of the other visible ASCII characters, and of the bytes beyond ASCII.
    """

    def between(values: Any, first: str, last: str) -> Any:
        span = _repeated(chr(ord(last) - ord(first)))
        return builder.icmp_unsigned("<=", builder.sub(values, _repeated(first)), span)

    block = builder.load(_block_at(builder, source, position), align=1)
    lowered = builder.or_(block, _repeated(" "))
    kept = builder.or_(between(lowered, "a", "z"), between(block, "0", "9"))
    cased = builder.or_(block, broadcast(builder, case_bit, BLOCK_BYTES))
    folded = builder.select(kept, cased, _repeated(" "))
    builder.store(folded, _block_at(builder, out, written), align=1)
    beyond = builder.icmp_unsigned(">", block, _repeated("\x7f"))
    symbols = builder.xor(between(block, "!", "~"), kept)
    return [as_mask(builder, lanes) for lanes in (kept, symbols, beyond)]


@instruction("array array array int64 array ->")
def lower_minima(
    builder: Any, minima: Any, multipliers: Any, increments: Any, lane: Any, elements: Any
) -> None:
    """Update the `MINIMA_LANES` uint32 MinHash minima from `lane` on with all `elements`.

    Each falls to the least `multiplier * element + increment`, and stays in a register meanwhile.
    """
    pointers = [
        pointer_into(builder, array, lane, integer_vector(32, MINIMA_LANES))
        for array in (minima, multipliers, increments)
    ]
    start, factors, terms = (builder.load(pointer, align=4) for pointer in pointers)
    least = cgutils.alloca_once_value(builder, start)
    with cgutils.for_range(builder, elements.nitems) as loop:
        element = builder.load(builder.gep(elements.data, [loop.index]))
        in_all = broadcast(builder, element, MINIMA_LANES)
        values, so_far = builder.add(builder.mul(in_all, factors), terms), builder.load(least)
        is_lower = builder.icmp_unsigned("<", values, so_far)
        builder.store(builder.select(is_lower, values, so_far), least)
    builder.store(builder.load(least), pointers[0], align=4)
