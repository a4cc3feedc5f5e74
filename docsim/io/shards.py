"""Shards, the parts of a corpus: reading batches of documents from them, and writing kept rows."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import IO, NamedTuple, Protocol, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import warn
from docsim.core.resources import ordered_map
from docsim.errors import DataError
from docsim.io.arrow import filter_table
from docsim.io.columns.conversations import decoded, media_in
from docsim.io.columns.fields import Field
from docsim.io.columns.labels import first_padded, tidy_labels
from docsim.io.columns.selection import Selection
from docsim.io.formats.source import BadRow, Outgoing, Parsed, Piece, Records, Source
from docsim.io.formats.table import FORMATS
from docsim.io.formats.values import join_columns, text_column, with_code

MAX_PLACES = 10
"""The number of bad rows that are reported one by one."""
_MAX_REPEATED_WARNINGS = 3  # or a thousand files of one kind would each give the same warning


class RepeatedWarnings(Counter[str]):
    """Gives each kind of warning for the first few of a corpus's files only."""

    def warn(self, cause: str, message: str) -> None:
        """Warn, unless enough files have had this cause. Counts in brackets may differ."""
        kind = re.sub(r" \(\d[^)]*\)", "", cause)
        self[kind] += 1
        if self[kind] <= _MAX_REPEATED_WARNINGS:
            is_last = self[kind] == _MAX_REPEATED_WARNINGS
            warn(message + " Further files like this are not named." * is_last)


class SkippedRow(NamedTuple):
    """A bad row that was left out, with its text if that could be cut from the file."""

    place: str
    cause: str
    record: str | None


@light_dataclass
class Batch:
    """Consecutive documents. `texts` is valid `large_string`, and null where a text is missing."""

    texts: pa.Array
    ids: pa.Array | None
    labels: pa.Array | None
    columns: dict[str, pa.Array]
    size: int
    """The batch's share of its input's size, for progress."""
    records: Records
    fields: dict[str, pa.Array] = field(default_factory=dict)
    """The fields that the texts were joined from, if they were requested."""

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
    """An input, or a part of one, with its dialect and columns chosen. Any process can read it.

    After a reading, `skipped` counts its bad rows and `bad_rows` holds the first few, or all.
    """

    source: Source
    selection: Selection
    skip: bool
    index: int
    """The position in the corpus of the input that the shard belongs to."""
    has_ids: bool
    has_labels: bool
    column_names: Sequence[str]
    keeps_bad_rows: bool = False
    repeats: RepeatedWarnings = field(default_factory=RepeatedWarnings)
    skipped: int = 0
    bad_rows: list[SkippedRow] = field(default_factory=list)
    _noted: set[str] = field(default_factory=set)

    @property
    def size(self) -> int | None:
        return self.source.size

    def split(self, size: int) -> list["Shard"]:
        """Cut the shard for other processes, into about `size` bytes where the format allows."""
        return [replace(self, source=part) for part in self.source.split(size)]

    def batches(self, threads: int | None = 1) -> Iterator[Batch]:
        """Yield the documents, in batches that are never empty."""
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
        """Return the good records. If the shard is known to be `clean`, they are not parsed."""
        if clean:
            return self.source.blocks()
        return (parsed.records for parsed in ordered_map(self.parse, self.source.blocks(), threads))

    def parse(self, records: Records) -> Parsed:
        """Extract the selected fields, and compose one text for each record."""
        parsed = records.parse(self.selection)
        parsed.texts = [
            _content_of_encoded(column, field) if field in self.selection.encoded else column
            for field, column in zip(self.selection.texts, parsed.texts, strict=False)
        ]
        if self.selection.field_names:
            parsed.texts = list(map(_without_padding, parsed.texts))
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
        selection, nulls = self.selection, pa.nulls(len(parsed.records))
        ids = parsed.others[selection.id] if selection.id else nulls
        labels = parsed.others[selection.label] if selection.label else nulls
        columns = {name: parsed.others[field] for name, field in selection.columns.items()}
        return Batch(
            parsed.texts[0],
            ids if self.has_ids else None,
            labels if self.has_labels else None,
            columns | dict.fromkeys(selection.lacking, nulls),
            size,
            parsed.records,
            parsed.fields,
        )

    def _note_if_blank(self, parsed: Parsed, row: int, cause: str) -> None:
        if self.source.is_spreadsheet and not parsed.texts[0][row].as_py():
            number = int(parsed.records.numbers[row])
            self._report([], [BadRow(number, f"{cause}; it counts as a blank document")])

    def _report(self, bad_rows: Sequence[BadRow], notes: Sequence[BadRow]) -> None:
        """Raise at a bad row or count it as skipped, and warn once of each kind of note."""
        if bad_rows and not self.skip:
            raise self.source.refusal(bad_rows[0])
        for row in bad_rows if self.keeps_bad_rows else bad_rows[: MAX_PLACES - len(self.bad_rows)]:
            record = row.record if self.keeps_bad_rows else None
            self.bad_rows.append(SkippedRow(self.source.place(row.number), row.cause, record))
        self.skipped += len(bad_rows)
        for note in notes:
            if note.cause not in self._noted:
                self._noted.add(note.cause)
                self.repeats.warn(note.cause, f"{self.source.describe(note)}.")


def as_stored(shard: Shard) -> Shard:
    """Return a shard without its partition columns, which a mirror keeps in its folders' names."""
    source = shard.source
    if not source.partition:
        return shard
    names = [name for name in shard.column_names if name not in source.partition]
    selection = source.stored_selection(shard.selection)
    return replace(shard, source=source.unpartitioned(), selection=selection, column_names=names)


def _content_of_encoded(column: pa.Array, field: Field) -> pa.Array:
    """Return the content of conversations that are stored as strings of JSON."""
    return text_column(list(map(decoded, column.to_pylist())), field[:1], True, {})


def _without_padding(column: pa.Array) -> pa.Array:
    """Drop the `.0` and the midnight that a frame adds to a year or a day, and a file does not."""
    import pyarrow.compute as pc

    padded = r"^(?:(-?\d+)\.0|(\d{4}-\d\d-\d\d)[T ]00:00:00)$"
    return pc.replace_substring_regex(column, padded, r"\1\2")


def _citation_texts(names: Sequence[str], columns: Sequence[pa.Array]) -> pa.Array:
    from docsim.io.formats.citations import citation_text

    rows = zip(*(column.to_pylist() for column in columns), strict=True)
    return strings_from_list(citation_text(dict(zip(names, row, strict=True))) for row in rows)


def _with_media(texts: pa.Array, media: Sequence[pa.Array]) -> pa.Array:
    """Append a code for each row's media, since one question about two pictures is two examples."""
    rows = zip(texts.to_pylist(), *(column.to_pylist() for column in media), strict=True)
    named = ((text, [it for value in values for it in media_in(value)]) for text, *values in rows)
    return strings_from_list(
        with_code(text, " ".join(names), decisive=True) if text and names else text
        for text, names in named
    )


@light_dataclass
class Kept:
    """The kept records of one or more shards, to be written as one file."""

    shards: Sequence[Shard]
    pieces: Iterable[Piece]
    added: pa.Schema | None = None
    """The schema of the columns that the pieces add."""
    endless: bool = False
    """Whether the pieces may never end, so that the first must settle the columns."""
    threads: int | None = 1
    is_main: bool = True
    """Whether this is the one output that gets the records of an input that are no documents."""

    @property
    def nonempty_shards(self) -> Sequence[Shard]:
        """The shards that have columns, or all if none has."""
        return [shard for shard in self.shards if shard.column_names] or self.shards

    @property
    def sources(self) -> list[Source]:
        return [shard.source for shard in self.nonempty_shards]

    def write(self, file: IO[bytes], format: str) -> None:
        """Write the records: with their own bytes if `format` can take them, or else converted."""
        # What a .txt file holds depends on the inputs, so its module decides whether to copy.
        if format == "txt" or not self.copy(file, format):
            FORMATS[format].load().write_records(file, format, self)

    def copy(self, file: IO[bytes], format: str) -> bool:
        """Write the records with their own bytes, or return False if they must be converted."""
        sources = self.sources
        return sources[0].copy_out(file, format, Outgoing(sources, self.pieces, self.added))


class AddedColumns(Protocol):
    """Columns to add to all rows of a corpus: an Arrow table, or one that is made in slices."""

    @property
    def column_names(self) -> Sequence[str]: ...

    @property
    def schema(self) -> pa.Schema: ...

    def slice(self, offset: int, length: int) -> pa.Table: ...

    def rename_columns(self, names: Sequence[str]) -> Self: ...


def kept_pieces(
    blocks: Iterable[Records], keep: Array, extra: AddedColumns | None
) -> Iterator[Piece]:
    """Yield the records where `keep` is set, each block with its rows of `extra`."""
    start = 0
    for records in blocks:
        mask = np.asarray(keep[start : start + len(records)], bool)
        start += len(records)
        if start > len(keep):
            break
        more = None if extra is None else extra.slice(start - len(mask), len(mask))
        if not mask.all():
            records, more = records.filter(mask), None if more is None else filter_table(more, mask)
        if len(records):
            yield records, more
    if start != len(keep):
        raise DataError("The input changed during the run. Run again when it is whole.")
