"""Snowball stemming, so that `refund` and `refunded` are one term."""

import numpy as np
import Stemmer

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.resources import ordered_map
from docsim.errors import require_choice
from docsim.text.hashes import Hashes, hash_spans
from docsim.vectors.counts import Counts, count_hashes

DEFAULT_STEM, NO_STEM = "english", "none"
STEMMER_VERSION: str = Stemmer.version()

_ENTRIES_PER_TASK = 1 << 18


def require_language(stem: object) -> None:
    require_choice("stem", stem, [*Stemmer.algorithms(), NO_STEM])


def hash_stems(words: list[str], language: str) -> Array:
    """A uint64 for each word, which it shares with the other words of its stem."""
    if language != NO_STEM:
        stems = Stemmer.Stemmer(language, maxCacheSize=0).stemWords(words)
        # A few stemmers take a whole word for a suffix.
        words = [stem or word for stem, word in zip(stems, words, strict=True)]
    encoded = [word.encode() for word in words]
    data = np.frombuffer(bytearray().join([*encoded, bytes(8)]), np.uint8)
    offsets = offsets_from_sizes(np.array(list(map(len, encoded)), np.int64))
    return hash_spans(data, offsets)[:, 0].copy()


def count_stems(counts: Counts, language: str, threads: int | None = None) -> Counts:
    """The counts of words, added up by stem. Only the vocabulary is stemmed."""
    rows, words = counts.rows, counts.vocabulary.words
    assert words is not None
    hashes = hash_stems(words.to_pylist(), language)

    def count(batch: slice) -> Counts:
        some = rows.take(batch)
        repeats = some.values.astype(np.int64)
        terms = hashes[some.indices].repeat(repeats)
        return count_hashes(Hashes(terms, offsets_from_sizes(repeats)[some.indptr]))

    batches = slices_by_weight(rows.indptr, _ENTRIES_PER_TASK) or [slice(0, 0)]
    return Counts.concatenate(list(ordered_map(count, batches, threads)))
