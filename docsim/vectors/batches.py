"""Combining the results of batches of texts: their vectors, and the statistics that fitting needs.

The statistics are sums of integers, so they depend neither on how the corpus was cut nor on the
order of merging. A batch in which no text has a vector has vectors of width 0.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.resources import slices
from docsim.errors import DataError

if TYPE_CHECKING:
    from docsim.vectors.counts import Counts

# The centre is the mean of the texts and of this many zero vectors. Without them the two texts of
# a tiny corpus would point in opposite directions, however alike they are.
_CENTER_PRIOR = 10
# Coordinates are counted in these steps, far finer than the float32 of their mean.
_FIXED_POINT = 2.0**52
_ROWS_PER_SUM = 512  # their sum fits in 63 bits, and they fit in the processor's cache


def widened(vectors: Array, dimensions: int) -> Array:
    """Return vectors of width `dimensions`. Width 0 becomes zeros; another width is refused."""
    if vectors.shape[1] == 0:
        return np.zeros((len(vectors), dimensions), np.float32)
    require_same_width(vectors.shape[1], dimensions)
    return vectors


def stacked(parts: Sequence[Array]) -> Array:
    """Concatenate the vectors of one or more batches, with zeros for a batch of width 0."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate([widened(part, width) for part in parts])


def require_same_width(width: int, expected: int) -> None:
    if width != expected:
        raise DataError(
            f"Embeddings of {width} and of {expected} numbers cannot be compared. "
            "Make them all with the same model."
        )


class TermFrequencies(NamedTuple):
    """The document frequency of each word in a set of texts."""

    hashes: Array  # uint64, ascending
    frequencies: Array  # int32
    documents: int
    with_words: int  # the number of texts that hold any word

    @staticmethod
    def of(counts: "Counts") -> "TermFrequencies":
        frequencies = counts.document_frequencies().astype(np.int32)
        with_words = int(np.count_nonzero(np.diff(counts.rows.indptr)))
        return TermFrequencies(counts.vocabulary.hashes, frequencies, counts.rows.size, with_words)

    def merge(self, other: "TermFrequencies") -> "TermFrequencies":
        places = np.searchsorted(self.hashes, other.hashes)
        is_new = places == np.searchsorted(self.hashes, other.hashes, side="right")
        frequencies = self.frequencies.copy()
        frequencies[places[~is_new]] += other.frequencies[~is_new]
        return TermFrequencies(
            np.insert(self.hashes, places[is_new], other.hashes[is_new]),
            np.insert(frequencies, places[is_new], other.frequencies[is_new]),
            self.documents + other.documents,
            self.with_words + other.with_words,
        )


class VectorSum(NamedTuple):
    """The exact sum of unit or zero vectors, from which a corpus's centre follows."""

    total: Array  # Python's integers, in fixed point
    placed: int  # the number of vectors that are not zero

    @staticmethod
    def of(vectors: Array) -> "VectorSum":
        total = np.zeros(vectors.shape[1], object)
        for rows in slices(len(vectors), _ROWS_PER_SUM):
            steps = (vectors[rows] * np.float32(_FIXED_POINT)).astype(np.int64)
            total += steps.sum(axis=0).astype(object)
        return VectorSum(total, int(np.count_nonzero(vectors.any(axis=1))))

    def merge(self, other: "VectorSum") -> "VectorSum":
        return VectorSum(self.total + other.total, self.placed + other.placed)

    @property
    def center(self) -> Array:
        mean = self.total.astype(np.float64) / _FIXED_POINT / (self.placed + _CENTER_PRIOR)
        return mean.astype(np.float32)


class Coverage(NamedTuple):
    """The width of user-supplied embeddings, and the number of texts that lack one."""

    width: int  # 0 if no text has an embedding
    missing: int
    documents: int

    @staticmethod
    def of(vectors: Array) -> "Coverage":
        return Coverage(vectors.shape[1], int(np.count_nonzero(~vectors.any(axis=1))), len(vectors))

    def merge(self, other: "Coverage") -> "Coverage":
        if self.width and other.width:
            require_same_width(other.width, self.width)
        width = self.width or other.width
        return Coverage(width, self.missing + other.missing, self.documents + other.documents)
