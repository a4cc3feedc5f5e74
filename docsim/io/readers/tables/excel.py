"""One sheet of an Excel workbook."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import python_calamine as calamine

from docsim.core.monitor import warn
from docsim.core.resources import format_size
from docsim.errors import DataError, UsageError
from docsim.io.arrow import as_text
from docsim.io.columns.fields import Sample, alternatives, listed, plain_name
from docsim.io.columns.headers import Header, distinct_names, find_header
from docsim.io.columns.selection import Selection, absent_from
from docsim.io.options import DEFAULT_RECORD_SIZE, Settings
from docsim.io.readers.objects.sequences import PythonRecords, in_blocks
from docsim.io.readers.source import SAMPLE_ROWS, Parsed, Records, Source
from docsim.io.readers.tables.excel_errors import CellError, Errors, cell_name, error_cells
from docsim.io.storage.files import File, some_names


@dataclass(frozen=True)
class _Sheet:
    name: str
    rows: list[list[Any]]
    numbers: list[int]
    header: Header
    errors: Errors


class _RowsWithErrors(PythonRecords):
    """Error cells count as empty, or all rows whose text is #N/A would be duplicates."""

    def parse(self, selection: Selection) -> Parsed:
        rows = [{name: _unless_error(cell) for name, cell in row.items()} for row in self.items]
        parsed = PythonRecords(self.source, rows, self.numbers, self.size).parse(selection)
        return replace(parsed, records=self.filter(np.isin(self.numbers, parsed.records.numbers)))


class Worksheet(Source):
    """The named sheet, or that with the wanted columns. A formula gives its value."""

    format = "xlsx"
    is_spreadsheet = True

    def __init__(self, file: File, settings: Settings, sought: Sequence[str]) -> None:
        self.name = file.name
        self.file = file
        sheets = _read_sheets(file, settings, sought)
        sheet = max(
            sheets,
            key=lambda sheet: _merit(sheet, settings),
            default=_Sheet("Sheet1", [], [], Header(None), {}),
        )
        if others := [repr(other.name) for other in sheets if other is not sheet]:
            warn(
                f"{file.name}: reading sheet {sheet.name!r}, and not {', '.join(others)}. "
                "`--sheet` chooses another."
            )
        if sheet.errors:
            cells = some_names([cell_name(*place) for place in sheet.errors], "error cell")
            warn(f"{file.name} has {cells}. They count as empty, and are written as they are.")
        self._records = _RowsWithErrors if sheet.errors else PythonRecords
        sheet.header.announce(file.name, "row", sheet.numbers)
        start = sheet.header.first_record
        table = sheet.rows[max(0, start - 1) :]
        used = [
            at
            for at, column in enumerate(zip(*table, strict=True))
            if any(v is not None for v in column)
        ]
        header = [_text(table[0][at]) for at in used] if start else None
        self.title = sheet.name
        self.has_header = header is not None
        self.names = distinct_names(header, len(used), file.name)
        self._rows = [
            dict(zip(self.names, (row[at] for at in used), strict=True))
            for row in sheet.rows[start:]
        ]
        self._numbers = np.array(sheet.numbers[start:], np.int64)

    def sample(self) -> Sample | None:
        return {
            (name,): [_unless_error(row[name]) for row in self._rows[:SAMPLE_ROWS]]
            for name in self.names
        } or None

    def blocks(self) -> Iterator[Records]:
        done, size = 0, self.size or 0
        for rows in in_blocks(self._rows):
            start, done = done, done + len(rows)
            share = size * done // len(self._rows) - size * start // len(self._rows)
            yield self._records(self, rows, self._numbers[start:done], share)


def _read_sheets(file: File, settings: Settings, sought: Sequence[str]) -> list[_Sheet]:
    sheets = []
    try:
        with file.seekable() as stream:
            _require_modest(stream, file.name, max(settings.max_record_size, DEFAULT_RECORD_SIZE))
            workbook = calamine.CalamineWorkbook.from_filelike(stream)
            names = _sheet_names(workbook, settings.sheet, file.name)
            errors = {name: error_cells(stream, name) for name in names}
        for name in names:
            sheet = workbook.get_sheet_by_name(name)
            cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
            for (row_number, column), error in errors[name].items():
                if 0 <= row_number - top < len(cells) and 0 <= column - left < len(cells[0]):
                    cells[row_number - top][column - left] = error
            numbered = {
                number: list(map(_value, row))
                for number, row in enumerate(cells, 1 + top)
                if any(_text(cell).strip() for cell in row)
            }
            if rows := list(numbered.values()):
                header = find_header(
                    [list(map(_text, row)) for row in rows[:SAMPLE_ROWS]], settings.header, sought
                )
                sheets.append(_Sheet(name, rows, list(numbered), header, errors[name]))
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        raise DataError(
            f"{file.name}: cannot be read as an Excel workbook ({error}). "
            "If it is damaged or has a password, open it and save a copy without one."
        ) from error
    return sheets


def _sheet_names(workbook: calamine.CalamineWorkbook, wanted: str | None, place: str) -> list[str]:
    """That of the wanted sheet, or else those of all that are not hidden."""
    sheets = [it for it in workbook.sheets_metadata if it.typ == calamine.SheetTypeEnum.WorkSheet]
    if wanted is None:
        return [it.name for it in sheets if it.visible == calamine.SheetVisibleEnum.Visible]
    names = [it.name for it in sheets]
    for choice in alternatives(wanted):
        if alike := [name for name in names if plain_name(name) == plain_name(choice)]:
            return [choice if choice in alike else alike[0]]
    raise UsageError(
        f"{place} has no sheet {wanted!r}. Its sheets are {listed(names)}. Name one of them with "
        f"`--sheet`; if workbooks differ, give both, as in {wanted + '|OTHER'!r}."
    )


def _require_modest(stream: IO[bytes], name: str, limit: int) -> None:
    """A workbook is read whole, so its unpacked size counts as that of one record."""
    if zipfile.is_zipfile(stream):
        parts = zipfile.ZipFile(stream).infolist()
        size = sum(part.file_size for part in parts if part.filename.endswith(".xml"))
        if size > limit:
            raise DataError(
                f"{name} unpacks to {format_size(size)}, and a workbook is read whole. "
                "Save it as CSV, or raise `--max-record-size`."
            )
    stream.seek(0)


def _merit(sheet: _Sheet, settings: Settings) -> tuple[bool, int, int]:
    position = sheet.header.position
    names = [] if position is None else [_text(cell).strip() for cell in sheet.rows[position]]
    return (
        bool(settings.text) and not absent_from(names, settings.text),
        min(sheet.header.known, 2),
        len(sheet.rows) > 3,
    )


def _value(cell: Any) -> Any:
    """Excel has only floats, and an empty cell comes as an empty string."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 2**53:
        return int(cell)
    return None if cell == "" else cell


def _unless_error(cell: Any) -> Any:
    return None if isinstance(cell, CellError) else cell


def _text(cell: Any) -> str:
    return "" if cell is None else as_text(cell)
