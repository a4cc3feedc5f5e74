"""From scored pairs to clusters, with copies, answers and keys in their places."""

from functools import partial
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.linkage import average_linkage
from docsim.learned.scoring import ScoredPairs

THRESHOLD = 0.5
_COPY_WEIGHT = 1e-15  # a copy has no pairs of its own, and must not dilute those of its original
_MIN_PAIRS_PER_ROW = 5  # with a larger cluster, a row counts as scored against at least so many


class _ScoredLinks(NamedTuple):
    first: Array
    second: Array
    similarity: Array


def cluster_pairs(
    scored: ScoredPairs,
    probability: Array | None = None,
    threshold: float = THRESHOLD,
    *,
    pairs: Array | None = None,
    answers: Array | None = None,
    keys: Array | None = None,
) -> Array:
    """Each row's cluster by average linkage, named by its lowest row.

    Answers bind, and no cluster holds two different `keys` (-1 is no key). Short of that, rows with
    one key or identical texts share a cluster. Pass `adapt`'s probabilities to learn as well.
    """
    pairs, answers = as_answers(pairs, answers)
    probability = scored.probability if probability is None else probability
    is_copy = np.isposinf(scored.log_odds)
    originals, copies = scored.first[is_copy], scored.second[is_copy]
    weights = np.ones(scored.size)
    weights[copies] = _COPY_WEIGHT
    must_link = [pairs[answers], np.stack([originals, copies], axis=1), _chains(copies, originals)]
    if keys is not None:
        must_link.insert(1, _chains(np.flatnonzero(keys >= 0), keys[keys >= 0]))
    links = _ScoredLinks(scored.first[~is_copy], scored.second[~is_copy], probability[~is_copy])
    link = partial(
        average_linkage, scored.size, threshold=threshold, cannot_link=pairs[~answers], keys=keys
    )
    clusters = link(*links, weights=weights, must_link=np.concatenate(must_link))
    while len((joins := _between_large_clusters(links, clusters, weights, threshold)).first):
        # Each cluster now counts as one row, its lowest.
        members = np.stack([clusters, np.arange(scored.size)], axis=1)
        merged = link(
            *joins, weights=np.where(clusters == members[:, 1], 1, _COPY_WEIGHT), must_link=members
        )
        if np.array_equal(merged, clusters):
            break
        clusters = merged
    return clusters


def _between_large_clusters(
    links: _ScoredLinks, clusters: Array, weights: Array, threshold: float
) -> _ScoredLinks:
    """The pairs of clusters that reach the threshold in a mean without most unscored pairs.

    A row is scored against its nearest neighbours only, so a large cluster would stay in pieces.
    """
    sizes = np.bincount(clusters, weights, len(clusters)).round()
    one, other = clusters[links.first], clusters[links.second]
    wanted = (one != other) & (np.maximum(sizes[one], sizes[other]) > _MIN_PAIRS_PER_ROW)
    codes = np.minimum(one, other)[wanted] * len(clusters) + np.maximum(one, other)[wanted]
    codes, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
    one, other = np.divmod(codes, max(len(clusters), 1))
    expected = _MIN_PAIRS_PER_ROW * np.minimum(sizes[one], sizes[other])
    means = np.bincount(places, links.similarity[wanted]) / np.maximum(counts, expected)
    return _ScoredLinks(*(column[means >= threshold] for column in (one, other, means)))


def _chains(rows: Array, groups: Array) -> Array:
    """Pairs that link each row to the next of its group."""
    order = np.argsort(groups, kind="stable")
    chains: Array = np.stack([rows[order[:-1]], rows[order[1:]]], axis=1)[
        np.diff(groups[order]) == 0
    ]
    return chains


def as_answers(pairs: Array | None, answers: Array | None) -> tuple[Array, Array]:
    """Pairs of rows as int64 of shape (pairs, 2), and their answers as booleans."""
    return (
        np.array([] if pairs is None else pairs, np.int64).reshape(-1, 2),
        np.array([] if answers is None else answers, bool),
    )
