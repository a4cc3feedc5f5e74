import numpy as np
import pytest
import scipy.sparse

from docsim.classify.features import class_information, heaviest_terms
from docsim.classify.ridge import mutual_similarities, ridge_weights
from docsim.classify.voting import Voting, weights_by_distance
from docsim.core.arrays import Rows
from docsim.lsh.inputs import as_rows

NEAR = np.array([1.0, 2.0, 3.0])


def rows_of(sparse, dense=None):
    csr = scipy.sparse.csr_matrix(sparse)
    rows = Rows.from_sparse(csr.indptr, csr.indices, csr.data, csr.shape[1])
    return rows if dense is None else rows._replace(dense=dense.astype(np.float32))


@pytest.mark.parametrize(
    ("voting", "expected"),
    [
        (Voting("uniform", 3), [1, 1, 1]),
        (Voting("rank", 3), [3, 2, 1]),
        (Voting("distance", 3), 1 / NEAR),
        (Voting("parzen", 3, "gaussian", 2.0), np.exp(-((NEAR / 2) ** 2) / 2)),
        (Voting("parzen", 3, "epanechnikov", 2.5), [0.84, 0.36, 0]),
        (Voting("parzen", 3, "triangular", "variable"), [0.8, 0.6, 0.4]),
        (Voting("parzen", None, "box", 2.0), [1, 1, 0, 0]),
        (Voting("parzen", 3, "box", 0.5), [1, 0, 0]),
        (Voting("parzen", 3, "gaussian", 1e-200), [1, 0, 0]),
    ],
)
def test_weights_follow_their_formulas(voting, expected):
    weights = weights_by_distance(voting, np.array([[1.0, 2.0, 3.0, 5.0]]))
    assert weights[0] == pytest.approx(np.divide(expected, sum(expected)))


def test_exact_matches_take_all_and_missing_neighbours_nothing():
    distances = np.array([[0, 1e-9, 0.5], [0.5, np.nan, np.nan], [np.nan] * 3])
    weights = weights_by_distance(Voting("distance", 3), distances)
    assert weights.tolist() == [[0.5, 0.5, 0], [1, 0, 0], [0, 0, 0]]


@pytest.mark.parametrize("k", [1, 5, 32, 70])
@pytest.mark.parametrize(("columns", "width"), [(60, 0), (60, 7), (0, 7)])
def test_ridge_weights_solve_their_system(k, columns, width):
    chance = np.random.default_rng(k)
    sparse = chance.random((90, columns)) * (
        chance.random((90, columns)) < chance.random(columns) ** 3
    )
    dense = chance.normal(size=(90, width))
    whole = np.hstack([sparse, dense])
    whole /= np.maximum(np.linalg.norm(whole, axis=1, keepdims=True), 1e-30)
    neighbors = np.array([chance.permutation(90)[:k] for _ in range(4)])
    mutual = mutual_similarities(as_rows(rows_of(sparse, dense)), neighbors, as_sets=False)
    similarities = chance.random((4, k))
    similarities[3, k // 2 :] = np.nan
    for penalty, offset, curvature in [(0.25, 0, 0), (1, 1, 0), (0.25, 1, 0.5)]:
        found = ridge_weights(mutual, similarities, penalty, offset, curvature)
        kernel = np.polynomial.Polynomial([offset, 1 - curvature, curvature])
        for weights, members, wanted in zip(found, neighbors, similarities, strict=True):
            size = np.count_nonzero(~np.isnan(wanted))
            system = kernel(whole[members[:size]] @ whole[members[:size]].T) + penalty * np.eye(
                size
            )
            assert weights[:size] == pytest.approx(
                np.linalg.solve(system, kernel(wanted[:size])), abs=2e-4
            )
            assert not weights[size:].any()


def test_mutual_similarities_of_sets_are_jaccard():
    sets = np.random.default_rng(0).random((40, 30)) < np.linspace(0.05, 0.9, 30)
    found = mutual_similarities(as_rows(rows_of(sets)), np.arange(40)[None], as_sets=True)
    expected = (sets[:, None] & sets).sum(axis=2) / (sets[:, None] | sets).sum(axis=2)
    assert np.tril(found[0, :40, :40]) == pytest.approx(np.tril(expected), abs=1e-6)


def test_class_information_is_a_smoothed_divergence():
    chance = np.random.default_rng(0)
    holds, classes = chance.random((50, 12)) < np.linspace(0, 0.5, 12), chance.integers(-1, 4, 50)
    table = np.array([holds[classes == each].sum(axis=0) for each in range(4)]).T
    base = table.sum(axis=0) / table.sum()
    block_weights = (table + 3 * base) / (table.sum(axis=1, keepdims=True) + 3)
    expected = (block_weights * np.log(block_weights / base)).sum(axis=1) / -(
        base * np.log(base)
    ).sum()
    assert class_information(rows_of(holds), classes) == pytest.approx(expected)


def test_only_long_texts_lose_their_lightest_terms():
    weights = np.random.default_rng(0).permutation(300) + 1.0
    heavy = heaviest_terms(rows_of([weights, weights * (weights <= 3), weights * 0]))
    assert np.diff(heavy.indptr).tolist() == [200, 3, 0]
    assert heavy.indices[:200].tolist() == np.flatnonzero(weights > 100).tolist()
    assert np.linalg.norm(heavy.values[:200]) == pytest.approx(1)
    assert heavy.values[200:].tolist() == weights[weights <= 3].tolist()
