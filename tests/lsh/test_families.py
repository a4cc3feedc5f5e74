"""Each family's measured collision rate against its formula."""

import numpy as np
import pytest
import scipy.sparse
from scipy.integrate import quad
from scipy.stats import levy_stable

from docsim.errors import DataError, UsageError
from docsim.lsh import BitSampling, Family, Hyperplane, MinHash, PStable, ShiftedGrid, Unary
from docsim.lsh.family import bit_agreement, hash_bits

HASHES = 20_000
MAKERS = {
    "hyperplane": lambda hashes=100, **options: Hyperplane(hashes, **options),
    "gaussian": lambda hashes=100, **options: PStable(hashes, width=3, **options),
    "cauchy": lambda hashes=100, **options: PStable(hashes, width=3, p=1, **options),
    "grid": lambda hashes=100, **options: ShiftedGrid(hashes, width=9, **options),
    "bits": lambda hashes=100, **options: BitSampling(hashes, dimensions=12, **options),
    "unary": lambda hashes=100, **options: Unary(hashes, dimensions=12, maximum=3, **options),
}
every_family = pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)


def assert_rate(codes, expected):
    """Within four and a half standard errors."""
    error = np.sqrt(expected * (1 - expected) / codes.shape[1])
    assert (codes[0] == codes[1]).mean() == pytest.approx(expected, abs=4.5 * error + 1e-9)


@pytest.mark.parametrize("angle", [0, 0.05, 0.45, np.pi / 2, 2.5, np.pi])
@pytest.mark.parametrize("dimensions", [2, 300])
def test_hyperplane(angle, dimensions):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dimensions, 2)))[0].T
    pair = np.array([[3, 0], [np.cos(angle), np.sin(angle)]]) @ axes
    family = Hyperplane(HASHES)
    assert family.collision_probability(angle) == pytest.approx(1 - angle / np.pi)
    assert_rate(family.hash(pair), 1 - angle / np.pi)


@pytest.mark.parametrize(
    "pair",
    [
        [[1, 0, 0], [0, 1, 0]],
        [[1, 0, 0], [1, 1, 0]],
        [[1, 1, 0], [1, 1, 1]],
        [[5, 0, 0], [5, 1, 0]],
    ],
)
@pytest.mark.parametrize("columns", [[0, 1, 2], [7, 4103, 2**30]])
def test_hyperplane_on_rows_of_few_non_zeros(pair, columns):
    a, b = np.array(pair, float)
    matrix = scipy.sparse.csr_array((np.ravel(pair), columns * 2, [0, 3, 6]), shape=(2, 2**31 - 1))
    angle = np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))
    assert_rate(Hyperplane(HASHES).hash(matrix), 1 - angle / np.pi)


@pytest.mark.parametrize("p", [0.5, 1, 1.5, 2])
@pytest.mark.parametrize("distance", [0, 0.5, 2, 10])
def test_p_stable(p, distance):
    start, step = np.random.default_rng(1).normal(size=(2, 20))
    step *= distance / np.sum(np.abs(step) ** p) ** (1 / p)
    family = PStable(HASHES, width=4, p=p)
    assert_rate(family.hash([start, start + step]), family.collision_probability(distance))


@pytest.mark.parametrize("p", [0.7, 1, 1.5, 2])
def test_p_stable_formula_is_the_integral(p):
    weight = levy_stable(p, 0, scale=np.sqrt(0.5) if p == 2 else 1)
    integral, _ = quad(lambda s: 2 * weight.pdf(s / 1.5) / 1.5 * (1 - s / 4), 0, 4, epsabs=1e-5)
    chances = PStable(1, width=4, p=p).collision_probability([0, 1.5, np.inf])
    assert chances == pytest.approx([1, integral, 0], abs=2e-4)


@pytest.mark.parametrize("step", [[0, 0, 0], [1, 0, 0], [1, -2, 0.5], [2, -2, 0], [0, 4.1, 0]])
def test_shifted_grid(step):
    start = np.array([-0.3, 1, 70])
    family = ShiftedGrid(HASHES, width=4)
    expected = np.prod(np.maximum(0, 1 - np.abs(step) / 4))
    assert family.pair_probability(start, start + step) == pytest.approx(expected)
    assert family.collision_probability(np.abs(step).sum()) <= expected
    assert_rate(family.hash([start, start + step]), expected)


def test_a_grid_along_a_random_direction_of_the_plane_is_sensitive():
    angles = np.random.default_rng(2).uniform(0, 2 * np.pi, 2000)

    def rate(distance):
        codes = ShiftedGrid(200, width=1).hash(np.append(0, distance * np.cos(angles))[:, None])
        return (codes[1:] == codes[0]).mean()

    assert rate(1 / 2) >= 1 / 2
    assert rate(2) <= 1 / 3


@pytest.mark.parametrize("distance", [0, 3, 25, 50])
@pytest.mark.parametrize("symbols", [(0, 1), (-1, 1), (0, 256)])
def test_bit_sampling(distance, symbols):
    pair = np.full((2, 50), symbols[0])
    pair[1, :distance] = symbols[1]
    family, expected = BitSampling(HASHES, dimensions=50), 1 - distance / 50
    assert family.collision_probability(distance) == pytest.approx(expected)
    assert_rate(family.hash(pair), expected)
    assert_rate(hash_bits(family, pair), bit_agreement(family, expected))


@pytest.mark.parametrize("pair", [[[0, 7, 3], [7, 7, 2]], [[0.5, 6, 3], [0.75, 1.5, 3]]])
def test_unary(pair):
    distance = np.abs(np.subtract(*pair)).sum()
    family = Unary(HASHES, dimensions=3, maximum=7)
    assert family.collision_probability(distance) == pytest.approx(1 - distance / 21)
    assert_rate(family.hash(pair), 1 - distance / 21)
    shifted = Unary(HASHES, dimensions=3, minimum=-5, maximum=2)
    assert_rate(shifted.hash(np.subtract(pair, 5)), 1 - distance / 21)


@every_family
def test_codes_depend_on_the_vector_and_the_seed_alone(make):
    vectors = np.random.default_rng(3).integers(0, 4, (1500, 12))
    codes = make().hash(vectors)
    assert isinstance(make(), Family)
    assert codes.shape == (1500, 100)
    assert codes.dtype.kind in "iu"
    assert np.array_equal(make().hash(scipy.sparse.coo_matrix(vectors)), codes)
    assert np.array_equal(make().hash(vectors[1400:1401].tolist()), codes[1400:1401])
    assert not np.array_equal(make(seed=2).hash(vectors), codes)
    assert make().hash(vectors[:0]).shape == (0, 100)


def test_minhash_follows_the_protocol():
    assert isinstance(MinHash(4), Family)


@every_family
def test_bad_input_is_refused(make):
    for options in [{"hashes": 0}, {"hashes": 2.5}, {"seed": -1}, {"seed": None}]:
        with pytest.raises(UsageError, match=next(iter(options))):
            make(**options)
    with pytest.raises(DataError, match="Row 1 of items holds nan"):
        make().hash([[0] * 12, [np.nan] * 12])
    with pytest.raises(DataError, match=r"pass \[vector\]"):
        make().hash([0] * 12)


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: PStable(4, width=0), "width"),
        (lambda: PStable(4, width=1, p=3), "at most 2"),
        (lambda: ShiftedGrid(4, width=np.nan), "width"),
        (lambda: Unary(4, dimensions=2, maximum=0), "maximum"),
        (lambda: Unary(4, dimensions=2, maximum=1).hash([[0, 0, 1]]), "2 columns; got 3"),
        (lambda: BitSampling(4, dimensions=1).hash([[0.5]]), "whole numbers; got 0.5"),
    ],
)
def test_bad_settings_are_refused(misuse, message):
    with pytest.raises((UsageError, DataError), match=message):
        misuse()
