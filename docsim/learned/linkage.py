"""Average linkage (UPGMA) over a sparse list of pairs, with constraints."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine

_NONE = -1
_ROUNDING = 1e-12  # means that differ by less are equal


class _Clusters(NamedTuple):
    """A union-find forest. A root, the lowest row of its cluster, holds the cluster's figures."""

    parents: Array
    weights: Array
    keys: Array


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
    but for those that would break that rule.

    >>> average_linkage(3, np.array([0, 1]), np.array([1, 2]), np.array([0.9, 0.8]), 0.5)
    array([0, 0, 2])
    """
    clusters = _Clusters(
        np.arange(size),
        np.ones(size) if weights is None else np.array(weights, np.float64),
        np.full(size, _NONE) if keys is None else np.array(keys, np.int64),
    )
    must, cannot = (
        np.array([] if pairs is None else pairs, np.int64).reshape(-1, 2)
        for pairs in (must_link, cannot_link)
    )
    totals = similarity * clusters.weights[first] * clusters.weights[second]
    totals = np.concatenate([totals, np.full(len(cannot), -np.inf)])
    ends = np.concatenate([np.stack([first, second], axis=1), cannot]).astype(np.int64)
    edges = _EdgeLists(
        np.full(size, _NONE),
        np.full(size, _NONE),
        np.empty(ends.size, np.int64),
        ends.ravel(),
        totals.repeat(2),
    )
    is_constrained = np.zeros(size, bool)
    is_constrained[cannot] = True
    _merge_required(clusters, must, cannot, is_constrained)
    _merge_nearest(
        clusters,
        edges,
        float(threshold),
        np.full(size, _NONE),
        np.empty(size + 1, np.int64),
        np.empty(size + 1),
    )
    return clusters.parents


@subroutine
def _root(parents: Array, row: int) -> int:
    while parents[row] != row:
        parents[row] = parents[parents[row]]
        row = parents[row]
    return row


@subroutine
def _keys_differ(keys: Array, one: int, other: int) -> bool:
    return bool(keys[one] != keys[other] and min(keys[one], keys[other]) != _NONE)


@subroutine
def _merge(clusters: _Clusters, low: int, high: int) -> None:
    clusters.parents[high] = low
    clusters.weights[low] += clusters.weights[high]
    clusters.keys[low] = max(clusters.keys[low], clusters.keys[high])


@kernel
def _merge_required(clusters: _Clusters, must: Array, cannot: Array, is_constrained: Array) -> None:
    parents = clusters.parents
    for pair in range(len(must)):
        one, other = _root(parents, must[pair, 0]), _root(parents, must[pair, 1])
        low, high = min(one, other), max(one, other)
        is_allowed = low != high and not _keys_differ(clusters.keys, low, high)
        if is_allowed and is_constrained[low] and is_constrained[high]:
            for apart in range(len(cannot)):
                one, other = _root(parents, cannot[apart, 0]), _root(parents, cannot[apart, 1])
                is_allowed &= min(one, other) != low or max(one, other) != high
        if is_allowed:
            _merge(clusters, low, high)
            is_constrained[low] |= is_constrained[high]


@subroutine
def _append(edges: _EdgeLists, cluster: int, head: int, tail: int) -> None:
    """Add a run of edges to the end of a cluster's list."""
    if edges.heads[cluster] == _NONE:
        edges.heads[cluster] = head
    else:
        edges.following[edges.tails[cluster]] = head
    edges.tails[cluster], edges.following[tail] = tail, _NONE


@subroutine
def _nearest(
    clusters: _Clusters, edges: _EdgeLists, cluster: int, edge_to: Array
) -> tuple[int, float]:
    """A cluster's most similar neighbour, the lowest of equals, and their mean similarity.

    On the way, edges that now lead to one cluster become one edge. `edge_to` is scratch.
    """
    edge, edges.heads[cluster] = edges.heads[cluster], _NONE
    while edge != _NONE:
        following, target = edges.following[edge], _root(clusters.parents, edges.targets[edge])
        if edge_to[target] != _NONE:
            edges.totals[edge_to[target]] += edges.totals[edge]
        elif target != cluster:
            edge_to[target], edges.targets[edge] = edge, target
            _append(edges, cluster, edge, edge)
        edge = following
    nearest, best = _NONE, -np.inf
    edge = edges.heads[cluster]
    while edge != _NONE:
        target = edges.targets[edge]
        edge_to[target] = _NONE
        mean = edges.totals[edge] / (clusters.weights[cluster] * clusters.weights[target])
        if (mean > best or (mean == best and target < nearest)) and not _keys_differ(
            clusters.keys, cluster, target
        ):
            nearest, best = target, mean
        edge = edges.following[edge]
    return nearest, best


@kernel
def _merge_nearest(
    clusters: _Clusters,
    edges: _EdgeLists,
    threshold: float,
    edge_to: Array,
    chain: Array,
    means: Array,
) -> None:
    """The nearest-neighbour chain: follow neighbours until two are each other's nearest."""
    parents = clusters.parents
    for edge in range(len(edges.targets)):
        _append(edges, _root(parents, edges.targets[edge ^ 1]), edge, edge)
    for row in range(len(parents)):
        # `means[i]` is the similarity that led to `chain[i]`. It only rises, so the chain ends.
        top, chain[0], means[0] = 0, row, threshold - _ROUNDING
        while True:
            nearest, mean = _nearest(clusters, edges, chain[top], edge_to)
            if mean > means[top] + _ROUNDING * (top > 0):
                top += 1
                chain[top], means[top] = nearest, mean
            elif top == 0:
                break
            else:
                low, high = min(chain[top - 1], chain[top]), max(chain[top - 1], chain[top])
                _merge(clusters, low, high)
                if edges.heads[high] != _NONE:
                    _append(edges, low, edges.heads[high], edges.tails[high])
                edges.heads[high] = _NONE
                top = max(top - 2, 0)
                chain[0] = _root(parents, row)
    for row in range(len(parents)):
        parents[row] = _root(parents, row)
