"""MinHash, the hash family for Jaccard similarity, and the digests of texts that it gives."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from random import Random
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.kernels.intrinsics import MINIMA_LANES, lower_minima
from docsim.core.kernels.jit import kernel
from docsim.core.lazy import Caching
from docsim.errors import DataError, UsageError, require_count, require_seed
from docsim.lsh.banding import (
    BITS_PER_MINHASH,
    SKETCH_BITS,
    SKETCH_WORDS,
    Bands,
    Digests,
    plan_bands,
    required_band_recall,
    separate_empty,
)
from docsim.old_pickles import support_old_pickles
from docsim.options import SEED, Normalization
from docsim.text.hashes import Hashes, Shingle, choose_shingle, fingerprint, parse_shingle
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize

CACHED_TEXT_BYTES = 1 << 19
"""The bytes of text to hash at a time, so that temporary arrays stay in the processor's cache."""
_SIGNATURE_WEIGHT = 64  # added to each document's size, which bounds a batch of short texts
_SKETCHED_MINHASHES = SKETCH_BITS // BITS_PER_MINHASH
_SKETCH_BYTES = SKETCH_BITS // 8
_EMPTY = 0xFFFFFFFF
_SCRAMBLER = np.uint32(0x9E3779B1)


class MinHash:
    """The hash family for Jaccard similarity: a set's minimum under a random 32-bit permutation.

    The values equal those of datasketch's `affine32` scheme with the same `seed`, `num_perm` and
    element hashes.

    >>> family = MinHash(128)
    >>> first, second = family.hash([range(0, 90), range(10, 100)])
    >>> bool(abs((first == second).mean() - 0.8) < 0.15)
    True
    """

    hashes: int

    def __init__(self, hashes: int, *, seed: int = SEED) -> None:
        self.hashes = hashes = require_count("hashes", hashes)
        self._seed = seed = require_seed(seed)
        self._rules = STANDARD  # kept, so that a pickled family goes on giving the same signatures
        draws = _twister_draws(seed, 2 * hashes)
        # Multipliers and increments, padded to whole SIMD registers.
        self._permutations = np.zeros((2, hashes + -hashes % MINIMA_LANES), np.uint32)
        self._permutations[0, :hashes] = 2 * draws[:hashes] + 1
        self._permutations[1, :hashes] = draws[hashes:]

    def hash(self, items: Iterable[Iterable[int]]) -> Array:
        """Return the signatures of sets, as uint32 of shape (sets, hashes).

        `items` is an iterable of sets of integers below 2**32, or a sparse matrix or boolean array,
        whose rows are the sets of their non-zero columns.
        """
        elements, offsets = _flatten(items)
        return sign_shingles(self, Hashes(elements.astype(np.uint64) << 32, offsets))

    def hash_texts(
        self,
        texts: Iterable[str | None],
        *,
        shingle: str = "word:5",
        normalize: Normalization = "standard",
    ) -> Array:
        """Return the signatures of texts' shingles, under docsim's text rules and shingle hash.

        `shingle` is `word:N` or `char:N`, and `normalize` is as for `dedupe`. A text with no token
        is the empty set, and all empty sets have one signature.
        """
        from docsim.io import Corpus

        if isinstance(texts, str):
            raise UsageError("texts must be a list of texts; put a single text in a list.")
        with Corpus(texts, {}) as corpus:
            strings = corpus.read().texts
        rules = self._rules.unless(normalize)
        chosen = parse_shingle(shingle) or choose_shingle([strings], rules)
        return sign_shingles(self, chosen.hashes(tokenize(strings, rules)))

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the chance that one hash agrees for two sets at a Jaccard distance."""
        return np.clip(1 - np.asarray(distance, float), 0, 1)

    def to_datasketch(self, signatures: Array) -> list[Any]:
        """Convert each signature to a `datasketch.MinHash`, whose `update` takes an integer."""
        import datasketch

        signatures, permutations = np.asarray(signatures), self._permutations[:, : self.hashes]
        if signatures.shape[1:] != (self.hashes,):
            raise UsageError(
                f"signatures must have shape (sets, {self.hashes}); got {signatures.shape}. "
                "For a single one, pass [signature]."
            )
        return [
            datasketch.MinHash(
                seed=self._seed,
                hashfunc=int,
                hashvalues=signature,
                permutations=permutations,
                scheme="affine32",
            )
            for signature in signatures
        ]


def _twister_draws(seed: int, count: int) -> Array:
    """Return the first uint32 of `np.random.RandomState(seed)`, whose import is slow."""
    state = [seed]
    for index in range(1, 624):  # how the Mersenne Twister spreads a seed
        state.append((1812433253 * (state[-1] ^ state[-1] >> 30) + index) % 2**32)
    twister = Random()
    twister.setstate((Random.VERSION, (*state, len(state)), None))
    return np.frombuffer(twister.randbytes(4 * count), "<u4")


def sign_shingles(family: MinHash, shingles: Hashes) -> Array:
    """Return the MinHash signature of each text, from the high 32 bits of its shingle hashes."""
    values, offsets = shingles
    signatures = np.full((len(offsets) - 1, family._permutations.shape[1]), _EMPTY, np.uint32)
    _sign(values, offsets, family._permutations, np.empty(len(values), np.uint32), signatures)
    return np.ascontiguousarray(signatures[:, : family.hashes])


def _flatten(sets: Any) -> tuple[Array, Array]:
    """Return the uint32 elements of all sets, concatenated, and the offsets of each set."""
    if hasattr(sets, "tocsr") or getattr(sets, "dtype", None) == np.dtype(bool):
        rows, elements = (sets.tocsr() if hasattr(sets, "tocsr") else sets).nonzero()
        sizes = np.bincount(rows, minlength=sets.shape[0])
        return elements.astype(np.uint32), offsets_from_sizes(sizes)
    arrays = [_elements(members) for members in sets]
    sizes = np.array([len(array) for array in arrays], np.int64)
    return np.concatenate([np.empty(0, np.uint32), *arrays]), offsets_from_sizes(sizes)


def _elements(members: Iterable[int]) -> Array:
    array = np.array(list(members)) if isinstance(members, Iterable) else np.array([None])
    if len(array) and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() > _EMPTY):
        raise DataError(
            f"MinHash takes sets of integers from 0 to {_EMPTY}; got {members!r:.60}. "
            "Hash other elements to 32 bits first."
        )
    return array.astype(np.uint32)


@kernel
def _sign(
    hashes: Array, offsets: Array, permutations: Array, elements: Array, signatures: Array
) -> None:
    """Lower each signature by its text's hashes. All reuse the start of `elements`."""
    for row in range(len(signatures)):
        own = elements[: offsets[row + 1] - offsets[row]]
        start = offsets[row]
        for index in range(len(own)):
            # MurmurHash3's 32-bit finaliser, as the scheme prescribes.
            element = np.uint32(hashes[np.uint64(start + index)] >> np.uint64(32))
            element = np.uint32((element ^ element >> 16) * 0x85EBCA6B)
            element = np.uint32((element ^ element >> 13) * 0xC2B2AE35)
            own[index] = element ^ element >> 16
        for lane in range(0, signatures.shape[1], MINIMA_LANES):
            lower_minima(signatures[row], permutations[0], permutations[1], lane, own)


def _sketches(signatures: Array) -> Array:
    """Return the b-bit MinHash sketch of each signature."""
    sketches = np.empty((len(signatures), SKETCH_WORDS), np.uint64)
    _fill_sketches(signatures, sketches.view(np.uint8))
    return sketches


@kernel
def _fill_sketches(signatures: Array, sketches: Array) -> None:
    for row in range(len(sketches)):
        for byte in range(_SKETCH_BYTES):
            # A minimum's low bits say little about the rest, so multiply first.
            high = np.uint32(signatures[row, byte] * _SCRAMBLER) >> 28
            low = np.uint32(signatures[row, _SKETCH_BYTES + byte] * _SCRAMBLER) >> 28
            sketches[row, byte] = high << 4 | low


@dataclass(frozen=True)
class JaccardDigester(Caching):
    """Makes the MinHash digests of texts. Only digests from equal digesters are comparable."""

    shingle: Shingle
    bands: Bands
    seed: int
    rules: TextRules = STANDARD

    @cached_property
    def family(self) -> MinHash:
        hashes = self.bands.hashes + -self.bands.hashes % 32  # whole registers save a copy
        return MinHash(max(hashes, _SKETCHED_MINHASHES), seed=self.seed)

    def digest(self, texts: pa.Array) -> Digests:
        """Return the digests of a `large_string` array, computed on the calling thread."""
        weights = string_buffers(texts)[1]
        if self.shingle.unit == "word":  # far fewer hashes than bytes, but as large a signature
            weights = weights // 16 + _SIGNATURE_WEIGHT * np.arange(len(weights))
        pieces = slices_by_weight(weights, CACHED_TEXT_BYTES) or [slice(0, 0)]
        return Digests.concatenate([self.digest_with_shingles(texts[rows])[0] for rows in pieces])

    def digest_with_shingles(self, texts: pa.Array) -> tuple[Digests, Hashes]:
        fingerprints, shingles, signatures = self._sign(texts)
        keys, empty = self.bands.keys(signatures), np.diff(shingles.offsets) == 0
        return Digests.assemble(fingerprints, keys, _sketches(signatures), empty), shingles

    def full_keys(self, texts: pa.Array) -> tuple[Array, Array]:
        """Return fingerprints and 64-bit band keys, for callers that do not verify collisions."""
        fingerprints, shingles, signatures = self._sign(texts)
        keys, empty = self.bands.keys(signatures), np.diff(shingles.offsets) == 0
        return fingerprints, separate_empty(keys, fingerprints, empty)

    def keys_and_sketch(self, text: pa.Array, shingles: Hashes) -> tuple[Array, Array]:
        """Return one text's 64-bit band keys and its sketch, in far fewer calls than `digest`."""
        signatures = sign_shingles(self.family, shingles)
        keys = self.bands.keys(signatures) if len(shingles.values) else self.full_keys(text)[1]
        return keys[0], _sketches(signatures)[0]

    def _sign(self, texts: pa.Array) -> tuple[Array, Hashes, Array]:
        tokens = tokenize(texts, self.rules)
        shingles = self.shingle.hashes(tokens)
        return fingerprint(texts, tokens), shingles, sign_shingles(self.family, shingles)


def plan_jaccard_bands(threshold: float, recall: float) -> Bands:
    """Return the bands that duplicate search uses at a Jaccard threshold."""
    return plan_bands(threshold, recall=required_band_recall(recall))


support_old_pickles(__name__)
