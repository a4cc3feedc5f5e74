import datasketch
import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse

from docsim import DataError, UsageError
from docsim.core.arrays import strings_from_list
from docsim.lsh import MinHash
from docsim.lsh.minhash import sign_shingles
from docsim.text.hashes import Shingle
from docsim.text.tokens import tokenize


def datasketch_of(elements, hashes, seed):
    sketch = datasketch.MinHash(hashes, seed=seed, hashfunc=int, scheme="affine32")
    sketch.update_batch(list(elements))
    return sketch


@pytest.mark.parametrize(("hashes", "seed"), [(128, 1), (7, 0), (200, 2**32 - 1)])
def test_equals_datasketch(hashes, seed):
    chance = np.random.default_rng(seed)
    sets = [chance.integers(0, 2**32, size).tolist() for size in (0, 1, 2, 3, 4, 5, 333)]
    expected = [datasketch_of(members, hashes, seed).hashvalues for members in sets]
    assert np.array_equal(MinHash(hashes, seed=seed).hash(sets), expected)


def test_exported_signatures_go_on_in_datasketch():
    family = MinHash(64, seed=3)
    (exported,) = family.to_datasketch(family.hash([range(50)]))
    assert exported == datasketch_of(range(50), 64, 3)
    exported.update_batch(range(50, 80))
    assert np.array_equal(exported.hashvalues, family.hash([range(80)])[0])
    with pytest.raises(UsageError, match=r"shape \(sets, 64\)"):
        family.to_datasketch(exported.hashvalues)


def test_texts_are_signed_by_their_shingles():
    family, text = MinHash(128), "The red kite hunts over the hill at dawn"
    shingles = Shingle("word", 3).hashes(tokenize(strings_from_list([text])))
    expected = datasketch_of((shingles.values >> 32).tolist(), 128, 1).hashvalues
    assert np.array_equal(sign_shingles(family, shingles), [expected])
    assert np.array_equal(family.hash_texts([text], shingle="word:3"), [expected])
    with_gap = family.hash_texts(pa.array([text, None]), shingle="word:3")
    assert np.array_equal(with_gap, [expected, family.hash([[]])[0]])


def test_collision_rate_is_the_jaccard_similarity():
    family = MinHash(4000)
    first, second = family.hash([range(65), range(35, 100)])
    expected = family.collision_probability(1 - 0.3)
    assert (first == second).mean() == pytest.approx(expected, abs=4 * np.sqrt(0.3 * 0.7 / 4000))


def test_matrices_are_sets_of_columns():
    matrix = np.array([[0, 1, 1], [0, 0, 0], [1, 0, 0]], bool)
    expected = MinHash(8).hash([{1, 2}, set(), {0}])
    assert np.array_equal(MinHash(8).hash(matrix), expected)
    assert np.array_equal(MinHash(8).hash(scipy.sparse.csc_array(matrix)), expected)


@pytest.mark.parametrize("sets", [["text"], [[-1]], [[2**32]], [[0.5]], [1, 2]])
def test_other_elements_are_refused(sets):
    with pytest.raises(DataError, match="sets of integers"):
        MinHash(8).hash(sets)
