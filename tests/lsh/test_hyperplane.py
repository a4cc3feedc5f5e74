import numpy as np
import pytest
import scipy.sparse

from docsim.core.arrays import Rows
from docsim.lsh import Bands, Hyperplane, projection
from docsim.lsh.family import SplitMix64

VECTORS = np.random.default_rng(0).normal(size=(400, 70)).astype(np.float32)


@pytest.mark.parametrize("hashes", [1, 64, 100, 2048])
def test_a_sketch_is_the_bits_packed(hashes):
    family = Hyperplane(hashes)
    sketch = family.sketch(VECTORS, threads=2)
    assert (sketch.dtype, sketch.shape) == (np.uint64, (400, -(-hashes // 64)))
    places = np.arange(hashes, dtype=np.uint64)
    assert np.array_equal(sketch[:, places // 64] >> places % 64 & 1, family.hash(VECTORS))


def test_even_rounding_is_the_same_in_any_batch_and_any_storage(monkeypatch):
    directions = projection.gaussian_directions(130, SplitMix64(1))

    def project(rows):
        return directions.project(projection.as_rows(rows))

    whole, tail = project(VECTORS), scipy.sparse.csr_array(VECTORS[:, 30:])
    hybrid = Rows.from_sparse(tail.indptr, tail.indices, tail.data, 999)._replace(
        dense=VECTORS[:, :30]
    )
    assert np.allclose(whole, VECTORS @ project(np.eye(70)), atol=1e-4)
    assert np.array_equal(project(VECTORS[7:8]), whole[7:8])
    assert np.array_equal(project(scipy.sparse.csr_array(VECTORS)), whole)
    assert np.array_equal(project(hybrid), whole)
    monkeypatch.setattr(projection, "_MAX_WRITTEN_OUT", 0)
    assert np.array_equal(project(hybrid), whole)


def test_the_bits_of_a_band_agree_independently():
    random, bands, angle = np.random.default_rng(1), Bands(16, 20), 0.45
    pairs = np.tile([[1, 0], [np.cos(angle), np.sin(angle)]], (3000, 1))
    columns = np.arange(6000).reshape(-1, 2).repeat(2, axis=0) + random.integers(1 << 20)
    matrix = scipy.sparse.csr_array((pairs.ravel(), columns.ravel(), np.arange(6001) * 2))
    keys = bands.keys(Hyperplane(bands.hashes).hash(matrix))
    proposed = (keys[::2] == keys[1::2]).any(axis=1).mean()
    assert proposed == pytest.approx(bands.probability(1 - angle / np.pi), abs=0.03)


def test_saved_sketches_stay_valid():
    assert SplitMix64(0).words(1)[0] == 0xE220A8397B1DCDAF  # SplitMix64's first output
    assert Hyperplane(64).sketch([[1, 0, -2]])[0, 0] == 0xE095BC70048DE2E3
