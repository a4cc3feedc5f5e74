"""pandas and Polars objects, and whatever else speaks Arrow."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.errors import DataError, UsageError
from docsim.io.arrow import array_from_values, plain_array
from docsim.io.columns.fields import Field, Sample
from docsim.io.columns.selection import Selection
from docsim.io.readers.objects.sequences import NAME, Items
from docsim.io.readers.python_rows import (
    plain_values,
    sample_of_rows,
    text_column,
    values_at,
)
from docsim.io.readers.source import SAMPLE_ROWS, Parsed, Records, Source, table_of_rows
from docsim.io.readers.tables.arrow import TableSource, arrow_text_column, rows_in_a_block
from docsim.io.storage.pipes import Replay


def source_of_frame(data: Any) -> Source | None:
    """The source for a frame, series, table or Arrow stream; `None` for anything else."""
    if hasattr(data, "iloc") and type(data).__module__.partition(".")[0] != "dask":
        if data.ndim == 2:
            return _PandasFrame(data)
        return (
            Items(data.tolist())
            if data.dtype == object
            else _PandasFrame(data.to_frame("text").reset_index(drop=True))
        )
    if type(data).__name__ == "LazyFrame":
        data = data.collect()
    if hasattr(data, "__arrow_c_stream__") and not hasattr(data, "__len__"):
        reader = pa.RecordBatchReader.from_stream(data)
        replay = Replay(filter(len, reader))
        source = _ArrowObject(reader.schema, replay, None)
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
                f"{NAME} has a column type that Arrow lacks ({error}). Cast it, or leave it out."
            ) from None
        is_table = pa.types.is_struct(column.type)
        names = [field.name for field in column.type] if is_table else ["text"]
        data = pa.Table.from_arrays(column.flatten(), names)
    return _ArrowObject(data.schema, data.to_batches(), len(data))


class _ArrowObject(TableSource):
    def __init__(
        self, schema: pa.Schema, batches: Iterable[pa.RecordBatch], rows: int | None
    ) -> None:
        super().__init__(NAME, schema, batches)
        self._rows = rows

    @property
    def size(self) -> int | None:
        return self._rows


class _PandasFrame(Source):
    """Read column by column, since Arrow refuses a whole frame for one column of mixed types."""

    name = NAME

    def __init__(self, frame: Any) -> None:
        if frame.index.name is not None and frame.index.name not in frame.columns:
            frame = frame.reset_index()
        names = [".".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
        if len(set(names)) < len(names):
            raise UsageError(f"{NAME} has columns of the same name: {names}. Rename them.")
        self._frame = frame.set_axis(names, axis=1)
        self._first = frame.iloc[:SAMPLE_ROWS].set_axis(names, axis=1).to_dict("records")

    @property
    def size(self) -> int:
        return len(self._frame)

    def sample(self) -> Sample | None:
        return sample_of_rows(self._first) or {(name,): [] for name in self._frame.columns} or None

    def blocks(self) -> Iterator[Records]:
        spread = self._frame.iloc[:: max(1, self.size // 1000)]
        step = rows_in_a_block(len(spread), int(spread.memory_usage(deep=True).sum()))
        for start in range(0, self.size, step):
            part = self._frame.iloc[start : start + step]
            yield _PandasRecords(self, part, np.arange(start, start + len(part)), len(part))


@dataclass
class _PandasRecords(Records):
    source: Source
    frame: Any
    numbers: Array
    size: int

    def __len__(self) -> int:
        return len(self.numbers)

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

    def table(self) -> pa.Table:
        return table_of_rows(self.rows())

    def _texts(self, field: Field, whole: bool, causes: dict[int, str]) -> pa.Array:
        if (array := self._arrow(field[:1])) is not None:
            return arrow_text_column(array, field, whole, causes)
        return text_column(self.frame[field[0]].tolist(), field, whole, causes)

    def _typed(self, field: Field) -> pa.Array:
        if (array := self._arrow(field)) is not None:
            return plain_array(array)
        return array_from_values(plain_values(values_at(self.frame[field[0]].tolist(), field[1:])))

    def _arrow(self, field: Field) -> pa.Array | None:
        column = self.frame[field[0]]
        if len(field) > 1 or column.dtype == object:
            return None
        try:
            array = pa.array(column)
        except (pa.ArrowException, TypeError, ValueError):
            return None
        return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
