"""Collecting what is known of each row, batch by batch, in memory while that lasts."""

import mmap
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from typing import IO

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import NO_DIGESTS
from docsim.core.arrays import Array, offsets_from_sizes, pack_column, string_buffers, unpack_column
from docsim.duplicates.backends import RowMetadata
from docsim.duplicates.backends.disk import Workspace, disk_errors
from docsim.duplicates.keep import NO_SCORES
from docsim.duplicates.row_arrays import numbered, windows
from docsim.duplicates.scans import RowScan
from docsim.io import join_ids, warn_of_repeated_ids
from docsim.io.arrow import number_array, numbers_of
from docsim.io.columns.ids import id_keys

_EMPTY = {
    "fingerprints": np.empty((0, 2), np.uint64),
    "sizes": np.empty(0, np.int64),
    "scores": NO_SCORES,
    "rule_digests": NO_DIGESTS,
}
MAX_IDS_IN_MEMORY = 500_000  # once others have gone to disk


class MetadataBuffer:
    """Grows into a corpus's `RowMetadata`. `name` is that of the stage that fills it."""

    def __init__(self, workspace: Workspace, name: str) -> None:
        self._workspace = workspace
        self._columns = {
            column: workspace.array_buffer(f"{name}-{column}", name, empty)
            for column, empty in _EMPTY.items()
        }
        self._ids = workspace.spill_buffer(f"{name}-ids", name)
        self._id_sizes: list[int] = []
        self._scans: list[RowScan] = []

    def append(self, part: RowMetadata) -> None:
        """Its `ids` are None if the input has no id column."""
        for column, buffer in self._columns.items():
            buffer.append(np.asarray(getattr(part, column)))
        if part.ids is not None:
            self._ids.append(packed := pack_column(part.ids))
            self._id_sizes.append(len(packed))
        if part.scan is not None:
            self._scans.append(part.scan)

    def record(self, skipped: int) -> dict[str, Array]:
        """What `finish` needs beside the work files, perhaps in a run that resumes this one."""
        scan = RowScan.concatenate(self._scans)._asdict()
        self._scans = []
        return {
            **{f"scan_{name}": array for name, array in scan.items()},
            "id_sizes": np.array(self._id_sizes, np.int64),
            "skipped": np.array(skipped),
        }

    def finish(self, record: Mapping[str, Array], *, was_scanned: bool) -> RowMetadata:
        """This also warns of repeated ids."""
        prints, sizes, scores, digests = (buffer.finish() for buffer in self._columns.values())
        scan = (
            RowScan(*(record[f"scan_{name}"] for name in RowScan._fields)) if was_scanned else None
        )
        ids = self._join_ids(record["id_sizes"], len(sizes))
        return RowMetadata(prints, sizes, scores, ids, int(record["skipped"]), scan, digests)

    def _join_ids(self, sizes: Array, rows: int) -> pa.Array:
        def parts() -> Iterator[pa.Array]:
            for start, size in zip(
                offsets_from_sizes(sizes).tolist(), sizes.tolist(), strict=False
            ):
                yield unpack_column(np.frombuffer(self._ids.read(start, size), np.uint8))

        if self._workspace.has_spilled and rows > MAX_IDS_IN_MEMORY:
            numbers = (number_array(numbered(window)) for window in windows(rows))
            with disk_errors():
                mapped = _map_ids(parts() if len(sizes) else numbers, rows, self._workspace)
            if mapped is not None:
                return mapped
        ids = join_ids(list(parts()), rows)
        warn_of_repeated_ids(ids)
        return ids


def _map_ids(parts: Iterable[pa.Array], rows: int, workspace: Workspace) -> pa.Array | None:
    """One array in files, which cost no memory until they are read, and outlast the run.

    None unless the ids are all integers or all text.
    """
    keys, kind, row, text_bytes = np.empty(rows, np.uint64), None, 0, 0
    with ExitStack() as opened:
        values, offsets = (
            opened.enter_context(tempfile.TemporaryFile(dir=workspace.folder)) for _ in range(2)
        )
        offsets.write(np.zeros(1, np.int64).data)
        for part in filter(len, parts):
            kind = kind or part.type
            if part.null_count or part.type != kind or (own := id_keys(part)) is None:
                return None
            keys[row : row + len(part)], row = own, row + len(part)
            if kind == pa.large_string():
                data, starts = string_buffers(part)
                offsets.write((starts[1:] - starts[0] + text_bytes).data)
                text_bytes += values.write(data[starts[0] : starts[-1]].data)
            else:
                values.write(numbers_of(part).data)
        if row != rows:
            return None
        files = (offsets, values) if kind == pa.large_string() else (values,)
        ids = pa.Array.from_buffers(kind, rows, [None, *map(_mapped, files)])
    warn_of_repeated_ids(ids, keys=keys)
    return ids


def _mapped(file: IO[bytes]) -> pa.Buffer:
    file.write(b"\0")  # an empty file cannot be mapped
    file.flush()
    return pa.py_buffer(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
