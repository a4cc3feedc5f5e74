"""Linear algebra on `Rows`: sums by label, and conversion to and from SciPy."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from docsim.core.arrays import Array, Rows, offsets_from_sizes
from docsim.lsh.inputs import as_rows


def one_hot(labels: Array, count: int) -> Any:
    """Return a sparse array with a 1 in each row, in the column of its label, unless that is -1."""
    columns, indptr = labels[labels >= 0].astype(np.int32), offsets_from_sizes(labels >= 0)
    entries = np.ones(len(columns), np.float32), columns, indptr.astype(np.int32)
    return csr_array(entries, (len(labels), count))


def sums_by_label(labels: Array, count: int, matrix: Any) -> Any:
    """Sum the rows of a dense or sparse matrix by label. Rows labelled -1 are left out."""
    return one_hot(labels, count).T.tocsr() @ matrix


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
