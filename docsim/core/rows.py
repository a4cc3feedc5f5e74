"""Vectors with a sparse part, a dense part or both, as flat arrays that kernels can take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes


class Rows(NamedTuple):
    """One vector a row. The dot product of two rows is the sum of both parts' dot products.

    The sparse part is in CSR form, with `columns` columns and ascending `indices` in each row.
    Without one, `indptr` is all zero; without a dense part, `dense` has shape (rows, 0).
    """

    indptr: Array  # int64
    indices: Array  # int32
    values: Array  # float32
    columns: int
    dense: Array  # float32

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.dense)

    @staticmethod
    def from_dense(dense: Array) -> "Rows":
        return Rows(
            np.zeros(len(dense) + 1, np.int64),
            np.empty(0, np.int32),
            np.empty(0, np.float32),
            0,
            np.ascontiguousarray(dense, np.float32),
        )

    @staticmethod
    def from_sparse(indptr: Array, indices: Array, values: Array, columns: int) -> "Rows":
        return Rows(
            np.asarray(indptr, np.int64),
            np.asarray(indices, np.int32),
            np.asarray(values, np.float32),
            columns,
            np.empty((len(indptr) - 1, 0), np.float32),
        )

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        return Rows(
            offsets_from_sizes(np.concatenate([np.diff(part.indptr) for part in parts])),
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.values for part in parts]),
            max(part.columns for part in parts),
            np.concatenate([part.dense for part in parts]),
        )

    def take(self, rows: Array | slice) -> "Rows":
        """The rows at some positions; a slice gives views, not copies."""
        starts = self.indptr[:-1][rows]
        sizes = self.indptr[1:][rows] - starts
        entries: Array | slice
        if isinstance(rows, slice) and rows.step is None and len(starts):
            entries = slice(starts[0], starts[-1] + sizes[-1])
        else:
            entries = expand_ranges(starts, sizes)
        return Rows(
            offsets_from_sizes(sizes),
            self.indices[entries],
            self.values[entries],
            self.columns,
            self.dense[rows],
        )
