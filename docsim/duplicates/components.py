"""Connected components, by union-find. A component is known by its lowest member."""

from collections.abc import Iterable

import numpy as np

from docsim.runtime.arrays import Array
from docsim.runtime.jit import kernel, subroutine


def components(size: int, edge_lists: Iterable[Array]) -> Array:
    """Each of `size` nodes' component, given int64 edge lists of shape (edges, 2)."""
    parents = np.arange(size)
    for edges in edge_lists:
        _join_all(parents, edges)
    return roots(parents)


def roots(parents: Array) -> Array:
    """Each node's root."""
    while not np.array_equal(grandparents := parents[parents], parents):
        parents = grandparents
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


@kernel
def _join_all(parents: Array, edges: Array) -> None:
    for edge in range(len(edges)):
        join(parents, edges[edge, 0], edges[edge, 1])
