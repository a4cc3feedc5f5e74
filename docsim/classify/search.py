"""Neighbour search among the training examples, and the weights of those found."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from docsim.classify.features import FeatureRows
from docsim.classify.options import Options
from docsim.classify.ridge import mutual_similarities, ridge_weights
from docsim.classify.voting import NeighborWeights, Voting, weights_by_distance
from docsim.core.arrays import Array
from docsim.core.resources import map_slices, slices
from docsim.lsh.inputs import as_rows
from docsim.neighbors import NeighborIndex
from docsim.options import VectorMetric

_CELLS_PER_TASK = 1 << 19


class Neighborhood(NamedTuple):
    """The neighbours of each query, nearest first. Those with no vote are last, at distance NaN."""

    members: Array  # positions among the searched examples
    distances: Array


class ExcludedGroups(NamedTuple):
    """The duplicate groups of queries and of examples, so that no query finds its own group."""

    of_queries: Array
    of_members: Array
    max_group_size: int


class NeighborSearch:
    """Finds and weighs neighbours among the training examples at the given `positions`."""

    def __init__(
        self, points: FeatureRows, positions: Array, metric: VectorMetric, options: Options
    ) -> None:
        if len(positions) < points.rows.size:
            points = points.take(positions)
        self.positions, self.metric = positions, metric
        self._reranking, self._threads = options.reranking, options.threads
        self._rows = points.rows
        self._index = NeighborIndex(
            points.rows,
            metric=metric,
            algorithm=options.algorithm,
            seed=options.seed,
            threads=options.threads,
        )
        if self._reranking and points.words:
            from docsim.wmd.mover import WmdCorpus, WordMover

            mover = WordMover(
                vectors=options.vectors,
                word_weights=self._reranking.word_weights,
                rules=options.rules,
            )
            self._words = WmdCorpus(mover, points.words)

    def __len__(self) -> int:
        return len(self.positions)

    def nearest(
        self, queries: FeatureRows, k: int, excluded: ExcludedGroups | None = None
    ) -> Neighborhood:
        """Find up to `k` nearest examples for each query. Places that WMD cannot fill hold -1."""
        spare = excluded.max_group_size if excluded else 0
        if self._reranking is None:
            hits = self._index.search(queries.rows, k + spare)
            return _outside_groups(hits.position, hits.distance, k, excluded)
        assert queries.words
        k, limit = min(k, len(self)), self._reranking.candidates
        shortlist = self._reranking.shortlist(min(k, limit) if isinstance(limit, int) else k)
        if shortlist is None:
            moved = self._words.nearest(queries.words, k + spare, threads=self._threads)
            return _outside_groups(moved.rows, moved.distances, k, excluded)
        hits = self._index.search(queries.rows, shortlist + spare)
        found = _outside_groups(hits.position, hits.distance, shortlist, excluded)
        candidates = np.where(np.isnan(found.distances), -1, found.members)
        moved = self._words.nearest(queries.words, k, candidates, threads=self._threads)
        return Neighborhood(moved.rows, moved.distances)

    def voters(
        self, queries: FeatureRows, k: int, excluded: ExcludedGroups | None = None
    ) -> Neighborhood:
        """Find the `k` nearest, but give no vote to an example that shares nothing with a query."""
        members, distances = self.nearest(queries, k, excluded)
        if self.has_similarities and (distances == 1).any():
            has_no_vector = ~queries.rows.dense.any(axis=1, keepdims=True)
            is_unrelated = np.logical_or.accumulate(has_no_vector & (distances == 1), axis=1)
            distances = np.where(is_unrelated, np.nan, distances)
        return Neighborhood(np.maximum(members, 0), distances)

    @property
    def has_similarities(self) -> bool:
        """Whether each distance is 1 less a similarity."""
        return has_similarities(self.metric, self._reranking is not None)

    def weigh(self, found: Neighborhood, votings: Sequence[Voting]) -> list[Array]:
        """Return the neighbours' weights under each voting."""
        ridges = [voting for voting in votings if voting.weights == "ridge"]
        solved = dict(zip(ridges, self._solve(found, ridges), strict=True)) if ridges else {}
        return [
            solved[voting] if voting in solved else weights_by_distance(voting, found.distances)
            for voting in votings
        ]

    def _solve(self, found: Neighborhood, ridges: Sequence[Voting]) -> list[Array]:
        """Return the ridge weights under several votings, which share each query's Gram matrix."""
        k = max(voting.neighbors_needed(found.members.shape[1]) for voting in ridges)
        rows, as_sets = as_rows(self._rows), self.metric == "jaccard"

        def work(batch: slice) -> list[Array]:
            mutual = mutual_similarities(rows, found.members[batch, :k], as_sets=as_sets)
            similarities = 1 - found.distances[batch]
            return [
                ridge_weights(
                    mutual,
                    similarities[:, : it.k],
                    it.penalty or 0,
                    it.offset or 0,
                    it.curvature or 0,
                )
                for it in ridges
            ]

        batches = slices(len(found.members), max(1, _CELLS_PER_TASK // k**2))
        parts = map_slices(work, batches, self._threads)
        return [np.concatenate(weights) for weights in zip(*parts, strict=True)]


def weigh_neighbors(
    searches: Sequence[tuple[NeighborSearch, Neighborhood]], votings: Sequence[Voting]
) -> list[NeighborWeights]:
    """Concatenate the searches' results, and return the weighted neighbours under each voting."""
    neighbors = np.concatenate([search.positions[found.members] for search, found in searches])
    distances = np.concatenate([found.distances for _, found in searches])
    parts = zip(*(search.weigh(found, votings) for search, found in searches), strict=True)
    return [
        NeighborWeights(neighbors[:, : voting.k], distances[:, : voting.k], np.concatenate(weights))
        for voting, weights in zip(votings, parts, strict=True)
    ]


def has_similarities(metric: str, reranked: bool) -> bool:
    """Return whether distances under a metric are 1 less a similarity."""
    return metric in ("cosine", "jaccard") and not reranked


def _outside_groups(
    members: Array, distances: Array, k: int, excluded: ExcludedGroups | None
) -> Neighborhood:
    """Keep the first `k` hits outside the excluded groups. Places left over get no vote."""
    if excluded is None:
        return Neighborhood(members, distances)
    is_own = excluded.of_members[members] == excluded.of_queries[:, None]
    order = np.argsort(is_own, axis=1, kind="stable")[:, :k]
    distances = np.where(is_own, np.nan, distances)
    return Neighborhood(*(np.take_along_axis(each, order, 1) for each in (members, distances)))
