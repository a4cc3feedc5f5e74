"""Search by hashing against brute force."""

import numpy as np
import pytest
import scipy.sparse

from docsim.errors import DocsimWarning
from docsim.neighbors import NeighborIndex, buckets
from docsim.neighbors.exact import Scan
from docsim.neighbors.sketch import BITS, Sketches
from docsim.neighbors.space import ArrayStore
from tests.neighbors.oracle import assert_true_and_ordered, brute_force, clustered

VECTORS, QUERIES = clustered(1000, 40)
HASHED = ["lsh", "sketch", "forest"]
FAMILIES = [
    ("cosine", 2, "hyperplane"),
    ("cosine", 2, "learned"),
    ("euclidean", 2, "pstable"),
    ("euclidean", 2, "learned"),
    ("manhattan", 2, "pstable"),
    ("manhattan", 2, "grid"),
    ("manhattan", 2, "unary"),
    ("minkowski", 1.5, "pstable"),
    ("hamming", 2, "bits"),
    ("jaccard", 2, "minhash"),
]


@pytest.mark.parametrize("algorithm", HASHED)
@pytest.mark.parametrize(("metric", "p", "family"), FAMILIES)
def test_every_family_reaches_its_recall_on_a_fraction_of_the_rows(algorithm, metric, p, family):
    index = NeighborIndex(VECTORS, metric=metric, p=p, algorithm=algorithm, family=family)
    truth = brute_force(QUERIES, VECTORS, metric, p)
    hits = index.search(QUERIES, 10)
    for row in zip(hits.position, hits.distance, truth, strict=True):
        assert_true_and_ordered(*row)
    assert (hits.distance <= np.sort(truth)[:, 9:10] + 1e-9).mean() >= 0.94
    proposed = index._search.for_nearest(10)(index._space.queries(QUERIES))
    assert 10 <= len(proposed.rows) / len(QUERIES) < len(VECTORS) / 2

    radius = np.median(np.sort(truth)[:, 5]) + 1e-7
    within, near = index.within(QUERIES, radius), index.near(QUERIES, radius, c=2)
    for found, distances in zip(within + near, [*truth, *truth], strict=True):
        assert_true_and_ordered(found.position, found.distance, distances)
    inside = np.concatenate([found.distance for found in within])
    assert inside.max() <= radius
    assert len(inside) >= 0.96 * np.count_nonzero(truth <= radius)
    assert all(len(found.position) <= 1 and (found.distance <= 2 * radius).all() for found in near)
    assert (
        np.mean(
            [len(near[query].position) for query in np.flatnonzero(truth.min(axis=1) <= radius)]
        )
        >= 0.95
    )


@pytest.mark.parametrize("algorithm", HASHED)
def test_pairs_right_at_the_radius_are_found_as_often_as_promised(algorithm, monkeypatch):
    first, second = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 48, 2)))[0].T.transpose(
        0, 2, 1
    )
    index = NeighborIndex(first.astype(np.float32), algorithm=algorithm, recall=0.5)
    monkeypatch.delattr(Scan, "offer_all")
    queries = (0.9 * first + np.sqrt(1 - 0.9**2) * second).astype(np.float32)
    found = index.within(queries, 0.1 + 1e-6, recall=0.95)
    assert np.mean([row in hits.position for row, hits in enumerate(found)]) >= 0.92


@pytest.mark.parametrize("algorithm", HASHED)
def test_sparse_vectors_threads_and_batches_change_no_answer(algorithm):
    options = {"algorithm": algorithm, "family": "hyperplane", "recall": 0.6}
    index = NeighborIndex(VECTORS, threads=1, **options)
    together = NeighborIndex(scipy.sparse.csr_array(VECTORS), threads=3, **options).search(QUERIES)
    singly = [index.search(query[None]).position[0] for query in QUERIES]
    assert np.array_equal(together.position, singly)


def test_five_hits_by_widening_where_the_buckets_hold_three_of_six():
    vectors = np.float32([[-1, 0.2], [1, 0], [-1, -0.1], [2, 0], [3, 0], [-1, 0]])
    index = NeighborIndex(vectors, algorithm="lsh")
    query = np.float32([[1, 0]])
    # Long bands and one probe, as in a large corpus.
    context = index._search._context
    context.hashing.store = ArrayStore(
        {"rows": np.array([16.0]), "effort_980000": np.array([1.0, 1.0])}
    )
    index._search = buckets.TableSearch(context)
    assert index._search.for_nearest(5)(index._space.queries(query)).rows.tolist() == [1, 3, 4]
    assert index.search(query, 5).position.tolist() == [[1, 3, 4, 0, 2]]


@pytest.mark.parametrize("algorithm", HASHED)
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_copies_zeros_and_more_hits_than_vectors(algorithm, metric):
    vectors = np.concatenate([np.zeros((300, 48), np.float32), VECTORS[[0] * 300], VECTORS[1:50]])
    index = NeighborIndex(vectors, metric=metric, algorithm=algorithm)
    hits = index.search(vectors[[0, 300, 610]], 3)
    assert hits.position[:2].tolist() == [[0, 1, 2], [300, 301, 302]]
    assert hits.position[2, 0] == 610
    assert sorted(index.search(QUERIES[:1], 1000).position[0]) == list(range(649))
    assert len(index.within(vectors[300:301], 0)[0].position) == 300
    assert len(index.within(QUERIES[:1], 1000)[0].position) == 649


def test_a_recall_out_of_reach_is_reported(monkeypatch):
    monkeypatch.setattr(buckets, "MAX_PROBES", 1)
    noise = np.random.default_rng(0).normal(size=(1000, 48)).astype(np.float32)
    with pytest.warns(DocsimWarning, match="found only .* Algorithm exact finds all"):
        NeighborIndex(noise, algorithm="lsh")


@pytest.mark.parametrize("size", [1, 64, 1000])
def test_sketches_rank_by_the_law_of_cosines(size):
    random = np.random.default_rng(size)
    codes = random.integers(0, 2**64, (size + 1, BITS // 64), np.uint64)
    lengths = random.uniform(1, 2, size + 1).astype(np.float32)
    sketches = Sketches(
        *ArrayStore({}).keep_all(Sketches._fields, lambda: Sketches.arrange(codes[1:], lengths[1:]))
    )

    def squares(words):
        angles = np.pi * np.bitwise_count(codes ^ codes[0])[:, :words].sum(axis=1) / (64 * words)
        return (lengths**2 + lengths[0] ** 2 - 2 * lengths * lengths[0] * np.cos(angles))[1:]

    [best] = sketches.narrow(codes[:1], lengths[:1], 70, 0.0, 0.0)
    assert set(np.argsort(squares(12))[:69]) <= set(best) <= set(np.argsort(squares(12))[:71])
    cutoff, worst = float(np.median(squares(12))), np.maximum(squares(4), squares(12))
    [close] = sketches.narrow(codes[:1], lengths[:1], 0, cutoff, 0.0)
    assert (
        set(np.flatnonzero(worst <= cutoff))
        <= set(close)
        <= set(np.flatnonzero(worst <= cutoff + 1e-3))
    )
