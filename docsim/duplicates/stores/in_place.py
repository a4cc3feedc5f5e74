"""Texts that are left in the user's files, and read again by offset.

Few texts are needed a second time, so a copy of all would be a waste.
"""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.resources import ordered_map
from docsim.execution.workspace import RowArray, Workspace
from docsim.io import Batch, Corpus
from docsim.io.formats.source import Records, Source
from docsim.io.storage.files import BLOCK_SIZE, is_url

_MAX_FILES = 16  # each job of verification may have to open them all
_NO_SPANS = np.empty((0, 3), np.int64)


class RecordPlaces:
    """The file offsets of a corpus's first `count` records, which are usually all of them.

    It stops at the first batch that is not stored as it was read, as when a file that began as
    ASCII turns out not to be UTF-8.
    """

    def __init__(self, corpus: Corpus, workspace: Workspace, name: str) -> None:
        self._corpus = corpus
        self._buffer = workspace.array_buffer(f"{name}-places", name, _NO_SPANS)
        self._spans: RowArray = _NO_SPANS  # each row's start, end and line number
        self._blocks: list[tuple[Source, slice]] = []  # the file and the rows of each batch
        self._rows_of: dict[Source, slice] = {}
        self.count = 0
        self.has_all = True

    @staticmethod
    def suit(corpus: Corpus) -> bool:
        """Return whether scattered rows of a corpus are quick to read and to parse again."""
        files = corpus.files
        if not 0 < len(files) <= _MAX_FILES or any(is_url(file.path) for file in files):
            return False
        if not all(file.is_seekable and _is_on_local_disk(file.path) for file in files):
            return False
        selections = (shard.selection for shard in corpus.whole_shards())
        return not any(it.encoded or it.media for it in selections)

    def add(self, batch: Batch) -> bool:
        """Record the next batch's offsets. Returns False if its texts must be stored instead."""
        records = batch.records
        if not self.has_all or (places := records.places()) is None:
            self.has_all = False
            return False
        self._buffer.append(places)
        rows = slice(self.count, self.count + len(batch))
        self._blocks.append((records.source, rows))
        first = self._rows_of.get(records.source, rows).start
        self._rows_of[records.source], self.count = slice(first, rows.stop), rows.stop
        return True

    def finish(self) -> None:
        """End the first pass, after which rows can be read."""
        self._spans = self._buffer.finish()

    def texts(self, rows: Array) -> list[memoryview]:
        """Read the UTF-8 texts of some ascending rows below `count`."""
        shards = {shard.source: shard for shard in self._corpus.whole_shards()}
        texts: list[memoryview] = []
        for source, extent in self._rows_of.items():
            spans = self._spans[rows[(rows >= extent.start) & (rows < extent.stop)]]
            offsets = offsets_from_sizes(spans[:, 1] - spans[:, 0])
            for some in slices_by_weight(offsets, BLOCK_SIZE):
                parsed = shards[source].parse(source.read_at(spans[some]))
                if len(parsed.records) < len(spans[some]):
                    raise source.changed_error()
                data, bounds = string_buffers(parsed.texts[0])
                view = data.data
                texts += [view[start:end] for start, end in pairwise(bounds.tolist())]
        self._corpus.require_unchanged()
        return texts

    def records(self, is_wanted: Array, threads: int) -> Iterator[Records]:
        """Yield the wanted records in blocks, reading ahead while the caller writes."""

        def read(block: tuple[Source, slice]) -> Records:
            source, rows = block
            return source.read_at(self._spans[rows][is_wanted[rows]])

        self._corpus.require_unchanged()
        blocks = ((source, rows) for source, rows in self._blocks if is_wanted[rows].any())
        yield from ordered_map(read, blocks, min(threads, 2, len(self._blocks)) or 1)
        self._corpus.require_unchanged()


def _is_on_local_disk(path: str) -> bool:
    """Return False for a mounted share or bucket, which would take a round trip for each row.

    Linux numbers its disks from 1. Any other device counts only if texts would spill to it anyway.
    """
    with suppress(OSError):
        device = Path(path).stat().st_dev
        if sys.platform == "linux" and os.major(device):
            return True
        return device == Path(tempfile.gettempdir()).stat().st_dev
    return False
