"""Hive partitions: columns whose values are in the names of folders, as in `lang=en/year=2031/`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, cast
from urllib.parse import unquote

import pyarrow as pa

from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.io.columns.fields import Field, Sample, plain_name
from docsim.io.columns.selection import Selection
from docsim.io.readers.source import Parsed, Piece, Records, Source
from docsim.io.storage.files import File

Partition = dict[str, pa.Scalar]
"""The value of each partition column for one file."""

_FOLDER = re.compile(r"([^=]+)=(.*)")
_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")  # the second is DuckDB's
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_FORMATS = ("parquet", "arrow", "csv", "tsv", "jsonl", "json")


def find_partitions(files: Sequence[File], from_glob: bool) -> dict[File, Partition]:
    """The partition of each file that has one. A column has one type in all of them."""
    found = {
        file: values
        for file in files
        # A plain file in a folder that happens to be called `run=3` is left as it is.
        if ("=" in file.relative or (from_glob and file.name.endswith(".parquet")))
        and (values := _folder_values(file))
    }
    columns = {}
    for name in dict.fromkeys(name for values in found.values() for name in values):
        texts = [values.get(name) for values in found.values()]
        column = pa.array(texts, pa.string())
        are_integers = all(text is None or _INTEGER.fullmatch(text) for text in texts)
        columns[name] = column.cast(pa.int64()) if are_integers and any(texts) else column
    return {file: {name: columns[name][at] for name in columns} for at, file in enumerate(found)}


def _folder_values(file: File) -> dict[str, str | None]:
    """From the folders of its relative path, and from the partitions right above those."""
    folders = re.split(r"[/\\]", file.name)[:-1]
    start = max(0, len(folders) - file.relative.count("/"))
    while start and _FOLDER.fullmatch(folders[start - 1]):
        start -= 1
    matches = filter(None, map(_FOLDER.fullmatch, folders[start:]))
    return {unquote(it[1]): None if it[2] in _NULLS else unquote(it[2]) for it in matches}


def with_partition(source: Source, partition: Partition) -> Source:
    """A source with the columns of its partition, except those that the file has itself."""
    if source.format not in _FORMATS:
        return source
    sample = source.sample()
    own = {plain_name(field[0]) for field in sample or ()}
    lacking = {name: value for name, value in partition.items() if plain_name(name) not in own}
    return Partitioned(source, lacking) if sample and lacking else source


def as_added_columns(
    sources: Sequence[Source], pieces: Iterable[Piece], added: pa.Schema | None
) -> tuple[list[Source], Iterator[Piece], pa.Schema] | None:
    """The stored records, with their partition as added columns; `None` if the files' differ.

    In this form a line of JSON or CSV can be made longer, and need not be rewritten.
    """
    parts = [source for source in sources if isinstance(source, Partitioned)]
    if len(parts) < len(sources) or len({tuple(part.partition) for part in parts}) > 1:
        return None
    schema = pa.schema([*parts[0].columns(0).schema, *(added or [])])

    def widened() -> Iterator[Piece]:
        for records, extra in cast(Iterable[tuple[PartitionedRecords, Any]], pieces):
            columns = records.source.columns(len(records)).columns
            columns += [] if extra is None else extra.columns
            yield records.stored, pa.Table.from_arrays(columns, schema=schema)

    return [part.stored for part in parts], widened(), schema


class Partitioned(Source):
    """A file with more columns, each of one value."""

    def __init__(self, stored: Source, partition: Partition) -> None:
        self.stored = stored
        self.partition = partition
        self.name, self.format, self.file = stored.name, stored.format, stored.file
        self.has_fixed_columns = stored.has_fixed_columns
        self.codec = getattr(stored, "codec", None)

    @property
    def size(self) -> int | None:
        return self.stored.size

    def sample(self) -> Sample:
        # A number stands for each value, so that no partition is taken for the text.
        return {**(self.stored.sample() or {}), **{(name,): [0] for name in self.partition}}

    def blocks(self) -> Iterator[Records]:
        return (PartitionedRecords(self, records) for records in self.stored.blocks())

    def schema(self) -> pa.Schema | None:
        own = self.stored.schema()
        return None if own is None else pa.schema([*own, *self.columns(0).schema], own.metadata)

    def split(self, size: int) -> Sequence[Source]:
        return [Partitioned(part, self.partition) for part in self.stored.split(size)]

    def place(self, number: int) -> str:
        return self.stored.place(number)

    def columns(self, rows: int) -> pa.Table:
        return pa.table({name: pa.repeat(value, rows) for name, value in self.partition.items()})

    def holds(self, field: Field | None) -> bool:
        return field is not None and field[0] in self.partition

    def stored_part(self, selection: Selection) -> Selection:
        """What a selection asks of the file itself."""
        if any(map(self.holds, selection.texts)):
            raise UsageError(f"{self.name}: a partition cannot be the text. Set another `--text`.")
        return replace(
            selection,
            id=None if self.holds(selection.id) else selection.id,
            label=None if self.holds(selection.label) else selection.label,
            columns={name: f for name, f in selection.columns.items() if not self.holds(f)},
        )


@dataclass
class PartitionedRecords(Records):
    source: Partitioned
    stored: Records

    def __post_init__(self) -> None:
        self.size, self.numbers = self.stored.size, self.stored.numbers

    def __len__(self) -> int:
        return len(self.stored)

    @property
    def nbytes(self) -> int:
        return self.stored.nbytes

    def filter(self, keep: Array) -> Self:
        return replace(self, stored=self.stored.filter(keep))

    def parse(self, selection: Selection) -> Parsed:
        parsed = self.stored.parse(self.source.stored_part(selection))
        for field in filter(self.source.holds, selection.others):
            column = pa.repeat(self.source.partition[field[0]], len(parsed.records))
            is_text = column.type == pa.string()
            parsed.others[field] = column.cast(pa.large_string()) if is_text else column
        return replace(parsed, records=replace(self, stored=parsed.records))

    def table(self) -> pa.Table:
        table, more = self.stored.table(), self.source.columns(len(self))
        for name in more.column_names:
            if name not in table.column_names:
                table = table.append_column(name, more[name])
        return table

    def rows(self) -> list[dict[str, Any]] | None:
        rows = self.stored.rows()
        values = {name: value.as_py() for name, value in self.source.partition.items()}
        if rows is None:
            return None
        return [row | {name: values[name] for name in values if name not in row} for row in rows]
