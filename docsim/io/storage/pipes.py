"""Pipes and iterators, which can be read only once, recorded so that they can be read again."""

import io
import os
import pickle
import stat
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Any

import pyarrow as pa

from docsim.core.spill import SpillBuffer
from docsim.errors import UsageError
from docsim.io.arrow import compacted
from docsim.io.storage.files import BLOCK_SIZE, File, RawReader


class Pipe(File):
    """A byte stream that is recorded for later passes, while `recording` is set."""

    is_pipe = True
    is_seekable = False

    def __init__(self, name: str, stream: IO[bytes] | None = None) -> None:
        super().__init__(name)
        self._stream = stream
        self._borrowed = stream is not None
        self._spool = SpillBuffer.temporary(2 * BLOCK_SIZE)
        self._taken = 0

    def identity(self) -> None:
        return None

    def status(self) -> os.stat_result | None:
        """Return the status of the regular file behind the stream, as after `< file`, or `None`."""
        try:
            status = os.fstat(self._stream.fileno()) if self._stream else None
        except (OSError, AttributeError):
            return None
        return status if status and stat.S_ISREG(status.st_mode) else None

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_PipeReader(self))

    def close(self) -> None:
        self._spool.close()
        if self._stream and not self._borrowed:
            self._stream.close()

    def read_at(self, position: int, size: int) -> bytes | memoryview:
        """Return up to `size` bytes at `position`, from the recording or else from the stream."""
        if position < self._spool.size:
            return self._spool.read(position, min(size, self._spool.size - position))
        if position < self._taken:
            raise UsageError(f"{self.name} has been read, and cannot be read again.")
        self._stream = self._stream or super().open()
        arrived: bytes | str = getattr(self._stream, "read1", self._stream.read)(size)
        if isinstance(arrived, str):
            raise UsageError(f"{self.name} is open as text. Give its path, or open it with 'rb'.")
        if self.recording:
            self._spool.append(arrived)
        self._taken += len(arrived)
        return arrived


class _PipeReader(RawReader):
    """One pass over a pipe, from its start."""

    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe

    def _read(self, size: int) -> bytes | memoryview:
        return self._pipe.read_at(self._position, size)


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
                # Loading straight from the file does not hold a large item in memory twice.
                self._spool.file.seek(self._offsets[position])
                item = pickle.load(self._spool.file)
            elif (item := next(self._items, None)) is None:
                return
            elif self.recording:
                sink = SimpleNamespace(write=self._spool.append)
                try:
                    _Pickler(sink, pickle.HIGHEST_PROTOCOL).dump(item)
                except (pickle.PicklingError, TypeError, AttributeError) as error:
                    raise UsageError(
                        f"The iterator's items cannot be stored for a second pass ({error}). "
                        "Pass a frame, or a list of texts or dictionaries."
                    ) from None
                self._offsets.append(self._spool.size)
            else:
                self._has_gap = True
            position += 1
            yield item

    def close(self) -> None:
        self._spool.close()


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
