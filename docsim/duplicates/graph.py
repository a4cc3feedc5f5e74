"""Graphs of matches: edge lists, adjacency lists, and connected components by union-find."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.kernels.jit import kernel, subroutine
from docsim.duplicates.row_arrays import windows
from docsim.errors import DataError

NO_KEY = -1


class Edges(NamedTuple):
    """Row `firsts[i]` matches row `seconds[i]`."""

    firsts: Array
    seconds: Array
    scores: Array

    def at_least(self, threshold: float) -> "Edges":
        return Edges(*(column[self.scores >= threshold] for column in self))


class MatchGraph(NamedTuple):
    """Matches that are already known, as adjacency lists.

    Document `i` matches `neighbors[offsets[i]:offsets[i + 1]]`, with the same stretch of `scores`.
    """

    offsets: Array
    neighbors: Array
    scores: Array

    @staticmethod
    def of(size: int, edges: Edges) -> "MatchGraph":
        """The graph of `size` documents with each edge in both directions."""
        sources = np.concatenate([edges.firsts, edges.seconds])
        order = np.argsort(sources, kind="stable")
        neighbors = np.concatenate([edges.seconds, edges.firsts])[order]
        offsets = offsets_from_sizes(np.bincount(sources, minlength=size))
        return MatchGraph(offsets, neighbors, np.tile(edges.scores, 2)[order])

    def pairs(self) -> Array:
        """The two documents of each of `scores`."""
        sources = np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))
        return np.column_stack([sources, self.neighbors])

    def components(self) -> Array:
        return components(len(self.offsets) - 1, [self.pairs()])


class ConstrainedSets(NamedTuple):
    """A union-find forest whose sets cannot all be joined. A set's root holds its facts.

    No set holds two keys, two blocks, or both nodes of a pair in `apart`.
    """

    parents: Array
    keys: Array  # or NO_KEY
    blocks: Array
    is_decided: Array  # whether a decision names one of its nodes
    apart: Array  # int64 (pairs, 2)

    def copy(self) -> "ConstrainedSets":
        return ConstrainedSets(*map(np.copy, self))

    def among(self, nodes: Array) -> "ConstrainedSets":
        """The same for some ascending nodes, numbered anew. `parents` must be their roots."""
        own = self.parents[nodes]
        sets, firsts, places = np.unique(own, return_index=True, return_inverse=True)
        apart = self.parents[self.apart]
        apart = firsts[np.searchsorted(sets, apart[np.isin(apart, sets).all(axis=1)])]
        facts = (self.keys[own], self.blocks[own], self.is_decided[own])
        return ConstrainedSets(firsts[places], *facts, apart)


_NONE = np.empty(0, np.int64)
UNCONSTRAINED = ConstrainedSets(_NONE, _NONE, _NONE, np.empty(0, bool), np.empty((0, 2), np.int64))


def require_room(pairs: float, max_pairs: float) -> None:
    """Refuse to hold more pairs than fit in memory."""
    if pairs > max_pairs:
        raise DataError(
            f"There are too many pairs to hold in memory (room for {max_pairs:,}): n alike "
            "documents make n(n-1)/2. Plain dedupe, whose clusters list each row once, has no such "
            "limit."
        )


def components(size: int, edge_lists: Iterable[Array]) -> Array:
    """Each of `size` nodes' component, known by its lowest member. Edges are int64 pairs."""
    parents = np.arange(size)
    for edges in edge_lists:
        _join_all(parents, edges)
    return roots(parents)


def roots(parents: Array) -> Array:
    """Each node's root, in place of its parent. No parent lies after its child."""
    for window in windows(len(parents)):
        while not np.array_equal(grandparents := parents[parents[window]], parents[window]):
            parents[window] = grandparents
    return parents


@subroutine
def find(parents: Array, node: int) -> int:
    """A node's root."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@subroutine
def join(parents: Array, first: int, second: int) -> None:
    """Merge two nodes' components."""
    first, second = find(parents, first), find(parents, second)
    if first < second:
        parents[second] = first
    else:
        parents[first] = second


@subroutine
def may_join(sets: ConstrainedSets, first: int, second: int) -> bool:
    """Whether two nodes can be in one set."""
    parents, keys, blocks, is_decided, apart = sets
    first, second = find(parents, first), find(parents, second)
    if blocks[first] != blocks[second]:
        return False
    if keys[first] != keys[second] and min(keys[first], keys[second]) != NO_KEY:
        return False
    for pair in range(len(apart) if is_decided[first] and is_decided[second] else 0):
        one, other = find(parents, apart[pair, 0]), find(parents, apart[pair, 1])
        if (one == first and other == second) or (one == second and other == first):
            return False
    return True


@subroutine
def join_sets(sets: ConstrainedSets, first: int, second: int) -> None:
    """Merge two nodes' sets, and their facts."""
    first, second = find(sets.parents, first), find(sets.parents, second)
    low, high = min(first, second), max(first, second)
    sets.parents[high] = low
    sets.keys[low] = max(sets.keys[low], sets.keys[high])
    sets.is_decided[low] |= sets.is_decided[high]


@kernel
def join_allowed(sets: ConstrainedSets, edges: Array) -> None:
    """Merge the sets of each int64 pair in turn, unless a constraint forbids it by then."""
    for edge in range(len(edges)):
        if may_join(sets, edges[edge, 0], edges[edge, 1]):
            join_sets(sets, edges[edge, 0], edges[edge, 1])


@kernel
def _join_all(parents: Array, edges: Array) -> None:
    for edge in range(len(edges)):
        join(parents, edges[edge, 0], edges[edge, 1])
