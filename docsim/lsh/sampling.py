"""Families that look at one random coordinate: for Hamming distance, and for Manhattan distance."""

import math
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.rows import Rows
from docsim.errors import DataError, require_count, require_number
from docsim.lsh.family import Perturbations, in_blocks
from docsim.lsh.inputs import as_rows, require_dimensions, take_columns
from docsim.lsh.splitmix import SplitMix64


class _Sampler:
    hashes: int

    def __init__(self, hashes: int, dimensions: int, generator: SplitMix64) -> None:
        self.hashes = require_count("hashes", hashes)
        self._dimensions = require_count("dimensions", dimensions)
        self._columns = generator.integers(self.hashes, self._dimensions)

    def _sample(self, rows: Rows) -> Array:
        require_dimensions(rows, self._dimensions)
        return take_columns(rows, self._columns)


class BitSampling(_Sampler):
    """Each hash is one random coordinate of a vector of bits, or of other whole numbers.

    >>> float(BitSampling(16, dimensions=64).collision_probability(8))
    0.875
    """

    def __init__(self, hashes: int, *, dimensions: int, seed: int = 1) -> None:
        super().__init__(hashes, dimensions, SplitMix64(seed))

    def hash(self, items: Any) -> Array:
        """The sampled coordinates, as int64 of shape (vectors, hashes). `items` may be sparse."""
        return in_blocks(self._symbols, as_rows(items), self.hashes)

    def collision_probability(self, distance: Any) -> Any:
        """The chance that one hash agrees for two vectors that differ in `distance` places."""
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
    """Each hash says whether one random coordinate exceeds a random level.

    For whole numbers this samples a bit of their unary code, which is never built. The levels are
    real, so reals need no rounding first. Values beyond `minimum` and `maximum` count as those.

    >>> float(Unary(16, dimensions=2, maximum=10).collision_probability(5))
    0.75
    """

    _gives_bits = True

    def __init__(
        self, hashes: int, *, dimensions: int, maximum: float, minimum: float = 0, seed: int = 1
    ) -> None:
        generator = SplitMix64(seed)
        super().__init__(hashes, dimensions, generator)
        lowest = require_number("minimum", minimum, "a finite number", math.isfinite)
        highest = require_number(
            "maximum", maximum, f"finite and above {minimum}", lambda top: minimum < top < math.inf
        )
        self._extent = highest - lowest
        self._levels = lowest + generator.fractions(self.hashes) * self._extent

    def hash(self, items: Any) -> Array:
        """Bits, as uint8 of shape (vectors, hashes). `items` may be sparse."""
        bits = in_blocks(
            lambda rows: self._sample(rows) > self._levels, as_rows(items), self.hashes
        )
        return bits.view(np.uint8)

    def collision_probability(self, distance: Any) -> Any:
        """The chance that one bit agrees for two vectors at a Manhattan distance."""
        farthest = self._extent * self._dimensions
        return np.clip(1 - np.asarray(distance, float) / farthest, 0, 1)

    def _perturbations(self, items: Any) -> Perturbations:
        return Perturbations.from_heights(self._sample(as_rows(items)) - self._levels)
