"""The row store's interface, and the first pass that fills a store on threads and on Dask."""

import mmap
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import NO_DIGESTS, RuleColumns, identifier_digests
from docsim.core.arrays import Array, offsets_from_sizes, pack_column, string_buffers, unpack_column
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import muted
from docsim.core.spill import disk_errors
from docsim.duplicates.candidates import Job, KeepRule
from docsim.duplicates.verify.blocks import Block, Criteria
from docsim.errors import DataError
from docsim.execution.context import Inputs
from docsim.execution.executor import collect_ids, rereading
from docsim.execution.workspace import RowArray, Workspace, joined, numbered, windows
from docsim.io import Batch, Corpus, Outputs, warn_of_repeated_ids
from docsim.io.arrow import as_text, number_array, numbers_of, python_values
from docsim.io.columns.fields import IDENTIFIER, field_name, join_fields, plain_name
from docsim.io.columns.ids import id_keys
from docsim.lsh.banding import Digests
from docsim.text.hashes import Shingle

if TYPE_CHECKING:
    from docsim.duplicates.annotations import Annotations
    from docsim.io.contents import ContentReader

Outcome = TypeVar("Outcome")

BYTES_PER_MATCH = 150  # for a match of a scan, at the peak, which is while they are linked
MAX_IDS_IN_MEMORY = 500_000  # once other buffers have spilled
_NO_IDENTIFIERS = np.empty(0, np.uint64)


class RowBatch(NamedTuple):
    """The texts and vectors that a method is given, when it hashes rows or verifies them."""

    texts: pa.Array
    vectors: Array
    """float32. A missing vector is zero, and the width is 0 if all are missing."""
    memo: dict[str, Any]
    """A cache that one pass may fill for the next. It is kept only if memory is plentiful."""

    @staticmethod
    def of(texts: pa.Array, vectors: Array | None = None) -> "RowBatch":
        return RowBatch(texts, no_vectors(len(texts)) if vectors is None else vectors, {})


def no_vectors(rows: int) -> Array:
    """Return vectors of width 0, which stand for missing ones."""
    return np.empty((rows, 0), np.float32)


class RowScan(NamedTuple):
    """What a `Scanner` found in consecutive rows. Row `rows[i]` matches `references[i]`."""

    is_short: Array  # by row: whether it is too short to judge
    is_needed: Array  # by row: whether a later stage is likely to ask for its text
    references: Array
    rows: Array  # ascending
    scores: Array
    files: Array  # the names of the rows' files, in order; a name may repeat
    file_rows: Array  # the number of rows under each of these names

    @staticmethod
    def without_matches(is_short: Array, is_needed: Array) -> "RowScan":
        none = np.empty(0, np.int64)
        return RowScan(is_short, is_needed, none, none, np.empty(0), np.empty(0, str), none)

    @staticmethod
    def concatenate(parts: Sequence["RowScan"]) -> "RowScan":
        """Join the scans of consecutive runs of rows."""
        parts = parts or [RowScan.without_matches(np.empty(0, bool), np.empty(0, bool))]
        starts = offsets_from_sizes(np.array([len(part.is_short) for part in parts]))
        moved = (p._replace(rows=p.rows + start) for p, start in zip(parts, starts, strict=False))
        return RowScan(*map(np.concatenate, zip(*moved, strict=True)))

    def in_file(self, name: str) -> "RowScan":
        """Return the scan with all its rows assigned to one file."""
        return self._replace(files=np.array([name]), file_rows=np.array([len(self.is_short)]))

    def files_of(self, rows: Array) -> list[str]:
        places = np.searchsorted(np.cumsum(self.file_rows), rows, side="right")
        return list(map(self.files.tolist().__getitem__, places.tolist()))


def require_few_matches(matches: int, max_matches: int) -> None:
    if matches > max_matches:
        raise DataError(
            f"There are too many matches to hold in memory (room for {max_matches:,}), as when "
            "rows and references share a long template. Dedupe the reference first, or raise "
            "`--threshold` or `--memory`."
        )


class RowMetadata(NamedTuple):
    """What is known of each row of a corpus without reading its text again."""

    fingerprints: RowArray
    sizes: RowArray  # bytes of text
    scores: RowArray  # see `KeepRule.scores`
    ids: pa.Array
    skipped: int
    scan: RowScan | None = None
    rule_digests: RowArray = NO_DIGESTS  # see `RuleColumns.digests`
    identifiers: RowArray = _NO_IDENTIFIERS  # a hash of each DOI or Message-ID; zero for none
    input_rows: Sequence[tuple[str, int]] = ()  # each input's name, and its number of rows


class Hasher(Protocol):
    """What a method computes from texts: digests in the first pass, and later each job's block.

    Workers get it pickled.
    """

    @property
    def criteria(self) -> Criteria: ...

    @property
    def shingle(self) -> Shingle | None: ...

    @property
    def bands(self) -> int:
        """The number of band keys in a digest, which may be 0."""

    @property
    def growth(self) -> int:
        """A block's peak memory for each byte of its texts."""

    def digest(self, batch: RowBatch) -> Digests: ...

    def block(self, batch: RowBatch, threads: int) -> Block: ...


Work = Callable[[Block, Job], Outcome]
"""What the pipeline does with one job's block, such as linking its rows. Workers get it pickled."""


@light_dataclass
class RowStore(ABC):
    """The rows of a run: their metadata, and access to their texts, fields and records.

    Rows are numbered through the reference, if there is one, and then the input.
    """

    inputs: Inputs
    sides: Sequence[RowMetadata]
    """The metadata of the reference, if there is one, and then of the input."""
    workspace: Workspace

    @property
    def input(self) -> RowMetadata:
        return self.sides[-1]

    @property
    def reference(self) -> RowMetadata | None:
        return self.sides[0] if len(self.sides) > 1 else None

    @property
    def references(self) -> int | None:
        """The number of the reference's rows, or None without a reference."""
        return None if self.reference is None else len(self.reference.sizes)

    @property
    def offset(self) -> int:
        """The number of the input's first row."""
        return self.references or 0

    @property
    def settled(self) -> int:
        """The number of the input's leading rows that are the documents of a `seen` index."""
        return self.inputs.rules.settled

    @property
    def count(self) -> int:
        return self.offset + len(self.input.sizes)

    def sizes(self) -> RowArray:
        """Return every row's bytes of text."""
        return joined([side.sizes for side in self.sides])

    def fingerprints(self) -> RowArray:
        return joined([side.fingerprints for side in self.sides])

    def json_id(self, row: int) -> int | str | None:
        """Return a row's id as a value that JSON can hold."""
        ids, at = (
            (self.input.ids, row - self.offset) if row >= self.offset else (self.sides[0].ids, row)
        )
        return json_id(python_values(ids.slice(at, 1))[0])

    def fields(self) -> dict[str, pa.Array]:
        """Read each field of all rows, in a second pass in this process. Plain texts have none.

        Two columns that the input and the reference name differently may be one field, `a|b`.
        """
        corpora = self.inputs.corpora
        shards = (shard for corpus in corpora for shard in corpus.whole_shards())
        if self.settled or not any(shard.selection.field_names for shard in shards):
            return {}
        with muted(), rereading(*corpora):
            sides = [_fields_of(corpus) for corpus in corpora]
        if len(sides) == 1:
            return sides[0]
        from docsim.io.columns.pairing import pair_columns

        names = {name: "|".join(pair) for pair in pair_columns(*sides).items() for name in pair}
        own, theirs = ({names.get(name, name): it for name, it in side.items()} for side in sides)
        fields = join_fields([side for side in (theirs, own) if side])
        return {name: fields[name] for name in own | theirs}

    @abstractmethod
    def working_memory(self) -> int:
        """Return the bytes that this process may use to sort some of the rows."""

    @abstractmethod
    def map_jobs(
        self, hasher: Hasher, work: Work[Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        """Have `hasher` build each job's block, and yield the outcomes of `work` in order."""

    @abstractmethod
    def texts(self, rows: Array) -> pa.Array:
        """Return the texts of some ascending rows. A missing text is empty."""

    @abstractmethod
    def contents(
        self, rows: Array, readers: Sequence["ContentReader | None"]
    ) -> Iterator[list[bytes]]:
        """Read the records of some ascending rows again, and yield their packed content in runs.

        `readers` has one entry a file: those of the input, and then those of the reference.
        """

    @abstractmethod
    def write_rows(
        self, outputs: Outputs, path: str, rows: Array, extra: "Annotations | None" = None
    ) -> None:
        """Write the input's records where the mask `rows` is set, or all with `extra` columns."""


def _fields_of(corpus: Corpus) -> dict[str, pa.Array]:
    """Read a corpus's fields. An input with one text has that as its one field."""
    batches = []
    for batch in corpus.batches():
        texts = corpus.shard_of(batch.records.source).selection.sampled_texts
        name = plain_name(field_name(texts[0])) if len(texts) == 1 else "text"
        batches.append(batch.fields or {name: batch.texts})
    return join_fields(batches)


def json_id(id: Any) -> int | str | None:
    """Return an id as a value that JSON can hold."""
    return id if isinstance(id, int | str | None) else as_text(id)


def pick_texts(batches: Iterable[Batch], rows: Array) -> list[bytes]:
    """Return the UTF-8 texts of some ascending rows, reading no more batches than it must."""
    texts: list[bytes] = []
    start = 0
    with muted():
        for batch in batches:
            data, offsets = string_buffers(batch.texts)
            own = rows[len(texts) : np.searchsorted(rows, start + len(batch))] - start
            texts += [data[offsets[row] : offsets[row + 1]].tobytes() for row in own]
            start += len(batch)
            if len(texts) == len(rows):
                break
    return texts


Scanner = Callable[[pa.Array], tuple[Array, RowScan]]
"""Returns the fingerprints of some texts, and matches them at once. Workers get it pickled."""

VectorReader = Callable[[Batch], Array]
"""Returns the vectors in a column of a batch. Workers get it pickled."""


class DigestedTexts(NamedTuple):
    """Documents that need no hashing, such as those of an index."""

    texts: pa.Array
    digests: Digests
    ids: pa.Array
    vectors: Array | None = None


class BandDigests(NamedTuple):
    """The band keys and the sketches of some rows, laid out for grouping one band at a time."""

    keys: Array  # (bands, rows), contiguous
    sketches: Array

    @staticmethod
    def of(digests: Digests) -> "BandDigests":
        return BandDigests(np.ascontiguousarray(digests.keys.T), digests.sketches)


class ExaminedBatch(NamedTuple):
    """All that the first pass takes from a batch, beside its texts."""

    metadata: RowMetadata  # its `ids` are None without an id column
    digests: BandDigests
    vectors: Array


@light_dataclass
class FirstPass:
    """What to compute from each batch of one corpus. Workers get it pickled.

    Without a hasher, the fingerprints are zero and left to a later pass.
    """

    rules: RuleColumns
    keep: KeepRule
    hasher: Hasher | None = None
    scanner: Scanner | None = None
    read_vectors: VectorReader | None = None

    @property
    def bands(self) -> int:
        return self.hasher.bands if self.hasher else 0

    def for_reference(self) -> "FirstPass":
        """Return the pass for the reference, which is neither ranked nor scanned."""
        return FirstPass(self.rules, KeepRule(), self.hasher, None, self.read_vectors)

    def examine(self, batch: Batch) -> ExaminedBatch:
        """Hash or scan a batch, and read its scores, keys and vectors."""
        texts, scan = batch.texts, None
        if self.scanner:
            fingerprints, scan = self.scanner(texts)
            digests = Digests.of_fingerprints(fingerprints)
            scan = scan.in_file(batch.records.source.name)
        elif self.hasher:
            digests = self.hasher.digest(RowBatch.of(texts))
        else:
            digests = Digests.of_fingerprints(np.zeros((len(batch), 2), np.uint64))
        sizes, scores = np.diff(string_buffers(texts)[1]), self.keep.scores(texts, batch.columns)
        rule_digests, identifiers = self.rules.digests(batch.columns), _NO_IDENTIFIERS
        if (column := batch.columns.get(IDENTIFIER)) is not None:
            identifiers = identifier_digests(column)
        return ExaminedBatch(
            RowMetadata(
                digests.fingerprints, sizes, scores, batch.ids, 0, scan, rule_digests, identifiers
            ),
            BandDigests.of(digests),
            self.read_vectors(batch) if self.read_vectors else no_vectors(len(batch)),
        )


class MetadataBuffer:
    """Collects a corpus's `RowMetadata` batch by batch, during the workspace's stage `name`."""

    def __init__(self, workspace: Workspace, name: str, keep: KeepRule) -> None:
        self._workspace = workspace
        empty_columns = {
            "fingerprints": np.empty((0, 2), np.uint64),
            "sizes": np.empty(0, np.int64),
            "scores": keep.no_scores,
            "rule_digests": NO_DIGESTS,
            "identifiers": _NO_IDENTIFIERS,
        }
        self._columns = {
            column: workspace.array_buffer(f"{name}-{column}", name, empty)
            for column, empty in empty_columns.items()
        }
        self._ids = workspace.spill_buffer(f"{name}-ids", name)
        self._id_sizes: list[int] = []
        self._scans: list[RowScan] = []

    def append(self, part: RowMetadata) -> None:
        for column, buffer in self._columns.items():
            buffer.append(np.asarray(getattr(part, column)))
        if part.ids is not None:
            self._ids.append(packed := pack_column(part.ids))
            self._id_sizes.append(len(packed))
        if part.scan is not None:
            self._scans.append(part.scan)

    def record(self, skipped: int, input_rows: Sequence[int]) -> dict[str, Array]:
        """Return what `finish` needs beside the work files, as arrays that a stage can save."""
        scan = RowScan.concatenate(self._scans)._asdict()
        self._scans = []
        return {
            **{f"scan_{name}": array for name, array in scan.items()},
            "id_sizes": np.array(self._id_sizes, np.int64),
            "skipped": np.array(skipped),
            "input_rows": np.array(input_rows, np.int64),
        }

    def finish(
        self, record: Mapping[str, Array], corpus: Corpus, *, was_scanned: bool
    ) -> RowMetadata:
        """Return the metadata of all batches, and warn of repeated ids."""
        prints, sizes, scores, keys, identifiers = (it.finish() for it in self._columns.values())
        scan = None
        if was_scanned:
            scan = RowScan(*(record[f"scan_{name}"] for name in RowScan._fields))
        ids = self._join_ids(record["id_sizes"], len(sizes))
        names = [shard.source.name for shard in corpus.whole_shards()]
        skipped, inputs = (
            int(record["skipped"]),
            zip(names, record["input_rows"].tolist(), strict=True),
        )
        return RowMetadata(prints, sizes, scores, ids, skipped, scan, keys, identifiers, [*inputs])

    def _join_ids(self, sizes: Array, rows: int) -> pa.Array:
        def parts() -> Iterator[pa.Array]:
            starts = offsets_from_sizes(sizes).tolist()
            for data in map(self._ids.read, starts, sizes.tolist()):
                yield unpack_column(np.frombuffer(data, np.uint8))

        if self._workspace.has_spilled and rows > MAX_IDS_IN_MEMORY:
            numbers = (number_array(numbered(window)) for window in windows(rows))
            with disk_errors(self._workspace.folder):
                mapped = _map_ids(parts() if len(sizes) else numbers, rows, self._workspace)
            if mapped is not None:
                return mapped
        return collect_ids(parts(), rows)


def _map_ids(parts: Iterable[pa.Array], rows: int, workspace: Workspace) -> pa.Array | None:
    """Join ids in memory-mapped files, which cost no memory until read, and outlast the run.

    Returns None unless the ids are all integers or all text.
    """
    keys, kind, row, text_bytes = np.empty(rows, np.uint64), None, 0, 0
    with ExitStack() as opened:
        values, offsets = (
            opened.enter_context(tempfile.TemporaryFile(dir=workspace.folder)) for _ in range(2)
        )
        offsets.write(np.zeros(1, np.int64).data)
        for part in filter(len, parts):
            kind = kind or part.type
            if part.null_count or part.type != kind or (own := id_keys(part)) is None:
                return None
            keys[row : row + len(part)], row = own, row + len(part)
            if kind == pa.large_string():
                data, starts = string_buffers(part)
                offsets.write((starts[1:] - starts[0] + text_bytes).data)
                text_bytes += values.write(data[starts[0] : starts[-1]].data)
            else:
                values.write(numbers_of(part).data)
        if row != rows:
            return None
        files = (offsets, values) if kind == pa.large_string() else (values,)
        ids = pa.Array.from_buffers(kind, rows, [None, *map(_mapped, files)])
    warn_of_repeated_ids(ids, keys=keys)
    return ids


def _mapped(file: IO[bytes]) -> pa.Buffer:
    file.write(b"\0")  # an empty file cannot be mapped
    file.flush()
    return pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
