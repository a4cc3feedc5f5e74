"""Randomly shifted grids: a hash family for Manhattan distance."""

from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.core.rows import Rows
from docsim.errors import require_count, require_positive
from docsim.lsh.family import in_blocks
from docsim.lsh.inputs import all_sparse, as_rows
from docsim.lsh.splitmix import SplitMix64

_MIXER = np.uint64(0x9FB21C651E98DF25)
_LAST_CELL = 2.0**62


class ShiftedGrid:
    """Each hash names the cell that holds a vector, in a grid shifted at random along every axis.

    `width` is a cell's side, and should be a few times the distance of a near neighbour.

    >>> float(ShiftedGrid(16, width=4).pair_probability([0, 0], [1, 2]))
    0.375
    """

    hashes: int

    def __init__(self, hashes: int, *, width: float, seed: int = 1) -> None:
        self.hashes = require_count("hashes", hashes)
        self._width = require_positive("width", width)
        self._multipliers = SplitMix64(seed).words(self.hashes) | 1

    def hash(self, items: Any) -> Array:
        """Digests of the cells, as uint64 of shape (vectors, hashes). `items` may be sparse."""
        return in_blocks(self._cells, as_rows(items), self.hashes)

    def collision_probability(self, distance: Any) -> Any:
        """The least chance that one cell agrees for two vectors at a Manhattan distance.

        It is met when they differ in one coordinate. `pair_probability` is exact for any pair.
        """
        return np.clip(1 - np.asarray(distance, float) / self._width, 0, 1)

    def pair_probability(self, a: Any, b: Any) -> Any:
        """The chance that one cell agrees for the dense vectors `a` and `b`."""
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
            position = min(max(values[entry] / width, -_LAST_CELL), _LAST_CELL)
            for grid in range(len(multipliers)):
                shift = np.int32((key * multipliers[grid]) >> np.uint64(33)) / 2.0**31
                digests[row, grid] += np.uint64(np.int64(np.floor(position + shift))) * key
