"""Dot products of vectors with many directions.

Every sum runs over a row's coordinates in order, which BLAS does not promise. So a row's result
does not depend on its batch, on threads, or on whether it is stored dense or sparse.
"""

from functools import cache
from typing import Any

import numpy as np

from docsim.core.arrays import Array, Rows
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.core.kernels.lanes import HAS_WIDE_REGISTERS, add_scaled, aligned, load, store, zeros
from docsim.lsh.family import SplitMix64
from docsim.lsh.inputs import all_sparse, as_rows, frozen

_WINDOW = 64
# Six rows of this many sums fill the registers. The width changes the speed, never the result.
_PANEL = 64 if HAS_WIDE_REGISTERS else 16
_MAX_WRITTEN_OUT = 1 << 24
_MIXER = np.uint64(0xD1B54A32D192ED03)


class Directions:
    """The rows of a matrix, laid out for fast products with dense vectors."""

    def __init__(self, matrix: Array) -> None:
        self.count, dimensions = matrix.shape
        padded = np.zeros((_whole_windows(self.count), dimensions), np.float32)
        padded[: self.count] = matrix
        self._panels = aligned(padded.reshape(-1, _PANEL, dimensions).transpose(0, 2, 1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Lay the matrix out again, since the pickle's processor may use another panel width."""
        panels = state["_panels"]
        matrix = panels.transpose(0, 2, 1).reshape(-1, panels.shape[1])
        vars(self).update(vars(Directions(matrix[: state["count"]])))

    def project(self, dense: Array) -> Array:
        """Return `dense @ matrix.T` in float32."""
        sums = np.empty((len(dense), len(self._panels) * _PANEL), np.float32)
        _multiply(frozen(dense, np.float32), frozen(self._panels), sums)
        return sums[:, : self.count]


class RandomDirections:
    """Random directions in any number of dimensions, with no matrix to hold them.

    A coordinate's weights in 64 consecutive directions are a window on one `pool` of draws, whose
    length is a power of two. The window's place is a hash of the coordinate and those directions,
    so within a direction the weights are independent draws from the pool.
    """

    def __init__(self, count: int, pool: Array, generator: SplitMix64) -> None:
        self.count = count
        self._pool = np.concatenate([pool, pool[:_WINDOW]], dtype=np.float32)
        self._shift = 64 - (len(pool) - 1).bit_length()
        self._salt = generator.words(1)
        self._multipliers = generator.words(_whole_windows(count) // _WINDOW) | 1
        self._written_out: dict[int, Directions] = {}

    def project(self, rows: Rows) -> Array:
        """Return the float32 dot product of each row with each direction."""
        padded = _whole_windows(self.count)
        if rows.dense.shape[1] * padded > _MAX_WRITTEN_OUT:
            rows = all_sparse(rows)
        if width := rows.dense.shape[1]:
            sums = np.ascontiguousarray(self._matrix(width).project(rows.dense))
        else:
            sums = np.zeros((rows.size, padded), np.float32)
        if len(rows.indices):
            self._add_sparse_part(rows, sums)
        return sums[:, : self.count]

    def _add_sparse_part(self, rows: Rows, sums: Array) -> None:
        keys = np.empty(np.diff(rows.indptr).max(), np.uint64)
        # Frozen here, since a copy or a pickle may have made them writable or not.
        pool, salt, multipliers = map(frozen, (self._pool, self._salt, self._multipliers))
        hashing = (salt, multipliers, self._shift, rows.dense.shape[1])
        _add_windows(rows.indptr, rows.indices, rows.values, pool, hashing, keys, sums)

    def _matrix(self, width: int) -> Directions:
        """Return the first `width` coordinates as a cached matrix, which dense rows multiply."""
        if width not in self._written_out:
            axes = Rows.from_sparse(np.arange(width + 1), np.arange(width), np.ones(width), width)
            weights = np.zeros((width, _whole_windows(self.count)), np.float32)
            self._add_sparse_part(as_rows(axes), weights)
            self._written_out[width] = Directions(weights.T)
        return self._written_out[width]


def gaussian_directions(count: int, generator: SplitMix64) -> RandomDirections:
    quantiles = _gaussian_quantiles()
    return RandomDirections(count, quantiles[generator.order(len(quantiles))], generator)


@cache
def _gaussian_quantiles() -> Array:
    """Return evenly spaced quantiles of the normal distribution, few enough for the L1 cache."""
    from statistics import NormalDist

    quantile = NormalDist().inv_cdf
    lower = np.array([quantile((rank + 0.5) / 4096) for rank in range(2048)])
    return np.concatenate([lower, -lower])


def _whole_windows(count: int) -> int:
    return count + -count % _WINDOW


@kernel
def _multiply(dense: Array, panels: Array, sums: Array) -> None:
    """Multiply dense rows by the panels of `Directions`, six rows at a time."""
    last, stride, width = len(dense) - 1, sums.shape[1], dense.shape[1]
    for panel in range(len(panels)):
        for a in range(0, len(dense), 6):
            b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
            e, f = min(a + 4, last), min(a + 5, last)
            sum_a = sum_b = sum_c = sum_d = sum_e = sum_f = zeros(_PANEL)
            for column in range(width):
                weights = load(panels, (panel * width + column) * _PANEL, _PANEL)
                sum_a = add_scaled(sum_a, dense[a, column], weights)
                sum_b = add_scaled(sum_b, dense[b, column], weights)
                sum_c = add_scaled(sum_c, dense[c, column], weights)
                sum_d = add_scaled(sum_d, dense[d, column], weights)
                sum_e = add_scaled(sum_e, dense[e, column], weights)
                sum_f = add_scaled(sum_f, dense[f, column], weights)
            store(sums, a * stride + panel * _PANEL, sum_a)
            store(sums, b * stride + panel * _PANEL, sum_b)
            store(sums, c * stride + panel * _PANEL, sum_c)
            store(sums, d * stride + panel * _PANEL, sum_d)
            store(sums, e * stride + panel * _PANEL, sum_e)
            store(sums, f * stride + panel * _PANEL, sum_f)


@kernel
def _add_windows(
    indptr: Array,
    indices: Array,
    values: Array,
    pool: Array,
    hashing: Any,
    keys: Array,
    sums: Array,
) -> None:
    """Add the products of sparse rows with `RandomDirections` to `sums`."""
    salt, multipliers, shift, first_column = hashing
    for row in range(len(sums)):
        start, size = indptr[row], indptr[row + 1] - indptr[row]
        for entry in range(size):
            column = np.uint64(first_column + indices[start + entry])
            keys[entry] = folded_product(folded_product(column ^ salt[0], _MIXER), _MIXER)
        for window in range(len(multipliers)):
            place = row * sums.shape[1] + window * _WINDOW
            total = load(sums, place, _WINDOW)
            for entry in range(size):
                offset = (keys[entry] * multipliers[window]) >> np.uint64(shift)
                weights = load(pool, np.int64(offset), _WINDOW)
                total = add_scaled(total, values[np.uint64(start + entry)], weights)
            store(sums, place, total)
