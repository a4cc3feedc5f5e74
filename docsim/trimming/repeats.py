"""Which windows of one partition repeat an earlier one."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.trimming.units import ROW_SHIFT, PairsInParts

PEAK_BYTES_PER_WINDOW = 80
"""Of `find_repeats`, with its argument and its result, if every window repeats."""


class RepeatRule(NamedTuple):
    """A window is a repeat if it lies after its first occurrence, and occurs `min_count` times.

    Occurrences that overlap count once, so periodic text keeps a whole window. With a reference,
    whose rows come first, only the input's windows repeat, and only those that the reference holds.
    """

    width: int
    min_count: int
    reference_rows: int | None


def find_repeats(windows: Array, rule: RepeatRule, row_starts: Array) -> PairsInParts:
    """The place of each repeat and of its first occurrence, in parts that begin at `row_starts`.

    `windows` are hashes and places in reading order, with all the occurrences of each hash.
    """
    bits = max(1, 2 * len(windows)).bit_length()
    found = np.empty((len(windows), 2), np.int64)
    found = found[: _find_firsts(windows, bits, np.zeros(1 << bits, np.uint32), found)]
    places, firsts = windows[found[:, 0], 1], windows[found[:, 1], 1]
    is_repeat = places >= firsts + rule.width
    if rule.min_count > 2:
        counts = np.ones(len(windows), np.int64)
        _count_apart(found, windows[:, 1].copy(), rule.width, counts)
        is_repeat &= counts[found[:, 1]] >= rule.min_count
    if rule.reference_rows is not None:
        boundary = rule.reference_rows << ROW_SHIFT
        is_repeat &= (firsts < boundary) & (places >= boundary)
    places, firsts = places[is_repeat], firsts[is_repeat]
    offsets = np.searchsorted(places, row_starts << ROW_SHIFT)
    return PairsInParts(np.stack([places, firsts], axis=1), offsets)


@kernel
def _find_firsts(windows: Array, bits: int, table: Array, found: Array) -> int:
    """List each window whose hash came before, and the first with it. Returns their number.

    `table` is a hash table with linear probing, of indices counted from 1.
    """
    count, mask = 0, np.uint64(len(table) - 1)
    for index in range(len(windows)):
        key = windows[index, 0]
        slot = np.uint64(key) >> np.uint64(64 - bits)
        while table[slot] and windows[np.uint64(table[slot] - 1), 0] != key:
            slot = slot + np.uint64(1) & mask
        if table[slot]:
            found[count, 0], found[count, 1] = index, table[slot] - 1
            count += 1
        else:
            table[slot] = index + 1
    return count


@kernel
def _count_apart(found: Array, places: Array, width: int, counts: Array) -> None:
    """Count the occurrences that do not overlap. A first's place becomes the last one counted."""
    for at in range(len(found)):
        index, first = found[at, 0], found[at, 1]
        if places[index] >= places[first] + width:
            places[first] = places[index]
            counts[first] += 1
