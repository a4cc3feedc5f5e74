"""What all hash families share: their protocol, their random numbers, and hashing in blocks."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from docsim.core.arrays import Array, Rows
from docsim.core.resources import ordered_map, slices
from docsim.errors import require_seed
from docsim.lsh.inputs import as_rows

# Hash this many (row, hash) cells at once: their intermediate values stay in a core's cache.
_BLOCK_CELLS = 1 << 17

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@runtime_checkable
class Family(Protocol):
    """A set of hash functions under which near items agree more often than far ones.

    Any object with these three members works with tables, forests and features.
    """

    hashes: int
    """The number of hash functions."""

    def hash(self, items: Any) -> Array:
        """Return integer codes of shape (items, hashes)."""

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the chance that one function gives two items at `distance` the same code."""


class Perturbations(NamedTuple):
    """Each hash's code, its likeliest other code, and the cost of that, for multi-probe LSH.

    Each has shape (items, hashes). A family that can be probed returns it from
    `_perturbations(items)`.
    """

    codes: Array
    runners_up: Array  # the code that a near neighbour is most likely to have instead
    costs: Array  # the higher the cost, the less likely the runner-up

    @staticmethod
    def from_heights(heights: Array) -> "Perturbations":
        """Return the perturbations of sign bits, given signed distances from their thresholds."""
        bits = (heights > 0).view(np.uint8)
        return Perturbations(bits, 1 - bits, np.abs(heights))


def can_probe(family: Family) -> bool:
    """Return whether a family supports multi-probe search."""
    return hasattr(family, "_perturbations")


def hash_bits(family: Family, items: Any) -> Array:
    """Return one uint8 bit a hash: the code itself if it is a bit, else a random bit of it."""
    codes = np.asarray(family.hash(items))
    if _gives_bits(family):
        return codes
    multipliers = SplitMix64(0).words(codes.shape[1])
    return ((codes.astype(np.uint64) * multipliers + multipliers[::-1]) >> 63).astype(np.uint8)


def bit_agreement(family: Family, collision: float) -> float:
    """Return the chance that a bit of `hash_bits` agrees, given the chance that its code does."""
    return collision if _gives_bits(family) else (1 + collision) / 2


def _gives_bits(family: Family) -> bool:
    return getattr(family, "_gives_bits", False)


def pack_bits(bits: Array) -> Array:
    """Pack rows of bits: bit `i` becomes bit `i % 64` of uint64 `i // 64`. Spare bits are zero."""
    packed = np.packbits(bits, axis=1, bitorder="little")
    if spare := -packed.shape[1] % 8:
        packed = np.pad(packed, [(0, 0), (0, spare)])
    return np.ascontiguousarray(packed).view("<u8")


def in_blocks(
    work: Callable[[Any], Array], items: Any, hashes: int, threads: int | None = 1
) -> Array:
    """Apply `work` to blocks of `Rows` and stack the results, to keep temporary arrays small."""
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


class SplitMix64:
    """A seeded random generator. Saved hashes need a stream that, unlike NumPy's, never changes."""

    def __init__(self, seed: int) -> None:
        self._origin = np.uint64(require_seed(seed))
        self._drawn = 0

    def words(self, count: int) -> Array:
        """Draw uniform uint64 values."""
        steps = np.arange(self._drawn + 1, self._drawn + count + 1, dtype=np.uint64)
        self._drawn += count
        state = self._origin + steps * _GOLDEN
        state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
        return np.asarray(state ^ state >> 31)

    def fractions(self, count: int) -> Array:
        """Draw uniform float64 values, above 0 and below 1."""
        return np.asarray(((self.words(count) >> 12) + 0.5) / 2**52)

    def integers(self, count: int, limit: int) -> Array:
        """Draw uniform int64 values from 0 to `limit - 1`."""
        return (self.words(count) % np.uint64(limit)).astype(np.int64)

    def order(self, count: int) -> Array:
        """Draw a permutation of `range(count)`."""
        return np.argsort(self.words(count))

    def rotation(self, dimensions: int) -> Array:
        """Draw a uniformly random orthogonal matrix."""
        radii = np.sqrt(-2 * np.log(self.fractions(dimensions**2)))
        normal = radii * np.cos(2 * np.pi * self.fractions(dimensions**2))
        basis, triangle = np.linalg.qr(normal.reshape(dimensions, dimensions))
        return np.asarray(basis * np.sign(np.diag(triangle)))
