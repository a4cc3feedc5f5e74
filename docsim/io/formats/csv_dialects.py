"""Detecting a CSV file's delimiter, quoting and header from its first rows."""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, read_only
from docsim.io.arrow import string_array
from docsim.io.columns.headers import Header, find_header
from docsim.io.formats import csv_scanner as scanner
from docsim.io.formats.byte_search import QUOTE, SPACE
from docsim.io.formats.source import SAMPLE_ROWS
from docsim.io.formats.streams import copied
from docsim.io.options import Settings

_DELIMITERS = (",", "\t", ";", "|")
_COLUMN_NAME = re.compile(r"(?!\d+$)[\w#][\w #()/.-]{0,30}(?<!\.)")
SEPARATOR_LINE = re.compile(rb'"?sep=([\t -~])"?[\r\n]', re.IGNORECASE)
"""The line, such as `sep=;`, by which Excel lets a file state its delimiter."""


@dataclass(frozen=True)
class Dialect:
    """How a file separates and quotes its cells."""

    delimiter: str | None
    """The delimiter, or None in a file of one column, where every comma is text."""
    quoting: bool = True
    padded: bool = False
    """Whether spaces follow each delimiter."""

    @property
    def codes(self) -> tuple[int, int, int]:
        """The delimiter, quote and padding as the kernels take them."""
        delimiter = ord(self.delimiter) if self.delimiter else scanner.NO_DELIMITER
        return delimiter, QUOTE if self.quoting else -1, SPACE if self.padded else -1

    def cells(self, data: Array, spans: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        """Return the spans of the cells of some columns, and each row's shape; see `cut_cells`."""
        slots = np.full(max(columns, default=0) + 1, -1)
        slots[list(columns)] = np.arange(len(columns))
        found = np.zeros((len(columns), len(spans), 3), np.int64)
        shapes = np.zeros((len(spans), 3), np.int64)
        scanner.cut_cells(data, spans, self.codes, slots, found, shapes)
        return found, shapes


def cell_array(data: Array, found: Array, *, empty_is_null: bool = False) -> pa.Array:
    """Return one column's cells as Arrow strings, given their spans from `Dialect.cells`."""
    present = found[:, 2] > found[:, 1] if empty_is_null else np.ones(len(found), bool)
    return string_array(*copied(scanner.copy_cells, data, found), present)


@dataclass(frozen=True)
class Layout:
    """The first rows of a file, as one dialect reads them."""

    dialect: Dialect
    rows: list[list[str]]
    spans: Array
    header: Header

    @property
    def records(self) -> list[list[str]]:
        """The rows below the header."""
        return self.rows[self.header.first_record :]

    @property
    def width(self) -> int:
        """The number of columns: the header's, or else the most common."""
        if self.header.position is not None:
            return len(self.rows[self.header.position])
        return statistics.mode(map(len, self.rows)) if self.rows else 0

    @property
    def agreement(self) -> float:
        """The share of the records that are as wide as the table."""
        fitting = [len(row) >= self.width and not any(row[self.width :]) for row in self.records]
        return statistics.mean(fitting or [True])

    @property
    def has_clear_header(self) -> bool:
        """Whether the file is tab-separated, of even width, below a row of obvious names."""
        if self.dialect.delimiter != "\t" or self.header.position != 0 or self.header.is_guess:
            return False
        names = self.rows[0]
        are_names = all(_COLUMN_NAME.fullmatch(name) for name in names)
        are_values = any(
            row[at : at + 1] == [name] for row in self.records for at, name in enumerate(names)
        )
        same_width = sum(len(row) == self.width for row in self.records)
        return are_names and not are_values and same_width >= max(2, 0.9 * len(self.records))


def find_layout(
    head: bytes, whole: bool, usual: str, settings: Settings, sought: Sequence[str]
) -> Layout:
    """Read the start of a file in the dialect that fits it best.

    `whole` says that `head` is all of the file, and `usual` is the delimiter that its name implies.
    """
    stated = SEPARATOR_LINE.match(head)
    data = read_only(np.frombuffer(head, np.uint8))

    def read(dialect: Dialect) -> Layout:
        spans = np.empty((SAMPLE_ROWS, 3), np.int64)
        spans = spans[: scanner.split_rows(data, whole, spans, dialect.codes)[0]]
        spans = spans[1:] if stated and b"sep=" in head[: spans[:1, 1].sum()].lower() else spans
        rows = _rows(data, spans, dialect)
        return Layout(dialect, rows, spans, find_header(rows, settings.header, sought))

    def read_best(delimiter: str) -> Layout:
        layout = read(Dialect(delimiter))
        if delimiter != " " and _is_padded(layout):
            return read(replace(layout.dialect, padded=True))
        if delimiter == "\t" and _may_be_unquoted(head, layout):
            unquoted = read(Dialect(delimiter, quoting=False))
            return unquoted if unquoted.agreement >= layout.agreement else layout
        return layout

    if delimiter := settings.delimiter or (stated and stated[1].decode()):
        return read_best(delimiter)
    single = read(Dialect(None))
    layouts = [read_best(delimiter) for delimiter in _DELIMITERS if delimiter.encode() in head]

    def is_table(layout: Layout) -> bool:
        if layout.width < 2 or layout.header.known:
            return layout.width >= 2
        if single.header.known and single.header.position == 0:
            return False
        has_names = layout.header.position == 0 and layout.dialect.delimiter == usual
        return has_names or layout.agreement >= 0.9

    def merit(layout: Layout) -> tuple[int, float, bool, int]:
        is_usual = layout.dialect.delimiter == usual
        return layout.header.known, layout.agreement, is_usual, layout.width

    return max(filter(is_table, layouts), key=merit, default=single)


def _rows(data: Array, spans: Array, dialect: Dialect) -> list[list[str]]:
    rows = []
    for row, count in enumerate(dialect.cells(data, spans, [])[1][:, scanner.CELLS].tolist()):
        found = dialect.cells(data, spans[row : row + 1], range(count))[0].reshape(count, 3)
        out, offsets = copied(scanner.copy_cells, data, found)
        cells, bounds = out.tobytes(), offsets.tolist()
        rows.append(
            [cells[bounds[at] : bounds[at + 1]].decode(errors="replace") for at in range(count)]
        )
    return rows


def _is_padded(layout: Layout) -> bool:
    """Return whether a space follows each delimiter in the header, and many in the records."""
    names = layout.rows[layout.header.position or 0][1:] if layout.rows else []
    cells = [cell for row in layout.records for cell in row[1:] if cell]
    spaced = sum(cell.startswith(" ") for cell in cells)
    return bool(names) and all(name.startswith(" ") for name in names) and 3 * spaced > len(cells)


def _may_be_unquoted(head: bytes, layout: Layout) -> bool:
    """Return whether a TSV file's quotes may be text, since many programs never quote cells."""
    rows = [head[start:end] for start, end, _ in layout.spans.tolist()]
    if any(re.search(rb'[^\t"]""|""[^\t\r\n"]', row) for row in rows):
        return False
    stray = any(re.search(rb'[^\t]"[^\t\r\n]', row) for row in rows)
    return stray or any(looks_like_several_rows(row, layout.width) for row in rows)


def looks_like_several_rows(row: bytes, width: int) -> bool:
    """Return whether each line of a multi-line TSV row has the table's `width`."""
    lines = row.splitlines()
    is_indented = any(line.startswith(b"\t") for line in lines[1:])
    return (
        len(lines) > 1 and not is_indented and all(line.count(b"\t") == width - 1 for line in lines)
    )
