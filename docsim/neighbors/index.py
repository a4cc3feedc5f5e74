"""The public index over plain vectors."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from docsim.errors import require_choice
from docsim.lsh.inputs import frozen, require_count, require_number
from docsim.neighbors.results import Nearest, Neighbors, Within
from docsim.neighbors.scan import Scan
from docsim.neighbors.space import Points, Space
from docsim.runtime.arrays import Array
from docsim.runtime.threads import ordered_map, slices, thread_count

ALGORITHMS = ("auto", "exact")
Answer = TypeVar("Answer")


class NeighborIndex:
    """Finds the vectors nearest to queries."""

    _stored: Mapping[str, Array] = {}

    def __init__(
        self,
        vectors: Any,
        *,
        metric: str = "cosine",
        algorithm: str = "auto",
        p: float = 2,
        scale: str | None = None,
        seed: int = 1,
        threads: int | None = None,
    ) -> None:
        require_choice("algorithm", algorithm, ALGORITHMS)
        self._threads = thread_count(threads)
        self._space = Space(vectors, metric, p, scale, self._stored)
        self._scan = Scan(self._space, self._stored)
        self.algorithm = "exact"

    def search(self, queries: Any, k: int = 10) -> Neighbors:
        k = min(require_count("k", k), self._space.size)
        points = self._space.queries(queries)
        if k == 0 or points.size == 0:
            return Neighbors(np.empty((points.size, k), np.int64), np.empty((points.size, k)))

        def answer(batch: Points) -> Neighbors:
            nearest = Nearest(self._space, batch, k)
            self._scan.offer_all(nearest)
            return nearest.result()

        parts = self._in_batches(answer, points)
        return Neighbors(
            np.concatenate([part.indices for part in parts]),
            np.concatenate([part.distances for part in parts]),
        )

    def within(self, queries: Any, radius: float) -> list[Neighbors]:
        radius = require_number("radius", radius, "at least 0", lambda radius: radius >= 0)

        def answer(batch: Points) -> list[Neighbors]:
            within = Within(self._space, batch, radius)
            self._scan.offer_all(within)
            return within.result()

        return [
            hits for part in self._in_batches(answer, self._space.queries(queries)) for hits in part
        ]

    def _in_batches(self, answer: Callable[[Points], Answer], queries: Points) -> list[Answer]:
        self._scan.arrays()
        batches = slices(queries.size, self._scan.batch)
        return list(ordered_map(lambda batch: answer(queries.take(batch)), batches, self._threads))

    def _arrays(self) -> dict[str, Array]:
        return {"squares": self._space.points.squares, **self._scan.arrays()}

    @classmethod
    def _restore(cls, vectors: Any, arrays: Mapping[str, Array], **options: Any) -> "NeighborIndex":
        index = cls.__new__(cls)
        index._stored = {name: frozen(array) for name, array in arrays.items()}
        cls.__init__(index, vectors, **options)
        return index
