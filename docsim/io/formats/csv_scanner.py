"""Cutting CSV into rows and cells, and detecting a file's delimiter, quoting and header.

Unlike a library's reader, the kernels give each row's own bytes and line, so rows can be passed on
unchanged and errors located. A cell is quoted if it starts with a quote and its closing quote ends
the cell; any other quote is an ordinary character.
"""

import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.jit import kernel, subroutine
from docsim.io.arrow import string_array
from docsim.io.columns.headers import Header, find_header
from docsim.io.formats.byte_search import CR, LF, QUOTE, SPACE, TAB, copy_bytes, find_byte
from docsim.io.formats.source import SAMPLE_ROWS
from docsim.io.formats.streams import copied
from docsim.io.options import Settings

NO_DELIMITER = LF
# The columns of the `shapes` that `cut_cells` fills.
CELLS, FILLED, OPEN_QUOTE = range(3)
_DELIMITERS = (",", "\t", ";", "|")
_COLUMN_NAME = re.compile(r"(?!\d+$)[\w#][\w #()/.-]{0,30}(?<!\.)")
SEPARATOR_LINE = re.compile(rb'"?sep=([\t -~])"?[\r\n]', re.IGNORECASE)
"""The line, such as `sep=;`, by which Excel lets a file state its delimiter."""


@subroutine
def _cell(
    data: Array, at: int, end: int, dialect: tuple[int, int, int]
) -> tuple[int, int, int, int]:
    """Return a cell's start, closing quote and end, and the number of line ends within it.

    The closing quote is 0 if there is none, and -1 if the data ended in the search for it.
    """
    delimiter, quote, padding = dialect
    while at < end and data[at] == padding:
        at += 1
    start, close, lines = at, 0, 0
    if at < end and data[at] == quote:
        close = -1
        while close < 0:
            at = find_byte(data, at + 1, end, quote, quote, CR + 1)
            if at == end:
                break
            following = data[at + 1] if at + 1 < end else 0
            if data[at] != quote:
                lines += data[at] == LF or (data[at] == CR and following != LF and following != CR)
            elif following == quote:
                at += 1
            else:
                close = at
        if close > 0:
            at += 1
            while at < end and data[at] == SPACE and delimiter != SPACE:
                at += 1
            if at == end or data[at] == delimiter or data[at] == LF or data[at] == CR:
                return start, close, at, lines
            close = 0
    at = start - 1
    while True:
        at = find_byte(data, at + 1, end, delimiter, delimiter, CR + 1)
        if at == end or data[at] == delimiter or data[at] == LF or data[at] == CR:
            return start, close, at, 0


@kernel
def split_rows(
    data: Array, final: bool, spans: Array, dialect: tuple[int, int, int]
) -> tuple[int, int, int]:
    """Fill `spans` with the rows that are not empty, as `split_lines` does with lines.

    `dialect` is the delimiter, the quote and the padding after a delimiter; -1 stands for none.
    """
    size = len(data)
    count = start = lines = size - size  # as a literal 0, `_cell` would be compiled twice
    while start < size and count < len(spans):
        at, inner_lines, filled, complete = start, 0, False, True
        while True:
            first, close, at, more_lines = _cell(data, at, size, dialect)
            inner_lines += more_lines
            complete &= close >= 0
            while first < at and (data[first] == SPACE or data[first] == TAB):
                first += 1
            # Alone in its row, "" is how an empty text is told from an empty line.
            filled |= first < at and (close != first + 1 or dialect[0] == NO_DELIMITER)
            if at == size or data[at] == LF or data[at] == CR:
                break
            at += 1
        end = at
        while end < size and data[end] == CR and end < at + 2:
            end += 1
        if not final and (end == size or not complete):
            break
        end = end + 1 if end < size and data[end] == LF else at + (at < size)
        if filled:
            spans[count, 0], spans[count, 1], spans[count, 2] = start, end, lines
            count += 1
        start = end
        lines += 1 + inner_lines
    return count, start, lines


@kernel
def cut_cells(
    data: Array,
    spans: Array,
    dialect: tuple[int, int, int],
    slots: Array,
    found: Array,
    shapes: Array,
) -> None:
    """Record in `found[slots[column], row]` whether a cell is quoted, its start and its end.

    Columns whose slot is negative are skipped. `shapes` gets each row's number of cells, that
    number without the empty cells at its end, and whether a quote is never closed.
    """
    for row in range(len(spans)):
        at, end = spans[row, 0], spans[row, 1]
        column = 0
        while True:
            first, close, at, _ = _cell(data, at, end, dialect)
            quoted = close > 0
            last = close if quoted else at
            if column < len(slots) and slots[column] >= 0:
                found[slots[column], row, 0] = quoted
                found[slots[column], row, 1] = first + quoted
                found[slots[column], row, 2] = last
            column += 1
            shapes[row, OPEN_QUOTE] |= close < 0
            if last > first + quoted:
                shapes[row, FILLED] = column
            if at == end or data[at] == LF or data[at] == CR:
                break
            at += 1
        shapes[row, CELLS] = column


@kernel
def copy_cells(data: Array, found: Array, out: Array, offsets: Array) -> None:
    """Copy cells, with doubled quotes made single."""
    size = 0
    for row in range(len(found)):
        at, end = found[row, 1], found[row, 2]
        while at < end:
            quote = find_byte(data, at, end, QUOTE, QUOTE, 0) if found[row, 0] else end
            size = copy_bytes(data, at, quote + (quote < end), out, size)
            at = quote + 2
        offsets[row + 1] = size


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
        delimiter = ord(self.delimiter) if self.delimiter else NO_DELIMITER
        return delimiter, QUOTE if self.quoting else -1, SPACE if self.padded else -1

    def cells(self, data: Array, spans: Array, columns: Sequence[int]) -> tuple[Array, Array]:
        """Return the spans of the cells in `columns`, and each row's shape; see `cut_cells`."""
        slots = np.full(max(columns, default=0) + 1, -1)
        slots[list(columns)] = np.arange(len(columns))
        found = np.zeros((len(columns), len(spans), 3), np.int64)
        shapes = np.zeros((len(spans), 3), np.int64)
        cut_cells(data, spans, self.codes, slots, found, shapes)
        return found, shapes


def cell_array(data: Array, found: Array, *, empty_is_null: bool = False) -> pa.Array:
    """Return one column's cells as Arrow strings, given their spans from `Dialect.cells`."""
    present = found[:, 2] > found[:, 1] if empty_is_null else np.ones(len(found), bool)
    return string_array(*copied(copy_cells, data, found), present)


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
        spans = spans[: split_rows(data, whole, spans, dialect.codes)[0]]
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
    for row, count in enumerate(dialect.cells(data, spans, [])[1][:, CELLS].tolist()):
        found = dialect.cells(data, spans[row : row + 1], range(count))[0].reshape(count, 3)
        out, offsets = copied(copy_cells, data, found)
        cells, bounds = out.tobytes(), pairwise(offsets.tolist())
        rows.append([cells[start:end].decode(errors="replace") for start, end in bounds])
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
