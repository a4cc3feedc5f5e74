"""Spelling values as JSON and as CSV cells, and keeping a spreadsheet from running a cell."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from json.encoder import encode_basestring
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import string_buffers, strings_from_list
from docsim.core.monitor import warn
from docsim.io.arrow import (
    as_text,
    is_string_type,
    python_values,
)

_ROWS_AT_ONCE = 1 << 16
_FORMULA = re.compile(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]\d+(\.\d+)?([eE][-+]?\d+)?")
_SAFE_START = np.array([chr(byte).isalnum() and byte < 128 for byte in range(256)])


def row_values(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    """Return each row of a table as a tuple of Python values."""
    return zip(*map(python_values, table.columns), strict=True)


def in_slices(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Slice tables into parts that are small enough to convert to Python values."""
    for table in tables:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            yield table.slice(start, _ROWS_AT_ONCE)


def json_objects(table: pa.Table) -> list[str]:
    """Spell each row as JSON. Going by column is several times as fast as `json.dumps` by row."""
    keys = (encode_basestring(name).replace("%", "%%") for name in table.column_names)
    template = "{" + ", ".join(f"{key}: %s" for key in keys) + "}"
    return [template % row for row in zip(*map(_json_values, table.columns), strict=True)]


def json_value(value: Any) -> str:
    """Spell any value as valid JSON. NaN and infinities become null."""
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, default=as_text)
    except ValueError:
        spelled = json.dumps(value, default=as_text)
        return json_value(json.loads(spelled, parse_constant=lambda _name: None))


def _json_values(column: pa.ChunkedArray) -> list[Any]:
    values = python_values(column)
    if pa.types.is_integer(column.type):
        return ["null" if v is None else v for v in values] if column.null_count else list(values)
    if pa.types.is_floating(column.type):
        return ["null" if value is None or not math.isfinite(value) else value for value in values]
    if pa.types.is_boolean(column.type):
        return list(map({True: "true", False: "false", None: "null"}.get, values))
    spell = encode_basestring if is_string_type(column.type) else json_value
    return ["null" if value is None else spell(value) for value in values]


def quoted(cell: str, delimiter: str) -> str:
    """Quote a CSV cell if it holds a delimiter, a quote or a line break."""
    needs_quotes = any(special in cell for special in (delimiter, '"', "\n", "\r"))
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell


class FormulaGuard:
    """Escapes the cells of one file that look like formulas, and warns of the first."""

    _has_warned = False

    def cell(self, text: str) -> str:
        """Return the text, with a leading apostrophe if a spreadsheet would run it."""
        if not _FORMULA.match(text) or _NUMBER.fullmatch(text):
            return text
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"Cells such as {text[:40]!r} get a leading apostrophe, so that no spreadsheet "
                "runs them. Write JSONL or Parquet to have them exactly."
            )
        return f"'{text}"

    def column(self, texts: pa.Array) -> pa.Array:
        """Apply `cell` to a column of strings."""
        data, offsets = string_buffers(texts)
        if _SAFE_START[data[offsets[:-1][offsets[1:] > offsets[:-1]]]].all():
            return texts
        return strings_from_list([text and self.cell(text) for text in texts.to_pylist()])


def without_apostrophe(cell: str) -> str:
    """Remove the apostrophe that a `FormulaGuard` put before a cell, if there is one."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
