"""Running the learned model over a run's rows: within the memory budget, or on Dask's workers."""

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim import learned
from docsim.core.arrays import (
    Array,
    offsets_from_sizes,
    slices_by_weight,
    string_buffers,
    strings_from_pieces,
)
from docsim.core.monitor import muted, warn
from docsim.core.resources import slices
from docsim.duplicates.stores.base import RowStore
from docsim.execution.executor import Executor, rereading
from docsim.execution.workspace import MIN_WORKING_MEMORY, numbered
from docsim.io import take
from docsim.learned.batches import Ask, batches_of_blocks, join_batches
from docsim.learned.paging import Pager
from docsim.methods import MethodSpec

# At most, scoring in memory takes this for each byte of a text or a field, and for each row.
GROWTH, _BYTES_PER_ROW = 20, 3000
_TABLE_BYTES = 134_000_000  # the most that the counts of terms take
_RESIDENT_PER_ROW, _THREAD_BYTES, _THREAD_BYTES_PER_ROW = 250, 32_000_000, 64
_READ_BYTES, _READ_BYTES_PER_ROW = 4_000_000, 200
_SENT_BYTES = 8_000_000  # Dask warns of a larger task


class ModelInput(NamedTuple):
    """The rows that the model scores as one corpus. See `score_pairs`."""

    texts: pa.Array
    fields: Mapping[str, pa.Array]
    fingerprints: Array
    references: int | None
    blocks: Array | None

    @staticmethod
    def read(
        rows: RowStore, blocks: Array | None, executor: Executor, pager: Pager
    ) -> "ModelInput":
        sizes, fields = np.asarray(rows.sizes()), rows.fields()
        if fields:
            pager.expect(3 * int(sizes.sum()), "to read the fields")
        for name, column in fields.items():
            fields[name] = pager.join_strings([column])
        pa.default_memory_pool().release_unused()
        if executor.is_distributed:  # workers would read a whole shard for each batch
            corpora = rows.inputs.corpora[::-1]
            parts = (it.texts.fill_null("") for corpus in corpora for it in corpus.batches())
            with muted(), rereading(*corpora):
                texts = pager.join_strings(chain([strings_from_pieces([])], parts), sizes.sum())
        else:
            batches = slices_by_weight(offsets_from_sizes(sizes + _READ_BYTES_PER_ROW), _READ_BYTES)
            texts = pager.join_strings(
                pager.map(lambda it: rows.texts(numbered(it)), batches), sizes.sum()
            )
        prints = np.asarray(rows.fingerprints())
        return ModelInput(texts, fields, pager.join([prints]), rows.references, blocks)

    def take(self, rows: Array, source: Pager, pager: Pager) -> "ModelInput":
        """Copy some ascending rows, which `source` holds, to `pager`."""
        if len(rows) == len(self.texts):
            return self

        def pieces(column: pa.Array) -> Iterator[pa.Array]:
            ranges = source.ranges(string_buffers(column)[1][rows])
            for some in np.split(rows, np.flatnonzero(np.diff(ranges)) + 1):
                yield take(column, some)
                source.release()

        return ModelInput(
            pager.join_strings(pieces(self.texts)),
            {name: pager.join_strings(pieces(it)) for name, it in self.fields.items()},
            self.fingerprints[rows],
            None if self.references is None else int(rows.searchsorted(self.references)),
            None if self.blocks is None else self.blocks[rows],
        )

    def score(self, spec: MethodSpec, pager: Pager) -> learned.ScoredPairs:
        return learned.score_pairs(
            **self._asdict(),
            vectors=unit_vectors(spec.encoder, self.texts, pager.threads),
            one_to_one=spec.cardinality == "one-to-one",
            rules=spec.rules,
            pager=pager,
        )


def pager_for(sizes: Array, store: RowStore, executor: Executor) -> Pager:
    """Return the pager for rows with texts of these sizes. It maps files unless they surely fit."""
    workspace, rows = executor.workspace, len(sizes)
    room = store.working_memory() - _RESIDENT_PER_ROW * store.count
    shards = (shard for corpus in store.inputs.corpora for shard in corpus.whole_shards())
    copies = 1 + any(shard.selection.field_names for shard in shards)
    needed = copies * GROWTH * int(sizes.sum()) + _BYTES_PER_ROW * rows
    if needed <= max(room - _TABLE_BYTES, MIN_WORKING_MEMORY):
        return Pager(executor.threads)

    def expect(size: int, purpose: str) -> None:
        if not executor.is_distributed:
            workspace.expect_in_all(size + _RESIDENT_PER_ROW * store.count, purpose)

    room = max(room // 2, MIN_WORKING_MEMORY)
    threads = min(executor.threads, room // (_THREAD_BYTES + _THREAD_BYTES_PER_ROW * rows) + 1)
    return Pager(threads, room, workspace.folder, expect)


def score_rows(
    given: ModelInput, store: RowStore, executor: Executor, spec: MethodSpec, pager: Pager
) -> learned.ScoredPairs:
    """Score all rows of a store, which `pager` holds, a batch of blocks at a time."""
    sizes = np.asarray(store.sizes())
    batches = [np.arange(len(sizes))] if given.blocks is None else batches_of_blocks(given.blocks)
    if executor.cluster is not None:
        if given.blocks is None:
            warn("Without `--within`, the method learned is one task, which one worker runs.")
        inputs = (given.take(rows, pager, Pager()) for rows in batches)
        return join_batches(batches, _score_on_workers(inputs, executor, spec), pager)
    if len(batches) == 1:
        return given.score(spec, pager)
    parts = []
    for rows in batches:
        own = pager_for(sizes[rows], store, executor)
        scored = given.take(rows, pager, own).score(spec, own)
        parts.append(pager.stow(scored) if pager.room and not own.room else scored)
        del scored

    def ask(calls: Sequence[tuple[int, Callable[[learned.ScoredPairs], Any]]]) -> Iterator[Any]:
        for number, call in calls:
            yield call(parts[number])
            pager.release()

    return join_batches(batches, ask, pager)


def _score_on_workers(inputs: Iterator[ModelInput], executor: Executor, spec: MethodSpec) -> Ask:
    """Score each batch on a worker, where it stays to answer for further pairs."""
    cluster, futures = executor.cluster, []
    assert cluster is not None
    sent = cluster.send(spec)
    for given in inputs:
        data = pickle.dumps(given)
        pieces = [cluster.submit(bytes, data[it]) for it in slices(len(data), _SENT_BYTES)]
        futures.append(cluster.submit_reporting(_score_sent, sent, *pieces))
    cluster.relay_warnings("Scoring blocks", futures)
    return lambda calls: cluster.fetch([cluster.pick(call, [futures[at]])[0] for at, call in calls])


def _score_sent(spec: MethodSpec, *pieces: bytes) -> learned.ScoredPairs:
    given: ModelInput = pickle.loads(b"".join(pieces))
    return given.score(spec, Pager(1))


def unit_vectors(encoder: Any, texts: pa.Array, threads: int | None) -> Array | None:
    """Encode texts for the model, as unit vectors. Blanks get zeros; no encoder gives None."""
    if encoder is None:
        return None
    from docsim.vectors.embeddings import encode

    vectors = encode(encoder, texts, threads=threads)
    lengths = np.sqrt(np.einsum("ij,ij->i", vectors, vectors, dtype=np.float64))
    vectors /= np.where(lengths > 0, lengths, 1)[:, None]
    return vectors if vectors.size else None
