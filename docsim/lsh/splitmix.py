"""The SplitMix64 random number generator.

NumPy may change its streams between versions, and saved hashes need one that never changes.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import require_seed

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class SplitMix64:
    """A seeded stream of random numbers."""

    def __init__(self, seed: int) -> None:
        self._origin = np.uint64(require_seed(seed))
        self._drawn = 0

    def words(self, count: int) -> Array:
        """Uniform uint64."""
        steps = np.arange(self._drawn + 1, self._drawn + count + 1, dtype=np.uint64)
        self._drawn += count
        state = self._origin + steps * _GOLDEN
        state = (state ^ state >> 30) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> 27) * np.uint64(0x94D049BB133111EB)
        return np.asarray(state ^ state >> 31)

    def fractions(self, count: int) -> Array:
        """Uniform float64, above 0 and below 1."""
        return np.asarray(((self.words(count) >> 12) + 0.5) / 2**52)

    def integers(self, count: int, limit: int) -> Array:
        """Uniform int64, from 0 to `limit - 1`."""
        return (self.words(count) % np.uint64(limit)).astype(np.int64)

    def order(self, count: int) -> Array:
        """A permutation of `range(count)`."""
        return np.argsort(self.words(count))

    def rotation(self, dimensions: int) -> Array:
        """A uniformly random orthogonal matrix."""
        radii = np.sqrt(-2 * np.log(self.fractions(dimensions**2)))
        normal = radii * np.cos(2 * np.pi * self.fractions(dimensions**2))
        basis, triangle = np.linalg.qr(normal.reshape(dimensions, dimensions))
        return np.asarray(basis * np.sign(np.diag(triangle)))
