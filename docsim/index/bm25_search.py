"""Search by Okapi BM25, alone or fused with the cosine of embeddings.

A query term that a document holds c times, and that d of the n documents hold, adds

    ln(1 + (n - d + 0.5) / (d + 0.5)) * c / (c + k1 * (1 - b + b * length / mean length))

as in Lucene and bm25s. That weight is stored with each posting, so a score is a plain sum.
Fusion takes a weighted mean of both scores, each as a z-score over the corpus.

Without fusion, the exact top k is pruned by upper bounds. A query's rare terms are added up over
their postings. Its common terms weigh little, but would be most of the work. So each of their
weights is also kept rounded up to a byte, as its ceiling. A scan of the ceilings bounds every
score, and the true weights are looked up only where the bound reaches the top k.
"""

from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.lazy import lazy
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.core.topk import TopK, push
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.index.searchers import SearchPlan, best_positions
from docsim.index.vector_search import VectorSearch
from docsim.lsh.projection import Directions
from docsim.neighbors.postings import PANEL, InvertedIndex
from docsim.neighbors.space import ArrayStore
from docsim.text.tokens import tokenize
from docsim.vectors.counts import Counts, Vocabulary
from docsim.vectors.language import STEMMER_VERSION, count_stems, hash_stems
from docsim.vectors.state import State
from docsim.vectors.weights import bm25_frequency_weights, bm25_saturation, z_scores

# The weight of BM25 in fusion, where the cosine's is 1. A sentence encoder is more reliable.
_WEIGHT_BESIDE_WORD_VECTORS, _WEIGHT_BESIDE_OWN_EMBEDDINGS = 1.0, 0.4
_QUERIES_PER_TASK, _SCORES_PER_TASK = 64, 1 << 21
_CACHED_ROWS = 2048

_STEP = 1 / 120  # the unit of a ceiling. A common term weighs under ln 8, which is 250 steps.
_ROUNDING = 1.001  # allows for the rounding error of a float32 sum
_BLOCK = 32 * PANEL  # documents whose bounds stay in the processor's cache


class _Stems(NamedTuple):
    """The documents' stems, and each one's BM25 weight in each document that holds it."""

    vocabulary: Vocabulary
    ceilings: Array  # see `_common_ceilings`
    postings: InvertedIndex


class Bm25Search(VectorSearch):
    """The `IndexSearcher` of BM25. The inherited vectors hold only the embeddings, if any."""

    def prepare(self) -> None:
        _ = self.fitted, self._stems

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking:
        terms, vectors = self._terms_of(queries.texts), self._vectors_of(queries)
        stems, documents = self._stems, self.fitted[1].size
        k = min(k, documents if plan.among is None else len(plan.among))
        positions, similarity = np.empty((terms.size, k), np.int64), np.empty((terms.size, k))

        def rank(batch: slice) -> None:
            if self.method.dense or plan.among is not None:
                scores = self._scores(terms.take(batch), vectors[batch])
                positions[batch] = [best_positions(row, k, plan.among) for row in scores]
                similarity[batch] = np.take_along_axis(scores, positions[batch], axis=1)
            else:
                offsets = terms.indptr[batch.start : batch.stop + 1]
                positions[batch], similarity[batch] = _top_documents(
                    stems.postings, stems.ceilings, offsets, terms.indices, documents, k
                )

        self._in_batches(rank, terms.size)
        known = (np.diff(terms.indptr) > 0) | vectors.any(axis=1)
        return Ranking(positions, similarity, None, known, "exact")

    def similarities(self, queries: Queries, positions: Array) -> Array:
        terms, vectors = self._terms_of(queries.texts), self._vectors_of(queries)
        similarity = np.empty(positions.shape)

        def pick(batch: slice) -> None:
            scores = self._scores(terms.take(batch), vectors[batch])
            similarity[batch] = np.take_along_axis(scores, positions[batch], axis=1)

        self._in_batches(pick, terms.size)
        return similarity

    def state(self, algorithm: str) -> State:
        settings, arrays = super().state(algorithm)
        return State(settings | {"stemmer": STEMMER_VERSION}, arrays)

    @classmethod
    def from_state(cls, state: State, collection: Collection, encoder: Any) -> Self:
        search = super().from_state(state, collection, encoder)
        if state.settings["stemmer"] != STEMMER_VERSION:  # the saved stems may not be the queries'
            search._lookup = {}
        return search

    def _lookup_arrays(self, algorithm: str) -> Mapping[str, Array]:
        _ = self._stems
        return self._lookup

    @property
    def _language(self) -> str:
        assert self.representation.stem is not None
        return self.representation.stem

    @lazy
    def _stems(self) -> _Stems:
        def build() -> list[Array]:
            counts = count_stems(self.features.counts, self._language, self._threads)
            postings = InvertedIndex.build(bm25_weights(counts))
            return [counts.vocabulary.hashes, _common_ceilings(postings), *postings]

        arrays = dict(self._lookup)
        names = ["stems", "ceilings", *InvertedIndex._fields]
        hashes, ceilings, *rest = ArrayStore(arrays).part("bm25").keep_all(names, build)
        self._lookup = arrays  # only now, since other threads may be reading it
        return _Stems(Vocabulary(hashes, None), ceilings, InvertedIndex(*rest))

    def _terms_of(self, texts: pa.Array) -> Rows:
        """Return each query's known stems, as sparse rows of ones.

        A repeated stem is listed again. Then no product is rounded, and all processors agree.
        """
        stems, stop_words = self._stems, set(self.representation.stop_list.words)
        tokens = tokenize(texts, self.representation.rules)
        lists = [
            [word for word in tokens.words(row) if word not in stop_words]
            for row in range(len(texts))
        ]
        columns = stems.vocabulary.find(hash_stems(list(chain(*lists)), self._language))
        owners = np.arange(len(lists)).repeat(list(map(len, lists)))[columns >= 0]
        columns = columns[columns >= 0]
        columns = columns[np.lexsort((columns, owners))]  # so that word order changes no rounding
        offsets = np.searchsorted(owners, np.arange(len(lists) + 1))
        return Rows.from_sparse(
            offsets, columns, np.ones(len(columns)), len(stems.vocabulary.hashes)
        )

    def _vectors_of(self, queries: Queries) -> Array:
        if not self.method.dense:
            return np.empty((len(queries.texts), 0), np.float32)
        features = self._features_of(queries)
        return self.fitted[0].transform_features(features, threads=self._threads).dense

    def _scores(self, terms: Rows, vectors: Array) -> Array:
        """Return the BM25 or fused scores, in shape (queries, documents)."""
        documents = self.fitted[1]
        sums = np.zeros((terms.size, documents.size + -documents.size % PANEL), np.float32)
        self._stems.postings.add_dot_products(terms, sums)
        bm25 = sums[:, : documents.size]
        if not self.method.dense:
            return bm25
        has_own = self.representation.has_own_embeddings
        weight = _WEIGHT_BESIDE_OWN_EMBEDDINGS if has_own else _WEIGHT_BESIDE_WORD_VECTORS
        cosines = _cosines(vectors, documents.dense)
        fused: Array = (weight * z_scores(bm25) + z_scores(cosines)) / (weight + 1)
        return fused

    def _in_batches(self, work: Callable[[slice], None], queries: int) -> None:
        if documents := self.fitted[1].size:
            batches = slices(queries, min(_QUERIES_PER_TASK, 1 + _SCORES_PER_TASK // documents))
            threads = self._threads if len(batches) > 1 else 1  # a pool costs more than one query
            with stage("Searching", queries) as advance:
                for batch, _ in zip(batches, ordered_map(work, batches, threads), strict=True):
                    advance(batch.stop - batch.start)


def bm25_weights(counts: Counts) -> Rows:
    """Return each term's BM25 weight in each document that holds it."""
    rows, frequencies = counts.rows, counts.document_frequencies()
    if not len(rows.values):
        return rows
    idf = bm25_frequency_weights(frequencies, rows.size).astype(np.float32)
    saturation = bm25_saturation(rows).astype(np.float32)
    weights = rows.values / (rows.values + saturation.repeat(np.diff(rows.indptr)))
    weights *= idf[rows.indices]
    return rows._replace(values=weights)


def _cosines(queries: Array, documents: Array) -> Array:
    """Return all dot products. Unlike a matrix product, it rounds alike in any batch."""
    cosines, directions = np.empty((len(queries), len(documents)), np.float32), Directions(queries)
    for rows in slices(len(documents), _CACHED_ROWS):
        cosines[:, rows] = directions.project(documents[rows]).T
    return cosines


def _common_ceilings(postings: InvertedIndex) -> Array:
    """Round up the common terms' weights to whole steps, in shape (terms, panels, `PANEL`).

    `postings` must come straight from `InvertedIndex.build`.
    """
    panels, terms, _ = postings.panels.shape
    ceilings = np.empty((terms, panels, PANEL), np.uint8)
    for term in range(terms):
        steps = np.ceil(postings.panels[:, term] / _STEP)
        assert steps.max() < 256
        ceilings[term] = steps
    return ceilings


def _top_documents(
    postings: InvertedIndex, ceilings: Array, offsets: Array, terms: Array, documents: int, k: int
) -> tuple[Array, Array]:
    """Return the positions and scores of each query's `k` best, the earlier first on a tie.

    Query `q` is `terms[offsets[q]:offsets[q + 1]]`. `k` is from 1 to the number of `documents`.
    """
    best = TopK(len(offsets) - 1, k, worst=np.float32(1), missing=documents)
    positions, costs = best.positions, best.costs
    sums = np.zeros(documents + -documents % PANEL, np.float32)
    commons, steps = np.empty(offsets[-1] - offsets[0], np.int64), np.empty(_BLOCK, np.int32)
    _search(postings, ceilings, offsets, terms, documents, sums, commons, steps, positions, costs)
    positions, costs = best.sorted()
    return positions, -costs


@kernel
def _search(
    postings: InvertedIndex,
    ceilings: Array,
    offsets: Array,
    terms: Array,
    documents: int,
    sums: Array,
    commons: Array,
    steps: Array,
    positions: Array,
    costs: Array,
) -> None:
    """Push the negated scores onto each query's heap. `sums`, `commons` and `steps` are scratch."""
    _, starts, rows, values, slots, panels = postings
    width = len(ceilings) // len(sums)
    for query in range(len(costs)):
        count = 0
        for term in terms[offsets[query] : offsets[query + 1]]:
            if slots[term] >= 0:
                commons[count] = slots[term]
                count += 1
            for posting in range(np.uint64(starts[term]), np.uint64(starts[term + 1])):
                sums[rows[posting]] += values[posting]
        heap, owners, slots_of_query = costs[query], positions[query], commons[:count]
        for block in range(0, documents, _BLOCK):
            size = min(_BLOCK, len(sums) - block)
            steps[:] = 0
            for slot in slots_of_query:
                start = np.uint64(slot * len(sums) + block)
                for lane in range(np.uint64(size)):
                    steps[lane] += ceilings[start + lane]
            for first in range(block, block + size, PANEL):
                least, passing = np.float32(-heap[0] / _ROUNDING), 0
                for row in range(first, first + PANEL):
                    passing += int(_bound(sums, steps, row, block) > least)
                for row in range(first, min(first + PANEL, documents) if passing else first):
                    if _bound(sums, steps, row, block) > least:
                        place = first * width + row - first
                        score = _add_common(sums[row], panels, place, slots_of_query)
                        if -score < heap[0]:  # on a tie, the earlier document stays
                            push(heap, owners, -score, row)
        sums[:] = 0


@subroutine
def _bound(sums: Array, steps: Array, row: int, block: int) -> np.float32:
    """Return an upper bound of a document's score: its rare terms plus the ceilings."""
    more = np.float32(_STEP) * np.float32(steps[np.uint64(row - block)])
    return np.float32(sums[np.uint64(row)] + more)


@subroutine
def _add_common(score: np.float32, panels: Array, place: int, slots: Array) -> np.float32:
    """Add a document's exact weights of the common terms in `slots` to its score."""
    for slot in slots:
        score += panels[np.uint64(place + slot * PANEL)]
    return score
