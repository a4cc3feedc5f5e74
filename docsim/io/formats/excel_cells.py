"""Reading the cells of a workbook with calamine, in the process of `isolation`."""

import inspect
import io
import posixpath
import re
import zipfile
from contextlib import suppress
from typing import IO, Any
from xml.etree import ElementTree

import python_calamine as calamine

from docsim.core.resources import format_size
from docsim.errors import DataError, UsageError
from docsim.io.formats.isolation import LimitError

Errors = dict[tuple[int, int], str]
"""The error in each cell that has one, by its row and column, counted from 0."""
_ERROR_TYPE = re.compile(rb"""\st=["']e["']""")
Rows = dict[int, list[Any]]
"""The rows of a sheet that are not blank, by their numbers, counted from 1."""


class CellError(str):
    """The value of an error cell, such as #N/A. It is written out again, but not compared."""


def read_cells(
    data: bytes, max_size: int, wanted: str | None, place: str
) -> list[tuple[str, Rows, Errors]]:
    """Return the name, rows and error cells of the wanted sheet, or else of each visible one."""
    stream, sheets = io.BytesIO(data), []
    try:
        _require_within_limit(stream, max_size)
        workbook = calamine.CalamineWorkbook.from_filelike(stream)
        for name in _sheet_names(workbook, wanted, place):
            errors = _error_cells(stream, name)
            sheets.append((name, _filled_rows(_load_sheet(workbook, name), errors), errors))
    except (calamine.CalamineError, zipfile.BadZipFile) as error:
        if "limit exceeded" in str(error):  # newer releases of calamine have one of their own
            raise LimitError(f"{error}. Delete the cells that lie far from the others") from error
        raise DataError(
            f"cannot be read as an Excel workbook ({error}). "
            "If it is damaged or has a password, open it and save a copy without one"
        ) from error
    return sheets


def _require_within_limit(stream: IO[bytes], limit: int) -> None:
    """Raise if a workbook unpacks to more than `limit` bytes, since it is read whole."""
    if zipfile.is_zipfile(stream):
        parts = zipfile.ZipFile(stream).infolist()
        size = sum(part.file_size for part in parts if part.filename.endswith(".xml"))
        if size > limit:
            raise LimitError(
                f"it unpacks to {format_size(size)}, and a workbook is read whole. "
                "Save it as CSV, or raise `--max-record-size`"
            )
    stream.seek(0)


def _filled_rows(sheet: calamine.CalamineSheet, errors: Errors) -> Rows:
    cells, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    for (row_number, column), error in errors.items():
        if 0 <= row_number - top < len(cells) and 0 <= column - left < len(cells[0]):
            cells[row_number - top][column - left] = error
    return {
        number: list(map(_cell_value, row))
        for number, row in enumerate(cells, 1 + top)
        if any(not isinstance(cell, str) or cell.strip() for cell in row)
    }


def _cell_value(cell: Any) -> Any:
    """Convert a whole float to an integer, since Excel has only floats, and "" to None."""
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= 2**53:
        return int(cell)
    return None if cell == "" else cell


def _load_sheet(workbook: calamine.CalamineWorkbook, name: str) -> calamine.CalamineSheet:
    """Load a sheet without its merged ranges. Newer releases of calamine warn unless told so."""
    load = workbook.get_sheet_by_name
    has_option = "load_merged_cells" in inspect.signature(load).parameters
    return load(name, **{"load_merged_cells": False} if has_option else {})


def _sheet_names(workbook: calamine.CalamineWorkbook, wanted: str | None, place: str) -> list[str]:
    """Return the name of the wanted sheet, or else the names of all visible sheets."""
    sheets = [it for it in workbook.sheets_metadata if it.typ == calamine.SheetTypeEnum.WorkSheet]
    if wanted is None:
        return [it.name for it in sheets if it.visible == calamine.SheetVisibleEnum.Visible]
    from docsim.io.columns.fields import alternatives, listed, plain_name

    names = [it.name for it in sheets]
    for choice in alternatives(wanted):
        if alike := [name for name in names if plain_name(name) == plain_name(choice)]:
            return [choice if choice in alike else alike[0]]
    raise UsageError(
        f"{place} has no sheet {wanted!r}. Its sheets are {listed(names)}. Name one of them with "
        f"`--sheet`; if workbooks differ, give both, as in {wanted + '|OTHER'!r}."
    )


def _error_cells(stream: IO[bytes], sheet: str) -> Errors:
    """Find a sheet's error cells, which calamine reads as empty. Only .xlsx files show them."""
    errors: Errors = {}
    with suppress(zipfile.BadZipFile, KeyError, ValueError, ElementTree.ParseError):
        package = zipfile.ZipFile(stream)
        part = _part_of_sheet(package, sheet)
        if not _ERROR_TYPE.search(package.read(part)):  # many times quicker than parsing
            return errors
        row = -1
        for _, element in ElementTree.iterparse(package.open(part)):
            if element.tag.endswith("}row"):
                row, column = int(element.get("r", row + 2)) - 1, -1
                for cell in element:
                    column = _column_number(cell.get("r", "")) or column + 1
                    if cell.get("t") == "e":
                        errors[row, column] = CellError(cell.findtext("{*}v") or "#N/A")
                element.clear()
    return errors


def _part_of_sheet(package: zipfile.ZipFile, name: str) -> str:
    """Return the path of a sheet's XML within the workbook's zip file."""
    workbook = ElementTree.fromstring(package.read("xl/workbook.xml"))
    links = ElementTree.fromstring(package.read("xl/_rels/workbook.xml.rels"))
    targets = {link.attrib["Id"]: link.attrib["Target"] for link in links}
    ids = {
        sheet.get("name"): value
        for sheet in workbook.iterfind(".//{*}sheet")
        for key, value in sheet.items()
        if key.endswith("}id")
    }
    return posixpath.normpath(posixpath.join("/xl", targets[ids[name]])).lstrip("/")


def _column_number(reference: str) -> int:
    """Return the column of a cell reference: 0 for `A1`, and for an empty reference."""
    number = 0
    for letter in reference.rstrip("0123456789"):
        number = 26 * number + ord(letter) - ord("A") + 1
    return max(0, number - 1)
