"""Grouping rows: by equal keys with a sort, and by edges with union-find.

A group is named by its first or lowest row. A union-find forest is an int64 array of parents, in
which no parent is greater than its child, so that a root is the lowest node of its set.
"""

from collections.abc import Iterable

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.resources import slices

_NODES_AT_ONCE = 1 << 14  # bounds the temporary arrays of `roots`


def sort_by_key(keys: Array) -> Array:
    """Return (position, key) pairs as uint32 of shape (n, 2), sorted stably by 32-bit key."""
    pairs = np.empty((len(keys), 2), np.uint32)
    pairs[:, 0], pairs[:, 1] = np.arange(len(keys), dtype=np.uint32), keys
    return sort_pairs(pairs)


def sort_pairs(pairs: Array) -> Array:
    """Sort uint32 (position, key) pairs in place, by key and then position, and return them."""
    pairs.reshape(-1).view("<u8").sort()
    return pairs


def sharing_keys(pairs: Array) -> Array:
    """Return the sorted (position, key) pairs whose key occurs more than once."""
    is_repeat = np.concatenate([[False], pairs[1:, 1] == pairs[:-1, 1], [False]])
    return pairs.compress((is_repeat[1:] | is_repeat[:-1])[: len(pairs)], axis=0)


def first_copies(fingerprints: Array, order: Array) -> Array:
    """Return, for each row, the first row in `order` that has its 128-bit fingerprint.

    `fingerprints` is uint64 of shape (rows, 2). A zero one means a blank row, which has no copies.
    """
    first = np.arange(len(fingerprints))
    ranks = np.flatnonzero(((fingerprints[:, 0] | fingerprints[:, 1]) != 0)[order])
    leading = fingerprints[order, 0]
    for shift in (0, 32):
        entries = sort_by_key((leading[ranks] >> shift).astype(np.uint32))
        ranks = ranks[sharing_keys(entries)[:, 0]]  # few are left after the first round
    if len(ranks):
        rows, differs = order[ranks], np.zeros(len(ranks) - 1, bool)
        for half in fingerprints.T:
            ascending = half[rows]
            differs |= ascending[1:] != ascending[:-1]
        starts = np.flatnonzero(np.append(True, differs))
        # The sort is stable, so each run starts with the row that comes first in `order`.
        first[rows] = np.repeat(rows[starts], np.diff(starts, append=len(rows)))
    return first


def first_with_same(labels: Array, bound: int) -> Array:
    """Return, for each position, the first position with its label. Labels lie below `bound`."""
    first = np.full(bound, len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    positions: Array = first[labels]
    return positions


def components(size: int, edge_lists: Iterable[Array]) -> Array:
    """Return each node's connected component, named by its lowest node.

    Each edge list is int64 of shape (edges, 2).
    """
    parents = np.arange(size)
    for edges in edge_lists:
        _join_all(parents, edges)
    return roots(parents)


def roots(parents: Array) -> Array:
    """Replace each parent in a union-find forest with its root, in place, and return the array."""
    for window in slices(len(parents), _NODES_AT_ONCE):
        while not np.array_equal(grandparents := parents[parents[window]], parents[window]):
            parents[window] = grandparents
    return parents


@kernel
def _join_all(parents: Array, edges: Array) -> None:
    for edge in range(len(edges)):
        join(parents, edges[edge, 0], edges[edge, 1])


@subroutine
def find(parents: Array, node: int) -> int:
    """Return a node's root, halving the path to it."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@subroutine
def join(parents: Array, first: int, second: int) -> None:
    """Merge two nodes' sets under the lower root."""
    first, second = find(parents, first), find(parents, second)
    if first < second:
        parents[second] = first
    else:
        parents[first] = second
