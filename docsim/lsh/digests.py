"""Digests: the few hundred bytes by which a document's likely duplicates are found.

A digest has a fingerprint for exact copies, one LSH key for each band, and a 512-bit sketch that
estimates similarity. For Jaccard the sketch is b-bit MinHash, with 4 bits of each of 128 hashes.
For the cosine it is SimHash.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.kernels.intrinsics import count_ones
from docsim.core.kernels.jit import subroutine
from docsim.lsh.banding import Bands, plan_bands
from docsim.lsh.minhash import MinHash, sign_shingles
from docsim.old_pickles import support_old_pickles
from docsim.text.hashes import Hashes, fingerprint
from docsim.text.rules import STANDARD, TextRules
from docsim.text.shingles import Shingle
from docsim.text.tokens import tokenize

SKETCH_WORDS = 8
SKETCH_BITS = 64 * SKETCH_WORDS
_BITS_PER_MINHASH = 4
_SKETCHED_MINHASHES = SKETCH_BITS // _BITS_PER_MINHASH

# Shares of the misses that `recall` allows. The rest is a margin for imperfect hash functions.
_MISSED_BY_BANDS = 0.5
_MISSED_BY_SKETCHES = 0.05

CACHED_TEXT_BYTES = 1 << 19
"""So much text is hashed at a time, which keeps the arrays in between in the processor's cache."""
_SIGNATURE_WEIGHT = 64  # what a document counts for beside its text, so that short ones are bounded


class Digests(NamedTuple):
    """The digests of some documents, one row each."""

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
        """Digests without bands, which need no sketches either."""
        shape = (len(fingerprints), 0)
        return Digests(fingerprints, np.empty(shape, np.uint32), np.empty(shape, np.uint64))

    @staticmethod
    def assemble(fingerprints: Array, keys: Array, sketches: Array, empty: Array) -> "Digests":
        """Build digests from `Bands.keys`. `empty` marks the documents with nothing to hash."""
        halves = (_keys_apart(keys, fingerprints, empty) >> 32).astype(np.uint32)
        return Digests(fingerprints, halves, sketches)


@dataclass(frozen=True)
class JaccardDigester:
    """Makes digests from MinHash signatures. Digests compare only if all fields agree."""

    shingle: Shingle
    bands: Bands
    seed: int
    rules: TextRules = STANDARD

    @cached_property
    def family(self) -> MinHash:
        hashes = self.bands.hashes + -self.bands.hashes % 32  # computed anyway; saves a copy
        return MinHash(max(hashes, _SKETCHED_MINHASHES), seed=self.seed)

    def digest(self, texts: pa.Array) -> Digests:
        """The digests of a `large_string` array, on the calling thread."""
        weights = string_buffers(texts)[1]
        if self.shingle.unit == "word":  # far fewer hashes than bytes, but as large a signature
            weights = weights // 4 + _SIGNATURE_WEIGHT * np.arange(len(weights))
        pieces = slices_by_weight(weights, CACHED_TEXT_BYTES) or [slice(0, 0)]
        return Digests.concatenate([self.digest_with_shingles(texts[rows])[0] for rows in pieces])

    def digest_with_shingles(self, texts: pa.Array) -> tuple[Digests, Hashes]:
        fingerprints, shingles, signatures = self._sign(texts)
        # b-bit MinHash. A minimum's low bits say little about the rest, so multiply first.
        nibbles = (signatures[:, :_SKETCHED_MINHASHES] * np.uint32(0x9E3779B1) >> 28).astype("u1")
        sketches = (nibbles[:, :64] << 4 | nibbles[:, 64:]).view(np.uint64)
        keys, empty = self.bands.keys(signatures), np.diff(shingles.offsets) == 0
        return Digests.assemble(fingerprints, keys, sketches, empty), shingles

    def full_keys(self, texts: pa.Array) -> tuple[Array, Array]:
        """Fingerprints, and keys of all 64 bits, for when no exact check follows a collision."""
        fingerprints, shingles, signatures = self._sign(texts)
        keys, empty = self.bands.keys(signatures), np.diff(shingles.offsets) == 0
        return fingerprints, _keys_apart(keys, fingerprints, empty)

    def _sign(self, texts: pa.Array) -> tuple[Array, Hashes, Array]:
        tokens = tokenize(texts, self.rules)
        shingles = self.shingle.hashes(tokens)
        return fingerprint(texts, tokens), shingles, sign_shingles(self.family, shingles)


def _keys_apart(keys: Array, fingerprints: Array, empty: Array) -> Array:
    """Give documents with nothing to hash their fingerprints as keys, or all would collide."""
    keys[empty] = fingerprints[empty, :1]
    return keys


def required_band_recall(recall: float) -> float:
    """What bands must reach so that, with the sketch filter's losses, `recall` is kept."""
    return 1 - (1 - recall) * _MISSED_BY_BANDS


def plan_jaccard_bands(threshold: float, recall: float) -> Bands:
    """The bands that duplicate search uses at a Jaccard threshold."""
    return plan_bands(threshold, recall=required_band_recall(recall))


def sketch_limit(collision: float, recall: float, *, bits_per_hash: int = _BITS_PER_MINHASH) -> int:
    """The sketch filter's limit: the most bits in which a pair at the threshold may differ.

    One hash agrees with probability `collision`. Under b-bit MinHash, each bit of a hash that does
    not agree still differs only half the time. Under SimHash, with one bit a hash, it always does.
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
    """The number of bits in which two documents' sketches differ."""
    distance = 0
    for word in range(SKETCH_WORDS):
        distance += count_ones(sketches[np.uint64(first), word] ^ sketches[np.uint64(second), word])
    return distance


support_old_pickles(__name__)
