"""The neighbour graph and its parts, against products of dense matrices."""

import numpy as np
import pytest
from scipy import sparse

from docsim.core.arrays import Rows
from docsim.exploring import cells, graph
from docsim.exploring.algebra import sparse_part, sparse_rows
from docsim.exploring.fixed_point import ONE, FixedRows, heaps, in_fixed_point
from docsim.lsh.inputs import as_rows


def clustered(size, width, terms, seed=0):
    """Unit rows around 30 centres, with a dense part, a sparse part or both."""
    chance = np.random.default_rng(seed)
    home = chance.integers(30, size=size)
    dense = chance.normal(size=(30, width))[home] + chance.normal(size=(size, width))
    shares = np.where(chance.random((30, terms)) < 0.03, 0.4, 0.003)[home]
    weights = (chance.random((size, terms)) < shares) * chance.random((size, terms))
    whole = np.hstack([unit(weights), unit(dense)])
    whole = unit(whole).astype(np.float32)
    return as_rows(sparse_rows(sparse.csr_array(whole[:, :terms]))._replace(dense=whole[:, terms:]))


def unit(matrix):
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-30)


def all_cosines(rows):
    whole = np.hstack([sparse_part(rows).toarray(), rows.dense]).astype(float)
    cosines = whole @ whole.T
    np.fill_diagonal(cosines, 0)
    return cosines


@pytest.fixture
def approximate(monkeypatch):
    """The path of large corpora, with so few candidates that most rows are never scored."""
    monkeypatch.setattr(graph, "EXACT_ROWS", 0)
    monkeypatch.setattr(graph, "_ROWS_AT_ONCE", 700)
    monkeypatch.setattr(cells, "_CELL_SIZE", 32)
    monkeypatch.setattr(cells, "_PROBES", 6)


each_kind = pytest.mark.parametrize(
    ("width", "terms"), [(33, 0), (0, 800), (24, 800)], ids=["dense", "sparse", "both"]
)


@each_kind
def test_a_small_graph_is_exact(width, terms):
    rows = clustered(300, width, terms)
    cosines, found = all_cosines(rows), graph.neighbor_graph(rows, 1, None)
    assert found.similarity == pytest.approx(-np.sort(-cosines)[:, :20].clip(max=0), abs=1e-6)
    listed = np.take_along_axis(cosines, found.position, 1)
    assert np.where(found.position < 0, 0, listed) == pytest.approx(found.similarity, abs=1e-6)


@each_kind
def test_a_large_graph_finds_nearly_all_neighbours_whatever_the_threads(approximate, width, terms):
    rows = clustered(3000, width, terms)
    cosines, found = all_cosines(rows), graph.neighbor_graph(rows, 1, 1)
    listed = np.where(found.position < 0, 0, np.take_along_axis(cosines, found.position, 1))
    assert found.similarity == pytest.approx(listed, abs=2e-3)
    assert (listed >= np.sort(cosines)[:, [-20]] - 1e-9).mean() > 0.97
    assert all(len(set(row)) == len(row) for row in (it[it >= 0] for it in found.position))
    assert np.array_equal(graph.neighbor_graph(rows, 1, 3).position, found.position)


def test_neighbours_of_neighbours_make_up_for_few_candidates(approximate, monkeypatch):
    rows = clustered(2000, 16, 0)
    least = np.sort(all_cosines(rows))[:, [-20]] - 1e-3
    shares = []
    for rounds in (0, 1, 4):
        monkeypatch.setitem(graph._EFFORTS, (True, False), graph.Effort(6, 0, 0, (48,) * rounds))
        shares.append((graph.neighbor_graph(rows, 1, None).similarity >= least).mean())
    assert shares[0] < shares[1] < shares[2]
    assert shares[2] > 0.95


@pytest.mark.parametrize("exact_rows", [0, 1000])
@pytest.mark.parametrize("size", [1, 2, 5, 600])
def test_equal_and_empty_rows(monkeypatch, exact_rows, size):
    monkeypatch.setattr(graph, "EXACT_ROWS", exact_rows)
    monkeypatch.setattr(cells, "_LARGEST_CELL", 64)
    dense = np.vstack([np.tile([0.6, 0.8, 0], (size, 1)), np.zeros((2, 3))])
    found = graph.neighbor_graph(Rows.from_dense(dense), 1, None)
    assert (found.position >= 0).sum(axis=1).tolist() == [min(size - 1, 20)] * size + [0, 0]
    assert not (found.position == np.arange(size + 2)[:, None]).any()


@pytest.mark.parametrize("queries", [1, 5, 6, 7, 40])
def test_a_scan_of_cells_equals_integer_products(queries):
    chance = np.random.default_rng(queries)
    vectors = in_fixed_point(unit(chance.normal(size=(200, 7))).astype(np.float32))
    sizes, members = np.array([70, 0, 1, 129]), chance.permutation(200)
    probes = np.array([chance.permutation([-1, 0, 1, 2, 3])[:3] for _ in range(queries)])
    scanned = cells.CellVectors.of(vectors, members, sizes)
    found = scanned.nearest(vectors[:queries], np.hsplit(probes, [1]), 8)
    home = np.repeat(np.arange(4), sizes)[np.argsort(members)]
    for query, (positions, costs) in enumerate(zip(*found, strict=True)):
        dots = vectors.astype(np.int64) @ vectors[query] * np.isin(home, probes[query])
        assert sorted(-costs, reverse=True) == np.sort(dots)[:-9:-1].clip(0).tolist()
        assert dots[positions[costs < 0]].tolist() == (-costs[costs < 0]).tolist()


def test_fixed_point_holds_a_weight_of_one():
    rows = as_rows(Rows.from_sparse(np.arange(4), np.array([5, 5, 2]), np.ones(3), 6))
    best = heaps(3, 1)
    FixedRows.of(rows).offer(np.arange(3), np.array([[1], [2], [2]], np.int32), best)
    assert (best.costs.ravel() / -ONE).tolist() == pytest.approx([1, 0, 0], abs=2e-3)


def test_the_best_products_are_the_greatest_that_are_untried_and_within_budget():
    rows = clustered(400, 0, 300)
    matrix = sparse_part(rows).toarray()
    postings, some = sparse_rows(sparse.csr_array(matrix.T)), np.arange(0, 400, 7)
    tried = np.random.default_rng(0).integers(-1, 400, (len(some), 50), np.int32)
    found = graph._best_products(rows, postings, 10, 300, some, tried)
    for row, own, earlier in zip(some, found, tried, strict=True):
        is_cheap = np.count_nonzero(matrix, axis=0) <= 300 * matrix[row] ** 2
        sums = matrix @ (matrix[row] * is_cheap)
        sums[[row, *earlier[earlier >= 0]]] = 0
        assert len(set(own[own >= 0])) == min(10, np.count_nonzero(sums))
        assert (sums[own[own >= 0]] > np.sort(sums)[-10] - 1e-6).all()


@pytest.mark.parametrize("effort", [graph.Effort(64, 0, 0, ()), graph.Effort(1, 40, 10**9, ())])
def test_common_terms_or_shared_terms_alone_find_the_neighbours_of_sparse_rows(monkeypatch, effort):
    monkeypatch.setattr(graph, "EXACT_ROWS", 0)
    monkeypatch.setitem(graph._EFFORTS, (False, True), effort)
    monkeypatch.setattr(cells, "_SAMPLED_PER_CELL", 250)  # one cell, near to every row
    rows = clustered(250, 0, 256)
    expected = -np.sort(-all_cosines(rows))[:, :20]
    assert graph.neighbor_graph(rows, 1, None).similarity == pytest.approx(expected, abs=3e-3)
