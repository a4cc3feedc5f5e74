"""The base of the text formats: a stream of UTF-8 that is split into records, and copied out.

A record is a span of bytes, so it can be read back from its file and written unchanged. The kernels
at the end split and copy such spans.
"""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from io import BufferedReader
from itertools import chain, pairwise
from typing import IO, Any, Self, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, read_only, slices_by_weight
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.errors import DataError
from docsim.io.columns.fields import Field
from docsim.io.columns.selection import Selection
from docsim.io.encodings import Encoding, is_utf8
from docsim.io.formats.byte_search import CR, LF, SPACE, TAB, copy_bytes, find_byte
from docsim.io.formats.cuts import RowCuts, TextCuts, without_spans
from docsim.io.formats.source import (
    BadRow,
    Opening,
    Outgoing,
    Parsed,
    Piece,
    Records,
    Source,
    table_of_rows,
    too_large,
)
from docsim.io.storage.compression import DamagedError
from docsim.io.storage.files import BLOCK_SIZE, CHUNK_SIZE, File

_LINE_END = re.compile(rb"\r*\n|\r")
_MAX_RECORDS = 1 << 17
# Linux caches a file in large pages if each write fills an aligned span. Unaligned writes take
# half as long again, and longer ones need pages that are slow to find.
_WRITE_BYTES = 1 << 18
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
Write = Callable[[bytes | memoryview], object]
"""A function that writes UTF-8 to an output."""
SpanColumn = tuple[Array, Array, Array]
"""Some bytes, and where each row's span of them starts and ends."""


@dataclass
class TextRecords(Records):
    """Records as spans of UTF-8. Each row of `spans` is a start, an end and a line number."""

    source: "TextSource"
    data: Array
    spans: Array
    size: int
    lost: list[BadRow] = field(default_factory=list)
    """The bad rows found so far, which are not among `spans`."""
    start: int | None = field(default=None, kw_only=True)
    """The offset of `data` in the file, if the file is plain and holds exactly these bytes."""

    def __post_init__(self) -> None:
        self.numbers = self.spans[:, 2]

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.spans.nbytes

    def filter(self, keep: Array) -> Self:
        return replace(self, spans=self.spans[keep])

    def places(self) -> Array | None:
        return None if self.start is None else self.spans + np.array([self.start, self.start, 0])

    def record(self, row: int) -> bytes:
        return self.data[self.spans[row, 0] : self.spans[row, 1]].tobytes()

    def _record_text(self, row: int) -> str:
        return self.record(row).decode(errors="backslashreplace").strip("\r\n")

    def each(self) -> list[bytes]:
        """Return the bytes of each record."""
        view = self.data.data
        return [bytes(view[start:end]) for start, end, _ in self.spans.tolist()]

    def runs(self) -> list[memoryview]:
        """Return the records' bytes, with adjacent records joined."""
        if not len(self):
            return []
        starts, ends, view = self.spans[:, 0], self.spans[:, 1], self.data.data
        gaps = starts[1:] != ends[:-1]
        starts, ends = starts[np.r_[True, gaps]], ends[np.r_[gaps, True]]
        return [view[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]

    def without(self, causes: dict[int, str]) -> Self:
        """Return these records with the rows in `causes` moved to `lost`."""
        if not causes:
            return self
        spans = np.delete(self.spans, list(causes), axis=0)
        return replace(self, spans=spans, lost=sorted(self.lost + self._bad_rows(causes)))

    def readable(self) -> Self:
        """Return these records, with oversized ones and invalid UTF-8 moved to `lost`."""
        causes = {}
        if not self.source.is_binary and not is_utf8(self.data):
            rows = (row for row, record in enumerate(self.each()) if not _decodes(record))
            causes = dict.fromkeys(rows, self.source.encoding.fault)
        sizes = self.spans[:, 1] - self.spans[:, 0]
        for row in np.flatnonzero(sizes > self.source.settings.max_record_size).tolist():
            causes[row] = self.source.too_large
        return self.without(causes)

    def parse(self, selection: Selection) -> Parsed:
        return self.source.parse(self.readable(), selection)

    def table(self) -> pa.Table:
        return self.source.table(self)

    def rows(self) -> list[dict[str, Any]] | None:
        return self.source.rows(self)

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        if self.source.text_is_extracted:
            from docsim.io.formats.arrow import trimmed_as_table

            return trimmed_as_table(self, field, cuts)
        rows = np.unique(cuts.rows)
        by_row = (row_cuts for _, row_cuts in cuts.by_row())
        changed = list(self.source.trim_each(self.filter(rows), field, by_row))
        # The changed records are appended to the data, so that the others need not move.
        bounds = len(self.data) + offsets_from_sizes(np.array(list(map(len, changed))))
        spans = self.spans.copy()
        spans[rows, 0], spans[rows, 1] = bounds[:-1], bounds[1:]
        data = np.concatenate([self.data, np.frombuffer(b"".join(changed), np.uint8)])
        return replace(self, data=read_only(data), spans=spans)


TextPiece = tuple[TextRecords, pa.Table | None]


class TextSource(Source):
    """A text file. By default a record is a line that is not blank."""

    file: File
    unit = "line"
    records_are_lines = True
    is_binary = False
    """Whether a record may hold bytes that are not UTF-8."""

    def __init__(self, opening: Opening) -> None:
        self.name = opening.file.name
        self.file = opening.file
        self.format = opening.format
        self.settings = opening.settings
        self.encoding = opening.encoding
        self.preamble = b""
        """The bytes before the first record, such as a header."""
        self.postamble = b""
        self.part: tuple[int, int] | None = None
        """The range of stored bytes to read, if not the whole file."""
        self.too_large = too_large(self.settings.max_record_size)

    @property
    def size(self) -> int | None:
        return self.part[1] - self.part[0] if self.part else super().size

    @abstractmethod
    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        """Extract the selected fields of records that are valid UTF-8 and within the size limit."""

    def table(self, records: TextRecords) -> pa.Table:
        """Return the records as an Arrow table; see `Records.table`."""
        return table_of_rows(self.rows(records) or [])

    def rows(self, records: TextRecords) -> list[dict[str, Any]] | None:
        """Return the records as dictionaries, or None; see `Records.rows`."""
        return None

    def find_records(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        """Fill `spans` with the whole records at the start of `data`, as `split_lines` does."""
        return split_lines(data, final, spans)

    def read_end(self, rest: bytes) -> str | None:
        """Keep the bytes after the last record, and return their fault, if they have one."""
        return None

    def chunks(self) -> Iterator[tuple[bytes, int]]:
        """Yield the UTF-8 after the preamble, each chunk with the stored bytes it stands for."""
        from_start = not self.part or self.part[0] == 0
        stored = self.file.chunks(min(CHUNK_SIZE, BLOCK_SIZE), self.part)
        skip = len(self.preamble)
        for chunk, size in self.encoding.to_utf8(stored, from_start=from_start):
            yield chunk[skip:], size
            skip = max(0, skip - len(chunk))

    def blocks(self) -> Iterator[TextRecords]:
        cutter = _BlockCutter(self)
        try:
            for chunk, size in self.chunks():
                for block in cutter.feed(chunk, size):
                    yield block
                    if block.lost and not self.settings.skip:
                        return  # so that reading ahead does not go through a giant record
        except DamagedError as error:
            yield from cutter.finish(damage=f"{error}, so the rest of the file is lost")
        else:
            yield from cutter.finish()

    def read_at(self, places: Array) -> TextRecords:
        starts, ends, numbers = places.T
        offsets = offsets_from_sizes(ends - starts)
        firsts = np.flatnonzero(np.append(True, starts[1:] != ends[:-1]))  # of adjacent records
        bounds = pairwise(np.append(offsets[firsts], offsets[-1]).tolist())
        data, size = pooled_bytes(int(offsets[-1])), 0
        with cast(BufferedReader, self.file.open()) as file:
            view = data.data
            for start, (begin, end) in zip(starts[firsts].tolist(), bounds, strict=True):
                file.seek(start)
                size += file.readinto(view[begin:end])
        if size < len(data):
            raise self.changed_error()
        spans = np.column_stack([offsets[:-1], offsets[1:], numbers])
        return TextRecords(self, read_only(data), spans, size)

    def copy_out(self, file: IO[bytes], format: str, outgoing: Outgoing) -> bool:
        if outgoing.added or not self.matches_all(format, outgoing.sources):
            return False
        write_lines(encoding_writer(file, outgoing.sources), self.preamble, outgoing.pieces)
        return True

    def matches_all(self, format: str, sources: Sequence[Source]) -> bool:
        """Return whether all sources are in `format`, and have this file's `record_form`."""
        return all((it.format, it.record_form) == (format, self.record_form) for it in sources)

    def trim_each(
        self, records: TextRecords, field: Field, cuts: Iterable[RowCuts]
    ) -> Iterator[bytes]:
        """Yield each record's bytes after its cuts. By default the text starts the record."""
        for line, own in zip(records.each(), cuts, strict=True):
            yield (own.prefix + without_spans(line.decode(), own.spans)).encode()


class _BlockCutter:
    """A buffer that gathers chunks of UTF-8 into blocks of whole records."""

    def __init__(self, source: TextSource) -> None:
        self._source = source
        self._buffer = np.empty(0, np.uint8)
        self._filled = 0
        self._size = 0
        self._end = source.part[0] if source.part else 0  # the file offset after the last chunk
        self._is_plain = source.file.is_plain()
        self._line = 1 + count_lines(source.preamble)
        self._cut_at = self._usual_cut = 1 if source.file.live else BLOCK_SIZE
        self._dropping = False  # whether an oversized line is being skipped
        self._spans = np.empty((_MAX_RECORDS, 3), np.int64)

    def feed(self, chunk: bytes, size: int) -> Iterator[TextRecords]:
        """Add a chunk that stands for `size` stored bytes, and yield the blocks that are full."""
        self._size += size
        self._end += size
        if self._dropping:
            if not (end := (b"\n" in chunk or b"\r" in chunk) and _LINE_END.search(chunk)):
                return
            chunk, self._dropping, self._line = chunk[end.end() :], False, self._line + 1
        self._append(chunk)
        if self._filled < self._cut_at:
            return
        yield from self._cut(final=False)
        limit = self._source.settings.max_record_size
        if self._filled > limit:
            if not self._source.records_are_lines:
                raise DataError(
                    f"{self._source.place(self._line)}: {self._source.too_large}, "
                    "or a quote or bracket is never closed."
                )
            self._buffer, self._filled, self._dropping = np.empty(0, np.uint8), 0, True
            yield self._empty_block(self._source.too_large)
        # Waiting for twice the bytes keeps the search for a huge record's end linear.
        is_huge = 2 * self._filled > BLOCK_SIZE
        self._cut_at = min(2 * self._filled, limit + 1) if is_huge else self._usual_cut

    def finish(self, damage: str | None = None) -> Iterator[TextRecords]:
        """Yield the last blocks. `damage` says why the file ended early, if it did."""
        yield from self._cut(final=damage is None)
        rest = self._buffer[: self._filled].tobytes()
        fault = self._source.read_end(rest)
        self._line += count_lines(rest[: len(rest) - len(rest.lstrip())])
        yield self._empty_block(damage or fault)

    def _append(self, chunk: bytes) -> None:
        filled = self._filled + len(chunk)
        if filled > len(self._buffer):
            room = max(self._cut_at, filled) + 2 * CHUNK_SIZE
            if self._filled > BLOCK_SIZE:  # pages that are never touched take no memory
                limit = self._source.settings.max_record_size
                room = max(room, min(8 * filled, limit + BLOCK_SIZE))
            before, self._buffer = self._buffer, pooled_bytes(room)
            self._buffer[: self._filled] = before[: self._filled]
        self._buffer[self._filled : filled] = np.frombuffer(chunk, np.uint8)
        self._filled = filled

    def _cut(self, final: bool) -> Iterator[TextRecords]:
        count = _MAX_RECORDS
        while count == _MAX_RECORDS and self._filled:
            data = read_only(self._buffer[: self._filled])
            count, used, lines = self._source.find_records(data, final, self._spans)
            if not used:
                return
            spans = self._spans[:count] + np.array([0, 0, self._line])
            size = self._size if count < _MAX_RECORDS else self._size * used // len(data)
            is_as_stored = self._is_plain and self._source.encoding.name in (None, "utf-8")
            start = self._end - self._filled if is_as_stored else None
            self._buffer, self._filled = self._buffer[used:], self._filled - used
            self._line, self._size = self._line + lines, self._size - size
            yield TextRecords(self._source, data[:used], spans, size, start=start)

    def _empty_block(self, cause: str | None) -> TextRecords:
        """Return a block without records, which carries the remaining size and any bad row."""
        size, self._size = self._size, 0
        lost = [BadRow(self._line, cause)] if cause else []
        data = read_only(np.empty(0, np.uint8))
        return TextRecords(self._source, data, np.empty((0, 3), np.int64), size, lost)


def encoding_writer(file: IO[bytes], text_files: Sequence[Source]) -> Write:
    """Return a function that takes UTF-8 and writes the files' shared encoding, or else UTF-8."""
    sources = cast(Sequence[TextSource], text_files)
    # ASCII, whose name is None, fits whatever the first file has.
    first = sources[0].encoding.name if sources else None
    is_shared = len(sources) == 1 or (first and {s.encoding.name for s in sources} <= {None, first})
    # A pipe's encoding may not be known until it has been read further, so it is asked each time.
    encoding = sources[0].encoding if is_shared else Encoding("", "utf-8")
    file.write(encoding.mark)
    encode, position = encoding.encoder(), len(encoding.mark)

    def write(data: bytes | memoryview) -> None:
        nonlocal position
        try:
            rest = memoryview(encode(data))
        except UnicodeEncodeError as error:
            raise DataError(
                f"{error.object[error.start]!r} cannot be written in {encoding.name}, the input's "
                "encoding. Save the input as UTF-8, or write another format."
            ) from None
        except UnicodeDecodeError:
            raise DataError(
                f"{sources[0].name}: a line above the records is {encoding.fault}."
            ) from None
        while piece := rest[: _WRITE_BYTES - position % _WRITE_BYTES]:
            file.write(piece)
            position, rest = position + len(piece), rest[len(piece) :]

    return write


def write_lines(write: Write, preamble: bytes, pieces: Iterable[Piece]) -> None:
    """Write a preamble and then the records' own bytes."""
    write(preamble)
    last = preamble[-1:] or b"\n"
    for records, _ in cast(Iterable[TextPiece], pieces):
        runs = records.runs()
        if runs and last not in b"\r\n":  # the file before this one did not end its last line
            write(b"\n")
        for run in runs:
            write(run)
        last = bytes(runs[-1][-1:]) if runs else last


def row_spans(
    columns: Sequence[SpanColumn], rows: slice = slice(None)
) -> Iterator[tuple[memoryview, ...]]:
    """Yield each row's span of each column, without copying."""
    spans = (
        map(data.data.__getitem__, map(slice, starts[rows].tolist(), ends[rows].tolist()))
        for data, starts, ends in columns
    )
    return zip(*spans, strict=True)


def write_spans(write: Write, columns: Sequence[SpanColumn]) -> None:
    """Write each row as its span of each column in turn."""
    sizes = sum(ends - starts for _, starts, ends in columns)
    for rows in slices_by_weight(offsets_from_sizes(np.asarray(sizes)), _WRITE_BYTES):
        write(b"".join(chain.from_iterable(row_spans(columns, rows))))


def stripped_ends(data: Array, starts: Array, ends: Array, dropped: bytes) -> Array:
    """Move the ends of some spans back over any of the `dropped` bytes, as `rstrip` would."""
    ends, rows = ends.copy(), np.arange(len(ends))
    while len(rows):
        rows = rows[(ends[rows] > starts[rows]) & np.isin(data[ends[rows] - 1], [*dropped])]
        ends[rows] -= 1
    return ends


def count_lines(data: bytes) -> int:
    """Count line ends, as `split_lines` does."""
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n") - data.count(b"\r\r\n")


def _decodes(record: bytes) -> bool:
    try:
        record.decode()
    except UnicodeDecodeError:
        return False
    return True


def pooled_bytes(size: int) -> Array:
    """Allocate bytes from Arrow's pool, which reuses memory that NumPy would map afresh."""
    return np.frombuffer(pa.allocate_buffer(size), np.uint8)


def copied(copy: Callable[..., None], data: Array, found: Array) -> tuple[Array, Array]:
    """Run a kernel that copies spans of `data`, and return the strings' bytes and offsets.

    Each row of `found` is a kind, a start and an end in `data`.
    """
    out = pooled_bytes(int((found[:, 2] - found[:, 1]).sum()))
    offsets = np.zeros(len(found) + 1, np.int64)
    copy(data, found, out, offsets)
    return out[: offsets[-1]], offsets


@kernel
def split_lines(data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
    """Fill `spans` with the start, end and line index of each line that is not blank.

    A line includes its end: LF, CRLF or CR. Unless `final` is set, a last line that may go on is
    left out. Returns the numbers of spans, bytes and lines that are done.
    """
    size = len(data)
    count = start = lines = 0
    while start < size and count < len(spans):
        at = start
        while at < size and (data[at] == SPACE or data[at] == TAB):
            at += 1
        content = at
        at = find_byte(data, at, size, LF, CR, 0)
        end = at
        while end < size and data[end] == CR and end < at + 2:
            end += 1
        if end == size and not final:
            break
        end = end + 1 if end < size and data[end] == LF else at + (at < size)
        if at > content:
            spans[count, 0], spans[count, 1], spans[count, 2] = start, end, lines
            count += 1
        start = end
        lines += 1
    return count, start, lines


@kernel
def copy_spans(data: Array, found: Array, out: Array, offsets: Array) -> None:
    """Copy spans of `data` as they are; see `copied`."""
    size = 0
    for row in range(len(found)):
        size = copy_bytes(data, found[row, 1], found[row, 2], out, size)
        offsets[row + 1] = size


@kernel
def hash_strings(data: Array, offsets: Array, hashes: Array) -> None:
    """Fill `hashes` with a 64-bit hash of each string."""
    for row in range(len(hashes)):
        state = _MULTIPLIER
        for at in range(offsets[row], offsets[row + 1]):
            state = folded_product(state ^ np.uint64(data[at]), _MULTIPLIER)
        hashes[row] = state
