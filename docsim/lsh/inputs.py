"""Converting users' matrices to checked `Rows`, in the form that kernels take."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from docsim.core.arrays import Array, Rows, offsets_from_sizes, read_only
from docsim.errors import DataError

_MAX_VALUE = 1e15  # sums of squares must fit float32
_MAX_COLUMNS = 2**31 - 1


class SparseMatrix(Protocol):
    """A SciPy sparse matrix or array."""

    def tocsr(self) -> Any: ...


Matrix = ArrayLike | SparseMatrix | Rows
"""Vectors, one a row: an array, nested lists, a frame or a sparse matrix."""


def as_rows(matrix: Matrix) -> Rows:
    """Convert an array, a sparse matrix or `Rows` to read-only, contiguous float32 `Rows`."""
    rows = matrix if isinstance(matrix, Rows) else as_precise_rows(matrix, "items")
    return with_precision(rows, np.float32)


def as_precise_rows(matrix: Any, name: str) -> Rows:
    """Convert a matrix to `Rows`, in float64 if float32 would lose digits.

    The shape and the values are checked, unless the matrix is `Rows` already.
    """
    if isinstance(matrix, Rows):
        return with_precision(matrix, np.promote_types(matrix.values.dtype, matrix.dense.dtype))
    sparse = hasattr(matrix, "tocsr")
    matrix = matrix if sparse else _as_numbers(matrix, name)
    if matrix.ndim != 2 or not 0 < matrix.shape[1] <= _MAX_COLUMNS:
        raise DataError(
            f"{name} must have shape (vectors, columns), with 1 to {_MAX_COLUMNS:,} columns; "
            f"got {matrix.shape}. For a single vector, pass [vector]."
        )
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers; got {matrix.dtype}.")
    size, columns = matrix.shape
    dtype = np.float32 if matrix.dtype.itemsize < 4 or matrix.dtype == np.float32 else np.float64
    if sparse:
        matrix = matrix.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        rows = Rows(matrix.indptr, matrix.indices, matrix.data, columns, np.empty((size, 0)))
    else:
        rows = Rows(np.zeros(size + 1, np.int64), np.empty(0), np.empty(0), 0, matrix)
    rows = with_precision(rows, dtype)
    require_finite(rows, name)
    return rows


def _as_numbers(matrix: Any, name: str) -> Array:
    try:
        array = np.asarray(matrix)
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be rows of numbers, all of one length: {error}") from None


def with_precision(rows: Rows, dtype: Any) -> Rows:
    """Return rows in the dtypes and layout that kernels are compiled for, copying if need be."""
    return Rows(
        frozen(rows.indptr, np.int64),
        frozen(rows.indices, np.int32),
        frozen(rows.values, dtype),
        int(rows.columns),
        frozen(rows.dense, dtype),
    )


def frozen(array: Array, dtype: Any = None) -> Array:
    """Return an array as contiguous and read-only, copying if need be."""
    array = np.ascontiguousarray(array, dtype)
    return read_only(array) if array.flags.writeable else array


def dimensions(rows: Rows) -> int:
    """Return the number of coordinates of a vector: its dense part plus its sparse part."""
    return int(rows.dense.shape[1] + rows.columns)


def all_sparse(rows: Rows) -> Rows:
    """Return the vectors with their dense part moved into the sparse part."""
    size, width = rows.dense.shape
    if width == 0:
        return rows
    owners, columns = np.nonzero(rows.dense)
    values = np.concatenate([rows.dense[owners, columns], rows.values])
    owners = np.concatenate([owners, entry_owners(rows)])
    order = np.argsort(owners, kind="stable")
    indptr = offsets_from_sizes(np.bincount(owners, minlength=size))
    indices = np.concatenate([columns, rows.indices + width])[order]
    joined = Rows(indptr, indices, values[order], dimensions(rows), np.empty((size, 0)))
    return with_precision(joined, values.dtype)


def take_columns(rows: Rows, columns: Array) -> Array:
    """Return the given coordinates of each vector, as a dense (rows, columns) array."""
    if rows.columns == 0:
        return rows.dense.take(columns, axis=1)
    rows = all_sparse(rows)
    wanted, places = np.unique(columns, return_inverse=True)
    found = np.searchsorted(wanted, rows.indices).clip(max=len(wanted) - 1)
    present = wanted[found] == rows.indices
    taken = np.zeros((rows.size, len(wanted)), rows.values.dtype)
    taken[entry_owners(rows)[present], found[present]] = rows.values[present]
    return taken.take(places, axis=1)


def entry_owners(rows: Rows) -> Array:
    """Return the row of each sparse entry."""
    return np.repeat(np.arange(rows.size), np.diff(rows.indptr))


def require_dimensions(rows: Rows, expected: int, name: str = "items") -> None:
    if dimensions(rows) != expected:
        raise DataError(f"{name} must have {expected} columns; got {dimensions(rows)}.")


def require_finite(rows: Rows, name: str) -> None:
    """Raise if a value is NaN, infinite, or too large for float32 sums of squares."""
    numbers = rows.values if rows.columns else rows.dense
    if numbers.size and not -_MAX_VALUE <= numbers.min() <= numbers.max() <= _MAX_VALUE:
        at = int(np.argmin(np.abs(numbers) <= _MAX_VALUE))
        row = entry_owners(rows)[at] if rows.columns else at // numbers.shape[1]
        raise DataError(
            f"Row {row} of {name} holds {numbers.flat[at]}, but numbers must be finite and at "
            f"most {_MAX_VALUE:g} in size. Fill in, rescale or drop such rows."
        )
