"""Search by the cosine of, or a distance between, the documents' vectors."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, Rows
from docsim.core.lazy import Caching, fill_once, lazy
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.index.searchers import IndexSearcher, SearchPlan
from docsim.lsh.inputs import require_finite
from docsim.methods import Method
from docsim.neighbors.distances import cosines
from docsim.neighbors.index import NeighborIndex, built_arrays, restore_index, search_among
from docsim.neighbors.results import Neighbors
from docsim.vectors.counts import Counts, Vocabulary
from docsim.vectors.embeddings import require_same_encoder
from docsim.vectors.representation import Features, FittedRepresentation, Representation
from docsim.vectors.state import State, pack_strings, prefixed, section, unpack_strings

LOOKUP_LAYOUT = 1
"""The version of `NeighborIndex`'s saved arrays. Raise it if they change: others are rebuilt."""


class VectorSearch(Caching):
    """The `IndexSearcher` of the cosine methods. Vectors and lookups are built on first use."""

    _pickled = ("fitted",)

    def __init__(
        self, representation: Representation, features: Features, seed: int, threads: int | None
    ) -> None:
        self.representation, self.features = representation, features
        self._seed, self._threads = seed, threads
        self._lookup: Mapping[str, Array] = {}

    @classmethod
    def of(
        cls,
        collection: Collection,
        representation: Representation | None,
        *,
        embeddings: Any = None,
        old: IndexSearcher | None = None,
    ) -> Self:
        assert representation is not None
        seed, threads = collection.digester.seed, collection.threads
        if old and (earlier := old.vectors):
            if representation.has_own_embeddings and earlier.representation.has_own_embeddings:
                require_same_encoder(earlier.representation.encoder, representation.encoder)
                embeddings = earlier.features.embeddings
            if representation.extracts_like(earlier.representation):
                return cls(representation, earlier.features, seed, threads)
        features = representation.extract(collection.texts, embeddings, threads=threads)
        return cls(representation, features, seed, threads)

    @property
    def method(self) -> Method:
        return self.representation.row

    @property
    def vectors(self) -> Self:
        return self

    @lazy
    def fitted(self) -> tuple[FittedRepresentation, Rows]:
        return self.representation.fit_features(self.features, threads=self._threads)

    def prepare(self) -> None:
        _ = self.fitted

    def plus(self, collection: Collection, texts: pa.Array, embeddings: Any) -> Self:
        more = self.representation.extract(texts, embeddings, threads=self._threads)
        return self._with_features(Features.concatenate([self.features, more]))

    def take(self, collection: Collection, rows: Array) -> Self:
        return self._with_features(self.features.take(rows))

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking:
        model, _ = self.fitted
        features = self._features_of(queries)
        rows = model.transform_features(features, threads=self._threads)
        known = rows.is_nonzero()
        among = plan.among
        algorithm = plan.algorithm if among is None else "exact"
        neighbors = self._neighbor_index(plan.metric, plan.p, algorithm)

        def nearest(points: Rows, among: Array | None) -> Neighbors:
            if among is None:
                return neighbors.search(points, k)
            return search_among(neighbors, points, k, among)

        if plan.metric == "cosine":
            found = nearest(rows, among)
            return Ranking(found.position, 1 - found.distance, None, known, neighbors.algorithm)
        if self._measures_as_given:
            points = Rows.from_dense(features.embeddings if known.any() else rows.dense)
            require_finite(points, "the queries' embeddings")
            known[:] = True
        else:
            points = model.transform_features(features, itemize=True, threads=self._threads)
        if among is not None:
            among = np.flatnonzero(np.isin(self._measurable, among))
        found = nearest(points, among)
        positions = self._measurable[found.position]
        similarity = self._cosines(rows, positions)
        return Ranking(positions, similarity, found.distance, known, neighbors.algorithm)

    def similarities(self, queries: Queries, positions: Array) -> Array:
        rows = self.fitted[0].transform_features(self._features_of(queries), threads=self._threads)
        return self._cosines(rows, positions)

    def _features_of(self, queries: Queries) -> Features:
        return self.representation.extract(
            queries.texts, queries.embeddings, role="query", threads=self._threads
        )

    def _with_features(self, features: Features) -> Self:
        return type(self)(self.representation, features, self._seed, self._threads)

    def _cosines(self, queries: Rows, positions: Array) -> Array:
        """Return each query's cosine with the documents in its row of `positions`."""
        offsets = np.arange(queries.size + 1) * positions.shape[1]
        return cosines(queries, self.fitted[1], offsets, positions.ravel()).reshape(positions.shape)

    def state(self, algorithm: str) -> State:
        (model, rows), (counts, embeddings) = self.fitted, self.features
        settings, model_arrays = model.state()
        arrays = {
            "counts.indptr": counts.rows.indptr,
            "counts.indices": counts.rows.indices,
            "counts.values": counts.rows.values,
            **pack_strings("counts.words", counts.vocabulary.words),
            "embeddings": embeddings,
            "rows.values": rows.values,
            "rows.dense": rows.dense,
            **prefixed("model", model_arrays),
            **prefixed("lookup", self._lookup_arrays(algorithm)),
        }
        return State({"model": settings, "lookup_layout": LOOKUP_LAYOUT}, arrays)

    @classmethod
    def from_state(cls, state: State, collection: Collection, encoder: Any) -> Self:
        settings, arrays = state
        model_state = State(settings["model"], section("model", arrays))
        model = FittedRepresentation.from_state(model_state, encoder=encoder)
        indptr, indices = arrays["counts.indptr"], arrays["counts.indices"]
        width = len(model.hashes)
        counts = Counts(
            Rows.from_sparse(indptr, indices, arrays["counts.values"], width),
            Vocabulary(model.hashes, unpack_strings("counts.words", arrays)),
        )
        rows = Rows.from_dense(arrays["rows.dense"])
        if model.representation.has_sparse_part:
            rows = Rows(indptr, indices, arrays["rows.values"], width + 1, rows.dense)
        features = Features(counts, arrays["embeddings"])
        search = cls(model.representation, features, collection.digester.seed, collection.threads)
        search.fitted = model, rows
        if settings["lookup_layout"] == LOOKUP_LAYOUT:
            search._lookup = section("lookup", arrays)
        return search

    def _lookup_arrays(self, algorithm: str) -> Mapping[str, Array]:
        """Build and return the search structure's arrays, for saving."""
        return built_arrays(self._neighbor_index("cosine", 2, algorithm))

    @property
    def _measures_as_given(self) -> bool:
        """Whether distances are between the user's own vectors, before scaling to unit length."""
        return self.representation.has_own_embeddings and self.method.is_dense_only

    @lazy
    def _measurable(self) -> Array:
        """The positions of the documents that have a distance.

        A blank one has none: it would lie at the origin, nearer than most.
        """
        return np.flatnonzero(self.fitted[1].is_nonzero() | self._measures_as_given)

    @lazy
    def _neighbors(self) -> dict[tuple[str, float, str], NeighborIndex]:
        """The lookups that have been built, by metric, power and algorithm."""
        return {}

    def _neighbor_index(self, metric: str, p: float, algorithm: str) -> NeighborIndex:
        def build() -> NeighborIndex:
            rows, stored = self.fitted[1], self._lookup if metric == "cosine" else {}
            if metric != "cosine" and self._measures_as_given:
                rows = Rows.from_dense(self.features.embeddings)
                require_finite(rows, "the documents' embeddings")
            elif metric != "cosine" and len(self._measurable) < rows.size:
                rows = rows.take(self._measurable)
            return restore_index(
                rows,
                stored,
                metric=metric,
                p=p,
                algorithm=algorithm,
                seed=self._seed,
                threads=self._threads,
            )

        return fill_once(self._neighbors, (metric, p, algorithm), build)
