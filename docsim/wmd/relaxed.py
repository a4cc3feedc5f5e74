"""The relaxed WMD: a rough lower bound from queries to every text, in linear time.

Of the weight that a text does not share with the query, each word goes to the nearest other word of
the query. Queries share many words, so one table of coarse costs serves a whole group of them.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.core.resources import ordered_map, slices
from docsim.wmd.bags import Bags, Entries
from docsim.wmd.costs import cost_table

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
