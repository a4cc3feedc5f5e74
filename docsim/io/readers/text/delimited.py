"""CSV and TSV. Cells are text, whatever they look like."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.io.columns.fields import Sample, plain_name
from docsim.io.columns.headers import distinct_names
from docsim.io.columns.selection import Selection
from docsim.io.encodings import Encoding
from docsim.io.options import Settings
from docsim.io.readers.source import AppendFormat, BadRow, Parsed
from docsim.io.readers.text import csv_scanner as scanner
from docsim.io.readers.text.dialects import Layout, cell_array, looks_like_several_rows
from docsim.io.readers.text.stream import TextRecords, TextSource
from docsim.io.storage.files import File

_SHORT_ROW = "this row, and perhaps others, has fewer cells than the header; the rest are empty"
_MERGED_ROWS = "a quoted cell runs over lines that look like rows, and they are read as one"


class Delimited(TextSource):
    records_are_lines = False
    is_spreadsheet = True

    def __init__(
        self,
        file: File,
        format: str,
        settings: Settings,
        encoding: Encoding,
        head: bytes,
        layout: Layout,
    ) -> None:
        super().__init__(file, format, settings, encoding)
        self.dialect = layout.dialect
        self.has_header = layout.header.position is not None
        header = layout.rows[layout.header.first_record - 1] if self.has_header else None
        self.names = distinct_names(header, layout.width, self.name)
        if self.has_header:
            self.preamble = head[: layout.spans[layout.header.first_record - 1, 1]]
        elif len(layout.spans):
            self.preamble = head[: layout.spans[0, 0]]
        # Spreadsheets add delimiters for columns that were once used.
        self._named = max(
            (at + 1 for at, name in enumerate(header or self.names) if name.strip()), default=0
        )
        self._quoting_is_sure = b'""' in head
        self._sample: Sample = {
            (name,): values
            for at, name in enumerate(self.names)
            if any(values := [row[at][:200] for row in layout.records if at < len(row)])
            or at < self._named
        }

    @property
    def record_form(self) -> object:
        return self.dialect, self.has_header, list(map(plain_name, self.names))

    def sample(self) -> Sample | None:
        return self._sample or None

    def schema(self) -> pa.Schema | None:
        if self._named < len(self.names):
            return None
        return pa.schema([(name, pa.large_string()) for name in self.names])

    def append_format(self) -> AppendFormat:
        return AppendFormat(self.encoding.name or "utf-8", self.names, self.dialect.delimiter)

    def cut(self, data: Array, final: bool, spans: Array) -> tuple[int, int, int]:
        return scanner.split_rows(data, final, spans, self.dialect.codes)

    def parse(self, records: TextRecords, selection: Selection) -> Parsed:
        if not self.names:
            return Parsed(records, [pa.nulls(0, pa.large_string())], {}, records.lost)
        fields = list(dict.fromkeys([*selection.texts, *selection.others]))
        columns = [self.names.index(name) for (name,) in fields]
        found, shapes = self.dialect.cells(records.data, records.spans, columns)
        if causes := self._faults(shapes, max(columns)):
            records = records.without(causes)
            found, shapes = self.dialect.cells(records.data, records.spans, columns)
        cells = dict(zip(fields, found, strict=True))
        return Parsed(
            records,
            [cell_array(records.data, cells[field]) for field in selection.texts],
            {f: cell_array(records.data, cells[f], empty_is_null=True) for f in selection.others},
            records.lost,
            self._notes(records, shapes),
        )

    def table(self, records: TextRecords) -> pa.Table:
        found, shapes = self.dialect.cells(records.data, records.spans, range(len(self.names)))
        width = max(self._named, shapes[:, scanner.FILLED].max(initial=0))
        arrays = [cell_array(records.data, cells) for cells in found[:width]]
        return pa.Table.from_arrays(arrays, self.names[:width])

    def cell_counts(self, records: TextRecords) -> Sequence[int]:
        _, shapes = self.dialect.cells(records.data, records.spans, [])
        counts: list[int] = shapes[:, scanner.CELLS].tolist()
        return counts

    def _faults(self, shapes: Array, last_wanted: int) -> dict[int, str]:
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
        lines = records.numbers
        short = lines[shapes[:, scanner.CELLS] < self._named]
        notes = [BadRow(line, _SHORT_ROW) for line in short[:1].tolist()]
        if self.dialect.delimiter == "\t" and self.dialect.quoting and not self._quoting_is_sure:
            for row in np.flatnonzero(np.diff(lines, append=-1) != 1).tolist():
                if looks_like_several_rows(records.record(row), len(self.names)):
                    notes.append(BadRow(int(lines[row]), _MERGED_ROWS))
        return notes
