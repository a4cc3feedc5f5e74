"""The texts nearest to one query, with as few solves as lower bounds allow.

The most promising texts go first, which gives a k-th best. Of the others, only those whose rough
bound is within it get costs, and only those whose dual bound is within it are solved.

The relaxed WMD: a rough lower bound from queries to every text, in linear time.

Of the weight that a text does not share with the query, each word goes to the nearest other word of
the query. Queries share many words, so one table of coarse costs serves a whole group of them.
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


class _Block(NamedTuple):
    """Some texts, with each word as the row of a table whose columns are the query's words."""

    rows: Array
    offsets: Array
    words: Array
    masses: Array
    columns: Array  # by row of the table: where the query has the same word, or -1
    table: Array


class Searcher:
    """Searches some texts for some queries. It holds scratch, so a thread needs its own."""

    def __init__(self, texts: Bags, queries: Bags, shared: Array) -> None:
        """`shared` is the texts' word for each word of the queries, or -1."""
        self._texts, self._queries, self._shared = texts, queries, shared
        self._scratch = allocate_nodes(MAX_WORDS, MAX_WORDS)
        # By word of the texts, and all -1 between blocks. The last is for words that they lack.
        self._table_rows = np.full(len(texts.entries.vectors) + 1, -1, np.int32)

    def nearest(
        self, query: int, rows: Array, k: int, rough: Array | None
    ) -> tuple[Array, Array, int]:
        """The best `k` of some measurable rows, their totals, and how many solves gave up.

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
        """Each row's total, or a lower bound that is over the last of `best`, which is updated."""
        words, masses = self._queries.bag(query)
        totals, heap = np.zeros(len(rows), np.int64), (best.costs[0], best.positions[0])
        offsets = offsets_from_sizes(self._texts.sizes[rows])
        for part in slices_by_weight(offsets, 1 + TABLE_CELLS // (len(words) + WIDTH)):
            block, bounds = self._tabulate(words, rows[part]), totals[part]
            _bound_and_solve(
                block, masses, np.arange(len(bounds)), *self._scratch, _BOUND_ONLY, *heap, bounds
            )
            order = np.argsort(bounds, kind="stable")
            _bound_and_solve(
                block, masses, order, *self._scratch, simplex.PIVOTS_PER_WORD, *heap, bounds
            )
        return totals

    def _tabulate(self, asked: Array, rows: Array) -> _Block:
        texts, sizes = self._texts.entries, self._texts.sizes[rows]
        entries = expand_ranges(texts.offsets[rows], sizes)
        words = texts.words[entries]
        # Of each word's entries, whichever is written last stands for it: no need to sort.
        self._table_rows[words] = places = np.arange(len(words))
        distinct = words[self._table_rows[words] == places]
        self._table_rows[distinct] = places[: len(distinct)]
        columns = np.full(len(distinct) + 1, -1)
        columns[self._table_rows[self._shared[asked]]] = np.arange(len(asked))
        words, self._table_rows[distinct] = self._table_rows[words], -1
        # A read-only `asked` would compile the kernel a second time.
        table = cost_table(texts.vectors, distinct, self._queries.entries.vectors, asked.copy())
        return _Block(
            rows, offsets_from_sizes(sizes), words, texts.masses[entries], columns, table.ravel()
        )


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
    """Bound, and unless told otherwise solve, the texts that may still be among the `best`."""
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


TABLE_BYTES = 1 << 27
_DROPPED_BITS, _FARTHEST = 16, 255  # a cost rounded down to a byte is still a bound
_TILE_ROWS, _TILE_COLUMNS = 1536, 128


def group_queries(texts: Bags, queries: Bags) -> Iterator[slice]:
    """Runs of queries whose words fit in one table; a query that does not fit stands alone."""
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
    """The coarse cost between each word of a group of queries and each word of the texts."""

    def __init__(
        self, texts: Bags, queries: Bags, shared: Array, group: slice, threads: int | None
    ) -> None:
        """`shared` is the texts' word for each word of the queries, or -1."""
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
        """A lower bound on the total of each of some texts."""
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
