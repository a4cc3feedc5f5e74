"""Exact float64 distances of candidate pairs. Every algorithm's results come from these loops."""

from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.jit import kernel, subroutine, vector_kernel
from docsim.core.kernels.lanes import CACHE_LINE, prefetch
from docsim.lsh.inputs import as_rows

MAX_SUMMED_POWER = 16
"""The highest `p` whose powers are summed directly. Higher ones could overflow or underflow."""

_CHUNK = 32  # coordinates between two checks of whether a pair is already too far
_LOOK_AHEAD = 4


class CandidatePairs(NamedTuple):
    """The rows to score for each query.

    Query `i` is paired with `rows[offsets[i]:offsets[i + 1]]`, each once. Both are int64.
    """

    offsets: Array
    rows: Array

    @staticmethod
    def from_lists(lists: Any) -> "CandidatePairs":
        """Build the pairs from one array of rows for each query."""
        offsets = np.array([0, *accumulate(map(len, lists))], np.int64)
        return CandidatePairs(offsets, np.concatenate(lists, dtype=np.int64))

    def spread(self, per_query: Array) -> Array:
        """Repeat each query's value once for each of its pairs."""
        return per_query.repeat(self.offsets[1:] - self.offsets[:-1])


def dot_products(queries: Rows, points: Rows, pairs: CandidatePairs) -> Array:
    """Return the float64 dot product of each pair."""
    dots = np.empty(len(pairs.rows))
    scratch = np.zeros(max(queries.columns, points.columns), queries.values.dtype)
    _dot_products(queries, points, pairs.offsets, pairs.rows, scratch, dots)
    return dots


def cosines(left: Rows, right: Rows, offsets: Array, others: Array) -> Array:
    """Return the cosines of each unit row of `left` with its run of `others`, rows of `right`."""
    pairs = CandidatePairs(offsets.astype(np.int64), others.astype(np.int64))
    return dot_products(as_rows(left), as_rows(right), pairs).clip(-1, 1)


@kernel
def overlap_distances(
    offsets: Array, rows: Array, query_squares: Array, squares: Array, jaccard: bool, dots: Array
) -> None:
    """Turn dot products into cosine or Jaccard distances, given the squared lengths."""
    for query in range(len(query_squares)):
        for pair in range(offsets[query], offsets[query + 1]):
            dot, ours, theirs = dots[pair], squares[rows[pair]], query_squares[query]
            whole = ours + theirs - dot if jaccard else np.sqrt(ours * theirs)
            # In one division, so that a distance of 3/10 is within a radius of 0.3.
            dots[pair] = min(max((whole - dot) / whole, 0.0), 2.0) if whole > 0 else 1.0


def minkowski(queries: Rows, points: Rows, pairs: CandidatePairs, p: float, limits: Array) -> Array:
    """Return the Lp distance of each pair, or for `p` 0 the number of unequal coordinates.

    Early abandoning: a pair that proves farther than its query's limit gets an infinite distance.
    """
    power = p if 0 < p <= MAX_SUMMED_POWER else 1.0
    sums = np.empty(len(pairs.rows))
    scratch = np.zeros(max(queries.columns, points.columns), queries.values.dtype)
    with np.errstate(over="ignore"):
        bounds = (limits * (1 + 1e-9)) ** power
    _power_sums(queries, points, pairs.offsets, pairs.rows, p, bounds, scratch, sums)
    return np.asarray(sums ** (1 / power))


@subroutine
def _prefetch_row(dense: Array, row: int) -> None:
    for column in range(0, dense.shape[1], CACHE_LINE // dense.itemsize):
        prefetch(dense, row * dense.shape[1] + column)


@subroutine
def _scatter(queries: Rows, query: int, factor: float, scratch: Array) -> None:
    """Write a query's sparse values, times `factor`, into a dense array. Factor 0 clears it."""
    for entry in range(queries.indptr[query], queries.indptr[query + 1]):
        scratch[queries.indices[entry]] = factor * queries.values[entry]


@vector_kernel
def _dot_products(
    queries: Rows, points: Rows, offsets: Array, rows: Array, scratch: Array, dots: Array
) -> None:
    indptr, indices, values, _, dense = points
    for query in range(len(offsets) - 1):
        _scatter(queries, query, 1.0, scratch)
        vector = queries.dense[query]
        for pair in range(offsets[query], offsets[query + 1]):
            soon = rows[min(pair + _LOOK_AHEAD, len(rows) - 1)]
            _prefetch_row(dense, soon)
            for entry in range(indptr[soon], indptr[soon + 1], CACHE_LINE // 4):
                prefetch(indices, entry)
                prefetch(values, entry)
            row, total = rows[pair], 0.0
            for column in range(len(vector)):
                total += np.float64(vector[column]) * dense[row, column]
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                total += np.float64(scratch[np.uint32(indices[entry])]) * values[entry]
            dots[pair] = total
        _scatter(queries, query, 0.0, scratch)


@subroutine
def _add_gap(total: float, difference: float, p: float) -> float:
    """Add one coordinate's difference to a running Lp sum."""
    gap = abs(difference)
    if p == 1:
        return total + gap
    if p == 2:
        return total + gap * gap
    if p == 0:
        return total + (gap > 0)
    if p == np.inf or gap == 0:
        return max(total, gap)
    if p <= MAX_SUMMED_POWER:
        return float(total + gap**p)
    greater = max(total, gap)  # here the total is the distance itself, not its power
    return float(greater * (1 + (min(total, gap) / greater) ** p) ** (1 / p))


@vector_kernel
def _power_sums(
    queries: Rows,
    points: Rows,
    offsets: Array,
    rows: Array,
    p: float,
    bounds: Array,
    scratch: Array,
    sums: Array,
) -> None:
    """Sum each pair's differences to the power `p`. A sum over its query's bound is infinity."""
    indptr, indices, values, _, dense = points
    _, query_indices, query_values, _, vectors = queries
    width = dense.shape[1]
    for query in range(len(offsets) - 1):
        _scatter(queries, query, 1.0, scratch)
        first, last = queries.indptr[query], queries.indptr[query + 1]
        for pair in range(offsets[query], offsets[query + 1]):
            row, total, start = rows[pair], 0.0, 0
            while start < width and total <= bounds[query]:
                chunk = range(np.uint64(start), np.uint64(min(start + _CHUNK, width)))
                # The two usual powers have loops of their own, which the compiler vectorises.
                if p == 1:
                    for column in chunk:
                        total += abs(np.float64(vectors[query, column]) - dense[row, column])
                elif p == 2:
                    for column in chunk:
                        total += (np.float64(vectors[query, column]) - dense[row, column]) ** 2
                else:
                    for column in chunk:
                        gap = np.float64(vectors[query, column]) - dense[row, column]
                        total = _add_gap(total, gap, p)
                start += _CHUNK
            # Clear the query's entries that the row shares, add the rest, and restore them all.
            for entry in range(indptr[row], indptr[row + 1]):
                total = _add_gap(total, np.float64(scratch[indices[entry]]) - values[entry], p)
                scratch[indices[entry]] = 0
            for entry in range(first, last):
                total = _add_gap(total, np.float64(scratch[query_indices[entry]]), p)
                scratch[query_indices[entry]] = query_values[entry]
            sums[pair] = total if total <= bounds[query] else np.inf
        _scatter(queries, query, 0.0, scratch)
