"""Re-ranking an index's hits word by word: by Word Mover's Distance, or by soft matching."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.core.lazy import lazy
from docsim.core.monitor import warn
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.index.searchers import IndexSearcher, SearchPlan
from docsim.methods import WORD_WEIGHTS, Reranking
from docsim.vectors.counts import count_words

if TYPE_CHECKING:
    from docsim.wmd.soft import SoftMatcher

_MUCH_LONGER = 4  # times as many words


class Reranker:
    """Orders an index's hits anew.

    `words` are the `vectors` and `stop_words` for an index that has none of its own.
    """

    def __init__(self, search: IndexSearcher, documents: Collection, **words: Any) -> None:
        from docsim.wmd import mover  # most searches never need it

        self._search, self._threads, counts = search, documents.threads, None
        if vectors := search.vectors:
            chosen = vectors.representation
            words = {"vectors": chosen.word_vectors, "stop_words": chosen.stop_list.words}
            counts = vectors.features.counts if vectors.features.counts.rows.columns else None
        self._mover = mover.WordMover(**words, rules=documents.rules)
        counts = counts or count_words(documents.texts, documents.rules, threads=self._threads)
        self._texts = {
            weights: mover.WmdCorpus(replace(self._mover, word_weights=weights), counts)
            for weights in WORD_WEIGHTS
        }

    def search(self, queries: Queries, k: int, reranking: Reranking, plan: SearchPlan) -> Ranking:
        """Fetch candidates by the plan, and return the `k` that the re-ranker puts first."""
        shortlist = reranking.shortlist(k)
        first = self._search.search(queries, shortlist or k, plan)
        counts = self._mover.count(queries.texts, threads=self._threads)
        if reranking.is_soft:
            ranked_by = first.similarity if first.distance is None else -first.distance
            return _by_scores(first, self._soft.scores(counts, first.position, ranked_by), k)
        texts = self._texts[reranking.word_weights]
        searched = np.arange(len(texts)) if plan.among is None else plan.among
        _warn_if_much_shorter(counts.rows, texts.counts.rows)
        k = min(k, first.position.shape[1] if shortlist else len(searched))
        positions, distances = texts.nearest(
            counts,
            k,
            first.position if shortlist else None,
            among=plan.among,
            threads=self._threads,
        )
        known = self._mover.has_known_word(counts)
        if shortlist:
            similarity = _look_up(first, positions, len(texts))
            return Ranking(positions, similarity, distances, known & first.known, first.algorithm)
        for query in np.flatnonzero((positions < 0).any(axis=1)):
            found = positions[query][positions[query] >= 0]
            spares = np.concatenate([first.position[query], searched[:k]])
            positions[query] = list(dict.fromkeys([*found.tolist(), *spares.tolist()]))[:k]
        similarity = self._search.similarities(queries, positions)
        return Ranking(positions, similarity, distances, known, "exact")

    @lazy
    def _soft(self) -> "SoftMatcher":
        from docsim.wmd.soft import SoftMatcher

        return SoftMatcher(self._texts[WORD_WEIGHTS[0]].counts, self._mover.vectors, self._threads)


def _by_scores(first: Ranking, scores: Array, k: int) -> Ranking:
    """Keep each query's `k` hits with the greatest scores, the earlier document first on a tie."""
    best = np.arange(len(scores))[:, None], np.lexsort((first.position, -scores))[:, :k]
    return first._replace(
        position=first.position[best],
        similarity=first.similarity[best],
        distance=None if first.distance is None else first.distance[best],
        score=scores[best],
    )


def _warn_if_much_shorter(queries: Rows, documents: Rows) -> None:
    asked, held = map(_median_words, (queries, documents))
    if 0 < _MUCH_LONGER * asked <= held:
        warn(
            f"The queries are much shorter than the documents: typically {asked:,} against "
            f"{held:,} distinct words. WMD must reach every word of a document, so it ranks such "
            "queries badly. Use `--rerank soft`."
        )


def _median_words(counts: Rows) -> int:
    sizes = np.diff(counts.indptr)
    return int(np.median(sizes[sizes > 0])) if sizes.any() else 0


def _look_up(ranking: Ranking, positions: Array, documents: int) -> Array:
    """Return the similarities that a ranking holds for each query's row of `positions`."""
    shifts = np.arange(len(positions))[:, None] * documents
    keys = (ranking.position + shifts).ravel()
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, positions + shifts, sorter=order)]
    return np.asarray(ranking.similarity.ravel()[places])
