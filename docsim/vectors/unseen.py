"""Where a new text's row keeps the words that have no column in a fitted model."""

import numpy as np

from docsim.runtime.arrays import Array, offsets_from_sizes
from docsim.runtime.rows import Rows


def with_remainder(known: Rows, weights: Rows, is_unseen: Array, wanted: Array) -> Rows:
    """Put the length of the unseen columns of `weights` into the last column of the wanted rows."""
    entries = np.flatnonzero(is_unseen[weights.indices])
    owners = np.searchsorted(weights.indptr, entries, side="right") - 1
    squares = np.bincount(owners, weights.values[entries].astype(np.float64) ** 2, known.size)
    gains = wanted & (squares > 0)
    ends = known.indptr[1:][gains]
    return Rows.from_sparse(
        known.indptr + offsets_from_sizes(gains),
        np.insert(known.indices, ends, known.columns - 1),
        np.insert(known.values, ends, np.sqrt(squares[gains])),
        known.columns,
    )


def with_new_columns(weights: Rows, columns: Array, width: int) -> Rows:
    """Move to `columns`; those that are -1 follow the first `width`."""
    indices = np.where(columns < 0, width + np.arange(len(columns)), columns)[weights.indices]
    order = np.lexsort([indices, np.repeat(np.arange(weights.size), np.diff(weights.indptr))])
    return Rows.from_sparse(
        weights.indptr, indices[order], weights.values[order], width + len(columns)
    )
