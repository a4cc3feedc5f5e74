"""LSH forest: prefix trees of hash bits, with no band length to choose."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from docsim.errors import UsageError
from docsim.lsh.family import Family, hash_bits, in_blocks, pack_bits
from docsim.lsh.sorted_keys import SortedKeys
from docsim.runtime.arrays import Array
from docsim.runtime.checks import require_count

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

    def __init__(self, family: Family, X: Any, *, threads: int | None = None) -> None:
        if family.hashes % DEPTH:
            raise UsageError(
                f"A forest needs {DEPTH} hashes a tree, so a multiple of {DEPTH}; "
                f"the family has {family.hashes}."
            )
        self._family = family
        self._trees = SortedKeys.build(in_blocks(self._paths, X, family.hashes, threads))

    @classmethod
    def _restore(cls, family: Family, trees: SortedKeys) -> Self:
        forest = cls.__new__(cls)
        forest._family, forest._trees = family, trees
        return forest

    def candidates(self, queries: Any, count: int) -> list[Array]:
        """For each query, the ascending positions of at least `count` items, or of all.

        They are those that share the longest prefix with the query in any tree.
        """
        count = min(require_count("count", count), self._trees.keys.shape[1])
        found = []
        for starts, sizes in self._branches(queries):
            depth = np.count_nonzero(sizes.sum(axis=0) >= count) - 1
            # Trees overlap, so their sizes overstate the union.
            while len(items := self._trees.union(starts[:, depth], sizes[:, depth])) < count:
                depth = np.count_nonzero(sizes.sum(axis=0) > sizes[:, depth].sum()) - 1
            found.append(items)
        return found

    def _at_depth(self, queries: Any, depth: int) -> list[Array]:
        branches = self._branches(queries)
        return [self._trees.union(starts[:, depth], sizes[:, depth]) for starts, sizes in branches]

    def _branches(self, queries: Any) -> Iterator[tuple[Array, Array]]:
        """Each query's run in each tree at each depth."""
        for paths in self._paths(queries)[:, :, None]:
            yield self._trees.runs(paths & ~_BELOW, paths | _BELOW)

    def _paths(self, X: Any) -> Array:
        return pack_bits(hash_bits(self._family, X))
