"""Placing the nodes of the neighbour graph in the plane, by t-SNE."""

import math
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array

from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.core.resources import thread_count
from docsim.exploring.graph import NEIGHBORS, NeighborGraph
from docsim.exploring.topics import FINER, MAIN, TopicModel

_FEWEST_FOR_TSNE = 10
_START_SCALE = 0.01
# Each phase's steps; its exaggeration of the attraction, which leaves gaps between topics; and the
# width of a cell in the grid of repulsion. Wide cells are quicker, but their pattern would show.
_PHASES = ((60, 8.0, 2.0), (90, 1.5, 2.0), (15, 1.5, 1.0))
_BETWEEN_TOPICS = 0.5  # what an edge weighs that leaves its topic
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def lay_out(model: TopicModel) -> Array:
    """Return a point for each document, as float32 of shape (documents, 2), within -1 to 1.

    Near-duplicates lie in a tight spiral around their node, and documents without one in a corner.
    """
    corpus = model.corpus
    with stage("Drawing the map"):
        points = _start(model)
        if corpus.points.size >= _FEWEST_FOR_TSNE and corpus.graph.similarity.any():
            optimise = _by_opentsne if find_spec("openTSNE") else _by_scikit_learn
            points = optimise(model, points * (_START_SCALE / points.std()))
    points = corpus.by_document(_scaled(points), 1.05)
    order = np.argsort(corpus.node, kind="stable")
    turns = np.empty(len(order))
    turns[order] = np.arange(len(order)) - np.searchsorted(corpus.node[order], corpus.node[order])
    radii, angles = 0.1 * np.sqrt(turns / len(turns)), _GOLDEN_ANGLE * turns
    points += radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return _scaled(points).astype(np.float32)


def _scaled(points: Array) -> Array:
    centred = points - (points.min(axis=0) + points.max(axis=0)) / 2
    return np.asarray(centred / (np.abs(centred).max() or 1))


def _start(model: TopicModel) -> Array:
    """Place each node near its finer topic, and those on the principal axes of their centres."""
    cosines = model.centres(FINER).similarities()
    centred = cosines - cosines.mean(axis=0) - cosines.mean(axis=1)[:, None] + cosines.mean()
    variances, axes = np.linalg.eigh(np.pad(centred, (0, 1)))
    axes = axes[:-1, -2:] * np.sqrt(variances[-2:].clip(0))
    # The axes' signs and last digits vary with the processor, and t-SNE would magnify that.
    axes = axes.round(4)
    axes *= np.where(axes[np.abs(axes).argmax(axis=0), [0, 1]] < 0, -1, 1)
    noise = np.random.default_rng(model.corpus.seed).normal(size=(model.corpus.points.size, 2))
    return np.asarray(axes[model.levels[FINER], ::-1] + 0.1 * (axes.std() or 1) * noise)


def _affinities(graph: NeighborGraph, topic: Array) -> Any:
    """Return how strongly each two nodes attract each other."""
    edges = graph.edges(NEIGHBORS, decay=1).astype(np.float64)
    edges.data[topic[edges.indices] != topic.repeat(np.diff(edges.indptr))] *= _BETWEEN_TOPICS
    return edges + edges.T


def _by_opentsne(model: TopicModel, start: Array) -> Array:
    from openTSNE import TSNEEmbedding
    from openTSNE.affinity import PrecomputedAffinities

    embedding = TSNEEmbedding(
        start,
        PrecomputedAffinities(_affinities(model.corpus.graph, model.levels[MAIN])),
        negative_gradient_method="fft",  # whose result does not depend on the threads
        min_num_intervals=20,
        n_jobs=thread_count(model.corpus.threads),
    )
    for steps, exaggeration, width in _PHASES:
        settings = {"exaggeration": exaggeration, "ints_in_interval": width, "momentum": 0.8}
        embedding.optimize(steps, inplace=True, **settings)
    return np.array(embedding)


def _by_scikit_learn(model: TopicModel, start: Array) -> Array:
    """Lay the graph out where openTSNE has no wheel. This takes about ten times as long."""
    from sklearn.manifold import TSNE
    from sklearn.neighbors import sort_graph_by_row_values

    position, similarity = model.corpus.graph
    size, k = position.shape
    nodes, indptr = np.arange(size)[:, None], np.arange(size + 1) * k
    nearness = csr_array((1 + similarity.ravel(), position.ravel().clip(0), indptr), (size, size))
    nearness.data[position.ravel() < 0] = 0
    # Every row needs k others and itself, so the rows after it stand in as unrelated neighbours.
    spares = np.ones(size * k), ((nodes + 1 + np.arange(k)) % size).ravel(), indptr
    distances = nearness.maximum(csr_array(spares, (size, size))) + 2 * eye_array(size)
    distances.data = np.sqrt((2 - distances.data).clip(0))
    distances = sort_graph_by_row_values(distances, warn_when_not_sorted=False)
    tsne = TSNE(perplexity=(k - 2) / 3, metric="precomputed", init=start, max_iter=400)
    return np.asarray(tsne.fit_transform(distances), np.float64)
