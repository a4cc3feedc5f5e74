import numpy as np
import pytest

from docsim.errors import UsageError
from docsim.lsh import Forest, Hyperplane, MinHash, PStable
from docsim.lsh.family import hash_bits

VECTORS, QUERIES = np.split(np.random.default_rng(0).normal(size=(310, 4)), [300])


@pytest.mark.parametrize("family", [Hyperplane(192), PStable(192, width=4)])
@pytest.mark.parametrize("count", [1, 20, 300, 1000])
def test_candidates_are_the_items_with_the_longest_shared_prefix(family, count):
    paths = hash_bits(family, VECTORS).reshape(300, 3, 64)
    found = Forest(family, VECTORS).candidates(QUERIES, count)
    for items, query in zip(found, hash_bits(family, QUERIES), strict=True):
        same = paths == query.reshape(3, 64)
        depths = same[:, :, ::-1].cumprod(axis=2).sum(axis=2).max(axis=1)
        assert (
            items.tolist() == np.flatnonzero(depths >= np.sort(depths)[-min(count, 300)]).tolist()
        )


def test_sets():
    forest = Forest(MinHash(512), [range(start, start + 100) for start in range(0, 5000, 100)])
    assert forest.candidates([range(702, 802)], 1)[0].tolist() == [7]
    assert Forest(MinHash(64), []).candidates([{1}], 3)[0].tolist() == []
    with pytest.raises(UsageError, match="multiple of 64"):
        Forest(MinHash(100), [{1}])
