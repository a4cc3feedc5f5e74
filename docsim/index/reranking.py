"""Ranking an index's hits by Word Mover's Distance."""

from dataclasses import replace
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.index.searchers import IndexSearcher, SearchPlan
from docsim.index.vector_search import VectorSearch
from docsim.methods import WORD_WEIGHTS, Reranking
from docsim.vectors.counts import count_words
from docsim.wmd import mover


class Reranker:
    """Orders an index's hits by Word Mover's Distance.

    `words` are the `vectors` and `stop_words` for an index that has none of its own.
    """

    def __init__(self, search: IndexSearcher, documents: Collection, **words: Any) -> None:
        self._search, self._threads, counts = search, documents.threads, None
        if isinstance(search, VectorSearch):
            chosen = search.representation
            words = {"vectors": chosen.word_vectors, "stop_words": chosen.stop_list.words}
            counts = search.features.counts if search.features.counts.rows.columns else None
        self._mover = mover.WordMover(**words, rules=documents.rules)
        counts = counts or count_words(documents.texts, documents.rules, threads=self._threads)
        self._texts = {
            weights: mover.WmdCorpus(replace(self._mover, word_weights=weights), counts)
            for weights in WORD_WEIGHTS
        }

    def search(self, queries: Queries, k: int, reranking: Reranking, plan: SearchPlan) -> Ranking:
        """Search by the plan, then let the distance choose and order the hits."""
        shortlist = reranking.shortlist(k)
        first = self._search.search(queries, shortlist or k, plan)
        texts = self._texts[reranking.word_weights]
        k = min(k, first.position.shape[1] if shortlist else len(texts))
        counts = self._mover.count(queries.texts, threads=self._threads)
        candidates = first.position if shortlist else None
        positions, distances = texts.nearest(counts, k, candidates, threads=self._threads)
        known = self._mover.has_known_word(counts)
        if shortlist:
            similarity = _look_up(first, positions, len(texts))
            return Ranking(positions, similarity, distances, known & first.known, first.algorithm)
        for query in np.flatnonzero((positions < 0).any(axis=1)):
            found = positions[query][positions[query] >= 0]
            spares = np.concatenate([first.position[query], np.arange(k)])
            positions[query] = list(dict.fromkeys([*found.tolist(), *spares.tolist()]))[:k]
        similarity = self._search.similarities(queries, positions)
        return Ranking(positions, similarity, distances, known, "exact")


def _look_up(ranking: Ranking, positions: Array, documents: int) -> Array:
    """The similarities that a ranking has for some of each query's hits."""
    shifts = np.arange(len(positions))[:, None] * documents
    keys = (ranking.position + shifts).ravel()
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, positions + shifts, sorter=order)]
    return np.asarray(ranking.similarity.ravel()[places])
