"""What one machine keeps of a corpus: its texts, digests and vectors, in memory or on disk."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import RuleColumns
from docsim.core.arrays import Array, offsets_from_sizes, string_buffers, strings_from_buffers
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.duplicates.backends import (
    Hasher,
    RowMetadata,
    VectorReader,
    digest_batch,
)
from docsim.duplicates.backends.disk import SpillBuffer, Workspace
from docsim.duplicates.backends.in_place import RecordPlaces
from docsim.duplicates.backends.metadata import MetadataBuffer
from docsim.duplicates.backends.passes import VectorBatch, no_vectors
from docsim.duplicates.keep import NO_SCORES, KeepRule
from docsim.duplicates.row_arrays import RowArray
from docsim.duplicates.scans import BYTES_PER_MATCH, Scanner, require_few_matches
from docsim.errors import DataError
from docsim.io import Batch, Corpus
from docsim.lsh.banding import Digests
from docsim.vectors.batches import widened

_KEY_BYTES = 4
_AHEAD_SHARE = 32  # of the memory, one part in so many is for input that is decompressed early
_BATCHES_PER_RUN = 64


@dataclass
class VectorBuffer:
    """A float32 vector for each row. The first that is not missing settles their width."""

    buffer: SpillBuffer
    width: int = 0
    first: int = 0
    """The rows before this one came while the width was unknown, and are not stored."""

    @staticmethod
    def holding(vectors: Array) -> "VectorBuffer":
        return VectorBuffer(SpillBuffer.holding(np.ascontiguousarray(vectors)), vectors.shape[1])

    @staticmethod
    def none() -> "VectorBuffer":
        return VectorBuffer.holding(no_vectors(0))

    def append(self, vectors: Array) -> None:
        self.width = self.width or vectors.shape[1]
        if self.width:
            self.buffer.append(widened(vectors, self.width))
        else:
            self.first += len(vectors)

    def take(self, rows: Array) -> Array:
        """The vectors of some ascending rows."""
        size, stored = 4 * self.width, rows[rows >= self.first] - self.first
        pieces = (self.buffer.read(row * size, size) for row in stored.tolist() if size)
        return self._with_missing(b"".join(pieces), len(rows))

    def run(self, rows: slice) -> Array:
        """Those of some consecutive rows."""
        start, stop = (4 * self.width * max(0, row - self.first) for row in (rows.start, rows.stop))
        data = self.buffer.read_across(start, stop - start)
        return self._with_missing(data, rows.stop - rows.start)

    def _with_missing(self, data: bytes | memoryview, rows: int) -> Array:
        values = np.frombuffer(data, np.float32)
        if missing := rows * self.width - len(values):
            values = np.append(np.zeros(missing, np.float32), values)
        return values.reshape(rows, self.width)


@dataclass
class Store:
    """A hashed corpus on this machine."""

    metadata: RowMetadata
    sketches: RowArray
    text_starts: RowArray
    text_buffer: SpillBuffer
    key_buffer: SpillBuffer
    """For each batch, its keys band after band."""
    batch_sizes: Array
    bands: int
    vectors: VectorBuffer
    batches: list[Batch] | None = None
    """The batches as they were read, if reading again would be slow and all fit in memory."""
    places: RecordPlaces | None = None
    """The rows whose texts stay in their files. `text_starts` is of the rows after them."""

    @staticmethod
    def of_arrays(
        texts: pa.Array, digests: Digests, ids: pa.Array, vectors: Array | None
    ) -> "Store":
        """A store over documents that are already hashed, and in memory or mapped."""
        data, offsets = string_buffers(texts)
        return Store(
            RowMetadata(digests.fingerprints, np.diff(offsets), NO_SCORES, ids, 0),
            digests.sketches,
            offsets[:-1] - offsets[0],
            SpillBuffer.holding(data[offsets[0] : offsets[-1]]),
            SpillBuffer.holding(np.ascontiguousarray(digests.keys.T)),
            np.array([len(texts)]),
            digests.keys.shape[1],
            VectorBuffer.none() if vectors is None else VectorBuffer.holding(vectors),
        )

    def band_keys(self, band: int) -> Iterator[Array]:
        """Every row's key in one band, in runs."""
        sizes = _KEY_BYTES * self.batch_sizes
        starts = offsets_from_sizes(sizes)[:-1] * self.bands + band * sizes
        pieces = map(self.key_buffer.read, starts.tolist(), sizes.tolist())
        while run := list(islice(pieces, _BATCHES_PER_RUN)):
            yield np.frombuffer(b"".join(run), np.uint32)

    def holds(self, rows: Array) -> bool:
        """Whether it has some rows' texts. A scan lets go of those that it does not need."""
        return self.metadata.scan is None or bool(self.metadata.scan.is_needed[rows].all())

    def texts(self, rows: Array) -> list[bytes | memoryview]:
        """Some ascending rows' texts, in UTF-8."""
        first = self.places.count if self.places else 0
        in_place, stored = self.places.texts(rows) if self.places else [], rows[rows >= first]
        starts, sizes = self.text_starts[stored - first], self.metadata.sizes[stored]
        return [*in_place, *map(self.text_buffer.read, starts.tolist(), sizes.tolist())]

    def batch(self, rows: slice) -> VectorBatch:
        """Some consecutive rows."""
        offsets = offsets_from_sizes(self.metadata.sizes[rows])
        start = int(self.text_starts[rows][:1].sum())
        data = np.frombuffer(self.text_buffer.read_across(start, int(offsets[-1])), np.uint8)
        return VectorBatch.of(strings_from_buffers(data, offsets), self.vectors.run(rows))


def store_corpus(
    name: str,
    corpus: Corpus,
    *,
    hasher: Hasher | None,
    keep: KeepRule,
    rules: RuleColumns,
    workspace: Workspace,
    threads: int,
    scanner: Scanner | None = None,
    read_vectors: VectorReader | None = None,
    will_reread: bool = False,
) -> Store:
    """Read and hash a corpus, unless a killed run has done so. `name` is `input` or `reference`.

    If the run `will_reread` the files, and so needs them unchanged anyway, texts may stay there.
    """
    bands, doing = (hasher.bands, "Hashing") if hasher else (0, "Reading")
    texts = workspace.spill_buffer(f"{name}-texts", name, (corpus.size or 0) * (scanner is None))
    keys = workspace.spill_buffer(f"{name}-keys", name)
    sketches = workspace.array_buffer(f"{name}-sketches", name, Digests.empty(bands).sketches)
    vectors = VectorBuffer(workspace.spill_buffer(f"{name}-vectors", name))
    text_starts = workspace.array_buffer(f"{name}-starts", name, np.empty(0, np.int64))
    metadata, held = MetadataBuffer(workspace, name), list[Batch]()
    corpus.spool.continue_in(workspace.folder)
    worth_holding = name == "input" and not corpus.is_quick_to_reread and scanner is None
    places = None
    may_leave_texts = will_reread and hasher and not (scanner or worth_holding or workspace.folder)
    if may_leave_texts and RecordPlaces.suit(corpus):
        places = RecordPlaces(corpus, workspace, name)

    def examine(batch: Batch) -> tuple[Batch, Array, Array, Array, RowMetadata]:
        digests, facts = digest_batch(batch, hasher, keep, rules, scanner)
        brought = read_vectors(batch) if read_vectors else no_vectors(len(batch))
        return batch, np.ascontiguousarray(digests.keys.T), digests.sketches, brought, facts

    def read() -> Mapping[str, Array]:
        batch_sizes, matches, text_bytes = [], 0, 0
        batches = corpus.batches(ahead=workspace.memory // _AHEAD_SHARE)
        examined = ordered_map(examine, batches, threads)
        with stage(f"{doing} the {name}", corpus.size) as advance:
            for batch, band_keys, its_sketches, brought, facts in examined:
                data, offsets = string_buffers(batch.texts)
                stored, sizes = data[offsets[0] : offsets[-1]], np.asarray(facts.sizes)
                if facts.scan is not None:
                    matches += len(facts.scan.rows)
                    require_few_matches(matches, workspace.memory // BYTES_PER_MATCH)
                    if not facts.scan.is_needed.all():
                        stored = stored[np.repeat(facts.scan.is_needed, sizes)]
                        sizes = sizes * facts.scan.is_needed
                if not (places and places.add(batch)):
                    texts.append(stored)
                    text_starts.append(text_bytes + offsets_from_sizes(sizes)[:-1])
                    text_bytes += len(stored)
                keys.append(band_keys)
                sketches.append(its_sketches)
                _append_vectors(vectors, brought, batch)
                metadata.append(facts)
                batch_sizes.append(len(batch))
                held.append(batch)
                if not (
                    worth_holding
                    and texts.is_in_memory
                    and workspace.reserve(max(0, batch.nbytes - len(data)))
                ):
                    held.clear()
                advance(batch.size)
        return metadata.record(corpus.skipped) | {
            "batch_sizes": np.array(batch_sizes, np.int64),
            "vectors": np.array([vectors.width, vectors.first]),
        }

    record = workspace.stage(name, read)
    rows = metadata.finish(record, was_scanned=scanner is not None)
    if corpus.skips.file and rows.skipped > corpus.skipped:  # a killed run left no list of them
        deque(corpus.batches(), maxlen=0)
    columns = sketches.finish(), text_starts.finish()
    vectors.width, vectors.first = record["vectors"].tolist()
    if places:
        places.finish()
    sizes = record["batch_sizes"]
    return Store(rows, *columns, texts, keys, sizes, bands, vectors, held or None, places)


def _append_vectors(buffer: VectorBuffer, vectors: Array, batch: Batch) -> None:
    if buffer.width and vectors.shape[1] not in (0, buffer.width):
        number = int(batch.records.numbers[vectors.any(axis=1).argmax()])
        raise DataError(
            f"{batch.records.source.place(number)}: {vectors.shape[1]} numbers, where earlier rows "
            f"have {buffer.width}. Make all embeddings with the same model."
        )
    buffer.append(vectors)
