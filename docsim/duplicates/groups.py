"""One band's share of the grouping: which documents might match, by digests alone."""

import numpy as np

from docsim.duplicates.sorting import sort_by_key
from docsim.lsh.digests import sketch_distance
from docsim.runtime.arrays import Array, read_only
from docsim.runtime.jit import kernel

# A larger bucket is joined unseen: verification has better means against crowds.
_LARGEST_COMPARED = 2048


def link_band(keys: Array, rows: Array, sketches: Array, limit: int) -> Array:
    """Edges that connect any two of `rows` with equal keys and sketches within `limit` bits.

    `keys` and `sketches` cover all rows. The edges, of shape (edges, 2), form a forest.
    """
    filed = sort_by_key(keys[rows], rows)
    edges = np.empty((len(rows), 2), np.int64)
    count = _link_buckets(filed, read_only(sketches), limit, edges)
    return edges[:count].copy()


@kernel
def _link_buckets(filed: Array, sketches: Array, limit: int, edges: Array) -> int:
    """A breadth-first search in each bucket, which is linear where its documents are all alike."""
    count = start = 0
    while start < len(filed):
        end = start + 1
        while end < len(filed) and filed[end, 1] == filed[start, 1]:
            end += 1
        crowded = end - start > _LARGEST_COMPARED
        reached = start  # the bucket's rows before this one have been reached
        for current in range(start, end - 1):
            if reached == current:  # nothing led here, so a new search starts
                reached += 1
            row = int(np.int64(filed[current, 0]))
            for position in range(reached, end):
                other = int(np.int64(filed[np.uint64(position), 0]))
                if crowded or sketch_distance(sketches, row, other) <= limit:
                    filed[position, 0], filed[reached, 0] = filed[reached, 0], other
                    edges[count, 0], edges[count, 1] = row, other
                    count, reached = count + 1, reached + 1
        start = end
    return count
