"""LSH banding, and the digests by which duplicate search proposes pairs.

Two items are a candidate pair if all the hashes of any one band agree. A document's digest is a few
hundred bytes: a fingerprint for exact copies, one key for each band, and a 512-bit sketch that
estimates similarity. For Jaccard the sketch is b-bit MinHash, with 4 bits of each of 128 hashes.
For the cosine it is SimHash.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.intrinsics import count_ones, folded_product
from docsim.core.kernels.jit import kernel, subroutine
from docsim.errors import UsageError, require_count, require_number, require_recall
from docsim.options import RECALL

_MAX_ROWS = 64  # of a band from `plan_bands`
_MAX_NEAR_ROWS = 256  # of a band from `plan_near`
_MAX_HASHES = 1 << 16
# The cost of a document in one band, in units of one hash: inserting it, and comparing it with all
# other documents of a large corpus. They are constants, so the plan does not depend on the corpus.
_INSERT_COST = 10
_ALL_PAIRS_COST = 100_000

_START = np.uint64(0x452821E638D01377)
_MIXER = np.uint64(0xBE5466CF34E90C6D)

SKETCH_WORDS = 8
SKETCH_BITS = 64 * SKETCH_WORDS
BITS_PER_MINHASH = 4

# Shares of the misses that `recall` allows. The rest is a margin for imperfect hash functions.
_MISSED_BY_BANDS = 0.5
_MISSED_BY_SKETCHES = 0.05


@dataclass(frozen=True)
class Bands:
    """An LSH banding: two items are a candidate pair if all `rows` hashes of any band agree.

    Attributes:
        rows: the number of hashes in a band.
        bands: the number of bands.

    >>> round(Bands(rows=6, bands=21).probability(0.8), 3)
    0.998
    """

    rows: int
    bands: int

    def __post_init__(self) -> None:
        require_count("rows", self.rows)
        require_count("bands", self.bands)

    @property
    def hashes(self) -> int:
        """The number of hashes that an item needs: `rows * bands`."""
        return self.rows * self.bands

    def probability(self, collision: Any) -> Any:
        """Return the chance that a pair is proposed if one hash agrees with chance `collision`."""
        chance = np.asarray(collision) if isinstance(collision, list | tuple) else collision
        return 1 - (1 - chance**self.rows) ** self.bands

    def keys(self, codes: Array) -> Array:
        """Hash integer `codes` to uint64 keys of shape (items, bands), ignoring extra columns."""
        codes = np.asarray(codes)
        if codes.ndim != 2 or codes.shape[1] < self.hashes or codes.dtype.kind not in "biu":
            raise UsageError(
                f"{self} needs integer codes of shape (items, at least {self.hashes}); "
                f"got {codes.dtype} of shape {codes.shape}."
            )
        keys = np.empty((len(codes), self.bands), np.uint64)
        _combine(
            read_only(np.ascontiguousarray(codes, codes.dtype.newbyteorder("="))), self.rows, keys
        )
        return keys


@kernel
def _combine(codes: Array, rows: int, keys: Array) -> None:
    for item in range(keys.shape[0]):
        for band in range(keys.shape[1]):
            key = _START
            for row in range(rows):
                code = np.uint64(codes[item, np.uint64(band * rows + row)])
                key = folded_product(key ^ code, _MIXER)
            keys[item, band] = key


def plan_bands(
    collision: float, *, recall: float = RECALL, background: float | None = None
) -> Bands:
    """Return the cheapest bands that propose a pair at the threshold with probability `recall`.

    Args:
        collision: the chance that one hash agrees for a pair at the threshold. For MinHash this
            is the threshold itself.
        recall: above 0 and below 1.
        background: the chance that one hash agrees for an unrelated pair. Longer bands cost more
            hashes and propose fewer of these. The default, a fifth of `collision`, suits MinHash.

    >>> plan_bands(0.8, recall=0.99)
    Bands(rows=6, bands=16)
    """
    chance = require_collision(collision) / 5  # that a hash agrees for an unrelated pair
    if background is not None:
        chance = require_number("background", background, "from 0 to 1", lambda p: 0 <= p <= 1)

    def cost(plan: Bands) -> float:
        false_pairs = _ALL_PAIRS_COST * chance**plan.rows
        return plan.bands * (plan.rows + _INSERT_COST + false_pairs)

    return min(sufficient_bands(collision, recall), key=cost)


def plan_near(
    collision: float,
    *,
    background: float,
    size: int,
    recall: float = RECALL,
    max_bands: int | None = None,
) -> Bands:
    """Return bands that find a point within r with probability `recall`, and few beyond c r.

    Each band's bucket holds about one far point. That takes `ln size / ln(1 / background)` rows and
    about `size ** rho * ln(1 / (1 - recall))` bands, for `rho = ln collision / ln background`.

    Args:
        collision: the chance that one hash agrees for a pair at distance r.
        background: the chance that one hash agrees for a pair at distance c r.
        size: the number of indexed points.
        recall: above 0 and below 1.
        max_bands: a limit on memory. Shorter bands then keep the recall, and propose more.

    >>> plan_near(0.9, background=0.5, size=1_000_000)
    Bands(rows=20, bands=36)
    """
    near = require_collision(collision)
    far = require_number(
        "background", background, f"from 0 to collision, {near:g}", lambda p: 0 <= p <= near
    )
    size, recall = require_count("size", size), require_recall(recall)
    limit = math.inf if max_bands is None else require_count("max_bands", max_bands)
    wanted = 1.0 if far == 0 else math.log(size) / -math.log(far) if far < 1 else math.inf
    for rows in range(math.ceil(min(max(wanted, 1), _MAX_NEAR_ROWS)), 0, -1):
        bands = bands_needed(near**rows, recall)
        if bands <= limit:
            return Bands(rows, bands)
    raise UsageError(
        f"A recall of {recall:g} needs at least {bands:,} bands, but max_bands is {max_bands}. "
        "Raise it, or lower the radius or the recall."
    )


def sufficient_bands(collision: float, recall: float) -> list[Bands]:
    """Return, for each band length from 1 up, the fewest bands that reach `recall`."""
    require_collision(collision)
    require_recall(recall)
    plans = []
    for rows in range(1, _MAX_ROWS + 1):
        bands = bands_needed(collision**rows, recall)
        if rows * bands > _MAX_HASHES:
            break
        plans.append(Bands(rows, bands))
    if not plans:
        raise UsageError(
            f"A threshold this low needs more than {_MAX_HASHES:,} hashes a document. "
            "Raise the threshold or lower the recall."
        )
    return plans


def bands_needed(chance: float, recall: float) -> int:
    """Return the number of bands that reach `recall` if each agrees with a `chance` above 0."""
    return 1 if chance == 1 else math.ceil(min(math.log1p(-recall) / math.log1p(-chance), 2**62))


def require_collision(collision: float) -> float:
    return require_number("collision", collision, "above 0 and at most 1", lambda p: 0 < p <= 1)


class Digests(NamedTuple):
    """The fingerprints, band keys and sketches of a batch of documents, one row each."""

    fingerprints: Array  # uint64 (n, 2): equal for identical documents, zero for blank ones
    keys: Array  # uint32 (n, bands): documents that agree in a column are proposed as a pair
    sketches: Array  # uint64 (n, 8): the more alike two documents, the fewer bits differ

    @staticmethod
    def concatenate(parts: Sequence["Digests"]) -> "Digests":
        return Digests(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @staticmethod
    def empty(bands: int) -> "Digests":
        shapes = [(2, np.uint64), (bands, np.uint32), (SKETCH_WORDS if bands else 0, np.uint64)]
        return Digests(*(np.empty((0, width), kind) for width, kind in shapes))

    @staticmethod
    def of_fingerprints(fingerprints: Array) -> "Digests":
        """Return digests with fingerprints only, and no band keys or sketches."""
        shape = (len(fingerprints), 0)
        return Digests(fingerprints, np.empty(shape, np.uint32), np.empty(shape, np.uint64))

    @staticmethod
    def assemble(fingerprints: Array, keys: Array, sketches: Array, empty: Array) -> "Digests":
        """Build digests from `Bands.keys`. `empty` marks the documents with nothing to hash."""
        halves = (separate_empty(keys, fingerprints, empty) >> 32).astype(np.uint32)
        return Digests(fingerprints, halves, sketches)


def separate_empty(keys: Array, fingerprints: Array, empty: Array) -> Array:
    """Key documents with nothing to hash by their fingerprints, in place, or all would collide."""
    keys[empty] = fingerprints[empty, :1]
    return keys


def required_band_recall(recall: float) -> float:
    """Return the recall that bands need for `recall` to hold after the sketch filter's losses."""
    return 1 - (1 - recall) * _MISSED_BY_BANDS


def sketch_limit(collision: float, recall: float, *, bits_per_hash: int = BITS_PER_MINHASH) -> int:
    """Return the most bits in which the sketches of a pair may differ and still pass the filter.

    At the threshold a hash agrees with probability `collision`. If it does not, each of its bits
    differs half the time under b-bit MinHash, and its one bit always differs under SimHash.
    """
    one_hash = np.array([0.0, 1.0] if bits_per_hash == 1 else np.poly([-1] * bits_per_hash))
    one_hash *= (1 - collision) / one_hash.sum()
    one_hash[0] += collision
    chances = np.ones(1)
    for _ in range(SKETCH_BITS // bits_per_hash):
        chances = np.convolve(chances, one_hash)
    at_least = np.cumsum(chances[::-1])
    return int(np.count_nonzero(at_least > (1 - recall) * _MISSED_BY_SKETCHES)) - 1


@subroutine
def sketch_distance(sketches: Array, first: int, second: int) -> int:
    """Return the number of bits in which two documents' sketches differ."""
    distance = 0
    for word in range(SKETCH_WORDS):
        distance += count_ones(sketches[np.uint64(first), word] ^ sketches[np.uint64(second), word])
    return distance
