"""Batches of documents, and the pieces of a corpus that they are read from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.core.monitor import warn
from docsim.core.resources import ordered_map
from docsim.io.columns.conversations import decoded, media_in
from docsim.io.columns.fields import Field
from docsim.io.columns.labels import first_padded, tidy_labels
from docsim.io.columns.selection import Selection
from docsim.io.readers.codes import with_code
from docsim.io.readers.nested import join_columns
from docsim.io.readers.python_rows import text_column
from docsim.io.readers.source import BadRow, Parsed, Records, Source

MAX_PLACES = 10


class SkippedRow(NamedTuple):
    """A bad row that was left out, with its text if that could be cut from the file."""

    place: str
    cause: str
    record: str | None


@dataclass
class Batch:
    """Some consecutive documents. `texts` is valid `large_string`, null where a text is missing."""

    texts: pa.Array
    ids: pa.Array | None
    labels: pa.Array | None
    columns: dict[str, pa.Array]
    size: int
    records: Records
    fields: dict[str, pa.Array] = field(default_factory=dict)
    """What the texts were joined from, if that was requested."""

    def __len__(self) -> int:
        return len(self.texts)

    @property
    def nbytes(self) -> int:
        """The memory that this batch holds on to, its raw records included."""
        arrays = (self.texts, self.ids, self.labels, *self.columns.values())
        own = sum(array.get_total_buffer_size() for array in arrays if array is not None)
        return int(own + self.records.nbytes)


@dataclass
class Shard:
    """A piece of a corpus with its dialect and columns settled, which any process can read.

    After a reading, `skipped` counts its bad rows and `bad_rows` holds the first few, or all.
    """

    source: Source
    selection: Selection
    skip: bool
    index: int
    """Which of the corpus's inputs this is, or is a part of."""
    has_ids: bool
    has_labels: bool
    column_names: Sequence[str]
    keeps_bad_rows: bool = False
    skipped: int = 0
    bad_rows: list[SkippedRow] = field(default_factory=list)
    _noted: set[str] = field(default_factory=set)

    @property
    def size(self) -> int | None:
        return self.source.size

    def batches(self, threads: int | None = 1) -> Iterator[Batch]:
        """The documents, in batches that are never empty."""
        self.skipped, self.bad_rows, size = 0, [], 0
        last = None
        for parsed in ordered_map(self.parse, self.source.blocks(), threads):
            self._report(parsed.bad_rows, parsed.notes)
            size += parsed.records.size
            if len(parsed.records):
                if last is None:
                    self._note_if_blank(parsed, 0, "the first row has no text, like a row of units")
                yield self._batch(parsed, size)
                size, last = 0, parsed
        if last:
            self._note_if_blank(last, -1, "the last row has no text, like a row of totals")

    def records(self, *, clean: bool = False, threads: int | None = 1) -> Iterator[Records]:
        """The good records. Those of a shard known to be `clean` need no parsing."""
        if clean:
            return self.source.blocks()
        return (parsed.records for parsed in ordered_map(self.parse, self.source.blocks(), threads))

    def parse(self, records: Records) -> Parsed:
        """The selected fields, with several text columns joined by line breaks."""
        parsed = records.parse(self.selection)
        parsed.texts = [
            _content_of_encoded(column, field) if field in self.selection.encoded else column
            for field, column in zip(self.selection.texts, parsed.texts, strict=False)
        ]
        parsed.fields = dict(zip(self.selection.field_names, parsed.texts, strict=False))
        if self.selection.citation:
            parsed.texts = [_citation_texts(self.selection.citation, parsed.texts)]
        if len(parsed.texts) > 1:
            parsed.texts = [join_columns(parsed.texts)]
        if self.selection.media:
            media = [parsed.others[field] for field in self.selection.media]
            parsed.texts = [_with_media(parsed.texts[0], media)]
        if label := self.selection.label:
            if (row := first_padded(parsed.others[label])) is not None:
                cause = "labels with spaces around them, as here, count as those without"
                parsed.notes.append(BadRow(int(parsed.records.numbers[row]), cause))
            parsed.others[label] = tidy_labels(parsed.others[label])
        return parsed

    def _batch(self, parsed: Parsed, size: int) -> Batch:
        def column(wanted: bool, field: tuple[str, ...] | None) -> pa.Array | None:
            if not wanted:
                return None
            return pa.nulls(len(parsed.records)) if field is None else parsed.others[field]

        return Batch(
            parsed.texts[0],
            column(self.has_ids, self.selection.id),
            column(self.has_labels, self.selection.label),
            {name: parsed.others[field] for name, field in self.selection.columns.items()}
            | dict.fromkeys(self.selection.lacking, pa.nulls(len(parsed.records))),
            size,
            parsed.records,
            parsed.fields,
        )

    def _note_if_blank(self, parsed: Parsed, row: int, cause: str) -> None:
        if self.source.is_spreadsheet and not parsed.texts[0][row].as_py():
            number = int(parsed.records.numbers[row])
            self._report([], [BadRow(number, f"{cause}; it counts as a blank document")])

    def _report(self, bad_rows: Sequence[BadRow], notes: Sequence[BadRow]) -> None:
        if bad_rows and not self.skip:
            raise self.source.refusal(bad_rows[0])
        for row in bad_rows if self.keeps_bad_rows else bad_rows[: MAX_PLACES - len(self.bad_rows)]:
            record = row.record if self.keeps_bad_rows else None
            self.bad_rows.append(SkippedRow(self.source.place(row.number), row.cause, record))
        self.skipped += len(bad_rows)
        for note in notes:
            if note.cause not in self._noted:
                self._noted.add(note.cause)
                warn(f"{self.source.describe(note)}.")


def _content_of_encoded(column: pa.Array, field: Field) -> pa.Array:
    return text_column(list(map(decoded, column.to_pylist())), field[:1], True, {})


def _citation_texts(names: Sequence[str], columns: Sequence[pa.Array]) -> pa.Array:
    from docsim.io.readers.records.citations import citation_text

    rows = zip(*(column.to_pylist() for column in columns), strict=True)
    return strings_from_list(citation_text(dict(zip(names, row, strict=True))) for row in rows)


def _with_media(texts: pa.Array, media: Sequence[pa.Array]) -> pa.Array:
    """The same question about another picture is another example, so a hash of that is added."""
    rows = zip(texts.to_pylist(), *(column.to_pylist() for column in media), strict=True)
    named = ((text, [it for value in values for it in media_in(value)]) for text, *values in rows)
    return strings_from_list(
        with_code(text, " ".join(names), decisive=True) if text and names else text
        for text, names in named
    )
