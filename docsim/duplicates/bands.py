"""Finding pairs by LSH: documents that share a band key, and have close sketches, are grouped.

`BandFinder` is the pair finder, and `LocalBands` holds the keys on one machine. The functions at
the end also run on Dask. There an entry is a row and its key, as uint32, and a bucket is the
entries of one key. Edges have shape (edges, 2), and form a forest.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, product

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes, read_only
from docsim.core.grouping import components, sharing_keys, sort_by_key, sort_pairs
from docsim.core.kernels.jit import kernel
from docsim.core.lazy import light_dataclass
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map
from docsim.core.spill import SpillBuffer
from docsim.duplicates.candidates import Copies, Job, in_partition
from docsim.duplicates.protocols import BandKeys, PairFinder
from docsim.duplicates.stores.base import BandDigests, Hasher, Outcome, RowStore, Work
from docsim.execution.executor import Executor
from docsim.execution.workspace import JoinedArray, RowArray, Workspace, joined, partition_count
from docsim.lsh.banding import Digests, sketch_distance

# Larger buckets skip the sketch filter: it is quadratic, and prefix filtering handles them later.
_MAX_FILTERED_BUCKET = 2048
_BYTES_PER_SORTED_ROW = 32  # the sort takes 16, and the allocator holds on to the rest
_BYTES_PER_LINKED_ROW = 160
_MIN_THREADED_ROWS = 10_000  # fewer are sorted sooner than threads take turns
_KEY_BYTES = 4
_BATCHES_PER_RUN = 64


class BandFinder(PairFinder):
    """The `PairFinder` that groups by band keys, and hashes a job's texts again to verify it."""

    def __init__(
        self, rows: RowStore, keys: BandKeys, hasher: Hasher, vector_weight: int = 0
    ) -> None:
        self.rows, self.shingle, self.vector_weight = rows, hasher.shingle, vector_weight
        self._keys, self._hasher = keys, hasher

    def group(self, copies: Copies) -> Array:
        return self._keys.group(copies.is_distinct, self._hasher.criteria.sketch_limit)

    def verify(self, work: Work[Outcome], jobs: Sequence[Job]) -> Iterator[Outcome]:
        return self.rows.map_jobs(self._hasher, work, jobs)

    def sketches(self, rows: Array) -> Array | None:
        return self._keys.sketches(rows) if self._hasher.bands else None


@light_dataclass
class KeyTable:
    """The band keys and the sketches of one corpus, in memory or on disk."""

    buffer: SpillBuffer  # for each batch, its keys band after band
    batch_sizes: Array
    bands: int
    sketches: RowArray

    @staticmethod
    def of(digests: Digests) -> "KeyTable":
        """Return the table of digests that are all in memory."""
        keys, sketches = BandDigests.of(digests)
        return KeyTable(SpillBuffer.holding(keys), np.array([len(sketches)]), len(keys), sketches)

    def band(self, band: int) -> Iterator[Array]:
        """Yield every row's key in one band, in runs."""
        sizes = _KEY_BYTES * self.batch_sizes
        starts = offsets_from_sizes(sizes)[:-1] * self.bands + band * sizes
        pieces = map(self.buffer.read, starts.tolist(), sizes.tolist())
        while run := list(islice(pieces, _BATCHES_PER_RUN)):
            yield np.frombuffer(b"".join(run), np.uint32)


class KeyBuffer:
    """Collects a `KeyTable` batch by batch, during a stage of the workspace."""

    def __init__(self, workspace: Workspace, name: str, stage: str, bands: int) -> None:
        self._bands, no_sketches = bands, Digests.empty(bands).sketches
        self._keys = workspace.spill_buffer(f"{name}-keys", stage)
        self._sketches = workspace.array_buffer(f"{name}-sketches", stage, no_sketches)

    def append(self, digests: BandDigests) -> None:
        self._keys.append(digests.keys)
        self._sketches.append(digests.sketches)

    def finish(self, batch_sizes: Array) -> KeyTable:
        return KeyTable(self._keys, batch_sizes, self._bands, self._sketches.finish())


@light_dataclass
class LocalBands:
    """The `BandKeys` on threads. If it `is_resumable`, the groups are saved for a killed run."""

    tables: Sequence[KeyTable]  # of the reference, if there is one, and then of the input
    executor: Executor
    is_resumable: bool

    def group(self, taking_part: Array, sketch_limit: int) -> Array:
        work = partial(self._group, taking_part, sketch_limit)
        saved = self.executor.workspace.stage("groups", work) if self.is_resumable else work()
        return saved["groups"]

    def sketches(self, rows: Array) -> Array:
        return JoinedArray([table.sketches for table in self.tables])[rows]

    def _group(self, taking_part: Array, sketch_limit: int) -> Mapping[str, Array]:
        size = len(taking_part)
        threads = self.executor.threads if size >= _MIN_THREADED_ROWS else 1
        sketches = joined([table.sketches for table in self.tables])
        memory = self.executor.workspace.working_memory(size) // threads
        count = partition_count(size * _BYTES_PER_SORTED_ROW, memory)
        tasks = list(product(range(self.tables[-1].bands), range(count)))

        def link(task: tuple[int, int]) -> Array:
            band, partition = task
            keys = (run for table in self.tables for run in table.band(band))
            entries = collisions(keys, taking_part, partition, count)
            edges = link_buckets(entries, sketches, sketch_limit, memory // 2)
            advance(1)
            return edges

        with stage("Grouping", len(tasks)) as advance:
            return {"groups": components(size, ordered_map(link, tasks, threads))}


def collisions(
    keys: Iterable[Array], taking_part: Array, partition: int = 0, count: int = 1
) -> Array:
    """Return the entries of one key range that share their key with another, sorted by key.

    `keys` holds every row's key in one band, in runs. Only rows that are `taking_part` count.
    """
    # A bytearray grows in place, where joining pieces at the end would need twice the memory.
    entries, start = bytearray(), 0
    for run in keys:
        is_own = taking_part[start : start + len(run)]
        # A mask is the quicker only where nearly all are chosen.
        own = is_own if count == 1 else np.flatnonzero(is_own & in_partition(run, partition, count))
        rows = np.arange(start, start + len(run), dtype=np.uint32)
        entries += np.column_stack([rows[own], run[own]]).reshape(-1).data
        start += len(run)
    return sharing_keys(sort_pairs(np.frombuffer(entries, np.uint32).reshape(-1, 2)))


def link_buckets(entries: Array, sketches: RowArray, limit: int, memory: int) -> Array:
    """Return edges that connect any two entries with one key and sketches within `limit` bits."""
    if isinstance(sketches, np.ndarray):
        return _link(entries, sketches, limit)
    edges = [np.empty((0, 2), np.int64)]
    for some in _whole_buckets(entries, max(1, memory // _BYTES_PER_LINKED_ROW)):
        edges.append(link_fetched(some, sketches[rows_of(some)], limit))
    return np.concatenate(edges)


def rows_of(entries: Array) -> Array:
    """Return the rows of some entries, ascending."""
    return np.sort(entries[:, 0].astype(np.int64))


def link_fetched(entries: Array, sketches: Array, limit: int) -> Array:
    """Return the edges of `link_buckets`, given only the sketches of `rows_of(entries)`."""
    places, rows = sort_by_key(entries[:, 0]).T
    renumbered = entries.copy()
    renumbered[places, 0] = np.arange(len(entries))
    edges: Array = rows.astype(np.int64)[_link(renumbered, sketches, limit)]
    return edges


def _whole_buckets(entries: Array, size: int) -> list[Array]:
    """Cut sorted entries into runs of about `size`, without splitting a bucket."""
    keys = np.ascontiguousarray(entries[:, 1])
    cuts = np.unique(np.searchsorted(keys, keys[::size]))
    return np.split(entries, cuts[1:])


def _link(entries: Array, sketches: Array, limit: int) -> Array:
    edges = np.empty((len(entries), 2), np.int64)
    return edges[: _link_buckets(entries, read_only(sketches), limit, edges)].copy()


@kernel
def _link_buckets(entries: Array, sketches: Array, limit: int, edges: Array) -> int:
    """Search each bucket breadth first, which is linear where its documents are all alike."""
    count = start = 0
    while start < len(entries):
        end = start + 1
        while end < len(entries) and entries[end, 1] == entries[start, 1]:
            end += 1
        is_oversized = end - start > _MAX_FILTERED_BUCKET
        reached = start  # the bucket's rows before this one have been reached
        for current in range(start, end - 1):
            if reached == current:  # nothing led here, so a new search starts
                reached += 1
            row = int(np.int64(entries[current, 0]))
            for position in range(reached, end):
                other = int(np.int64(entries[np.uint64(position), 0]))
                if is_oversized or sketch_distance(sketches, row, other) <= limit:
                    entries[position, 0], entries[reached, 0] = entries[reached, 0], other
                    edges[count, 0], edges[count, 1] = row, other
                    count, reached = count + 1, reached + 1
        start = end
    return count
