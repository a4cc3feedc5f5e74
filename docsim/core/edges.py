"""Graphs of scored pairs, as edge lists and as adjacency lists."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes
from docsim.errors import DataError


class Edges(NamedTuple):
    """An edge list: row `firsts[i]` matches row `seconds[i]` with `scores[i]`."""

    firsts: Array
    seconds: Array
    scores: Array

    def at_least(self, threshold: float) -> "Edges":
        return Edges(*(column[self.scores >= threshold] for column in self))


class MatchGraph(NamedTuple):
    """Scored matches as adjacency lists.

    Node `i` matches `neighbors[offsets[i]:offsets[i + 1]]`. `scores` is parallel to `neighbors`.
    """

    offsets: Array
    neighbors: Array
    scores: Array

    @staticmethod
    def of(size: int, edges: Edges) -> "MatchGraph":
        """Build the graph of `size` nodes, with each edge in both directions."""
        sources = np.concatenate([edges.firsts, edges.seconds])
        order = np.argsort(sources, kind="stable")
        neighbors = np.concatenate([edges.seconds, edges.firsts])[order]
        offsets = offsets_from_sizes(np.bincount(sources, minlength=size))
        return MatchGraph(offsets, neighbors, np.tile(edges.scores, 2)[order])

    def pairs(self) -> Array:
        """Return the two nodes of each entry of `scores`, with shape (entries, 2)."""
        sources = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
        return np.column_stack([sources, self.neighbors])


def pairs_within(labels: Array, max_pairs: float) -> tuple[Array, Array]:
    """Return every pair of positions with equal labels, as (earlier, later) arrays."""
    order = np.argsort(labels, kind="stable")
    following = np.arange(1, len(labels) + 1)
    counts = np.searchsorted(labels[order], labels[order], side="right") - following
    require_room(counts.sum(), max_pairs)
    return order.repeat(counts), order[expand_ranges(following, counts)]


def require_room(pairs: float, max_pairs: float) -> None:
    if pairs > max_pairs:
        raise DataError(
            f"There are too many pairs to hold in memory (room for {max_pairs:,}): n alike "
            "documents make n(n-1)/2. Plain dedupe, whose clusters list each row once, has no such "
            "limit."
        )
