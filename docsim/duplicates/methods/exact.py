"""Duplicates that are the same text. Equal fingerprints settle them, so no pair is verified."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers, strings_from_pieces
from docsim.core.edges import Edges
from docsim.duplicates.bands import BandFinder
from docsim.duplicates.candidates import is_blank
from docsim.duplicates.protocols import Matcher, RowReader
from docsim.duplicates.stores.base import DigestedTexts, RowBatch
from docsim.duplicates.verify.blocks import Block, Criteria, KnownMatches
from docsim.execution.context import Inputs
from docsim.lsh.banding import Digests
from docsim.lsh.minhash import CACHED_TEXT_BYTES
from docsim.text.hashes import fingerprint, hash_spans
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize

_PADDING = np.zeros(8, np.uint8)  # `hash_spans` reads whole words


class ExactMatcher(Matcher):
    """The `Matcher` of `exact`."""

    def prepare(self, reader: RowReader) -> BandFinder:
        hasher = FingerprintHasher(rules=None)
        rows, keys = reader.hash(hasher, hasher.digest_index(reader.inputs))
        return BandFinder(rows, keys, hasher)


@dataclass(frozen=True)
class FingerprintHasher:
    """A `Hasher` without bands or sketches, under which only equal fingerprints match."""

    rules: TextRules | None  # None fingerprints a text's bytes, and not its tokens

    shingle = None
    criteria = Criteria(1.0, 0)
    bands = 0
    growth = 1

    def digest(self, batch: RowBatch) -> Digests:
        texts = batch.texts
        pieces = slices_by_weight(string_buffers(texts)[1], CACHED_TEXT_BYTES) or [slice(0, 0)]
        prints = np.concatenate([self._fingerprint(texts[rows]) for rows in pieces])
        return Digests.of_fingerprints(prints)

    def digest_index(self, inputs: Inputs) -> DigestedTexts | None:
        """Return the documents of an index with their fingerprints, if there is an index."""
        if inputs.index is None:
            return None
        texts, ids = inputs.index.collection.texts, inputs.index.collection.ids
        return DigestedTexts(texts, self.digest(RowBatch.of(texts)), ids)

    def block(self, batch: RowBatch, threads: int) -> Block:
        """Return a block without matches, which scores the rows that a key or a decision links."""
        prints, none = self.digest(batch).fingerprints, np.empty(0, np.int64)

        def score(firsts: Array, seconds: Array) -> Array:
            is_same = (prints[firsts] == prints[seconds]).all(axis=1) & ~is_blank(prints[firsts])
            return np.asarray(is_same, float)

        return KnownMatches(len(prints), Edges(none, none, np.empty(0)), 1.0, score)

    def _fingerprint(self, texts: pa.Array) -> Array:
        if self.rules is None:
            return _fingerprint_bytes(texts)
        return fingerprint(texts, tokenize(texts, self.rules))


def _fingerprint_bytes(texts: pa.Array) -> Array:
    """Return a 128-bit hash of each text's bytes, as uint64 of shape (texts, 2); zero if blank."""
    texts = texts.fill_null("") if texts.null_count else texts
    data, offsets = string_buffers(texts)
    data, offsets = np.append(data[offsets[0] : offsets[-1]], _PADDING), offsets - offsets[0]
    prints, sizes = hash_spans(data, offsets), np.diff(offsets)
    prints[:, 0] += 2 * sizes.astype(np.uint64)  # the hash alone is blind to NULs at the end
    # A text that starts or ends with visible ASCII is not blank, which spares tokenising it.
    ends = data[np.stack([offsets[:-1], offsets[1:] - 1])]
    doubtful = np.flatnonzero((sizes > 0) & ~((ends > 32) & (ends < 127)).any(axis=0))
    if len(doubtful):
        bounds = zip(offsets[doubtful].tolist(), offsets[doubtful + 1].tolist(), strict=True)
        some = strings_from_pieces([data.data[start:end] for start, end in bounds])
        prints[doubtful[is_blank(fingerprint(some, tokenize(some)))]] = 0
    return prints
