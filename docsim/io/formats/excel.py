"""Excel workbooks, one sheet at a time.

A formula is read as its value. Text is always written as text, so it is never run as a formula.
"""

import datetime
import math
import re
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import without_surrogates
from docsim.core.monitor import warn
from docsim.core.spill import WorkFileError, disk_errors
from docsim.errors import DataError
from docsim.io.arrow import as_text
from docsim.io.columns.fields import Sample
from docsim.io.columns.headers import Header, distinct_names, find_header
from docsim.io.columns.selection import Selection, absent_from
from docsim.io.formats.conversion import conformed_rows, in_slices, row_values
from docsim.io.formats.detection import RENAME, SAVE_AS_TEXT
from docsim.io.formats.excel_cells import CellError, Errors, read_cells
from docsim.io.formats.isolation import LimitError, read_isolated
from docsim.io.formats.objects import PythonRecords, in_blocks
from docsim.io.formats.source import SAMPLE_ROWS, BadRow, Opening, Parsed, Records, Source
from docsim.io.options import DEFAULT_RECORD_SIZE, Settings
from docsim.io.shards import Kept
from docsim.io.storage.compression import DamagedError
from docsim.io.storage.files import File, some_names

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1 << 20, 1 << 14, 32767
_EXACT_BELOW = 10**15  # Excel keeps 15 digits
_SHEET_NAME = re.compile(r"(?!')[^\[\]:*?/\\]{1,31}(?<!')")  # other programs allow more
_REMEDY = "Write .csv, .jsonl or .parquet instead."
# Files that start as a workbook does: a part that only they have, what they are, and the remedy.
_ZIP_MEMBERS = (
    ("word/document.xml", "a Word document", RENAME.format(".docx")),
    ("ppt/presentation.xml", "a PowerPoint presentation", SAVE_AS_TEXT),
    ("META-INF/container.xml", "an EPUB book", "Unpack it, and name the folder of its pages."),
    ("content.xml", "an OpenDocument file", "Save a copy as .docx, .xlsx or text."),
)
_COMPOUND_STREAMS = (
    ("WordDocument", "a Word 97-2003 document", "Save a copy as .docx or text."),
    ("PowerPoint Document", "a PowerPoint 97-2003 presentation", SAVE_AS_TEXT),
    ("__substg1.0_", "an Outlook message", "Save a copy as .eml."),
    ("EncryptedPackage", "an Office file with a password", "Save a copy without the password."),
)
_TIME_FORMATS = {
    datetime.date: "yyyy-mm-dd",
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


def open_source(opening: Opening) -> Source:
    """Open one sheet of a workbook. Any other kind of zip or OLE file is refused by name."""
    file = opening.file
    try:
        return Worksheet(opening)
    except WorkFileError:
        raise
    except DataError:
        found = _zip_kind(file) if opening.head.startswith(b"PK") else _compound_kind(file)
        if found:
            raise DataError(f"{file.name} is {found[0]}. {found[1]}") from None
        raise


def _zip_kind(file: File) -> tuple[str, str] | None:
    """Return what a zip file is and the remedy, or None if it is a workbook."""
    try:
        with file.seekable() as content, zipfile.ZipFile(content) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError):
        return "a zip archive or a workbook that is cut off or damaged", "Get a whole copy."
    if any(name.startswith("xl/") for name in names):
        return None
    kinds = ((kind, remedy) for member, kind, remedy in _ZIP_MEMBERS if member in names)
    return next(kinds, ("a zip archive", RENAME.format(".zip")))


def _compound_kind(file: File) -> tuple[str, str] | None:
    """Return what an OLE compound file is and the remedy, or None if that is not known."""
    with suppress(DamagedError):
        for chunk, _ in file.chunks():
            for stream, kind, remedy in _COMPOUND_STREAMS:
                if stream.encode("utf-16-le") in chunk:
                    return kind, remedy
    return None


@dataclass(frozen=True)
class _Sheet:
    """The rows of a sheet that are not blank, with their row numbers."""

    name: str
    rows: list[list[Any]]
    numbers: list[int]
    header: Header
    errors: Errors


class _RowsWithErrors(PythonRecords):
    """Rows whose error cells are parsed as empty, so that rows do not match on "#N/A"."""

    def parse(self, selection: Selection) -> Parsed:
        rows = [{name: _unless_error(cell) for name, cell in row.items()} for row in self.items]
        parsed = PythonRecords(self.source, rows, self.numbers, self.size).parse(selection)
        return replace(parsed, records=self.filter(np.isin(self.numbers, parsed.records.numbers)))


@dataclass
class _NoRows(PythonRecords):
    """The block of a workbook that was skipped, with the reason."""

    lost: Sequence[BadRow] = ()

    def parse(self, selection: Selection) -> Parsed:
        return replace(super().parse(selection), bad_rows=list(self.lost))


class Worksheet(Source):
    """The sheet that the user named, or else the one most likely to have the wanted columns."""

    format = "xlsx"
    is_spreadsheet = True

    def __init__(self, opening: Opening) -> None:
        file, settings = opening.file, opening.settings
        self.name = file.name
        self.file = file
        sheets, self._lost = [], []
        try:
            sheets = _read_sheets(file, settings, opening.sought)
        except LimitError as error:
            self._lost = [BadRow(1, f"{error.args[0]}, so all its rows are lost")]
        empty = _Sheet("Sheet1", [], [], Header(None), {})
        sheet = max(sheets, key=lambda sheet: _sheet_rank(sheet, settings), default=empty)
        if others := [repr(other.name) for other in sheets if other is not sheet]:
            warn(
                f"{file.name}: reading sheet {sheet.name!r}, and not {', '.join(others)}. "
                "`--sheet` chooses another."
            )
        if sheet.errors:
            from xlsxwriter.utility import xl_rowcol_to_cell

            cells = some_names([xl_rowcol_to_cell(*place) for place in sheet.errors], "error cell")
            warn(f"{file.name} has {cells}. They count as empty, and are written as they are.")
        self._records = _RowsWithErrors if sheet.errors else PythonRecords
        sheet.header.announce(file.name, "row", sheet.numbers)
        start = sheet.header.first_record
        table = sheet.rows[max(0, start - 1) :]
        columns = enumerate(zip(*table, strict=True))
        used = [at for at, column in columns if any(cell is not None for cell in column)]
        header = [_cell_text(table[0][at]) for at in used] if start else None
        self.sheet_name = sheet.name
        self.has_header = header is not None
        self.names = distinct_names(header, len(used), file.name)
        self._rows = [
            dict(zip(self.names, (row[at] for at in used), strict=True))
            for row in sheet.rows[start:]
        ]
        self._numbers = np.array(sheet.numbers[start:], np.int64)

    def sample(self) -> Sample | None:
        rows = self._rows[:SAMPLE_ROWS]
        return {(name,): [_unless_error(row[name]) for row in rows] for name in self.names} or None

    def blocks(self) -> Iterator[Records]:
        done, size = 0, self.size or 0
        if self._lost:
            yield _NoRows(self, [], self._numbers, size, lost=self._lost)
        for rows in in_blocks(self._rows):
            start, done = done, done + len(rows)
            share = size * done // len(self._rows) - size * start // len(self._rows)
            yield self._records(self, rows, self._numbers[start:done], share)


def _read_sheets(file: File, settings: Settings, sought: Sequence[str]) -> list[_Sheet]:
    """Read the candidate sheets that are not empty, without their blank rows."""
    with file.seekable() as stream:
        data = stream.read()
    limit = max(settings.max_record_size, DEFAULT_RECORD_SIZE)
    try:
        found = read_isolated(read_cells, data, limit, settings.sheet, file.name)
    except DataError as error:
        if settings.skip and isinstance(error, LimitError):
            raise
        raise DataError(f"{file.name}: {error.args[0]}.") from error
    sheets = []
    for name, numbered, errors in found:
        if rows := list(numbered.values()):
            sample = [list(map(_cell_text, row)) for row in rows[:SAMPLE_ROWS]]
            header = find_header(sample, settings.header, sought)
            sheets.append(_Sheet(name, rows, list(numbered), header, errors))
    return sheets


def _sheet_rank(sheet: _Sheet, settings: Settings) -> tuple[bool, int, int]:
    """Rank a sheet by having the named text columns, known column names, and several rows."""
    position = sheet.header.position
    names = [] if position is None else [_cell_text(cell).strip() for cell in sheet.rows[position]]
    return (
        bool(settings.text) and not absent_from(names, settings.text),
        min(sheet.header.known, 2),
        len(sheet.rows) > 3,
    )


def _unless_error(cell: Any) -> Any:
    return None if isinstance(cell, CellError) else cell


def _cell_text(cell: Any) -> str:
    return "" if cell is None else as_text(cell)


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Write kept records as a sheet. An input sheet keeps its name, and its lack of a header."""
    first = kept.shards[0].source
    has_header = kept.added or first.sheet_name is None or first.has_header
    with conformed_rows(kept) as (names, rows):
        write_workbook(file, names if has_header else None, rows, first.sheet_name)


def write_tables(
    file: IO[bytes], format: str, schema: pa.Schema, tables: Iterable[pa.Table]
) -> None:
    write_workbook(file, schema.names, chain.from_iterable(map(row_values, in_slices(tables))))


def write_workbook(
    file: IO[bytes],
    names: Sequence[str] | None,
    rows: Iterable[Sequence[Any]],
    title: str | None = None,
    widths: Sequence[int] = (),
) -> None:
    """Write a workbook of one sheet, with `names` as its header.

    With column `widths`, in characters, the sheet is for reading: text wraps, and the header stays
    in view.
    """
    import xlsxwriter

    with ExitStack() as made:
        with disk_errors(of_run=False):
            folder = made.enter_context(tempfile.TemporaryDirectory(prefix="docsim-"))
            path = Path(folder, "workbook.xlsx")
            options = {"constant_memory": True, "tmpdir": folder, "use_zip64": True}
            try:
                with xlsxwriter.Workbook(path, options) as workbook:
                    _write_sheet(workbook, chain([names] if names else [], rows), title, widths)
            except xlsxwriter.exceptions.FileCreateError as error:
                raise error.args[0] from None  # the OSError, such as a full disk
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def _write_sheet(
    workbook: Any, rows: Iterable[Sequence[Any]], title: str | None, widths: Sequence[int]
) -> None:
    sheet = workbook.add_worksheet(title if title and _SHEET_NAME.fullmatch(title) else None)
    if widths:
        sheet.freeze_panes(1, 0)
        wrapped = workbook.add_format({"text_wrap": True, "valign": "top"})
        for column, width in enumerate(widths):
            sheet.set_column(column, column, width, wrapped)
    styles = {kind: workbook.add_format({"num_format": f}) for kind, f in _TIME_FORMATS.items()}
    for number, row in enumerate(rows):
        if number >= _MAX_ROWS or len(row) > _MAX_COLUMNS:
            raise DataError(
                f"An Excel sheet holds {_MAX_ROWS:,} rows and {_MAX_COLUMNS:,} columns, "
                f"and there are more. {_REMEDY}"
            )
        for column, value in enumerate(row):
            if value is not None:
                _write_cell(sheet, number, column, value, styles)


def _write_cell(sheet: Any, row: int, column: int, value: Any, styles: dict[Any, Any]) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, float) and not math.isfinite(value):
        if not math.isnan(value):
            sheet.write_string(row, column, str(value))
    elif isinstance(value, float) or (
        isinstance(value, int | Decimal) and -_EXACT_BELOW < value < _EXACT_BELOW
    ):
        sheet.write_number(row, column, value)
    elif (
        (kind := next(filter(styles.__contains__, type(value).__mro__), None))  # pandas' times too
        and not getattr(value, "tzinfo", None)
        and getattr(value, "year", 1900) >= 1900
    ):
        sheet.write_datetime(row, column, value, styles[kind])
    else:
        text = without_surrogates(as_text(value))
        if len(text) > _MAX_CHARACTERS:
            raise DataError(
                f"An Excel cell holds {_MAX_CHARACTERS:,} characters, and one in row {row + 1} "
                f"has {len(text):,}. {_REMEDY}"
            )
        if text.startswith("<r>") and text.endswith("</r>"):
            # XlsxWriter would take this for its own markup of rich text, and not escape it.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:])
        else:
            sheet.write_string(row, column, text)
