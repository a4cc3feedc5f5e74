"""Search by Okapi BM25, alone or fused with the cosine of embeddings.

A query term that a document holds c times, and that d of the n documents hold, adds

    ln(1 + (n - d + 0.5) / (d + 0.5)) * c / (c + k1 * (1 - b + b * length / mean length))

as in Lucene and bm25s. That weight is stored with each posting, so a score is a plain sum.
Fusion takes a weighted mean of both scores, each as a z-score over the corpus.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows, offsets_from_sizes
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.index.searchers import SearchPlan
from docsim.index.top_scores import common_ceilings, top_documents
from docsim.index.vector_search import VectorSearch
from docsim.lsh.projection import Directions
from docsim.neighbors.exact import below_kth_greatest
from docsim.neighbors.postings import PANEL, InvertedIndex
from docsim.neighbors.space import ArrayStore
from docsim.text.tokens import tokenize
from docsim.vectors.counts import Counts, Vocabulary
from docsim.vectors.language import STEMMER_VERSION, count_stems, hash_stems
from docsim.vectors.state import State

K1, B = 1.5, 0.75
# What BM25 weighs, where the cosine weighs 1. A sentence encoder deserves more trust.
_WEIGHT_BESIDE_WORD_VECTORS, _WEIGHT_BESIDE_OWN_EMBEDDINGS = 1.0, 0.4
_QUERIES_PER_TASK, _SCORES_PER_TASK = 64, 1 << 21
_CACHED_ROWS = 2048


class _Stems(NamedTuple):
    """The documents' stems, and each one's BM25 weight in each document that holds it."""

    vocabulary: Vocabulary
    ceilings: Array  # see `common_ceilings`
    postings: InvertedIndex


class Bm25Search(VectorSearch):
    """It keeps the features of a `VectorSearch`, whose rows are here the embeddings alone."""

    def prepare(self) -> None:
        _ = self.fitted, self._stems

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking:
        terms, vectors = self._terms_of(queries.texts), self._vectors_of(queries)
        stems, documents = self._stems, self.fitted[1].size
        k = min(k, documents)
        positions, similarity = np.empty((terms.size, k), np.int64), np.empty((terms.size, k))

        def rank(batch: slice) -> None:
            if self.method.dense:
                scores = self._scores(terms.take(batch), vectors[batch])
                positions[batch] = [_best(row, k) for row in scores]
                similarity[batch] = np.take_along_axis(scores, positions[batch], axis=1)
            else:
                offsets = terms.indptr[batch.start : batch.stop + 1]
                positions[batch], similarity[batch] = top_documents(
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

    @cached_property
    def _stems(self) -> _Stems:
        def build() -> list[Array]:
            counts = count_stems(self.features.counts, self._language, self._threads)
            postings = InvertedIndex.build(bm25_weights(counts))
            return [counts.vocabulary.hashes, common_ceilings(postings), *postings]

        self._lookup = arrays = dict(self._lookup)
        names = ["stems", "ceilings", *InvertedIndex._fields]
        hashes, ceilings, *rest = ArrayStore(arrays).part("bm25").keep_all(names, build)
        return _Stems(Vocabulary(hashes, None), ceilings, InvertedIndex(*rest))

    def _terms_of(self, texts: pa.Array) -> Rows:
        """Each query's known stems.

        A repeated one is listed again. Then no product is rounded, and all processors agree.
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
        """The similarity of some queries with every document."""
        documents = self.fitted[1]
        sums = np.zeros((terms.size, documents.size + -documents.size % PANEL), np.float32)
        self._stems.postings.add_dot_products(terms, sums)
        bm25 = sums[:, : documents.size]
        if not self.method.dense:
            return bm25
        has_own = self.representation.has_own_embeddings
        weight = _WEIGHT_BESIDE_OWN_EMBEDDINGS if has_own else _WEIGHT_BESIDE_WORD_VECTORS
        cosines = _cosines(vectors, documents.dense)
        fused: Array = (weight * _z_scores(bm25) + _z_scores(cosines)) / (weight + 1)
        return fused

    def _in_batches(self, work: Callable[[slice], None], queries: int) -> None:
        if documents := self.fitted[1].size:
            batches = slices(queries, min(_QUERIES_PER_TASK, 1 + _SCORES_PER_TASK // documents))
            threads = self._threads if len(batches) > 1 else 1  # a pool costs more than one query
            with stage("Searching", queries) as advance:
                for batch, _ in zip(batches, ordered_map(work, batches, threads), strict=True):
                    advance(batch.stop - batch.start)


def bm25_weights(counts: Counts) -> Rows:
    """What each term adds to the score of each document that holds it."""
    rows, frequencies = counts.rows, counts.document_frequencies()
    if not len(rows.values):
        return rows
    lengths = np.diff(offsets_from_sizes(rows.values.astype(np.int64))[rows.indptr])
    idf = np.log1p((rows.size - frequencies + 0.5) / (frequencies + 0.5)).astype(np.float32)
    saturation = (K1 * (1 - B + B * lengths / lengths.mean())).astype(np.float32)
    weights = rows.values / (rows.values + saturation.repeat(np.diff(rows.indptr)))
    weights *= idf[rows.indices]
    return rows._replace(values=weights)


def _cosines(queries: Array, documents: Array) -> Array:
    """Unlike a matrix product, `Directions` rounds a query's sums alike in any batch."""
    cosines, directions = np.empty((len(queries), len(documents)), np.float32), Directions(queries)
    for rows in slices(len(documents), _CACHED_ROWS):
        cosines[:, rows] = directions.project(documents[rows]).T
    return cosines


def _z_scores(scores: Array) -> Array:
    """Standard deviations above each row's mean; zeros for a row whose scores are all equal."""
    centred = scores.astype(np.float64)
    centred -= centred.mean(axis=1, keepdims=True)
    deviations = np.sqrt(np.square(centred).mean(axis=1, keepdims=True))
    centred /= np.where(deviations > 0, deviations, 1)
    return centred


def _best(scores: Array, k: int) -> Array:
    """The positions of the `k` greatest scores, the earlier first on a tie."""
    bound = below_kth_greatest(scores[None], k)[0]
    rows = np.flatnonzero(scores > bound)
    if len(rows) < k:  # many may tie
        rows = np.concatenate([rows, np.flatnonzero(scores == bound)[:k]])
    best: Array = rows[np.argsort(-scores[rows], kind="stable")[:k]]
    return best
