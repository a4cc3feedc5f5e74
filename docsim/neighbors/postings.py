"""An inverted index: for each sparse column, the rows that hold it."""

from typing import NamedTuple

import numpy as np

from docsim.lsh.inputs import frozen
from docsim.lsh.lanes import add_scaled, load, store
from docsim.runtime.arrays import Array, offsets_from_sizes
from docsim.runtime.jit import kernel
from docsim.runtime.rows import Rows

PANEL = 64
# A column that more than this share of rows hold is quicker to add up written out, zeros and all.
_COMMON_SHARE = 1 / 8
_MOST_COUNTED = 1 << 24


class Postings(NamedTuple):
    """Searching needs the fields flat and read-only, as a `Store` hands them out."""

    terms: Array  # the columns in use, ascending
    starts: Array  # where each term's run of `rows` and `values` starts; empty for a common term
    rows: Array
    values: Array
    slots: Array  # each term's number among the common ones, or -1
    panels: Array  # the common terms' values, as (rows / PANEL, common terms, PANEL)

    @staticmethod
    def build(points: Rows) -> "Postings":
        places: Array
        if points.columns <= _MOST_COUNTED:
            counts = np.bincount(points.indices, minlength=1)
            terms = np.flatnonzero(counts)
            places = (np.cumsum(counts > 0, dtype=np.int32) - 1)[points.indices]
            counts = counts[terms]
        else:
            terms, places, counts = np.unique(
                points.indices, return_inverse=True, return_counts=True
            )
        common = counts > _COMMON_SHARE * points.size
        slots = np.where(common, np.cumsum(common) - 1, -1).astype(np.int32)
        starts = offsets_from_sizes(np.where(common, 0, counts))
        rows, values = np.empty(starts[-1], np.uint32), np.empty(starts[-1], np.float32)
        panels = np.zeros((-(-points.size // PANEL), common.sum(), PANEL), np.float32)
        by_term = points._replace(indices=frozen(places, np.int32))
        _invert(by_term, slots, starts.copy(), rows, values, panels)
        return Postings(terms.astype(np.int32), starts, rows, values, slots, panels)

    def add_dot_products(self, queries: Rows, dots: Array) -> None:
        """Add to `dots`, which has a row a query and is a whole number of panels wide."""
        if len(self.terms):
            places = np.searchsorted(self.terms, queries.indices).clip(max=len(self.terms) - 1)
            weights = queries.values * (self.terms[places] == queries.indices)
            ends = np.empty(queries.size, np.int64)
            _accumulate(self, queries.indptr, places, weights, ends, dots)


@kernel
def _invert(
    points: Rows, slots: Array, ends: Array, rows: Array, values: Array, panels: Array
) -> None:
    indptr, terms, weights, _, _ = points
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            term = terms[entry]
            if slots[term] >= 0:
                panels[row // PANEL, slots[term], row % PANEL] = weights[entry]
            else:
                rows[ends[term]], values[ends[term]] = row, weights[entry]
                ends[term] += 1


@kernel
def _accumulate(
    postings: Postings, indptr: Array, places: Array, weights: Array, ends: Array, dots: Array
) -> None:
    """Add the rare terms, gathering each query's common ones at its front; then add those."""
    _, starts, rows, values, slots, panels = postings
    for query in range(len(dots)):
        sums, end = dots[query], indptr[query]
        for entry in range(indptr[query], indptr[query + 1]):
            term, weight = places[entry], weights[entry]
            if slots[term] >= 0:
                places[end], weights[end] = slots[term] * PANEL, weight
                end += 1
            for posting in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                sums[rows[posting]] += weight * values[posting]
        ends[query] = end
    count = dots.shape[1] // PANEL
    for panel in range(count):
        base = panel * (len(panels) // count)
        for query in range(len(dots)):
            place = query * dots.shape[1] + panel * PANEL
            total = load(dots, place, PANEL)
            for entry in range(np.uint64(indptr[query]), np.uint64(ends[query])):
                total = add_scaled(total, weights[entry], load(panels, base + places[entry], PANEL))
            store(dots, place, total)
