"""Linear algebra on `Rows`: sums by label, cosines of pairs, and conversion to and from SciPy."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from docsim.core.arrays import Array, Rows
from docsim.lsh.inputs import as_rows
from docsim.neighbors.distances import CandidatePairs, dot_products


def sums_by_label(labels: Array, count: int, matrix: Any) -> Any:
    """Sum the rows of a dense or sparse matrix by label. Rows labelled -1 are left out."""
    rows = np.flatnonzero(labels >= 0).astype(np.int32)
    places = labels[rows].astype(np.int32), rows
    return csr_array((np.ones(len(rows), np.float32), places), (count, len(labels))) @ matrix


def sparse_part(rows: Rows) -> Any:
    """Return the sparse part of rows as a SciPy array."""
    # With 64-bit offsets, SciPy would widen the indices too.
    indptr = rows.indptr.astype(np.int32) if rows.indptr[-1] < 1 << 31 else rows.indptr
    return csr_array((rows.values, rows.indices, indptr), (rows.size, rows.columns))


def sparse_rows(matrix: Any) -> Rows:
    """Return a SciPy array in CSR form as rows that kernels take."""
    return as_rows(Rows.from_sparse(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1]))


def take_rows(rows: Rows, positions: Array) -> Rows:
    """Return `rows.take(positions)`, several times as fast where the rows are long."""
    return as_rows(sparse_rows(sparse_part(rows)[positions])._replace(dense=rows.dense[positions]))


def cosines(left: Rows, right: Rows, offsets: Array, others: Array) -> Array:
    """Return the cosines of each row of `left` with the rows of `right` in its run of `others`."""
    pairs = CandidatePairs(offsets.astype(np.int64), others.astype(np.int64))
    return dot_products(as_rows(left), as_rows(right), pairs).clip(-1, 1)


def is_nonzero(rows: Rows) -> Array:
    return np.asarray((np.diff(rows.indptr) > 0) | rows.dense.any(axis=1))
