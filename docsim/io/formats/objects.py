"""Documents that are Python objects: lists, iterators, arrays, frames and Arrow tables."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import PurePath
from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_list
from docsim.core.monitor import warn
from docsim.errors import DataError, UsageError
from docsim.io.arrow import array_from_values, filter_table, plain_array
from docsim.io.columns.conversations import as_chat, holds_turns, require_turns
from docsim.io.columns.fields import LISTS, Field, Sample
from docsim.io.columns.selection import Selection
from docsim.io.formats.arrow import (
    TableSource,
    arrow_text_column,
    rows_in_a_block,
    trimmed_as_table,
)
from docsim.io.formats.cuts import TextCuts, cut_object
from docsim.io.formats.source import (
    SAMPLE_ROWS,
    Parsed,
    Records,
    Source,
    sample_of_rows,
)
from docsim.io.formats.splits import holds_splits, map_splits
from docsim.io.formats.table import format_of_name
from docsim.io.formats.values import (
    columns_of_rows,
    notes_on_rows,
    plain_values,
    text_column,
    texts_of_values,
    values_at,
)
from docsim.io.storage.files import BLOCK_SIZE
from docsim.io.storage.pipes import Replay

_PATH = re.compile(r"\S+\.(jsonl|ndjson|json|csv|tsv|parquet|arrow|xlsx|gz|zst|bz2|xz)|\S+/\*\S*")
_SUFFIX = re.compile(r"\.\w")
_NAME = "the input"
_ROW_OVERHEAD = 32


def sources_of_object(data: Any) -> list[Source]:
    """Return the source of a Python object, or one for each of its splits, named as that."""
    if not holds_splits(data):
        return [source_of_object(data)]
    sources = list(map(source_of_object, data.values()))
    for name, source in zip(data, sources, strict=True):
        source.name = str(name)
    return sources


def source_of_object(data: Any) -> Source:
    """Return the source that reads a Python object, or raise if it cannot hold documents."""
    if isinstance(data, np.ndarray):
        if data.ndim == 2 and data.shape[1] == 1:
            data = data[:, 0]
        if data.ndim != 1:
            raise UsageError(f"An array of documents must have one axis; got shape {data.shape}.")
        if data.dtype.names:
            return Items([dict(zip(data.dtype.names, row, strict=True)) for row in data.tolist()])
        return Items(data.tolist())
    if isinstance(data, Mapping):
        return Items(_rows_of_columns(data))
    name = str(getattr(data, "name", "")) if isinstance(data, io.TextIOBase) else ""
    if format_of_name(name) not in (None, "txt"):
        raise UsageError("An open text file would be read as one document a line. Give its path.")
    if isinstance(data, list | tuple):
        warn_of_paths(data)
    elif source := _source_of_frame(data):
        return source
    if isinstance(data, bytes | bytearray | set | frozenset) or not isinstance(data, Iterable):
        raise UsageError(
            "Documents must be a path, a list or iterator of texts, a frame or a table; "
            f"got {type(data).__name__}."
        )
    return Items(data)


def _rows_of_columns(columns: Mapping[Any, Any]) -> list[dict[str, Any]]:
    sizes = {
        len(column)
        if hasattr(column, "__len__") and not isinstance(column, str | bytes | Mapping)
        else None
        for column in columns.values()
    }
    if None in sizes or len(sizes) > 1:
        raise UsageError(
            'A dictionary must hold columns of one length, such as {"id": [...], "text": [...]}.'
        )
    names = list(map(str, columns))
    return [dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def warn_of_paths(items: Sequence[Any]) -> None:
    if _look_like_paths(items[:5]):
        warn("These strings are taken as texts. To read them as files, give pathlib.Path objects.")


def _look_like_paths(items: Sequence[Any]) -> bool:
    """Return whether one string names a data file, or all look like paths or globs."""
    names = [item for item in items if isinstance(item, str) and len(item) < 250]
    dotted = filter(_SUFFIX.search, names)
    if any(format_of_name(name) and os.path.isfile(name) for name in dotted):  # noqa: PTH113
        return True
    return bool(items) and sum(bool(_PATH.fullmatch(name)) for name in names) == len(items)


def _source_of_frame(data: Any) -> Source | None:
    """Return the source for a frame, series, table or Arrow stream, or None for anything else."""
    if hasattr(data, "iloc") and type(data).__module__.partition(".")[0] != "dask":
        if data.ndim == 2:
            return _PandasFrame(data)
        if data.dtype == object:
            return Items(data.tolist())
        return _PandasFrame(data.to_frame("text").reset_index(drop=True))
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(data, "__arrow_c_stream__") and not hasattr(data, "__len__"):
        reader = pa.RecordBatchReader.from_stream(data)
        replay = Replay(filter(len, reader))
        source = TableSource(_NAME, reader.schema, replay)
        source.replay = replay
        return source
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    elif hasattr(data, "__arrow_c_array__"):
        data = pa.chunked_array([pa.array(data)])
    elif not hasattr(data, "__arrow_c_stream__"):
        return None
    if not isinstance(data, pa.Table):
        try:
            column = pa.chunked_array(data)
        except pa.ArrowInvalid as error:  # such as Polars' Int128
            raise DataError(
                f"{_NAME} has a column type that Arrow lacks ({error}). Cast it, or leave it out."
            ) from None
        is_table = pa.types.is_struct(column.type)
        names = [field.name for field in column.type] if is_table else ["text"]
        data = pa.Table.from_arrays(column.flatten(), names)
    source = TableSource(_NAME, data.schema, data.to_batches())
    source.row_count = len(data)
    return source


class Items(Source):
    """A list or an iterator of texts, of dictionaries, or of conversations."""

    name = _NAME
    unit = "item"
    has_fixed_columns = False

    def __init__(self, items: Iterable[Any]) -> None:
        self.row_count = len(items) if isinstance(items, Sequence | np.ndarray) else None
        self._items = items
        self._are_texts = True
        self._are_turns = False
        self.replay = Replay(in_blocks(items)) if self.row_count is None else None

    def sample(self) -> Sample | None:
        group = next(iter(self.replay or in_blocks(self._items)), [])
        first = next((item for item in group if item is not None), None)
        if hasattr(first, "columns") and not isinstance(first, Mapping):
            raise UsageError(f"Each item of {_NAME} is a table. Join them, as pandas.concat does.")
        if isinstance(first, LISTS):
            self._are_turns = holds_turns(group[:SAMPLE_ROWS])
            if all(isinstance(item, LISTS) for item in group if item is not None):
                require_turns(_NAME, self._are_turns)
            group = self._as_rows(group)
        self._are_texts = not (self._are_turns or isinstance(first, Mapping))
        if not self._are_texts:
            return sample_of_rows([row for row in group[:SAMPLE_ROWS] if isinstance(row, Mapping)])
        return {("text",): []} if group else None

    def blocks(self) -> Iterator[Records]:
        start = 0
        for group in self.replay or in_blocks(self._items):
            numbers = np.arange(start, start + len(group))
            yield PythonRecords(self, self._as_rows(group), numbers, len(group), self._are_texts)
            start += len(group)

    def _as_rows(self, items: list[Any]) -> list[Any]:
        return list(map(as_chat, items)) if self._are_turns else items


@dataclass
class PythonRecords(Records):
    """Records that are Python texts or dictionaries."""

    source: Source
    items: list[Any]
    numbers: Array
    size: int
    are_texts: bool = False

    def filter(self, keep: Array) -> Self:
        return replace(self, items=list(compress(self.items, keep)), numbers=self.numbers[keep])

    def parse(self, selection: Selection) -> Parsed:
        causes: dict[int, str] = {}
        if self.are_texts:
            strings = texts_of_values(self.items, "text", causes)
            if causes:
                return self.parse_without(causes, selection)
            column = strings_from_list(strings)
            return Parsed(self, [column], dict.fromkeys(selection.others, column))
        for row, item in enumerate(self.items):
            if not isinstance(item, dict | Mapping | None):
                causes[row] = "a dictionary is expected, like the rows before it"
        if not causes:
            texts, others, causes = columns_of_rows(
                self.items, selection.texts, selection.others, selection.whole
            )
        if causes:
            return self.parse_without(causes, selection)
        notes = notes_on_rows(self.numbers, self.items, selection)
        return Parsed(self, texts, others, notes=notes)

    def rows(self) -> list[dict[str, Any]]:
        if self.are_texts:
            return [{"text": text} for text in texts_of_values(self.items, "text", {})]
        return [dict(item or {}) for item in self.items]

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        return replace(self, items=cut_object(self.items, field, cuts))


def in_blocks(items: Iterable[Any]) -> Iterator[list[Any]]:
    """Group items into lists of about `BLOCK_SIZE` bytes."""
    block, size = [], 0
    for item in items:
        block.append(item)
        size += _ROW_OVERHEAD + (len(item) if isinstance(item, str) else _approximate_size(item))
        if size >= BLOCK_SIZE:
            yield block
            block, size = [], 0
    if block:
        yield block


def _approximate_size(item: Any) -> int:
    if isinstance(item, list) and item and isinstance(item[0], Mapping):  # a conversation
        return sum(map(_approximate_size, item))
    values = item.values() if isinstance(item, Mapping) else [item]
    return sum(len(value) if isinstance(value, str | bytes) else 8 for value in values)


class _PandasFrame(Source):
    """A pandas frame, read by column, since one column of mixed types makes Arrow refuse all."""

    name = _NAME

    def __init__(self, frame: Any) -> None:
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        names = [".".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
        if len(set(names)) < len(names):
            raise UsageError(f"{_NAME} has columns of the same name: {names}. Rename them.")
        self._frame = frame.set_axis(names, axis=1)
        self.row_count = len(frame)
        self._first = frame.iloc[:SAMPLE_ROWS].set_axis(names, axis=1).to_dict("records")

    def sample(self) -> Sample | None:
        return sample_of_rows(self._first) or {(name,): [] for name in self._frame.columns} or None

    def blocks(self) -> Iterator[Records]:
        spread = self._frame.iloc[:: max(1, len(self._frame) // 1000)]
        step = rows_in_a_block(len(spread), int(spread.memory_usage(deep=True).sum()))
        for start in range(0, len(self._frame), step):
            part = self._frame.iloc[start : start + step]
            yield _PandasRecords(self, part, np.arange(start, start + len(part)), len(part))


@dataclass
class _PandasRecords(Records):
    """Records that are the rows of a pandas frame."""

    source: Source
    frame: Any
    numbers: Array
    size: int

    def filter(self, keep: Array) -> Self:
        return replace(self, frame=self.frame.iloc[keep], numbers=self.numbers[keep])

    def parse(self, selection: Selection) -> Parsed:
        causes: dict[int, str] = {}
        texts = [self._texts(field, selection.whole, causes) for field in selection.texts]
        if causes:
            return self.parse_without(causes, selection)
        return Parsed(self, texts, {field: self._typed(field) for field in selection.others})

    def rows(self) -> list[dict[str, Any]]:
        columns = [plain_values(self.frame[name].tolist()) for name in self.frame.columns]
        return [
            dict(zip(self.frame.columns, row, strict=True)) for row in zip(*columns, strict=True)
        ]

    def trimmed(self, field: Field, cuts: TextCuts) -> Records:
        return trimmed_as_table(self, field, cuts)

    def _texts(self, field: Field, whole: bool, causes: dict[int, str]) -> pa.Array:
        if (array := self._arrow(field[:1])) is not None:
            return arrow_text_column(array, field, whole, causes)
        return text_column(self.frame[field[0]].tolist(), field, whole, causes)

    def _typed(self, field: Field) -> pa.Array:
        if (array := self._arrow(field)) is not None:
            return plain_array(array)
        return array_from_values(plain_values(values_at(self.frame[field[0]].tolist(), field[1:])))

    def _arrow(self, field: Field) -> pa.Array | None:
        """Convert a column with Arrow, or return None if it must be read as Python values."""
        column = self.frame[field[0]]
        if len(field) > 1 or column.dtype == object:
            return None
        try:
            array = pa.array(column)
        except (pa.ArrowException, TypeError, ValueError):
            return None
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def filter_rows(data: Any, keep: Array) -> Any:
    """Return the rows of a list, array, series, frame or table where `keep` is set, in its type."""
    has_splits = holds_splits(data, len(keep))
    if isinstance(data, Mapping) and not has_splits:
        return {name: filter_rows(column, keep) for name, column in data.items()}
    rows = sum(map(_row_count, data.values() if has_splits else [data]))
    if rows != len(keep):
        raise UsageError(f"The data has {rows:,} rows, but the result has {len(keep):,}.")
    if has_splits:
        return map_splits(data, lambda split, start, stop: filter_rows(split, keep[start:stop]))
    library = type(data).__module__.partition(".")[0]
    if hasattr(data, "iloc"):
        return data.iloc[keep]
    if library == "pyarrow":
        return filter_table(data, keep)
    if library == "polars":
        return data.filter(keep)
    if isinstance(data, np.ndarray) or library == "pandas":
        return data[keep]
    if library == "datasets":
        return data.select(np.flatnonzero(keep))
    kept = compress(data, keep)
    return tuple(kept) if isinstance(data, tuple) else list(kept)


def _row_count(data: Any) -> int:
    if isinstance(data, str | bytes | PurePath) or not hasattr(data, "__len__"):
        raise UsageError(
            f"Only a list, array, frame or table can be filtered; got {type(data).__name__}. "
            "Load the rows first. From file to file, `docsim dedupe INPUT -o OUT` does it all."
        )
    return len(data)
