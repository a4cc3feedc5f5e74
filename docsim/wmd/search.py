"""The texts nearest to one query, with as few solves as lower bounds allow.

One table holds the cost between each word of the texts and each word of the query. Every text then
gets a rough bound, in time linear in its length. The most promising texts get a dual bound, and are
solved in its order until it passes the k-th best.
"""

from typing import NamedTuple

import numpy as np

from docsim.runtime.arrays import Array
from docsim.runtime.jit import kernel
from docsim.wmd import transport
from docsim.wmd.bags import Bags, Entries
from docsim.wmd.costs import fill_table, padded
from docsim.wmd.options import MOST_WORDS
from docsim.wmd.transport import FAR, GAVE_UP, NO_LIMIT, Workspace, lower_bound, row_floor, solve

TABLE_CELLS = 1 << 24
_FIRST_ROUND = 3  # times k: so many texts get the dual bound before there is a k-th best


class _Query(NamedTuple):
    """A query's side of the table. A slot is a row of the table."""

    masses: Array  # by column
    slots: Array  # by word of the texts, or -1
    columns: Array  # by slot: where the query has the same word, or -1
    table: Array


class Searcher:
    """Searches some texts for some queries. It holds scratch, so a thread needs its own."""

    def __init__(self, texts: Bags, queries: Bags, shared: Array, longest_query: int) -> None:
        """`shared` is the texts' word for each word of the queries, or -1."""
        self._texts, self._queries, self._shared = texts.entries, queries.entries, shared
        known, dimensions = texts.entries.vectors.shape
        self._work = Workspace.create(min(texts.sizes.max(), MOST_WORDS), longest_query)
        width = len(self._work.demand)
        self._slots = np.full(known, -1, np.int32)
        self._words = np.empty(known, np.int32)
        self._panels = np.empty(width * dimensions, np.float32)
        self._table = np.empty(min(known * width, max(TABLE_CELLS, MOST_WORDS * width)), np.int32)

    def nearest(self, query: int, rows: Array, k: int) -> tuple[Array, Array, Array]:
        """Of some measurable rows, the best `k`, their totals, and any the solver gave up on."""
        entries = slice(*self._queries.offsets[query : query + 2])
        words, masses = self._queries.words[entries].copy(), self._queries.masses[entries]
        room = len(self._table) // (len(words) + -len(words) % 16)
        best, totals, done = np.full(k, NO_LIMIT), np.empty(len(rows), np.int64), 0
        while done < len(rows):
            taken, height = _list_words(self._texts, rows[done:], room, self._slots, self._words)
            block, done = slice(done, done + taken), done + taken
            self._search(self._tabulate(words, masses, height), rows[block], best, totals[block])
            self._slots[self._words[:height]] = -1
        found = np.flatnonzero((totals <= best[-1]) & (totals != GAVE_UP))
        found = found[np.lexsort((rows[found], totals[found]))[:k]]
        return rows[found], totals[found], rows[totals == GAVE_UP]

    def _tabulate(self, words: Array, masses: Array, height: int) -> _Query:
        of_texts = self._texts.vectors, self._words, height
        fill_table(*of_texts, self._queries.vectors, words, len(words), self._panels, self._table)
        shared = self._shared[words]
        slots = np.where(shared >= 0, self._slots[shared], -1)
        columns = np.full(height + 1, -1, np.int32)
        columns[slots] = np.arange(len(words))
        return _Query(masses, self._slots, columns[:height], self._table)

    def _search(self, query: _Query, rows: Array, best: Array, totals: Array) -> None:
        """Give each row its total, or a lower bound that is over the k-th best."""
        nearest = np.empty(len(query.columns), np.int32)
        _rough_bounds(self._texts, rows, query, self._work.prices, nearest, totals)
        is_waiting = np.ones(len(rows), bool)
        first = min(_FIRST_ROUND * len(best), len(rows))
        picked = np.argpartition(totals, first - 1)[:first]
        while len(picked):
            _improve(self._texts, rows, picked, query, self._work, -1, best, totals)
            picked = picked[np.argsort(totals[picked], kind="stable")]
            paths = transport.PATHS_A_WORD
            _improve(self._texts, rows, picked, query, self._work, paths, best, totals)
            is_waiting[picked] = False
            picked = np.flatnonzero(is_waiting & (totals <= best[-1]))


@kernel
def _list_words(
    texts: Entries, rows: Array, room: int, slots: Array, words: Array
) -> tuple[int, int]:
    """Give slots to the words of as many rows as fit. Returns the numbers of rows and slots."""
    count = 0
    for place in range(len(rows)):
        start, stop = texts.offsets[rows[place]], texts.offsets[rows[place] + 1]
        if room < len(slots) and count + stop - start > room:
            return place, count
        for entry in range(np.uint64(start), np.uint64(stop)):
            word = np.uint64(texts.words[entry])
            if slots[word] < 0:
                slots[word], words[count] = count, word
                count += 1
    return len(rows), count


@kernel
def _rough_bounds(
    texts: Entries, rows: Array, query: _Query, prices: Array, nearest: Array, totals: Array
) -> None:
    """Send the weight that a text does not share with the query to the query's nearest words."""
    masses, slots, columns, table = query
    width = padded(len(masses))
    for column in range(width):
        prices[column] = 0 if column < len(masses) else -FAR
    for slot in range(len(columns)):
        column = columns[slot]
        if column >= 0:
            prices[column] = -FAR
        nearest[slot] = row_floor(table, slot * width, prices, width)
        if column >= 0:
            prices[column] = 0
    for place in range(len(rows)):
        total = 0
        for entry in range(texts.offsets[rows[place]], texts.offsets[rows[place] + 1]):
            slot = slots[texts.words[entry]]
            shared = masses[columns[slot]] if columns[slot] >= 0 else 0
            total += max(texts.masses[entry] - shared, 0) * nearest[slot]
        totals[place] = total


@kernel
def _improve(
    texts: Entries,
    rows: Array,
    picked: Array,
    query: _Query,
    work: Workspace,
    paths: int,
    best: Array,
    totals: Array,
) -> None:
    """Solve the picked rows that may still be among the `best`; with no `paths`, bound them."""
    masses, slots, columns, table = query
    sinks = len(masses)
    for place in picked:
        if totals[place] > best[-1]:
            continue
        for sink in range(sinks):
            work.demand[sink] = masses[sink]
        sources = 0
        for entry in range(texts.offsets[rows[place]], texts.offsets[rows[place] + 1]):
            slot, mass = slots[texts.words[entry]], texts.masses[entry]
            if columns[slot] >= 0:
                shared = min(mass, masses[columns[slot]])
                mass -= shared
                work.demand[columns[slot]] -= shared
            work.starts[sources], work.supply[sources] = slot * padded(sinks), mass
            sources += mass > 0
        total = lower_bound(table, sources, sinks, work)
        if paths < 0:
            totals[place] = max(totals[place], total)
            continue
        totals[place] = total = solve(table, sources, sinks, work, total, best[-1], paths)
        if 0 <= total < best[-1]:
            rank = len(best) - 1
            while rank and best[rank - 1] > total:
                best[rank] = best[rank - 1]
                rank -= 1
            best[rank] = total
