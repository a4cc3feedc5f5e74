"""Tables of the integer distances between words, and SIMD arithmetic on their rows.

Each sum runs over the coordinates in order, so two words have the same cost in every table. The
solver's rows are a few dozen numbers long, too short for the loops that Numba vectorises. So the
intrinsics here work on sixteen int32 side by side, in the registers of `core.kernels.lanes`.
"""

import math
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import broadcast, call, integer_vector, ir
from docsim.core.kernels.jit import instruction, kernel, subroutine
from docsim.core.kernels.lanes import add_scaled, load, store, zeros

WIDTH = 16

UNIT_COST = 1 << 23
"""The cost of a distance of 1."""

_SCALE = np.float32(UNIT_COST)
# Below this distance a float32 cosine is too coarse, and the differences are summed instead.
_CLOSE = int(0.3 * UNIT_COST)
_ROWS_PER_PASS = 6


@instruction("int32 -> integers", WIDTH)
def spread(builder: Any, number: Any) -> Any:
    """Broadcast one number to every lane."""
    return broadcast(builder, number, WIDTH)


@instruction("int32 -> integers", WIDTH)
def counting_from(builder: Any, first: Any) -> Any:
    """Fill the lanes with consecutive numbers from `first`."""
    start = broadcast(builder, first, WIDTH)
    return builder.add(start, start.type(list(range(WIDTH))))


@instruction("integers integers -> integers")
def minus(builder: Any, left: Any, right: Any) -> Any:
    return builder.sub(left, right)


@instruction("integers integers -> integers")
def lesser(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.icmp_signed("<", left, right), left, right)


@instruction("integers integers integers integers -> integers")
def if_less(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Select `then` in the lanes where `left < right`, and `otherwise` in the rest."""
    return builder.select(builder.icmp_signed("<", left, right), then, otherwise)


@instruction("integers -> int64")
def lowest(builder: Any, lanes: Any) -> Any:
    """Return the minimum of the lanes."""
    least = call(builder, f"llvm.vector.reduce.smin.v{WIDTH}i32", ir.IntType(32), lanes)
    return builder.sext(least, ir.IntType(64))


@instruction("lanes float32 -> integers")
def chords(builder: Any, cosines: Any, scale: Any) -> Any:
    """Convert float cosines to `scale` times the distance between the unit vectors, rounded."""
    floats = cosines.type
    gap = builder.fsub(floats([1.0] * WIDTH), cosines)
    square = call(builder, f"llvm.fabs.v{WIDTH}f32", floats, builder.fadd(gap, gap))
    chord = call(builder, f"llvm.sqrt.v{WIDTH}f32", floats, square)
    scaled = builder.fmul(chord, broadcast(builder, scale, WIDTH))
    rounded = call(builder, f"llvm.rint.v{WIDTH}f32", floats, scaled)
    return builder.fptosi(rounded, integer_vector(32, WIDTH))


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
