"""Choosing, saving, edge cases and refusals."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from docsim.errors import DataError, UsageError
from docsim.neighbors import NeighborIndex, distances, sketch
from docsim.neighbors import index as index_module
from docsim.neighbors.index import built_arrays, restore_index
from docsim.neighbors.space import ArrayStore
from docsim.options import ALGORITHMS
from tests.neighbors.oracle import clustered

VECTORS, QUERIES = clustered(600, 10, dimensions=64)
VECTORS /= np.linalg.norm(VECTORS, axis=1, keepdims=True)
SPARSE = scipy.sparse.csr_array(VECTORS)


def test_auto_goes_by_size_dimension_sparsity_and_structure(monkeypatch):
    noise = np.random.default_rng(0).normal(size=(4096, 256)).astype(np.float32)
    assert NeighborIndex(VECTORS).algorithm == "exact"
    assert NeighborIndex(noise.reshape(-1, 4)[:10_000], metric="manhattan").algorithm == "kdtree"
    assert NeighborIndex(noise.reshape(-1, 4)[:10_000], metric="hamming").algorithm == "exact"
    monkeypatch.setattr(index_module, "_SKETCH_MIN_SIZE", 4000)
    grouped = clustered(4000, 0, dimensions=64)[0]
    assert NeighborIndex(grouped).algorithm == "sketch"
    assert NeighborIndex(scipy.sparse.csr_array(grouped)).algorithm == "exact"
    shapeless = NeighborIndex(noise)
    assert shapeless.algorithm == "exact"
    assert not any(name.startswith("sketch") for name in built_arrays(shapeless))


def test_auto_plants_its_tree_once_the_queries_repay_it(monkeypatch):
    points = np.random.default_rng(0).integers(0, 9, (10_000, 3)).astype(np.float32)
    monkeypatch.setattr(index_module, "_TREE_MIN_PAIRS", 10_000 * 15)
    index = NeighborIndex(points, metric="euclidean")
    scanned = index.search(points[:10])
    assert "_tree" not in vars(index._search)
    assert np.array_equal(index.search(points[:10]).position, scanned.position)
    assert "_tree" in vars(index._search)


@pytest.mark.parametrize("algorithm", ["exact", "lsh", "sketch", "forest"])
@pytest.mark.parametrize(("vectors", "metric"), [(VECTORS, "cosine"), (SPARSE, "euclidean")])
def test_restoring_from_memory_maps_builds_nothing(
    algorithm, vectors, metric, tmp_path, monkeypatch
):
    options = {"algorithm": algorithm, "metric": metric}
    built, maps = NeighborIndex(vectors, **options), {}
    for name, array in built_arrays(built).items():
        assert array.ndim == 1
        np.save(tmp_path / name, array)
        maps[name] = np.load(tmp_path / f"{name}.npy", mmap_mode="r")
    expected = built.search(vectors[:9])

    def keep_all(store, names, _build, keep=ArrayStore.keep_all):
        arrays = keep(store, names, lambda: pytest.fail(f"{names} were built again"))
        assert all(any(np.may_share_memory(a, m) for m in maps.values()) for a in arrays if a.size)
        return arrays

    monkeypatch.setattr(ArrayStore, "keep_all", keep_all)
    restored = restore_index(vectors, maps, **options)
    hits = restored.search(vectors[:9])
    assert np.array_equal(hits.position, expected.position)
    assert np.array_equal(hits.distance, expected.distance)
    assert "truth" not in vars(restored._sample)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_an_index_can_be_pickled_with_its_estimator(algorithm):
    index = NeighborIndex(VECTORS, algorithm=algorithm)
    copy = pickle.loads(pickle.dumps(index, protocol=5))
    assert np.array_equal(copy.search(QUERIES).position, index.search(QUERIES).position)


def test_an_unpickled_index_needs_no_more_compiling():
    kernels = [distances._dot_products, sketch._narrow]
    index = NeighborIndex(VECTORS, algorithm="sketch")
    index.search(QUERIES)
    before = [len(kernel.variants) for kernel in kernels]
    pickle.loads(pickle.dumps(index, protocol=4)).search(QUERIES)
    assert [len(kernel.variants) for kernel in kernels] == before


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("size", [0, 1])
def test_no_vectors_one_vector_and_no_queries(algorithm, size):
    index = NeighborIndex(VECTORS[:size], algorithm=algorithm)
    assert index.search(QUERIES, 5).position.tolist() == [[0] * size] * 10
    assert (len(index), len(index.search(QUERIES, 5))) == (size, 10 * size)
    assert index.search(QUERIES[:0], 5).distance.shape == (0, size)
    assert index.within(QUERIES[:0], 0.1) == index.near(QUERIES[:0], 0.1) == []
    for find in (index.within, index.near):
        assert find(VECTORS[:1], 0.1)[0].position.tolist() == [0] * size
        assert find(VECTORS[:1], np.inf)[0].position.tolist() == [0] * size


@pytest.mark.parametrize(
    ("vectors", "options", "message"),
    [
        (VECTORS, {"metric": "l7"}, "metric must be one of"),
        (VECTORS, {"algorithm": "fast"}, "algorithm must be one of"),
        (VECTORS, {"p": 3}, "p belongs to metric minkowski"),
        (VECTORS, {"metric": "minkowski", "p": 0}, "above 0"),
        (VECTORS, {"metric": "minkowski", "p": 3, "algorithm": "lsh"}, "p above 2"),
        (VECTORS, {"algorithm": "lsh", "family": "grid"}, "one of hyperplane, learned"),
        (VECTORS, {"family": "learned"}, "family needs algorithm"),
        (VECTORS, {"recall": 95}, "recall"),
        (VECTORS, {"threads": 0}, "threads"),
        (VECTORS, {"scale": "unit"}, "scale must be one of"),
        (VECTORS, {"metric": "hamming", "algorithm": "kdtree"}, "kd-tree takes"),
        (VECTORS, {"metric": "minkowski", "p": 200, "algorithm": "kdtree"}, "kd-tree takes"),
        (SPARSE, {"algorithm": "kdtree"}, "got sparse vectors"),
        (SPARSE, {"scale": "zscore"}, "fill in the zeros"),
    ],
)
def test_bad_options(vectors, options, message):
    with pytest.raises(UsageError, match=message):
        NeighborIndex(vectors, **options)


@pytest.mark.parametrize(
    ("vectors", "message"),
    [
        ([[0, 1], [2, np.inf]], "Row 1 of vectors holds inf"),
        ([[0, 1], [2, None]], "Row 1 of vectors holds nan"),
        (scipy.sparse.csr_array([[0, 0], [1, 1], [0, 1e30]]), "Row 2 of vectors holds 1e"),
        ([[0, 1], [2]], "all of one length"),
        ([1, 2], "shape"),
        ([["a"]], "real numbers"),
        ([[1j]], "real numbers"),
    ],
)
def test_bad_vectors(vectors, message):
    with pytest.raises(DataError, match=message):
        NeighborIndex(vectors)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_high_power_neither_overflows_nor_vanishes(unit):
    vectors = np.float32([[9, 1], [4, 4], [0, 0], [0, 3]]) * np.float32(unit)
    hits = NeighborIndex(vectors, metric="minkowski", p=200).search(vectors[2:3], 3)
    assert hits.position.tolist() == [[2, 3, 1]]
    assert hits.distance[0] / unit == pytest.approx([0, 3, 4 * 2 ** (1 / 200)])


def test_bad_queries():
    index = NeighborIndex(VECTORS)
    with pytest.raises(DataError, match="queries must have 64 columns; got 3"):
        index.search(QUERIES[:, :3])
    for misuse, message in [
        (lambda: index.search(QUERIES, 0), "k must"),
        (lambda: index.within(QUERIES, np.nan), "radius must"),
        (lambda: index.near(QUERIES, 0.1, c=0.5), "c must"),
    ]:
        with pytest.raises(UsageError, match=message):
            misuse()
