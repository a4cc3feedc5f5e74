"""The texts nearest to one query, with as few solves as lower bounds allow.

The most promising texts go first, which gives a k-th best. Of the others, only those whose rough
bound is within it get costs, and only those whose dual bound is within it are solved.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes, slices_by_weight
from docsim.core.kernels.jit import kernel
from docsim.core.topk import TopK, push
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
