"""Linkage: from a graph of scored pairs to clusters, under constraints.

Connected linkage follows chains of matches, direct linkage ties each node to one kept node, and
average linkage (UPGMA) merges clusters by their mean similarity. `ConstrainedSets` is the
union-find forest that says which clusters may merge.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.edges import MatchGraph
from docsim.core.grouping import components, find, roots
from docsim.core.kernels.jit import kernel, subroutine

NO_KEY = -1

_END = -1  # of a linked list; also stands for no edge and no cluster
_ROUNDING = 1e-12  # means that differ by less are equal


class ConstrainedSets(NamedTuple):
    """A union-find forest with cannot-link constraints.

    No set holds two keys, two blocks, or both nodes of a pair in `apart`. A set's key, block and
    `is_decided` are stored at its root.
    """

    parents: Array
    keys: Array  # or NO_KEY
    blocks: Array
    is_decided: Array  # whether a decision names one of its nodes
    apart: Array  # int64 (pairs, 2)

    @staticmethod
    def singletons(keys: Array, blocks: Array, apart: Array) -> "ConstrainedSets":
        """Return a forest with each node alone in its set. Joining will overwrite `keys`."""
        is_decided = np.zeros(len(keys), bool)
        is_decided[apart] = True
        return ConstrainedSets(np.arange(len(keys)), keys, blocks, is_decided, apart)

    def copy(self) -> "ConstrainedSets":
        return ConstrainedSets(*map(np.copy, self))

    def among(self, nodes: Array) -> "ConstrainedSets":
        """Return the forest of some ascending nodes, renumbered from 0.

        Every entry of `parents` must be a root.
        """
        own = self.parents[nodes]
        sets, firsts, places = np.unique(own, return_index=True, return_inverse=True)
        apart = self.parents[self.apart]
        apart = firsts[np.searchsorted(sets, apart[np.isin(apart, sets).all(axis=1)])]
        facts = (self.keys[own], self.blocks[own], self.is_decided[own])
        return ConstrainedSets(firsts[places], *facts, apart)


_EMPTY = np.empty(0, np.int64)
UNCONSTRAINED = ConstrainedSets(
    _EMPTY, _EMPTY, _EMPTY, np.empty(0, bool), np.empty((0, 2), np.int64)
)


@subroutine
def _keys_differ(keys: Array, one: int, other: int) -> bool:
    return bool(keys[one] != keys[other] and min(keys[one], keys[other]) != NO_KEY)


@subroutine
def may_join(sets: ConstrainedSets, first: int, second: int) -> bool:
    """Return whether the constraints let two nodes be in one set."""
    parents, keys, blocks, is_decided, apart = sets
    first, second = find(parents, first), find(parents, second)
    if blocks[first] != blocks[second] or _keys_differ(keys, first, second):
        return False
    for pair in range(len(apart) if is_decided[first] and is_decided[second] else 0):
        one, other = find(parents, apart[pair, 0]), find(parents, apart[pair, 1])
        if (one == first and other == second) or (one == second and other == first):
            return False
    return True


@subroutine
def join_sets(sets: ConstrainedSets, first: int, second: int) -> None:
    """Merge two nodes' sets and their keys, without checking the constraints."""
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


def connected_linkage(graph: MatchGraph, sets: ConstrainedSets = UNCONSTRAINED) -> Array:
    """Return each node's cluster under single linkage, named by its lowest node.

    With `sets`, the clusters grow from those sets, in place, along the strongest edges first and
    as far as the constraints allow.
    """
    if sets is UNCONSTRAINED:
        return components(len(graph.offsets) - 1, [graph.pairs()])
    join_allowed(sets, graph.pairs()[np.argsort(-graph.scores, kind="stable")])
    return roots(sets.parents)


def direct_linkage(graph: MatchGraph, visits: Array) -> tuple[Array, Array]:
    """Cluster greedily: visit nodes in turn, and keep each that matches no kept node.

    Returns, for each visit, the most similar kept node (the lowest on a tie) and their score, or
    -1 and 0 if the visit keeps its node. A further visit to a kept node matches that node with 1.
    """
    targets, scores = np.full(len(visits), -1), np.zeros(len(visits))
    _link_to_kept(graph, visits, np.zeros(len(graph.offsets) - 1, bool), targets, scores)
    return targets, scores


@kernel
def _link_to_kept(
    graph: MatchGraph, visits: Array, is_kept: Array, targets: Array, scores: Array
) -> None:
    for step in range(len(visits)):
        node = visits[step]
        if is_kept[node]:
            targets[step], scores[step] = node, 1.0
            continue
        for edge in range(graph.offsets[node], graph.offsets[node + 1]):
            other, score = graph.neighbors[edge], graph.scores[edge]
            is_better = score > scores[step] or (score == scores[step] and other < targets[step])
            if is_kept[other] and (targets[step] < 0 or is_better):
                targets[step], scores[step] = other, score
        is_kept[node] = targets[step] < 0


class _EdgeLists(NamedTuple):
    """Each cluster's edges as a linked list, so that merging two lists takes one step."""

    heads: Array
    tails: Array
    following: Array
    targets: Array
    totals: Array  # the sum of weighted similarities; minus infinity keeps two clusters apart


def average_linkage(
    size: int,
    first: Array,
    second: Array,
    similarity: Array,
    threshold: float,
    *,
    weights: Array | None = None,
    must_link: Array | None = None,
    cannot_link: Array | None = None,
    keys: Array | None = None,
) -> Array:
    """Merge the two most similar clusters while their mean similarity reaches `threshold`.

    Returns each row's cluster, named by its lowest row. Each pair is listed at most once, and one
    that is not listed counts as 0. A row counts `weights[row]` times in a mean.

    `must_link` and `cannot_link` have shape (pairs, 2). No cluster holds a pair of `cannot_link`,
    or two different `keys` (-1 is no key). The pairs of `must_link` are merged first, in order,
    except those that would break that rule.

    >>> average_linkage(3, np.array([0, 1]), np.array([1, 2]), np.array([0.9, 0.8]), 0.5)
    array([0, 0, 2])
    """
    must, cannot = (
        np.array([] if pairs is None else pairs, np.int64).reshape(-1, 2)
        for pairs in (must_link, cannot_link)
    )
    keys = np.full(size, NO_KEY) if keys is None else np.array(keys, np.int64)
    sets = ConstrainedSets.singletons(keys, np.zeros(size, np.int64), cannot)
    weights = np.ones(size) if weights is None else np.array(weights, np.float64)

    totals = similarity * weights[first] * weights[second]
    totals = np.concatenate([totals, np.full(len(cannot), -np.inf)])
    ends = np.concatenate([np.stack([first, second], axis=1), cannot]).astype(np.int64).ravel()
    heads, tails = np.full(size, _END), np.full(size, _END)
    edges = _EdgeLists(heads, tails, np.empty_like(ends), ends, totals.repeat(2))

    _merge_required(sets, weights, must)
    edge_to, chain, means = np.full(size, _END), np.empty(size + 1, np.int64), np.empty(size + 1)
    _merge_nearest(sets, weights, edges, float(threshold), edge_to, chain, means)
    return roots(sets.parents)


@kernel
def _merge_required(sets: ConstrainedSets, weights: Array, must: Array) -> None:
    """Merge the allowed pairs of `must` in order. A root holds its cluster's total weight."""
    for pair in range(len(must)):
        one, other = find(sets.parents, must[pair, 0]), find(sets.parents, must[pair, 1])
        if one != other and may_join(sets, one, other):
            join_sets(sets, one, other)
            weights[min(one, other)] += weights[max(one, other)]


@kernel
def _merge_nearest(
    sets: ConstrainedSets,
    weights: Array,
    edges: _EdgeLists,
    threshold: float,
    edge_to: Array,
    chain: Array,
    means: Array,
) -> None:
    """Run the nearest-neighbour chain: follow neighbours until two are each other's nearest."""
    parents = sets.parents
    for edge in range(len(edges.targets)):
        _append(edges, find(parents, edges.targets[edge ^ 1]), edge, edge)
    for row in range(len(parents)):
        # `means[i]` is the similarity that led to `chain[i]`. It only rises, so the chain ends.
        top, chain[0], means[0] = 0, row, threshold - _ROUNDING
        while True:
            nearest, mean = _nearest(sets, weights, edges, chain[top], edge_to)
            if mean > means[top] + _ROUNDING * (top > 0):
                top += 1
                chain[top], means[top] = nearest, mean
            elif top == 0:
                break
            else:
                low, high = min(chain[top - 1], chain[top]), max(chain[top - 1], chain[top])
                join_sets(sets, low, high)
                weights[low] += weights[high]
                if edges.heads[high] != _END:
                    _append(edges, low, edges.heads[high], edges.tails[high])
                edges.heads[high] = _END
                top = max(top - 2, 0)
                chain[0] = find(parents, row)


@subroutine
def _nearest(
    sets: ConstrainedSets, weights: Array, edges: _EdgeLists, cluster: int, edge_to: Array
) -> tuple[int, float]:
    """Return a cluster's most similar neighbour (the lowest on a tie) and their mean similarity.

    Edges that lead to one merged cluster are combined on the way. `edge_to` is scratch space.
    """
    edge, edges.heads[cluster] = edges.heads[cluster], _END
    while edge != _END:
        following, target = edges.following[edge], find(sets.parents, edges.targets[edge])
        if edge_to[target] != _END:
            edges.totals[edge_to[target]] += edges.totals[edge]
        elif target != cluster:
            edge_to[target], edges.targets[edge] = edge, target
            _append(edges, cluster, edge, edge)
        edge = following
    nearest, best = _END, -np.inf
    edge = edges.heads[cluster]
    while edge != _END:
        target = edges.targets[edge]
        edge_to[target] = _END
        mean = edges.totals[edge] / (weights[cluster] * weights[target])
        is_better = mean > best or (mean == best and target < nearest)
        if is_better and not _keys_differ(sets.keys, cluster, target):
            nearest, best = target, mean
        edge = edges.following[edge]
    return nearest, best


@subroutine
def _append(edges: _EdgeLists, cluster: int, head: int, tail: int) -> None:
    """Append the linked edges from `head` to `tail` to a cluster's list."""
    if edges.heads[cluster] == _END:
        edges.heads[cluster] = head
    else:
        edges.following[edges.tails[cluster]] = head
    edges.tails[cluster], edges.following[tail] = tail, _END
