"""The exact algorithms: a scan of every vector in blocks, and a kd-tree.

Where the metric follows from dot products, the scan rules out most vectors by fast float32 ones,
with room for their rounding error, and scores the rest exactly. Under other metrics it scores every
pair, and abandons one as soon as it is farther than the hits so far.
"""

from functools import cached_property
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import vector_kernel
from docsim.core.resources import slices
from docsim.errors import UsageError
from docsim.lsh.inputs import frozen
from docsim.lsh.projection import Directions
from docsim.neighbors.distances import MAX_SUMMED_POWER, CandidatePairs
from docsim.neighbors.postings import PANEL, InvertedIndex
from docsim.neighbors.results import Collector
from docsim.neighbors.space import UNIT_TOLERANCE, ArrayStore, Points, Proposer, Space

_BLOCK_CELLS = 1 << 18
_MAX_CELLS = 1 << 25
_CACHED_ROWS = 384
_FEW_QUERIES = 6  # up to here a plain product beats one that fills a register with queries
_FEW_ROWS = 1 / 32  # a smaller share of the rows is scored directly, without a shortlist
_ROUNDING = float(np.finfo(np.float32).eps)
_LOWEST = float(np.finfo(np.float32).min)
_UNDERFLOW = 1e-30
_COARSE_CELLS = range(1 << 18, 1 << 25)  # fewer stay in the cache, and more would cost much memory
_SCANS_TO_COARSEN = 32  # about what making the coarse copy costs


class Scan:
    """The algorithm `exact`: a scan that offers a collector every pair that could be a hit.

    A scan for few queries waits on memory. So once there have been many, they read a coarse copy of
    the dense part, with a byte for each number. That is only for cosines with a sparse part too:
    dense vectors alone can lie so close that bytes rule out few. The copy is not pickled.
    """

    _small_scans = 0

    def __init__(self, space: Space, store: ArrayStore) -> None:
        self._space, self._store = space, store.part("postings")
        self._by_dots = space.by_overlap or space.euclidean
        self._inverted = self._by_dots and space.sparse
        self.batch = min(64, 1 + _MAX_CELLS // max(space.size, 1)) if self._inverted else 128

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: it for name, it in vars(self).items() if name not in ("_coarse", "_small_scans")
        }

    @cached_property
    def _coarse(self) -> tuple[Array, Array]:
        """The dense part rounded to int8 multiples of a step, and each column's step."""
        dense = self._space.points.rounded.dense
        steps = np.maximum(np.maximum(dense.max(axis=0), -dense.min(axis=0)) / 127, _UNDERFLOW)
        parts = [
            np.rint(dense[rows] / steps).astype(np.int8)
            for rows in slices(len(dense), _CACHED_ROWS)
        ]
        return frozen(np.concatenate(parts)), steps

    def prepare(self) -> InvertedIndex | None:
        """Return the inverted index, if the vectors need one. Call it before starting threads."""
        if not self._inverted:
            return None
        points = self._space.points.rounded
        arrays = self._store.keep_all(InvertedIndex._fields, lambda: InvertedIndex.build(points))
        return InvertedIndex(*arrays)

    def offer_all(self, collector: Collector, among: Array | None = None) -> None:
        """Offer a collector all rows that could be hits, or only those of the rows `among`."""
        size, queries = self._space.size, collector.queries
        count = size if among is None else len(among)
        if not self._by_dots or count < _FEW_ROWS * size:
            for block in slices(count, _CACHED_ROWS * max(1, 32 // queries.size)):
                rows = np.arange(block.start, block.stop) if among is None else among[block]
                offsets = np.arange(queries.size + 1) * len(rows)
                collector.offer(CandidatePairs(offsets, np.tile(rows, queries.size)))
            return
        step = max(_BLOCK_CELLS // queries.size, 128 * (collector.k or 1))
        barred = None if among is None else np.bincount(among, minlength=size) == 0
        for block in slices(size, max(size, step) if self._inverted else step):
            collector.offer(self._shortlist(collector, block, barred))

    def _shortlist(
        self, collector: Collector, block: slice, barred: Array | None
    ) -> CandidatePairs:
        """Return the pairs in a block of rows that float32 dot products cannot rule out."""
        queries, k = collector.queries, collector.k
        scores, coarseness = self._dot_products(queries, block)
        needed, error = self._to_scores(scores, queries, block, collector.limits)
        error = error + coarseness
        needed = needed - error
        if barred is not None:
            np.copyto(scores, -np.inf, where=barred[block])
        if k and k < scores.shape[1] and np.isinf(collector.limits).any():
            needed = np.maximum(needed, below_kth_greatest(scores, k) - 2 * error)
        wanted = scores >= np.maximum(needed, _LOWEST).astype(np.float32)[:, None]
        if k and self._space.by_overlap and needed.min() <= 0:
            # Vectors that share nothing with a query tie exactly, so only the first k can be hits.
            unrelated_tie = (needed <= 0) & ~queries.rounded.dense.any(axis=1)
            for query in np.flatnonzero(unrelated_tie):
                wanted[query, np.flatnonzero(scores[query] == 0)[k:]] = False
        (cells,) = wanted.ravel().nonzero()
        offsets = cells.searchsorted(np.arange(queries.size + 1) * wanted.shape[1])
        return CandidatePairs(offsets, cells % wanted.shape[1] + block.start)

    def _dot_products(self, queries: Points, block: slice) -> tuple[Array, Array | float]:
        """Return float32 dot products, and the most that the coarse copy adds to their error."""
        coarseness: Array | float = 0.0
        dense, vectors = self._space.points.rounded.dense[block], queries.rounded.dense
        size, width = dense.shape
        dots = (np.empty if width else np.zeros)((queries.size, size + -size % PANEL), np.float32)
        dots[:, size:] = 0
        if width and queries.size <= _FEW_QUERIES:
            is_hybrid = self._inverted and self._space.metric == "cosine"
            self._small_scans += is_hybrid and dense.size in _COARSE_CELLS
            if self._small_scans > _SCANS_TO_COARSEN:
                codes, steps = self._coarse
                dense, vectors = codes[block], frozen(vectors * steps)
                coarseness = 0.501 * np.abs(vectors).sum(axis=1)  # half a step, and rounding
            _multiply_few(vectors, frozen(dense), dots)
        elif width:
            directions = Directions(vectors)
            for rows in slices(size, _CACHED_ROWS):
                dots[:, rows] = directions.project(dense[rows]).T
        if postings := self.prepare():
            postings.add_dot_products(queries.rounded, dots)
        return dots[:, :size], coarseness

    def _to_scores(
        self, dots: Array, queries: Points, block: slice, limits: Array
    ) -> tuple[Array, Array]:
        """Turn dot products, in place, into scores that fall as the distance grows.

        Returns each query's score at its limit, and the most by which its scores can be wrong.
        """
        terms = queries.exact.dense.shape[1] + queries.exact.sizes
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
    """Return a close lower bound on each row's k-th greatest score, from groups' maxima."""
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


def suits_tree(space: Space) -> bool:
    has_power = 1 <= space.p <= MAX_SUMMED_POWER or space.p == np.inf
    return not space.sparse and space.metric != "jaccard" and has_power


class TreeSearch:
    """The algorithm `kdtree`: scikit-learn's tree, with our distances and our rule for ties.

    The tree is built at the first search, and is not saved.
    """

    batch = 2048

    def __init__(self, space: Space) -> None:
        if not suits_tree(space):
            raise UsageError(
                "A kd-tree takes dense vectors under cosine, euclidean, manhattan or minkowski "
                f"with p from 1 to {MAX_SUMMED_POWER} or infinite; got "
                f"{'sparse' if space.sparse else 'dense'} vectors under {space.metric}. "
                "Use algorithm exact."
            )
        self._space = space
        self._by_chord = space.metric == "cosine"

    @cached_property
    def _tree(self) -> Any:
        from sklearn.neighbors import KDTree

        return KDTree(self._coordinates(self._space.points, 1), metric="minkowski", p=self._space.p)

    def for_nearest(self, k: int) -> Proposer | None:
        if k == self._space.size:
            return None
        tree = self._tree

        def propose(queries: Points) -> CandidatePairs:
            coordinates = self._coordinates(queries, 0)
            distances, rows = tree.query(coordinates, k + 1)
            reach = self._widen(distances[:, k - 1])
            # Where the next row is as near as the last, the tree may have passed over a lower one.
            tied = np.flatnonzero(distances[:, k] <= reach)
            if len(tied) == 0:
                return CandidatePairs(np.arange(len(rows) + 1) * k, rows[:, :k].ravel())
            lists = list(rows)
            within_reach = tree.query_radius(coordinates[tied], reach[tied])
            for query, ties in zip(tied, within_reach, strict=True):
                lists[query] = ties
            return CandidatePairs.from_lists(lists)

        return propose

    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        if c is not None:
            return self.for_nearest(1) if not self._by_chord or c * radius < 1 else None
        if self._by_chord and radius >= 1:
            return None
        tree, reach = self._tree, self._widen(np.sqrt(2 * radius) if self._by_chord else radius)
        return lambda queries: CandidatePairs.from_lists(
            tree.query_radius(self._coordinates(queries, 0), reach)
        )

    def _coordinates(self, points: Points, lift: float) -> Array:
        """Convert points for the tree. Under cosine, an extra axis puts zero rows at 90 degrees."""
        dense = points.exact.dense.astype(np.float64)
        if not self._by_chord:
            return dense
        zero = points.squares == 0  # the other rows become unit vectors
        return np.column_stack([dense / np.sqrt(points.squares + zero)[:, None], lift * zero])

    def _widen(self, distance: Any) -> Any:
        """Enlarge a distance by enough to cover the tree's rounding and ours."""
        return np.hypot(distance, 1e-7 * self._by_chord) * (1 + 1e-9)
