"""Kernels over stretches of bytes that every text format uses."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.io.readers.text.byte_search import copy_bytes, find_byte

LF, CR, TAB, SPACE, QUOTE = b'\n\r\t "'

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
        at = find_byte(data, at, size, LF, CR, 0)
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
    size = 0
    for row in range(len(found)):
        size = copy_bytes(data, found[row, 1], found[row, 2], out, size)
        offsets[row + 1] = size


def pooled_bytes(size: int) -> Array:
    """Room from Arrow's pool, which reuses memory where NumPy would have it mapped afresh."""
    return np.frombuffer(pa.allocate_buffer(size), np.uint8)


def copied(copy: Callable[..., None], data: Array, found: Array) -> tuple[Array, Array]:
    """The bytes and offsets that a copying kernel makes of rows of a kind, a start and an end."""
    out = pooled_bytes(int((found[:, 2] - found[:, 1]).sum()))
    offsets = np.zeros(len(found) + 1, np.int64)
    copy(data, found, out, offsets)
    return out[: offsets[-1]], offsets
