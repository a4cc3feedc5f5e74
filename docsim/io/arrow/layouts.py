"""Arrow layouts that need care: views, dictionaries and runs.

A slice of one of them keeps all the values of the whole, and a writer would store them all again.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.io.arrow.values import as_type, is_string_type, number_array, numbers_of

_LARGE_DICTIONARY = 1 << 20  # bytes; a smaller one keeps its unused categories


def plain_array(array: pa.Array) -> pa.Array:
    """The array without views, dictionary or runs, and with strings as `large_string`."""
    if pa.types.is_dictionary(array.type):
        return plain_array(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        rows = array.offset + np.arange(len(array))
        runs = np.searchsorted(numbers_of(array.run_ends), rows, side="right")
        return plain_array(array.values).take(number_array(runs))
    if isinstance(array, pa.ExtensionArray) and pa.types.is_nested(array.storage.type):
        return plain_array(array.storage)  # such as a tensor
    if is_string_type(array.type):
        return as_type(array, pa.large_string())
    return _cast(array, _changed(array.type, _without_view))  # Arrow cannot take from views


def byte_size(values: pa.Array | pa.RecordBatch | pa.Table) -> int:
    """The bytes that these rows refer to, which for a slice are fewer than its buffers hold."""
    try:
        return int(values.nbytes)
    except pa.ArrowTypeError:  # pyarrow before 24 cannot measure views
        if isinstance(values, pa.Array | pa.ChunkedArray):
            chunks = getattr(values, "chunks", [values])
            return sum(plain_array(leaf).nbytes for chunk in chunks for leaf in leaves(chunk))
        return sum(map(byte_size, values.columns))


def plain_size(batch: pa.RecordBatch) -> int:
    """About the bytes of these rows, with each use of a dictionary's value counted."""
    size = 0
    for column in batch.columns:
        if not any(map(pa.types.is_dictionary, leaf_types(column.type))):
            size += byte_size(column)
            continue
        for leaf in leaves(column):
            if pa.types.is_dictionary(leaf.type) and len(leaf.dictionary):
                used = value_sizes(leaf.dictionary).take(numbers_of(leaf.indices), mode="clip")
                size += leaf.indices.nbytes + int(used.sum())
            else:
                size += byte_size(leaf)
    return size


def value_sizes(array: pa.Array) -> Array:
    """The bytes of each string; of other values, their average."""
    is_large = array.type in (pa.large_string(), pa.large_binary())
    if not len(array) or not (is_large or array.type in (pa.string(), pa.binary())):
        return np.full(len(array), byte_size(array) // max(1, len(array)))
    count = array.offset + len(array) + 1
    offsets = np.frombuffer(array.buffers()[1], np.int64 if is_large else np.int32, count)
    return np.diff(offsets[array.offset :])


def leaf_types(type: pa.DataType) -> Iterator[pa.DataType]:
    """What a type holds at the bottom of its structs and lists, in Parquet's order of columns."""
    type = getattr(type, "storage_type", type)
    if not type.num_fields:
        yield type
    for index in range(type.num_fields):
        yield from leaf_types(type.field(index).type)


def leaves(array: pa.Array) -> Iterator[pa.Array]:
    """The values at the bottom of an array's structs and lists."""
    array = getattr(array, "storage", array)
    if pa.types.is_struct(array.type):
        for index in range(array.type.num_fields):
            yield from leaves(array.field(index))
    elif isinstance(array, pa.ListArray | pa.LargeListArray) and len(array):
        start, stop = array.offsets[0].as_py(), array.offsets[-1].as_py()
        yield from leaves(array.values.slice(start, stop - start))
    elif isinstance(array, pa.FixedSizeListArray):
        yield from leaves(array.flatten())
    else:
        yield array


def compacted(table: pa.Table) -> pa.Table:
    """The table in one chunk, whose views hold the bytes of these rows only."""
    plain = pa.schema(
        [field.with_type(_changed(field.type, _without_view)) for field in table.schema]
    )
    return _cast_table(_cast_table(table, plain).combine_chunks(), table.schema)


def parquet_schema(schema: pa.Schema) -> pa.Schema:
    """The nearest schema that Parquet takes. It has no runs, and no views within other types."""

    def storable(type: pa.DataType) -> pa.DataType:
        if pa.types.is_run_end_encoded(type):
            return _changed(type.value_type, storable)
        if pa.types.is_dictionary(type):
            return pa.dictionary(type.index_type, _without_view(type.value_type), type.ordered)
        return type

    def of_column(type: pa.DataType) -> pa.DataType:
        type = _changed(type, storable)
        return _changed(type, _without_view) if pa.types.is_nested(type) else type

    fields = [field.with_type(of_column(field.type)) for field in schema]
    return pa.schema(fields, schema.metadata)


def for_parquet(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table as one row group of a `parquet_schema`."""

    def storable(column: pa.ChunkedArray) -> Any:
        if pa.types.is_run_end_encoded(column.type):
            return pa.chunked_array(list(map(plain_array, column.chunks)))
        if not pa.types.is_dictionary(column.type):
            return column
        may_trim = not column.type.ordered
        for values in (chunk.dictionary for chunk in column.chunks):
            is_large = len(values) > len(column) and byte_size(values) > _LARGE_DICTIONARY
            if values.null_count or (is_large and may_trim):
                return _trimmed(column.combine_chunks())
        return column

    columns = list(map(storable, table.columns))
    return _cast_table(pa.Table.from_arrays(columns, table.column_names), schema)


def narrow_dictionaries(table: pa.Table) -> list[pa.Array]:
    """Those of a block whose indices may be too small to number another block's values, too."""
    return [
        column.chunk(0).dictionary
        for column in table.columns
        if pa.types.is_dictionary(column.type) and column.type.index_type.bit_width < 32
    ]


def _trimmed(array: pa.DictionaryArray) -> pa.DictionaryArray:
    """With only the values in use, in their order, and with no null among them."""
    import pyarrow.compute

    values, used = plain_array(array.dictionary), array.indices.unique().drop_null().sort()
    used = used.filter(values.take(used).is_valid())
    indices = pyarrow.compute.index_in(array.indices, used).cast(array.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, values.take(used), ordered=array.type.ordered)


def _without_view(type: pa.DataType) -> pa.DataType:
    if type == pa.string_view():
        return pa.large_string()
    return pa.large_binary() if type == pa.binary_view() else type


def _changed(type: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """The type with a change made to it, or to what its lists, maps and structs hold."""

    def changed(field: pa.Field) -> pa.Field:
        return field.with_type(_changed(field.type, change))

    if pa.types.is_struct(type):
        return pa.struct(list(map(changed, type)))
    if pa.types.is_map(type):
        return pa.map_(changed(type.key_field), changed(type.item_field), type.keys_sorted)
    if pa.types.is_large_list(type):
        return pa.large_list(changed(type.value_field))
    if pa.types.is_list(type) or pa.types.is_fixed_size_list(type):
        return pa.list_(changed(type.value_field), getattr(type, "list_size", -1))
    return change(type)


def _cast(array: Any, type: pa.DataType) -> Any:
    return array if array.type == type else array.cast(type)  # a cast imports pyarrow.compute


def _cast_table(table: pa.Table, schema: pa.Schema) -> pa.Table:
    return pa.Table.from_arrays(list(map(_cast, table.columns, schema.types)), schema=schema)
