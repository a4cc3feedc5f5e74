import numpy as np
import pytest

from docsim.core.grouping import sort_by_key


@pytest.mark.parametrize("size", [0, 1, 5000])
@pytest.mark.parametrize("mask", [0, 0x80200401, 0xFFFFFFFF])
def test_the_order_is_that_of_a_stable_sort(size, mask):
    keys, positions = np.random.default_rng(size).integers(0, 2**32, (2, size), np.uint32)
    keys &= mask
    expected = sorted(zip(positions.tolist(), keys.tolist(), strict=True), key=lambda it: it[1])
    assert list(map(tuple, sort_by_key(keys, positions).tolist())) == expected
