"""Exact Jaccard similarities of some queries with texts, which are shingled as they pass."""

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.kernels.jit import kernel
from docsim.text.hashes import Hashes, Shingle, fingerprint
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize

_BUCKETS_PER_SHINGLE = 8  # most shingles of a text are in no query, and so meet an empty bucket


class QueryShingles:
    """The queries' shingles, in order of hash, with a directory by their leading bits."""

    def __init__(self, queries: pa.Array, shingle: Shingle, rules: TextRules = STANDARD) -> None:
        self._shingle, self._rules = shingle, rules
        sets = self._sets(queries)
        self.sizes = np.diff(sets.offsets)
        order = np.argsort(sets.values)
        self._hashes = sets.values[order]
        self._owners = np.repeat(np.arange(len(queries)), self.sizes)[order]
        bits = (_BUCKETS_PER_SHINGLE * len(order) + 1).bit_length()
        self._shift = 64 - bits
        buckets = (self._hashes >> np.uint64(self._shift)).astype(np.int64)
        self._starts = offsets_from_sizes(np.bincount(buckets, minlength=1 << bits))

    def similarities(self, texts: pa.Array) -> Array:
        """As float64 of shape (queries, texts)."""
        sets = self._sets(texts)
        shared = np.zeros((len(texts), len(self.sizes)), np.int32)
        _count_shared(*sets, self._hashes, self._owners, self._starts, self._shift, shared)
        unions = np.diff(sets.offsets)[:, None] + self.sizes - shared
        return np.ascontiguousarray((shared / np.maximum(unions, 1)).T)

    def _sets(self, texts: pa.Array) -> Hashes:
        """Each text's set of shingles.

        A text with no tokens, unless it is blank, is one shingle that only its copies have.
        """
        tokens = tokenize(texts, self._rules)
        sets = self._shingle.sets(tokens)
        is_bare = np.diff(sets.offsets) == 0
        if not is_bare.any():
            return sets
        prints = fingerprint(texts, tokens)[:, 0]
        is_bare &= prints != 0
        values = np.insert(sets.values, sets.offsets[:-1][is_bare], prints[is_bare])
        return Hashes(values, sets.offsets + offsets_from_sizes(is_bare))


@kernel
def _count_shared(
    values: Array,
    offsets: Array,
    hashes: Array,
    owners: Array,
    starts: Array,
    shift: int,
    shared: Array,
) -> None:
    for text in range(len(shared)):
        counts = shared[text]
        for position in range(offsets[text], offsets[text + 1]):
            value = values[np.uint64(position)]
            bucket = value >> np.uint64(shift)
            for entry in range(starts[bucket], starts[bucket + np.uint64(1)]):
                counts[np.uint64(owners[np.uint64(entry)])] += hashes[np.uint64(entry)] == value
