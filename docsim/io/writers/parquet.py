"""Parquet files whose row groups are compressed side by side.

Arrow compresses a column on one thread, which took a third of a whole run. So each row group is
written as a file of its own, and the files are spliced: bodies in a row, then one joint footer.
"""

from collections.abc import Iterable, Mapping
from typing import IO

import pyarrow as pa
import pyarrow.parquet as parquet

from docsim.core.resources import ordered_map, thread_count
from docsim.io.arrow import for_parquet, parquet_schema

_MAGIC = b"PAR1"
_MAX_THREADS = 4

# Paths of Thrift field numbers from FileMetaData (see parquet.thrift): a row group's ordinal, and
# the file offsets of a row group, a column chunk, and its data and dictionary pages.
_ORDINAL = (4, 7)
_OFFSETS = [(4, 5), (4, 1, 2), (4, 1, 3, 9), (4, 1, 3, 11)]
# The types of Thrift's compact protocol that Parquet uses.
_TRUE, _FALSE, _BYTE, _I16, _I32, _I64, _DOUBLE, _BINARY, _LIST, _STRUCT = *range(1, 10), 12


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
    """Copies a Thrift structure, adding to the integers at some paths."""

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
