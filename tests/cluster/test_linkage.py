"""Linkages over edges, each against a slow and obvious oracle."""

from itertools import combinations

import numpy as np
import pytest

from docsim.cluster.linkage import (
    NO_KEY,
    ConstrainedSets,
    average_linkage,
    connected_linkage,
    direct_linkage,
)
from docsim.core.edges import Edges, MatchGraph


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


def random_edges(random, size, scores):
    """Edges between a fifth of all pairs, with scores drawn from `scores`."""
    first, second = np.nonzero(np.triu(random.random((size, size)) < 0.2, 1))
    return Edges(first.copy(), second.copy(), random.choice(scores, len(first)))


@pytest.mark.parametrize("seed", range(20))
def test_direct_linkage_names_the_best_and_then_the_lowest_kept_node(seed):
    random = np.random.default_rng(seed)
    edges, visits = random_edges(random, 15, [0.0, 0.5, 0.9]), random.integers(15, size=30)
    score_of = {frozenset(pair): score for *pair, score in zip(*edges, strict=True)}
    kept, expected = set(), []
    for node in visits:
        matches = [
            (it, score_of[pair]) for it in kept if (pair := frozenset([it, node])) in score_of
        ]
        best = max(sorted(matches), key=lambda match: match[1], default=(-1, 0))
        expected.append((node, 1) if node in kept else best)
        if best[0] < 0:
            kept.add(node)
    assert list(zip(*direct_linkage(MatchGraph.of(15, edges), visits), strict=True)) == expected


@pytest.mark.parametrize("seed", range(20))
def test_connected_linkage_follows_the_strongest_allowed_edges(seed):
    random = np.random.default_rng(seed)
    edges = random_edges(random, 15, random.random(10**5))
    keys = np.where(random.random(15) < 0.3, random.integers(3, size=15), NO_KEY)
    blocks, apart = (random.random(15) < 0.2).astype(int), random.permutation(15)[:4].reshape(2, 2)
    expected = np.arange(15)
    for *pair, _ in sorted(zip(*edges, strict=True), key=lambda edge: -edge[2]):
        merged = np.isin(expected, expected[pair])
        is_uniform = len({*keys[merged]} - {NO_KEY}) < 2 and len({*blocks[merged]}) == 1
        if is_uniform and not merged[apart].all(axis=1).any():
            expected[merged] = expected[pair].min()
    sets = ConstrainedSets.singletons(keys, blocks, apart)
    assert connected_linkage(MatchGraph.of(15, edges), sets).tolist() == expected.tolist()
