"""What is predicted from: texts, the user's own vectors, or both."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.deduplication import dedupe
from docsim.duplicates.results import Duplicates
from docsim.io.values import number_array
from docsim.runtime.arrays import Array

# Stricter than `dedupe`'s default, which in short texts also joins independent wordings.
_DUPLICATE_THRESHOLD = 0.8


class Examples(NamedTuple):
    """`vectors` has a row a text. Without texts it may also be a SciPy CSR matrix."""

    texts: pa.Array | None
    vectors: Any = None

    @property
    def size(self) -> int:
        return int(self.vectors.shape[0]) if self.texts is None else len(self.texts)

    def take(self, rows: Array | slice) -> "Examples":
        texts = self.texts
        if texts is not None:
            texts = texts[rows] if isinstance(rows, slice) else texts.take(number_array(rows))
        return Examples(texts, None if self.vectors is None else self.vectors[rows])

    def groups(self, threads: int | None) -> Array:
        """A number that near-duplicate texts, or equal vectors, share; from 0 up."""
        if self.texts is not None:
            return find_duplicates(self.texts, None, threads).cluster
        numbers: dict[bytes, int] = {}
        return np.array([numbers.setdefault(key, len(numbers)) for key in self._keys()], np.int64)

    def _keys(self) -> list[bytes]:
        matrix = self.vectors
        if isinstance(matrix, np.ndarray):
            return [row.tobytes() for row in matrix]
        spans = map(slice, matrix.indptr[:-1], matrix.indptr[1:])
        return [matrix.indices[span].tobytes() + matrix.data[span].tobytes() for span in spans]


def find_duplicates(texts: pa.Array, against: pa.Array | None, threads: int | None) -> Duplicates:
    return dedupe(texts, threshold=_DUPLICATE_THRESHOLD, against=against, threads=threads)
