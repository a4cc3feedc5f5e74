"""Some indexed vectors with their true neighbours, by which approximate search is tuned."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from docsim.core.arrays import Array
from docsim.core.resources import slices
from docsim.lsh.splitmix import SplitMix64
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.results import Nearest, Neighbors, stack
from docsim.neighbors.scan import Scan
from docsim.neighbors.space import Points, Space
from docsim.old_pickles import support_old_pickles

NEIGHBORS = 10
_QUERIES = 128


class Sample:
    """Sample queries and their true neighbours, computed on first use.

    A restored index never needs them.
    """

    def __init__(self, space: Space, scan: Scan, seed: int) -> None:
        self._space, self._scan, self._generator = space, scan, SplitMix64(seed)
        self._k = min(NEIGHBORS + 1, space.size)  # a vector finds itself too

    @cached_property
    def queries(self) -> Points:
        return self._space.points.take(self._generator.order(self._space.size)[:_QUERIES])

    @cached_property
    def truth(self) -> Neighbors:
        parts = []
        for batch in slices(self.queries.size, self._scan.batch):
            nearest = Nearest(self._space, self.queries.take(batch), self._k)
            self._scan.offer_all(nearest)
            parts.append(nearest.result())
        return stack(parts)

    @property
    def typical_distance(self) -> float:
        """From a vector to the last of its neighbours, where that is no copy of it."""
        distances = self.truth.distance[:, -1]
        return float(np.median(distances[distances > 0])) if distances.any() else 0.0

    def min_effort(
        self,
        propose: Callable[[Points, int], CandidatePairs],
        efforts: Sequence[int],
        recall: float,
    ) -> tuple[int, float]:
        """The first effort that reaches `recall`, or else the last; and the recall it has."""
        truth = self.truth.distance
        missed = np.ones(len(truth), np.int64)
        for effort in efforts:
            unsettled = np.flatnonzero(missed)
            nearest = Nearest(self._space, self.queries.take(unsettled), self._k)
            nearest.offer(propose(nearest.queries, effort))
            missed[unsettled] = self._missed(nearest.result(), truth[unsettled])
            share = 1 - missed.sum() / (len(truth) * NEIGHBORS)
            if share >= recall:
                break
        return effort, float(share)

    def _missed(self, found: Neighbors, truth: Array) -> Array:
        """How many true neighbours each query missed.

        A query with too few hits is widened to the exact scan, and so misses none.
        """
        answered = found.distance[:, -1] < self._space.unrelated
        return np.asarray(answered * (found.distance > truth[:, -1:]).sum(axis=1))


support_old_pickles(__name__)
