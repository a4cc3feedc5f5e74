"""The centres of topics, and the choice of a document's topic by centres and neighbours."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse import diags_array

from docsim.core.arrays import Array, Rows
from docsim.core.resources import ordered_map, slices
from docsim.exploring.algebra import sparse_part, sparse_rows, sums_by_label, take_rows
from docsim.neighbors.distances import cosines

# What the neighbours' unanimous vote weighs, in units of the topics' contrast. With less, topics
# become those of k-means; with more, they follow shared phrasing as the graph does.
_VOTE_WEIGHT = 1.5
_FAINT = 0.002
_PAIRS_AT_ONCE = 1 << 15


@dataclass(frozen=True, eq=False)
class Centres:
    """The sum of the vectors in each topic."""

    sparse: Any
    dense: Array
    sizes: Array
    threads: int | None

    @staticmethod
    def of(points: Rows, topic: Array, count: int, threads: int | None) -> "Centres":
        """Sum points by topic, without those of topic -1."""
        add_up = partial(sums_by_label, topic, count)
        sparse, dense = ordered_map(add_up, (sparse_part(points), points.dense), threads)
        return Centres(sparse, dense, np.bincount(topic[topic >= 0], minlength=count), threads)

    def __len__(self) -> int:
        return len(self.sizes)

    def after_moves(self, points: Rows, before: Array, after: Array) -> "Centres":
        """Return the centres for other topics, reading only the points that have moved."""
        moved = np.flatnonzero(before != after)
        some = take_rows(points, moved)
        lost, won = (Centres.of(some, topic[moved], len(self), 1) for topic in (before, after))
        return Centres(
            self.sparse + (won.sparse - lost.sparse),
            self.dense + (won.dense - lost.dense),
            self.sizes + (won.sizes - lost.sizes),
            self.threads,
        )

    @cached_property
    def lengths(self) -> Array:
        squares = self.sparse.multiply(self.sparse).sum(axis=1) + np.square(self.dense).sum(axis=1)
        return np.asarray(np.sqrt(squares))

    @cached_property
    def directions(self) -> Rows:
        scales = 1 / self.lengths.clip(1e-12)
        sparse = sparse_rows(diags_array(scales).tocsr() @ self.sparse)
        return sparse._replace(dense=self.dense * scales[:, None])

    @property
    def contrast(self) -> float:
        """How much nearer a point is to its topic's centre than to the corpus's, on average."""
        whole = np.square(self.sparse.sum(axis=0)).sum() + np.square(self.dense.sum(axis=0)).sum()
        return max(float((self.lengths.sum() - np.sqrt(whole)) / self.sizes.sum()), 1e-6)

    def similarities(self) -> Array:
        """Return the cosine of every two centres, without the many faint terms of each."""
        sparse, dense = sparse_part(self.directions), self.directions.dense.astype(np.float64)
        sparse = sparse.copy()
        sparse.data[sparse.data < _FAINT] = 0
        sparse.eliminate_zeros()
        # Rounded, since the last digits of a matrix product vary with the processor.
        return np.asarray(((sparse @ sparse.T).toarray() + dense @ dense.T).round(6))

    def cosines(self, points: Rows, rows: Array, topics: Array) -> Array:
        """Return the cosine of each `points[rows[i]]` with the centre of `topics[i]`."""
        order, found = np.argsort(topics, kind="stable"), np.empty(len(rows))
        directions = self.directions

        def score(some: slice) -> None:
            pairs = order[some]
            first, end = topics[pairs[0]], topics[pairs[-1]] + 1
            offsets = np.searchsorted(topics[pairs], np.arange(first, end + 1))
            found[pairs] = cosines(directions.take(slice(first, end)), points, offsets, rows[pairs])

        list(ordered_map(score, slices(len(rows), _PAIRS_AT_ONCE), self.threads))
        return found

    def choose(self, points: Rows, votes: Any) -> Array:
        """Return each point's best topic among those that have its `votes`, or -1 if none has.

        A topic's score is the cosine with its centre, plus a bonus for its share of the votes.
        """
        counts = np.diff(votes.indptr)
        rows, topics = np.repeat(np.arange(points.size), counts), votes.indices
        scores = _VOTE_WEIGHT * self.contrast * votes.data.astype(float) / votes.sum(axis=1)[rows]
        is_open = counts[rows] > 1
        scores[is_open] += self.cosines(points, rows[is_open], topics[is_open])
        chosen, starts = np.full(points.size, -1), votes.indptr[:-1][counts > 0]
        is_best = scores == np.maximum.reduceat(scores, starts).repeat(counts[counts > 0])
        chosen[counts > 0] = np.minimum.reduceat(np.where(is_best, topics, len(self)), starts)
        return chosen

    def nearest(self, points: Rows) -> Array:
        """Return the topic with the nearest centre to each point."""
        best, chosen = np.full(points.size, -np.inf), np.zeros(points.size, np.int64)
        for topic in range(len(self) if points.size else 0):
            centre, every = self.directions.take(slice(topic, topic + 1)), np.arange(points.size)
            found = cosines(centre, points, np.array([0, points.size]), every)
            chosen[found > best], best = topic, np.maximum(best, found)
        return chosen
