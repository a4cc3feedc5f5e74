"""Arrow arrays: converting them to and from Python values, and between types and layouts.

`pa.array` imports pandas and a cast imports `pyarrow.compute`, so both are last resorts. Views,
dictionaries and runs need care: a slice of one keeps all the values of the whole array, and a
writer would store them all again.
"""

import datetime
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, strings_from_list, validity
from docsim.core.lazy import lazy_pattern
from docsim.errors import DataError

_DECIMAL_COMMA = lazy_pattern(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = lazy_pattern(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_NOT_AVAILABLE = frozenset(["", "na", "n/a", "#n/a", "null", "none"])
_LARGE_DICTIONARY = 1 << 20  # in bytes; a smaller dictionary keeps its unused categories


def number_array(numbers: Array, present: Array | None = None) -> pa.Array:
    """Wrap NumPy numbers or booleans as an Arrow array, with null where `present` is false."""
    if numbers.dtype == bool:
        data = np.packbits(numbers, bitorder="little")
    else:
        data = np.ascontiguousarray(numbers)
    buffers = [None if present is None else validity(present), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def string_array(data: Array | bytes, offsets: Array, present: Array) -> pa.Array:
    """Wrap UTF-8 bytes and int64 offsets as `large_string`, with null where `present` is false."""
    buffers = [validity(present), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(present), buffers)


def struct_lists(sizes: Array, fields: dict[str, pa.Array]) -> pa.Array:
    """Build an array of lists of structs, from the lists' sizes and the flattened fields."""
    items = pa.StructArray.from_arrays(list(fields.values()), list(fields))
    return pa.LargeListArray.from_arrays(number_array(offsets_from_sizes(sizes)), items)


def array_from_values(values: Sequence[Any]) -> pa.Array:
    """Build an array of the values' own type. Values that share no type become text."""
    kinds = set(map(type, values)) - {type(None)}
    if not kinds:
        return pa.nulls(len(values))
    if kinds == {str}:
        return strings_from_list(values)
    if kinds in ({bool}, {int}, {float}, {int, float}):
        filled = [0 if value is None else value for value in values]
        if (dtype := _exact_type(filled, kinds)) is not None:
            present = np.array([value is not None for value in values], bool)
            return number_array(np.array(filled, dtype), present)
    elif bool not in kinds and not any(issubclass(kind, str) for kind in kinds):
        # Arrow would truncate a datetime to a date if a date comes first in the column.
        if kinds == {datetime.date, datetime.datetime}:
            values = [_as_time(value) for value in values]
        try:
            array = pa.array(values)
            if isinstance(array, pa.Array) and "struct<>" not in str(array.type):  # not in Parquet
                return array
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            pass
    return array_of_texts(values)


def _exact_type(numbers: list[Any], kinds: set[type]) -> type | None:
    """Return a NumPy type that holds all the numbers exactly, or `None`."""
    if int not in kinds:
        return np.bool_ if bool in kinds else np.float64
    if float in kinds:
        exact = all(abs(number) <= 2**53 for number in numbers if type(number) is int)
        return np.float64 if exact else None
    low, high = min(numbers), max(numbers)
    if low >= -(2**63) and high < 2**63:
        return np.int64
    return np.uint64 if low >= 0 and high < 2**64 else None


def array_of_texts(values: Iterable[Any]) -> pa.Array:
    """Build a `large_string` array of each value's `as_text`, with null where it is missing."""
    return strings_from_list(None if is_missing(value) else as_text(value) for value in values)


def python_values(array: pa.Array | pa.ChunkedArray) -> list[Any]:
    """Convert an array to a list. Times that Python cannot hold (nanoseconds, year 0) are text."""
    try:
        values: list[Any] = array.to_pylist()
    except (OverflowError, ValueError) as error:
        if not pa.types.is_temporal(array.type):
            raise DataError(
                f"A column of type {array.type} has a value that cannot be converted ({error}). "
                "Parquet and Arrow outputs take it as it is."
            ) from error
        values = array.cast(pa.large_string()).to_pylist()
    return values


def is_missing(value: Any) -> bool:
    """Whether a value is `None`, NaN, or pandas' `NA` or `NaT`."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def are_strings(values: Any) -> bool:
    """Whether `values` is a list of plain strings, with at least one."""
    return isinstance(values, list) and set(map(type, values)) == {str}


def as_text(value: Any) -> str:
    """Format a value as it would stand in a CSV cell."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | list | tuple | dict):
        return json.dumps(value, ensure_ascii=False, default=as_text)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value)


def is_string_type(type: pa.DataType) -> bool:
    return type in (pa.string(), pa.large_string(), pa.string_view())


def type_in_words(type: pa.DataType) -> str:
    """Describe a column's type in plain words, for a message."""
    kinds = {
        "text": is_string_type,
        "true or false": pa.types.is_boolean,
        "whole numbers": pa.types.is_integer,
        "decimal numbers": lambda type: pa.types.is_floating(type) or pa.types.is_decimal(type),
        "dates": pa.types.is_date,
        "times": pa.types.is_temporal,
        "lists or objects": pa.types.is_nested,
    }
    return next((words for words, is_kind in kinds.items() if is_kind(type)), "other values")


def common_type(types: Iterable[pa.DataType]) -> pa.DataType:
    """Return a type that holds values of all these types, or `large_string` if no other does."""
    schemas = [pa.schema([("value", type)]) for type in dict.fromkeys(types)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowException, ValueError):
        return pa.large_string()


def as_type(array: pa.Array, type: pa.DataType) -> pa.Array:
    """Cast an array to a type from `common_type`. Raises `ArrowInvalid` if a value would change."""
    if array.type == type:
        return array
    if array.null_count == len(array):
        return pa.nulls(len(array), type)
    if type == pa.large_string() and not is_string_type(array.type):
        return array_of_texts(python_values(array))
    if type == pa.large_string() and array.type == pa.string():  # a cast imports pyarrow.compute
        present, offsets, data = array.buffers()
        wide = np.frombuffer(offsets, np.int32, array.offset + len(array) + 1).astype(np.int64)
        buffers = [present, pa.py_buffer(wide), data]
        return pa.Array.from_buffers(type, len(array), buffers, offset=array.offset)
    return array.cast(type)


def join_arrays(parts: Sequence[pa.Array]) -> pa.Array:
    """Concatenate the batches of one column, whose types may differ."""
    if not parts:
        return pa.nulls(0, pa.large_string())
    try:
        type = common_type(part.type for part in parts)
        return pa.concat_arrays([as_type(part, type) for part in parts])
    except pa.ArrowException:
        return array_from_values([value for part in parts for value in python_values(part)])


def filter_table(table: Any, keep: Array) -> Any:
    """Return the rows of an Arrow array, batch or table at which the mask `keep` is true."""
    try:
        return table.filter(number_array(np.asarray(keep, bool)))
    except pa.ArrowNotImplementedError:  # string views, which Polars writes
        runs = kept_runs(table, keep)
        if isinstance(table, pa.ChunkedArray):
            return pa.chunked_array([chunk for run in runs for chunk in run.chunks], table.type)
        if isinstance(table, pa.Array):
            return pa.concat_arrays(runs)
        return (pa.concat_tables if isinstance(table, pa.Table) else pa.concat_batches)(runs)


def kept_runs(table: Any, keep: Array) -> list[Any]:
    """Return a slice for each run of kept rows, or one empty slice if none is kept."""
    edges = np.flatnonzero(np.diff(keep, prepend=False, append=False)).reshape(-1, 2)
    return [table[start:stop] for start, stop in edges.tolist()] or [table[:0]]


def numbers_of(array: pa.Array) -> Array:
    """View an array of numbers in NumPy, without a copy. The values at nulls are arbitrary."""
    # On older pyarrow, `to_pandas_dtype` imports pandas, which ids and offsets must not wait for.
    is_integer = pa.types.is_integer(array.type)
    dtype = np.dtype(str(array.type) if is_integer else array.type.to_pandas_dtype())
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_numbers(array: pa.Array, column_name: str | None) -> Array:
    """Convert a column to float64, NaN where missing. Text is parsed, and times become seconds."""
    is_number = pa.types.is_integer(array.type) or pa.types.is_floating(array.type)
    if is_number and not array.null_count:
        return numbers_of(array).astype(np.float64)
    numbers, values = np.empty(len(array)), python_values(array)
    has_commas = any(isinstance(it, str) and _DECIMAL_COMMA.fullmatch(it.strip()) for it in values)
    for row, value in enumerate(values):
        try:
            numbers[row] = _as_number(value, has_commas)
        except (TypeError, ValueError, OverflowError):
            column = "the label column" if column_name is None else f"column {column_name!r}"
            raise DataError(
                f"{column} must hold numbers such as 1234.5, or dates such as "
                f"2031-02-03, but has {as_text(value)[:40]!r}."
            ) from None
    return numbers


def _as_number(value: Any, among_commas: bool) -> float:
    if isinstance(value, str):
        value = value.strip()
        if value.lower() in _NOT_AVAILABLE:
            return math.nan
        # 1,234 is a thousand in one country and one in the next, and so is 1.234 beside 12,5.
        if among_commas and _THOUSANDS.fullmatch(value):
            raise ValueError(value)
        if _DECIMAL_COMMA.fullmatch(value):
            value = value.replace(",", ".")
        try:
            return float(value)
        except ValueError:
            value = datetime.datetime.fromisoformat(value)
    if isinstance(value, datetime.date):
        time = _as_time(value)
        return float(time.replace(tzinfo=time.tzinfo or datetime.UTC).timestamp())
    return math.nan if value is None else float(value)


def _as_time(value: Any) -> Any:
    is_date = type(value) is datetime.date
    return datetime.datetime.combine(value, datetime.time()) if is_date else value


def plain_array(array: pa.Array) -> pa.Array:
    """Decode an array's views, dictionary or runs, and return strings as `large_string`."""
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
    return _cast(array, _map_type(array.type, _without_view))  # Arrow cannot take from views


def byte_size(values: pa.Array | pa.RecordBatch | pa.Table) -> int:
    """Return the bytes that these rows refer to. For a slice, its buffers hold more."""
    try:
        return int(values.nbytes)
    except pa.ArrowTypeError:  # pyarrow before 24 cannot measure views
        if isinstance(values, pa.Array | pa.ChunkedArray):
            chunks = getattr(values, "chunks", [values])
            return sum(plain_array(leaf).nbytes for chunk in chunks for leaf in leaves(chunk))
        return sum(map(byte_size, values.columns))


def plain_size(batch: pa.RecordBatch) -> int:
    """Estimate the bytes of these rows, counting each use of a dictionary's value."""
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
    """Return the byte size of each string. Values of other types get their average size."""
    is_large = array.type in (pa.large_string(), pa.large_binary())
    if not len(array) or not (is_large or array.type in (pa.string(), pa.binary())):
        return np.full(len(array), byte_size(array) // max(1, len(array)))
    count = array.offset + len(array) + 1
    offsets = np.frombuffer(array.buffers()[1], np.int64 if is_large else np.int32, count)
    return np.diff(offsets[array.offset :])


def leaf_types(type: pa.DataType) -> Iterator[pa.DataType]:
    """Yield the innermost types of a type's structs and lists, in Parquet's order of columns."""
    type = getattr(type, "storage_type", type)
    if not type.num_fields:
        yield type
    for index in range(type.num_fields):
        yield from leaf_types(type.field(index).type)


def leaves(array: pa.Array) -> Iterator[pa.Array]:
    """Yield the innermost arrays of an array's structs and lists."""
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
    """Return a table in one chunk, whose views hold the bytes of its own rows only."""
    plain = pa.schema(
        [field.with_type(_map_type(field.type, _without_view)) for field in table.schema]
    )
    return _cast_table(_cast_table(table, plain).combine_chunks(), table.schema)


def parquet_schema(schema: pa.Schema) -> pa.Schema:
    """Return the nearest schema that Parquet can store: with no runs, and no nested views."""

    def storable(type: pa.DataType) -> pa.DataType:
        if pa.types.is_run_end_encoded(type):
            return _map_type(type.value_type, storable)
        if pa.types.is_dictionary(type):
            return pa.dictionary(type.index_type, _without_view(type.value_type), type.ordered)
        return type

    def of_column(type: pa.DataType) -> pa.DataType:
        type = _map_type(type, storable)
        return _map_type(type, _without_view) if pa.types.is_nested(type) else type

    fields = [field.with_type(of_column(field.type)) for field in schema]
    return pa.schema(fields, schema.metadata)


def for_parquet(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Convert a table to a `parquet_schema`, to be written as one row group."""

    def storable(column: pa.ChunkedArray) -> Any:
        if pa.types.is_run_end_encoded(column.type):
            return pa.chunked_array(list(map(plain_array, column.chunks)))
        if not pa.types.is_dictionary(column.type):
            return column
        may_trim = not column.type.ordered
        for values in (chunk.dictionary for chunk in column.chunks):
            is_large = len(values) > len(column) and byte_size(values) > _LARGE_DICTIONARY
            if values.null_count or (is_large and may_trim):
                return _trimmed_dictionary(column.combine_chunks())
        return column

    columns = list(map(storable, table.columns))
    return _cast_table(pa.Table.from_arrays(columns, table.column_names), schema)


def narrow_dictionaries(table: pa.Table) -> list[pa.Array]:
    """Return the dictionaries whose index type may overflow if another block's values are added."""
    return [
        column.chunk(0).dictionary
        for column in table.columns
        if pa.types.is_dictionary(column.type) and column.type.index_type.bit_width < 32
    ]


def _trimmed_dictionary(array: pa.DictionaryArray) -> pa.DictionaryArray:
    """Drop unused and null values from an array's dictionary, keeping the order of the rest."""
    import pyarrow.compute

    values, used = plain_array(array.dictionary), array.indices.unique().drop_null().sort()
    used = used.filter(values.take(used).is_valid())
    indices = pyarrow.compute.index_in(array.indices, used).cast(array.type.index_type)
    return pa.DictionaryArray.from_arrays(indices, values.take(used), ordered=array.type.ordered)


def _without_view(type: pa.DataType) -> pa.DataType:
    """Return the large type that corresponds to a view type. Other types are unchanged."""
    if type == pa.string_view():
        return pa.large_string()
    return pa.large_binary() if type == pa.binary_view() else type


def _map_type(type: pa.DataType, change: Callable[[pa.DataType], pa.DataType]) -> pa.DataType:
    """Apply `change` to a type, or to the innermost types of its lists, maps and structs."""

    def changed(field: pa.Field) -> pa.Field:
        return field.with_type(_map_type(field.type, change))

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
