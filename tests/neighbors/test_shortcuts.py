"""Shortcuts that change no distance, so these tests count the work that they save."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from docsim.core.arrays import Rows
from docsim.neighbors import NeighborIndex, distances, exact
from docsim.neighbors.space import Space
from tests.work import count_calls


@pytest.fixture
def scored(monkeypatch):
    """The number of pairs in each call for exact distances."""
    sizes, measure = [], Space.distances

    def spy(self, queries, pairs, limits):
        sizes.append(len(pairs.rows))
        return measure(self, queries, pairs, limits)

    monkeypatch.setattr(Space, "distances", spy)
    return sizes


def test_a_scan_abandons_a_pair_that_is_already_too_far(monkeypatch):
    vectors = np.random.default_rng(0).normal(size=(40, 256))
    index = NeighborIndex(vectors, metric="minkowski", p=3, algorithm="exact")
    calls = count_calls(monkeypatch, distances, "_power_sums")
    assert index.within(vectors[:1], 0.5)[0].position.tolist() == [0]
    assert 256 <= calls["_add_gap"] < vectors.size / 4


@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_float32_products_rule_out_most_vectors(metric, scored):
    vectors = np.random.default_rng(0).normal(size=(2000, 16))
    NeighborIndex(vectors, metric=metric, algorithm="exact").search(vectors[:1], 5)
    assert 5 <= sum(scored) < 50


@pytest.mark.parametrize("spread", [1, 0.01], ids=["spread out", "closer than a step"])
def test_repeated_single_queries_scan_bytes_and_find_the_same(spread, monkeypatch):
    chance = np.random.default_rng(0)
    vectors = (1 + spread * chance.normal(size=(5000, 64))) * np.geomspace(1, 1e-3, 64)
    vectors[:, 5], vectors[7] = 0, 0
    terms = Rows.from_sparse(np.arange(5001), chance.integers(9, size=5000), np.ones(5000), 9)
    rows = terms._replace(dense=vectors)
    index, queries = NeighborIndex(rows, algorithm="exact"), rows.take(slice(60))
    batch, size = index.search(queries, 20), len(pickle.dumps(index))
    read, multiply = [], exact._multiply_few
    monkeypatch.setattr(exact, "_multiply_few", lambda *it: read.append(it[1]) or multiply(*it))
    for row, (positions, nearest) in enumerate(zip(batch.position, batch.distance, strict=True)):
        query = queries.take([row])
        hits = index.search(query, 20)
        assert (hits.position == positions).all()
        assert (hits.distance == nearest).all()
        assert index.within(query, nearest[-1])[0].position[:20].tolist() == positions.tolist()
    assert (read[0].dtype, read[-1].dtype) == (np.float32, np.int8)
    assert len(pickle.dumps(index)) == size


def test_only_k_of_the_vectors_that_share_nothing_are_scored(scored):
    vectors = scipy.sparse.identity(500, format="csr")
    hits = NeighborIndex(vectors, algorithm="exact").search(vectors[[7]], 3)
    assert hits.position.tolist() == [[7, 0, 1]]
    assert sum(scored) <= 4


def test_hashing_scores_more_vectors_for_more_neighbours(scored):
    vectors = np.random.default_rng(0).normal(size=(3000, 16))
    index = NeighborIndex(vectors, algorithm="sketch")
    for k in (10, 40):
        index.search(vectors[:1], k)
    assert 3 * scored[-2] < scored[-1] < len(vectors)


def test_multi_probe_scores_more_vectors_for_a_higher_recall(scored):
    vectors = np.random.default_rng(0).normal(size=(3000, 16))
    sizes = []
    for recall in (0.5, 0.98):
        NeighborIndex(vectors, algorithm="lsh", recall=recall).search(vectors[:1])
        sizes.append(scored[-1])
    assert 1.5 * sizes[0] < sizes[1] < len(vectors)
