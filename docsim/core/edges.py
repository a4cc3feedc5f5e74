"""Graphs of scored pairs, as edge lists and as adjacency lists."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes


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


def pairs_within(labels: Array, require_room: Callable[[float], None]) -> tuple[Array, Array]:
    """Return every pair of positions with equal labels, as (earlier, later) arrays.

    `require_room` is told their number first.
    """
    order = np.argsort(labels, kind="stable")
    following = np.arange(1, len(labels) + 1)
    counts = np.searchsorted(labels[order], labels[order], side="right") - following
    require_room(counts.sum())
    return order.repeat(counts), order[expand_ranges(following, counts)]
