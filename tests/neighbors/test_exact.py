"""The scan and the kd-tree against brute force."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.preprocessing import MinMaxScaler, StandardScaler

from docsim.core.arrays import Rows
from docsim.neighbors import NeighborIndex, exact
from tests.neighbors.oracle import assert_true_and_ordered, brute_force

TREE_METRICS = [
    ("cosine", 2),
    ("euclidean", 2),
    ("manhattan", 2),
    ("minkowski", 3),
    ("minkowski", np.inf),
]
METRICS = [*TREE_METRICS, ("minkowski", 0.5), ("hamming", 2), ("jaccard", 2)]


def hybrid(matrix):
    tail = scipy.sparse.csr_array(matrix[:, 2:])
    rows = Rows.from_sparse(tail.indptr, tail.indices, tail.data, tail.shape[1])
    return rows._replace(dense=matrix[:, :2])


WAYS = [
    *[
        ("exact", form, *metric)
        for form in (np.asarray, scipy.sparse.csr_array, hybrid)
        for metric in METRICS
    ],
    *[("kdtree", np.asarray, *metric) for metric in TREE_METRICS],
]
every_way = pytest.mark.parametrize(("algorithm", "form", "metric", "p"), WAYS)


def assert_exact(index, queries, truth, k):
    hits = index.search(queries, k)
    np.testing.assert_allclose(hits.distance, np.sort(truth)[:, :k], rtol=1e-9, atol=1e-12)
    for row in zip(hits.position, hits.distance, truth, strict=True):
        assert_true_and_ordered(*row)
    # Asking for everything skips all pruning, so this also pins which of equal rows are chosen.
    assert np.array_equal(hits.position, index.search(queries, 10**6).position[:, :k])


@every_way
def test_top_k_radius_and_near(algorithm, form, metric, p, monkeypatch):
    monkeypatch.setattr(exact, "_BLOCK_CELLS", 1)
    random = np.random.default_rng(0)
    matrix = random.normal(size=(720, 40)) * (random.random((720, 40)) < np.linspace(0.6, 0, 40))
    matrix[[3, 400, 701]] = 0
    matrix[[5, 300, 600]] = matrix[702]
    vectors, queries = np.split(matrix.astype(np.float32), [700])
    index = NeighborIndex(form(vectors), metric=metric, p=p, algorithm=algorithm)
    truth = brute_force(queries, vectors, metric, p)
    assert_exact(index, form(queries), truth, 2)
    assert_exact(index, form(queries[:3]), truth[:3], 30)
    radius = np.quantile(truth, 0.002) + 1e-7
    within, near = index.within(form(queries), radius), index.near(form(queries), radius, c=1.1)
    for hits, one, distances in zip(within, near, truth, strict=True):
        assert sorted(hits.position) == np.flatnonzero(distances <= radius).tolist()
        assert_true_and_ordered(hits.position, hits.distance, distances)
        assert len(one.position) == (distances.min() <= 1.1 * radius)
    assert index.within(form(queries[2:3]), 0)[0].position.tolist() == [5, 300, 600]


@settings(max_examples=60)
@given(
    st.sampled_from(WAYS),
    arrays(
        np.float32,
        st.tuples(st.integers(2, 40), st.just(4)),
        elements=st.integers(-2, 2),
        fill=st.just(0),
    ),
    st.integers(1, 8),
)
def test_small_vectors_full_of_ties_and_zeros(way, matrix, k):
    algorithm, form, metric, p = way
    index = NeighborIndex(form(matrix[1:]), metric=metric, p=p, algorithm=algorithm)
    assert_exact(index, form(matrix), brute_force(matrix, matrix[1:], metric, p), k)


@pytest.mark.parametrize("algorithm", ["exact", "kdtree"])
@pytest.mark.parametrize(
    ("metric", "origin", "spread"),
    [
        ("euclidean", 1e9, 1),
        ("euclidean", 0, 1e-30),
        ("cosine", 1, 1e-4),
        ("cosine", 0, 1e-60),
        ("cosine", 0, 1e14),
    ],
)
def test_differences_that_float32_cannot_see(algorithm, metric, origin, spread):
    vectors, queries = np.split(np.random.default_rng(1).normal(origin, spread, (310, 5)), [300])
    hits = NeighborIndex(vectors, metric=metric, algorithm=algorithm).search(queries, 3)
    assert np.array_equal(hits.position, brute_force(queries, vectors, metric).argsort()[:, :3])


@pytest.mark.parametrize(
    ("scale", "scaler"), [("zscore", StandardScaler), ("minmax", MinMaxScaler)]
)
def test_scaling_is_scikit_learns(scale, scaler):
    vectors = np.random.default_rng(2).normal([0, 5, 0.1], [1, 1000, 0], (100, 3))
    queries, fitted = vectors[:9] + 1, scaler().fit(vectors)
    truth = brute_force(fitted.transform(queries), fitted.transform(vectors), "euclidean")
    assert_exact(NeighborIndex(vectors, metric="euclidean", scale=scale), queries, truth, 5)


def test_sparse_input_in_any_form():
    repeated = scipy.sparse.csr_array(
        ([1, 2, 1, 3], [2, 0, 2, 1], [0, 3, 4]), shape=(2, 3), dtype="f4"
    )
    query = np.float32([[1, 0, 1]])
    for vectors, queries in [
        (repeated, query),
        (repeated.toarray(), scipy.sparse.coo_array(query)),
    ]:
        assert NeighborIndex(vectors).search(queries).distance.tolist() == [[0, 1]]
    assert repeated.indices.tolist() == [2, 0, 2, 1]


def test_queries_with_new_words_among_millions_of_columns():
    last = 2**25
    index = NeighborIndex(Rows.from_sparse([0, 1, 2], [4, last], [1, 1], last + 1))
    hits = index.search(Rows.from_sparse([0, 3], [3, last, last + 7], [2, 1, 2], last + 8))
    assert hits.position.tolist() == [[1, 0]]
    assert hits.distance[0] == pytest.approx([2 / 3, 1])
