"""The texts nearest to one query, with as few solves as lower bounds allow.

The most promising texts go first, which gives a k-th best. Of the others, only those whose rough
bound is within it get costs, and only those whose dual bound is within it are solved.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes, slices_by_weight
from docsim.core.kernels.jit import kernel
from docsim.reranking import MAX_WORDS
from docsim.wmd import simplex
from docsim.wmd.bags import Bags
from docsim.wmd.costs import cost_table, padded
from docsim.wmd.integers import WIDTH
from docsim.wmd.problem import NO_LIMIT, allocate_nodes, lower_bound
from docsim.wmd.simplex import GAVE_UP, solve

TABLE_CELLS = 1 << 22
_FIRST_ROUND = 2  # times k
_BOUND_ONLY = -1


class _Block(NamedTuple):
    """Some texts, with each word as the row of a table whose columns are the query's words."""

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
        best = np.full(k, NO_LIMIT)
        totals[first] = self._measure(query, rows[first], best)
        is_open = totals <= best[-1]
        is_open[first] = False
        if len(rest := np.flatnonzero(is_open)):
            rest = rest[np.argsort(totals[rest])]
            totals[rest] = self._measure(query, rows[rest], best)
        found = np.flatnonzero((totals <= best[-1]) & (totals != GAVE_UP))
        found = found[np.lexsort((rows[found], totals[found]))[:k]]
        return rows[found], totals[found], int(np.count_nonzero(totals == GAVE_UP))

    def _measure(self, query: int, rows: Array, best: Array) -> Array:
        """Each row's total, or a lower bound that is over the last of `best`, which is updated."""
        words, masses = self._queries.bag(query)
        totals = np.zeros(len(rows), np.int64)
        offsets = offsets_from_sizes(self._texts.sizes[rows])
        for part in slices_by_weight(offsets, 1 + TABLE_CELLS // (len(words) + WIDTH)):
            block, bounds = self._tabulate(words, rows[part]), totals[part]
            _bound_and_solve(
                block, masses, np.arange(len(bounds)), *self._scratch, _BOUND_ONLY, best, bounds
            )
            order = np.argsort(bounds, kind="stable")
            _bound_and_solve(
                block, masses, order, *self._scratch, simplex.PIVOTS_PER_WORD, best, bounds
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
            offsets_from_sizes(sizes), words, texts.masses[entries], columns, table.ravel()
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
    totals: Array,
) -> None:
    """Bound, and unless told otherwise solve, the texts that may still be among the `best`."""
    offsets, words, masses, columns, table = block
    sinks, width = len(wanted), padded(len(wanted))
    for text in order:
        if totals[text] > best[-1]:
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
        totals[text] = lower_bound(table, sources, sinks, nodes, prices, best[-1])
        if pivots == _BOUND_ONLY:
            continue
        totals[text] = total = solve(table, sources, sinks, nodes, prices, pivots)
        if total != GAVE_UP and total < best[-1]:
            rank = len(best) - 1
            while rank and best[rank - 1] > total:
                best[rank] = best[rank - 1]
                rank -= 1
            best[rank] = total
