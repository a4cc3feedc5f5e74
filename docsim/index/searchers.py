"""The protocol by which an index searches, and re-ranking by Word Mover's Distance on top of it.

Each method's row of `METHODS` names the class that implements `IndexSearcher` for it.
"""

import math
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any, Protocol, Self, get_args

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.errors import UsageError, require_choice, require_number
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.methods import WORD_WEIGHTS, Method, Reranking
from docsim.options import ALGORITHMS, MINKOWSKI_POWER, DocumentMetric
from docsim.vectors.counts import count_words
from docsim.vectors.representation import Features, FittedRepresentation, Representation
from docsim.vectors.state import State


@dataclass(frozen=True)
class SearchPlan:
    """The options of a search that say how hits are found and ranked."""

    algorithm: str
    metric: str = "cosine"
    p: float = MINKOWSKI_POWER
    threshold: float | None = None

    def require_suitable(self, method: Method) -> None:
        """Raise if an option is invalid, or does not apply to a method."""
        require_choice("algorithm", self.algorithm, ALGORITHMS)
        require_choice("metric", self.metric, get_args(DocumentMetric))
        require_number("p", self.p, "a number above 0", lambda p: p > 0)
        if method.kind == "ranking" and self.algorithm not in ("auto", "exact"):
            raise UsageError(
                f"{method.name} is always exact, so it has no `--algorithm {self.algorithm}`. "
                "Leave that out."
            )
        if self.algorithm == "kdtree" and not method.is_dense_only:
            raise UsageError(
                f"kdtree needs the dense vectors of `--method embedding`; got {method.name}. "
                "Use `--algorithm auto`."
            )
        if self.threshold is not None and method.kind == "ranking":
            require_number("threshold", self.threshold, "a finite number", math.isfinite)
        elif self.threshold is not None:
            need = f"from -1 to 1 under {method.name}"
            require_number("threshold", self.threshold, need, lambda least: -1 <= least <= 1)
        if method.kind != "vectors" and (self.metric != "cosine" or self.p != MINKOWSKI_POWER):
            raise UsageError(
                f"`--metric` and `--p` apply to the cosine methods, not to {method.name}."
            )


class DocumentVectors(Protocol):
    """The vectors of an index's documents, with the features and settings that gave them."""

    representation: Representation
    features: Features

    @property
    def fitted(self) -> tuple[FittedRepresentation, Rows]:
        """The representation fitted to the documents, and a vector for each document."""


class IndexSearcher(Protocol):
    """One method's search over one collection. Changing the documents gives a new one."""

    @property
    def method(self) -> Method: ...

    @property
    def vectors(self) -> DocumentVectors | None:
        """The documents' vectors, or None if the method makes none."""

    @classmethod
    def of(
        cls,
        collection: Collection,
        representation: Representation | None,
        *,
        embeddings: Any = None,
        old: "IndexSearcher | None" = None,
    ) -> Self:
        """Make a searcher, reusing what fits of `old`, a searcher of the same texts."""

    @classmethod
    def from_state(cls, state: State, collection: Collection, encoder: Any) -> Self:
        """Restore a searcher from a saved index."""

    def state(self, algorithm: str) -> State:
        """Return the settings and arrays to save beside the collection's."""

    def prepare(self) -> None:
        """Compute what the first search would otherwise wait for."""

    def plus(self, collection: Collection, texts: pa.Array, embeddings: Any) -> Self:
        """Return the searcher of `collection`: the present documents, then `texts`."""

    def take(self, collection: Collection, rows: Array) -> Self:
        """Return the searcher of `collection`, which holds only the given `rows`."""

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking:
        """Return the `k` best documents for each query, the earlier first on a tie."""

    def similarities(self, queries: Queries, positions: Array) -> Array:
        """Return each query's similarity to the documents in its row of `positions`."""


def searcher_of(method: Method) -> type[IndexSearcher]:
    """Import and return the class that searches by a method."""
    searcher: type[IndexSearcher] = resolve_name(f"docsim.index.{method.searcher}")
    return searcher


class Reranker:
    """Orders an index's hits by Word Mover's Distance.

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
        """Fetch candidates by the plan, and return the `k` at the least distance."""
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
    """Return the similarities that a ranking holds for each query's row of `positions`."""
    shifts = np.arange(len(positions))[:, None] * documents
    keys = (ranking.position + shifts).ravel()
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, positions + shifts, sorter=order)]
    return np.asarray(ranking.similarity.ravel()[places])
