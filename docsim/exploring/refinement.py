"""Improving a division into topics by moving single nodes. No topic loses all its nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import diags_array, hstack

from docsim.core.arrays import Array, Rows
from docsim.core.resources import slices
from docsim.exploring.algebra import one_hot, sums_by_label
from docsim.exploring.centres import Centres

_ROUNDS, _MOST_ROUNDS = 3, 10
_NODES_IN_ALL_ROUNDS = 300_000  # a large corpus gets the fewest rounds, which gain most
_SETTLED = 0.01  # the share of nodes that may still move in the last round
_TOPICS_AT_ONCE = 64


def smoothed(topic: Array, edges: Any) -> Array:
    """Move each node to the topic that two random steps from it reach most beyond the average."""
    degrees, count = edges.sum(axis=1), topic.max() + 1
    steps = diags_array(1 / degrees.clip(1e-9)).tocsr() @ edges
    for _ in range(_ROUNDS):
        best, chosen = np.zeros(len(topic), np.float32), topic.copy()
        for some in slices(count, _TOPICS_AT_ONCE):
            is_in = topic[:, None] == np.arange(some.start, some.stop)
            reached = steps @ (steps @ is_in.astype(np.float32))
            reached -= reached.mean(axis=0)
            most = reached.max(axis=1)
            chosen[most > best] = some.start + reached.argmax(axis=1)[most > best]
            best = np.maximum(best, most)
        topic = _moved(topic, chosen)
    return topic


def refined(topic: Array, points: Rows, edges: Any, threads: int | None) -> tuple[Array, Centres]:
    """Move each node to the topic that suits it, by the centres and its neighbours' votes."""
    count = topic.max() + 1
    centres = Centres.of(points, topic, count, threads)
    for _ in range(min(max(_NODES_IN_ALL_ROUNDS // len(topic), _ROUNDS), _MOST_ROUNDS)):
        chosen = _moved(topic, centres.choose(points, edges @ one_hot(topic, count)))
        is_settled = np.mean(chosen != topic) < _SETTLED
        centres, topic = centres.after_moves(points, topic, chosen), chosen
        if is_settled:
            break
    return topic, centres


def consensus(divisions: Sequence[Array]) -> Array:
    """Return a division that agrees with several, by k-means on the nodes' topics in all of them.

    It has the median number of topics. Each division with that number is tried as the start.
    """
    counts = [topic.max() + 1 for topic in divisions]
    count = sorted(counts)[len(counts) // 2]
    profiles = hstack(list(map(one_hot, divisions, counts)), "csr")

    def from_start(topic: Array) -> tuple[float, Array]:
        for _ in range(_ROUNDS):
            sizes = np.bincount(topic[topic >= 0])
            means = sums_by_label(topic, count, profiles).toarray() / sizes[:, None]
            scores = profiles @ means.T - np.square(means).sum(axis=1) / 2
            topic = _moved(topic, scores.argmax(axis=1))
        return scores.max(axis=1).sum(), topic

    starts = (topic for topic in divisions if topic.max() + 1 == count)
    return max(map(from_start, starts), key=lambda outcome: outcome[0])[1]


def _moved(topic: Array, chosen: Array) -> Array:
    """Return the `chosen` topics, but for moves to or from -1 and those that empty a topic."""
    chosen, count = np.where((chosen >= 0) & (topic >= 0), chosen, topic), topic.max() + 1
    while len(emptied := np.flatnonzero(np.bincount(chosen + 1, minlength=count + 1)[1:] == 0)):
        chosen = np.where(np.isin(topic, emptied), topic, chosen)
    return chosen
