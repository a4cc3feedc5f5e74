"""What the formats with records of several lines share: cutting, columns and the text between."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.io.columns.fields import Sample
from docsim.io.columns.selection import Selection
from docsim.io.encodings import Encoding
from docsim.io.options import Settings
from docsim.io.readers.source import SAMPLE_ROWS, Parsed
from docsim.io.readers.text.stream import TextRecords, TextSource, count_lines
from docsim.io.storage.files import File
from docsim.io.storage.formats import FORMAT_TITLES

Fields = dict[str, str | None]

LINE_START = rb"(?<![^\r\n])(?:\xef\xbb\xbf)?"
"""A pattern. Files that were joined with `cat` have byte-order marks within them."""


@dataclass
class RecordBlock(TextRecords):
    """Records that know where in the file's UTF-8 their `data` starts."""

    offset: int = 0

    def placed(self) -> Iterator[tuple[int, bytes]]:
        """Each record's offset in the file, and its bytes."""
        return zip((self.spans[:, 0] + self.offset).tolist(), self.each(), strict=True)


class RecordFile(TextSource):
    """A file that is cut, without gaps, into records and fillers.

    A filler is what stands between records, such as a banner or BibTeX's `@string`. It is no
    document, and is written to every output of the same format.
    """

    records_are_lines = False
    composes_text = True
    columns: ClassVar[Sequence[str]]
    """Those that every record has, if only as null."""
    compared: ClassVar[str]
    """What `text` is made of, in words."""

    def __init__(
        self, file: File, format: str, settings: Settings, encoding: Encoding, head: bytes
    ) -> None:
        super().__init__(file, format, settings, encoding)
        self.composition = f"{FORMAT_TITLES[format]} records, and comparing their {self.compared}"
        self.fillers: list[tuple[int, bytes]] = []
        """Those that have been read so far, each with its offset."""
        rows = [self.with_text(self.fields(*record)) for record in self._first_records(head)]
        self._sample: Sample = {
            (name,): [(row.get(name) or "")[:200] or None for row in rows]
            for name in ("text", *self._names(rows))
        }
        self.starts_with_records = bool(rows)

    @abstractmethod
    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        """Where records and fillers start, in order. More data must not change any of them."""

    @abstractmethod
    def is_record(self, piece: bytes) -> bool: ...

    @abstractmethod
    def fields(self, offset: int, record: bytes) -> Fields: ...

    @abstractmethod
    def text(self, fields: Fields) -> str | None:
        """What is compared, unless the user names columns."""

    def fault(self, record: bytes) -> str | None:
        """Why a record is a bad row."""
        return None

    def add_filler(self, offset: int, filler: bytes) -> None:
        self.fillers.append((offset, filler))

    def with_text(self, fields: Fields) -> Fields:
        return fields | {"text": self.text(fields)}

    def sample(self) -> Sample:
        return self._sample

    def cut(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        content = data.tobytes()
        count = used = lines = 0
        for start, used in islice(self._pieces(content, final), len(spans)):
            spans[count] = start, used, lines
            count, lines = count + 1, lines + count_lines(content[start:used])
        return count, used, lines

    def blocks(self) -> Iterator[TextRecords]:
        offset = 0
        for cut in super().blocks():
            block = RecordBlock(self, cut.data, cut.spans, cut.size, cut.lost, offset)
            offset += len(cut.data)
            yield block.filter(np.array([self._sort(*piece) for piece in block.placed()], bool))

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        faults = enumerate(map(self.fault, records.each()))
        records = records.without({row: cause for row, cause in faults if cause})
        rows = [self.with_text(row) for row in self.rows(records)]
        texts = [_column(rows, name) for (name,) in selection.texts]
        others = {field: _column(rows, field[0]) for field in selection.others}
        return Parsed(records, texts, others, records.lost)

    def rows(self, records: TextRecords) -> list[dict[str, Any]]:
        assert isinstance(records, RecordBlock)
        return [self.fields(*record) for record in records.placed()]

    def table(self, records: TextRecords) -> pa.Table:
        rows = self.rows(records)
        names = self._names(rows)
        return pa.Table.from_arrays([_column(rows, name) for name in names], names)

    def _names(self, rows: Sequence[Fields]) -> list[str]:
        return list(dict.fromkeys([*self.columns, *(name for row in rows for name in row)]))

    def _pieces(self, data: bytes, final: bool) -> Iterator[tuple[int, int]]:
        bounds = [0, *self.starts(data, final), *[len(data)] * final]
        return ((start, end) for start, end in pairwise(bounds) if start < end)

    def _sort(self, offset: int, piece: bytes) -> bool:
        """Whether a piece is a record. A filler is noted, unless an earlier reading did that."""
        if self.is_record(piece):
            return True
        if not self.fillers or offset > self.fillers[-1][0]:
            self.add_filler(offset, piece)
        return False

    def _first_records(self, head: bytes) -> Iterator[tuple[int, bytes]]:
        pieces = ((start, head[start:end]) for start, end in self._pieces(head, final=True))
        return islice((piece for piece in pieces if self.is_record(piece[1])), SAMPLE_ROWS)


def _column(rows: Sequence[Fields], name: str) -> pa.Array:
    return strings_from_list(row.get(name) for row in rows)
