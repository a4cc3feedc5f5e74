"""Intrinsics that search and copy bytes, 32 at a time. Only kernels can call them.

Written as LLVM instructions, they use whatever vectors the processor has, and add next to nothing
to the time that a kernel takes to compile.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_WIDTH = 32
_BYTE = ir.IntType(8)
LF, CR, TAB, SPACE, QUOTE = b'\n\r\t "'


@intrinsic  # type: ignore[untyped-decorator]
def find_byte(_typing: Any, data: Any, at: Any, end: Any, one: Any, other: Any, below: Any) -> Any:
    """Return the first position from `at` of `one`, `other` or a byte under `below`, or `end`."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        array, start, end, *wanted = arguments
        base = context.make_array(data)(context, builder, array).data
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
                hits = _hits(builder, builder.gep(base, [at]), width, wanted)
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

    return types.intp(data, *[types.intp] * 5), generate


def _hits(builder: Any, pointer: Any, width: int, wanted: Any) -> Any:
    """Emit a mask with one bit for each of `width` bytes, set where the byte is wanted."""
    vector = ir.VectorType(_BYTE, width)
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), width), None)
    values = builder.load(builder.bitcast(pointer, vector.as_pointer()), align=1)
    hits = None
    for comparison, byte in zip(("==", "==", "<"), wanted, strict=True):
        one = builder.insert_element(vector(None), builder.trunc(byte, _BYTE), ir.IntType(32)(0))
        found = builder.icmp_unsigned(comparison, values, builder.shuffle_vector(one, one, lanes))
        hits = builder.or_(hits, found) if hits else found
    return builder.bitcast(hits, ir.IntType(width))


@intrinsic  # type: ignore[untyped-decorator]
def copy_bytes(_typing: Any, data: Any, at: Any, end: Any, out: Any, to: Any) -> Any:
    """Copy `data[at:end]` to position `to` of `out`, and return where it ends there."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        source, start, stop, target, position = arguments
        source = builder.gep(context.make_array(data)(context, builder, source).data, [start])
        target = builder.gep(context.make_array(out)(context, builder, target).data, [position])
        size = builder.sub(stop, start)
        cgutils.raw_memcpy(builder, target, source, size, 1)
        return builder.add(position, size)

    return types.intp(data, types.intp, types.intp, out, types.intp), generate
