"""A corpus as a graph: its vectors, its near-duplicates, and the neighbours of what is distinct."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from docsim.core.arrays import Array, Rows, expand_ranges, offsets_from_sizes
from docsim.core.grouping import first_with_same
from docsim.core.monitor import muted
from docsim.core.resources import ordered_map, slices
from docsim.duplicates.api import Destinations, run_dedupe
from docsim.errors import DataError
from docsim.exploring.algebra import sparse_part, take_rows
from docsim.exploring.graph import NEIGHBORS, NeighborGraph, neighbor_graph
from docsim.index.contents import Contents
from docsim.methods import METHODS
from docsim.neighbors.distances import cosines
from docsim.options import RunOptions
from docsim.vectors.blocks import weigh_terms
from docsim.vectors.counts import Counts, count_words
from docsim.vectors.weights import inverse_frequencies

_OWN_VECTORS_AGREE = 0.5
_CROWD, _FEWEST_WORDS = 5, 3  # the least texts with one wording, and the least words in it
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class CorpusGraph:
    """The neighbour graph of a corpus, with one node for each cluster of near-duplicates.

    Copies would otherwise be each other's only neighbours, and would outweigh everything else.
    A crowd of texts that differ only in their numbers is one node too.
    """

    contents: Contents
    rows: Rows  # each document's vector
    counts: Counts  # each document's words, whatever the method
    wording: Rows  # which words without a digit each document has, as a unit vector
    cluster: Array  # the position of the first of each document's near-duplicates under `dedupe`
    node: Array  # each document's node, or -1 if it has no vector
    firsts: Array  # each node's first document
    points: Rows  # each node's vector: that of its first document
    graph: NeighborGraph
    seed: int

    @staticmethod
    def of(contents: Contents, seed: int) -> "CorpusGraph":
        """Build the graph of an index's contents, whose method must be a cosine."""
        assert contents.vectors
        rows, threads = contents.vectors.fitted[1], contents.collection.threads
        has_vector = rows.is_nonzero()
        if not has_vector.any():
            cause = "No document has a known word" if rows.size else "There are no documents"
            raise DataError(
                f"{cause}, so there is nothing to compare. Check the input and `--text`."
            )
        counts = _counts(contents)
        wording = _wording(counts)
        cluster = _confirmed(_near_duplicates(contents), contents, rows, has_vector)
        crowd = _confirmed(_same_wording(wording, counts, cluster), contents, rows, has_vector)
        first = crowd[cluster]
        is_first = (first == np.arange(rows.size)) & has_vector
        node, firsts = np.where(is_first, is_first.cumsum() - 1, -1)[first], is_first.nonzero()[0]
        points = take_rows(rows, firsts)
        graph = neighbor_graph(points, seed, threads)
        return CorpusGraph(
            contents, rows, counts, wording, cluster, node, firsts, points, graph, seed
        )

    @property
    def threads(self) -> int | None:
        return self.contents.collection.threads

    def terms(self) -> Rows:
        """Return each document's TF-IDF weights, over the columns of `counts`."""
        idf = inverse_frequencies(self.counts.document_frequencies(), self.rows.size)
        return weigh_terms(self.counts.rows, idf, METHODS["tfidf"], self.threads)

    def by_document(self, by_node: Array, missing: Any) -> Array:
        """Give each document its node's value, or `missing` if it has no node."""
        values: Array = by_node[self.node]
        values[self.node < 0] = missing
        return values

    def document_neighbors(self) -> NeighborGraph:
        """Return each document's nearest documents, near-duplicates included, by exact cosine."""
        members = np.argsort(self.node, kind="stable")
        starts = np.searchsorted(self.node[members], np.arange(len(self.firsts) + 1))
        sizes = np.append(np.diff(starts).clip(max=NEIGHBORS + 1), 0)  # the last is for node -1
        nearby = np.column_stack([np.arange(len(self.firsts)), self.graph.position])

        def nearest(some: slice) -> NeighborGraph:
            nodes = np.where(self.node[some, None] >= 0, nearby[self.node[some]], -1)
            others = members[expand_ranges(starts[nodes].ravel(), sizes[nodes].ravel())]
            offsets = offsets_from_sizes(sizes[nodes].sum(axis=1))
            owners = np.repeat(np.arange(len(nodes)), np.diff(offsets))
            scores = cosines(self.rows.take(some), self.rows, offsets, others)
            scores[others == owners + some.start] = 0
            order, ranks = np.lexsort([others, -scores, owners]), np.arange(len(owners))
            ranks -= offsets[owners]
            is_kept = (ranks < NEIGHBORS) & (scores[order] > 0)
            places, shape = (owners[is_kept], ranks[is_kept]), (len(nodes), NEIGHBORS)
            found = NeighborGraph(np.full(shape, -1), np.zeros(shape, np.float32))
            found.position[places] = others[order[is_kept]]
            found.similarity[places] = scores[order[is_kept]]
            return found

        parts = ordered_map(nearest, slices(self.rows.size, _ROWS_AT_ONCE), self.threads)
        return NeighborGraph(*map(np.concatenate, zip(*parts, strict=True)))


def _counts(contents: Contents) -> Counts:
    assert contents.vectors
    counts, documents = contents.vectors.features.counts, contents.collection
    if counts.rows.columns:
        return counts
    stop_hashes = contents.vectors.representation.stop_list.hashes
    return count_words(
        documents.texts, documents.rules, stop_hashes=stop_hashes, threads=documents.threads
    )


def _wording(counts: Counts) -> Rows:
    has_digit = pc.match_substring_regex(counts.vocabulary.words, r"\p{Nd}")
    is_plain = ~np.asarray(has_digit.to_numpy(zero_copy_only=False))
    rows = counts.rows._replace(values=is_plain.astype(np.float32)[counts.rows.indices])
    rows.values[:] /= np.sqrt(sparse_part(rows).sum(axis=1).clip(1)).repeat(np.diff(rows.indptr))
    return rows


def _near_duplicates(contents: Contents) -> Array:
    """Return the first of each document's cluster under a default `dedupe` of the texts."""
    documents = contents.collection
    options: dict[str, Any] = {"normalize": documents.rules.normalize, "threads": documents.threads}
    with muted():
        found = run_dedupe(documents.texts, RunOptions(**options), Destinations())
    return first_with_same(found.cluster, len(documents))


def _same_wording(wording: Rows, counts: Counts, cluster: Array) -> Array:
    """Return the first cluster of each one's crowd: the many that differ only in their numbers."""
    firsts, heads = np.arange(wording.size), np.flatnonzero(cluster == np.arange(wording.size))
    words = sparse_part(wording._replace(values=(wording.values > 0).astype(np.float32)))
    keys, sizes = (
        words @ it
        for it in ((counts.vocabulary.hashes >> 24).astype(float), np.ones(wording.columns, "f"))
    )
    heads = heads[sizes[heads] >= _FEWEST_WORDS]
    _, earliest, crowd, members = np.unique_all(keys[heads])
    firsts[heads] = np.where(members[crowd] >= _CROWD, heads[earliest[crowd]], heads)
    return firsts


def _confirmed(firsts: Array, contents: Contents, rows: Rows, has_vector: Array) -> Array:
    """Return `firsts`, but a document's own position where its vector says that it is no copy."""
    is_copy = has_vector & has_vector[firsts]
    if contents.embedding_column:  # such vectors may describe more than the text, such as a picture
        is_copy &= cosines(rows, rows, np.arange(rows.size + 1), firsts) >= _OWN_VECTORS_AGREE
    return np.where(is_copy, firsts, np.arange(rows.size))
