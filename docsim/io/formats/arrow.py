"""Arrow files, and the records of every input that comes as Arrow tables."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import IO, Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers, strings_from_list
from docsim.errors import DataError, UsageError
from docsim.io.arrow import (
    array_from_values,
    byte_size,
    compacted,
    filter_table,
    kept_runs,
    number_array,
    numbers_of,
    plain_array,
    plain_size,
    python_values,
)
from docsim.io.columns.fields import Field, Sample
from docsim.io.columns.selection import Selection
from docsim.io.formats import values as nested
from docsim.io.formats.conversion import conformed_tables
from docsim.io.formats.cuts import TextCuts, cut_object, is_text_type
from docsim.io.formats.source import (
    SAMPLE_ROWS,
    Opening,
    Parsed,
    Records,
    Source,
    sample_of_rows,
    too_large,
)
from docsim.io.formats.values import NOT_TEXT, texts_at, texts_of_values, values_at
from docsim.io.shards import Kept
from docsim.io.storage.compression import Unclosed
from docsim.io.storage.files import BLOCK_SIZE, File

_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_MAX_SLICES = 2048  # beyond this, copying a block's kept rows is quicker


@dataclass
class TableRecords(Records):
    """Records that are the rows of an Arrow table."""

    source: Source
    contents: pa.Table
    numbers: Array
    size: int

    @property
    def nbytes(self) -> int:
        return byte_size(self.contents)

    def filter(self, keep: Array) -> Self:
        if np.count_nonzero(~keep) * self.contents.num_columns <= _MAX_SLICES:
            kept = pa.concat_tables(kept_runs(self.contents, keep))  # which copies nothing
        else:
            kept = filter_table(self.contents, keep)
        return replace(self, contents=kept, numbers=self.numbers[keep])

    def parse(self, selection: Selection) -> Parsed:
        causes: dict[int, str] = {}
        texts = [
            arrow_text_column(self._column(field[:1]), field, selection.whole, causes)
            for field in selection.texts
        ]
        if limit := self.source.max_record_size:
            sizes = sum(np.diff(string_buffers(column)[1]) for column in texts)
            causes |= dict.fromkeys(np.flatnonzero(sizes > limit).tolist(), too_large(limit))
        others = {field: plain_array(self._column(field)) for field in selection.others}
        for field, column in others.items():
            if column.type == pa.large_string():  # Parquet's reader does not check UTF-8
                others[field] = text_array(column, ".".join(field), causes)
        if causes:
            return self.parse_without(causes, selection)
        return Parsed(self, texts, others)

    def table(self) -> pa.Table:
        return self.contents

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        return trimmed_as_table(self, field, cuts)

    def _column(self, field: Field) -> pa.Array:
        chunks = self.contents.column(field[0])
        column = chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks()
        for depth, key in enumerate(field[1:], 1):
            if not pa.types.is_struct(column.type):
                return array_from_values(values_at(python_values(column), field[depth:]))
            column = column.flatten()[column.type.get_field_index(key)]
        return column


def trimmed_as_table(records: Records, field: Field, cuts: TextCuts) -> Records:
    """Return any records as an Arrow table, with cuts made in its text `field`."""
    table = cut_object(records.table(), field, cuts)
    return TableRecords(records.source, table, records.numbers, records.size)


class TableSource(Source):
    """An input that comes as Arrow record batches."""

    def __init__(
        self, name: str, schema: pa.Schema, batches: Iterable[pa.RecordBatch] = ()
    ) -> None:
        self.name = name
        self._schema = schema
        self._batches = batches
        if len(set(schema.names)) < len(schema.names):
            raise UsageError(f"{name} has columns of the same name: {schema.names}. Rename them.")

    def schema(self) -> pa.Schema:
        return self._schema

    def sample(self) -> Sample | None:
        first = next(filter(len, self.batches(SAMPLE_ROWS)), None)
        sample: dict[Field, Sequence[Any]] = {}
        for position, field in enumerate(self._schema):
            empty = pa.nulls(0, field.type)
            column = empty if first is None else first.column(position).slice(0, SAMPLE_ROWS)
            _add_to_sample(sample, (field.name,), column)
        return sample or None

    def batches(self, rows: int | None = None) -> Iterable[pa.RecordBatch]:
        """Return the record batches. `rows` is a hint of how many rows will be read."""
        return self._batches

    def blocks(self) -> Iterator[Records]:
        return self.numbered(self.batches(), 0, 1)

    def numbered(
        self, batches: Iterable[pa.RecordBatch], first: int, size_of_row: float
    ) -> Iterator[Records]:
        """Slice batches into blocks, with rows numbered from `first`."""
        done = 0
        for batch in batches:
            step = rows_in_a_block(len(batch), plain_size(batch))
            for start in range(0, len(batch), step):
                part = batch.slice(start, step)
                numbers = first + np.arange(done, done + len(part))
                size = round(size_of_row * (done + len(part))) - round(size_of_row * done)
                done += len(part)
                yield TableRecords(self, pa.Table.from_batches([part]), numbers, size)


class ArrowFile(TableSource):
    """Arrow's file format (Feather) or its stream format."""

    file: File
    format = "arrow"

    def __init__(self, opening: Opening) -> None:
        self.file = opening.file
        self.max_record_size = opening.settings.max_record_size
        with self._open() as reader:
            super().__init__(self.file.name, reader.schema)

    def batches(self, rows: int | None = None) -> Iterator[pa.RecordBatch]:
        with self._open() as reader:
            if isinstance(reader, pa.ipc.RecordBatchFileReader):
                reader = map(reader.get_batch, range(reader.num_record_batches))
            for batch in reader:
                batch.validate(full=True)  # offsets come from the file, and kernels trust them
                yield batch

    def blocks(self) -> Iterator[Records]:
        left = self.size or 0
        for records in self.numbered(self.batches(), 1, 0):
            records.size = min(left, records.nbytes)
            left -= records.size
            yield records

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with open_columnar(self.file, "Arrow") as stream:
            is_file = stream.read(6) == b"ARROW1"
            stream.seek(0)
            yield pa.ipc.open_file(stream) if is_file else pa.ipc.open_stream(stream)


open_source = ArrowFile


@contextmanager
def open_columnar(file: File, title: str) -> Iterator[Any]:
    """Open a Parquet or Arrow file for random access, and report Arrow's errors as damage."""
    try:
        with pa.OSFile(file.path) if file.is_plain() else file.seekable() as stream:
            yield stream
    except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
        raise DataError(
            f"{file.name}: cannot be read as {title}; it is cut off or damaged ({error})."
        ) from error


def rows_in_a_block(rows: int, size: int) -> int:
    """Return how many rows make a block, given that `rows` rows take `size` bytes."""
    return max(1, min(rows * BLOCK_SIZE // max(1, size), 1 << 17))


def arrow_text_column(
    array: pa.Array, field: Field, whole: bool, causes: dict[int, str]
) -> pa.Array:
    """Return a text field as a column, given the Arrow values of its first key."""
    if len(field) == 1 and not (whole and pa.types.is_nested(array.type)):
        return text_array(array, field[0], causes)
    return texts_at(ArrowValues(array), field, whole=whole, causes=causes)


class ArrowValues:
    """`Values` over an Arrow array."""

    def __init__(self, array: pa.Array) -> None:
        self._array = array = plain_array(array)
        kind = nested.STRING if array.type == pa.large_string() else nested.SCALAR
        kind = nested.OBJECT if pa.types.is_struct(array.type) else kind
        kind = nested.LIST if _is_list(array.type) else kind
        self.kinds = np.full(len(array), kind, np.int8)
        if array.null_count:
            self.kinds[numbers_of(array.is_null().cast(pa.uint8())) == 1] = nested.MISSING

    def take(self, positions: Array) -> "ArrowValues":
        return ArrowValues(self._array.take(number_array(positions)))

    def children(self, keys: Sequence[str]) -> Iterator["ArrowValues"]:
        positions = map(self._array.type.get_field_index, keys)
        return (ArrowValues(self._array.field(at)) for at in positions if at >= 0)

    def items(self) -> tuple["ArrowValues", Array]:
        sizes = numbers_of(self._array.value_lengths()).astype(np.int64)
        return ArrowValues(self._array.flatten()), sizes

    def texts(self, name: str, causes: dict[int, str]) -> pa.Array:
        return text_array(self._array, name, causes)


def text_array(array: pa.Array, name: str, causes: dict[int, str]) -> pa.Array:
    """Return a column as valid UTF-8 strings, and add to `causes` the rows that are not text."""
    array = plain_array(array)
    if array.type == pa.large_string():
        try:
            array.validate(full=True)
        except pa.ArrowInvalid:
            array = array.cast(pa.large_binary())
        else:
            return array
    if pa.types.is_nested(array.type):
        rows = [row for row, valid in enumerate(array.is_valid().to_pylist()) if valid]
        causes |= dict.fromkeys(rows, NOT_TEXT.format(name))
        return pa.nulls(len(array), pa.large_string())
    return strings_from_list(texts_of_values(python_values(array), name, causes))


def _add_to_sample(sample: dict[Field, Sequence[Any]], field: Field, column: pa.Array) -> None:
    """Add a column to a sample, with the fields of its structs and lists."""
    is_encoded = pa.types.is_dictionary(column.type) or pa.types.is_run_end_encoded(column.type)
    type = column.type.value_type if is_encoded else column.type
    if pa.types.is_struct(column.type):
        for child, values in zip(type, column.flatten(), strict=True):
            _add_to_sample(sample, (*field, child.name), values)
    elif is_text_type(type):
        sample[field] = text_array(column, "", {}).to_pylist()
    elif pa.types.is_integer(column.type) and column.null_count < len(column):
        sample[field] = column.to_pylist()
    elif pa.types.is_timestamp(column.type) and column.null_count < len(column):
        ticks = column.view(pa.int64()).to_pylist()  # to make datetimes would import pandas
        sample[field] = [None if it is None else np.datetime64(it, type.unit) for it in ticks]
    else:
        # It is enough to know that this is not text, and whether it is one value.
        sample[field] = [[0]] if pa.types.is_nested(type) else [0]
        sample |= {inner: [0] for inner in _fields_within(field, type)}
        if _is_list(type) and "string" in str(type):
            with suppress(DataError):  # a value that Python cannot hold
                rows = [{field[-1]: value} for value in python_values(column)]
                sample |= {field[:-1] + at: values for at, values in sample_of_rows(rows).items()}


def _is_list(type: pa.DataType) -> bool:
    return isinstance(type, _LIST_TYPES) and not pa.types.is_map(type)


def _fields_within(field: Field, type: pa.DataType) -> Iterator[Field]:
    """Yield the fields of the structs within a type, at any depth of lists."""
    if _is_list(type):
        yield from _fields_within(field, type.value_type)
    elif pa.types.is_struct(type):
        for child in type:
            if not pa.types.is_struct(child.type):
                yield (*field, child.name)
            yield from _fields_within((*field, child.name), child.type)


def write_records(file: IO[bytes], format: str, kept: Kept) -> None:
    with conformed_tables(kept) as (schema, tables):
        write_tables(file, format, schema, tables)


def write_tables(
    file: IO[bytes], format: str, schema: pa.Schema, tables: Iterable[pa.Table]
) -> None:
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
