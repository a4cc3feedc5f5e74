"""Joining the vectors of batches. A batch in which no text has one does not know their width."""

from collections.abc import Sequence

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import DataError


def widened(vectors: Array, dimensions: int) -> Array:
    """Vectors of a given length. Texts that had none, so that it was unknown, get zeros."""
    if vectors.shape[1] == 0:
        return np.zeros((len(vectors), dimensions), np.float32)
    require_same_width(vectors.shape[1], dimensions)
    return vectors


def stacked(parts: Sequence[Array]) -> Array:
    """The vectors of one or more batches, one after another."""
    width = max(part.shape[1] for part in parts)
    return np.concatenate([widened(part, width) for part in parts])


def require_same_width(width: int, expected: int) -> None:
    if width != expected:
        raise DataError(
            f"Embeddings of {width} and of {expected} numbers cannot be compared. "
            "Make them all with the same model."
        )
