"""The public index over plain vectors."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.core.resources import ordered_map, slices, thread_count
from docsim.errors import UsageError, require_choice, require_count, require_number, require_recall
from docsim.lsh.inputs import Matrix
from docsim.neighbors.approximate import (
    ApproximateSearch,
    FamilyName,
    Hashing,
    Sample,
    SearchContext,
    families_for,
)
from docsim.neighbors.buckets import ForestSearch, TableSearch
from docsim.neighbors.exact import Scan, TreeSearch, suits_tree
from docsim.neighbors.results import Collector, Nearest, Neighbors, Within, stack
from docsim.neighbors.sketch import BITS, SketchSearch
from docsim.neighbors.space import ArrayStore, Points, Proposer, Scale, Space
from docsim.old_pickles import support_old_pickles
from docsim.options import ALGORITHMS, HITS, MINKOWSKI_POWER, RECALL, SEED, Algorithm, VectorMetric

_BY_HASHING: dict[str, type[ApproximateSearch]] = {
    "lsh": TableSearch,
    "sketch": SketchSearch,
    "forest": ForestSearch,
}

# The rules of `auto`, from `python -m benchmarks.neighbors DATA auto`.
_TREE_MAX_DIMENSIONS = 6  # the tree wins by far at 4, and loses at 8
_TREE_MIN_PAIRS = 1 << 28  # fewer are scanned in the time it takes to import and build a tree
_TREE_MIN_SIZE = 10_000
_SKETCH_MIN_DIMENSIONS = 64
_SKETCH_MIN_SIZE = 50_000
_SKETCH_MAX_SCORED = 1 / 50


class NeighborIndex:
    """An index for nearest-neighbour search among vectors. Its distances are always exact.

    Args:
        vectors: an array or a sparse matrix, with one vector a row. It is not copied if that can be
            helped, so leave it unchanged while the index is in use.
        metric: `cosine` (1 less the similarity; 1 for a zero vector), `euclidean`, `manhattan`,
            `minkowski`, `hamming` (the number of unequal coordinates) or `jaccard` (of the sets of
            non-zero columns).
        algorithm: `exact` and `kdtree` find the true neighbours; `lsh`, `sketch` and `forest` find
            about a share `recall` of them. `auto` chooses from the vectors alone.
        p: the power of `minkowski`.
        scale: `zscore` or `minmax`, to bring dense columns to one scale first.
        family: the hashes to use, where the metric has several; see docs/reference/vectors.md.
        recall: the share of the true neighbours that `search` should find by hashing. The index
            measures on a sample of its own vectors how much work that takes.
        seed: the seed of the hashes and of the sample.
        threads: the number of threads; by default, one for each core.

    Attributes:
        algorithm: the algorithm in use, which is never `auto`.

    >>> index = NeighborIndex([[0, 0], [3, 4], [6, 8]], metric="euclidean")
    >>> hits = index.search([[3, 3]], k=2)
    >>> hits.position.tolist(), hits.distance.round(2).tolist()
    ([[1, 0]], [[1.0, 4.24]])
    """

    algorithm: Algorithm
    _store: ArrayStore  # `restore_index` sets it beforehand
    _scanned = 0  # queries times vectors so far, by which `auto` decides to build a kd-tree

    def __init__(
        self,
        vectors: Matrix,
        *,
        metric: VectorMetric = "cosine",
        algorithm: Algorithm = "auto",
        p: float = MINKOWSKI_POWER,
        scale: Scale | None = None,
        family: FamilyName | None = None,
        recall: float = 0.98,
        seed: int = SEED,
        threads: int | None = None,
    ) -> None:
        require_choice("algorithm", algorithm, ALGORITHMS)
        if family is not None and algorithm not in _BY_HASHING:
            raise UsageError(f"family needs algorithm lsh, sketch or forest; got {algorithm}.")
        thread_count(threads)
        self._threads, self._recall, self._seed = threads, require_recall(recall), seed
        self._store = getattr(self, "_store", None) or ArrayStore({})
        self._space = Space(vectors, metric, p, scale, self._store)
        self._scan = Scan(self._space, self._store)
        self._sample = Sample(self._space, self._scan, seed)
        self._automatic = algorithm == "auto"
        self.algorithm = self._choose() if self._automatic else algorithm
        self._search: ApproximateSearch | TreeSearch | None = None
        if self.algorithm == "kdtree":
            self._search = TreeSearch(self._space)
        elif self.algorithm in _BY_HASHING:
            self._search = search = self._approximate(self.algorithm, family)
            if search and search.sample_recall < recall:
                warn(
                    f"Algorithm {algorithm} found only {search.sample_recall:.1%} of a sample's "
                    f"neighbours, short of the recall of {recall:g}. Algorithm exact finds all."
                )

    def __len__(self) -> int:
        return self._space.size

    def __repr__(self) -> str:
        metric, algorithm = self._space.metric, self.algorithm
        return f"NeighborIndex(vectors={len(self)}, {metric=}, {algorithm=})"

    def search(self, queries: Matrix, k: int = HITS) -> Neighbors:
        """Return the `k` nearest vectors to each query, as (queries, min(k, vectors)) arrays.

        Where hashing proposes too few, the search widens to all vectors.
        """
        k = min(require_count("k", k), self._space.size)
        points = self._space.queries(queries)
        if k == 0 or points.size == 0:
            return Neighbors(np.empty((points.size, k), np.int64), np.empty((points.size, k)))
        search = self._search_for(points)
        propose = search.for_nearest(k) if search else None
        collect = partial(Nearest, self._space, k=k)
        hits = stack(self._run(collect, points, propose))
        if propose and len(short := (hits.distance[:, -1] >= self._space.unrelated).nonzero()[0]):
            widened = stack(self._run(collect, points.take(short), None))
            hits.position[short], hits.distance[short] = widened.position, widened.distance
        return hits

    def within(self, queries: Matrix, radius: float, *, recall: float = RECALL) -> list[Neighbors]:
        """Return, for each query, the vectors at a distance of at most `radius`.

        `lsh`, `sketch` and `forest` find each with probability `recall`; `auto` finds all.
        """
        points, propose = self._plan_radius(queries, radius, None, recall)
        parts = self._run(lambda batch: Within(self._space, batch, radius), points, propose)
        return [hits for part in parts for hits in part]

    def near(
        self, queries: Matrix, radius: float, *, c: float = 2, recall: float = RECALL
    ) -> list[Neighbors]:
        """Return each query's (c, r)-near neighbour: one vector within `c * radius`, or none.

        If a vector lies within `radius` there is a hit, under hashing with probability `recall`.
        """
        c = require_number("c", c, "a finite number of at least 1", lambda c: 1 <= c < math.inf)
        points, propose = self._plan_radius(queries, radius, c, recall)
        parts = self._run(lambda batch: Nearest(self._space, batch, 1), points, propose)
        reach = min(c * radius, np.finfo(float).max)  # an empty place is infinitely far
        return [
            Neighbors(rows[distances <= reach], distances[distances <= reach])
            for part in parts
            for rows, distances in zip(part.position, part.distance, strict=True)
        ]

    def _choose(self) -> Algorithm:
        space = self._space
        if suits_tree(space) and space.dimensions <= _TREE_MAX_DIMENSIONS:
            return "kdtree" if space.size >= _TREE_MIN_SIZE else "exact"
        large = space.size >= _SKETCH_MIN_SIZE and space.dimensions >= _SKETCH_MIN_DIMENSIONS
        if large and not space.sparse and "learned" in families_for(space):
            pays = self._store.keep_number(f"pays_{round(self._recall * 1e6)}", self._sketch_pays)
            return "sketch" if pays else "exact"
        return "exact"

    def _sketch_pays(self) -> bool:
        """Return whether sketches save work. They do not on vectors with no structure."""
        sketch = self._approximate("sketch", None)
        if sketch and sketch.effort <= _SKETCH_MAX_SCORED * self._space.size:
            return True
        self._store.part("sketch").discard()
        return False

    def _approximate(self, algorithm: str, family: FamilyName | None) -> ApproximateSearch | None:
        space = self._space
        can_rotate = (
            not space.sparse and space.dimensions <= BITS and "learned" in families_for(space)
        )
        if family is None and algorithm == "sketch" and can_rotate:
            family = "learned"
        hashing = Hashing(space, family, self._seed, self._sample, self._store.part(algorithm))
        context = SearchContext(space, hashing, self._sample, self._recall, self._threads)
        return _BY_HASHING[algorithm](context) if space.size else None

    def _search_for(self, queries: Points) -> ApproximateSearch | TreeSearch | None:
        """Return the search to use for a batch of queries, or None for a scan.

        The number of queries decides only between exact methods, so it changes no answer.
        """
        if self._automatic and self.algorithm == "kdtree":
            self._scanned += queries.size * self._space.size
            return self._search if self._scanned >= _TREE_MIN_PAIRS else None
        return self._search

    def _plan_radius(
        self, queries: Matrix, radius: float, c: float | None, recall: float
    ) -> tuple[Points, Proposer | None]:
        radius = require_number("radius", radius, "at least 0", lambda radius: radius >= 0)
        recall, points = require_recall(recall), self._space.queries(queries)
        search = self._search_for(points)
        if not search or not self._space.size or radius == math.inf:
            return points, None
        if self._automatic and self.algorithm in _BY_HASHING:
            return points, None
        return points, search.for_radius(radius, c, recall)

    def _run(
        self,
        collect: Callable[[Points], Collector],
        queries: Points,
        propose: Proposer | None,
        among: Array | None = None,
    ) -> list[Any]:
        """Return a collector's result for each batch of queries. Scan if there is no proposer."""

        def answer(batch: Points) -> Any:
            collector = collect(batch)
            if propose:
                collector.offer(propose(batch))
            else:
                self._scan.offer_all(collector, among)
            return collector.result()

        size = self._search.batch if propose and self._search else self._scan.batch
        batches = slices(queries.size, size)
        if len(batches) == 1:
            return [answer(queries)]
        if propose is None:
            self._scan.prepare()
        return list(ordered_map(lambda batch: answer(queries.take(batch)), batches, self._threads))


def search_among(index: NeighborIndex, queries: Matrix, k: int, rows: Array) -> Neighbors:
    """Return the `k` nearest of some distinct `rows` to each query, by an exact scan."""
    k, points = min(k, len(rows)), index._space.queries(queries)
    if k == 0 or points.size == 0:
        return Neighbors(np.empty((points.size, k), np.int64), np.empty((points.size, k)))
    return stack(index._run(partial(Nearest, index._space, k=k), points, None, rows))


def built_arrays(index: NeighborIndex) -> dict[str, Array]:
    """Return the flat arrays that an index has built, without its vectors, for `restore_index`."""
    if index._search is None:
        index._scan.prepare()
    return dict(index._store.arrays)


def restore_index(vectors: Matrix, arrays: Mapping[str, Array], **options: Any) -> NeighborIndex:
    """Return an index that uses `arrays` without a copy, and builds only those that are missing.

    The vectors, `metric`, `p`, `scale` and `seed` must be those that the arrays were built for.
    """
    index = NeighborIndex.__new__(NeighborIndex)
    index._store = ArrayStore(dict(arrays))
    NeighborIndex.__init__(index, vectors, **options)
    return index


support_old_pickles(__name__)
