"""Average linkage, against merging the best pair of clusters one at a time."""

from itertools import combinations

import numpy as np
import pytest

from docsim.cluster.linkage import average_linkage


def slow_linkage(similarity, threshold, weights, must, cannot, keys):
    def is_allowed(rows):
        return len({keys[row] for row in rows} - {-1}) < 2 and not any(
            {*pair} <= rows for pair in cannot
        )

    def mean(one, other):
        one, other = list(one), list(other)
        return np.average(
            similarity[np.ix_(one, other)], weights=np.outer(weights[one], weights[other])
        )

    clusters = {frozenset([row]) for row in range(len(weights))}
    for pair in must:
        joined = {cluster for cluster in clusters if cluster & {*pair}}
        if is_allowed(merged := frozenset().union(*joined)):
            clusters = clusters - joined | {merged}
    while allowed := [pair for pair in combinations(clusters, 2) if is_allowed(pair[0] | pair[1])]:
        one, other = max(allowed, key=lambda pair: mean(*pair))
        if mean(one, other) < threshold:
            break
        clusters = clusters - {one, other} | {one | other}
    return [next(min(own) for own in clusters if row in own) for row in range(len(weights))]


@pytest.mark.parametrize("seed", range(60))
def test_equals_the_oracle(seed):
    random = np.random.default_rng(seed)
    size, threshold = random.integers(2, 16), random.uniform(0.1, 0.8)
    similarity = np.triu(random.random((size, size)) * (random.random((size, size)) < 0.7), 1)
    first, second = np.nonzero(similarity)
    weights = random.integers(1, 1 + (1, 5)[seed % 2], size).astype(float)
    must, cannot = (
        [random.choice(size, 2, replace=False) for _ in range(seed % count)] for count in (3, 5)
    )
    keys = np.where(random.random(size) < seed % 4 / 8, random.integers(0, 3, size), -1)
    found = average_linkage(
        size,
        first,
        second,
        similarity[first, second],
        threshold,
        weights=weights,
        must_link=must,
        cannot_link=cannot,
        keys=keys,
    )
    assert found.tolist() == slow_linkage(
        similarity + similarity.T, threshold, weights, must, cannot, keys
    )


@pytest.mark.parametrize("level", [0.1, 0.7, 1.0])
def test_ties_at_the_threshold_merge(level):
    first, second = np.triu_indices(50, 1)
    assert not average_linkage(50, first, second, np.full(len(first), level), level).any()


def test_no_rows_and_no_pairs():
    nothing = np.empty(0, int)
    assert average_linkage(0, nothing, nothing, nothing, 0.5).tolist() == []
    assert average_linkage(2, nothing, nothing, nothing, 0).tolist() == [0, 1]
