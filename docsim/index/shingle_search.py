"""Search by the Jaccard similarity of shingles.

MinHash digests may propose the candidates, but every score is computed from the texts.
"""

from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    offsets_from_sizes,
    read_only,
    slices_by_weight,
    string_buffers,
    strings_from_pieces,
)
from docsim.core.kernels.intrinsics import count_ones
from docsim.core.kernels.jit import kernel
from docsim.core.lazy import Caching, lazy
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.core.topk import TopK, push
from docsim.errors import UsageError
from docsim.index.collection import Collection
from docsim.index.hits import Queries, Ranking
from docsim.index.searchers import IndexSearcher, SearchPlan
from docsim.io import take
from docsim.lsh.banding import SKETCH_WORDS, Digests
from docsim.lsh.minhash import CACHED_TEXT_BYTES
from docsim.lsh.tables import SortedKeys, longest_prefixes
from docsim.methods import METHODS
from docsim.text.hashes import Hashes, Shingle, fingerprint
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize
from docsim.vectors.representation import Representation
from docsim.vectors.state import State

_MAX_BYTES_SCANNED = 1 << 25  # by `auto`: about a fifth of a second
_QUERIES_PER_SCAN = 2048
_MIN_WEIGHT = 1024  # the least bytes that a text counts for, to bound a batch's score matrix
_MIN_CANDIDATES, _CANDIDATES_PER_HIT = 400, 40
_LOW_BIT_OF_EACH_HASH = np.uint64(0x1111111111111111)
_BUCKETS_PER_SHINGLE = 8  # most shingles of a text are in no query, and so meet an empty bucket


class ShingleSearch(Caching):
    """The `IndexSearcher` of `jaccard`: an exact scan, MinHash bands, sketches or a forest."""

    method = METHODS["jaccard"]
    vectors = None

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self._shingle, self._threads = collection.digester.shingle, collection.threads

    @classmethod
    def of(
        cls,
        collection: Collection,
        representation: Representation | None,
        *,
        embeddings: Any = None,
        old: IndexSearcher | None = None,
    ) -> Self:
        return cls(collection)

    @classmethod
    def from_state(cls, state: State, collection: Collection, encoder: Any) -> Self:
        if encoder is not None:
            raise UsageError("`--encoder` applies to the methods with vectors, not to jaccard.")
        return cls(collection)

    def state(self, algorithm: str) -> State:
        return State({}, {})  # the collection saves the digests

    def prepare(self) -> None:
        """Do nothing, since a scan needs no digests."""

    def plus(self, collection: Collection, texts: pa.Array, embeddings: Any) -> Self:
        return type(self)(collection)

    def take(self, collection: Collection, rows: Array) -> Self:
        return type(self)(collection)

    def search(self, queries: Queries, k: int, plan: SearchPlan) -> Ranking:
        algorithm, offsets = plan.algorithm, string_buffers(self._collection.texts)[1]
        if algorithm == "auto":
            algorithm = "exact" if offsets[-1] - offsets[0] <= _MAX_BYTES_SCANNED else "sketch"
        documents, among = self._collection.texts, plan.among
        if among is not None:
            algorithm, documents = "exact", take(documents, among)
        texts, k = queries.texts, min(k, len(documents))
        digests = self._collection.digester.digest(texts)
        positions, scores = np.empty((len(texts), k), np.int64), np.empty((len(texts), k))

        def rescore(query: int) -> None:
            rows = self._candidates(Digests(*(part[query] for part in digests)), k, algorithm)
            similarities = self._score(texts[query : query + 1], rows)
            best = np.argsort(-similarities, kind="stable")[:k]
            positions[query], scores[query] = rows[best], similarities[best]

        if k and algorithm == "exact":
            for group in slices(len(texts), _QUERIES_PER_SCAN):
                positions[group], scores[group] = self._scan(texts[group], documents, k)
        elif k:
            _ = self._collection.digests  # computed once, before the threads start
            with stage("Searching", len(texts)) as advance:
                for _ in ordered_map(rescore, range(len(texts)), self._threads):
                    advance(1)
        positions = positions if among is None else among[positions]
        return Ranking(positions, scores, None, digests.fingerprints[:, 0] != 0, algorithm)

    def similarities(self, queries: Queries, positions: Array) -> Array:
        scores = np.empty(positions.shape)
        for query, rows in enumerate(positions):
            scores[query] = self._score(queries.texts[query : query + 1], rows)
        return scores

    def _score(self, query: pa.Array, rows: Array) -> Array:
        """Return the similarity of a single query to each document in `rows`."""
        overlap = QueryShingles(query, self._shingle, self._collection.rules)
        return overlap.similarities_at(self._collection.texts, rows)

    def _scan(self, queries: pa.Array, texts: pa.Array, k: int) -> tuple[Array, Array]:
        """Score all `texts`, and return the positions and scores of each query's `k` best."""
        overlap = QueryShingles(queries, self._shingle, self._collection.rules)
        weights = np.maximum(
            np.diff(string_buffers(texts)[1]), _MIN_WEIGHT * len(queries) // _QUERIES_PER_SCAN
        )
        batches = slices_by_weight(offsets_from_sizes(weights + 1), CACHED_TEXT_BYTES)
        best = TopK(len(queries), k, worst=1.0, missing=len(texts))
        found = ordered_map(lambda rows: overlap.similarities(texts[rows]), batches, self._threads)
        with stage("Searching", len(texts)) as advance:
            for batch, similarities in zip(batches, found, strict=True):
                _keep_best(similarities, batch.start, best.positions, best.costs)
                advance(batch.stop - batch.start)
        positions, costs = best.sorted()
        return positions, -costs

    def _candidates(self, query: Digests, k: int, algorithm: str) -> Array:
        """Return the positions of at least `k` candidates for one query, ascending."""
        count = min(max(_MIN_CANDIDATES, _CANDIDATES_PER_HIT * k), len(self._collection))
        if algorithm == "forest":
            return longest_prefixes(self._trees, query.sketches[None], count)[0]
        if algorithm == "sketch":
            return self._nearest_sketches(query, count)
        keys = query.keys[:, None].astype(np.uint64)
        rows = self._buckets.union(*self._buckets.runs(keys, keys))
        return rows if len(rows) >= k else np.union1d(rows, self._nearest_sketches(query, count))

    def _nearest_sketches(self, query: Digests, count: int) -> Array:
        ranks = np.empty(len(self._collection), np.int64)
        sketches = read_only(self._collection.digests.sketches)
        _rank_sketches(sketches, read_only(query.sketches), ranks)
        ranks.partition(count - 1)
        return np.sort(ranks[:count] % len(ranks))

    @lazy
    def _buckets(self) -> SortedKeys:
        """The LSH buckets: the documents sorted by each band's key."""
        return SortedKeys.build(self._collection.digests.keys.astype(np.uint64))

    @lazy
    def _trees(self) -> SortedKeys:
        """An LSH forest. Each word of a sketch, with 16 MinHashes, is a path through one tree."""
        return SortedKeys.build(self._collection.digests.sketches.copy())


@kernel
def _keep_best(similarities: Array, first: int, positions: Array, costs: Array) -> None:
    """Push negated similarities onto each query's heap. Column 0 is the document `first`."""
    for query in range(len(costs)):
        heap, owners = costs[query], positions[query]
        for text in range(similarities.shape[1]):
            if -similarities[query, text] < heap[0]:  # on a tie, the earlier document stays
                push(heap, owners, -similarities[query, text], first + text)


@kernel
def _rank_sketches(sketches: Array, query: Array, ranks: Array) -> None:
    """Rank documents by how many of their 4-bit MinHashes differ, and then by position."""
    for row in range(len(sketches)):
        differing = 0
        for word in range(SKETCH_WORDS):
            bits = sketches[row, word] ^ query[word]
            bits |= bits >> np.uint64(2)
            differing += count_ones((bits | bits >> np.uint64(1)) & _LOW_BIT_OF_EACH_HASH)
        ranks[row] = differing * len(sketches) + row


class QueryShingles:
    """A hash table of some queries' shingles, for exact Jaccard similarities with texts.

    The hashes are sorted, and their leading bits select a bucket.
    """

    def __init__(self, queries: pa.Array, shingle: Shingle, rules: TextRules) -> None:
        self._shingle, self._rules = shingle, rules
        sets = self._sets(queries)
        self.sizes = np.diff(sets.offsets)
        order = np.argsort(sets.values)
        self._hashes = sets.values[order]
        self._owners = np.repeat(np.arange(len(queries)), self.sizes)[order]
        bits = (_BUCKETS_PER_SHINGLE * len(order) + 1).bit_length()
        self._shift = 64 - bits
        buckets = (self._hashes >> np.uint64(self._shift)).astype(np.int64)
        self._starts = offsets_from_sizes(np.bincount(buckets, minlength=1 << bits))

    def similarities(self, texts: pa.Array) -> Array:
        """Return the Jaccard similarities, as float64 of shape (queries, texts)."""
        sets = self._sets(texts)
        shared = np.zeros((len(texts), len(self.sizes)), np.int32)
        _count_shared(*sets, self._hashes, self._owners, self._starts, self._shift, shared)
        unions = np.diff(sets.offsets)[:, None] + self.sizes - shared
        return np.ascontiguousarray((shared / np.maximum(unions, 1)).T)

    def similarities_at(self, texts: pa.Array, rows: Array) -> Array:
        """Return the similarity of the first query to the texts at some `rows`."""
        buffer, offsets = string_buffers(texts)
        scores, data = np.empty(len(rows)), buffer.data
        starts, ends = offsets[rows], offsets[rows + 1]
        for part in slices_by_weight(offsets_from_sizes(ends - starts + 1), CACHED_TEXT_BYTES):
            bounds = zip(starts[part].tolist(), ends[part].tolist(), strict=True)
            some = strings_from_pieces([data[start:end] for start, end in bounds])
            scores[part] = self.similarities(some)[0]
        return scores

    def _sets(self, texts: pa.Array) -> Hashes:
        """Return each text's set of shingle hashes.

        A text with no tokens, unless it is blank, gets one shingle that only its copies have.
        """
        tokens = tokenize(texts, self._rules)
        sets = self._shingle.sets(tokens)
        is_bare = np.diff(sets.offsets) == 0
        if not is_bare.any():
            return sets
        prints = fingerprint(texts, tokens)[:, 0]
        is_bare &= prints != 0
        values = np.insert(sets.values, sets.offsets[:-1][is_bare], prints[is_bare])
        return Hashes(values, sets.offsets + offsets_from_sizes(is_bare))


@kernel
def _count_shared(
    values: Array,
    offsets: Array,
    hashes: Array,
    owners: Array,
    starts: Array,
    shift: int,
    shared: Array,
) -> None:
    """Add to `shared[text, query]` the number of shingles that both have."""
    for text in range(len(shared)):
        counts = shared[text]
        for position in range(offsets[text], offsets[text + 1]):
            value = values[np.uint64(position)]
            bucket = value >> np.uint64(shift)
            for entry in range(starts[bucket], starts[bucket + np.uint64(1)]):
                counts[np.uint64(owners[np.uint64(entry)])] += hashes[np.uint64(entry)] == value
