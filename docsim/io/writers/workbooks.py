"""Excel workbooks. Text is always stored as text, so it is never run as a formula."""

import datetime
import math
import re
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import IO, Any

import xlsxwriter

from docsim.core.arrays import without_surrogates
from docsim.errors import DataError
from docsim.io.arrow import as_text

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1 << 20, 1 << 14, 32767
_EXACT_BELOW = 10**15  # Excel keeps 15 digits
_SHEET_NAME = re.compile(r"(?!')[^\[\]:*?/\\]{1,31}(?<!')")  # other programs allow more
_REMEDY = "Write .csv, .jsonl or .parquet instead."
_TIME_FORMATS = {
    datetime.date: "yyyy-mm-dd",
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.time: "hh:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}


def write_workbook(
    file: IO[bytes],
    names: Sequence[str] | None,
    rows: Iterable[Sequence[Any]],
    title: str | None = None,
    widths: Sequence[int] = (),
) -> None:
    """With `widths`, in characters, the sheet is for reading: text wraps, and the header stays."""
    with tempfile.TemporaryDirectory() as folder:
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
