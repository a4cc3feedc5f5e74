"""Tables of the integer distances between words, and SIMD arithmetic on their rows.

Each sum runs over the coordinates in order, so two words have the same cost in every table. The
solver's rows are a few dozen numbers long, too short for the loops that Numba vectorises. So the
intrinsics here work on sixteen int32 side by side, in the registers of `core.kernels.lanes`.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import Lanes, add_scaled, load, store, zeros

WIDTH = 16
_LANES = Lanes(WIDTH)
_INTEGER = ir.IntType(32)
_INTEGERS, _FLOATS = ir.VectorType(_INTEGER, WIDTH), ir.VectorType(ir.FloatType(), WIDTH)

UNIT_COST = 1 << 23
"""The cost of a distance of 1."""

_SCALE = np.float32(UNIT_COST)
# Below this distance a float32 cosine is too coarse, and the differences are summed instead.
_CLOSE = int(0.3 * UNIT_COST)
_ROWS_PER_PASS = 6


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
    """Broadcast one number to every lane."""
    return _repeat(builder, builder.trunc(number, _INTEGER))


@_operation(_LANES, types.int64)
def counting_from(builder: Any, first: Any) -> Any:
    """Fill the lanes with consecutive numbers from `first`."""
    start = _repeat(builder, builder.trunc(first, _INTEGER))
    return builder.add(start, _INTEGERS(list(range(WIDTH))))


@_operation(_LANES, _LANES, _LANES)
def minus(builder: Any, left: Any, right: Any) -> Any:
    return builder.sub(left, right)


@_operation(_LANES, _LANES, _LANES)
def lesser(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


@_operation(_LANES, _LANES, _LANES, _LANES, _LANES)
def if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Select `then` in the lanes where `left < right`, and `otherwise` in the rest."""
    return builder.select(builder.icmp_signed("<", left, right), then, otherwise)


@_operation(types.int64, _LANES)
def lowest(builder: Any, lanes: Any) -> Any:
    """Return the minimum of the lanes."""
    least = _call(builder, f"llvm.vector.reduce.smin.v{WIDTH}i32", _INTEGER, lanes)
    return builder.sext(least, ir.IntType(64))


@_operation(_LANES, _LANES, types.float32)
def chords(builder: Any, cosines: Any, scale: Any) -> Any:
    """Convert float cosines to `scale` times the distance between the unit vectors, rounded."""
    gap = builder.fsub(_FLOATS([1.0] * WIDTH), builder.bitcast(cosines, _FLOATS))
    square = _call(builder, f"llvm.fabs.v{WIDTH}f32", _FLOATS, builder.fadd(gap, gap))
    chord = _call(builder, f"llvm.sqrt.v{WIDTH}f32", _FLOATS, square)
    scaled = builder.fmul(chord, _repeat(builder, scale))
    return builder.fptosi(_call(builder, f"llvm.rint.v{WIDTH}f32", _FLOATS, scaled), _INTEGERS)


@subroutine
def padded(count: int) -> int:
    """Return the length of a table's row for `count` words: a whole number of registers."""
    return count + -count % WIDTH


def cost_table(
    row_vectors: Array, row_words: Array, column_vectors: Array, column_words: Array
) -> Array:
    """Return the int32 costs between two lists of words, each row padded to whole registers."""
    height, columns = len(row_words), len(column_words)
    table = np.empty((height, columns + -columns % WIDTH), np.int32)
    panels = np.empty(table.shape[1] * row_vectors.shape[1], np.float32)
    fill_table(
        row_vectors, row_words, height, column_vectors, column_words, columns, panels, table.ravel()
    )
    return table


@kernel
def fill_table(
    row_vectors: Array,
    row_words: Array,
    height: int,
    column_vectors: Array,
    column_words: Array,
    columns: int,
    panels: Array,
    table: Array,
) -> None:
    """Fill a flat int32 table with costs. Words are rows of unit vectors; `panels` is scratch."""
    dimensions, width = row_vectors.shape[1], padded(columns)
    for column in range(width):
        word = column_words[min(column, columns - 1)]
        first = np.uint64((column - column % WIDTH) * dimensions + column % WIDTH)
        for axis in range(dimensions):
            panels[first + np.uint64(axis * WIDTH)] = column_vectors[word, axis]
    last = height - 1
    for first_row in range(0, height, _ROWS_PER_PASS):
        rows = (
            first_row,
            min(first_row + 1, last),
            min(first_row + 2, last),
            min(first_row + 3, last),
            min(first_row + 4, last),
            min(first_row + 5, last),
        )
        a, b, c = row_words[rows[0]], row_words[rows[1]], row_words[rows[2]]
        d, e, f = row_words[rows[3]], row_words[rows[4]], row_words[rows[5]]
        for panel in range(0, width, WIDTH):
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zeros(WIDTH)
            for axis in range(dimensions):
                coordinates = load(panels, panel * dimensions + axis * WIDTH, WIDTH)
                sum_a = add_scaled(sum_a, row_vectors[a, axis], coordinates)
                sum_b = add_scaled(sum_b, row_vectors[b, axis], coordinates)
                sum_c = add_scaled(sum_c, row_vectors[c, axis], coordinates)
                sum_d = add_scaled(sum_d, row_vectors[d, axis], coordinates)
                sum_e = add_scaled(sum_e, row_vectors[e, axis], coordinates)
                sum_f = add_scaled(sum_f, row_vectors[f, axis], coordinates)
            cosines = (sum_a, sum_b, sum_c, sum_d, sum_e, sum_f)
            least = chords(sum_a, _SCALE)
            for step in range(_ROWS_PER_PASS):
                costs = chords(cosines[step], _SCALE)
                store(table, rows[step] * width + panel, costs)
                least = lesser(least, costs)
            if lowest(least) >= _CLOSE:
                continue
            for row in range(first_row, rows[-1] + 1):
                for column in range(panel, min(panel + WIDTH, columns)):
                    if table[row * width + column] < _CLOSE:
                        one, other, squares = row_words[row], column_words[column], 0.0
                        for axis in range(dimensions):
                            gap = np.float64(row_vectors[one, axis] - column_vectors[other, axis])
                            squares += gap * gap
                        table[row * width + column] = int(math.sqrt(squares) * UNIT_COST + 0.5)
