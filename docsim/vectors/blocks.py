"""From term counts to rows: the steps of TF-IDF and hybrid that search and classification share.

A feature block describes each text by a unit row: of term weights, or of a dense vector. Blocks are
joined side by side, so that a dot product is the weighted sum of the cosines in each block. A new
text is then moved onto the columns of the fitted texts, with room for the terms that those lack.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from docsim.core.arrays import Array, Rows, expand_ranges, offsets_from_sizes, read_only
from docsim.core.kernels.jit import kernel
from docsim.methods import Method
from docsim.vectors.counts import move_columns
from docsim.vectors.weights import weigh

_Sparse = tuple[Array, Array, Array]  # indptr, indices and values


def weigh_terms(counts: Rows, idf: Array, method: Method, threads: int | None) -> Rows:
    """Return unit rows of term weights: plain counts or sublinear TF-IDF, as the method says."""
    if method.terms == "counts":
        return weigh(counts, np.ones(counts.columns), sublinear=False, threads=threads)
    return weigh(counts, idf, sublinear=True, threads=threads)


def join_blocks(blocks: Sequence[Rows], block_weights: Sequence[float]) -> Rows:
    """Join blocks into unit rows. A text that lacks some blocks is described by the others."""
    weights = np.array([block.is_nonzero() for block in blocks]) * np.array(block_weights)[:, None]
    scales = np.sqrt(weights / np.maximum(weights.sum(axis=0), 1e-30)).astype(np.float32)
    return _side_by_side(blocks, scales)


def with_remainder(rows: Rows, columns: Array, width: int, is_wanted: Array | bool) -> Rows:
    """Move rows onto `width` fitted `columns`, plus one for the length of the unseen terms.

    Unseen terms, whose column is -1, must still lower a text's cosine with every fitted text. A row
    with no fitted term gets the further column only if it `is_wanted`.
    """
    indptr, wanted = np.zeros(rows.size + 1, np.int64), np.full(rows.size, is_wanted)
    indices, values = np.empty(len(rows.indices), np.int32), np.empty(len(rows.indices), np.float32)
    _move(_entries(rows), columns, width, wanted, (indptr, indices, values))
    return Rows(indptr, indices[: indptr[-1]], values[: indptr[-1]], width + 1, rows.dense)


def with_unseen_members(sets: Rows, columns: Array, width: int) -> Rows:
    """Move sets onto `width` fitted `columns`, and append unseen members so that sizes stay."""
    entries = np.flatnonzero((columns < 0)[sets.indices])
    owners = np.searchsorted(sets.indptr, entries, side="right") - 1
    sizes = np.bincount(owners, minlength=sets.size)
    places = expand_ranges(np.zeros_like(sizes), sizes)
    unseen = Rows.from_sparse(
        offsets_from_sizes(sizes), places, sets.values[entries], int(sizes.max(initial=1))
    )
    return _side_by_side(
        [move_columns(sets, columns, width), unseen], np.ones((2, sets.size), np.float32)
    )


def with_new_columns(weights: Rows, columns: Array, width: int) -> Rows:
    """Move rows onto `width` fitted `columns`, and give each unseen term a column of its own."""
    indices = np.where(columns < 0, width + np.arange(len(columns)), columns)[weights.indices]
    order = np.lexsort([indices, np.repeat(np.arange(weights.size), np.diff(weights.indptr))])
    return Rows.from_sparse(
        weights.indptr, indices[order], weights.values[order], width + len(columns)
    )


def _side_by_side(blocks: Sequence[Rows], scales: Array) -> Rows:
    """Concatenate the sparse parts, and the dense parts, each row times its float32 scale."""
    indptr = reduce(np.add, [block.indptr for block in blocks])
    indices, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    ends, width, dense = indptr[:-1].copy(), 0, []
    for block, scale in zip(blocks, scales, strict=True):
        if block.columns:
            _append(_entries(block), scale, width, (ends, indices, values))
            width += block.columns
        if block.dense.shape[1]:
            dense.append(block.dense * scale[:, None])
    joined = np.hstack(dense) if len(dense) > 1 else (dense or [blocks[0].dense])[0]
    return Rows(indptr, indices, values, width, joined)


def _entries(rows: Rows) -> _Sparse:
    return read_only(rows.indptr), read_only(rows.indices), read_only(rows.values)


@kernel
def _append(old: _Sparse, scales: Array, shift: int, new: _Sparse) -> None:
    """Append each row's entries, scaled and shifted, to a new row. `new` starts with their ends."""
    (indptr, indices, values), (ends, new_indices, new_values) = old, new
    for row in range(len(ends)):
        for entry in range(indptr[row], indptr[row + 1]):
            new_indices[ends[row]] = indices[entry] + shift
            new_values[ends[row]] = values[entry] * scales[row]
            ends[row] += 1


@kernel
def _move(old: _Sparse, columns: Array, width: int, is_wanted: Array, new: _Sparse) -> None:
    """Fill the rows of `with_remainder`. None grows, as a remainder replaces an entry or more."""
    (indptr, indices, values), (new_indptr, new_indices, new_values) = old, new
    end = 0
    for row in range(len(is_wanted)):
        squares = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            if columns[indices[entry]] < 0:
                squares += np.float64(values[entry]) ** 2
            else:
                new_indices[end], new_values[end] = columns[indices[entry]], values[entry]
                end += 1
        if squares > 0 and (is_wanted[row] or end > new_indptr[row]):
            new_indices[end], new_values[end] = width, np.sqrt(squares)
            end += 1
        new_indptr[row + 1] = end
