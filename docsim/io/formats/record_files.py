"""The base of the formats with records of several lines: splitting, columns, and copying out."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import IO, Any, ClassVar, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.monitor import muted
from docsim.errors import DataError, UsageError
from docsim.io.columns.content import Content
from docsim.io.columns.fields import Sample, exported_citation
from docsim.io.columns.selection import Selection
from docsim.io.formats.citations import (
    CITATION_COLUMNS,
    Fields,
    as_ris,
    citation_content,
    citation_text,
)
from docsim.io.formats.source import (
    SAMPLE_ROWS,
    Opening,
    Outgoing,
    Parsed,
    Records,
    Source,
    names_in,
    pieces_by_source,
)
from docsim.io.formats.streams import TextRecords, TextSource, count_lines, encoding_writer
from docsim.io.formats.table import CITATION_FORMATS, FORMATS, record_format_of_content
from docsim.io.shards import Kept

LINE_START = rb"(?<![^\r\n])(?:\xef\xbb\xbf)?"
"""A pattern for the start of a line. Files joined with `cat` have byte-order marks there."""


@dataclass
class RecordBlock(TextRecords):
    """A block of multi-line records, with the `offset` of its `data` in the file's UTF-8."""

    offset: int = 0

    def with_offsets(self) -> Iterator[tuple[int, bytes]]:
        """Return each record's offset in the file, and its bytes."""
        return zip((self.spans[:, 0] + self.offset).tolist(), self.each(), strict=True)

    def each_content(self) -> list[Content]:
        source = cast(RecordFile, self.source)
        return list(map(source.content, source.each_fields(self)))


class RecordFile(TextSource):
    """A file that is split, without gaps, into records and fillers.

    A filler is what stands between records, such as a banner or BibTeX's `@string`. It is not a
    document, and is written to every output of the same format.
    """

    records_are_lines = False
    composes_text = True
    text_is_extracted = True
    takes_columns = False
    columns: ClassVar[Sequence[str]]
    """The columns that every record has, if only as null."""
    internal: ClassVar[Sequence[str]] = ()
    """The fields that only serve to compare records, and are no columns."""
    compared: ClassVar[str]
    """A description of what `text` is composed of, for the user."""

    def __init__(self, opening: Opening) -> None:
        super().__init__(opening)
        head, title = opening.head, FORMATS[str(self.format)].title
        self.composition = f"{title} records, and comparing their {self.compared}"
        self.fillers: list[tuple[int, bytes]] = []
        """The fillers that have been read so far, each with its offset."""
        rows, refused = self._parsed(self._first_records(head))
        self._sample: Sample = {
            (name,): [(row.get(name) or "")[:200] or None for row in rows]
            for name in ("text", *names_in([self.columns, *rows]))
            if name not in self.internal
        }
        is_empty = not re.search(rb"(?m)^[ \t]*[^%\s]", head)
        if not (rows or refused or is_empty or self.file.live or record_format_of_content(head)):
            raise DataError(
                f"{self.name} holds no {title} record. If it is something else, give it that "
                "extension, or name its format with `--format`."
            )

    @abstractmethod
    def starts(self, data: bytes, final: bool) -> Iterator[int]:
        """Yield the offsets where records and fillers start. More data must not change any."""

    @abstractmethod
    def is_record(self, piece: bytes) -> bool:
        """Return whether a piece is a record, and not a filler."""

    @abstractmethod
    def fields(self, offset: int, record: bytes) -> Fields:
        """Parse the record that lies at `offset` in the file. A `DataError` makes it a bad row."""

    @abstractmethod
    def text(self, fields: Fields) -> str | None:
        """Compose the text that is compared unless the user names columns."""

    @abstractmethod
    def content(self, fields: Fields) -> Content:
        """Return the fields in which two records can conflict."""

    def fault(self, record: bytes) -> str | None:
        """Return the cause that makes a record a bad row, if there is one."""
        return None

    def add_filler(self, offset: int, filler: bytes) -> None:
        self.fillers.append((offset, filler))

    def with_text(self, fields: Fields) -> Fields:
        return fields | {"text": self.text(fields)}

    def sample(self) -> Sample:
        return self._sample

    def find_records(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        content = data.tobytes()
        count = used = lines = 0
        for start, used in islice(self._piece_bounds(content, final), len(spans)):
            spans[count] = start, used, lines
            count, lines = count + 1, lines + count_lines(content[start:used])
        return count, used, lines

    def blocks(self) -> Iterator[TextRecords]:
        offset = 0
        for cut in super().blocks():
            block = RecordBlock(self, cut.data, cut.spans, cut.size, cut.lost, offset)
            offset += len(cut.data)
            are_records = [self._note_piece(*piece) for piece in block.with_offsets()]
            yield block.filter(np.array(are_records, bool))

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        faults = enumerate(map(self.fault, records.each()))
        records = records.without({row: cause for row, cause in faults if cause})
        rows, refused = self._parsed(cast(RecordBlock, records).with_offsets())
        records = records.without(refused)
        texts = [_column(rows, name) for (name,) in selection.texts]
        others = {field: _column(rows, field[0]) for field in selection.others}
        return Parsed(records, texts, others, records.lost)

    def each_fields(self, records: TextRecords) -> Iterator[Fields]:
        """Parse each record, with its `internal` fields."""
        return (self.fields(*record) for record in cast(RecordBlock, records).with_offsets())

    def rows(self, records: TextRecords) -> list[dict[str, Any]]:
        return [
            {name: value for name, value in fields.items() if name not in self.internal}
            for fields in self.each_fields(records)
        ]

    def table(self, records: TextRecords) -> pa.Table:
        rows = self.rows(records)
        names = names_in([self.columns, *rows])
        return pa.Table.from_arrays([_column(rows, name) for name in names], names)

    def copy_out(self, file: IO[bytes], format: str, outgoing: Outgoing) -> bool:
        return False  # `write_records` copies, since one output may also need records converted

    def with_fillers(
        self, blocks: Iterable[Records], is_first: bool, is_last: bool
    ) -> Iterator[bytes]:
        """Yield kept records and fillers in file order. The flags are for `keeps_filler`."""
        done = 0

        def fillers(before: float) -> Iterator[bytes]:
            nonlocal done
            # The list may grow as the records are read.
            while done < len(self.fillers) and self.fillers[done][0] < before:
                filler = self.fillers[done][1]
                done += 1
                if self.keeps_filler(filler, is_first, is_last):
                    yield filler

        for block in cast(Iterable[RecordBlock], blocks):
            for offset, record in block.with_offsets():
                yield from fillers(offset)
                yield record
        yield from fillers(float("inf"))

    def keeps_filler(self, filler: bytes, is_first: bool, is_last: bool) -> bool:
        """Return whether to write a filler, given this file's position among the joined files."""
        return True

    def _parsed(self, records: Iterable[tuple[int, bytes]]) -> tuple[list[Fields], dict[int, str]]:
        """Return the records' fields and texts, and the causes of those that are beyond a limit."""
        rows, refused = [], {}
        for row, record in enumerate(records):
            try:
                rows.append(self.with_text(self.fields(*record)))
            except DataError as error:
                refused[row] = error.args[0]
        return rows, refused

    def _piece_bounds(self, data: bytes, final: bool) -> Iterator[tuple[int, int]]:
        bounds = [0, *self.starts(data, final), *[len(data)] * final]
        return ((start, end) for start, end in pairwise(bounds) if start < end)

    def _note_piece(self, offset: int, piece: bytes) -> bool:
        """Return whether a piece is a record, and remember it if it is a filler not seen before."""
        if self.is_record(piece):
            return True
        if not self.fillers or offset > self.fillers[-1][0]:
            self.add_filler(offset, piece)
        return False

    def _first_records(self, head: bytes) -> Iterator[tuple[int, bytes]]:
        pieces = ((start, head[start:end]) for start, end in self._piece_bounds(head, final=True))
        return islice((piece for piece in pieces if self.is_record(piece[1])), SAMPLE_ROWS)


class CitationFile(RecordFile):
    """A file of citations, which have the same columns in every format."""

    columns = CITATION_COLUMNS
    compared = "title, first author, year, volume and first page"

    def text(self, fields: Fields) -> str | None:
        return citation_text(fields)

    def content(self, fields: Fields) -> Content:
        return citation_content(fields)


def _column(rows: Sequence[Fields], name: str) -> pa.Array:
    return strings_from_list(row.get(name) for row in rows)


def shared_format(sources: Sequence[Source]) -> str | None:
    """Return the multi-line format that can hold all inputs: their own, or RIS for citations."""
    if not sources or not all(it.composes_text or it.format == "warc" for it in sources):
        return None
    first = sources[0]
    if all((it.format, it.record_form) == (first.format, first.record_form) for it in sources):
        return first.format
    return "ris" if all(source.format in CITATION_FORMATS for source in sources) else None


def require_writable(place: str, format: str, sources: Sequence[Source], *, added: bool) -> None:
    """Raise if these inputs cannot be written in a record format. `place` names the output."""
    title = FORMATS[format].title
    if added:
        raise UsageError(f"{place}: {title} cannot take more columns. Write a .csv or .jsonl file.")
    are_citations = all(map(_holds_citations, sources))
    if FORMATS[format].each_line:
        fits = all(source.format == format for source in sources)
    else:
        fits = format == shared_format(sources) or (format == "ris" and are_citations)
    if not fits:
        origins = {"ris": "citations", "wos": f"{title} exports of one layout"}
        origin = origins.get(format, f"{title} files")
        choices = ".ris, .csv or .jsonl" if are_citations else ".csv or .jsonl"
        raise UsageError(
            f"{place}: {title} is written only when all inputs are {origin}. "
            f"Write a {choices} file."
        )


def _holds_citations(source: Source) -> bool:
    with muted():
        return source.format in CITATION_FORMATS or bool(exported_citation(source.sample() or {}))


def write_records(
    file: IO[bytes], format: str, kept: Kept, watch: Callable[[bytes], None] | None = None
) -> None:
    """Write kept records with their own bytes, and convert citations of other formats to RIS.

    `watch` is called with each record and filler that is written.
    """
    sources = kept.sources
    require_writable("The output", format, sources, added=bool(kept.added))
    are_copied = all(source.format == format for source in sources)
    write = encoding_writer(file, sources if are_copied else [])
    tail = b""
    for source, pieces in zip(sources, pieces_by_source(sources, kept.pieces), strict=True):
        blocks = (records for records, _ in pieces)
        if source.format == format:
            is_first, is_last = source is sources[0], source is sources[-1]
            parts = cast(RecordFile, source).with_fillers(blocks, is_first, is_last)
        else:
            parts = as_ris(source, blocks)
        # Of the formats here, only tables of one record a line have a `record_form`.
        is_in_lines = source.composes_text and source.record_form is not None
        for number, part in enumerate(parts):
            if number == 0 and tail:
                write(_gap(tail, blank_line=not is_in_lines))
            if watch:
                watch(part)
            write(part)
            tail = part[-4:]


def _gap(tail: bytes, *, blank_line: bool) -> bytes:
    """Return the line ends to put between a file that ends in `tail` and the next file."""
    ends = tail[len(tail.rstrip(b"\r\n")) :]
    ending = b"\r\n" if b"\r\n" in ends else b"\n"
    return ending * max(0, 1 + blank_line - len(ends.splitlines()))
