"""Python values to Arrow arrays. `pa.array` is the last resort, since it imports pandas."""

import datetime
import json
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list, validity
from docsim.errors import DataError

_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")
_NOT_AVAILABLE = frozenset(["", "na", "n/a", "#n/a", "null", "none"])


def number_array(numbers: Array, present: Array | None = None) -> pa.Array:
    data = (
        np.packbits(numbers, bitorder="little")
        if numbers.dtype == bool
        else np.ascontiguousarray(numbers)
    )
    buffers = [None if present is None else validity(present), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.from_numpy_dtype(numbers.dtype), len(numbers), buffers)


def string_array(data: Array | bytes, offsets: Array, present: Array) -> pa.Array:
    buffers = [validity(present), pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_string(), len(present), buffers)


def array_from_values(values: Sequence[Any]) -> pa.Array:
    """An array of the values' own type; values that share no type become text."""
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
        # Arrow would cut a time down to the date that stands before it in a column.
        if kinds == {datetime.date, datetime.datetime}:
            values = [_as_time(value) for value in values]
        try:
            array = pa.array(values)
            if isinstance(array, pa.Array) and "struct<>" not in str(array.type):  # not in Parquet
                return array
        except (pa.ArrowException, OverflowError, TypeError, ValueError):
            pass
    return array_of_texts(values)


def array_of_texts(values: Iterable[Any]) -> pa.Array:
    """Each value as it would stand in a CSV cell; null where it is missing."""
    return strings_from_list(None if is_missing(value) else as_text(value) for value in values)


def python_values(array: pa.Array | pa.ChunkedArray) -> list[Any]:
    """Like `to_pylist`, but times that Python cannot hold (nanoseconds, the year 0) become text."""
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
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def as_text(value: Any) -> str:
    """A value as it would stand in a CSV cell."""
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
    """What a column of this type holds, for messages."""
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
    """The type that holds values of all these types; text where nothing else does."""
    schemas = [pa.schema([("value", type)]) for type in dict.fromkeys(types)]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowException, ValueError):
        return pa.large_string()


def as_type(array: pa.Array, type: pa.DataType) -> pa.Array:
    """The array in a type from `common_type`. Raises `ArrowInvalid` if a value would change."""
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
    """One column from its batches, whose types may differ."""
    if not parts:
        return pa.nulls(0, pa.large_string())
    try:
        type = common_type(part.type for part in parts)
        return pa.concat_arrays([as_type(part, type) for part in parts])
    except pa.ArrowException:
        return array_from_values([value for part in parts for value in python_values(part)])


def filter_table(table: Any, keep: Array) -> Any:
    """The kept rows of an Arrow array, batch or table."""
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
    """A slice for each run of kept rows; one empty slice if there are none."""
    edges = np.flatnonzero(np.diff(keep, prepend=False, append=False)).reshape(-1, 2)
    return [table[start:stop] for start, stop in edges.tolist()] or [table[:0]]


def numbers_of(array: pa.Array) -> Array:
    """The values of an array of numbers, without a copy; anything stands where one is null."""
    # On older pyarrow, `to_pandas_dtype` imports pandas, which ids and offsets must not wait for.
    is_integer = pa.types.is_integer(array.type)
    dtype = np.dtype(str(array.type) if is_integer else array.type.to_pandas_dtype())
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def as_numbers(array: pa.Array, column_name: str | None) -> Array:
    """A column as float64, NaN where missing. Text is parsed; dates and times count in seconds."""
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


def _exact_type(numbers: list[Any], kinds: set[type]) -> type | None:
    if int not in kinds:
        return np.bool_ if bool in kinds else np.float64
    if float in kinds:
        exact = all(abs(number) <= 2**53 for number in numbers if type(number) is int)
        return np.float64 if exact else None
    low, high = min(numbers), max(numbers)
    if low >= -(2**63) and high < 2**63:
        return np.int64
    return np.uint64 if low >= 0 and high < 2**64 else None
