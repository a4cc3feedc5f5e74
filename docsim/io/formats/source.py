"""The protocol that every input follows: a `Source` yields blocks of `Records`.

Readers, writers and back ends ask a source or its records for what they need, and never test their
classes. The defaults here suit an input that cannot do the thing in question.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby
from types import MappingProxyType
from typing import IO, Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, without_surrogates
from docsim.core.lazy import light_dataclass
from docsim.core.resources import format_size
from docsim.errors import DataError
from docsim.io.arrow import array_from_values, as_text, is_missing
from docsim.io.columns.content import Content
from docsim.io.columns.conversations import turns_in
from docsim.io.columns.fields import Field, Sample, field_name, items_of
from docsim.io.columns.selection import Selection
from docsim.io.encodings import Encoding
from docsim.io.formats.cuts import TextCuts
from docsim.io.formats.table import FORMATS
from docsim.io.options import Settings
from docsim.io.storage.files import BLOCK_SIZE, File
from docsim.io.storage.pipes import Replay

SAMPLE_ROWS = 100
"""The number of rows that columns and dialects are guessed from."""
Partition = Mapping[str, pa.Scalar]
"""The value of each Hive partition column for one file."""
_NO_TEXT = "this record, and perhaps others, has no field {!r}, and counts as blank"
_LATE_FIELD = (
    "this record has the field {!r} but the first records do not, so it is not read "
    "(to have it read, give it to the first record too; null will do)"
)
_MAX_FIELD_DEPTH = 8
_SAMPLED_ITEMS = 4


@light_dataclass
class Opening:
    """A file that is being opened, with what detection has found out about it."""

    file: File
    format: str | None
    """The format's name. None stands for text that may be a table with any delimiter."""
    settings: Settings
    sought: Sequence[str]
    """The columns that the user named, or that would be taken without doubt."""
    encoding: Encoding
    head: bytes
    """The start of the file; for a text format, as UTF-8."""
    is_whole: bool = False
    """Whether `head` is all of the file."""

    def open_as(self, format: str) -> "Source":
        source: Source = FORMATS[format].load().open_source(self)
        return source


@dataclass(frozen=True, order=True)
class BadRow:
    """A record that cannot be read: its line or row number, the cause, and its text if known."""

    number: int
    cause: str
    record: str | None = field(default=None, compare=False)


class Records(ABC):
    """A block of consecutive records of one input, not yet parsed."""

    source: "Source"
    size: int
    """The block's share of `source.size`, for progress."""
    numbers: Array
    """Each record's line or row number, for `source.place`."""

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def nbytes(self) -> int:
        """The approximate memory that the block holds, in bytes."""
        return BLOCK_SIZE

    @abstractmethod
    def filter(self, keep: Array) -> Self:
        """Return the records where the boolean array `keep` is set."""

    @abstractmethod
    def parse(self, selection: Selection) -> "Parsed":
        """Extract the selected fields. This is the costly step, and runs on many threads."""

    def table(self) -> pa.Table:
        """Return every column as Arrow, for another format. Override either this or `rows`."""
        return table_of_rows(self.rows() or [])

    @abstractmethod
    def trimmed(self, field: Field, cuts: TextCuts) -> "Records":
        """Return these records with spans of characters cut out of their text `field`."""

    def rows(self) -> list[dict[str, Any]] | None:
        """Return the records as dictionaries, or None if `table` holds them without loss."""
        return None

    def each_content(self) -> list[Content]:
        """Return each record's content, if the source `knows_content`."""
        raise NotImplementedError

    def places(self) -> Array | None:
        """Return each record's start and end in its file, and its line, for `source.read_at`.

        Returns None unless the file is plain and holds the very bytes that were read.
        """
        return None

    def whole_files(self) -> Iterator[tuple[File, bytes | None]]:
        """Yield the records that are whole files, each with its new content if that changed."""
        return iter(())

    def unpartitioned(self) -> "Records":
        """Return the records as their file stores them, without Hive partition columns."""
        return self

    def parse_without(self, causes: dict[int, str], selection: Selection) -> "Parsed":
        """Parse all rows except the keys of `causes`, which are reported as bad rows."""
        parsed = self.filter(~np.isin(np.arange(len(self)), list(causes))).parse(selection)
        return replace(parsed, bad_rows=sorted(parsed.bad_rows + self._bad_rows(causes)))

    def _bad_rows(self, causes: dict[int, str]) -> list[BadRow]:
        return [
            BadRow(int(self.numbers[row]), cause, self._record_text(row))
            for row, cause in causes.items()
        ]

    def _record_text(self, row: int) -> str | None:
        """Return one record as JSON for the list of skipped rows, or None if that fails."""
        one = self.filter(np.arange(len(self)) == row)
        with suppress(ValueError, TypeError, OverflowError, RecursionError, pa.ArrowException):
            return as_text((one.rows() or one.table().to_pylist())[0])
        return None


Piece = tuple[Records, pa.Table | None]
"""A block of records to write, and the columns to add to it, if any."""


class Outgoing(NamedTuple):
    """The records to copy into one output, with the sources that they come from."""

    sources: Sequence["Source"]
    pieces: Iterable[Piece]
    added: pa.Schema | None
    """The schema of the columns that the pieces add."""


@dataclass
class Parsed:
    """A parsed block: its good records with their selected fields, and its bad rows."""

    records: Records
    texts: Sequence[pa.Array]
    """One column for each selected text field."""
    others: dict[Field, pa.Array]
    """The other selected fields, such as the id and the label."""
    bad_rows: list[BadRow] = field(default_factory=list)
    notes: list[BadRow] = field(default_factory=list)
    """Rows that were read, but are odd enough for a warning."""
    fields: dict[str, pa.Array] = field(default_factory=dict)
    """The text fields by name, before they are joined, if the caller asked for that."""


class AppendFormat(NamedTuple):
    """The dialect of a row appended to a CSV or JSON Lines file. JSON has only an encoding."""

    encoding: str
    columns: Sequence[str] | None = None
    delimiter: str | None = None


class Source(ABC):
    """One opened input. It keeps the dialect that it detected, and can be pickled with it."""

    name: str
    format: str | None = None
    file: File | None = None
    files: Sequence[File] = ()
    """The files of an input in which each file is one document."""
    unread: Set[File] = frozenset()
    """The `files` that have turned out to be bad rows."""
    replay: Replay | None = None
    """The recording of an iterator, which lets it be read again."""
    row_count: int | None = None
    """The number of rows of a Python object, if it is known."""
    unit = "row"
    """What `Records.numbers` counts, for messages."""
    is_spreadsheet = False
    """Whether the first and last rows may be units or totals instead of records."""
    composes_text = False
    """Whether the field `text` is composed from other fields, as for citations and mail."""
    composition = ""
    """A description of the composed text, for the warning that announces it."""
    holds_mail = False
    """Whether the records have the columns `from`, `date` and `attachments` of a message."""
    bookkeeping: Sequence[Field] = ()
    """The columns that the format says are no content, and so never conflict."""
    labels_are_folders = False
    """Whether each label is the name of the folder that a document is in."""
    has_fixed_columns = True
    """Whether every record has the fields of the first."""
    has_header = True
    takes_columns = True
    """Whether an output in the input's own format can have columns added."""
    text_is_extracted = False
    """Whether the text is derived from a record, and so cannot be trimmed in the record's bytes."""
    partition: Partition = MappingProxyType({})
    """The Hive partition columns that this source adds to its file's own."""
    max_record_size: int | None = None
    """The size limit for rows that come as Arrow tables."""
    codec: str | None = None
    """The compression of a Parquet file, which a Parquet output keeps."""
    sheet_name: str | None = None
    """The name of an Excel sheet, which an Excel output keeps."""

    @property
    def knows_content(self) -> bool:
        """Whether the format itself says which fields can conflict, in `Records.each_content`."""
        return self.composes_text or self.holds_mail

    @property
    def record_form(self) -> object:
        """The layout, such as a header, that files must share to be copied into one file."""
        return None

    @property
    def size(self) -> int | None:
        """The size that progress counts: stored bytes, or an object's rows. None if unknown."""
        if not self.file:
            return self.row_count
        identity = self.file.identity()
        return identity["size"] if identity else None

    @abstractmethod
    def sample(self) -> Sample | None:
        """Return each field with its values in the first rows, or None for an empty input."""

    @abstractmethod
    def blocks(self) -> Iterator[Records]:
        """Yield the records, about `BLOCK_SIZE` bytes at a time."""

    def schema(self) -> pa.Schema | None:
        """Return the schema of `Records.table`, if it is known without reading the records."""
        return None

    def split(self, size: int) -> Sequence["Source"]:
        """Divide the input into parts of about `size` bytes that can be read independently."""
        return [self]

    def read_at(self, places: Array) -> Records:
        """Read records from the file again. `places` are rows of `Records.places`."""
        raise NotImplementedError

    def copy_out(self, file: IO[bytes], format: str, outgoing: Outgoing) -> bool:
        """Write records with their own bytes. This source is the first of `outgoing.sources`.

        Returns False, with nothing read or written, if they must be converted to fit `format`.
        """
        return False

    def append_format(self) -> AppendFormat | None:
        """Return the dialect for appending a row to the file, or None if none can be."""
        return None

    def unpartitioned(self) -> "Source":
        """Return the input as its file stores it, without Hive partition columns."""
        return self

    def stored_selection(self, selection: Selection) -> Selection:
        """Return the part of a selection that the file itself holds."""
        return selection

    def place(self, number: int) -> str:
        """Return the location of a record for a message, such as `a.csv, line 3`."""
        return f"{self.name}, {self.unit} {number}"

    def describe(self, row: BadRow) -> str:
        return f"{self.place(row.number)}: {row.cause}"

    def refusal(self, row: BadRow) -> DataError:
        """Return the error that stops a run at a bad row."""
        return DataError(f"{self.describe(row)}. `--on-error skip` goes on past bad rows.")

    def changed_error(self) -> DataError:
        """Return the error for a file that changed between two readings."""
        return DataError(f"{self.name} changed during the run. Run again when it is whole.")


def too_large(limit: int) -> str:
    return (
        f"the record is larger than {format_size(limit)} (raise the limit with `--max-record-size`)"
    )


def names_in(rows: Iterable[Iterable[str]]) -> list[str]:
    """Return the distinct keys of rows, in the order in which they first occur."""
    return list(dict.fromkeys(name for row in rows for name in row))


def table_of_rows(rows: Sequence[dict[str, Any]]) -> pa.Table:
    """Convert dictionaries to an Arrow table, with a column for every key that occurs."""
    names = names_in(rows)
    arrays = [array_from_values([row.get(name) for row in rows]) for name in names]
    return pa.Table.from_arrays(arrays, [without_surrogates(str(name)) for name in names])


def sample_of_rows(rows: Sequence[Mapping[Any, Any]]) -> Sample:
    """Collect the values of each field of dictionaries, nested fields included."""
    sample: dict[Field, list[Any]] = {}

    def visit(row: Mapping[Any, Any], parent: Field, in_list: bool) -> None:
        for key, value in row.items():
            field = (*parent, str(key))
            may_descend = len(field) < _MAX_FIELD_DEPTH
            if isinstance(value, Mapping) and may_descend:
                visit(value, field, in_list)
                continue
            value = None if is_missing(value) else value
            sample.setdefault(field, []).append([value] if in_list else value)
            items = items_of(value)
            for item in turns_in(items[:_SAMPLED_ITEMS]) if may_descend and len(items) else ():
                if isinstance(item, Mapping):
                    visit(item, field, True)

    for row in rows:
        visit(row, (), False)
    return sample


def notes_on_fields(
    numbers: Array, selection: Selection, has_text: Array, has_unseen: Mapping[Field, Array]
) -> list[BadRow]:
    """Return notes on the first record with no text field, and on fields that appear too late.

    `has_unseen` marks the rows that have an id or label field which the sampled rows lacked.
    """
    odd = {_NO_TEXT.format(field_name(selection.sampled_texts[0])): ~has_text}
    odd |= {_LATE_FIELD.format(field[0]): rows for field, rows in has_unseen.items()}
    return [BadRow(int(numbers[rows.argmax()]), cause) for cause, rows in odd.items() if rows.any()]


def pieces_by_source(
    sources: Iterable[Source], pieces: Iterable[Piece]
) -> Iterator[Iterator[Piece]]:
    """Yield the pieces of each source in turn, even of a source that has none."""
    groups = groupby(pieces, key=lambda piece: id(piece[0].source))
    current = next(groups, None)
    for source in sources:
        if current and current[0] == id(source):
            yield current[1]
            current = next(groups, None)
        else:
            yield iter(())


def ranges_of_size(sizes: Sequence[int], size: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of each run of `sizes` that adds up to about `size`."""
    start = held = 0
    for stop, own in enumerate(sizes, 1):
        held += own
        if held >= size or stop == len(sizes):
            yield start, stop
            start, held = stop, 0
