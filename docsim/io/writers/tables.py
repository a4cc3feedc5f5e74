"""Arrow tables as CSV, JSON, text, Parquet, Arrow and Excel."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from json.encoder import encode_basestring
from typing import IO, Any

import pyarrow as pa

from docsim.core.arrays import strings_from_list
from docsim.io.arrow import (
    as_text,
    as_type,
    compacted,
    is_string_type,
    narrow_dictionaries,
    python_values,
)
from docsim.io.storage.compression import Unclosed
from docsim.io.writers.formulas import FormulaGuard

_PARQUET_CODECS = {"ZSTD": "zstd", "GZIP": "gzip", "UNCOMPRESSED": "none"}
_ROWS_AT_ONCE = 1 << 16


def write_tables(
    file: IO[bytes],
    format: str,
    schema: pa.Schema,
    tables: Iterable[pa.Table],
    *,
    guard: bool,
    codec: str | None = None,
    threads: int | None = 1,
) -> None:
    """Write tables of one schema.

    `guard` keeps text in CSV from being run as a formula; `codec` is that of a Parquet input.
    """
    if format in ("csv", "tsv", "txt"):
        _write_delimited(file, "," if format == "csv" else "\t", schema, _slices(tables), guard)
    elif format in ("jsonl", "json"):
        write_json(file, format, map(json_objects, _slices(tables)))
    elif format == "xlsx":
        from docsim.io.writers.workbooks import write_workbook

        write_workbook(file, schema.names, chain.from_iterable(map(row_values, _slices(tables))))
    elif format == "parquet":
        from docsim.io.writers.parquet import write_parquet

        compression = _PARQUET_CODECS.get(codec or "", "snappy")
        write_parquet(file, schema, _gathered(tables), compression, threads)
    else:
        _write_arrow(file, schema, tables)


def row_values(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    return zip(*map(python_values, table.columns), strict=True)


def write_json(file: IO[bytes], format: str, groups: Iterable[Sequence[str]]) -> None:
    """Write JSON values as lines, or as one list."""
    before = "[\n"
    for values in filter(None, groups):
        text = "\n".join(values) + "\n" if format == "jsonl" else before + ",\n".join(values)
        file.write(text.encode(errors="backslashreplace"))
        before = ",\n"
    if format == "json":
        file.write(b"[]\n" if before == "[\n" else b"\n]\n")


def json_objects(table: pa.Table) -> list[str]:
    """Each row as JSON. Going by column is several times as fast as `json.dumps` of each row."""
    keys = (encode_basestring(name).replace("%", "%%") for name in table.column_names)
    template = "{" + ", ".join(f"{key}: %s" for key in keys) + "}"
    return [template % row for row in zip(*map(_json_values, table.columns), strict=True)]


def json_value(value: Any) -> str:
    """Valid JSON for any value: NaN and infinities are null."""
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


def _write_arrow(file: IO[bytes], schema: pa.Schema, tables: Iterable[pa.Table]) -> None:
    options = pa.ipc.IpcWriteOptions(emit_dictionary_deltas=True)
    with pa.ipc.new_file(Unclosed(file), schema, options=options) as writer:
        last = None
        for table in filter(len, tables):
            table = compacted(table)  # each chunk would become a batch
            # In a file, a dictionary may grow from batch to batch but not be replaced.
            if last is not None:
                table = pa.concat_tables([last, table]).unify_dictionaries().slice(1)
            writer.write_table(table)
            last = table.slice(0, 1)


def _write_delimited(
    file: IO[bytes], delimiter: str, schema: pa.Schema, tables: Iterable[pa.Table], guard: bool
) -> None:
    import pyarrow.csv as csv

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

    for table in tables:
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


def quoted(cell: str, delimiter: str) -> str:
    needs_quotes = any(special in cell for special in (delimiter, '"', "\n", "\r"))
    return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell


def _cells(column: pa.Array, formulas: FormulaGuard | None) -> pa.Array:
    # Arrow would write a duration without its unit.
    is_span = pa.types.is_duration(column.type) or pa.types.is_interval(column.type)
    if (pa.types.is_primitive(column.type) and not is_span) or pa.types.is_decimal(column.type):
        return column
    column = as_type(column, pa.large_string())
    return formulas.column(column) if formulas else column


def _slices(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    for table in tables:
        for start in range(0, len(table), _ROWS_AT_ONCE):
            yield table.slice(start, _ROWS_AT_ONCE)


def _gathered(tables: Iterable[pa.Table], size: int = 16 << 20) -> Iterator[pa.Table]:
    """Join small tables, since each becomes a row group."""
    held: list[pa.Table] = []
    held_size = 0
    for table in filter(len, tables):
        # A reader numbers the values of a whole group, and fails if the index type cannot.
        if held and narrow_dictionaries(table) != narrow_dictionaries(held[0]):
            yield pa.concat_tables(held)
            held, held_size = [], 0
        held.append(table)
        held_size += table.get_total_buffer_size()
        if held_size >= size:
            yield pa.concat_tables(held)
            held, held_size = [], 0
    if held:
        yield pa.concat_tables(held)
