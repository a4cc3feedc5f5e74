"""What a hash family is, and how any of them is applied to many items."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from docsim.core.arrays import Array
from docsim.core.resources import ordered_map, slices
from docsim.core.rows import Rows
from docsim.lsh.inputs import as_rows
from docsim.lsh.splitmix import SplitMix64

# Hash this many (row, hash) cells at once: their intermediate values stay in a core's cache.
_BLOCK_CELLS = 1 << 17


@runtime_checkable
class Family(Protocol):
    """Hash functions under which near items agree more often than far ones.

    Any object with these three members works with tables, forests and features.
    """

    hashes: int
    """How many functions were drawn."""

    def hash(self, items: Any) -> Array:
        """Integer codes of shape (items, hashes)."""

    def collision_probability(self, distance: Any) -> Any:
        """The chance that one function gives two items at `distance` the same code."""


class Perturbations(NamedTuple):
    """For multi-probe LSH: each hash's code, its likeliest other code, and the cost of that.

    Each has shape (items, hashes). A family that can be probed returns it from
    `_perturbations(items)`.
    """

    codes: Array
    runners_up: Array  # the code that a near neighbour is most likely to have instead
    costs: Array  # the greater, the less likely that is

    @staticmethod
    def from_heights(heights: Array) -> "Perturbations":
        """The perturbations of bits that say whether a height is above zero."""
        bits = (heights > 0).view(np.uint8)
        return Perturbations(bits, 1 - bits, np.abs(heights))


def can_probe(family: Family) -> bool:
    return hasattr(family, "_perturbations")


def hash_bits(family: Family, items: Any) -> Array:
    """One bit a hash, as uint8: the code itself if codes are bits, else a random bit of it."""
    codes = np.asarray(family.hash(items))
    if _gives_bits(family):
        return codes
    multipliers = SplitMix64(0).words(codes.shape[1])
    return ((codes.astype(np.uint64) * multipliers + multipliers[::-1]) >> 63).astype(np.uint8)


def bit_agreement(family: Family, collision: float) -> float:
    """The chance that one of `hash_bits` agrees, given the chance that its code does."""
    return collision if _gives_bits(family) else (1 + collision) / 2


def _gives_bits(family: Family) -> bool:
    return getattr(family, "_gives_bits", False)


def pack_bits(bits: Array) -> Array:
    """Bit `i` of a row as bit `i % 64` of uint64 number `i // 64`; spare bits are zero."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    if spare := -packed.shape[1] % 8:
        packed = np.pad(packed, [(0, 0), (0, spare)])
    return np.ascontiguousarray(packed).view("<u8")


def in_blocks(
    work: Callable[[Any], Array], items: Any, hashes: int, threads: int | None = 1
) -> Array:
    """Stack `work` over blocks of `Rows`, so that no intermediate array is of full size."""
    step = max(96, _BLOCK_CELLS // hashes)
    if not isinstance(items, Rows) or items.size <= step:
        return work(items)
    blocks = slices(items.size, step)
    parts = ordered_map(lambda block: work(as_rows(items.take(block))), blocks, threads)
    first = next(parts)
    whole = np.empty((items.size, *first.shape[1:]), first.dtype)
    whole[blocks[0]] = first
    for block, part in zip(blocks[1:], parts, strict=True):
        whole[block] = part
    return whole
