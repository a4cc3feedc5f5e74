"""Choosing the nodes that cover a neighbour graph, by greedy facility location.

A chosen node covers itself fully, and each node that has it as a neighbour by their cosine. The aim
is the greatest weighted sum of every node's best cover.
"""

import heapq
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from docsim.core.arrays import Array, Rows
from docsim.core.monitor import stage
from docsim.exploring.algebra import take_rows
from docsim.exploring.graph import NeighborGraph, neighbor_graph
from docsim.neighbors.index import NeighborIndex

FULL_COVER = 1 << 16
"""A cosine of 1. Gains are summed as integers, so that no rounding depends on their order."""

_SHORTLIST = 60  # nodes for each one that is to be chosen, or is taken


class Demand(NamedTuple):
    """What is asked of a cover, with one entry for each node."""

    weight: Array  # int64: what covering the node is worth
    preference: Array  # positive: the factor on the gain of choosing it
    is_taken: Array  # whether it was chosen earlier


def cover(
    points: Rows, graph: NeighborGraph, demand: Demand, n: int, seed: int, threads: int | None
) -> Array:
    """Return up to `n` nodes that are not yet taken, in the order of choice.

    A few nodes reach little of a large graph, and would all come from its densest parts. They are
    then chosen from a shortlist, in whose own graph each node weighs as all that it stands for.
    """
    taken = np.flatnonzero(demand.is_taken)
    listed = _SHORTLIST * (n + len(taken))
    if points.size < 2 * listed:
        return choose_greedily(graph, demand, n)
    nodes = np.union1d(taken, choose_greedily(graph, demand, listed))
    weight = totals_by_nearest(points, graph, nodes, demand.weight, threads)
    coarse = neighbor_graph(take_rows(points, nodes), seed, threads)
    demand = Demand(weight, demand.preference[nodes], demand.is_taken[nodes])
    return nodes[choose_greedily(coarse, demand, n)]


def choose_greedily(graph: NeighborGraph, demand: Demand, n: int) -> Array:
    """Choose `n` times the node with the greatest gain, and of equals the first.

    Gains only fall, so a node's is computed again only when it comes to the top of the heap.
    """
    size, (weight, preference, is_taken) = len(graph.position), demand
    neighbors = np.column_stack([np.arange(size), graph.position])
    covers = np.column_stack([np.ones(size), graph.similarity]) * FULL_COVER
    is_edge = neighbors >= 0
    entries = covers[is_edge].astype(np.int64), (neighbors[is_edge], is_edge.nonzero()[0])
    reach = csr_array(entries, (size, size))  # a row holds what its node would cover
    best = np.where(is_edge & is_taken[neighbors], covers, 0).max(axis=1).astype(np.int64)

    free = np.flatnonzero(~is_taken)
    heap = list(zip((-preference * (reach @ weight))[free].tolist(), free.tolist(), strict=True))
    heapq.heapify(heap)
    chosen: list[int] = []
    with stage("Choosing rows", min(n, len(free))) as advance:
        while heap and len(chosen) < n:
            node = heapq.heappop(heap)[1]
            edges = slice(reach.indptr[node], reach.indptr[node + 1])
            covered = reach.indices[edges]
            rises = np.maximum(reach.data[edges] - best[covered], 0)
            entry = float(-preference[node] * (rises @ weight[covered])), node
            if heap and entry > heap[0]:
                heapq.heappush(heap, entry)
                continue
            best[covered] += rises
            chosen.append(node)
            advance(1)
    return np.array(chosen, np.int64)


def totals_by_nearest(
    points: Rows, graph: NeighborGraph, centers: Array, weight: Array, threads: int | None
) -> Array:
    """Return for each of the nodes `centers` the total weight of the nodes that it is nearest to.

    Only a node with no centre among its neighbours needs a search. One that has a positive cosine
    with no centre counts nowhere.
    """
    place = np.full(points.size + 1, -1)  # the last is for an empty place in the graph
    place[centers] = np.arange(len(centers))
    nearby = np.column_stack([place[:-1], place[graph.position]])
    nearest = nearby[np.arange(points.size), (nearby >= 0).argmax(axis=1)]
    if len(far := np.flatnonzero(nearest < 0)):
        index = NeighborIndex(take_rows(points, centers), algorithm="exact", threads=threads)
        found = index.search(take_rows(points, far), 1)
        nearest[far] = np.where(found.distance < 1, found.position, -1)[:, 0]
    return np.bincount(nearest + 1, weight, len(centers) + 1)[1:].astype(np.int64)
