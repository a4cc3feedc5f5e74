"""Unit vectors in fixed point, on which the approximate neighbour graph does its arithmetic.

They take half the memory, which bounds the speed, and their sums are the same on every processor.
A cost is a negated cosine times `ONE`, so that the nearest row has the lowest.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import CACHE_LINE, aligned_zeros, prefetch
from docsim.core.resources import slices
from docsim.core.topk import TopK, push

NOBODY = -1
ONE = 1 << 28
_DENSE_ONE = 1 << 14
_WEIGHT_BITS = 10
_WEIGHT_MASK = np.uint32((1 << _WEIGHT_BITS) - 1)
_TERM_SHIFT = np.uint32(_WEIGHT_BITS)
_MOST_TERMS = 1 << (32 - _WEIGHT_BITS)
_SPARSE_SCALE = ONE >> (2 * _WEIGHT_BITS)
_LOOK_AHEAD = 4


class FixedRows(NamedTuple):
    """Unit rows in fixed point. Their cosines are right to about three decimals."""

    dense: Array  # int16, of an even width
    indptr: Array
    entries: Array  # uint32: a term's rank by frequency, and then its weight
    terms: int

    @staticmethod
    def of(rows: Rows) -> "FixedRows":
        """Convert rows whose sparse part has no negative weight."""
        frequencies = np.bincount(rows.indices, minlength=rows.columns)
        # Frequent terms come first, so that scoring finds them in the processor's cache.
        ranks = np.argsort(np.argsort(-frequencies, kind="stable")).astype(np.uint32)
        indptr, entries = np.zeros_like(rows.indptr), np.empty(len(rows.values), np.uint32)
        terms = min(int(np.count_nonzero(frequencies > 1)), _MOST_TERMS)
        _pack(rows, ranks, terms, indptr, entries)
        return FixedRows(in_fixed_point(rows.dense), indptr, entries, terms)

    def offer(self, rows: Array, candidates: Array, best: TopK) -> None:
        """Score each row's candidates, and push them on its heap. None may be there already."""
        weights = np.zeros(self.terms, np.uint16)
        _offer(self, rows, candidates, weights, best.costs, best.positions)


def in_fixed_point(dense: Array) -> Array:
    """Convert dense vectors of at most unit length to int16, padded to an even width."""
    size, width = dense.shape
    fixed = aligned_zeros((size, width + width % 2), np.int16)
    for rows in slices(size, 512):
        fixed[rows, :width] = np.rint(dense[rows] * np.float32(_DENSE_ONE))
    return fixed


def heaps(rows: int, count: int) -> TopK:
    """Return heaps for the `count` nearest of each row, which take only positive cosines."""
    return TopK(rows, count, worst=np.int32(0), missing=NOBODY)


@kernel
def _pack(rows: Rows, ranks: Array, terms: int, indptr: Array, entries: Array) -> None:
    count = 0
    for row in range(len(indptr) - 1):
        for entry in range(rows.indptr[row], rows.indptr[row + 1]):
            rank = ranks[rows.indices[entry]]
            weight = min(np.uint32(rows.values[entry] * (1 << _WEIGHT_BITS) + 0.5), _WEIGHT_MASK)
            entries[count] = rank << _TERM_SHIFT | weight
            count += rank < terms
        indptr[row + 1] = count


@subroutine
def _prefetch_vector(vectors: FixedRows, row: int) -> None:
    width = vectors.dense.shape[1]
    for column in range(0, width, CACHE_LINE // 2):
        prefetch(vectors.dense, row * width + column)
    for entry in range(vectors.indptr[row], vectors.indptr[row + 1], CACHE_LINE // 4):
        prefetch(vectors.entries, entry)


@kernel
def _offer(
    vectors: FixedRows, rows: Array, candidates: Array, weights: Array, costs: Array, best: Array
) -> None:
    dense, indptr, entries, _ = vectors
    last = candidates.shape[1] - 1
    for place, row in enumerate(rows):
        for entry in entries[indptr[row] : indptr[row + 1]]:
            weights[entry >> _TERM_SHIFT] = entry & _WEIGHT_MASK
        others, own = candidates[place], dense[row]
        for turn, other in enumerate(others):
            prefetch(indptr, max(others[min(turn + 2 * _LOOK_AHEAD, last)], 0))
            _prefetch_vector(vectors, max(others[min(turn + _LOOK_AHEAD, last)], 0))
            if other in (NOBODY, row):
                continue
            theirs, dot, shared = dense[other], np.int32(0), np.uint32(0)
            for column in range(len(own)):
                dot = np.int32(dot + np.int32(own[column]) * np.int32(theirs[column]))
            for at in range(np.uint64(indptr[other]), np.uint64(indptr[other + 1])):
                weight = np.uint32(weights[np.uint64(entries[at] >> _TERM_SHIFT)])
                shared = np.uint32(shared + weight * np.uint32(entries[at] & _WEIGHT_MASK))
            push(costs[row], best[row], np.int32(-dot - np.int32(shared) * _SPARSE_SCALE), other)
        for entry in entries[indptr[row] : indptr[row + 1]]:
            weights[entry >> _TERM_SHIFT] = 0
