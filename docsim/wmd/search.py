"""The texts nearest to a query, with as few exact solves as lower bounds allow.

The most promising texts are solved first, which gives a k-th best total. Of the others, only those
whose relaxed bound is within it get a cost table, and only those whose dual bound is within it are
solved.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes, slices_by_weight
from docsim.core.kernels.jit import kernel
from docsim.core.resources import ordered_map, slices
from docsim.core.topk import TopK, push
from docsim.methods import MAX_WORDS
from docsim.wmd import simplex
from docsim.wmd.bags import Bags, Entries
from docsim.wmd.costs import WIDTH, cost_table, padded
from docsim.wmd.simplex import GAVE_UP, NO_LIMIT, allocate_nodes, lower_bound, solve

TABLE_CELLS = 1 << 22
_FIRST_ROUND = 2  # times k
_BOUND_ONLY = -1

TABLE_BYTES = 1 << 27
_DROPPED_BITS, _FARTHEST = 16, 255  # a cost rounded down to a byte is still a bound
_TILE_ROWS, _TILE_COLUMNS = 1536, 128


class _Block(NamedTuple):
    """A block of texts with a cost table: a row for each of their words, a column a query word."""

    rows: Array
    offsets: Array
    words: Array
    masses: Array
    columns: Array  # by row of the table: where the query has the same word, or -1
    table: Array


class Searcher:
    """A top-k search by WMD. It holds scratch arrays, so each thread needs its own.

    `shared` maps each word of the queries' vocabulary to its number in the texts', or to -1.
    """

    def __init__(self, texts: Bags, queries: Bags, shared: Array) -> None:
        self._texts, self._queries, self._shared = texts, queries, shared
        self._scratch = allocate_nodes(MAX_WORDS, MAX_WORDS)
        # Each word's row in the current table, or -1. The last entry is for words that texts lack.
        self._table_rows = np.full(len(texts.entries.vectors) + 1, -1, np.int32)

    def nearest(
        self, query: int, rows: Array, k: int, rough: Array | None
    ) -> tuple[Array, Array, int]:
        """Return the best `k` of the measurable `rows`, their totals, and how many solves failed.

        Without `rough` bounds, the rows should come with the most promising first.
        """
        first = np.arange(min(_FIRST_ROUND * k, len(rows)))
        totals = np.zeros(len(rows), np.int64) if rough is None else rough
        if rough is not None:
            first = np.argpartition(rough, first[-1])[first]
        missing = len(self._texts.sizes)
        best = TopK(1, k, worst=np.int64(NO_LIMIT), missing=missing)
        totals[first] = self._measure(query, rows[first], best)
        is_open = totals <= best.costs[0, 0]
        is_open[first] = False
        if len(rest := np.flatnonzero(is_open)):
            rest = rest[np.argsort(totals[rest])]
            totals[rest] = self._measure(query, rows[rest], best)
        found, found_totals = best.sorted()
        is_filled = found != missing
        return found[is_filled], found_totals[is_filled], int(np.count_nonzero(totals == GAVE_UP))

    def _measure(self, query: int, rows: Array, best: TopK) -> Array:
        """Return each row's total, or a lower bound over the k-th best, and update `best`."""
        words, masses = self._queries.bag(query)
        totals, heap = np.zeros(len(rows), np.int64), (best.costs[0], best.positions[0])
        offsets = offsets_from_sizes(self._texts.sizes[rows])
        pivots = simplex.PIVOTS_PER_WORD
        for part in slices_by_weight(offsets, 1 + TABLE_CELLS // (len(words) + WIDTH)):
            block, bounds = self._tabulate(words, rows[part]), totals[part]
            order = np.arange(len(bounds))
            _bound_and_solve(block, masses, order, *self._scratch, _BOUND_ONLY, *heap, bounds)
            order = np.argsort(bounds, kind="stable")
            _bound_and_solve(block, masses, order, *self._scratch, pivots, *heap, bounds)
        return totals

    def _tabulate(self, asked: Array, rows: Array) -> _Block:
        """Build the cost table between the words `asked` and the words of the texts in `rows`."""
        texts, sizes = self._texts.entries, self._texts.sizes[rows]
        entries = expand_ranges(texts.offsets[rows], sizes)
        words = texts.words[entries]
        # Find the distinct words without sorting: each keeps the entry that is written last.
        self._table_rows[words] = places = np.arange(len(words))
        distinct = words[self._table_rows[words] == places]
        self._table_rows[distinct] = places[: len(distinct)]
        columns = np.full(len(distinct) + 1, -1)
        columns[self._table_rows[self._shared[asked]]] = np.arange(len(asked))
        words, self._table_rows[distinct] = self._table_rows[words], -1
        # A read-only `asked` would compile the kernel a second time.
        table = cost_table(texts.vectors, distinct, self._queries.entries.vectors, asked.copy())
        offsets = offsets_from_sizes(sizes)
        return _Block(rows, offsets, words, texts.masses[entries], columns, table.ravel())


@kernel
def _bound_and_solve(
    block: _Block,
    wanted: Array,
    order: Array,
    nodes: Array,
    prices: Array,
    pivots: int,
    best: Array,
    best_rows: Array,
    totals: Array,
) -> None:
    """Bound each text that may enter the heap `best`, and solve it unless given `_BOUND_ONLY`."""
    rows, offsets, words, masses, columns, table = block
    sinks, width = len(wanted), padded(len(wanted))
    for text in order:
        if totals[text] > best[0]:
            continue
        for sink in range(sinks):
            nodes[sink].mass = wanted[sink]
        sources = 0
        for entry in range(offsets[text], offsets[text + 1]):
            word, mass = words[entry], masses[entry]
            if columns[word] >= 0:
                common = min(mass, wanted[columns[word]])
                mass -= common
                nodes[columns[word]].mass -= common
            nodes[width + sources].start, nodes[width + sources].mass = word * width, mass
            sources += mass > 0
        totals[text] = lower_bound(table, sources, sinks, nodes, prices, best[0])
        if pivots == _BOUND_ONLY:
            continue
        totals[text] = total = solve(table, sources, sinks, nodes, prices, pivots)
        if total != GAVE_UP:
            push(best, best_rows, total, rows[text])


def group_queries(texts: Bags, queries: Bags) -> Iterator[slice]:
    """Yield runs of queries whose words fit in one table. A larger query is a run of its own."""
    room = TABLE_BYTES // max(len(texts.entries.vectors), 1)
    start, words = 0, set[int]()
    for query in np.flatnonzero(queries.is_measurable).tolist():
        own = set(queries.bag(query)[0].tolist())
        if words and len(words) + len(own - words) > room:
            yield slice(start, query)
            start, words = query, set()
        words |= own
    yield slice(start, len(queries.sizes))


class RelaxedBounds:
    """The relaxed WMD: a rough lower bound from a group of queries to every text, in linear time.

    Of the weight that a text does not share with the query, each word moves to the nearest other
    word of the query. Queries share many words, so one table of coarse costs serves the group.
    `shared` maps each word of the queries' vocabulary to its number in the texts', or to -1.
    """

    def __init__(
        self, texts: Bags, queries: Bags, shared: Array, group: slice, threads: int | None
    ) -> None:
        self._texts, self._queries, self._shared = texts.entries, queries, shared
        is_wanted = np.zeros(len(shared), bool)
        for query in np.flatnonzero(queries.is_measurable[group]):
            is_wanted[queries.bag(group.start + query)[0]] = True
        asked = np.flatnonzero(is_wanted).astype(np.int32)
        known = np.arange(len(texts.entries.vectors), dtype=np.int32)
        self._rows = np.cumsum(is_wanted) - 1
        self._table = np.empty((len(asked), len(known)), np.uint8)

        def fill(tile: tuple[slice, slice]) -> None:
            rows, columns = tile
            costs = cost_table(
                texts.entries.vectors, known[rows], queries.entries.vectors, asked[columns]
            )
            coarse = np.minimum(costs >> _DROPPED_BITS, _FARTHEST).astype(np.uint8)
            self._table[columns, rows] = coarse.T[: columns.stop - columns.start]

        tiles = product(slices(len(known), _TILE_ROWS), slices(len(asked), _TILE_COLUMNS))
        for _ in ordered_map(fill, tiles, threads if len(known) > 2 * _TILE_ROWS else 1):
            pass
        in_both = np.flatnonzero(shared[asked] >= 0)
        self._table[in_both, shared[asked[in_both]]] = _FARTHEST

    def bounds(self, query: int, rows: Array) -> Array:
        """Return a lower bound on the total from a query to each text in `rows`."""
        words, masses = self._queries.bag(query)
        nearest = self._table[self._rows[words]].min(axis=0)
        held = np.zeros(len(nearest) + 1, np.int64)  # the last is for words that the texts lack
        held[self._shared[words]] = masses
        totals = np.empty(len(rows), np.int64)
        _send_to_nearest(self._texts, rows, held, nearest, totals)
        return totals


@kernel
def _send_to_nearest(
    texts: Entries, rows: Array, held: Array, nearest: Array, totals: Array
) -> None:
    offsets, words, masses, _ = texts
    for place in range(len(rows)):
        # Summing in memory keeps the compiler from gather instructions, which are slower here.
        totals[place] = 0
        for entry in range(np.uint64(offsets[rows[place]]), np.uint64(offsets[rows[place] + 1])):
            word = np.uint32(words[entry])
            totals[place] += max(masses[entry] - held[word], 0) * nearest[word]
        totals[place] <<= _DROPPED_BITS
