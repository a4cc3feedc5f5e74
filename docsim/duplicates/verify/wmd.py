"""The WMD filter: under `rerank`, a match must also lie within a Word Mover's Distance."""

from collections.abc import Callable, Sequence

import numpy as np

from docsim.core.arrays import Array
from docsim.core.edges import Edges, MatchGraph
from docsim.duplicates.candidates import Job
from docsim.duplicates.pairs import match_documents
from docsim.duplicates.stores.base import Outcome, RowStore, Work
from docsim.duplicates.verify.blocks import Block
from docsim.execution.workspace import PairBudget
from docsim.methods import MethodSpec
from docsim.vectors.representation import Representation
from docsim.wmd.mover import WordMover


class WmdRule:
    """How Word Mover's Distance is measured, and the greatest distance of a match."""

    def __init__(self, spec: MethodSpec, representation: Representation | None) -> None:
        """Load the word vectors, or take the method's own from its `representation`."""
        reranking = spec.reranking
        assert reranking is not None
        assert spec.max_distance is not None
        if representation is None:
            vectors, stop_words = spec.vectors, spec.stop_words
        else:
            vectors, stop_words = representation.word_vectors, representation.stop_list.words
        self.max_distance = spec.max_distance
        self.mover = WordMover(
            vectors=vectors,
            stop_words=stop_words,
            word_weights=reranking.word_weights,
            rules=spec.rules,
        )

    def filter(
        self, store: RowStore, documents: Sequence[Array], budget: PairBudget, threads: int
    ) -> "WmdFilter":
        """Prepare some lists of documents for measuring, and return their filter."""
        if self.mover.word_weights == "tfidf":  # document frequencies count all rows
            rows = np.arange(store.count)
        else:
            rows = np.unique(np.concatenate(documents))
        return WmdFilter(self, store, rows, budget, threads)


class WmdFilter:
    """Matches and links jobs under a `WmdRule`. It lists all matches, which can be quadratic."""

    def __init__(
        self, rule: WmdRule, store: RowStore, rows: Array, budget: PairBudget, threads: int
    ) -> None:
        self._limit, self._rows = rule.max_distance, rows
        self._budget, self._threads = budget, threads
        self._texts = rule.mover.prepare(store.texts(rows), threads=threads)

    def distances(self, firsts: Array, seconds: Array, limit: float | None = None) -> Array:
        """Return the distances between documents, given as rows; zero from one to itself."""
        distances, distinct = np.zeros(len(firsts)), firsts != seconds
        left, right = (np.searchsorted(self._rows, rows[distinct]) for rows in (firsts, seconds))
        distances[distinct] = self._texts.distances(left, right, limit, threads=self._threads)
        return distances

    def match_documents(self, block: Block, job: Job) -> Edges:
        """Return a job's matches that lie within the greatest distance."""
        edges = match_documents(block, job, self._budget)
        near = self.distances(edges.firsts, edges.seconds, self._limit) <= self._limit
        return Edges(*(column[near] for column in edges))

    def within_distance(self, work: Callable[..., Outcome]) -> Work[Outcome]:
        """Give the work on a job, as its `graph`, only the matches within the greatest distance."""

        def on_graph(block: Block, job: Job) -> Outcome:
            firsts, seconds, scores = self.match_documents(block, job)
            places = np.searchsorted(job.documents, [firsts, seconds])
            graph = MatchGraph.of(len(job.documents), Edges(places[0], places[1], scores))
            return work(block, job, graph=graph)

        return on_graph

    def removal_distances(self, documents: Array, offset: int, targets: Array) -> Array:
        """Return each input row's distance to the row that it duplicates; NaN if it is kept.

        `documents` holds each row's first copy, and the input's rows start at `offset`.
        """
        distances, removed = np.full(len(targets), np.nan), targets >= 0
        distances[removed] = self.distances(
            documents[offset:][removed], documents[targets[removed]]
        )
        return distances
