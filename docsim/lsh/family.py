"""What a hash family is, and how any of them is applied to many vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from docsim.lsh.inputs import as_rows
from docsim.runtime.arrays import Array
from docsim.runtime.rows import Rows
from docsim.runtime.threads import ordered_map, slices

# Hash this many (row, hash) cells at once: their intermediate values stay in a core's cache.
_BLOCK_CELLS = 1 << 17


@runtime_checkable
class Family(Protocol):
    """Hash functions under which near items agree more often than far ones.

    Any object with these three members works with tables, forests and features.
    """

    hashes: int
    """How many functions were drawn."""

    def hash(self, X: Any) -> Array:
        """Integer codes of shape (items, hashes)."""

    def collision_probability(self, distance: Any) -> Any:
        """The chance that one function gives two items at `distance` the same code."""


class NearMisses(NamedTuple):
    """What multi-probe search needs, each of shape (items, hashes).

    A family offers it as `_near_misses(X)`.
    """

    codes: Array
    runners_up: Array  # the code that a near neighbour is most likely to have instead
    costs: Array  # the greater, the less likely that is


def in_blocks(work: Callable[[Rows], Array], X: Any, hashes: int, threads: int | None = 1) -> Array:
    """Stack `work` over blocks of rows, so that no intermediate array is of full size."""
    rows = as_rows(X)
    blocks = slices(rows.size, max(48, _BLOCK_CELLS // hashes))
    if len(blocks) <= 1:
        return work(rows)
    parts = ordered_map(lambda block: work(as_rows(rows.take(block))), blocks, threads)
    first = next(parts)
    whole = np.empty((rows.size, *first.shape[1:]), first.dtype)
    whole[blocks[0]] = first
    for block, part in zip(blocks[1:], parts, strict=True):
        whole[block] = part
    return whole


def pack_bits(bits: Array) -> Array:
    """Bit `i` of a row as bit `i % 64` of uint64 number `i // 64`; spare bits are zero."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    if spare := -packed.shape[1] % 8:
        packed = np.pad(packed, [(0, 0), (0, spare)])
    return np.ascontiguousarray(packed).view("<u8")
