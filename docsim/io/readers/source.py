"""What every reader provides."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, without_surrogates
from docsim.core.resources import format_size
from docsim.errors import DataError
from docsim.io.arrow import array_from_values, as_text
from docsim.io.columns.fields import Field, Sample
from docsim.io.columns.selection import Selection
from docsim.io.storage.files import BLOCK_SIZE, File
from docsim.io.storage.pipes import Replay

SAMPLE_ROWS = 100


@dataclass(frozen=True, order=True)
class BadRow:
    """A record that cannot be read: its line or row, counted from 1, and why."""

    number: int
    cause: str
    record: str | None = field(default=None, compare=False)


class Records(ABC):
    """Some consecutive records of an input, as they came."""

    source: "Source"
    size: int
    """Their share of `source.size`."""
    numbers: Array
    """The line or row of each, for `source.place`."""

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    def nbytes(self) -> int:
        """The memory they hold, roughly; a block unless a reader knows better."""
        return BLOCK_SIZE

    @abstractmethod
    def filter(self, keep: Array) -> Self: ...

    @abstractmethod
    def parse(self, selection: Selection) -> "Parsed":
        """Extract some fields. This is the costly step, and runs on many threads."""

    @abstractmethod
    def table(self) -> pa.Table:
        """Every column, for writing in another format."""

    def rows(self) -> list[dict[str, Any]] | None:
        """The records as Python values, if a table cannot hold them as they are."""
        return None

    def places(self) -> Array | None:
        """Return each record's start and end in its file, and its line, for `source.read_at`.

        Returns None unless the file is plain and holds the very bytes that were read.
        """
        return None

    def parse_without(self, causes: dict[int, str], selection: Selection) -> "Parsed":
        """Parse all rows but those that have a cause, which are bad."""
        parsed = self.filter(~np.isin(np.arange(len(self)), list(causes))).parse(selection)
        bad_rows = [
            BadRow(int(self.numbers[row]), cause, self._spelled(row))
            for row, cause in causes.items()
        ]
        return replace(parsed, bad_rows=sorted(parsed.bad_rows + bad_rows))

    def _spelled(self, row: int) -> str | None:
        """A record as JSON, if it can be."""
        one = self.filter(np.arange(len(self)) == row)
        with suppress(ValueError, TypeError, OverflowError, RecursionError, pa.ArrowException):
            return as_text((one.rows() or one.table().to_pylist())[0])
        return None


Piece = tuple[Records, pa.Table | None]
"""Records to write, and columns to add to them."""


@dataclass
class Parsed:
    """The good records of a block, with the selected fields, and the bad ones."""

    records: Records
    texts: Sequence[pa.Array]
    others: dict[Field, pa.Array]
    bad_rows: list[BadRow] = field(default_factory=list)
    notes: list[BadRow] = field(default_factory=list)
    """Rows that were read, but are odd enough for a warning."""
    fields: dict[str, pa.Array] = field(default_factory=dict)


class AppendFormat(NamedTuple):
    """How a row is spelled at the end of a CSV or JSON Lines file. JSON has only an encoding."""

    encoding: str
    columns: Sequence[str] | None = None
    delimiter: str | None = None


class Source(ABC):
    """One input. What it learns of its dialect it keeps, and it can be pickled with it."""

    name: str
    format: str | None = None
    file: File | None = None
    replay: Replay | None = None
    unit = "row"
    is_spreadsheet = False
    composes_text = False
    """Whether `text` is made of the fields that identify a record, as a citation's is."""
    composition = ""
    """If so, what the user is told of it."""
    holds_mail = False
    """Whether the records have the columns `from`, `date` and `attachments` of a message."""
    labels_are_folders = False
    has_fixed_columns = True
    """Whether every record has the fields of the first."""

    @property
    def size(self) -> int | None:
        identity = self.file.identity() if self.file else None
        return identity["size"] if identity else None

    @abstractmethod
    def sample(self) -> Sample | None:
        """The fields, with values from the first rows; `None` if there is not even a header."""

    @abstractmethod
    def blocks(self) -> Iterator[Records]:
        """The records, about `BLOCK_SIZE` bytes at a time."""

    def schema(self) -> pa.Schema | None:
        """That of all its records' tables, if it is known without reading them."""
        return None

    def split(self, size: int) -> Sequence["Source"]:
        """Parts of about `size` bytes that can be read apart."""
        return [self]

    def read_at(self, places: Array) -> Records:
        """Read records again, given some of the rows that `Records.places` returned."""
        raise NotImplementedError

    def append_format(self) -> AppendFormat | None:
        """Return how to spell a row that is appended to the file, or None if none can be."""
        return None

    def changed_error(self) -> DataError:
        """Return the error for a file that changed between two readings."""
        return DataError(f"{self.name} changed during the run. Run again when it is whole.")

    def place(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"

    def describe(self, row: BadRow) -> str:
        return f"{self.place(row.number)}: {row.cause}"

    def refusal(self, row: BadRow) -> DataError:
        return DataError(f"{self.describe(row)}. `--on-error skip` goes on past bad rows.")


def too_large(limit: int) -> str:
    return (
        f"the record is larger than {format_size(limit)} (raise the limit with `--max-record-size`)"
    )


def table_of_rows(rows: Sequence[dict[str, Any]]) -> pa.Table:
    names = list(dict.fromkeys(name for row in rows for name in row))
    arrays = [array_from_values([row.get(name) for row in rows]) for name in names]
    return pa.Table.from_arrays(arrays, [without_surrogates(str(name)) for name in names])
