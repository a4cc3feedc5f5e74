"""Buckets: the documents that share a band key. Those whose sketches are close too are linked.

An entry is a row and its key, as uint32. Edges have shape (edges, 2), and form a forest.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.grouping import sharing_keys, sort_by_key, sort_pairs
from docsim.core.kernels.jit import kernel
from docsim.duplicates.candidates import in_partition
from docsim.duplicates.row_arrays import RowArray
from docsim.lsh.banding import sketch_distance

# Larger buckets skip the sketch filter: it is quadratic, and prefix filtering handles them later.
_MAX_FILTERED_BUCKET = 2048
BYTES_PER_SORTED_ROW = 32  # the sort takes 16, and the rest is for what the allocator holds on to
_BYTES_PER_LINKED_ROW = 160


def collisions(
    keys: Iterable[Array], taking_part: Array, partition: int = 0, count: int = 1
) -> Array:
    """The entries that share their key with another, by key. `keys` are all rows', in runs."""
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
    """Edges that connect any two entries with equal keys and sketches within `limit` bits."""
    if isinstance(sketches, np.ndarray):
        return _link(entries, sketches, limit)
    edges = [np.empty((0, 2), np.int64)]
    for some in _whole_buckets(entries, max(1, memory // _BYTES_PER_LINKED_ROW)):
        edges.append(link_fetched(some, sketches[rows_of(some)], limit))
    return np.concatenate(edges)


def rows_of(entries: Array) -> Array:
    """The rows of some entries, ascending."""
    return np.sort(entries[:, 0].astype(np.int64))


def link_fetched(entries: Array, sketches: Array, limit: int) -> Array:
    """`link_buckets`, given just the sketches of `rows_of(entries)`."""
    places, rows = sort_by_key(entries[:, 0], np.arange(len(entries))).T
    renumbered = entries.copy()
    renumbered[places, 0] = np.arange(len(entries))
    edges: Array = rows.astype(np.int64)[_link(renumbered, sketches, limit)]
    return edges


def _whole_buckets(entries: Array, size: int) -> Iterator[Array]:
    """Runs of about `size` entries."""
    keys = np.ascontiguousarray(entries[:, 1])
    cuts = np.unique(np.searchsorted(keys, keys[::size]))
    return iter(np.split(entries, cuts[1:]))


def _link(entries: Array, sketches: Array, limit: int) -> Array:
    edges = np.empty((len(entries), 2), np.int64)
    return edges[: _link_buckets(entries, read_only(sketches), limit, edges)].copy()


@kernel
def _link_buckets(entries: Array, sketches: Array, limit: int, edges: Array) -> int:
    """A breadth-first search in each bucket, which is linear where its documents are all alike."""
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
