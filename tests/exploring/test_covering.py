"""Greedy facility location, against an oracle that tries every node at every step."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from docsim.core.arrays import Rows
from docsim.exploring.graph import NeighborGraph, neighbor_graph
from docsim.exploring.sample import covering
from docsim.exploring.sample.covering import (
    FULL_COVER,
    Demand,
    choose_greedily,
    cover,
    totals_by_nearest,
)


def slow_choice(graph, demand, n):
    nodes = range(len(graph.position))
    covers = np.eye(len(nodes), dtype=np.int64) * FULL_COVER
    for node in nodes:
        for other, similarity in zip(graph.position[node], graph.similarity[node], strict=True):
            if other >= 0:
                covers[other, node] = similarity * FULL_COVER

    def worth(chosen):
        return covers[chosen].max(axis=0, initial=0) @ demand.weight

    taken, chosen = np.flatnonzero(demand.is_taken).tolist(), []
    while len(chosen) < n and (free := [it for it in nodes if it not in taken + chosen]):
        now = taken + chosen
        gains = [demand.preference[it] * (worth([*now, it]) - worth(now)) for it in free]
        chosen.append(free[np.argmax(gains)])
    return chosen


def unit_rows(dense):
    return Rows.from_dense(dense / np.linalg.norm(dense, axis=1, keepdims=True))


@given(st.integers(0, 2**32), st.integers(1, 25), st.integers(1, 30))
def test_the_choice_is_that_of_trying_every_node(seed, size, n):
    chance = np.random.default_rng(seed)
    others = [chance.permutation(np.delete(np.arange(size), it))[:4] for it in range(size)]
    position = np.where(chance.random(np.shape(others)) < 0.2, -1, others).astype(np.int64)
    similarity = (position >= 0) * chance.integers(1, 5, position.shape) / 4  # with many ties
    graph = NeighborGraph(position, similarity.astype(np.float32))
    weight, preference = chance.integers(0, 4, size), chance.choice([0.3, 1.0], size)
    demand = Demand(weight, preference, chance.random(size) < 0.2)
    assert choose_greedily(graph, demand, n).tolist() == slow_choice(graph, demand, n)


@pytest.mark.parametrize("count", [1, 3, 40, 200])
def test_each_node_counts_for_the_nearest_centre_with_a_positive_cosine(count):
    chance = np.random.default_rng(count)
    points, weight = unit_rows(chance.normal(size=(200, 6))), chance.integers(0, 9, 200)
    centers = chance.permutation(200)[:count]
    cosines = points.dense @ points.dense[centers].T
    expected = np.bincount(cosines.argmax(axis=1), weight * (cosines.max(axis=1) > 0), count)
    found = totals_by_nearest(points, neighbor_graph(points, 1, 1), centers, weight, 1)
    assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("taken", [0, 1])
def test_a_few_nodes_spread_over_the_large_groups_however_dense_one_is(monkeypatch, taken):
    monkeypatch.setattr(covering, "_SHORTLIST", 15)
    chance, group = np.random.default_rng(0), np.arange(4).repeat(500)
    spread = np.array([0.06, 0.1, 0.1, 0.1])[group, None]
    points = unit_rows(np.eye(40)[group] + spread * chance.normal(size=(2000, 40)))
    demand = Demand(np.ones(2000, np.int64), np.ones(2000), np.arange(2000) < taken)
    chosen = cover(points, neighbor_graph(points, 1, 1), demand, 4 - taken, 1, 1)
    assert sorted(group[chosen]) == [0, 1, 2, 3][taken:]


def test_a_shortlisted_node_weighs_as_all_that_it_stands_for(monkeypatch):
    """One node of the tight group is shortlisted, and outweighs each scattered one only so."""
    monkeypatch.setattr(covering, "_SHORTLIST", 10)
    scattered = np.eye(31)[1:] + 0.5 * np.eye(31)[1:].mean(axis=0) * 30**0.5
    points = unit_rows(np.vstack([scattered, np.eye(31)[[0] * 20]]))
    demand = Demand(np.where(np.arange(50) < 30, 1, 2), np.ones(50), np.zeros(50, bool))
    assert cover(points, neighbor_graph(points, 1, 1), demand, 1, 1, 1).tolist() == [30]
