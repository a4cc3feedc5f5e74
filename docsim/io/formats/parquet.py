"""Parquet files, read in bounded memory and written on several threads.

A value that repeats is stored once, so a row group of a few kB can decode to gigabytes. Reading
therefore first estimates how many rows are safe to decode at a time.

Arrow compresses a column on one thread, which took a third of a whole run. So each row group is
written as a file of its own, and the files are spliced: their bodies in a row, then one footer.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as parquet

from docsim.core.resources import ordered_map, thread_count
from docsim.io.arrow import (
    byte_size,
    for_parquet,
    leaf_types,
    leaves,
    narrow_dictionaries,
    parquet_schema,
    value_sizes,
)
from docsim.io.formats.arrow import TableSource, open_columnar, rows_in_a_block
from docsim.io.formats.conversion import conformed_tables
from docsim.io.formats.source import Opening, Records, Source, ranges_of_size
from docsim.io.shards import Kept
from docsim.io.storage.files import BLOCK_SIZE, File

_MAX_DECODED = 8 * BLOCK_SIZE  # for each column, if every row had its longest value
_ROWS_OF_UNKNOWN_SIZE = 256
_PROBED_ROWS = 32
_MAGIC = b"PAR1"
_MAX_THREADS = 4
_ROW_GROUP_BYTES = 16 << 20
_CODECS = {"ZSTD": "zstd", "GZIP": "gzip", "UNCOMPRESSED": "none"}
# Paths of Thrift field numbers from FileMetaData (see parquet.thrift): a row group's ordinal, and
# the file offsets of a row group, a column chunk, and its data and dictionary pages.
_ORDINAL = (4, 7)
_OFFSETS = [(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 11)]
# The types of Thrift's compact protocol that Parquet uses.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _STRUCT = *range(1, 10), 12


class ParquetFile(TableSource):
    """A Parquet file, or a range of its row groups."""

    file: File
    format = "parquet"

    def __init__(self, opening: Opening) -> None:
        self.file = file = opening.file
        self.max_record_size = opening.settings.max_record_size
        with open_columnar(file, "Parquet") as stream:
            reader = _parquet_reader(stream)
            super().__init__(file.name, reader.schema_arrow)
            groups = [reader.metadata.row_group(n) for n in range(reader.num_row_groups)]
            self._rows = [group.num_rows for group in groups]
            self._bytes = [group.total_byte_size for group in groups]
            if groups and groups[0].num_columns:
                self.codec = groups[0].column(0).compression
        self._groups = range(len(groups))
        self._size_of_row = (super().size or 0) / max(1, sum(self._rows))

    @property
    def size(self) -> int:
        return round(self._size_of_row * sum(self._rows[group] for group in self._groups))

    def batches(self, rows: int | None = None) -> Iterator[pa.RecordBatch]:
        with open_columnar(self.file, "Parquet") as stream:
            reader = _parquet_reader(stream)
            for group in filter(self._rows.__getitem__, self._groups):
                step = rows or min(rows_in_a_block(self._rows[group], self._bytes[group]), 16384)
                safe = _safe_row_count(reader, stream, group, step)
                batches = reader.iter_batches(safe, [group], use_threads=False)
                yield from batches if safe == step else _joined_batches(batches, step)

    def blocks(self) -> Iterator[Records]:
        first = 1 + sum(self._rows[: self._groups.start])
        return self.numbered(self.batches(), first, self._size_of_row)

    def split(self, size: int) -> Sequence[Source]:
        parts = []
        for start, stop in ranges_of_size([self._bytes[group] for group in self._groups], size):
            parts.append(copy.copy(self))
            parts[-1]._groups = self._groups[start:stop]
        return parts or [self]


open_source = ParquetFile


def _parquet_reader(stream: Any) -> Any:
    return parquet.ParquetFile(
        stream,
        buffer_size=1 << 20,  # so that a row group of any size is read a little at a time
        pre_buffer=False,
        page_checksum_verification=True,
        # In Arrow's default, nanoseconds, Spark's times wrap around after the year 2262.
        coerce_int96_timestamp_unit="us",
    )


def _safe_row_count(reader: Any, stream: Any, group: int, rows: int) -> int:
    """Return how many rows of a group to decode at a time: `rows`, or fewer for long repeats."""
    facts = reader.metadata.row_group(group)
    types = [leaf for field in reader.schema_arrow for leaf in leaf_types(field.type)]
    for index, type in zip(range(facts.num_columns), types, strict=False):
        column = facts.column(index)
        if column.physical_type != "BYTE_ARRAY" or pa.types.is_dictionary(type):
            continue  # these stay small in memory too
        values_in_a_row = max(1, column.num_values // facts.num_rows)
        if rows * values_in_a_row * column.total_uncompressed_size <= _MAX_DECODED:
            continue
        if "DELTA_BYTE_ARRAY" in column.encodings:  # each value may repeat the one before
            rows = min(rows, _ROWS_OF_UNKNOWN_SIZE)
        if any("DICTIONARY" in encoding for encoding in column.encodings):
            longest = _longest_in_dictionary(reader, stream, group, index)
            rows = min(rows, _MAX_DECODED // max(1, values_in_a_row * longest))
    return max(1, rows)


def _joined_batches(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Join batches that turn out to be small, up to `rows` rows."""
    held: list[pa.RecordBatch] = []
    count = size = 0
    for batch in batches:
        held.append(batch)
        count, size = count + len(batch), size + byte_size(batch)
        if count >= rows or 4 * size >= BLOCK_SIZE:
            yield pa.concat_batches(held) if len(held) > 1 else batch
            held, count, size = [], 0, 0
    if held:
        yield pa.concat_batches(held)


def _longest_in_dictionary(reader: Any, stream: Any, group: int, index: int) -> int:
    """Return the size of the longest value in a column chunk's dictionary.

    When a column is read as a dictionary, its first rows come with all the dictionary's values.
    """
    probe = parquet.ParquetReader()
    probe.open(
        stream,
        metadata=reader.metadata,
        read_dictionary=[index],
        buffer_size=1 << 16,
        pre_buffer=False,
    )
    # The reading itself will report any damage.
    with suppress(pa.ArrowInvalid):
        for batch in probe.iter_batches(_PROBED_ROWS, [group], [index], use_threads=False):
            for leaf in leaves(batch.column(0)):
                if pa.types.is_dictionary(leaf.type) and len(leaf.dictionary):
                    return int(value_sizes(leaf.dictionary).max())
    return 0


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    """Convert kept records to typed columns, and write them with the first input's codec."""
    compression = _CODECS.get(kept.sources[0].codec or "", "snappy")
    with conformed_tables(kept) as (schema, tables):
        write_parquet(file, schema, _row_groups(tables), compression, kept.threads)


def write_tables(
    file: IO[bytes], format: str, schema: pa.Schema, tables: Iterable[pa.Table]
) -> None:
    write_parquet(file, schema, _row_groups(tables), "snappy", 1)


def _row_groups(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Join small tables into row groups of about `_ROW_GROUP_BYTES`."""
    held: list[pa.Table] = []
    held_size = 0
    for table in filter(len, tables):
        # A reader numbers the values of a whole group, and fails if the index type cannot.
        if held and narrow_dictionaries(table) != narrow_dictionaries(held[0]):
            yield pa.concat_tables(held)
            held, held_size = [], 0
        held.append(table)
        held_size += table.get_total_buffer_size()
        if held_size >= _ROW_GROUP_BYTES:
            yield pa.concat_tables(held)
            held, held_size = [], 0
    if held:
        yield pa.concat_tables(held)


def write_parquet(
    file: IO[bytes],
    schema: pa.Schema,
    groups: Iterable[pa.Table],
    compression: str,
    threads: int | None,
) -> None:
    """Write one row group for each table, none of which is empty."""
    schema = parquet_schema(schema)

    def encode(table: pa.Table | None) -> memoryview:
        sink = pa.BufferOutputStream()
        with parquet.ParquetWriter(
            sink, schema, compression=compression, write_page_index=False
        ) as writer:
            if table is not None:
                writer.write_table(for_parquet(table, schema), row_group_size=len(table))
        return memoryview(sink.getvalue()).cast("B")

    file.write(_MAGIC)
    joint, shift = parquet.read_metadata(pa.BufferReader(encode(None))), 0
    for part in ordered_map(encode, groups, min(thread_count(threads), _MAX_THREADS)):
        footer_start = len(part) - 8 - int.from_bytes(part[-8:-4], "little")
        file.write(part[len(_MAGIC) : footer_start])
        changes = {_ORDINAL: joint.num_row_groups, **dict.fromkeys(_OFFSETS, shift)}
        footer = _Footer(bytes(part[footer_start:-8]), changes).changed()
        alone = _MAGIC + footer + len(footer).to_bytes(4, "little") + _MAGIC
        joint.append_row_groups(parquet.read_metadata(pa.BufferReader(alone)))
        shift += footer_start - len(_MAGIC)
    sink = pa.BufferOutputStream()
    joint.write_metadata_file(sink)
    file.write(sink.getvalue()[len(_MAGIC) :])


class _Footer:
    """A copier of a Thrift structure, which adds `changes` to the integers at their paths."""

    def __init__(self, source: bytes, changes: Mapping[tuple[int, ...], int]) -> None:
        self._source, self._changes = source, changes
        self._at, self._copy = 0, bytearray()

    def changed(self) -> bytes:
        self._value(_STRUCT, ())
        return bytes(self._copy)

    def _value(self, kind: int, path: tuple[int, ...]) -> None:
        if kind == _STRUCT:
            field = 0
            while header := self._take(1)[0]:
                field = field + (header >> 4) if header >> 4 else self._number() >> 1
                if header & 15 not in (_TRUE, _FALSE):  # whose value is in the header
                    self._value(header & 15, (*path, field))
        elif kind == _LIST:
            header = self._take(1)[0]
            for _ in range(self._number() if header >> 4 == 15 else header >> 4):
                self._value(header & 15, path)
        elif kind == _BINARY:
            self._take(self._number())
        elif kind in (_I16, _I32, _I64):
            # Signed numbers are stored doubled. An offset of zero means that there is none.
            self._number(2 * self._changes.get(path, 0), keep_zero=path != _ORDINAL)
        else:
            self._take({_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}[kind])

    def _take(self, size: int) -> bytes:
        taken = self._source[self._at : self._at + size]
        self._copy += taken
        self._at += size
        return taken

    def _number(self, change: int = 0, *, keep_zero: bool = False) -> int:
        """Copy a varint with `change` added, and return its original value."""
        number, bits, byte = 0, 0, 0x80
        while byte & 0x80:
            byte = self._source[self._at]
            number, bits, self._at = number | (byte & 0x7F) << bits, bits + 7, self._at + 1
        rest = 0 if keep_zero and not number else number + change
        while rest > 0x7F:
            self._copy.append(rest & 0x7F | 0x80)
            rest >>= 7
        self._copy.append(rest)
        return number
