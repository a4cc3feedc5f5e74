"""Collapsing identical documents, so that a million copies cost what one does."""

import numpy as np

from docsim.duplicates.sorting import sort_by_key
from docsim.runtime.arrays import Array


def first_copies(fingerprints: Array, order: Array) -> Array:
    """For each row, the first in `order` with its fingerprint. A blank row is its own only copy."""
    first = np.arange(len(fingerprints))
    turns = np.flatnonzero(~is_blank(fingerprints)[order])
    if len(turns):
        leading = fingerprints[order, 0]
        for keys in (leading.astype(np.uint32), (leading >> 32).astype(np.uint32)):
            turns = sort_by_key(keys[turns], turns)[:, 0].astype(np.int64)
        rows, differs = order[turns], np.zeros(len(turns) - 1, bool)
        for half in fingerprints.T:
            ascending = half[rows]
            differs |= ascending[1:] != ascending[:-1]
        starts = np.flatnonzero(np.append(True, differs))
        # The sort is stable, so each run starts with its earliest turn.
        first[rows] = np.repeat(rows[starts], np.diff(starts, append=len(rows)))
    return first


def is_blank(fingerprints: Array) -> Array:
    """Which rows are blank."""
    blank: Array = (fingerprints[:, 0] | fingerprints[:, 1]) == 0
    return blank
