"""Arithmetic on sixteen int32 side by side, held in the registers of `core.kernels.lanes`.

The solver's rows are a few dozen numbers long, too short for the loops that Numba vectorises.
"""

from collections.abc import Callable
from typing import Any, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from docsim.core.kernels.lanes import Lanes

WIDTH = 16
_LANES = Lanes(WIDTH)
_INTEGER = ir.IntType(32)
_INTEGERS, _FLOATS = ir.VectorType(_INTEGER, WIDTH), ir.VectorType(ir.FloatType(), WIDTH)


def _operation(result: Any, *kinds: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make an intrinsic of a function that builds instructions on integer vectors."""

    def define(build: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            values = (
                builder.bitcast(value, _INTEGERS) if kind is _LANES else value
                for kind, value in zip(kinds, arguments, strict=True)
            )
            return builder.bitcast(build(builder, *values), context.get_value_type(result))

        typed = result(*kinds), generate
        by_arity = {
            1: lambda _typing, a: typed,
            2: lambda _typing, a, b: typed,
            4: lambda _typing, a, b, c, d: typed,
        }
        return cast(Callable[..., Any], intrinsic(by_arity[len(kinds)]))

    return define


def _call(builder: Any, name: str, result: Any, vector: Any) -> Any:
    signature = ir.FunctionType(result, [vector.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [vector])


def _repeat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.VectorType(number.type, WIDTH)(None), number, _INTEGER(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


@_operation(_LANES, types.int64)
def spread(builder: Any, number: Any) -> Any:
    """One number in every lane."""
    return _repeat(builder, builder.trunc(number, _INTEGER))


@_operation(_LANES, types.int64)
def counting_from(builder: Any, first: Any) -> Any:
    """Consecutive numbers."""
    start = _repeat(builder, builder.trunc(first, _INTEGER))
    return builder.add(start, _INTEGERS(list(range(WIDTH))))


@_operation(_LANES, _LANES, _LANES)
def plus(builder: Any, left: Any, right: Any) -> Any:
    return builder.add(left, right)


@_operation(_LANES, _LANES, _LANES)
def minus(builder: Any, left: Any, right: Any) -> Any:
    return builder.sub(left, right)


@_operation(_LANES, _LANES, _LANES)
def lesser(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


@_operation(_LANES, _LANES, _LANES, _LANES, _LANES)
def if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where `left < right`."""
    return builder.select(builder.icmp_signed("<", left, right), then, otherwise)


@_operation(types.int64, _LANES)
def lowest(builder: Any, lanes: Any) -> Any:
    """The least of the lanes."""
    least = _call(builder, f"llvm.vector.reduce.smin.v{WIDTH}i32", _INTEGER, lanes)
    return builder.sext(least, ir.IntType(64))


@_operation(_LANES, _LANES, types.float32)
def chords(builder: Any, cosines: Any, scale: Any) -> Any:
    """Of float cosines, `scale` times the distance between the unit vectors, rounded."""
    gap = builder.fsub(_FLOATS([1.0] * WIDTH), builder.bitcast(cosines, _FLOATS))
    square = _call(builder, f"llvm.fabs.v{WIDTH}f32", _FLOATS, builder.fadd(gap, gap))
    chord = _call(builder, f"llvm.sqrt.v{WIDTH}f32", _FLOATS, square)
    scaled = builder.fmul(chord, _repeat(builder, scale))
    return builder.fptosi(_call(builder, f"llvm.rint.v{WIDTH}f32", _FLOATS, scaled), _INTEGERS)
