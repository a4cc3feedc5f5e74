"""From term counts to rows: the steps of TF-IDF and hybrid that search and classification share.

A feature block describes each text by a unit row: of term weights, or of a dense vector. Blocks are
joined side by side, so that a dot product is the weighted sum of the cosines in each block. A new
text is then moved onto the columns of the fitted texts, with room for the terms that those lack.
"""

from collections.abc import Sequence

import numpy as np

from docsim.core.arrays import Array, Rows, expand_ranges, offsets_from_sizes
from docsim.methods import Method
from docsim.vectors.counts import move_columns
from docsim.vectors.weights import weigh


def weigh_terms(counts: Rows, idf: Array, method: Method, threads: int | None) -> Rows:
    """Return unit rows of term weights: plain counts or sublinear TF-IDF, as the method says."""
    if method.terms == "counts":
        return weigh(counts, np.ones(counts.columns), sublinear=False, threads=threads)
    return weigh(counts, idf, sublinear=True, threads=threads)


def join_blocks(blocks: Sequence[Rows], block_weights: Sequence[float]) -> Rows:
    """Join blocks into unit rows. A text that lacks some blocks is described by the others."""
    sizes = [np.diff(block.indptr) for block in blocks]
    weights = np.array(
        [
            weight * ((size > 0) | block.dense.any(axis=1))
            for block, size, weight in zip(blocks, sizes, block_weights, strict=True)
        ]
    )
    scales = np.sqrt(weights / np.maximum(weights.sum(axis=0), 1e-30)).astype(np.float32)
    scaled = []
    for block, size, scale in zip(blocks, sizes, scales, strict=True):
        values = scale.repeat(size)
        values *= block.values
        scaled.append(block._replace(values=values, dense=block.dense * scale[:, None]))
    return _side_by_side(scaled)


def with_remainder(rows: Rows, columns: Array, width: int, is_wanted: Array | bool) -> Rows:
    """Move rows onto `width` fitted `columns`, plus one for the length of the unseen terms.

    Unseen terms, whose column is -1, must still lower a text's cosine with every fitted text. A row
    with no fitted term gets the further column only if it `is_wanted`.
    """
    known = move_columns(rows, columns, width + 1)
    entries, owners = _unseen_entries(rows, columns)
    squares = np.bincount(owners, rows.values[entries].astype(np.float64) ** 2, rows.size)
    gains = (is_wanted | (np.diff(known.indptr) > 0)) & (squares > 0)
    ends = known.indptr[1:][gains]
    return Rows.from_sparse(
        known.indptr + offsets_from_sizes(gains),
        np.insert(known.indices, ends, width),
        np.insert(known.values, ends, np.sqrt(squares[gains])),
        width + 1,
    )._replace(dense=rows.dense)


def with_unseen_members(sets: Rows, columns: Array, width: int) -> Rows:
    """Move sets onto `width` fitted `columns`, and append unseen members so that sizes stay."""
    entries, owners = _unseen_entries(sets, columns)
    sizes = np.bincount(owners, minlength=sets.size)
    places = expand_ranges(np.zeros_like(sizes), sizes)
    unseen = Rows.from_sparse(
        offsets_from_sizes(sizes), places, sets.values[entries], int(sizes.max(initial=1))
    )
    return _side_by_side([move_columns(sets, columns, width), unseen])


def with_new_columns(weights: Rows, columns: Array, width: int) -> Rows:
    """Move rows onto `width` fitted `columns`, and give each unseen term a column of its own."""
    indices = np.where(columns < 0, width + np.arange(len(columns)), columns)[weights.indices]
    order = np.lexsort([indices, np.repeat(np.arange(weights.size), np.diff(weights.indptr))])
    return Rows.from_sparse(
        weights.indptr, indices[order], weights.values[order], width + len(columns)
    )


def _unseen_entries(rows: Rows, columns: Array) -> tuple[Array, Array]:
    """Return the entries whose column is -1, and the row of each."""
    entries = np.flatnonzero((columns < 0)[rows.indices])
    return entries, np.searchsorted(rows.indptr, entries, side="right") - 1


def _side_by_side(blocks: Sequence[Rows]) -> Rows:
    """Concatenate the sparse parts, and the dense parts. A part that stands alone is not copied."""
    sparse = [block for block in blocks if block.columns] or [blocks[0]]
    dense = [block.dense for block in blocks if block.dense.shape[1]] or [blocks[0].dense]
    joined = sparse[0] if len(sparse) == 1 else _sparse_side_by_side(sparse)
    return joined._replace(dense=dense[0] if len(dense) == 1 else np.hstack(dense))


def _sparse_side_by_side(blocks: Sequence[Rows]) -> Rows:
    indptr = np.sum([block.indptr for block in blocks], axis=0)
    indices, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    starts, width = indptr[:-1].copy(), 0
    for block in blocks:
        sizes = np.diff(block.indptr)
        places = expand_ranges(starts, sizes)
        indices[places], values[places] = block.indices + width, block.values
        starts += sizes
        width += block.columns
    return Rows.from_sparse(indptr, indices, values, width)
