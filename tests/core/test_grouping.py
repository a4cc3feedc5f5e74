import numpy as np
import pytest

from docsim.core import grouping
from docsim.core.grouping import components, first_copies, sort_by_key


@pytest.mark.parametrize("size", [0, 1, 5000])
@pytest.mark.parametrize("mask", [0, 0x80200401, 0xFFFFFFFF])
def test_the_order_is_that_of_a_stable_sort(size, mask):
    keys = np.random.default_rng(size).integers(0, 2**32, size, np.uint32) & np.uint32(mask)
    expected = sorted(enumerate(keys.tolist()), key=lambda it: it[1])
    assert list(map(tuple, sort_by_key(keys).tolist())) == expected


@pytest.mark.parametrize("seed", range(20))
def test_components_equal_those_of_merging_sets(seed, monkeypatch):
    monkeypatch.setattr(grouping, "_NODES_AT_ONCE", 7)
    random = np.random.default_rng(seed)
    edge_lists = [random.integers(40, size=(seed, 2)) for _ in range(2)]
    expected = np.arange(40)
    for edge in np.concatenate(edge_lists):
        expected[expected == expected[edge].max()] = expected[edge].min()
    assert components(40, edge_lists).tolist() == expected.tolist()


@pytest.mark.parametrize("seed", range(10))
def test_first_copies_equal_those_of_a_dictionary(seed):
    random = np.random.default_rng(seed)
    prints = (random.integers(3, size=(30, 1)) << np.array([32 * (seed % 2), 5])).astype(np.uint64)
    order, firsts, expected = random.permutation(30), {}, {}
    for row in order:
        expected[row] = firsts.setdefault(tuple(prints[row]), row) if prints[row].any() else row
    assert first_copies(prints, order).tolist() == [expected[row] for row in range(30)]
