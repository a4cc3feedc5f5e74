"""Hive partitions: columns whose values are in the names of folders, as in `lang=en/year=2031/`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any, Self, cast

import pyarrow as pa

from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.io.columns.fields import Field, Sample, plain_name
from docsim.io.columns.selection import Selection
from docsim.io.formats.cuts import TextCuts
from docsim.io.formats.source import Outgoing, Parsed, Partition, Piece, Records, Source
from docsim.io.formats.table import WRITABLE_FORMATS

_FORMATS = set(WRITABLE_FORMATS) - {"xlsx", "txt"}


def with_partition(source: Source, partition: Partition) -> Source:
    """Return a source with its partition's columns added, except any that the file has."""
    if source.format not in _FORMATS:
        return source
    sample = source.sample()
    own = {plain_name(field[0]) for field in sample or ()}
    lacking = {name: value for name, value in partition.items() if plain_name(name) not in own}
    return Partitioned(source, lacking) if sample and lacking else source


class Partitioned(Source):
    """A file with its partition columns, each of which has one value."""

    def __init__(self, stored: Source, partition: Partition) -> None:
        self.stored = stored
        self.partition = partition
        self.name, self.format, self.file = stored.name, stored.format, stored.file
        self.has_fixed_columns = stored.has_fixed_columns
        self.codec = stored.codec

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

    def copy_out(self, file: IO[bytes], format: str, outgoing: Outgoing) -> bool:
        """Copy the stored records with the partition as added columns, if all files have those."""
        sources, pieces, added = outgoing
        if any(tuple(source.partition) != tuple(self.partition) for source in sources):
            return False
        schema = pa.schema([*self.columns(0).schema, *(added or [])])

        def widened() -> Iterator[Piece]:
            for records, extra in cast(Iterable[tuple[PartitionedRecords, Any]], pieces):
                columns = records.source.columns(len(records)).columns
                columns += [] if extra is None else extra.columns
                yield records.stored, pa.Table.from_arrays(columns, schema=schema)

        stored = [source.unpartitioned() for source in sources]
        return self.stored.copy_out(file, format, Outgoing(stored, widened(), schema))

    def unpartitioned(self) -> Source:
        return self.stored

    def columns(self, rows: int) -> pa.Table:
        return pa.table({name: pa.repeat(value, rows) for name, value in self.partition.items()})

    def holds(self, field: Field | None) -> bool:
        return field is not None and field[0] in self.partition

    def stored_selection(self, selection: Selection) -> Selection:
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
    """The records of a `Partitioned` file."""

    source: Partitioned
    stored: Records

    def __post_init__(self) -> None:
        self.size, self.numbers = self.stored.size, self.stored.numbers

    @property
    def nbytes(self) -> int:
        return self.stored.nbytes

    def filter(self, keep: Array) -> Self:
        return replace(self, stored=self.stored.filter(keep))

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        return replace(self, stored=self.stored.trimmed(field, cuts))

    def unpartitioned(self) -> Records:
        return self.stored

    def parse(self, selection: Selection) -> Parsed:
        parsed = self.stored.parse(self.source.stored_selection(selection))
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
