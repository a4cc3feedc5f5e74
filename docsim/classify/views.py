"""Views of texts, and how they are mixed into one row a text.

A view is `vectors`, or terms named like shingles: `word:1`, `word:2`, `char:4`. The similarity of
two texts is the sum of their cosines in each view, weighted by the view's share.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from docsim.lsh.inputs import entry_owners
from docsim.runtime.arrays import Array, expand_ranges, offsets_from_sizes
from docsim.runtime.rows import Rows
from docsim.vectors.counts import move_columns

WORDS, VECTORS = "word:1", "vectors"
Shares = Mapping[str, float]


def join(parts: Mapping[str, Rows], shares: Shares) -> Rows:
    """Unit rows of each view, side by side. A text that lacks some views rests on the others."""
    weights = np.array(
        [
            shares[view] * ((np.diff(part.indptr) > 0) | part.dense.any(axis=1))
            for view, part in parts.items()
        ]
    )
    scales = np.sqrt(weights / np.maximum(weights.sum(axis=0), 1e-30)).astype(np.float32)
    return _side_by_side(
        [
            part._replace(
                values=part.values * scale.repeat(np.diff(part.indptr)),
                dense=part.dense * scale[:, None],
            )
            for part, scale in zip(parts.values(), scales, strict=True)
        ]
    )


def onto_columns(rows: Rows, columns: Array, width: int, *, as_sets: bool) -> Rows:
    """New texts over the `width` columns of the training texts, where -1 marks an unseen term.

    Unseen terms still make a text less similar to all, so further columns hold their length, or
    for sets their number.
    """
    unseen = columns[rows.indices] < 0
    owners = entry_owners(rows)[unseen]
    sizes = np.bincount(owners, minlength=rows.size)
    values = rows.values[unseen]
    if not as_sets:
        squares = np.bincount(owners, values.astype(np.float64) ** 2, rows.size)
        sizes, values = np.minimum(sizes, 1), np.sqrt(squares[sizes > 0])
    places = expand_ranges(np.zeros_like(sizes), sizes)
    rest = Rows.from_sparse(offsets_from_sizes(sizes), places, values, int(sizes.max(initial=1)))
    return _side_by_side([move_columns(rows, columns, width)._replace(dense=rows.dense), rest])


def _side_by_side(parts: Sequence[Rows]) -> Rows:
    indptr = np.sum([part.indptr for part in parts], axis=0)
    indices, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    starts, width = indptr[:-1].copy(), 0
    for part in parts:
        sizes = np.diff(part.indptr)
        places = expand_ranges(starts, sizes)
        indices[places], values[places] = part.indices + width, part.values
        starts += sizes
        width += part.columns
    return Rows(indptr, indices, values, width, np.hstack([part.dense for part in parts]))
