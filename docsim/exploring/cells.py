"""An inverted file: dense vectors in k-means cells, of which a search scans only the nearest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes
from docsim.core.kernels.intrinsics import trailing_zeros
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import (
    HAS_WIDE_REGISTERS,
    add_pair_products,
    aligned_zeros,
    integers_below,
    load,
    store,
    zeros,
)
from docsim.core.resources import ordered_map, slices
from docsim.core.topk import keep_lowest
from docsim.exploring.algebra import sums_by_label
from docsim.exploring.fixed_point import NOBODY, in_fixed_point
from docsim.vectors.weights import make_unit

_CELL_SIZE = 256
_LARGEST_CELL = 8 * _CELL_SIZE  # a crowd of equal vectors would make the scan quadratic
_PROBES = 56
_FIRST_PROBES = 4
_SAMPLED_PER_CELL = 64
_KMEANS_ROUNDS = 6
_ROWS_AT_ONCE = 1024
_GROUP = 64
_PANEL = 64 if HAS_WIDE_REGISTERS else 16  # six rows of this many sums fill the registers


class CellVectors(NamedTuple):
    """The vectors of each cell, laid out for scanning. A cell is padded to whole groups."""

    starts: Array  # where each cell's run of `members` starts
    members: Array  # rows, or NOBODY
    panels: Array  # the members' negated vectors, as (panels, pairs of coordinates, _PANEL)

    @staticmethod
    def of(dense: Array, members: Array, sizes: Array) -> "CellVectors":
        """Lay out vectors in fixed point. `members` lists the rows of one cell after another."""
        starts = offsets_from_sizes(sizes + -sizes % _GROUP)
        padded = np.full(starts[-1], NOBODY)
        padded[expand_ranges(starts[:-1], sizes)] = members
        by_panel = padded.reshape(-1, _PANEL)
        panels = aligned_zeros((len(by_panel), dense.shape[1] // 2, _PANEL), np.int32)
        for some in slices(len(panels), 8):
            negated = dense[by_panel[some]] * -(by_panel[some, :, None] >= 0).astype(np.int16)
            panels[some] = negated.view(np.int32).transpose(0, 2, 1)
        return CellVectors(starts, padded, panels)

    def nearest(self, queries: Array, probes: Sequence[Array], k: int) -> tuple[Array, Array]:
        """Return each query's `k` nearest members and their costs, unsorted, and then NOBODY.

        Each array of `probes` has a row of cells for each query. They are scanned in turn.
        """
        size = len(queries)
        lists = np.zeros((2, size, 2 * k + _GROUP), np.int32)
        states, sums = np.zeros((size, 2), np.int32), aligned_zeros((6, _GROUP), np.int32)
        for cells in probes:
            order = np.argsort(cells.ravel(), kind="stable")
            visits = np.searchsorted(cells.ravel()[order], np.arange(len(self.starts)))
            visitors = order // max(cells.shape[1], 1)
            _scan(self, queries.view(np.int32), visits, visitors, k, sums, lists, states)
        is_found = np.arange(k) < states[:, :1]
        return np.where(is_found, lists[1, :, :k], NOBODY), lists[0, :, :k] * is_found


class Cells:
    """An inverted file of dense vectors, given in fixed point.

    Attributes:
        order: all rows, cell by cell. Work in this order finds much of its data in the cache.
    """

    def __init__(self, dense: Array, seed: int, threads: int | None) -> None:
        self._dense, count = dense, max(len(dense) // _CELL_SIZE, 1)
        shuffled = np.random.default_rng(seed).permutation(len(dense))
        is_zero = ~np.asarray(dense.any(axis=1))
        shuffled = shuffled[np.argsort(is_zero[shuffled], kind="stable")]  # these make no centres
        sample, centres = dense[shuffled[: count * _SAMPLED_PER_CELL]], dense[shuffled[:count]]
        for _ in range(_KMEANS_ROUNDS):
            homes = _nearest_centres(sample, centres, 1, threads)[:, 0]
            centres = in_fixed_point(make_unit(sums_by_label(homes, count, sample)))
        self._probes = _nearest_centres(dense, centres, _PROBES, threads)
        homes = self._probes[:, 0]
        self.order = shuffled[np.argsort(homes[shuffled], kind="stable")]
        bounds = np.searchsorted(homes[self.order], np.arange(count + 1))
        sizes = np.minimum(np.diff(bounds), _LARGEST_CELL)
        self._vectors = CellVectors.of(dense, self.order[expand_ranges(bounds[:-1], sizes)], sizes)

    def nearest(self, rows: Array, count: int) -> Array:
        """Return each row's `count` nearest vectors within the cells that are nearest to it."""
        # After the nearest cells, few members of the others are good enough to be listed.
        probes = np.hsplit(self._probes[rows], [_FIRST_PROBES])
        return self._vectors.nearest(self._dense[rows], probes, count)[0]


def _nearest_centres(dense: Array, centres: Array, count: int, threads: int | None) -> Array:
    """Return each vector's `count` nearest centres, nearest first, and then NOBODY."""
    as_one_cell = CellVectors.of(centres, np.arange(len(centres)), np.array([len(centres)]))

    def nearest(rows: slice) -> Array:
        queries = dense[rows]
        cells, costs = as_one_cell.nearest(queries, [np.zeros((len(queries), 1), np.int32)], count)
        return np.take_along_axis(cells, np.argsort(costs, axis=1, kind="stable"), 1)

    return np.concatenate(list(ordered_map(nearest, slices(len(dense), _ROWS_AT_ONCE), threads)))


@subroutine
def _multiply_six(queries: Array, rows: Array, panels: Array, group: int, sums: Array) -> None:
    """Multiply up to six queries by a group of members."""
    last, width = len(rows) - 1, queries.shape[1]
    a, b, c = queries[rows[0]], queries[rows[min(1, last)]], queries[rows[min(2, last)]]
    d, e, f = queries[rows[min(3, last)]], queries[rows[min(4, last)]], queries[rows[last]]
    for first in range(0, _GROUP, _PANEL):
        sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zeros(_PANEL)
        for pair in range(width):
            members = load(panels, (group + first) * width + pair * _PANEL, _PANEL)
            sum_a = add_pair_products(sum_a, a[pair], members)
            sum_b = add_pair_products(sum_b, b[pair], members)
            sum_c = add_pair_products(sum_c, c[pair], members)
            sum_d = add_pair_products(sum_d, d[pair], members)
            sum_e = add_pair_products(sum_e, e[pair], members)
            sum_f = add_pair_products(sum_f, f[pair], members)
        store(sums, first, sum_a)
        store(sums, first + _GROUP, sum_b)
        store(sums, first + 2 * _GROUP, sum_c)
        store(sums, first + 3 * _GROUP, sum_d)
        store(sums, first + 4 * _GROUP, sum_e)
        store(sums, first + 5 * _GROUP, sum_f)


@subroutine
def _shorten(lists: Array, states: Array, row: int, k: int) -> None:
    end = states[row, 0]
    states[row, 0], states[row, 1] = k, keep_lowest(lists[0, row, :end], lists[1, row, :end], k)


@kernel
def _scan(
    cells: CellVectors,
    queries: Array,
    visits: Array,
    visitors: Array,
    k: int,
    sums: Array,
    lists: Array,
    states: Array,
) -> None:
    """Add to each query's `lists` of costs and members. Its state is their length and a limit."""
    starts, members, panels = cells
    for cell in range(len(starts) - 1):
        for group in range(starts[cell], starts[cell + 1], _GROUP):
            for first in range(visits[cell], visits[cell + 1], 6):
                rows = visitors[first : min(first + 6, visits[cell + 1])]
                _multiply_six(queries, rows, panels, group, sums)
                for place, row in enumerate(rows):
                    passed = integers_below(load(sums, place * _GROUP, _GROUP), states[row, 1])
                    while passed:
                        lane, end = np.int64(trailing_zeros(passed)), states[row, 0]
                        lists[0, row, end] = sums[place, lane]
                        lists[1, row, end] = members[group + lane]
                        states[row, 0], passed = end + 1, passed & (passed - np.uint64(1))
                    if states[row, 0] > 2 * k:
                        _shorten(lists, states, row, k)
    for row in range(len(states)):
        if states[row, 0] > k:
            _shorten(lists, states, row, k)
