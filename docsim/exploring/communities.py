"""Dividing the neighbour graph into topics, at three levels that nest.

1. The Leiden algorithm finds small communities.
2. Those with the most edges between them merge, until no merger raises the modularity or until
   the wanted number is left.
3. Single nodes move to the topics that suit them: first by the graph around them, and then by the
   topics' centres together with their neighbours' votes. The graph alone follows shared phrasing,
   and the centres alone cut long shapes in two.
4. In a small corpus the outcome depends on chance, so several runs are made, and agree on one.

The small communities then make the finer level, and further mergers the coarser one.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import graspologic_native
import numpy as np
from scipy.sparse import diags_array

from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.errors import UsageError
from docsim.exploring.algebra import one_hot, sums_by_label, take_rows
from docsim.exploring.centres import Centres
from docsim.exploring.corpus import CorpusGraph
from docsim.exploring.graph import NEIGHBORS, NeighborGraph
from docsim.exploring.refinement import consensus, refined, smoothed

MOST_TOPICS = 1000

_RESOLUTION = 4
_SWEEPS = 2  # over all nodes, before Leiden first contracts the graph
_COMMUNITIES_PER_TOPIC = 2  # the fewest, if the number of topics is given
_TOPICS_PER_COARSER = 3
_NODES_IN_ALL_RUNS, _MOST_RUNS = 40_000, 8
_TEMPLATE_COSINE, _TEMPLATE_SIZE, _OTHERS_PER_TEMPLATE = 0.9, 10, 3
# Two communities count as linked by this share of one node's edges, times their centres' cosine.
# So a few outliers that have no edges to the rest are merged before two large topics are.
_PRIOR_LINK = 0.5


class Division(NamedTuple):
    """Each node's topic at three levels. The topics of a level are numbered from 0."""

    coarser: Array
    main: Array
    finer: Array
    is_counted: Array  # whether the node has helped to form the topics


def divide(corpus: CorpusGraph, n: int | None) -> Division:
    """Divide the nodes into `n` topics, or into as many as they form."""
    points, size = corpus.points, corpus.points.size
    if n is not None and n > size:
        raise UsageError(
            f"{n:,} topics need as many distinct documents, and there are {size:,}. Ask for fewer."
        )
    with stage("Finding topics"):
        edges, runs = _undirected(corpus.graph), min(max(_NODES_IN_ALL_RUNS // size, 1), _MOST_RUNS)
        seeds = np.random.default_rng(corpus.seed).integers(1 << 32, size=runs).tolist()
        small = list(ordered_map(partial(_communities, edges, n or 1), seeds, corpus.threads))
        is_counted = _outside_templates(small[0], corpus, n or 1)
        small = [by_size(np.where(is_counted, community, -1)) for community in small]
        # Leaving out the templates may have left another run with too few communities.
        small = [community for community in small if community.max() + 1 >= (n or 1)]
        edges = edges @ diags_array(is_counted.astype(np.float32)).tocsr()

        def run(community: Array) -> tuple[Array, Centres]:
            centres = Centres.of(points, community, community.max() + 1, corpus.threads)
            topic = np.append(_mergers(community, centres, edges, n), -1)[community]
            return refined(smoothed(topic, edges), points, edges, corpus.threads)

        (main, centres), *others = map(run, small)
        if others:
            main = consensus([main, *(topic for topic, _ in others)])
            main, centres = refined(main, points, edges, corpus.threads)
        count = min(len(centres), max(2, round(len(centres) / _TOPICS_PER_COARSER)))
        groups = _mergers(main, centres, edges, count)
        is_counted, rest = main >= 0, np.flatnonzero(main < 0)
        main[rest] = centres.nearest(take_rows(points, rest))
        return Division(
            groups[main], main, _nested(np.where(is_counted, small[0], -1), main, edges), is_counted
        )


def voting_neighbors(nodes: int) -> int:
    """Return how many neighbours count. Among few nodes, more would join all to all."""
    return min(NEIGHBORS, math.isqrt(nodes))


def _undirected(graph: NeighborGraph) -> Any:
    """Return the graph with each edge both ways. Mutual neighbours count twice."""
    edges = graph.edges(voting_neighbors(len(graph.position)))
    return edges + edges.T


def _communities(edges: Any, topics: int, seed: int) -> Array:
    """Return each node's Leiden community, of which there are enough to merge into `topics`."""
    size, is_alone = edges.shape[0], np.diff(edges.indptr) == 0
    arrays = edges.indptr.astype(np.int64), edges.indices.astype(np.int32), edges.data.astype(float)
    resolution, found = max(_RESOLUTION, topics / 3), np.zeros(size, np.int64)
    while True:
        if edges.nnz:  # the library aborts on a graph without edges
            _, by_node = graspologic_native.leiden_csr(
                *arrays, size, resolution, seed=seed, max_local_moving_iterations=_SWEEPS
            )
            found[list(by_node)] = list(by_node.values())
        found = by_size(np.where(is_alone, size, found))  # what resembles nothing makes one group
        if found.max() + 1 >= _COMMUNITIES_PER_TOPIC * topics or topics == 1:
            break
        if resolution > size:
            found = np.arange(size) if found.max() + 1 < topics else found
            break
        resolution *= 2
    return np.where(found < max(MOST_TOPICS, _COMMUNITIES_PER_TOPIC * topics), found, -1)


def _outside_templates(community: Array, corpus: CorpusGraph, topics: int) -> Array:
    """Return a mask of the nodes outside the communities that are one text with small changes.

    Those are one node, or near-duplicates that share nearly all their words but few shingles. Where
    they are common, they are what the corpus has to tell, and stay.
    """
    by_document, count = np.full(corpus.rows.size, -1), community.max() + 1
    by_document[corpus.firsts] = community
    words = Centres.of(corpus.wording, by_document, count, 1)
    tight = np.flatnonzero(words.lengths >= _TEMPLATE_COSINE * words.sizes)
    # A large crowd falls into many communities, which count as one.
    words = Centres(words.sparse[tight], words.dense[tight], words.sizes[tight], 1)
    are_alike = words.similarities() >= _TEMPLATE_COSINE
    is_template = (are_alike @ words.sizes >= _TEMPLATE_SIZE) | (words.sizes == 1)
    distinct = (is_template & ~np.tril(are_alike, -1).any(axis=1)).sum()
    has_enough_others = count - is_template.sum() >= max(topics, _OTHERS_PER_TEMPLATE * distinct)
    return ~np.isin(community, [-1, *tight[is_template & has_enough_others]])


def _mergers(community: Array, centres: Centres, edges: Any, count: int | None) -> Array:
    """Return the group of each community, once they are merged into `count`.

    The two whose edges most exceed what chance would give them merge first. Without a `count`,
    merging ends when no two exceed it.
    """
    size = len(centres)
    links = sums_by_label(community, size, edges @ one_hot(community, size)).toarray().astype(float)
    unit = links.sum() / centres.sizes.sum() or 1.0  # the edges of an average node
    degrees = np.where(links.any(axis=1), links.sum(axis=1), unit * centres.sizes)
    priors, total = _PRIOR_LINK * unit * centres.similarities().clip(1e-6), degrees.sum()
    group, partner, excess = np.arange(size), np.zeros(size, np.int64), np.zeros(size)

    def find_partners(rows: Array) -> None:
        ratios = (links[rows] + priors[rows]) * total / np.outer(degrees[rows], degrees)
        ratios[:, group != np.arange(size)] = ratios[np.arange(len(rows)), rows] = -1
        partner[rows], excess[rows] = ratios.argmax(axis=1), ratios.max(axis=1)

    find_partners(np.arange(size))
    for _ in range(size - (count or 1)):
        if count is None and excess.max() < 1:
            break
        a, b = int(excess.argmax()), int(partner[excess.argmax()])
        links[a] = links[:, a] = links[a] + links[b]
        priors[a] = priors[:, a] = np.average(priors[[a, b]], axis=0, weights=degrees[[a, b]])
        degrees[a], group[group == b], excess[b] = degrees[a] + degrees[b], a, -1
        find_partners(np.flatnonzero(np.isin(partner, [a, b]) & (excess >= 0)))
    return by_size(group)


def _nested(community: Array, topic: Array, edges: Any) -> Array:
    """Return communities that each lie within one topic.

    A community keeps its nodes in the topic that has most of them. Its others join the community
    of their own topic to which they have the most edges, or else the largest.
    """
    part = by_size(np.where(community >= 0, community * (topic.max() + 1) + topic, -1))
    member = np.unique(part, return_index=True)[1][int(part.min() < 0) :]  # one node of each part
    largest = np.unique(topic[member], return_index=True)[1]
    part[~np.isin(part, [*largest, *np.unique(community[member], return_index=True)[1]])] = -1
    strays = np.flatnonzero(part < 0)
    votes = (edges[strays] @ one_hot(part, len(member))).tocoo()
    order = np.lexsort([votes.col, votes.data, votes.row])
    order = order[topic[member[votes.col[order]]] == topic[strays[votes.row[order]]]]
    part[strays] = largest[topic[strays]]
    last = order[np.diff(votes.row[order], append=-1) != 0]
    part[strays[votes.row[last]]] = votes.col[last]
    return by_size(part)


def by_size(labels: Array) -> Array:
    """Number the labels from 0, the commonest first and on a tie the earliest. -1 stays."""
    found, firsts, inverse, sizes = np.unique_all(labels)
    ranks = np.argsort(np.lexsort([firsts, -sizes, found < 0]))
    return np.where(labels < 0, -1, ranks[inverse])
