"""Texts that stay in the user's files. Few are ever needed again, so a copy of all is a waste."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from io import BufferedReader
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from docsim.core.arrays import (
    Array,
    offsets_from_sizes,
    read_only,
    slices_by_weight,
    string_buffers,
)
from docsim.core.resources import ordered_map
from docsim.duplicates.backends.disk import Workspace
from docsim.duplicates.row_arrays import RowArray
from docsim.errors import DataError
from docsim.io import Batch, Corpus
from docsim.io.formats.streams import TextRecords, TextSource, pooled_bytes
from docsim.io.storage.files import BLOCK_SIZE, is_url

_MAX_FILES = 16  # each job of verification may have to open them all
_NO_SPANS = np.empty((0, 3), np.int64)


class _PlacedRows(NamedTuple):
    source: TextSource
    rows: slice


class RecordPlaces:
    """Where a corpus's first `count` records lie in its files, which is usually all of them.

    It stops at the first batch that is not stored as it was read, as when a file that began as
    ASCII turns out not to be UTF-8.
    """

    def __init__(self, corpus: Corpus, workspace: Workspace, name: str) -> None:
        self._corpus = corpus
        self._buffer = workspace.array_buffer(f"{name}-places", name, _NO_SPANS)
        self._spans: RowArray = _NO_SPANS  # each row's start, end and line number
        self._blocks: list[_PlacedRows] = []
        self._rows_of: dict[TextSource, slice] = {}
        self.count = 0
        self.has_all = True

    @staticmethod
    def suit(corpus: Corpus) -> bool:
        """Whether scattered rows are quick to read and to parse again."""
        files = corpus.files
        if not 0 < len(files) <= _MAX_FILES or any(is_url(file.path) for file in files):
            return False
        if not all(file.is_seekable and _is_on_local_disk(file.path) for file in files):
            return False
        selections = (shard.selection for shard in corpus.whole_shards())
        return not any(it.whole or it.encoded or it.media for it in selections)

    def add(self, batch: Batch) -> bool:
        """Note the next batch's places, if it has any."""
        records = batch.records
        if not self.has_all or type(records) is not TextRecords or records.start is None:
            self.has_all = False
            return False
        self._buffer.append(records.spans + np.array([records.start, records.start, 0]))
        rows = slice(self.count, self.count + len(batch))
        self._blocks.append(_PlacedRows(records.source, rows))
        first = self._rows_of.get(records.source, rows).start
        self._rows_of[records.source], self.count = slice(first, rows.stop), rows.stop
        return True

    def finish(self) -> None:
        self._spans = self._buffer.finish()

    def texts(self, rows: Array) -> list[memoryview]:
        """The texts of some ascending rows below `count`, in UTF-8."""
        shards = {shard.source: shard for shard in self._corpus.whole_shards()}
        texts: list[memoryview] = []
        for source, extent in self._rows_of.items():
            spans = self._spans[rows[(rows >= extent.start) & (rows < extent.stop)]]
            offsets = offsets_from_sizes(spans[:, 1] - spans[:, 0])
            for some in slices_by_weight(offsets, BLOCK_SIZE):
                parsed = shards[source].parse(_read(source, spans[some]))
                if len(parsed.records) < len(spans[some]):
                    raise _changed(source)
                data, bounds = string_buffers(parsed.texts[0])
                view = data.data
                texts += [view[start:end] for start, end in pairwise(bounds.tolist())]
        self._corpus.require_unchanged()
        return texts

    def records(self, is_wanted: Array, threads: int) -> Iterator[TextRecords]:
        """Some of the records, in blocks without gaps. They are read while the caller writes."""

        def read(block: _PlacedRows) -> TextRecords:
            return _read(block.source, self._spans[block.rows][is_wanted[block.rows]])

        self._corpus.require_unchanged()
        blocks = (block for block in self._blocks if is_wanted[block.rows].any())
        yield from ordered_map(read, blocks, min(threads, 2))
        self._corpus.require_unchanged()


def _read(source: TextSource, spans: Array) -> TextRecords:
    """The records at some places in a file, one after another."""
    starts, ends, numbers = spans.T
    offsets = offsets_from_sizes(ends - starts)
    firsts = np.flatnonzero(np.append(True, starts[1:] != ends[:-1]))  # of each run of neighbours
    bounds = pairwise(np.append(offsets[firsts], offsets[-1]).tolist())
    data, size = pooled_bytes(int(offsets[-1])), 0
    with cast(BufferedReader, source.file.open()) as file:
        view = data.data
        for start, (begin, end) in zip(starts[firsts].tolist(), bounds, strict=True):
            file.seek(start)
            size += file.readinto(view[begin:end])
    if size < len(data):
        raise _changed(source)
    spans = np.column_stack([offsets[:-1], offsets[1:], numbers])
    return TextRecords(source, read_only(data), spans, size)


def _changed(source: TextSource) -> DataError:
    return DataError(f"{source.name} changed during the run. Run again when it is whole.")


def _is_on_local_disk(path: str) -> bool:
    """A mounted share or bucket would take a round trip for each row.

    Linux numbers its disks from 1. Any other device counts only if texts would spill to it anyway.
    """
    with suppress(OSError):
        device = Path(path).stat().st_dev
        if sys.platform == "linux" and os.major(device):
            return True
        return device == Path(tempfile.gettempdir()).stat().st_dev
    return False
