"""Clustering scored pairs by average linkage, under copies, answers and keys."""

from functools import partial

import numpy as np

from docsim.cluster.linkage import average_linkage
from docsim.core.arrays import Array
from docsim.core.edges import Edges
from docsim.core.grouping import components
from docsim.learned.answers import as_answers
from docsim.learned.scoring import ScoredPairs

THRESHOLD = 0.5

_ROUNDING = 1e-9  # more than a mean can gain by it
_COPY_WEIGHT = 1e-15  # a copy has no pairs of its own, and must not dilute those of its original
_MIN_PAIRS_PER_ROW = 5  # the fewest pairs that each row counts for in a mean with a large cluster
_MAX_COUNTED_ROWS = 8  # only the rows at the edges of two large clusters are neighbours


def cluster_pairs(
    scored: ScoredPairs,
    probability: Array | None = None,
    threshold: float = THRESHOLD,
    *,
    pairs: Array | None = None,
    answers: Array | None = None,
    keys: Array | None = None,
) -> Array:
    """Return each row's cluster under average linkage, named by its lowest row.

    Answers are obeyed, and no cluster holds two different `keys` (-1 is no key). Where those rules
    allow, rows with one key or identical texts share a cluster. Pass `adapt`'s probabilities to let
    the answers influence other pairs as well.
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
    # A mean is at most its greatest term, so no cluster spans two groups of matches.
    is_match = probability >= threshold - _ROUNDING
    matches = np.column_stack([scored.first[is_match], scored.second[is_match]])
    groups = components(scored.size, [matches, *must_link])
    counts = ~is_copy & (groups[scored.first] == groups[scored.second])
    links = Edges(scored.first[counts], scored.second[counts], probability[counts])
    link = partial(
        average_linkage, scored.size, threshold=threshold, cannot_link=pairs[~answers], keys=keys
    )
    clusters = link(*links, weights=weights, must_link=np.concatenate(must_link))
    while len((joins := _between_large_clusters(links, clusters, weights, threshold)).scores):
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
    links: Edges, clusters: Array, weights: Array, threshold: float
) -> Edges:
    """Return the pairs of clusters whose mean reaches the threshold without most unscored pairs.

    A row is scored against its nearest neighbours only, so a large cluster would stay in pieces.
    """
    sizes = np.bincount(clusters, weights, len(clusters)).round()
    one, other = clusters[links.firsts], clusters[links.seconds]
    wanted = (one != other) & (np.maximum(sizes[one], sizes[other]) > _MIN_PAIRS_PER_ROW)
    codes = np.minimum(one, other)[wanted] * len(clusters) + np.maximum(one, other)[wanted]
    codes, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
    one, other = np.divmod(codes, max(len(clusters), 1))
    expected = _MIN_PAIRS_PER_ROW * np.minimum(sizes[one], sizes[other]).clip(max=_MAX_COUNTED_ROWS)
    means = np.bincount(places, links.scores[wanted]) / np.maximum(counts, expected)
    return Edges(one, other, means).at_least(threshold)


def _chains(rows: Array, groups: Array) -> Array:
    """Return pairs that link each row to the next of its group."""
    order = np.argsort(groups, kind="stable")
    neighbors = np.column_stack([rows[order[:-1]], rows[order[1:]]])
    return neighbors.compress(np.diff(groups[order]) == 0, axis=0)
