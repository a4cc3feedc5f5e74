"""All the similar pairs of a few thousand documents, and their clusters at any threshold."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from docsim.cluster.linkage import average_linkage, direct_linkage
from docsim.core.arrays import Array, Rows
from docsim.core.edges import MatchGraph
from docsim.core.grouping import components
from docsim.methods import Method

if TYPE_CHECKING:
    from docsim.learned import ScoredPairs

# A column that more than this share of the rows has is cheaper to multiply as a dense one.
_DENSE_SHARE = 1 / 24
_COLUMNS_AT_ONCE = 2048
_ROWS_AT_ONCE = 512


class Graph(NamedTuple):
    """Pairs of documents, ordered by the later of the two."""

    size: int
    pairs: Array  # int64 (pairs, 2): the later document, and the earlier
    scores: Array

    def at_least(self, threshold: float) -> "Graph":
        stays = self.scores >= threshold
        return Graph(self.size, self.pairs.compress(stays, axis=0), self.scores[stays])

    def clusters(self, linkage: str) -> Array:
        """Return each document's kept document, as `dedupe` would if it missed no pair."""
        if linkage == "connected":
            return components(self.size, [self.pairs])
        heads = np.arange(self.size)
        later, earlier = np.ascontiguousarray(self.pairs.T)
        graph = MatchGraph(np.searchsorted(later, np.arange(self.size + 1)), earlier, self.scores)
        targets, _ = direct_linkage(graph, heads)
        return np.where(targets < 0, heads, targets)

    def average_clusters(self, threshold: float) -> Array:
        """Return each document's cluster by average linkage. A missing pair counts as 0."""
        later, earlier = self.pairs.T
        return average_linkage(self.size, later, earlier, self.scores, threshold)


Clusterings = Iterator[dict[str, Array]]
"""The documents' clusters under each linkage, at one threshold after another, ascending."""


def graph_clusterings(
    graph: Graph, thresholds: Sequence[float], linkages: Sequence[str]
) -> Clusterings:
    """Yield a graph's clusters at each threshold, under each linkage."""
    matches = graph
    for threshold in thresholds:
        matches = matches.at_least(threshold)
        yield {
            name: graph.average_clusters(threshold) if name == "average" else matches.clusters(name)
            for name in linkages
        }


def learned_clusterings(
    scored: "ScoredPairs", copy_of: Array, thresholds: Sequence[float], linkages: Sequence[str]
) -> Clusterings:
    """Yield the learned model's clusters at each threshold, under each linkage.

    The model pairs a copy only with its original, so a copy takes its original's cluster.
    """
    from docsim.learned import cluster_pairs

    order = np.argsort(scored.second, kind="stable")
    pairs = np.column_stack([scored.second, scored.first])[order]
    graph = Graph(scored.size, pairs, scored.probability[order])
    for threshold in thresholds:
        graph = graph.at_least(threshold)
        yield {
            name: cluster_pairs(scored, threshold=threshold)
            if name == "average"
            else graph.clusters(name)[copy_of]
            for name in linkages
        }


def similarity_graph(rows: Rows, copy_of: Array, least: float, method: Method) -> Graph:
    """Return all pairs at or above `least`. `rows` are shingle sets, or vectors for a cosine."""
    sizes, are_sets = np.diff(rows.indptr), method.kind == "shingles"
    products = _products(rows._replace(values=np.ones_like(rows.values)) if are_sets else rows)
    pairs, scores = [], []
    for start in range(0, rows.size, _ROWS_AT_ONCE):
        block = slice(start, start + _ROWS_AT_ONCE)
        found = products[block, : block.stop].astype(np.float64)
        if method.share_of == "shorter":
            found /= np.minimum(sizes[block, None], sizes[: block.stop]).clip(1)
        elif are_sets:
            found /= np.maximum(sizes[block, None] + sizes[: block.stop] - found, 1)
        else:
            found = found.round(5)  # float32 sums leave equal vectors a little short of 1
        found[copy_of[block, None] == copy_of[: block.stop]] = 1
        later, earlier = np.nonzero(np.tril(found >= least, start - 1))
        pairs.append(np.stack([later + start, earlier], axis=1))
        scores.append(found[later, earlier])
    return Graph(rows.size, np.concatenate(pairs), np.concatenate(scores))


def _products(rows: Rows) -> Array:
    """Return the dot products of all pairs of rows. The diagonal is not reliable."""
    from scipy.sparse import csr_array

    matrix = csr_array((rows.values, rows.indices, rows.indptr), (rows.size, rows.columns)).tocsc()
    frequencies = np.diff(matrix.indptr)
    is_common = frequencies > _DENSE_SHARE * rows.size
    rare, common = matrix[:, ~is_common & (frequencies > 1)], matrix[:, is_common]
    products: Array = (rare.tocsr() @ rare.T).toarray()
    if rows.dense.size:
        products += rows.dense @ rows.dense.T
    for start in range(0, common.shape[1], _COLUMNS_AT_ONCE):
        dense = common[:, start : start + _COLUMNS_AT_ONCE].toarray()
        products += dense @ dense.T
    return products
