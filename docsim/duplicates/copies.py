"""Collapsing identical documents, so that a million copies cost what one does."""

import numpy as np

from docsim.runtime.arrays import Array


def first_copies(fingerprints: Array, order: Array) -> Array:
    """For each row, the first in `order` with its fingerprint. A blank row is its own only copy."""
    first = np.arange(len(fingerprints))
    turns = np.flatnonzero(~is_blank(fingerprints)[order])
    if len(turns):
        turns = turns[np.argsort(fingerprints[order[turns], 0])]
        rows, differs = order[turns], np.zeros(len(turns) - 1, bool)
        for half in fingerprints.T:
            ascending = half[rows]
            differs |= ascending[1:] != ascending[:-1]
        starts = np.flatnonzero(np.append(True, differs))
        firsts = order[np.minimum.reduceat(turns, starts)]
        first[rows] = np.repeat(firsts, np.diff(starts, append=len(rows)))
    return first


def is_blank(fingerprints: Array) -> Array:
    """Which rows are blank."""
    blank: Array = (fingerprints[:, 0] | fingerprints[:, 1]) == 0
    return blank
