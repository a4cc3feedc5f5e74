"""Passes over a corpus that is stored on this machine, in batches as large as memory allows."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.duplicates.backends import VectorHasher
from docsim.duplicates.backends.disk import Workspace
from docsim.duplicates.backends.passes import (
    BATCH_WEIGHT,
    Statistic,
    VectorBatch,
    batch_slices,
    merge_all,
    weight_of,
)
from docsim.duplicates.backends.store import Store, VectorBuffer
from docsim.duplicates.row_arrays import windows
from docsim.lsh.banding import Digests

Result = TypeVar("Result")

_GROWTH = 16  # a batch's peak memory, for each byte of its weight
_MEMO_GROWTH = 8  # the most that all passes together keep, likewise
# Each batch looks up the vectors of its words, so large ones are quicker.
_MAX_BATCH_WEIGHT = 8 * BATCH_WEIGHT
# What these passes make depends on files and functions that a killed run could not vouch for.
_UNRECORDED_STAGE = "passes"


def affordable_threads(workspace: Workspace, threads: int) -> int:
    """How many of so many threads can each have a batch in hand."""
    return max(1, min(threads, workspace.share // (_GROWTH * BATCH_WEIGHT)))


class LocalCorpus:
    """A `StoredCorpus` over a `Store`. `name` is `input` or `reference`."""

    def __init__(self, name: str, store: Store, workspace: Workspace, threads: int) -> None:
        self._name, self._store, self._workspace, self._threads = name, store, workspace, threads
        sizes = store.metadata.sizes
        self._weight = sum(weight_of(sizes[window]) for window in windows(len(sizes)))
        self._keeps_memos = workspace.has_room(_MEMO_GROWTH * self._weight)
        self._memos: dict[tuple[int, int], dict[str, Any]] = {}

    def summarize(self, name: str, work: Callable[[VectorBatch], Statistic]) -> Statistic:
        return merge_all(self._map(name, work))

    def embed(
        self, name: str, work: Callable[[VectorBatch, int], Array], *, in_turn: bool = False
    ) -> None:
        threads = self._threads if in_turn else 1
        spill = self._workspace.spill_buffer(f"{self._name}-computed", _UNRECORDED_STAGE)
        vectors = VectorBuffer(spill)
        for part in self._map(name, lambda batch: work(batch, threads), in_turn=in_turn):
            vectors.append(part)
        self._store.vectors = vectors

    def hashed(self, hasher: VectorHasher) -> Store:
        """The store with the hasher's digests."""
        workspace, name, empty = self._workspace, self._name, Digests.empty(hasher.bands)
        keys = workspace.spill_buffer(f"{name}-vector-keys", _UNRECORDED_STAGE)
        prints, sketches = (
            workspace.array_buffer(f"{name}-vector-{kind}", _UNRECORDED_STAGE, getattr(empty, kind))
            for kind in ("fingerprints", "sketches")
        )
        batch_sizes, self._keeps_memos = [], False
        for digests in self._map(f"Hashing the {name}", hasher.digest_rows):
            prints.append(digests.fingerprints)
            keys.append(np.ascontiguousarray(digests.keys.T))
            sketches.append(digests.sketches)
            batch_sizes.append(len(digests.keys))
        return replace(
            self._store,
            metadata=self._store.metadata._replace(fingerprints=prints.finish()),
            sketches=sketches.finish(),
            key_buffer=keys,
            batch_sizes=np.array(batch_sizes, np.int64),
            bands=hasher.bands,
            vectors=self._store.vectors if hasher.needs_vectors else VectorBuffer.none(),
        )

    def _map(
        self, name: str, work: Callable[[VectorBatch], Result], *, in_turn: bool = False
    ) -> Iterator[Result]:
        sizes = self._store.metadata.sizes
        threads = 1 if in_turn else affordable_threads(self._workspace, self._threads)
        largest = min(self._workspace.share // (_GROWTH * threads), _MAX_BATCH_WEIGHT)
        even = max(self._weight // threads + 1, BATCH_WEIGHT // 4)
        weight = BATCH_WEIGHT if in_turn else min(even, max(largest, BATCH_WEIGHT))
        batches = [
            slice(window.start + rows.start, window.start + rows.stop)
            for window in list(windows(len(sizes))) or [slice(0, 0)]
            for rows in batch_slices(sizes[window], self._store.vectors.width, weight)
        ]
        results = ordered_map(lambda rows: work(self._batch(rows)), batches, threads)
        # The work on a lone batch can show its own, finer progress.
        with stage(name, len(batches)) if len(batches) > 1 else nullcontext(int) as advance:
            for result in results:
                yield result
                advance(1)

    def _batch(self, rows: slice) -> VectorBatch:
        memo = self._memos.pop((rows.start, rows.stop), {})
        if self._keeps_memos:
            self._memos[rows.start, rows.stop] = memo
        return self._store.batch(rows)._replace(memo=memo)
