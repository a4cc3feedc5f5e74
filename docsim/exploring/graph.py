"""The nearest-neighbour graph of a corpus, on which its topics and its map are built.

A small corpus is searched exactly. In a large one, each row scores a fixed number of candidates:
those nearest in the dense part, those that share its rare terms, and then in rounds the neighbours
of its neighbours (NN-descent). So the time grows about as the corpus does.
"""

from collections.abc import Callable
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from docsim.core.arrays import Array, Rows, offsets_from_sizes
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import CACHE_LINE, prefetch
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices, thread_count
from docsim.core.topk import TopK, keep_lowest, push
from docsim.exploring.algebra import sparse_part, sparse_rows
from docsim.exploring.cells import Cells
from docsim.exploring.fixed_point import NOBODY, ONE, FixedRows, heaps, in_fixed_point
from docsim.lsh.inputs import as_rows
from docsim.neighbors.index import NeighborIndex

NEIGHBORS = 20
EXACT_ROWS = 20_000
"""The most rows that are searched exactly."""

_SPARE_NEIGHBORS = 4  # kept during the descent, to lead to others
_COMMON_TERMS = 256
_ROWS_AT_ONCE = 2048


class Effort(NamedTuple):
    """How many candidates a row scores from each source."""

    by_dense: int
    by_terms: int
    postings: int  # the most that it reads of the inverted index
    by_neighbors: tuple[int, ...]  # in each round


# By whether the rows have a dense part, and whether they have terms.
_EFFORTS = {
    (True, True): Effort(128, 32, 30_000, (48,)),
    (True, False): Effort(32, 0, 0, (64, 64)),
    (False, True): Effort(96, 192, 300_000, (96, 96)),
}


class NeighborGraph(NamedTuple):
    """Each row's nearest other rows, nearest first. Only a positive cosine makes a neighbour."""

    position: Array  # int64 (rows, k); -1 for an empty place
    similarity: Array  # float32; 0 for an empty place

    def edges(self, k: int, *, decay: float = 0.5, columns: int | None = None) -> Any:
        """Return the edges to the `k` nearest as a sparse array, weighted by rank ** -decay.

        Unlike cosines, ranks mean the same under any encoder and in any part of a corpus.
        """
        position, size = self.position[:, :k], len(self.position)
        is_edge, ranks = position >= 0, np.arange(1.0, position.shape[1] + 1)
        weights = np.broadcast_to((ranks**-decay).astype(np.float32), position.shape)[is_edge]
        indptr = offsets_from_sizes(is_edge.sum(axis=1)).astype(np.int32)
        entries = weights, position[is_edge].astype(np.int32), indptr
        return csr_array(entries, (size, columns or size)).sorted_indices()


def neighbor_graph(rows: Rows, seed: int, threads: int | None) -> NeighborGraph:
    """Find the `NEIGHBORS` nearest other rows of each unit row, by cosine."""
    rows, k = as_rows(rows), NEIGHBORS
    if rows.size <= EXACT_ROWS:
        position, similarity = _search_exactly(rows, k, threads)
    else:
        position, costs = _descend(rows, k + _SPARE_NEIGHBORS, seed, threads).sorted()
        position, similarity = position[:, :k], costs[:, :k] / -ONE
    is_edge = similarity > 0
    similarity = np.where(is_edge, similarity.clip(max=1), 0).astype(np.float32)
    return NeighborGraph(np.where(is_edge, position, NOBODY), similarity)


def _search_exactly(rows: Rows, k: int, threads: int | None) -> tuple[Array, Array]:
    with stage("Finding neighbours"):
        found = NeighborIndex(rows, algorithm="exact", threads=threads).search(rows, k + 1)
    is_self = found.position == np.arange(rows.size)[:, None]
    others = np.argsort(is_self, axis=1, kind="stable")[:, :-1]
    position, distance = (
        np.take_along_axis(it, others, 1) for it in (found.position, found.distance)
    )
    return position, 1 - distance


def _descend(rows: Rows, k: int, seed: int, threads: int | None) -> TopK:
    """Return heaps of about the `k` nearest of each row."""
    steps: list[Any] = [
        partial(FixedRows.of, rows),
        lambda: sparse_rows(sparse_part(rows).T.tocsr()),
    ]
    vectors, postings = ordered_map(call, steps, threads)
    best = heaps(rows.size, k)
    tried: list[Array] = [np.empty((0, 0), np.int32)] * -(-rows.size // _ROWS_AT_ONCE)
    cells = Cells(vectors.dense if rows.dense.shape[1] else _common_terms(postings), seed, threads)

    def improve(propose: Callable[[Array, Array], Array]) -> None:
        def work(block: int) -> int:
            some = cells.order[block * _ROWS_AT_ONCE :][:_ROWS_AT_ONCE]
            earlier = tried[block].reshape(len(some), -1)
            candidates = propose(some, earlier).astype(np.int32)
            vectors.offer(some, candidates, best)
            tried[block] = np.hstack([earlier, candidates])
            return len(some)

        for count in ordered_map(work, range(len(tried)), threads):
            advance(count)

    effort = _EFFORTS[bool(rows.dense.shape[1]), bool(rows.columns)]
    passes = 1 + bool(effort.by_terms) + len(effort.by_neighbors)
    with stage("Finding neighbours", rows.size * passes) as advance:
        improve(lambda some, _: cells.nearest(some, effort.by_dense))
        if effort.by_terms:
            improve(partial(_best_products, rows, postings, effort.by_terms, effort.postings))
        for count in effort.by_neighbors:
            links = _both_ways(best, threads)
            improve(partial(_best_products, links, links, count, np.inf))
    return best


def _common_terms(postings: Rows) -> Array:
    """Return the weights of the commonest terms in fixed point, to stand in for a dense part."""
    commonest = np.argsort(-np.diff(postings.indptr), kind="stable")[:_COMMON_TERMS]
    return in_fixed_point(sparse_part(postings)[commonest].T.toarray(order="C"))


def _both_ways(best: TopK, threads: int | None) -> Rows:
    """Return each row's neighbours, and the nearest of the rows that have it as a neighbour."""
    size, k = best.costs.shape
    weights, others = np.zeros((size, 2, k), np.float32), np.zeros((size, 2, k), np.int32)

    def link(rows: slice) -> None:
        _link(best.costs, best.positions, rows.start, rows.stop, weights, others)

    list(ordered_map(link, slices(size, -(-size // thread_count(threads))), threads))
    indptr = np.arange(size + 1) * 2 * k
    return as_rows(Rows.from_sparse(indptr, others.ravel(), weights.ravel(), size))


def _best_products(
    left: Rows, right: Rows, count: int, budget: float, rows: Array, tried: Array
) -> Array:
    """Return the columns of the `count` greatest entries in some rows of `left @ right`.

    A row leaves out itself and the columns that it has `tried`. A term with weight w takes part if
    it has at most `budget` w² entries in `right`, so a unit row reads at most `budget`.
    """
    sums, lists = np.zeros(right.columns, np.float32), np.empty((2, right.columns + 1), np.int32)
    found = np.full((len(rows), count), NOBODY, np.int32)
    _multiply(left, right, rows, tried, float(budget), sums, sums.view(np.int32), lists, found)
    return found


@kernel
def _link(costs: Array, best: Array, start: int, stop: int, weights: Array, others: Array) -> None:
    """Fill some rows of `_both_ways`. Each weight is a cost, and so negative."""
    for row in range(len(best)):
        for place, other in enumerate(best[row]):
            weight = np.float32(costs[row, place]) / np.float32(ONE)
            if start <= row < stop:
                weights[row, 0, place], others[row, 0, place] = weight, max(other, 0)
            if start <= other < stop:
                push(weights[other, 1], others[other, 1], weight, row)


@subroutine
def _add_up(left: Rows, right: Rows, row: int, budget: float, sums: Array, touched: Array) -> int:
    """Add a row of the product to `sums`, list its columns in `touched`, and return how many."""
    starts, columns, values, _, _ = right
    count = 0
    for is_fetched in (False, True):
        for entry in range(left.indptr[row], left.indptr[row + 1]):
            term, weight = left.indices[entry], left.values[entry]
            if weight == 0 or starts[term + 1] - starts[term] > budget * weight * weight:
                continue
            if not is_fetched:
                for posting in range(starts[term], starts[term + 1], CACHE_LINE // 4):
                    prefetch(columns, posting)
                    prefetch(values, posting)
                continue
            for at in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                column, product = np.uint32(columns[at]), weight * values[at]
                touched[np.uint64(count)] = column
                count += (sums[column] == 0) & (product > 0)
                sums[column] += product
    return count


@kernel
def _multiply(
    left: Rows,
    right: Rows,
    rows: Array,
    tried: Array,
    budget: float,
    sums: Array,
    bits: Array,
    lists: Array,
    found: Array,
) -> None:
    """Fill `found` for `_best_products`. The `bits` of positive floats sort as they do."""
    touched, costs = lists[0], lists[1]
    for place, row in enumerate(rows):
        count, untried = _add_up(left, right, row, budget, sums, touched), 0
        sums[row] = 0
        for column in tried[place]:
            sums[row if column == NOBODY else column] = 0
        for at in range(count):
            column = np.uint32(touched[at])
            touched[untried], costs[untried] = column, -bits[column]
            untried, sums[column] = untried + (bits[column] > 0), 0
        if untried > found.shape[1]:
            keep_lowest(costs[:untried], touched[:untried], found.shape[1])
        for at in range(min(untried, found.shape[1])):
            found[place, at] = touched[at]
