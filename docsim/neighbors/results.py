"""The result of a neighbour search, and the collectors that build it from candidate pairs."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.kernels.jit import kernel
from docsim.core.topk import TopK, push
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.space import Points, Space
from docsim.results import Result


@dataclass(frozen=True, eq=False)
class Neighbors(Result):
    """The hits of a neighbour search, nearest first, and on a tie the lower row first.

    `search` returns one for all its queries, with a row for each. `within` and `near` return one
    for each query.
    """

    position: Array
    """Each hit's row among the indexed vectors, as int64."""
    distance: Array
    """Each hit's exact distance, as float64."""

    def to_arrow(self) -> pa.Table:
        """Return a table with one row a hit: `query, rank, position, distance`."""
        queries, ranks = np.indices(np.atleast_2d(self.position).shape).reshape(2, -1)
        hits = {"position": self.position.ravel(), "distance": self.distance.ravel()}
        return pa.table({"query": queries, "rank": ranks + 1, **hits})

    def __len__(self) -> int:
        """Return the number of hits of all queries."""
        return int(self.position.size)


def stack(parts: list[Neighbors]) -> Neighbors:
    """Concatenate the hits of several batches of queries."""
    if len(parts) == 1:
        return parts[0]
    return Neighbors(
        np.concatenate([part.position for part in parts]),
        np.concatenate([part.distance for part in parts]),
    )


class Nearest:
    """A collector of each query's `k` nearest rows among the pairs that it is offered."""

    def __init__(self, space: Space, queries: Points, k: int) -> None:
        self.queries, self.k = queries, k
        self._space = space
        self._best = TopK(queries.size, k, worst=np.inf, missing=space.size)

    @property
    def limits(self) -> Array:
        """Each query's k-th distance so far. A pair beyond it cannot be a hit."""
        return self._best.costs[:, 0]

    def offer(self, pairs: CandidatePairs) -> None:
        distances = self._space.distances(self.queries, pairs, self.limits)
        _keep_nearest(pairs.offsets, pairs.rows, distances, self._best.positions, self._best.costs)

    def result(self) -> Neighbors:
        return Neighbors(*self._best.sorted())


class Within:
    """A collector of the offered pairs that lie within a radius."""

    k = None

    def __init__(self, space: Space, queries: Points, radius: float) -> None:
        self.queries, self.radius = queries, radius
        self.limits = np.full(queries.size, radius, np.float64)
        self._space = space
        self._kept = [(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64))]

    def offer(self, pairs: CandidatePairs) -> None:
        distances = self._space.distances(self.queries, pairs, self.limits)
        close = distances <= self.radius
        owners = pairs.spread(np.arange(self.queries.size))
        self._kept.append((pairs.rows[close], distances[close], owners[close]))

    def result(self) -> list[Neighbors]:
        rows, distances, owners = map(np.concatenate, zip(*self._kept, strict=True))
        order = np.lexsort((rows, distances, owners))
        offsets = offsets_from_sizes(np.bincount(owners, minlength=self.queries.size))
        runs = (order[start:stop] for start, stop in pairwise(offsets))
        return [Neighbors(rows[run], distances[run]) for run in runs]


Collector = Nearest | Within


@kernel
def _keep_nearest(
    offsets: Array, rows: Array, distances: Array, heap_rows: Array, heap_distances: Array
) -> None:
    for query in range(len(heap_rows)):
        kept_distances, kept_rows = heap_distances[query], heap_rows[query]
        for pair in range(offsets[query], offsets[query + 1]):
            push(kept_distances, kept_rows, distances[pair], rows[pair])
