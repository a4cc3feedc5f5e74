"""Passes over a stored corpus, for methods that must know all of it before they can hash a row.

The input is read once. A backend keeps each row's text and perhaps a vector, and hands them out in
batches as often as the method asks.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers

BATCH_WEIGHT = 1 << 22
"""The bytes of text in a batch, unless there is memory for more."""

_WEIGHT_PER_ROW = 1000  # a vector of up to so many numbers weighs as so much text would


class VectorBatch(NamedTuple):
    """Some rows. Their `vectors` are float32: zero if missing, and of width 0 if all may be."""

    texts: pa.Array
    vectors: Array
    memo: dict[str, Any]
    """Where a pass may leave its work for the next. It is kept only if memory is plentiful."""

    @staticmethod
    def of(texts: pa.Array, vectors: Array | None = None) -> "VectorBatch":
        return VectorBatch(texts, no_vectors(len(texts)) if vectors is None else vectors, {})

    def split(self, weight: int) -> Iterator["VectorBatch"]:
        sizes = np.diff(string_buffers(self.texts)[1])
        for rows in batch_slices(sizes, self.vectors.shape[1], weight):
            yield VectorBatch.of(self.texts[rows], self.vectors[rows])


class Mergeable(Protocol):
    def merge(self, other: Self, /) -> Self: ...


Statistic = TypeVar("Statistic", bound=Mergeable)


class StoredCorpus(Protocol):
    """An input or a reference. A pass has a name for its progress. Workers get `work` pickled."""

    def summarize(self, name: str, work: Callable[[VectorBatch], Statistic]) -> Statistic:
        """The merged statistics of all batches. An empty corpus has one empty batch."""

    def embed(
        self, name: str, work: Callable[[VectorBatch, int], Array], *, in_turn: bool = False
    ) -> None:
        """Store the vectors that `work` makes for a batch, on so many threads.

        `in_turn`, each process gives it one batch at a time.
        """


def no_vectors(rows: int) -> Array:
    return np.empty((rows, 0), np.float32)


def weight_of(sizes: Array) -> int:
    """The weight of rows with so many bytes of text."""
    return int(sizes.sum()) + _WEIGHT_PER_ROW * len(sizes)


def batch_slices(sizes: Array, width: int, weight: int) -> list[slice]:
    """Cut rows with so many bytes of text, and vectors so wide, into batches."""
    offsets = offsets_from_sizes(sizes + max(width, _WEIGHT_PER_ROW))
    return slices_by_weight(offsets, weight) or [slice(0, 0)]


def merge_all(parts: Iterable[Statistic]) -> Statistic:
    """Merge as a binary counter adds, so that a large sum is not copied for each small part."""
    sums: list[Statistic] = []
    for count, part in enumerate(parts, 1):
        sums.append(part)
        for _ in range((count & -count).bit_length() - 1):
            sums[-2:] = [sums[-2].merge(sums[-1])]
    while len(sums) > 1:
        sums[-2:] = [sums[-2].merge(sums[-1])]
    return sums[0]
