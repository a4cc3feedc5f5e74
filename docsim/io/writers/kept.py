"""The user's records: unchanged where the format stays, converted where it does not."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import pyarrow as pa

from docsim.io.readers.source import Records, Source
from docsim.io.values import as_type, common_type
from docsim.io.writers.tables import json_objects, json_value, write_json, write_tables

Piece = tuple[Records, pa.Table | None]
"""Records to write, and columns to add to them."""


def write_records(
    file: IO[bytes],
    format: str,
    sources: Sequence[Source],
    pieces: Callable[[], Iterable[Piece]],
    added: pa.Schema | None,
) -> None:
    """Write records of `sources`. `pieces` is called twice if their columns must first be found."""
    from docsim.io.writers.verbatim import can_pass_through, pass_through

    if can_pass_through(sources, format, added):
        pass_through(file, format, sources, pieces(), added)
    elif format in ("jsonl", "json"):
        write_json(file, format, map(_json_rows, pieces()))
    else:
        schema = _common_schema([_table(piece).schema for piece in pieces()])
        write_tables(file, format, schema, _conformed(pieces(), schema), guard=False)


def _json_rows(piece: Piece) -> list[str]:
    records, extra = piece
    rows = records.rows()
    if rows is None:
        return json_objects(_table(piece))
    if extra is not None:
        rows = [row | more for row, more in zip(rows, extra.to_pylist(), strict=True)]
    return list(map(json_value, rows))


def _table(piece: Piece) -> pa.Table:
    records, extra = piece
    table = records.table()
    for name in extra.column_names if extra is not None else ():
        table = table.append_column(name, extra[name])
    return table


def _common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    types: dict[str, list[pa.DataType]] = {}
    for schema in schemas:
        for field in schema:
            types.setdefault(field.name, []).append(field.type)
    return pa.schema([(name, common_type(found)) for name, found in types.items()])


def _conformed(pieces: Iterable[Piece], schema: pa.Schema) -> Iterator[pa.Table]:
    for piece in pieces:
        table = _table(piece)
        yield pa.Table.from_arrays(
            [
                as_type(table[f.name].combine_chunks(), f.type)
                if f.name in table.column_names
                else pa.nulls(len(table), f.type)
                for f in schema
            ],
            schema=schema,
        )
