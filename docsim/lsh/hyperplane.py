"""SimHash (random hyperplanes): the hash family for the angle between vectors."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.rows import Rows
from docsim.errors import require_count
from docsim.lsh.family import Perturbations, in_blocks, pack_bits
from docsim.lsh.inputs import as_rows
from docsim.lsh.projection import gaussian_directions
from docsim.lsh.splitmix import SplitMix64


class Planes(ABC):
    """Hashes that say on which side of a plane a vector lies."""

    hashes: int
    _gives_bits = True

    def hash(self, items: Any) -> Array:
        """Bits, as uint8 of shape (vectors, hashes). `items` is an array or a sparse matrix."""
        return in_blocks(self._sides, as_rows(items), self.hashes).view(np.uint8)

    def sketch(self, items: Any, *, threads: int | None = None) -> Array:
        """The same bits packed: hash `i` is bit `i % 64` of uint64 column `i // 64`."""
        return in_blocks(
            lambda rows: pack_bits(self._sides(rows)), as_rows(items), self.hashes, threads
        )

    def collision_probability(self, distance: Any) -> Any:
        """The chance that one bit agrees for two vectors at an angle, in radians."""
        return np.clip(1 - np.asarray(distance, float) / np.pi, 0, 1)

    def _sides(self, rows: Rows) -> Array:
        return self._heights(rows) > 0

    def _perturbations(self, items: Any) -> Perturbations:
        return Perturbations.from_heights(self._heights(as_rows(items)))

    @abstractmethod
    def _heights(self, rows: Rows) -> Array:
        """How far each row lies above each plane."""


class Hyperplane(Planes):
    """Each hash is the sign of a vector's dot product with a Gaussian direction (SimHash).

    A row's bits depend on its values and the seed alone: not on its batch, the number of columns,
    or whether it is dense or sparse. No columns-by-hashes matrix is built for sparse input.

    >>> family = Hyperplane(1024)
    >>> first, second = family.hash([[1, 0], [1, 1]])
    >>> bool(abs((first == second).mean() - family.collision_probability(np.pi / 4)) < 0.05)
    True
    """

    def __init__(self, hashes: int, *, seed: int = 1) -> None:
        self.hashes = require_count("hashes", hashes)
        self._directions = gaussian_directions(self.hashes, SplitMix64(seed))

    def _heights(self, rows: Rows) -> Array:
        return self._directions.project(rows)
