import numpy as np
import pytest

from docsim.core.kernels.jit import kernel
from docsim.core.topk import TopK, insert_sorted, keep_lowest, push


@kernel
def push_all(kept_values, kept_positions, values, positions):
    for query in range(len(values)):
        for value, position in zip(values[query], positions[query]):  # noqa: B905
            push(kept_values[query], kept_positions[query], value, position)


@kernel
def insert_all(kept_values, kept_positions, values, positions):
    for query in range(len(values)):
        for value, position in zip(values[query], positions[query]):  # noqa: B905
            insert_sorted(kept_values[query], kept_positions[query], value, position)


def entries_with_ties(size, dtype):
    """Values of few levels for 20 queries, each with its positions in a random order."""
    chance = np.random.default_rng(size)
    positions = chance.permuted(np.tile(np.arange(size), (20, 1)), axis=1)
    return chance.integers(-3, 4, (20, size)).astype(dtype), positions


@pytest.mark.parametrize("worst", [np.inf, np.float32(3), np.int64(1 << 62)])
@pytest.mark.parametrize("size", [0, 1, 7, 200])
@pytest.mark.parametrize("k", [1, 2, 7, 16])
def test_a_heap_keeps_the_lowest_costs_and_then_the_lowest_positions(k, size, worst):
    costs, positions = entries_with_ties(size, type(worst))
    best = TopK(len(costs), k, worst=worst, missing=size)
    push_all(best.costs, best.positions, costs, positions)
    found_positions, found_costs = best.sorted()
    assert found_costs.dtype == costs.dtype
    for query in range(len(costs)):
        offered = [*zip(costs[query], positions[query], strict=True), *[(worst, size)] * k]
        expected = sorted(offered)[:k]
        assert list(zip(found_costs[query], found_positions[query], strict=True)) == expected
        assert best.costs[query, 0] == expected[-1][0]


def test_a_heap_never_keeps_nan():
    best = TopK(1, 2, worst=np.inf, missing=3)
    costs = np.array([[np.nan, 1, np.nan]])
    push_all(best.costs, best.positions, costs, np.arange(3)[None])
    assert best.sorted()[0].tolist() == [[1, 3]]


@pytest.mark.parametrize("size", [0, 1, 7, 200])
@pytest.mark.parametrize("k", [1, 2, 7, 16])
def test_a_sorted_list_keeps_the_highest_scores_and_then_the_first_offered(k, size):
    scores, entries = entries_with_ties(size, np.float32)
    kept_scores, kept = np.zeros((len(scores), k), np.float32), np.full((len(scores), k), -1)
    insert_all(kept_scores, kept, scores, entries)
    for query in range(len(scores)):
        offered = [*[(0, -1)] * k, *zip(scores[query], entries[query], strict=True)]
        expected = sorted(offered, key=lambda entry: -entry[0])[:k]
        assert list(zip(kept_scores[query], kept[query], strict=True)) == expected


@kernel
def keep(costs, entries, k):
    return keep_lowest(costs, entries, k)


@pytest.mark.parametrize("spread", [1, 4, 2**31 - 1])
@pytest.mark.parametrize(("size", "k"), [(2, 1), (17, 16), (300, 1), (300, 128)])
def test_keep_lowest_equals_a_stable_sort(size, k, spread):
    costs = np.random.default_rng(k).integers(-spread, spread, size).astype(np.int32)
    expected, kept, entries = (
        np.sort(np.argsort(costs, kind="stable")[:k]),
        costs.copy(),
        np.arange(size),
    )
    assert keep(kept, entries, k) == costs[expected].max()
    assert (entries[:k].tolist(), kept[:k].tolist()) == (
        expected.tolist(),
        costs[expected].tolist(),
    )
