"""Reading an iterator more than once, by pickling its items to a spill buffer."""

import pickle
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import pyarrow as pa

from docsim.core.spill import SpillBuffer
from docsim.errors import UsageError
from docsim.io.arrow.layouts import compacted
from docsim.io.storage.files import BLOCK_SIZE


class _Pickler(pickle.Pickler):
    """A pickler that stores only the rows of an Arrow slice, not the whole table behind it."""

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, pa.Table | pa.RecordBatch):
            return NotImplemented
        is_batch, sink = isinstance(item, pa.RecordBatch), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, item.schema) as stream:
            stream.write_table(compacted(pa.Table.from_batches([item]) if is_batch else item))
        return _unpickled, (sink.getvalue(), is_batch)


def _unpickled(stream: pa.Buffer, is_batch: bool) -> pa.Table | pa.RecordBatch:
    reader = pa.ipc.open_stream(stream)
    return reader.read_next_batch() if is_batch else reader.read_all()


class Replay:
    """An iterable that records an iterator's items for later passes, while `recording` is set."""

    def __init__(self, items: Iterator[Any]) -> None:
        self.recording = True
        self._items = items
        self._spool = SpillBuffer.temporary(2 * BLOCK_SIZE)
        self._offsets = [0]
        self._has_gap = False

    def __iter__(self) -> Iterator[Any]:
        if self._has_gap:
            raise UsageError("the input has been read, and cannot be read again.")
        position = 0
        while True:
            if position < len(self._offsets) - 1:
                start, end = self._offsets[position : position + 2]
                item = pickle.loads(self._spool.read(start, end - start))
            elif (item := next(self._items, None)) is None:
                return
            elif self.recording:
                sink = SimpleNamespace(write=self._spool.append)
                _Pickler(sink, pickle.HIGHEST_PROTOCOL).dump(item)
                self._offsets.append(self._spool.size)
            else:
                self._has_gap = True
            position += 1
            yield item

    def close(self) -> None:
        self._spool.close()
