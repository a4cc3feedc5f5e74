"""The row store of one machine: texts in memory, in work files, or left in the user's files."""

from collections import Counter, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    offsets_from_sizes,
    string_buffers,
    strings_from_buffers,
    strings_from_pieces,
)
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.core.spill import SpillBuffer
from docsim.duplicates.bands import KeyBuffer, KeyTable, LocalBands
from docsim.duplicates.candidates import JOB_BYTES, Job, KeepRule
from docsim.duplicates.protocols import RowReader
from docsim.duplicates.stores.base import (
    BYTES_PER_MATCH,
    DigestedTexts,
    FirstPass,
    Hasher,
    MetadataBuffer,
    Outcome,
    RowBatch,
    RowMetadata,
    RowStore,
    Scanner,
    VectorReader,
    Work,
    no_vectors,
    pick_texts,
    require_few_matches,
)
from docsim.duplicates.stores.in_place import RecordPlaces
from docsim.duplicates.verify.blocks import Block
from docsim.execution.executor import Executor, rereading
from docsim.execution.workspace import RowArray, Workspace
from docsim.io import Batch, Corpus, Outputs

if TYPE_CHECKING:
    from docsim.duplicates.annotations import Annotations
    from docsim.duplicates.stores.passes import LocalCorpus, VectorBuffer
    from docsim.io.contents import ContentReader

_MIN_THREADED_BYTES = 1 << 16
_AHEAD_SHARE = 32  # 1/32 of the memory is for input that is decompressed early


@dataclass
class LocalReader(RowReader):
    """The `RowReader` on threads.

    If the run `writes_rows`, it needs the input's files unchanged anyway, so texts may stay there.
    """

    writes_rows: bool
    _stored: list[tuple["StoredSide", "LocalCorpus"]] = field(default_factory=list)

    def hash(
        self, hasher: Hasher, indexed: DigestedTexts | None, scanner: Scanner | None = None
    ) -> tuple["LocalRows", LocalBands]:
        sides = self._read(FirstPass(self.inputs.rules.columns, self.keep, hasher, scanner))
        return self._assemble(sides, indexed, was_stored=False)

    def store(self, read_vectors: VectorReader | None) -> list["LocalCorpus"]:
        first_pass = FirstPass(self.inputs.rules.columns, self.keep, read_vectors=read_vectors)
        self._stored = [(side, side.as_corpus(self.executor)) for side in self._read(first_pass)]
        return [corpus for _, corpus in self._stored]

    def hash_stored(
        self, hasher: Hasher, indexed: DigestedTexts | None, *, keep_vectors: bool
    ) -> tuple["LocalRows", LocalBands]:
        sides = []
        for side, corpus in self._stored:
            fingerprints, keys = corpus.hash(hasher)
            metadata = side.metadata._replace(fingerprints=fingerprints)
            vectors = corpus.vectors if keep_vectors else None
            sides.append(replace(side, metadata=metadata, keys=keys, vectors=vectors))
        return self._assemble(sides, indexed, was_stored=True)

    def _assemble(
        self, sides: list["StoredSide"], indexed: DigestedTexts | None, *, was_stored: bool
    ) -> tuple["LocalRows", LocalBands]:
        """Build the row store and the band keys of the hashed sides, after those of an index."""
        executor = self.executor
        if indexed and (index := self.inputs.index):
            name = index.source.folder.name if index.source else "the index"
            sides = [StoredSide.of_index(indexed, name), *sides]
        threads = executor.threads
        if was_stored:
            from docsim.duplicates.stores.passes import affordable_threads

            threads = affordable_threads(executor)
        metadata = [side.metadata for side in sides]
        if self.inputs.first_number is not None:
            from docsim.duplicates.stores.seen_rows import as_one_corpus

            metadata = [as_one_corpus(self.inputs, metadata)]
        rows = LocalRows(self.inputs, metadata, executor.workspace, sides, threads)
        # The keys of a later pass are not recorded for a killed run, so their groups must not be.
        return rows, LocalBands([side.keys for side in sides], executor, not was_stored)

    def _read(self, first_pass: FirstPass) -> list["StoredSide"]:
        sides = []
        if reference := self.inputs.reference:
            sides.append(self._read_corpus("reference", reference, first_pass.for_reference()))
        return [*sides, self._read_corpus("input", self.inputs.corpus, first_pass)]

    def _read_corpus(self, name: str, corpus: Corpus, first_pass: FirstPass) -> "StoredSide":
        """Run the first pass over the `input` or the `reference`, unless a killed run has."""
        workspace, threads = self.executor.workspace, self.executor.threads
        is_scanned = first_pass.scanner is not None
        corpus.spool.continue_in(workspace.folder)
        is_whole_input = name == "input" and not is_scanned
        hold_batches = is_whole_input and not corpus.is_quick_to_reread
        may_leave_texts = is_whole_input and self.writes_rows and first_pass.hasher is not None
        if (corpus.size or _MIN_THREADED_BYTES) < _MIN_THREADED_BYTES and corpus.files:
            threads = 1
        places = None
        if may_leave_texts and not (hold_batches or workspace.folder) and RecordPlaces.suit(corpus):
            places = RecordPlaces(corpus, workspace, name)
        expected = 0 if is_scanned else corpus.size or 0
        texts = workspace.spill_buffer(f"{name}-texts", name, expected)
        text_starts = workspace.array_buffer(f"{name}-starts", name, np.empty(0, np.int64))
        keys = KeyBuffer(workspace, name, name, first_pass.bands)
        vectors = None
        if first_pass.read_vectors:
            from docsim.duplicates.stores.passes import VectorBuffer

            vectors = VectorBuffer(workspace.spill_buffer(f"{name}-vectors", name))
        metadata, held = MetadataBuffer(workspace, name, first_pass.keep), list[Batch]()

        def read() -> Mapping[str, Array]:
            batch_sizes, matches, counts = [], 0, Counter[object]()
            # Hashing takes most of the time, and spare threads would only contend for the GIL.
            parsers = -(-threads // 2) if first_pass.bands and not hold_batches else threads
            batches = corpus.batches(ahead=workspace.memory // _AHEAD_SHARE, threads=parsers)
            examined = ordered_map(lambda it: (it, first_pass.examine(it)), batches, threads)
            doing = "Hashing" if first_pass.hasher else "Reading"
            with stage(f"{doing} the {name}", corpus.size) as advance:
                for batch, (facts, digests, its_vectors) in examined:
                    if facts.scan is not None:
                        matches += len(facts.scan.rows)
                        require_few_matches(matches, workspace.memory // BYTES_PER_MATCH)
                    if not (places and places.add(batch)):
                        data, sizes = _needed_texts(batch, facts)
                        text_starts.append(texts.append(data) + offsets_from_sizes(sizes)[:-1])
                    keys.append(digests)
                    if vectors:
                        vectors.append_column(its_vectors, batch)
                    metadata.append(facts)
                    batch_sizes.append(len(batch))
                    counts[batch.records.source] += len(batch)
                    if hold_batches and texts.is_in_memory and _reserve_records(batch, workspace):
                        held.append(batch)
                    else:
                        held.clear()
                    advance(batch.size)
            input_rows = [counts[shard.source] for shard in corpus.whole_shards()]
            return metadata.record(corpus.skipped, input_rows) | {
                "batch_sizes": np.array(batch_sizes, np.int64),
                "vectors": np.array([vectors.width, vectors.first] if vectors else [0, 0]),
            }

        record = workspace.stage(name, read)
        rows = metadata.finish(record, corpus, was_scanned=is_scanned)
        if corpus.skips.file and rows.skipped > corpus.skipped:  # a killed run left no list of them
            deque(corpus.batches(), maxlen=0)
        if vectors:
            vectors.width, vectors.first = record["vectors"].tolist()
        if places:
            places.finish()
        table, starts = keys.finish(record["batch_sizes"]), text_starts.finish()
        return StoredSide(name, rows, table, texts, starts, vectors, held or None, places)


def _needed_texts(batch: Batch, facts: RowMetadata) -> tuple[Array, Array]:
    """Return the bytes of a batch's texts and their sizes, without those that a scan rules out."""
    data, offsets = string_buffers(batch.texts)
    data, sizes = data[offsets[0] : offsets[-1]], np.asarray(facts.sizes)
    if facts.scan is None or facts.scan.is_needed.all():
        return data, sizes
    return data[np.repeat(facts.scan.is_needed, sizes)], sizes * facts.scan.is_needed


def _reserve_records(batch: Batch, workspace: Workspace) -> bool:
    """Reserve the memory that a batch holds beyond its texts. Returns whether there was room."""
    return workspace.reserve(max(0, batch.nbytes - len(string_buffers(batch.texts)[0])))


@light_dataclass
class StoredSide:
    """What this machine keeps of the `input` or of the `reference`."""

    name: str
    metadata: RowMetadata
    keys: KeyTable
    text_buffer: SpillBuffer
    text_starts: RowArray
    vectors: "VectorBuffer | None" = None
    batches: list[Batch] | None = None
    """The batches as they were read, if reading again would be slow and all fit in memory."""
    places: RecordPlaces | None = None
    """The leading rows whose texts stay in their files. `text_starts` begins after them."""

    @staticmethod
    def of_index(indexed: DigestedTexts, name: str) -> "StoredSide":
        """Wrap documents that are already hashed, and in memory or mapped."""
        from docsim.duplicates.stores.passes import VectorBuffer

        data, offsets = string_buffers(indexed.texts)
        prints, sizes, scores = indexed.digests.fingerprints, np.diff(offsets), KeepRule().no_scores
        return StoredSide(
            "reference",
            RowMetadata(prints, sizes, scores, indexed.ids, 0, input_rows=[(name, len(sizes))]),
            KeyTable.of(indexed.digests),
            SpillBuffer.holding(data[offsets[0] : offsets[-1]]),
            offsets[:-1] - offsets[0],
            None if indexed.vectors is None else VectorBuffer.holding(indexed.vectors),
        )

    def holds(self, rows: Array) -> bool:
        """Return whether all these rows' texts were stored. A scan stores only those it needs."""
        return self.metadata.scan is None or bool(self.metadata.scan.is_needed[rows].all())

    def texts(self, rows: Array) -> list[bytes | memoryview]:
        """Return the UTF-8 texts of some ascending rows."""
        first = self.places.count if self.places else 0
        in_place, stored = self.places.texts(rows) if self.places else [], rows[rows >= first]
        starts, sizes = self.text_starts[stored - first], self.metadata.sizes[stored]
        return [*in_place, *map(self.text_buffer.read, starts.tolist(), sizes.tolist())]

    def as_corpus(self, executor: Executor) -> "LocalCorpus":
        """Return these rows for repeated passes. All their texts must be in the buffer."""
        from docsim.duplicates.stores.passes import LocalCorpus

        return LocalCorpus(self.name, self.metadata.sizes, self._text_slice, self.vectors, executor)

    def _text_slice(self, rows: slice) -> pa.Array:
        offsets = offsets_from_sizes(self.metadata.sizes[rows])
        start = int(self.text_starts[rows][:1].sum())
        data = np.frombuffer(self.text_buffer.read_across(start, int(offsets[-1])), np.uint8)
        return strings_from_buffers(data, offsets)


@light_dataclass
class LocalRows(RowStore):
    """The `RowStore` on threads."""

    stored: Sequence[StoredSide]  # one for each of `sides`, and first one for the `settled` rows
    threads: int

    def working_memory(self) -> int:
        return self.workspace.working_memory(self.count)

    def map_jobs(
        self, hasher: Hasher, work: Work[Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        def block(job: Job) -> Block:
            purpose = f"to verify {len(job.documents):,} documents that resemble each other"
            self.workspace.expect(job.weight * hasher.growth, purpose)
            # One large group would otherwise leave the other cores idle.
            threads = self.threads if job.weight > 2 * JOB_BYTES else 1
            batch = RowBatch.of(self.texts(job.documents), self._vectors(job.documents))
            return hasher.block(batch, threads)

        # A job's texts are freed before the work on its block begins.
        return ordered_map(
            lambda job: work(block(job), job), jobs, min(self.threads, len(jobs)) or 1
        )

    def texts(self, rows: Array) -> pa.Array:
        pieces: list[bytes | memoryview] = []
        for side, own in self._by_side(rows):
            if side.holds(own):
                pieces += side.texts(own)
            else:
                with rereading(self.inputs.corpus):
                    pieces += pick_texts(self.inputs.corpus.batches(), own)
        return strings_from_pieces(pieces)

    def contents(
        self, rows: Array, readers: Sequence["ContentReader | None"]
    ) -> Iterator[list[bytes]]:
        from docsim.io.contents import read_contents

        corpus, reference, side = self.inputs.corpus, self.inputs.reference, self.stored[-1]
        start = self.offset + self.settled
        files, own = len(corpus.inputs), rows[rows >= start] - start
        if self.settled and self.inputs.index:
            from docsim.duplicates.stores.seen_rows import stored_contents

            yield from stored_contents(self.inputs.index.collection, rows[rows < start])
        with rereading(*self.inputs.corpora):
            if reference is not None:
                inputs = zip(reference.whole_shards(), readers[files:], strict=True)
                yield from read_contents(reference.records(), inputs, rows[rows < self.offset])
            if side.places and side.places.has_all:
                is_wanted = np.zeros(side.places.count, bool)
                is_wanted[own] = True
                blocks, own = side.places.records(is_wanted, 1), np.arange(len(own))
            else:
                blocks = (it.records for it in side.batches) if side.batches else corpus.records()
            inputs = zip(corpus.whole_shards(), readers[:files], strict=True)
            yield from read_contents(blocks, inputs, own)

    def write_rows(
        self, outputs: Outputs, path: str, rows: Array, extra: "Annotations | None" = None
    ) -> None:
        corpus, side = self.inputs.corpus, self.stored[-1]
        if side.places and side.places.has_all:
            every = np.broadcast_to(True, int(rows.sum()))
            blocks = side.places.records(rows, self.threads)
            outputs.write_kept(path, corpus, every, blocks=blocks, extra=extra)
        else:
            outputs.write_kept(path, corpus, rows, batches=side.batches, extra=extra)

    def _vectors(self, rows: Array) -> Array | None:
        if not any(side.vectors for side in self.stored):
            return None
        from docsim.vectors.batches import stacked

        sides = self._by_side(rows)
        return stacked(
            [it.vectors.take(own) if it.vectors else no_vectors(len(own)) for it, own in sides]
        )

    def _by_side(self, rows: Array) -> Iterator[tuple[StoredSide, Array]]:
        """Yield each side with its share of the rows, counted from its own start."""
        for side in self.stored:
            size = len(side.metadata.sizes)
            yield side, rows[(rows >= 0) & (rows < size)]
            rows = rows - size
