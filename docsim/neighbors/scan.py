"""Exact search: every vector is looked at, in blocks.

Where the metric follows from dot products, fast float32 ones rule out most vectors, with room for
their rounding error, and the rest are scored exactly. Other metrics score every pair, and abandon
one as soon as it is farther than the hits so far.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import vector_kernel
from docsim.core.resources import slices
from docsim.lsh.inputs import frozen
from docsim.lsh.projection import Directions
from docsim.neighbors.array_store import ArrayStore
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.postings import PANEL, InvertedIndex
from docsim.neighbors.results import Collector
from docsim.neighbors.space import UNIT_TOLERANCE, Points, Space

_BLOCK_CELLS = 1 << 18
_MAX_CELLS = 1 << 25
_CACHED_ROWS = 384
_FEW_QUERIES = 6  # up to here a plain product beats one that fills a register with queries
_ROUNDING = float(np.finfo(np.float32).eps)
_UNDERFLOW = 1e-30


class Scan:
    """The exact scan: it offers a collector every pair that could be a hit."""

    def __init__(self, space: Space, store: ArrayStore) -> None:
        self._space, self._store = space, store.part("postings")
        self._by_dots = space.by_overlap or space.euclidean
        self._inverted = self._by_dots and space.sparse
        self.batch = min(64, 1 + _MAX_CELLS // max(space.size, 1)) if self._inverted else 128

    def prepare(self) -> InvertedIndex | None:
        """The inverted index, if the vectors need one. Call it before threads share the scan."""
        if not self._inverted:
            return None
        points = self._space.points.rounded
        return InvertedIndex(
            *self._store.keep_all(InvertedIndex._fields, lambda: InvertedIndex.build(points))
        )

    def offer_all(self, collector: Collector) -> None:
        size, queries = self._space.size, collector.queries
        if not self._by_dots:
            for block in slices(size, _CACHED_ROWS * max(1, 32 // queries.size)):
                rows = np.arange(block.start, block.stop)
                offsets = np.arange(queries.size + 1) * len(rows)
                collector.offer(CandidatePairs(offsets, np.tile(rows, queries.size)))
            return
        step = max(_BLOCK_CELLS // queries.size, 128 * (collector.k or 1))
        for block in slices(size, max(size, step) if self._inverted else step):
            collector.offer(self._shortlist(collector, block))

    def _shortlist(self, collector: Collector, block: slice) -> CandidatePairs:
        queries, k = collector.queries, collector.k
        scores = self._dot_products(queries, block)
        needed, error = self._to_scores(scores, queries, block, collector.limits)
        needed = needed - error
        if k and k < scores.shape[1] and np.isinf(collector.limits).any():
            needed = np.maximum(needed, below_kth_greatest(scores, k) - 2 * error)
        wanted = scores >= np.maximum(needed, np.finfo(np.float32).min).astype(np.float32)[:, None]
        if k and self._space.by_overlap:
            # Vectors that share nothing with a query tie exactly, so only the first k can be hits.
            unrelated_tie = (needed <= 0) & ~queries.rounded.dense.any(axis=1)
            for query in np.flatnonzero(unrelated_tie):
                wanted[query, np.flatnonzero(scores[query] == 0)[k:]] = False
        cells = np.flatnonzero(wanted)
        offsets = np.searchsorted(cells, np.arange(queries.size + 1) * wanted.shape[1])
        return CandidatePairs(offsets, cells % wanted.shape[1] + block.start)

    def _dot_products(self, queries: Points, block: slice) -> Array:
        dense, vectors = self._space.points.rounded.dense[block], queries.rounded.dense
        size, width = dense.shape
        dots = (np.empty if width else np.zeros)((queries.size, size + -size % PANEL), np.float32)
        dots[:, size:] = 0
        if width and queries.size <= _FEW_QUERIES:
            _multiply_few(vectors, frozen(dense), dots)
        elif width:
            directions = Directions(vectors)
            for rows in slices(size, _CACHED_ROWS):
                dots[:, rows] = directions.project(dense[rows]).T
        if postings := self.prepare():
            postings.add_dot_products(queries.rounded, dots)
        return dots[:, :size]

    def _to_scores(
        self, dots: Array, queries: Points, block: slice, limits: Array
    ) -> tuple[Array, Array]:
        """Turn dot products, in place, into numbers that fall as the distance grows.

        Returns each query's score at its limit, and the most by which its scores can be wrong.
        """
        terms = queries.exact.dense.shape[1] + np.diff(queries.exact.indptr)
        error = (terms + 8) * _ROUNDING
        if self._space.metric == "cosine":
            return 1 - limits, error + 2 * UNIT_TOLERANCE
        squares = self._space.points.squares[block].astype(np.float32)
        if self._space.metric == "jaccard":
            dots /= np.maximum(squares + queries.squares.astype(np.float32)[:, None], 1)
            similarity = 1 - np.minimum(limits, 1)
            return similarity / (1 + similarity), error
        dots -= squares / 2
        error = error * (squares.max() + queries.squares) + _UNDERFLOW
        with np.errstate(over="ignore"):
            return (queries.squares - limits**2) / 2, error


def below_kth_greatest(scores: Array, k: int) -> Array:
    """A close lower bound on each row's k-th greatest: the k-th greatest of groups' maxima."""
    group = min(32, max(1, scores.shape[1] // (16 * k)))
    groups = scores.shape[1] // group
    maxima = scores[:, : group * groups].reshape(-1, group, groups).max(axis=1)
    maxima.partition(groups - k, axis=1)
    return np.asarray(maxima[:, groups - k])


@vector_kernel
def _multiply_few(queries: Array, dense: Array, dots: Array) -> None:
    for row in range(len(dense)):
        for query in range(len(queries)):
            total = np.float32(0)
            for column in range(dense.shape[1]):
                total += queries[query, column] * dense[row, column]
            dots[query, row] = total
