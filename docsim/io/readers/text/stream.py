"""What JSON, CSV and plain text share: a stream of UTF-8 that is cut into records."""

import re
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from io import BufferedReader
from itertools import pairwise
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, read_only
from docsim.errors import DataError
from docsim.io.columns.selection import Selection
from docsim.io.encodings import Encoding, is_utf8
from docsim.io.options import Settings
from docsim.io.readers.source import BadRow, Parsed, Records, Source, too_large
from docsim.io.readers.text.spans import pooled_bytes, split_lines
from docsim.io.storage.compression import DamagedError
from docsim.io.storage.files import BLOCK_SIZE, CHUNK_SIZE, File

_LINE_END = re.compile(rb"\r*\n|\r")
_MAX_RECORDS = 1 << 17
_RUN_BYTES = 1 << 18  # larger writes need large pages of cache, and took twice as long on Linux


@dataclass
class TextRecords(Records):
    """Records as stretches of UTF-8. Each row of `spans` is a start, an end and a line number."""

    source: "TextSource"
    data: Array
    spans: Array
    size: int
    lost: list[BadRow] = field(default_factory=list)
    """Records that could not even be cut out."""
    start: int | None = field(default=None, kw_only=True)
    """Where `data` lies in the file, if that is plain and holds these very bytes."""

    def __post_init__(self) -> None:
        self.numbers = self.spans[:, 2]

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + self.spans.nbytes

    def filter(self, keep: Array) -> Self:
        return replace(self, spans=self.spans[keep])

    def places(self) -> Array | None:
        return None if self.start is None else self.spans + np.array([self.start, self.start, 0])

    def record(self, row: int) -> bytes:
        return self.data[self.spans[row, 0] : self.spans[row, 1]].tobytes()

    def _spelled(self, row: int) -> str:
        return self.record(row).decode(errors="backslashreplace").strip("\r\n")

    def each(self) -> list[bytes]:
        view = self.data.data
        return [bytes(view[start:end]) for start, end, _ in self.spans.tolist()]

    def runs(self) -> list[memoryview]:
        """The records' bytes, with neighbours joined up to about `_RUN_BYTES`."""
        if not len(self):
            return []
        starts, ends, view = self.spans[:, 0], self.spans[:, 1], self.data.data
        gaps = (starts[1:] != ends[:-1]) | (np.diff(starts // _RUN_BYTES) != 0)
        bounds = zip(
            starts[np.r_[True, gaps]].tolist(), ends[np.r_[gaps, True]].tolist(), strict=True
        )
        return [view[start:end] for start, end in bounds]

    def without(self, causes: dict[int, str]) -> Self:
        """These records, with some rows moved to `lost`."""
        if not causes:
            return self
        bad = [
            BadRow(int(self.numbers[row]), cause, self._spelled(row))
            for row, cause in causes.items()
        ]
        spans = np.delete(self.spans, list(causes), axis=0)
        return replace(self, spans=spans, lost=sorted(self.lost + bad))

    def readable(self) -> Self:
        """The records that are within the size limit and valid UTF-8."""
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


class TextSource(Source):
    """A file of text. By default a record is a line that is not blank."""

    file: File
    unit = "line"
    records_are_lines = True
    is_binary = False
    """Whether a record may hold bytes that are not UTF-8."""

    def __init__(self, file: File, format: str, settings: Settings, encoding: Encoding) -> None:
        self.name = file.name
        self.file = file
        self.format = format
        self.settings = settings
        self.encoding = encoding
        self.preamble = b""
        """What stands before the first record, such as a header."""
        self.postamble = b""
        self.part: tuple[int, int] | None = None
        self.too_large = too_large(settings.max_record_size)

    @property
    def record_form(self) -> object:
        """What files must have in common for their records to stand in one file."""
        return None

    @property
    def size(self) -> int | None:
        return self.part[1] - self.part[0] if self.part else super().size

    @abstractmethod
    def parse(self, records: TextRecords, selection: Selection) -> Parsed: ...

    @abstractmethod
    def table(self, records: TextRecords) -> pa.Table: ...

    def rows(self, records: TextRecords) -> list[dict[str, Any]] | None:
        return None

    def cut(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        """Find the whole records at the start of `data`, as `split_lines` does."""
        return split_lines(data, final, spans)

    def close(self, rest: bytes) -> str | None:
        """Take what follows the last record, and say what is wrong with it."""
        return None

    def chunks(self) -> Iterator[tuple[bytes, int]]:
        """The UTF-8 after the preamble."""
        from_start = not self.part or self.part[0] == 0
        stored = self.file.chunks(min(CHUNK_SIZE, BLOCK_SIZE), self.part)
        skip = len(self.preamble)
        for chunk, size in self.encoding.to_utf8(stored, from_start=from_start):
            yield chunk[skip:], size
            skip = max(0, skip - len(chunk))

    def blocks(self) -> Iterator[TextRecords]:
        cutter = _Cutter(self)
        try:
            for chunk, size in self.chunks():
                for block in cutter.feed(chunk, size):
                    yield block
                    if block.lost and not self.settings.skip:
                        return  # whoever reads ahead is spared the rest of a giant record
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


class _Cutter:
    """Gathers chunks into blocks of whole records."""

    def __init__(self, source: TextSource) -> None:
        self._source = source
        self._buffer = np.empty(0, np.uint8)
        self._filled = 0
        self._size = 0
        self._end = source.part[0] if source.part else 0  # of what was fed, in the file
        self._is_plain = type(source.file) is File and source.file.is_plain()
        self._line = 1 + count_lines(source.preamble)
        self._cut_at = self._usual_cut = 1 if source.file.live else BLOCK_SIZE
        self._dropping = False
        self._spans = np.empty((_MAX_RECORDS, 3), np.int64)

    def feed(self, chunk: bytes, size: int) -> Iterator[TextRecords]:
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
        yield from self._cut(final=damage is None)
        rest = self._buffer[: self._filled].tobytes()
        fault = self._source.close(rest)
        self._line += count_lines(rest[: len(rest) - len(rest.lstrip())])
        yield self._empty_block(damage or fault)

    def _append(self, chunk: bytes) -> None:
        filled = self._filled + len(chunk)
        if filled > len(self._buffer):
            room = max(self._cut_at, filled) + 2 * CHUNK_SIZE
            if self._filled > BLOCK_SIZE:  # pages that are never touched take no memory
                room = max(
                    room, min(8 * filled, self._source.settings.max_record_size + BLOCK_SIZE)
                )
            before, self._buffer = self._buffer, pooled_bytes(room)
            self._buffer[: self._filled] = before[: self._filled]
        self._buffer[self._filled : filled] = np.frombuffer(chunk, np.uint8)
        self._filled = filled

    def _cut(self, final: bool) -> Iterator[TextRecords]:
        count = _MAX_RECORDS
        while count == _MAX_RECORDS and self._filled:
            data = read_only(self._buffer[: self._filled])
            count, used, lines = self._source.cut(data, final, self._spans)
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
        size, self._size = self._size, 0
        lost = [BadRow(self._line, cause)] if cause else []
        data = read_only(np.empty(0, np.uint8))
        return TextRecords(self._source, data, np.empty((0, 3), np.int64), size, lost)


def count_lines(data: bytes) -> int:
    return data.count(b"\n") + data.count(b"\r") - data.count(b"\r\n") - data.count(b"\r\r\n")


def _decodes(record: bytes) -> bool:
    try:
        record.decode()
    except UnicodeDecodeError:
        return False
    return True
