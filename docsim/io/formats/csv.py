"""CSV and TSV files. Cells are read as text, whatever they look like."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import IO, cast

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers, strings_from_list
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.arrow import as_text, as_type
from docsim.io.columns.fields import Field, Sample, plain_name
from docsim.io.columns.headers import distinct_names
from docsim.io.columns.selection import Selection
from docsim.io.formats import csv_scanner as scanner
from docsim.io.formats.conversion import (
    FormulaGuard,
    conformed_tables,
    in_slices,
    quoted,
    spelled_rows,
)
from docsim.io.formats.cuts import RowCuts, without_escaped, without_spans
from docsim.io.formats.line_check import NAME_A_FORMAT, WHOLE_FILES, kind_of_lines
from docsim.io.formats.source import AppendFormat, BadRow, Opening, Outgoing, Parsed, Source
from docsim.io.formats.streams import (
    TextPiece,
    TextRecords,
    TextSource,
    encoding_writer,
    stripped_ends,
    write_spans,
)
from docsim.io.formats.table import WOS_TABLE_HEADER
from docsim.io.shards import Kept

_SHORT_ROW = "this row, and perhaps others, has fewer cells than the header; the rest are empty"
_MERGED_ROWS = "a quoted cell runs over lines that look like rows, and they are read as one"
_ESCAPE = re.compile('""')


def open_source(opening: Opening) -> Source:
    """Open a file as a delimited table.

    A `.txt` file with tabs comes here too. Unless it has a header, it is opened as labelled lines
    or as plain text.
    """
    name, format, settings, head = opening.file.name, opening.format, opening.settings, opening.head
    usual = "," if format in ("csv", None) else "\t"
    layout = scanner.find_layout(head, opening.is_whole, usual, settings, opening.sought)
    delimiter = layout.dialect.delimiter
    if format in ("txt", None) and not settings.delimiter:
        has_columns = layout.header.known or any(column.isdigit() for column in settings.text)
        is_table = delimiter and has_columns and layout.agreement >= 0.9
        if not (is_table or layout.has_clear_header or re.match(WOS_TABLE_HEADER, head)):
            return _open_lines(opening)
        warn(f"{name} looks like a table, and is read as one. If wrong, set `--format txt`.")
    elif delimiter not in (None, usual, settings.delimiter) and not scanner.SEPARATOR_LINE.match(
        head
    ):
        warn(f"{name}: taking {delimiter!r} as the delimiter. If wrong, set `--delimiter`.")
    elif delimiter is None and not layout.header.known and usual.encode() in head:
        warn(f"{name}: reading each row as one cell. If wrong, set `--delimiter`.")
    if not layout.dialect.quoting and re.search(rb'[\t\n]"', head):
        warn(f"{name}: its cells do not seem to be quoted, so quotes are read as text.")
    if not layout.rows and not opening.is_whole:
        raise DataError(
            f"{name}, line 1: the first row does not end: a quote is open, or it is cut off."
        )
    layout.header.announce(name, "line", (layout.spans[:, 2] + 1).tolist())
    format = format or ("tsv" if delimiter == "\t" else "csv")
    return Delimited(replace(opening, format=format), layout)


def _open_lines(opening: Opening) -> Source:
    """Open text that is no table, or raise if its name does not say that lines are documents."""
    from docsim.io.formats.labelled import open_tab_labelled

    if labelled := open_tab_labelled(opening):
        return labelled
    if opening.format == "txt":
        return opening.open_as("txt")
    if kind := kind_of_lines(opening.head):
        raise UsageError(f"{opening.file.name} looks like {kind}. {WHOLE_FILES}")
    raise UsageError(f"{opening.file.name}: cannot tell the format from its name. {NAME_A_FORMAT}")


class Delimited(TextSource):
    """A CSV or TSV file, whose preamble runs to the end of its header."""

    records_are_lines = False
    is_spreadsheet = True

    def __init__(self, opening: Opening, layout: scanner.Layout) -> None:
        super().__init__(opening)
        head = opening.head
        self.dialect = layout.dialect
        self.has_header = layout.header.position is not None
        header = layout.rows[layout.header.first_record - 1] if self.has_header else None
        self.names = distinct_names(header, layout.width, self.name)
        if self.has_header:
            self.preamble = head[: layout.spans[layout.header.first_record - 1, 1]]
        elif len(layout.spans):
            self.preamble = head[: layout.spans[0, 0]]
        # Spreadsheets add delimiters for columns that were once used.
        self._named_columns = max(
            (at + 1 for at, name in enumerate(header or self.names) if name.strip()), default=0
        )
        self._quoting_is_sure = b'""' in head
        self._sample: Sample = {
            (name,): values
            for at, name in enumerate(self.names)
            if any(values := [row[at][:200] for row in layout.records if at < len(row)])
            or at < max(self._named_columns, 1)
        }

    @property
    def record_form(self) -> object:
        return self.dialect, self.has_header, list(map(plain_name, self.names))

    def sample(self) -> Sample | None:
        return self._sample or None

    def schema(self) -> pa.Schema | None:
        if self._named_columns < len(self.names):
            return None
        return pa.schema([(name, pa.large_string()) for name in self.names])

    def append_format(self) -> AppendFormat:
        return AppendFormat(self.encoding.name or "utf-8", self.names, self.dialect.delimiter)

    def find_records(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        return scanner.split_rows(data, final, spans, self.dialect.codes)

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        if not self.names:
            return Parsed(records, [pa.nulls(0, pa.large_string())], {}, records.lost)
        fields = list(dict.fromkeys([*selection.texts, *selection.others]))
        columns = [self.names.index(name) for (name,) in fields]
        found, shapes = self.dialect.cells(records.data, records.spans, columns)
        # A short row need not have every field of a record, if docsim chose those.
        optional = selection.texts[1:] if selection.field_names and selection.is_partial else ()
        needed = (at for at, field in zip(columns, fields, strict=True) if field not in optional)
        if causes := self._faults(shapes, max(needed)):
            records = records.without(causes)
            found, shapes = self.dialect.cells(records.data, records.spans, columns)
        cells = dict(zip(fields, found, strict=True))
        return Parsed(
            records,
            [scanner.cell_array(records.data, cells[field]) for field in selection.texts],
            {
                f: scanner.cell_array(records.data, cells[f], empty_is_null=True)
                for f in selection.others
            },
            records.lost,
            self._notes(records, shapes),
        )

    def table(self, records: TextRecords) -> pa.Table:
        found, shapes = self.dialect.cells(records.data, records.spans, range(len(self.names)))
        width = max(self._named_columns, shapes[:, scanner.FILLED].max(initial=0))
        arrays = [scanner.cell_array(records.data, cells) for cells in found[:width]]
        return pa.Table.from_arrays(arrays, self.names[:width])

    def _faults(self, shapes: Array, last_wanted: int) -> dict[int, str]:
        """Return the cause for each row that has too few or too many cells, or an open quote."""
        width, causes = len(self.names), {}
        misfits = (shapes[:, scanner.CELLS] <= last_wanted) | (shapes[:, scanner.FILLED] > width)
        for row in np.flatnonzero(misfits).tolist():
            count = shapes[row, scanner.CELLS]
            causes[row] = (
                f"the row has {count} cell{'s' * int(count > 1)} where the table has {width} "
                "(quote cells that hold a delimiter or a line break, or set `--delimiter`)"
            )
        if self.dialect.delimiter != "\t":
            rows = np.flatnonzero(shapes[:, scanner.OPEN_QUOTE]).tolist()
            causes |= dict.fromkeys(rows, 'a quote is never closed (write one inside a cell as "")')
        return causes

    def _notes(self, records: TextRecords, shapes: Array) -> list[BadRow]:
        """Return notes on the first short row, and on rows that a stray quote may have merged."""
        lines = records.numbers
        short = lines[shapes[:, scanner.CELLS] < self._named_columns]
        notes = [BadRow(line, _SHORT_ROW) for line in short[:1].tolist()]
        if self.dialect.delimiter == "\t" and self.dialect.quoting and not self._quoting_is_sure:
            for row in np.flatnonzero(np.diff(lines, append=-1) != 1).tolist():
                if scanner.looks_like_several_rows(records.record(row), len(self.names)):
                    notes.append(BadRow(int(lines[row]), _MERGED_ROWS))
        return notes

    def copy_out(self, file: IO[bytes], format: str, outgoing: Outgoing) -> bool:
        """Copy rows, with any added cells at their end. Only those are guarded against formulas."""
        if not outgoing.added:
            return super().copy_out(file, format, outgoing)
        if not (self.dialect.delimiter and self.has_header):
            return False
        if not self.matches_all(format, outgoing.sources):
            return False
        delimiter, width, formulas = self.dialect.delimiter, len(self.names), FormulaGuard()

        def spell(value: object) -> str:
            return "" if value is None else quoted(formulas.cell(as_text(value)), delimiter)

        def widened(row: bytes, count: int, more: bytes) -> bytes:
            body = row.rstrip(b"\r\n")
            ending = row[len(body) :] or b"\n"
            if count > width:
                body = body.rsplit(delimiter.encode(), count - width)[0]
            return b"".join([body, delimiter.encode() * (width - count), more, ending])

        write, names = encoding_writer(file, outgoing.sources), outgoing.added.names
        header = "".join(delimiter + spell(name) for name in names)
        write(widened(self.preamble, width, header.encode()))
        for records, extra in cast(Iterable[TextPiece], outgoing.pieces):
            _, shapes = self.dialect.cells(records.data, records.spans, [])
            cells = spelled_rows(extra, spell, [delimiter] * len(names) + [""])
            counts, data = shapes[:, scanner.CELLS], records.data
            starts, ends, _ = records.spans.T
            cuts = stripped_ends(data, starts, ends, b"\r\n")
            if (counts == width).all() and (cuts < ends).all():
                more, offsets = string_buffers(cells)
                added = more, offsets[:-1], offsets[1:]
                write_spans(write, [(data, starts, cuts), added, (data, cuts, ends)])
            else:
                spelled = cells.view(pa.large_binary()).to_pylist()
                write(b"".join(map(widened, records.each(), counts.tolist(), spelled)))
        return True

    def trim_each(
        self, records: TextRecords, field: Field, cuts: Iterable[RowCuts]
    ) -> Iterator[bytes]:
        (cells,), _ = self.dialect.cells(records.data, records.spans, [self.names.index(field[0])])
        cells[:, 1:] -= records.spans[:, :1]
        for record, cell, own in zip(records.each(), cells.tolist(), cuts, strict=True):
            is_quoted, start, end = cell
            trimmed = self._trim_cell(record[start:end].decode(), is_quoted, own)
            yield record[:start] + trimmed.encode() + record[end:]

    def _trim_cell(self, cell: str, is_quoted: bool, cuts: RowCuts) -> str:
        if is_quoted:
            return without_escaped(cell, _ESCAPE, cuts)
        cell = cuts.prefix + without_spans(cell, cuts.spans)
        looks_quoted = cell.lstrip(" ").startswith('"')
        looks_padded = self.dialect.padded and cell[:1] == " "
        looks_empty = len(self.names) == 1 and not cell.strip()
        if self.dialect.quoting and (looks_quoted or looks_padded or looks_empty):
            return '"' + cell.replace('"', '""') + '"'
        return cell


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Convert kept records to rows of cells. Formulas are guarded only if columns are added."""
    with conformed_tables(kept, as_cells=True) as (schema, tables):
        write_tables(file, format, schema, tables, guard=bool(kept.added))


def write_tables(
    file: IO[bytes], format: str, schema: pa.Schema, tables: Iterable[pa.Table], guard: bool = True
) -> None:
    """Write tables below one header. `guard` keeps a spreadsheet from running text as a formula."""
    import pyarrow.csv as csv

    delimiter = "," if format == "csv" else "\t"
    formulas = FormulaGuard() if guard else None
    if schema.names:
        names = (formulas.cell(name) if formulas else name for name in schema.names)
        header = delimiter.join(quoted(name, delimiter) for name in names)
        file.write(f"{header}\n".encode())

    def spelled(table: pa.Table, quoting: str) -> pa.Buffer:
        options = csv.WriteOptions(
            include_header=False, delimiter=delimiter, batch_size=8192, quoting_style=quoting
        )
        buffer = pa.BufferOutputStream()
        csv.write_csv(table, buffer, options)
        return buffer.getvalue()

    for table in in_slices(tables):
        columns = [_cells(column.combine_chunks(), formulas) for column in table.columns]
        if len(columns) == 1:  # unless it is quoted, an empty cell would be an empty line
            texts = as_type(columns[0], pa.large_string()).to_pylist()
            columns = [strings_from_list([text or "" for text in texts])]
        cells = pa.Table.from_arrays(columns, table.column_names)
        # Arrow quotes all text or none, and refuses none if any needs it.
        try:
            file.write(spelled(cells, "none" if len(columns) > 1 else "needed"))
        except pa.ArrowInvalid:
            file.write(spelled(cells, "needed"))


def _cells(column: pa.Array, formulas: FormulaGuard | None) -> pa.Array:
    """Prepare a column for Arrow's CSV writer: as text, unless Arrow spells its type well."""
    # Arrow would write a duration without its unit.
    is_span = pa.types.is_duration(column.type) or pa.types.is_interval(column.type)
    if (pa.types.is_primitive(column.type) and not is_span) or pa.types.is_decimal(column.type):
        return column
    column = as_type(column, pa.large_string())
    return formulas.column(column) if formulas else column
