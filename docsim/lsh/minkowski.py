"""The hash families for Lp and Hamming distances: projections, grids and coordinate samples."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.errors import DataError, require_count, require_number, require_positive
from docsim.lsh.family import Perturbations, SplitMix64, in_blocks
from docsim.lsh.inputs import Matrix, all_sparse, as_rows, require_dimensions, take_columns
from docsim.lsh.projection import RandomDirections, gaussian_directions
from docsim.options import MINKOWSKI_POWER, SEED

_POOL = 1 << 18  # p-stable draws; heavy tails need more than the Gaussian does
_MAX_WEIGHT = 1e18
_LAST_BUCKET = 2.0**62  # of a projection, and of a grid along one axis
_MIXER = np.uint64(0x9FB21C651E98DF25)


class PStable:
    """The hash family for Lp distance, 0 < p <= 2: buckets along a p-stable random direction.

    Each hash is `floor((w.x + b) / width)`, for a direction w and a uniform shift b.
    The direction is Gaussian for Euclidean distance (`p=2`) and Cauchy for Manhattan (`p=1`).
    A `width` of about four times the distance of a near neighbour works well.

    >>> round(float(PStable(16, width=4).collision_probability(1)), 3)
    0.801
    """

    hashes: int

    def __init__(
        self, hashes: int, *, width: float, p: float = MINKOWSKI_POWER, seed: int = SEED
    ) -> None:
        self.hashes = require_count("hashes", hashes)
        self._width = require_positive("width", width)
        self._p = require_number("p", p, "above 0 and at most 2", lambda p: 0 < p <= 2)
        generator = SplitMix64(seed)
        if self._p == 2:
            self._directions = gaussian_directions(self.hashes, generator)
        else:
            pool = _stable_values(self._p)[generator.order(_POOL)]
            self._directions = RandomDirections(self.hashes, pool, generator)
        self._shifts = generator.fractions(self.hashes)

    def hash(self, items: Matrix) -> Array:
        """Return bucket numbers, as int64 of shape (vectors, hashes). `items` may be sparse."""
        return in_blocks(lambda rows: _buckets(self._positions(rows)), as_rows(items), self.hashes)

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the chance that one bucket agrees for two vectors at an Lp distance."""
        with np.errstate(divide="ignore"):
            ratio = np.clip(self._width / np.asarray(distance, float), 1e-100, 1e100)
        if self._p == 2:
            inside = np.vectorize(math.erf, otypes=[float])(ratio / math.sqrt(2))
            return inside + math.sqrt(2 / math.pi) * np.expm1(-(ratio**2) / 2) / ratio
        if self._p == 1:
            return (2 * np.arctan(ratio) - np.log1p(ratio**2) / ratio) / np.pi
        # There is no closed form, so take the mean of max(0, 1 - |w| / ratio) over the pool.
        sizes = np.sort(np.abs(_stable_values(self._p)))
        below = np.searchsorted(sizes, ratio)
        return (below - np.append(0, np.cumsum(sizes))[below] / ratio) / len(sizes)

    def _positions(self, rows: Rows) -> Array:
        positions = self._directions.project(rows) / np.float64(self._width) + self._shifts
        # Unlike `clip`, these also replace the NaN of a sum that overflowed both ways.
        return np.asarray(np.fmin(np.fmax(positions, -_LAST_BUCKET), _LAST_BUCKET))

    def _perturbations(self, items: Matrix) -> Perturbations:
        positions = self._positions(as_rows(items))
        codes = _buckets(positions)
        inside = positions - codes
        steps = np.where(inside < 0.5, -1, 1)
        return Perturbations(codes, codes + steps, np.minimum(inside, 1 - inside))


def _buckets(positions: Array) -> Array:
    return np.asarray(np.floor(positions), np.int64)


@lru_cache(maxsize=2)
def _stable_values(p: float) -> Array:
    """Return p-stable values: the Chambers-Mallows-Stuck transform of an even square lattice."""
    steps = np.arange(_POOL // 2) + 0.5
    angles = steps / len(steps) * np.pi / 2
    waits = -np.log(steps * (math.sqrt(5) - 1) / 2 % 1)
    logs = np.log(np.sin(p * angles)) - np.log(np.cos(angles)) / p
    logs += (1 - p) / p * np.log(np.cos((1 - p) * angles) / waits)
    sizes = np.exp(np.minimum(logs, math.log(_MAX_WEIGHT)))
    return np.concatenate([sizes, -sizes])


class ShiftedGrid:
    """A hash family for Manhattan distance: a vector's cell in a randomly shifted grid.

    `width` is a cell's side, and should be a few times the distance of a near neighbour.

    >>> float(ShiftedGrid(16, width=4).pair_probability([0, 0], [1, 2]))
    0.375
    """

    hashes: int

    def __init__(self, hashes: int, *, width: float, seed: int = SEED) -> None:
        self.hashes = require_count("hashes", hashes)
        self._width = require_positive("width", width)
        self._multipliers = SplitMix64(seed).words(self.hashes) | 1

    def hash(self, items: Matrix) -> Array:
        """Return hashes of the cells, as uint64 of shape (vectors, hashes), dense or sparse."""
        return in_blocks(self._cells, as_rows(items), self.hashes)

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the least chance that one cell agrees for two vectors at a Manhattan distance.

        The bound is met when they differ in one coordinate. `pair_probability` is exact.
        """
        return np.clip(1 - np.asarray(distance, float) / self._width, 0, 1)

    def pair_probability(self, a: ArrayLike, b: ArrayLike) -> Any:
        """Return the chance that one cell agrees for the dense vectors `a` and `b`."""
        return self.collision_probability(np.abs(np.subtract(a, b, dtype=float))).prod(axis=-1)

    def _cells(self, rows: Rows) -> Array:
        indptr, indices, values, _, _ = all_sparse(rows)
        digests = np.zeros((rows.size, self.hashes), np.uint64)
        _digest_cells(indptr, indices, values, self._width, self._multipliers, digests)
        return digests


@kernel
def _digest_cells(
    indptr: Array, indices: Array, values: Array, width: float, multipliers: Array, digests: Array
) -> None:
    """Sum each axis's cell number times a random key. Zero lies in cell 0, so it adds nothing."""
    for row in range(len(digests)):
        for entry in range(indptr[row], indptr[row + 1]):
            key = folded_product(folded_product(~np.uint64(indices[entry]), _MIXER), _MIXER)
            key |= np.uint64(1)
            position = min(max(values[entry] / width, -_LAST_BUCKET), _LAST_BUCKET)
            for grid in range(len(multipliers)):
                shift = np.int32((key * multipliers[grid]) >> np.uint64(33)) / 2.0**31
                digests[row, grid] += np.uint64(np.int64(np.floor(position + shift))) * key


class _Sampler:
    """The base of families whose hashes each read one random coordinate."""

    hashes: int

    def __init__(self, hashes: int, dimensions: int, generator: SplitMix64) -> None:
        self.hashes = require_count("hashes", hashes)
        self._dimensions = require_count("dimensions", dimensions)
        self._columns = generator.integers(self.hashes, self._dimensions)

    def _sample(self, rows: Rows) -> Array:
        require_dimensions(rows, self._dimensions)
        return take_columns(rows, self._columns)


class BitSampling(_Sampler):
    """The hash family for Hamming distance: one random coordinate of a vector of whole numbers.

    >>> float(BitSampling(16, dimensions=64).collision_probability(8))
    0.875
    """

    def __init__(self, hashes: int, *, dimensions: int, seed: int = SEED) -> None:
        super().__init__(hashes, dimensions, SplitMix64(seed))

    def hash(self, items: Matrix) -> Array:
        """Return sampled coordinates, as int64 of shape (vectors, hashes), dense or sparse."""
        return in_blocks(self._symbols, as_rows(items), self.hashes)

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the chance that one hash agrees for vectors that differ in `distance` places."""
        return np.clip(1 - np.asarray(distance, float) / self._dimensions, 0, 1)

    def _symbols(self, rows: Rows) -> Array:
        for numbers in (rows.dense, rows.values):
            if len(fractional := numbers[numbers != np.floor(numbers)]):
                raise DataError(
                    f"Bit sampling takes bits or other whole numbers; got {fractional[0]:g}. "
                    "Round the vectors, or choose a metric for real numbers."
                )
        return self._sample(rows).astype(np.int64)


class Unary(_Sampler):
    """A hash family for Manhattan distance: whether a random coordinate exceeds a random level.

    For whole numbers this samples a bit of their unary code, which is never built. The levels are
    real, so reals need no rounding first. Values are clipped to `minimum` and `maximum`.

    >>> float(Unary(16, dimensions=2, maximum=10).collision_probability(5))
    0.75
    """

    _gives_bits = True

    def __init__(
        self, hashes: int, *, dimensions: int, maximum: float, minimum: float = 0, seed: int = SEED
    ) -> None:
        generator = SplitMix64(seed)
        super().__init__(hashes, dimensions, generator)
        lowest = require_number("minimum", minimum, "a finite number", math.isfinite)
        highest = require_number(
            "maximum", maximum, f"finite and above {minimum}", lambda top: minimum < top < math.inf
        )
        self._extent = highest - lowest
        self._levels = lowest + generator.fractions(self.hashes) * self._extent

    def hash(self, items: Matrix) -> Array:
        """Return bits, as uint8 of shape (vectors, hashes). `items` may be sparse."""
        bits = in_blocks(
            lambda rows: self._sample(rows) > self._levels, as_rows(items), self.hashes
        )
        return bits.view(np.uint8)

    def collision_probability(self, distance: ArrayLike) -> Any:
        """Return the chance that one bit agrees for two vectors at a Manhattan distance."""
        farthest = self._extent * self._dimensions
        return np.clip(1 - np.asarray(distance, float) / farthest, 0, 1)

    def _perturbations(self, items: Matrix) -> Perturbations:
        return Perturbations.from_heights(self._sample(as_rows(items)) - self._levels)
