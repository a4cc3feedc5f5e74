"""Intrinsics that search and copy bytes, 32 at a time. Only kernels can call them.

Written as LLVM instructions, they use whatever vectors the processor has, and add next to nothing
to the time that a kernel takes to compile.
"""

from typing import Any

from docsim.core.kernels.intrinsics import (
    as_mask,
    broadcast,
    cgutils,
    integer_vector,
    ir,
    pointer_into,
)
from docsim.core.kernels.jit import instruction

_WIDTH = 32
LF, CR, TAB, SPACE, QUOTE = b'\n\r\t "'


@instruction("array int64 int64 uint8 uint8 uint8 -> int64")
def find_byte(
    builder: Any, data: Any, start: Any, end: Any, one: Any, other: Any, below: Any
) -> Any:
    """Find `one`, `other` or a byte under `below` from `start` on. Returns `end` for none."""
    position = cgutils.alloca_once_value(builder, start)
    done = builder.append_basic_block("done")
    for width in (_WIDTH, 1):
        test, look, step, short = (builder.append_basic_block() for _ in range(4))
        builder.branch(test)
        with builder.goto_block(test):
            at = builder.load(position)
            following = builder.add(at, at.type(width))
            builder.cbranch(builder.icmp_signed("<=", following, end), look, short)
        with builder.goto_block(look):
            block = builder.load(pointer_into(builder, data, at, integer_vector(8, width)), align=1)
            is_one, is_other, is_below = (
                builder.icmp_unsigned(comparison, block, broadcast(builder, byte, width))
                for comparison, byte in (("==", one), ("==", other), ("<", below))
            )
            hits = as_mask(builder, builder.or_(builder.or_(is_one, is_other), is_below))
            with builder.if_then(builder.icmp_unsigned("!=", hits, hits.type(0))):
                first = builder.cttz(builder.zext(hits, at.type), ir.IntType(1)(1))
                builder.store(builder.add(at, first), position)
                builder.branch(done)
            builder.branch(step)
        with builder.goto_block(step):
            builder.store(following, position)
            builder.branch(test)
        builder.position_at_end(short)
    builder.branch(done)
    builder.position_at_end(done)
    return builder.load(position)


@instruction("array int64 int64 array int64 -> int64")
def copy_bytes(builder: Any, data: Any, at: Any, end: Any, out: Any, to: Any) -> Any:
    """Copy `data[at:end]` to position `to` of `out`, and return where it ends there."""
    size = builder.sub(end, at)
    source, target = builder.gep(data.data, [at]), builder.gep(out.data, [to])
    cgutils.raw_memcpy(builder, target, source, size, 1)
    return builder.add(to, size)
