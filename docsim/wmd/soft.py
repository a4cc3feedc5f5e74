"""Soft matching: scoring candidates by how well they cover a short query's words.

Word Mover's Distance must reach every word of the longer text. This matches in one direction:

1. A query word's count in a document is the sum of its `soft_match` with the document's words.
   It is saturated and weighted by IDF as in BM25.
2. That score and the first method's are added as z-scores, and the sum is standardised again.
3. Each candidate gains a share of the mean score of the candidates most like it, by TF-IDF, since
   documents that resemble each other tend to answer the same query.
"""

from typing import Any

import numpy as np

from docsim.core.arrays import Array, Rows, offsets_from_sizes, read_only
from docsim.core.kernels.jit import kernel
from docsim.core.kernels.lanes import add_scaled, load, store, zeros
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.core.topk import insert_sorted
from docsim.io import take
from docsim.lsh.inputs import as_rows
from docsim.vectors.counts import Counts
from docsim.vectors.weights import (
    bm25_frequency_weights,
    bm25_saturation,
    inverse_frequencies,
    make_unit,
    weigh,
    z_scores,
)
from docsim.vectors.words import WordVectors
from docsim.wmd.costs import UNIT_COST, WIDTH, cost_table

_UNRELATED = 0.3  # the cosine up to which two words do not match at all
_PEERS, _PEER_SHARE = 5, 0.7
_QUERIES_PER_TASK = 16
_BLOCK = 64  # the candidates whose similarities to another are summed side by side


def soft_match(cosines: Array) -> Array:
    """Return how far words with these cosines count as each other, from 0 to 1."""
    return np.asarray((np.maximum(cosines - _UNRELATED, 0) / (1 - _UNRELATED)) ** 2)


class SoftMatcher:
    """Scores candidates from a corpus. Word vectors are looked up as candidates need them."""

    def __init__(self, counts: Counts, table: WordVectors, threads: int | None) -> None:
        self._counts, self._table, self._threads = counts, table, threads
        rows = counts.rows
        self._frequencies = np.append(counts.document_frequencies(), 0)  # the last for other words
        idf = inverse_frequencies(self._frequencies[:-1], rows.size)
        self._weights = as_rows(weigh(rows, idf, sublinear=True, threads=threads))
        self._saturation = bm25_saturation(rows)
        self._vectors = np.zeros((rows.columns, table.dimensions), np.float32)
        self._is_looked_up = np.zeros(rows.columns, bool)

    def __reduce__(self) -> tuple[Any, ...]:
        return SoftMatcher, (self._counts, self._table, self._threads)

    def scores(self, queries: Counts, candidates: Array, first_scores: Array) -> Array:
        """Score each query's row of `candidates`, to which a first method gave `first_scores`."""
        vectors = read_only(make_unit(self._table.lookup(queries.vocabulary.words)[0]))
        columns = self._counts.vocabulary.find(queries.vocabulary.hashes)
        idf = bm25_frequency_weights(self._frequencies[columns], self._counts.rows.size)
        starts, words, repeats, *_ = queries.rows
        scores = np.zeros(candidates.shape)

        def work(task: slice) -> None:
            rows = candidates[task]
            covered, cosines = np.zeros(rows.shape), np.zeros((*rows.shape, _PEERS), np.float32)
            peers = np.zeros(cosines.shape, np.int64)
            for place, query in enumerate(range(task.start, task.stop)):
                weights, counts, used = self._gather(rows[place])
                _find_peers(weights, *_scratch(len(used)), cosines[place], peers[place])
                own = slice(starts[query], starts[query + 1])
                matches = self._count(weights, counts, used, vectors, words[own], columns)
                matches /= matches + self._saturation[rows[place], None]
                covered[place] = (matches * (idf[words[own]] * repeats[own])).sum(axis=1)
            fused = z_scores(z_scores(covered) + z_scores(first_scores[task]))
            shares = cosines.astype(np.float64) ** 2
            theirs = fused[np.arange(len(rows))[:, None, None], peers]
            mean = (shares * theirs).sum(axis=2) / np.maximum(shares.sum(axis=2), 1e-30)
            scores[task] = fused + _PEER_SHARE * mean

        tasks = slices(len(candidates), _QUERIES_PER_TASK) if candidates.size else []
        threads = self._threads if len(tasks) > 1 else 1  # a pool costs more than one query
        with stage("Matching words", len(candidates)) as advance:
            for task, _ in zip(tasks, ordered_map(work, tasks, threads), strict=True):
                advance(task.stop - task.start)
        return scores

    def _gather(self, rows: Array) -> tuple[Rows, Array, Array]:
        """Return some documents' TF-IDF rows and counts over their own words, and those words."""
        every = self._weights
        offsets = offsets_from_sizes(every.indptr[rows + 1] - every.indptr[rows])
        size, slots = offsets[-1], np.zeros(every.columns, np.int32)
        some = Rows.from_sparse(offsets, np.empty(size, np.int32), np.empty(size, np.float32), 0)
        counts, used = np.empty(size, np.float32), np.empty(size, np.int32)
        all_counts = read_only(self._counts.rows.values)
        used = used[: _renumber(every, all_counts, rows.copy(), slots, some, counts, used)]
        if len(new := used[~self._is_looked_up[used]]):
            words = take(self._counts.vocabulary.words, new.astype(np.int64))
            self._vectors[new] = make_unit(self._table.lookup(words)[0])
            self._is_looked_up[new] = True  # only now, since other threads may be reading
        return some, counts, used

    def _count(
        self, some: Rows, counts: Array, used: Array, vectors: Array, words: Array, columns: Array
    ) -> Array:
        """Return the soft count of each of a query's `words` in each gathered document."""
        parts = [np.empty((some.size, 0), np.float32)]
        for part in slices(len(words), WIDTH):
            asked, sums = words[part].copy(), np.empty((some.size, WIDTH), np.float32)
            costs = cost_table(read_only(self._vectors), used, vectors, asked).ravel()
            _add_matches(some, counts, used, columns[asked], costs, costs.view(np.float32), sums)
            parts.append(sums[:, : len(asked)])
        return np.hstack(parts).astype(np.float64)


def _scratch(words: int) -> tuple[Array, Array]:
    return np.zeros(words * _BLOCK, np.float32), np.empty(_BLOCK, np.float32)


@kernel
def _renumber(
    every: Rows,
    all_counts: Array,
    rows: Array,
    slots: Array,
    some: Rows,
    counts: Array,
    used: Array,
) -> int:
    """Copy `rows`, with their words numbered in order of appearance. Returns how many there are."""
    place = distinct = 0
    for row in rows:
        for entry in range(np.uint64(every.indptr[row]), np.uint64(every.indptr[row + 1])):
            word = np.uint32(every.indices[entry])
            slot, used[np.uint64(distinct)] = slots[word], word
            distinct += slot == 0
            slots[word] = slot = slot if slot else distinct
            at = np.uint64(place)
            some.indices[at], some.values[at] = slot - 1, every.values[entry]
            counts[at] = all_counts[entry]
            place += 1
    return distinct


@kernel
def _add_matches(
    some: Rows, counts: Array, used: Array, asked: Array, costs: Array, matches: Array, sums: Array
) -> None:
    """Turn `costs` into `matches` as `soft_match` does, and add them up for each document."""
    for cell in range(len(costs)):
        chord = np.float32(costs[cell]) * np.float32(1 / UNIT_COST)
        match = np.float32(1) - chord * chord * np.float32(0.5 / (1 - _UNRELATED))
        matches[cell] = match * match if match > 0 else np.float32(0)
    for word in range(len(used)):
        for lane in range(len(asked)):
            if used[word] == asked[lane]:  # even a word without a vector matches itself
                matches[word * WIDTH + lane] = 1
    for row in range(len(sums)):
        total = zeros(WIDTH)
        for entry in range(np.uint64(some.indptr[row]), np.uint64(some.indptr[row + 1])):
            lanes = load(matches, some.indices[entry] * WIDTH, WIDTH)
            total = add_scaled(total, counts[entry], lanes)
        store(sums, row * WIDTH, total)


@kernel
def _find_peers(some: Rows, panel: Array, dots: Array, cosines: Array, peers: Array) -> None:
    """List each row's nearest other rows, with their cosines. `panel` is scratch, and all zeros."""
    indptr, indices, values, _, _ = some
    for first in range(0, len(peers), _BLOCK):
        block = range(first, min(first + _BLOCK, len(peers)))
        for row in block:
            for entry in range(indptr[row], indptr[row + 1]):
                panel[indices[entry] * _BLOCK + row - first] = values[entry]
        for row in range(len(peers)):
            total = zeros(_BLOCK)
            for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
                lanes = load(panel, indices[entry] * _BLOCK, _BLOCK)
                total = add_scaled(total, values[entry], lanes)
            store(dots, 0, total)
            for other in block:
                if other != row and dots[other - first] > cosines[row, _PEERS - 1]:
                    insert_sorted(cosines[row], peers[row], dots[other - first], other)
        panel[:] = 0
