"""Converting kept records for an output in another format, and spelling values as JSON or CSV.

Inputs may differ in their columns, so the records are first made to conform to one schema.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from json.encoder import encode_basestring
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import string_buffers, strings_from_list, without_surrogates
from docsim.core.lazy import lazy_pattern
from docsim.core.monitor import warn
from docsim.errors import DataError
from docsim.io.arrow import (
    array_of_texts,
    as_text,
    as_type,
    common_type,
    is_string_type,
    python_values,
)
from docsim.io.columns.fields import plain_name
from docsim.io.formats.source import Piece, names_in
from docsim.io.shards import Kept
from docsim.io.storage.pipes import Replay

Part = TypeVar("Part")
_ROWS_AT_ONCE = 1 << 16
_FORMULA = lazy_pattern(r"[\t\r]|\s*[-=+@＝＋－＠]")
_NUMBER = lazy_pattern(r"[-+]\d+(\.\d+)?([eE][-+]?\d+)?")
_SAFE_START = np.array([chr(byte).isalnum() and byte < 128 for byte in range(256)])


@contextmanager
def conformed_tables(
    kept: Kept, *, as_cells: bool = False
) -> Iterator[tuple[pa.Schema, Iterator[pa.Table]]]:
    """Yield the schema that fits all kept records, and the records as tables of that schema.

    With `as_cells`, as for CSV, Python values are each spelled as text and need no common type.
    """
    parts = map(_table_of_cells if as_cells else _table, kept.pieces)
    with _with_schema(kept, parts, lambda table: table.schema) as (schema, tables):
        yield schema, (_conformed(table, schema) for table in tables)


@contextmanager
def conformed_rows(kept: Kept) -> Iterator[tuple[list[str], Iterator[list[Any]]]]:
    """Yield the column names of all kept records, and each record's values in that order."""

    def rows_of(piece: Piece) -> list[dict[str, Any]]:
        if rows := _rows(piece):
            return rows
        table = _table(piece)
        names = table.column_names
        return [dict(zip(names, values, strict=True)) for values in row_values(table)]

    parts = map(rows_of, kept.pieces)
    with _with_schema(kept, parts, lambda rows: _text_schema(names_in(rows))) as (schema, groups):
        names = schema.names
        yield names, (_in_order(row, names) for rows in groups for row in rows)


def json_rows(piece: Piece) -> list[str]:
    """Serialise each record of a piece as a JSON object."""
    rows = _rows(piece)
    return json_objects(_table(piece)) if rows is None else list(map(json_value, rows))


@contextmanager
def _with_schema(
    kept: Kept, parts: Iterator[Part], schema_of: Callable[[Part], pa.Schema]
) -> Iterator[tuple[pa.Schema, Iterable[Part]]]:
    """Yield the schema of the whole output, and its parts.

    Unless every input knows its schema, the parts are read once to find it, and spooled.
    """
    shards = [shard for shard in kept.shards if shard.column_names]
    added = kept.added or pa.schema([])
    known = (shard.source.schema() for shard in shards)
    schemas = [pa.schema([*s, *added], s.metadata) for s in known if s is not None]
    with closing(Replay(parts)) as replay:
        if len(schemas) < len(shards):
            schemas = list(map(schema_of, islice(replay, 1 if kept.endless else None)))
        replay.recording = False
        if not any(schemas):
            names = [*(shards[0].column_names if shards else ["text"]), *added.names]
            schemas = [_text_schema(names)]
        yield _common_schema(schemas), replay


def _text_schema(names: Sequence[str]) -> pa.Schema:
    return pa.schema([(without_surrogates(str(name)), pa.large_string()) for name in names])


def _rows(piece: Piece) -> list[dict[str, Any]] | None:
    """Return a piece as dictionaries, or None if `_table` holds it without loss."""
    records, extra = piece
    rows = records.rows()
    if rows is None or extra is None:
        return rows
    return [row | more for row, more in zip(rows, extra.to_pylist(), strict=True)]


def _table(piece: Piece) -> pa.Table:
    """Return a piece as a table, with the added columns after its own."""
    records, extra = piece
    table = records.table()
    if extra is None or not len(records):
        return table
    schema = pa.schema([*table.schema, *extra.schema], table.schema.metadata)
    return pa.Table.from_arrays([*table.columns, *extra.columns], schema=schema)


def _table_of_cells(piece: Piece) -> pa.Table:
    """Return a piece as a table in which each Python value is spelled as text by itself."""
    rows = _rows(piece)
    if rows is None:
        return _table(piece)
    names = names_in(rows)
    cells = [array_of_texts(row.get(name) for row in rows) for name in names]
    return pa.Table.from_arrays(cells, schema=_text_schema(names))


def _common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """Merge schemas. `Text` in one file and `text` in another are the same column."""
    if all(schema == schemas[0] for schema in schemas):
        return schemas[0]
    types: dict[str, list[pa.DataType]] = {}
    for schema in schemas:
        for name, field in zip(_match_columns(schema.names, list(types)), schema, strict=True):
            types.setdefault(name, []).append(field.type)
    return pa.schema([(name, common_type(found)) for name, found in types.items()])


def _match_columns(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return the one of `columns` that each name stands for, or else the name itself."""
    free = {plain_name(column): column for column in columns if column not in names}
    return [name if name in columns else free.pop(plain_name(name), name) for name in names]


def _in_order(row: dict[str, Any], names: Sequence[str]) -> list[Any]:
    if not row.keys() <= set(names):
        row = dict(zip(_match_columns(list(row), names), row.values(), strict=True))
        _require_known(list(row), names)
    return [row.get(name) for name in names]


def _require_known(names: Sequence[str], columns: Sequence[str]) -> None:
    if new := [name for name in names if name not in columns]:
        raise DataError(f"Column {new[0]!r} turns up after the header was written. Write JSONL.")


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return a table with the columns and types of `schema`. Missing columns are null."""
    if table.schema == schema:
        return table
    table = table.rename_columns(_match_columns(table.column_names, schema.names))
    _require_known(table.column_names, schema.names)

    def columns() -> Iterator[pa.Array]:
        for field in schema:
            if field.name not in table.column_names:
                yield pa.nulls(len(table), field.type)
                continue
            try:
                yield as_type(table[field.name].combine_chunks(), field.type)
            except pa.ArrowException as error:
                raise DataError(
                    f"Column {field.name!r} has values that fit no one type ({error}). "
                    "Write JSONL or CSV, which need none."
                ) from error

    return pa.Table.from_arrays(list(columns()), schema=schema)


def row_values(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    return zip(*map(python_values, table.columns), strict=True)


def in_slices(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Slice tables into parts that are small enough to convert to Python values."""
    for table in tables:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            yield table.slice(start, _ROWS_AT_ONCE)


def json_objects(table: pa.Table) -> list[str]:
    """Serialise each row as JSON. Going by column is several times as fast as `json.dumps`."""
    keys = (encode_basestring(name).replace("%", "%%") for name in table.column_names)
    template = "{" + ", ".join(f"{key}: %s" for key in keys) + "}"
    return [template % row for row in zip(*map(_json_values, table.columns), strict=True)]


def spelled_rows(table: pa.Table, spell: Callable[[Any], str], between: Sequence[str]) -> pa.Array:
    """Spell each row's values, with the texts `between` before, between and after them.

    A value that many rows share is spelled once. Integers are spelled plainly.
    """
    import pyarrow.compute as pc

    *gaps, end, nothing = strings_from_list([*between, ""])
    parts = []
    for gap, chunks in zip(gaps, table.columns, strict=True):
        column = chunks.combine_chunks()
        if pa.types.is_integer(column.type):
            texts = column.cast(pa.large_string())
        elif is_string_type(column.type) or column.type in (pa.bool_(), pa.float64()):
            coded = column.dictionary_encode()
            texts = strings_from_list(map(spell, coded.dictionary.to_pylist())).take(coded.indices)
        else:
            texts = strings_from_list(map(spell, python_values(column)))
        parts += [gap, texts]
    return pc.binary_join_element_wise(
        *parts, end, nothing, null_handling="replace", null_replacement=spell(None)
    )


def json_value(value: Any) -> str:
    """Serialise any value as valid JSON. NaN and infinities become null."""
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


def looks_like_formula(cell: str) -> bool:
    """Return whether a spreadsheet would run a cell of a CSV file."""
    return bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


class FormulaGuard:
    """An escaper of one file's cells that look like formulas, which warns of the first."""

    _has_warned = False

    def cell(self, text: str) -> str:
        """Return the text, with a leading apostrophe if a spreadsheet would run it."""
        if not looks_like_formula(text):
            return text
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"Cells such as {text[:40]!r} get a leading apostrophe, so that no spreadsheet "
                "runs them. Write JSONL or Parquet to have them exactly."
            )
        return f"'{text}"

    def column(self, texts: pa.Array) -> pa.Array:
        data, offsets = string_buffers(texts)
        if _SAFE_START[data[offsets[:-1][offsets[1:] > offsets[:-1]]]].all():
            return texts
        return strings_from_list([text and self.cell(text) for text in texts.to_pylist()])


def without_apostrophe(cell: str) -> str:
    """Remove the apostrophe that a `FormulaGuard` put before a cell, if there is one."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell, 1) else cell
