"""Repeated passes over stored texts and vectors, for methods that fit a model before they hash.

The input is read once. `LocalCorpus` then hands it out in batches as large as memory allows.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.core.spill import SpillBuffer
from docsim.duplicates.bands import KeyBuffer, KeyTable
from docsim.duplicates.protocols import Statistic
from docsim.duplicates.stores.base import BandDigests, Hasher, Outcome, RowBatch
from docsim.errors import DataError
from docsim.execution.executor import Executor
from docsim.execution.workspace import RowArray, windows
from docsim.io import Batch
from docsim.lsh.banding import Digests
from docsim.vectors.batches import widened

BATCH_WEIGHT = 1 << 22
"""The bytes of text in a batch, unless there is memory for more."""

# Each batch looks up the vectors of its words, so large ones are quicker.
_MAX_BATCH_WEIGHT = 8 * BATCH_WEIGHT
_WEIGHT_PER_ROW = 1000  # the least that a row's vector weighs, at a byte of text for each number
_GROWTH = 16  # a batch's peak memory, for each byte of its weight
_MEMO_GROWTH = 8  # the most that all passes together cache, for each byte of weight
# These passes depend on the user's files and functions, which may differ when a run is resumed.
_UNRECORDED_STAGE = "passes"


@dataclass
class VectorBuffer:
    """A float32 vector for each row. The first vector that is not missing sets the width."""

    buffer: SpillBuffer
    width: int = 0
    first: int = 0
    """The first stored row. Earlier rows had no vector, and came while the width was unknown."""

    @staticmethod
    def holding(vectors: Array) -> "VectorBuffer":
        return VectorBuffer(SpillBuffer.holding(np.ascontiguousarray(vectors)), vectors.shape[1])

    def append(self, vectors: Array) -> None:
        self.width = self.width or vectors.shape[1]
        if self.width:
            self.buffer.append(widened(vectors, self.width))
        else:
            self.first += len(vectors)

    def append_column(self, vectors: Array, batch: Batch) -> None:
        """Append the vectors read from `batch`. Raise, naming the row, if their width differs."""
        if self.width and vectors.shape[1] not in (0, self.width):
            number = int(batch.records.numbers[vectors.any(axis=1).argmax()])
            raise DataError(
                f"{batch.records.source.place(number)}: {vectors.shape[1]} numbers, where earlier "
                f"rows have {self.width}. Make all embeddings with the same model."
            )
        self.append(vectors)

    def take(self, rows: Array) -> Array:
        """Return the vectors of some ascending rows."""
        size, stored = 4 * self.width, rows[rows >= self.first] - self.first
        pieces = (self.buffer.read(row * size, size) for row in stored.tolist() if size)
        return self._with_missing(b"".join(pieces), len(rows))

    def take_slice(self, rows: slice) -> Array:
        start, stop = (4 * self.width * max(0, row - self.first) for row in (rows.start, rows.stop))
        data = self.buffer.read_across(start, stop - start)
        return self._with_missing(data, rows.stop - rows.start)

    def _with_missing(self, data: bytes | memoryview, rows: int) -> Array:
        values = np.frombuffer(data, np.float32)
        if missing := rows * self.width - len(values):
            values = np.append(np.zeros(missing, np.float32), values)
        return values.reshape(rows, self.width)


class LocalCorpus:
    """The `StoredCorpus` on threads.

    `name` is `input` or `reference`, and `sizes` holds each row's bytes of text.
    """

    def __init__(
        self,
        name: str,
        sizes: RowArray,
        read_texts: Callable[[slice], pa.Array],
        vectors: VectorBuffer | None,
        executor: Executor,
    ) -> None:
        self._name, self._sizes, self._read_texts, self.vectors = name, sizes, read_texts, vectors
        self._executor, self._workspace = executor, executor.workspace
        text_bytes = sum(int(sizes[window].sum()) for window in windows(len(sizes)))
        self._weight = text_bytes + _WEIGHT_PER_ROW * len(sizes)
        self._keeps_memos = self._workspace.has_room(_MEMO_GROWTH * self._weight)
        self._memos: dict[tuple[int, int], dict[str, Any]] = {}

    def summarize(self, name: str, work: Callable[[RowBatch], Statistic]) -> Statistic:
        return merge_all(self._map(name, work))

    def embed(
        self, name: str, work: Callable[[RowBatch, int], Array], *, in_turn: bool = False
    ) -> None:
        threads = self._executor.threads if in_turn else 1
        spill = self._workspace.spill_buffer(f"{self._name}-computed", _UNRECORDED_STAGE)
        vectors = VectorBuffer(spill)
        for part in self._map(name, lambda batch: work(batch, threads), in_turn=in_turn):
            vectors.append(part)
        self.vectors = vectors

    def hash(self, hasher: Hasher) -> tuple[RowArray, KeyTable]:
        """Run the last pass, and return the rows' fingerprints and band keys."""
        name, no_prints = f"{self._name}-vector", Digests.empty(0).fingerprints
        prints = self._workspace.array_buffer(f"{name}-fingerprints", _UNRECORDED_STAGE, no_prints)
        keys = KeyBuffer(self._workspace, name, _UNRECORDED_STAGE, hasher.bands)
        batch_sizes, self._keeps_memos = [], False
        for digests in self._map(f"Hashing the {self._name}", hasher.digest):
            prints.append(digests.fingerprints)
            keys.append(BandDigests.of(digests))
            batch_sizes.append(len(digests.keys))
        return prints.finish(), keys.finish(np.array(batch_sizes, np.int64))

    def _map(
        self, name: str, work: Callable[[RowBatch], Outcome], *, in_turn: bool = False
    ) -> Iterator[Outcome]:
        sizes, width = self._sizes, self.vectors.width if self.vectors else 0
        threads = 1 if in_turn else affordable_threads(self._executor)
        largest = min(self._workspace.share // (_GROWTH * threads), _MAX_BATCH_WEIGHT)
        even = max(self._weight // threads + 1, BATCH_WEIGHT // 4)
        weight = BATCH_WEIGHT if in_turn else min(even, max(largest, BATCH_WEIGHT))
        batches = [
            slice(window.start + rows.start, window.start + rows.stop)
            for window in list(windows(len(sizes))) or [slice(0, 0)]
            for rows in _batch_slices(sizes[window], width, weight)
        ]
        results = ordered_map(lambda rows: work(self._batch(rows)), batches, threads)
        # The work on a lone batch can show its own, finer progress.
        with stage(name, len(batches)) if len(batches) > 1 else nullcontext(int) as advance:
            for result in results:
                yield result
                advance(1)

    def _batch(self, rows: slice) -> RowBatch:
        memo = self._memos.pop((rows.start, rows.stop), {})
        if self._keeps_memos:
            self._memos[rows.start, rows.stop] = memo
        vectors = self.vectors.take_slice(rows) if self.vectors else None
        return RowBatch.of(self._read_texts(rows), vectors)._replace(memo=memo)


def affordable_threads(executor: Executor) -> int:
    """Return how many of the executor's threads can each hold a batch within the budget."""
    return max(1, min(executor.threads, executor.workspace.share // (_GROWTH * BATCH_WEIGHT)))


def split_batch(batch: RowBatch, weight: int) -> Iterator[RowBatch]:
    """Cut a batch into batches of about `weight` bytes. An empty batch gives one empty batch."""
    sizes = np.diff(string_buffers(batch.texts)[1])
    for rows in _batch_slices(sizes, batch.vectors.shape[1], weight):
        yield RowBatch.of(batch.texts[rows], batch.vectors[rows])


def _batch_slices(sizes: Array, width: int, weight: int) -> list[slice]:
    offsets = offsets_from_sizes(sizes + max(width, _WEIGHT_PER_ROW))
    return slices_by_weight(offsets, weight) or [slice(0, 0)]


def merge_all(parts: Iterable[Statistic]) -> Statistic:
    """Merge statistics in a balanced tree, so that a large sum is not copied for each part."""
    sums: list[Statistic] = []
    for count, part in enumerate(parts, 1):
        sums.append(part)
        for _ in range((count & -count).bit_length() - 1):
            sums[-2:] = [sums[-2].merge(sums[-1])]
    while len(sums) > 1:
        sums[-2:] = [sums[-2].merge(sums[-1])]
    return sums[0]
