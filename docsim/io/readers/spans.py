"""Kernels over stretches of bytes that every text format uses."""

from collections.abc import Callable

import numpy as np

from docsim.runtime.arrays import Array
from docsim.runtime.intrinsics import folded_product, load_word, store_word, trailing_zeros
from docsim.runtime.jit import kernel

LF, CR, TAB, SPACE, QUOTE = b'\n\r\t "'

# `(word - ONES * n) & ~word & HIGH_BITS` has its lowest bit in the first byte that is below n.
ONES = np.uint64(0x0101010101010101)
HIGH_BITS = np.uint64(0x8080808080808080)
_ABOVE_LINE_ENDS = ONES * np.uint64(CR + 1)
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def split_lines(data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
    """Fill `spans` with the start, end and line index of lines that are not blank.

    A line includes its end: LF, CRLF or CR. Returns the spans, bytes and lines that are done.
    """
    size = len(data)
    count = start = lines = 0
    while start < size and count < len(spans):
        at = start
        while at < size and (data[at] == SPACE or data[at] == TAB):
            at += 1
        content = at
        while at < size and data[at] != LF and data[at] != CR:
            at += 1
            while at + 8 <= size:
                word = load_word(data, at)
                found = (word - _ABOVE_LINE_ENDS) & ~word & HIGH_BITS
                if found:
                    at += trailing_zeros(found) >> 3
                    break
                at += 8
        end = at
        while end < size and data[end] == CR and end < at + 2:
            end += 1
        if end == size and not final:
            break
        end = end + 1 if end < size and data[end] == LF else at + (at < size)
        if at > content:
            spans[count, 0], spans[count, 1], spans[count, 2] = start, end, lines
            count += 1
        start = end
        lines += 1
    return count, start, lines


@kernel
def hash_strings(data: Array, offsets: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        state = _MULTIPLIER
        for at in range(offsets[row], offsets[row + 1]):
            state = folded_product(state ^ np.uint64(data[at]), _MULTIPLIER)
        hashes[row] = state


@kernel
def copy_spans(data: Array, found: Array, out: Array, offsets: Array) -> None:
    """Copy stretches as they are. `out` needs 8 spare bytes."""
    size = 0
    for row in range(len(found)):
        at, end = found[row, 1], found[row, 2]
        while at + 8 <= end:
            store_word(out, size, load_word(data, at))
            at, size = at + 8, size + 8
        while at < end:
            out[size] = data[at]
            at, size = at + 1, size + 1
        offsets[row + 1] = size


def copied(copy: Callable[..., None], data: Array, found: Array) -> tuple[Array, Array]:
    """The bytes and offsets that a copying kernel makes of rows of a kind, a start and an end."""
    out = np.empty((found[:, 2] - found[:, 1]).sum() + 8, np.uint8)
    offsets = np.zeros(len(found) + 1, np.int64)
    copy(data, found, out, offsets)
    return out[: offsets[-1]], offsets
