"""LSH forest: prefix trees of hash bits, with no band length to choose."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import UsageError, require_count
from docsim.lsh.family import Family, hash_bits, in_blocks, pack_bits
from docsim.lsh.sorted_keys import SortedKeys

DEPTH = 64
# The bits of a key that lie below each depth, from the root down.
_BELOW = np.array([(1 << DEPTH - depth) - 1 for depth in range(DEPTH + 1)], np.uint64)


class Forest:
    """One tree for every 64 of the family's hashes. A sorted array stands for each tree.

    >>> from docsim.lsh import Hyperplane
    >>> forest = Forest(Hyperplane(512), [[1, 0], [0, 1], [1, 0.1], [-1, 0]])
    >>> forest.candidates([[1, 0.05]], 2)
    [array([0, 2])]
    """

    def __init__(self, family: Family, items: Any) -> None:
        if family.hashes % DEPTH:
            raise UsageError(
                f"A forest needs {DEPTH} hashes a tree, so a multiple of {DEPTH}; "
                f"the family has {family.hashes}."
            )
        self._family = family
        self._trees = SortedKeys.build(paths_of(family, items))

    def candidates(self, queries: Any, count: int) -> list[Array]:
        """For each query, the ascending positions of at least `count` items, or of all.

        They are those that share the longest prefix with the query in any tree.
        """
        count = require_count("count", count)
        return longest_prefixes(self._trees, paths_of(self._family, queries), count)


def paths_of(family: Family, items: Any, threads: int | None = 1) -> Array:
    """Each item's path through each tree, as uint64 of shape (items, trees)."""
    return in_blocks(
        lambda block: pack_bits(hash_bits(family, block)), items, family.hashes, threads
    )


def longest_prefixes(trees: SortedKeys, paths: Array, count: int) -> list[Array]:
    """For each query, at least `count` items, or all: those that follow its paths the farthest."""
    count, found = min(count, trees.keys.shape[1]), []
    for starts, sizes in _branches(trees, paths):
        depth = np.count_nonzero(sizes.sum(axis=0) >= count) - 1
        # Trees overlap, so their sizes overstate the union.
        while len(items := trees.union(starts[:, depth], sizes[:, depth])) < count:
            depth = np.count_nonzero(sizes.sum(axis=0) > sizes[:, depth].sum()) - 1
        found.append(items)
    return found


def prefixes_of_depth(trees: SortedKeys, paths: Array, depth: int) -> list[Array]:
    """For each query, the items that follow one of its paths down to `depth`."""
    branches = _branches(trees, paths)
    return [trees.union(starts[:, depth], sizes[:, depth]) for starts, sizes in branches]


def _branches(trees: SortedKeys, paths: Array) -> Iterator[tuple[Array, Array]]:
    """Each query's run in each tree at each depth."""
    for query in paths[:, :, None]:
        yield trees.runs(query & ~_BELOW, query | _BELOW)
