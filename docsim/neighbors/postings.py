"""An inverted index: for each sparse column, the rows that hold it."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, Rows, offsets_from_sizes
from docsim.core.kernels.jit import kernel
from docsim.core.kernels.lanes import CACHE_LINE, add_scaled, load, prefetch, store
from docsim.lsh.inputs import frozen

PANEL = 64
# A column that more than this share of rows hold is quicker to add up in dense form.
_COMMON_SHARE = 1 / 8
_MAX_COUNTED = 1 << 24
_LOOK_AHEAD = 16


class InvertedIndex(NamedTuple):
    """The posting list of each sparse column, with the commonest columns stored densely.

    Searching needs the fields flat and read-only, as an `ArrayStore` returns them. The field names
    are saved in indexes.
    """

    terms: Array  # the columns in use, ascending
    starts: Array  # where each term's run of `rows` and `values` starts; empty for a common term
    rows: Array
    values: Array
    slots: Array  # each term's number among the common ones, or -1
    panels: Array  # the common terms' values, as (rows / PANEL, common terms, PANEL)

    @staticmethod
    def build(points: Rows) -> "InvertedIndex":
        if points.columns > max(_MAX_COUNTED, len(points.indices)):
            terms, places = np.unique(points.indices, return_inverse=True)
            compact = points._replace(indices=frozen(places, np.int32), columns=len(terms))
            return InvertedIndex.build(compact)._replace(terms=terms)
        every_count = np.zeros(points.columns, np.int32)
        _count(points.indices, every_count)
        terms = np.flatnonzero(every_count)
        counts = every_count[terms]
        common = counts > _COMMON_SHARE * points.size
        slots = np.where(common, np.cumsum(common) - 1, -1).astype(np.int32)
        starts = offsets_from_sizes(np.where(common, 0, counts))
        rows, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.float32)
        panels = np.zeros((-(-points.size // PANEL), common.sum(), PANEL), np.float32)
        targets = np.zeros(points.columns, np.int64)
        targets[terms] = np.where(common, ~slots, starts[:-1])
        _invert(points, targets, rows, values, panels)
        return InvertedIndex(terms.astype(np.int32), starts, rows, values, slots, panels)

    def add_dot_products(self, queries: Rows, dots: Array) -> None:
        """Add each query's dot products to its row of `dots`, which is whole panels wide."""
        if len(self.terms):
            places = self.terms[:-1].searchsorted(queries.indices)
            weights = queries.values * (self.terms[places] == queries.indices)
            ends = np.empty(queries.size, np.int64)
            _accumulate(self, queries.indptr, places, weights, ends, dots)


@kernel
def _count(indices: Array, counts: Array) -> None:
    for column in indices:
        counts[np.uint32(column)] += 1


@kernel
def _invert(points: Rows, targets: Array, rows: Array, values: Array, panels: Array) -> None:
    """Fill the posting lists and the dense panels.

    A column's target is where its next posting goes, or the complement of its slot.
    """
    indptr, indices, weights, _, _ = points
    last = len(indices) - 1
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            prefetch(targets, indices[min(entry + 2 * _LOOK_AHEAD, last)])
            soon = max(targets[indices[min(entry + _LOOK_AHEAD, last)]], 0)
            prefetch(rows, soon)
            prefetch(values, soon)
            target = targets[indices[entry]]
            if target < 0:
                panels[row // PANEL, ~target, row % PANEL] = weights[entry]
            else:
                rows[target], values[target] = row, weights[entry]
                targets[indices[entry]] = target + 1


@kernel
def _accumulate(
    postings: InvertedIndex, indptr: Array, places: Array, weights: Array, ends: Array, dots: Array
) -> None:
    """Add rare terms from their postings, then common terms from the panels.

    The first pass moves each query's common terms to the front of its `places` and `weights`.
    """
    _, starts, rows, values, slots, panels = postings
    for query in range(len(dots)):
        sums, end = dots[query], indptr[query]
        for entry in range(indptr[query], indptr[query + 1]):
            term, weight = places[entry], weights[entry]
            if len(dots) == 1:  # a lone query would wait at the start of every list
                soon = places[min(entry + 2, len(places) - 1)]
                for posting in range(starts[soon], starts[soon + 1], CACHE_LINE // 4):
                    prefetch(rows, posting)
                    prefetch(values, posting)
            if slots[term] >= 0:
                places[end], weights[end] = slots[term] * PANEL, weight
                end += 1
            for posting in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                sums[rows[posting]] += weight * values[posting]
        ends[query] = end
    count = dots.shape[1] // PANEL
    for panel in range(count):
        stride = len(panels) // count
        base = panel * stride
        if len(dots) == 1:  # one query reads too little of a panel for the hardware prefetcher
            for entry in range(indptr[0], ends[0]):
                for row in range(0, PANEL, CACHE_LINE // 4):
                    prefetch(panels, base + stride + places[entry] + row)
        for query in range(len(dots)):
            place = query * dots.shape[1] + panel * PANEL
            total = load(dots, place, PANEL)
            for entry in range(np.uint64(indptr[query]), np.uint64(ends[query])):
                total = add_scaled(total, weights[entry], load(panels, base + places[entry], PANEL))
            store(dots, place, total)
