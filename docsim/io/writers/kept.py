"""The user's records: unchanged where the format stays, converted where it does not."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import IO, Any, TypeVar

import pyarrow as pa

from docsim.core.arrays import without_surrogates
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.arrow import array_of_texts, as_type, common_type
from docsim.io.columns.fields import plain_name
from docsim.io.readers.records.record_files import RecordFile
from docsim.io.readers.source import Piece, Source
from docsim.io.shards import Shard
from docsim.io.storage.formats import RECORD_FORMATS, format_of_name
from docsim.io.storage.pipes import Replay
from docsim.io.writers.tables import json_objects, json_value, row_values, write_json, write_tables

Part = TypeVar("Part")


@dataclass(frozen=True)
class Kept:
    """Records of some inputs, to be written as one file."""

    shards: Sequence[Shard]
    pieces: Iterable[Piece]
    added: pa.Schema | None = None
    endless: bool = False
    """Whether the pieces may never end, so that the first must settle the columns."""
    threads: int | None = 1

    def write(self, file: IO[bytes], format: str) -> None:
        from docsim.io.writers.records import require_writable, write_records
        from docsim.io.writers.verbatim import pass_through

        shards = [shard for shard in self.shards if shard.column_names] or self.shards
        sources = [shard.source for shard in shards]
        if format == "txt":
            format = format_in_txt(sources, added=bool(self.added))
        if format == "txt" and any(shard.selection.citation for shard in shards):
            format = "tsv"  # their composed text is of no use to a reader
        elif format == "fasttext" and self.added:
            format = "tsv"
        if format in RECORD_FORMATS:
            require_writable("The output", format, sources, added=bool(self.added))
        if pass_through(file, format, sources, self.pieces, self.added):
            return
        if format in RECORD_FORMATS:
            write_records(file, format, sources, self.pieces)
        elif format in ("jsonl", "json"):
            write_json(file, format, map(_json_rows, self.pieces))
        elif format == "txt" and not self.added and not _are_tables_in_txt(sources):
            self._write_texts(file)
        elif format == "xlsx":
            self._write_workbook(file)
        else:
            self._write_tables(file, format, getattr(sources[0], "codec", None))

    def _write_tables(self, file: IO[bytes], format: str, codec: str | None) -> None:
        parts = map(_table if format in ("parquet", "arrow") else _table_of_cells, self.pieces)
        with self._with_schema(parts, lambda table: table.schema) as (schema, tables):
            tables = (_conformed(table, schema) for table in tables)
            guard = bool(self.added)
            write_tables(
                file, format, schema, tables, guard=guard, codec=codec, threads=self.threads
            )

    @contextmanager
    def _with_schema(
        self, parts: Iterator[Part], schema_of: Callable[[Part], pa.Schema]
    ) -> Iterator[tuple[pa.Schema, Iterable[Part]]]:
        """The columns of the whole output, and its parts, spooled if they had to be looked at."""
        shards = [shard for shard in self.shards if shard.column_names]
        added = self.added or pa.schema([])
        known = (shard.source.schema() for shard in shards)
        schemas = [pa.schema([*s, *added], s.metadata) for s in known if s is not None]
        with closing(Replay(parts)) as replay:
            if len(schemas) < len(shards):
                schemas = list(map(schema_of, islice(replay, 1 if self.endless else None)))
            replay.recording = False
            if not any(schemas):
                names = [*(shards[0].column_names if shards else ["text"]), *added.names]
                schemas = [_text_schema(names)]
            yield _common_schema(schemas), replay

    def _write_texts(self, file: IO[bytes]) -> None:
        shards = {id(shard.source): shard for shard in self.shards}
        joined = 0
        for records, _ in self.pieces:
            texts = shards[id(records.source)].parse(records).texts[0].to_pylist()
            lines = [re.sub(r"[\r\n]+", " ", text or "") for text in texts]
            joined += sum(line != (text or "") for line, text in zip(lines, texts, strict=True))
            file.write("".join(f"{line}\n" for line in lines).encode())
        if joined:
            warn(
                "A .txt file has one document a line, so line breaks became spaces in "
                f"{joined:,} document{'s' * (joined > 1)}."
            )

    def _write_workbook(self, file: IO[bytes]) -> None:
        from docsim.io.readers.tables.excel import Worksheet
        from docsim.io.writers.workbooks import write_workbook

        source = self.shards[0].source
        parts = (_rows(piece) or _rows_of_table(_table(piece)) for piece in self.pieces)
        with self._with_schema(parts, lambda rows: _text_schema(_names(rows))) as (schema, groups):
            has_header = self.added or not isinstance(source, Worksheet) or source.has_header
            names = schema.names
            cells = (_in_order(row, names) for rows in groups for row in rows)
            title = source.title if isinstance(source, Worksheet) else None
            write_workbook(file, names if has_header else None, cells, title)


def format_in_txt(sources: Sequence[Source], *, added: bool, place: str = "The output") -> str:
    """What an output called `.txt` holds. Records stay records, and `.txt` inputs what they are."""
    from docsim.io.writers.records import shared_format

    formats = {source.format for source in sources}
    if formats & set(RECORD_FORMATS) and added:
        return "tsv"
    if any(isinstance(source, RecordFile) for source in sources):
        if format := shared_format(sources):
            return format
        raise UsageError(
            f"{place}: these inputs hold different kinds of records, which one .txt file cannot. "
            "Write a .csv or .jsonl file, or a folder."
        )
    if formats == {"fasttext"}:
        return "fasttext"
    if "fasttext" not in formats and all(format_of_name(it.name) == "txt" for it in sources):
        return sources[0].format or "txt"
    return "txt"


def _are_tables_in_txt(sources: Sequence[Source]) -> bool:
    """Whether all are `.txt` files and some have columns, which bare texts would lose."""
    are_txt = all(format_of_name(source.name) == "txt" for source in sources)
    return are_txt and any(len(source.sample() or ()) > 1 for source in sources)


def _names(rows: Sequence[dict[str, Any]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _text_schema(names: Sequence[str]) -> pa.Schema:
    return pa.schema([(without_surrogates(str(name)), pa.large_string()) for name in names])


def _rows(piece: Piece) -> list[dict[str, Any]] | None:
    records, extra = piece
    rows = records.rows()
    if rows is None or extra is None:
        return rows
    return [row | more for row, more in zip(rows, extra.to_pylist(), strict=True)]


def _rows_of_table(table: pa.Table) -> list[dict[str, Any]]:
    names = table.column_names
    return [dict(zip(names, values, strict=True)) for values in row_values(table)]


def _json_rows(piece: Piece) -> list[str]:
    rows = _rows(piece)
    return json_objects(_table(piece)) if rows is None else list(map(json_value, rows))


def _table(piece: Piece) -> pa.Table:
    records, extra = piece
    table = records.table()
    if extra is None or not len(records):
        return table
    schema = pa.schema([*table.schema, *extra.schema], table.schema.metadata)
    return pa.Table.from_arrays([*table.columns, *extra.columns], schema=schema)


def _table_of_cells(piece: Piece) -> pa.Table:
    """For CSV, where each value is spelled by itself rather than in a type that fits its column."""
    rows = _rows(piece)
    if rows is None:
        return _table(piece)
    names = _names(rows)
    cells = [array_of_texts(row.get(name) for row in rows) for name in names]
    return pa.Table.from_arrays(cells, schema=_text_schema(names))


def _common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """All the columns. `Text` in one file and `text` in another are the same one."""
    if all(schema == schemas[0] for schema in schemas):
        return schemas[0]
    types: dict[str, list[pa.DataType]] = {}
    for schema in schemas:
        for name, field in zip(_matched(schema.names, list(types)), schema, strict=True):
            types.setdefault(name, []).append(field.type)
    return pa.schema([(name, common_type(found)) for name, found in types.items()])


def _matched(names: Sequence[str], columns: Sequence[str]) -> list[str]:
    """The column that each name stands for; itself if there is none."""
    free = {plain_name(column): column for column in columns if column not in names}
    return [name if name in columns else free.pop(plain_name(name), name) for name in names]


def _in_order(row: dict[str, Any], names: Sequence[str]) -> list[Any]:
    if not row.keys() <= set(names):
        row = dict(zip(_matched(list(row), names), row.values(), strict=True))
        _require_known(list(row), names)
    return [row.get(name) for name in names]


def _require_known(names: Sequence[str], columns: Sequence[str]) -> None:
    if new := [name for name in names if name not in columns]:
        raise DataError(f"Column {new[0]!r} turns up after the header was written. Write JSONL.")


def _conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    if table.schema == schema:
        return table
    table = table.rename_columns(_matched(table.column_names, schema.names))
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
