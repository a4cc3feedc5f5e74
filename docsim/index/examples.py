"""Search by example: documents of the index as a query, or as a part of one.

One liked document is an ordinary query. With more parts, a document's similarity is its mean
similarity to the text and the liked ones, less half its mean similarity to the unliked ones. For
cosines that is Rocchio's feedback.
"""

from dataclasses import dataclass

import numpy as np

from docsim.core.arrays import Array, strings_from_list
from docsim.core.resources import slices
from docsim.errors import UsageError
from docsim.index.contents import Contents
from docsim.index.hits import Queries, Ranking
from docsim.index.reading import one_or_many
from docsim.index.searchers import SearchPlan, best_positions
from docsim.io import take
from docsim.io.arrow import number_array
from docsim.methods import Reranking
from docsim.vectors.weights import z_scores

_UNLIKE_WEIGHT = 0.5
_SCORES_AT_ONCE = 1 << 21


@dataclass(frozen=True, eq=False)
class ExampleQuery:
    """The positions of a search's liked and unliked documents. There may be none."""

    contents: Contents
    like: Array
    unlike: Array
    has_text: bool

    @staticmethod
    def of(contents: Contents, like: object, unlike: object, *, has_text: bool) -> "ExampleQuery":
        """Look up the ids. Raise if one is absent, or if there is nothing to search for."""
        remedy = "Give `--like` and `--unlike` ids as hits show them."
        liked, unliked = (
            contents.collection.find(one_or_many(ids), required=remedy) for ids in (like, unlike)
        )
        if not (has_text or len(liked)):
            raise UsageError("There is nothing to search for. Give a query, or `--like` an id.")
        if not set(liked).isdisjoint(unliked):
            raise UsageError("A document is given to both `--like` and `--unlike`. Drop one.")
        return ExampleQuery(contents, liked, unliked, has_text)

    @property
    def needs_blending(self) -> bool:
        """Whether the query has several parts."""
        return self.has_text + len(self.like) + len(self.unlike) > 1

    @property
    def liked(self) -> Queries:
        return self._as_queries(self.like)

    @property
    def in_words(self) -> str:
        """What to add to the description of the similarity."""
        how = ", as z-scores" * (self.contents.method.kind == "ranking")
        return f"{how}, blended over the examples" * self.needs_blending

    def others(self, among: Array | None) -> Array | None:
        """Return the positions `among` (None for all) without the examples themselves."""
        if not len(self.like) + len(self.unlike):
            return among
        among = np.arange(len(self.contents.collection)) if among is None else among
        return among[~np.isin(among, np.concatenate([self.like, self.unlike]))]

    def search(
        self, queries: Queries | None, k: int, reranking: Reranking | None, plan: SearchPlan
    ) -> tuple[Queries, Ranking]:
        """Rank by the blend of the examples with each query. Returns the queries to show, too."""
        if reranking or plan.metric != "cosine":
            option = "`--rerank`" if reranking else "`--metric`"
            raise UsageError(
                f"{option} compares a document with one text, but this query has several parts. "
                f"Leave {option} out, or give only a text or only one `--like`."
            )
        assert plan.among is not None
        parts, k = self.has_text + len(self.like), min(k, len(plan.among))
        liked = self._total(self.like)
        unliked = self._total(self.unlike) / max(len(self.unlike), 1)
        if queries is None:
            text = "\n".join(self.liked.texts.to_pylist())
            queries = Queries(strings_from_list([text]), number_array(np.zeros(1, np.int64)))
        count = len(queries.texts)
        positions, similarity = np.empty((count, k), np.int64), np.empty((count, k))
        known = np.full(count, liked.any())
        for batch in self._batches(count):
            own = self._scores(queries, batch) if self.has_text else np.zeros((1, len(liked)))
            known[batch] |= own.any(axis=1)
            scores = (own + liked) / parts - _UNLIKE_WEIGHT * unliked
            positions[batch] = [best_positions(row, k, plan.among) for row in scores]
            similarity[batch] = np.take_along_axis(scores, positions[batch], axis=1)
        return queries, Ranking(positions, similarity, None, known, "exact")

    def _as_queries(self, rows: Array) -> Queries:
        """Return documents as queries, with their stored embeddings if they have their own."""
        vectors = self.contents.vectors
        has_own = vectors and vectors.representation.has_own_embeddings
        embeddings = vectors.features.embeddings[rows] if vectors and has_own else None
        texts = take(self.contents.collection.texts, rows)
        return Queries(texts, number_array(np.arange(len(rows))), embeddings)

    def _batches(self, count: int) -> list[slice]:
        return slices(count, 1 + _SCORES_AT_ONCE // len(self.contents.collection))

    def _total(self, rows: Array) -> Array:
        """Return the sum of each document's scores for some examples."""
        examples, total = self._as_queries(rows), np.zeros(len(self.contents.collection))
        for batch in self._batches(len(rows)):
            total += self._scores(examples, batch).sum(axis=0)
        return total

    def _scores(self, queries: Queries, batch: slice) -> Array:
        """Score all documents. BM25 grows with the query's length, so it is standardised."""
        texts, ids, embeddings, _ = queries
        some = Queries(texts[batch], ids[batch], None if embeddings is None else embeddings[batch])
        every = np.tile(np.arange(len(self.contents.collection)), (len(some.texts), 1))
        scores = self.contents.search.similarities(some, every)
        return z_scores(scores) if self.contents.method.kind == "ranking" else scores
