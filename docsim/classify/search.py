"""Neighbour search among the training examples: for new queries, and by leave-one-out."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from docsim.classify.features import BlockWeights, FeatureRows, FeatureSpace
from docsim.classify.options import Options
from docsim.classify.ridge import mutual_similarities, ridge_weights
from docsim.classify.voting import NeighborWeights, Voting, weights_by_distance
from docsim.core.arrays import Array
from docsim.core.monitor import muted
from docsim.core.resources import map_slices, slices
from docsim.lsh.inputs import as_rows
from docsim.neighbors import NeighborIndex
from docsim.options import VectorMetric

_CELLS_PER_TASK = 1 << 19

_FOLDS = 5
# More copies of a text would only lengthen the list that each search must fetch and throw away.
_MAX_COPIES = 8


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


class Fold(NamedTuple):
    """A fold of cross-validation: its held-out rows, and the labels that may be used for them."""

    rows: Array
    classes: Array  # of all examples, with -1 for those that term weights must not see


class LeaveOneOut:
    """Finds the neighbours of training examples as if they were new, among all or `prototypes`.

    An example's duplicates are left out with it. Supervised term weights would leak its label, so
    they are fitted without the fifth of the examples that it lies in.
    """

    def __init__(
        self,
        space: FeatureSpace,
        classes: Array,
        groups: Array,
        options: Options,
        prototypes: Array | None = None,
    ) -> None:
        self.space, self._classes, self._groups = space, classes, groups
        self._options = replace(options, algorithm="exact")
        # Each group's place in a random order, by which samples and folds are drawn.
        ranks = np.random.default_rng(options.seed).permutation(groups.max() + 1)
        self._group_ranks = ranks[groups]
        among = np.arange(len(groups)) if prototypes is None else prototypes
        self._among = among[_ranks_within(groups[among]) < _MAX_COPIES]

    def without_reranking(self) -> "LeaveOneOut":
        plain = copy(self)
        plain._options = Options(algorithm="exact", threads=self._options.threads)
        return plain

    def sample(self, size: int, *, answerable: bool) -> Array:
        """Return a random sample of the training rows.

        With `answerable`, it has one row for each group and class, and only if another group has
        that class too.
        """
        rows = np.argsort(self._group_ranks, kind="stable")
        if answerable:
            pairs = self._classes * np.int64(len(rows)) + self._groups
            _, firsts = np.unique(pairs[rows], return_index=True)
            rows = rows[np.sort(firsts)]
            rows = rows[np.bincount(self._classes[rows])[self._classes[rows]] > 1]
        return rows[:size]

    def folds(self, rows: Array) -> Iterator[Fold]:
        """Split a sample into folds, in order. There is only one if the space uses no labels."""
        count = _FOLDS if self.space.uses_labels else 1
        numbers = self._group_ranks * count // (self._group_ranks.max() + 1)
        for number in sorted(set(numbers[rows].tolist())):
            held = rows[numbers[rows] == number]
            yield Fold(held, np.where(np.isin(self._groups, self._groups[held]), -1, self._classes))

    def search(
        self, points: FeatureRows, rows: Array, k: int
    ) -> tuple[NeighborSearch, Neighborhood]:
        """Find the `k` nearest examples of each training row in `rows`, outside its own group."""
        search = NeighborSearch(points, self._among, self.space.metric, self._options)
        members = self._groups[self._among]
        excluded = ExcludedGroups(self._groups[rows], members, int(np.bincount(members).max()))
        with muted():  # or WMD would warn of the same training texts in every fold
            return search, search.voters(points.take(rows), k, excluded)

    def neighborhoods(
        self, rows: Array, block_weights: BlockWeights, k: int
    ) -> list[tuple[NeighborSearch, Neighborhood]]:
        """Find the `k` nearest of each row of a sample, with term weights fitted for each fold."""
        return [
            self.search(self.space.fit(fold.classes, block_weights)[1], fold.rows, k)
            for fold in self.folds(rows)
        ]


def _ranks_within(groups: Array) -> Array:
    """Return, for each row, how many earlier rows are in its group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks
