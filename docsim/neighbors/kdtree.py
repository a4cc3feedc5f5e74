"""The algorithm `kdtree`: scikit-learn's tree, with our distances and our rule for ties."""

from functools import cached_property
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import UsageError
from docsim.neighbors.approximate import Proposer
from docsim.neighbors.distances import MAX_SUMMED_POWER, CandidatePairs
from docsim.neighbors.space import Points, Space


def suits_tree(space: Space) -> bool:
    has_power = 1 <= space.p <= MAX_SUMMED_POWER or space.p == np.inf
    return not space.sparse and space.metric != "jaccard" and has_power


class TreeSearch:
    """Exact search with a kd-tree, which is built at the first search and is not saved."""

    batch = 2048

    def __init__(self, space: Space) -> None:
        if not suits_tree(space):
            raise UsageError(
                "A kd-tree takes dense vectors under cosine, euclidean, manhattan or minkowski "
                f"with p from 1 to {MAX_SUMMED_POWER} or infinite; got "
                f"{'sparse' if space.sparse else 'dense'} vectors under {space.metric}. "
                "Use algorithm exact."
            )
        self._space = space
        self._by_chord = space.metric == "cosine"

    @cached_property
    def _tree(self) -> Any:
        from sklearn.neighbors import KDTree

        return KDTree(self._coordinates(self._space.points, 1), metric="minkowski", p=self._space.p)

    def for_nearest(self, k: int) -> Proposer | None:
        if k == self._space.size:
            return None
        tree = self._tree

        def propose(queries: Points) -> CandidatePairs:
            coordinates = self._coordinates(queries, 0)
            distances, rows = tree.query(coordinates, k + 1)
            reach = self._widen(distances[:, k - 1])
            # Where the next row is as near as the last, the tree may have passed over a lower one.
            tied = np.flatnonzero(distances[:, k] <= reach)
            if len(tied) == 0:
                return CandidatePairs(np.arange(len(rows) + 1) * k, rows[:, :k].ravel())
            lists = list(rows)
            for query, ties in zip(
                tied, tree.query_radius(coordinates[tied], reach[tied]), strict=True
            ):
                lists[query] = ties
            return CandidatePairs.from_lists(lists)

        return propose

    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        if c is not None:
            return self.for_nearest(1) if not self._by_chord or c * radius < 1 else None
        if self._by_chord and radius >= 1:
            return None
        tree, reach = self._tree, self._widen(np.sqrt(2 * radius) if self._by_chord else radius)
        return lambda queries: CandidatePairs.from_lists(
            tree.query_radius(self._coordinates(queries, 0), reach)
        )

    def _coordinates(self, points: Points, lift: float) -> Array:
        """Under cosine, unit vectors; one more axis puts zero rows at a right angle to all."""
        dense = points.exact.dense.astype(np.float64)
        if not self._by_chord:
            return dense
        zero = points.squares == 0
        return np.column_stack([dense / np.sqrt(points.squares + zero)[:, None], lift * zero])

    def _widen(self, distance: Any) -> Any:
        """A distance, enlarged by enough to cover the tree's rounding and ours."""
        return np.hypot(distance, 1e-7 * self._by_chord) * (1 + 1e-9)
