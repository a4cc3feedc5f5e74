"""The base of the algorithms that search by hashing: the choice of a family, and tuning.

A search tunes itself on a sample of the indexed vectors whose true neighbours a scan has found.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.resources import slices
from docsim.errors import UsageError, require_choice
from docsim.lsh.family import Family, SplitMix64
from docsim.lsh.hyperplane import CentredPlanes, Hyperplane, learn_planes
from docsim.lsh.inputs import all_sparse
from docsim.lsh.minhash import MinHash
from docsim.lsh.minkowski import BitSampling, PStable, ShiftedGrid, Unary
from docsim.neighbors.distances import CandidatePairs
from docsim.neighbors.exact import Scan
from docsim.neighbors.results import Nearest, Neighbors, stack
from docsim.neighbors.space import ArrayStore, Points, Proposer, Space
from docsim.old_pickles import support_old_pickles

FamilyName = Literal["hyperplane", "learned", "minhash", "bits", "pstable", "grid", "unary"]

NEIGHBORS = 10  # the k at which a search is tuned
_QUERIES = 128

_WIDTHS_PER_DISTANCE = 4
# Narrower buckets than this share of a vector's length would sort by rounding error.
_NARROWEST = 1e-4


class Sample:
    """Sample queries and their true neighbours, found on first use: never in a restored index."""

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
        """The median distance from a sample vector to its last neighbour, leaving out zeros."""
        distances = self.truth.distance[:, -1]
        return float(np.median(distances[distances > 0])) if distances.any() else 0.0

    def min_effort(
        self,
        propose: Callable[[Points, int], CandidatePairs],
        efforts: Sequence[int],
        recall: float,
    ) -> tuple[int, float]:
        """Return the first effort that reaches `recall`, or else the last, and its recall."""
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
        """Count the true neighbours that each query missed.

        A query with too few hits is widened to the exact scan, and so misses none.
        """
        answered = found.distance[:, -1] < self._space.unrelated
        return np.asarray(answered * (found.distance > truth[:, -1:]).sum(axis=1))


def families_for(space: Space) -> tuple[str, ...]:
    """Return the names of the hash families that suit the metric, the default first."""
    if space.by_overlap:
        return ("hyperplane", "learned") if space.metric == "cosine" else ("minhash",)
    by_power = {0.0: ("bits",), 1.0: ("pstable", "grid", "unary"), 2.0: ("pstable", "learned")}
    return by_power.get(space.p, ("pstable",) if space.p < 2 else ())


class Hashing:
    """A factory of one hash family for a space. Settings fitted to the data go into `store`."""

    def __init__(
        self, space: Space, name: str | None, seed: int, sample: Sample, store: ArrayStore
    ) -> None:
        suitable = families_for(space)
        if not suitable:
            raise UsageError(
                f"No hash family follows Minkowski distance with p above 2; got p={space.p:g}. "
                "Use algorithm exact or kdtree."
            )
        if name is not None:
            require_choice(f"Under metric {space.metric}, family", name, suitable)
        self.name = name or suitable[0]
        self.store = store.part(self.name)
        self._space, self._seed, self._sample = space, seed, sample

    @property
    def is_learned(self) -> bool:
        """Whether the hashes are planes through the centre of the data."""
        return self.name == "learned"

    def draw(self, hashes: int, distance: float | None = None, *, iterations: int = 10) -> Family:
        """Draw a family that separates vectors at `distance`, by default a typical neighbour's."""
        space, seed = self._space, self._seed
        match self.name:
            case "hyperplane":
                return Hyperplane(hashes, seed=seed)
            case "learned":
                return self._learned(hashes, iterations)
            case "pstable":
                return PStable(hashes, width=self._width(distance), p=space.p, seed=seed)
            case "grid":
                return ShiftedGrid(hashes, width=self._width(distance), seed=seed)
            case "unary":
                low, high = self.store.keep("extent", self._extent).tolist()
                return Unary(
                    hashes, dimensions=space.dimensions, minimum=low, maximum=high, seed=seed
                )
            case "bits":
                return BitSampling(hashes, dimensions=space.dimensions, seed=seed)
        return _MinHashOfRows(hashes, seed=seed)

    def collision(self, family: Family, distance: float) -> float:
        """Return a lower bound on the chance that a hash agrees at a distance in the metric."""
        if self.is_learned or (self._space.by_overlap and distance >= 1):
            return 0.0  # learned planes and zero vectors have no guaranteed chance
        if self._space.metric == "cosine":
            distance = math.acos(1 - distance)
        return float(family.collision_probability(distance))

    def _width(self, distance: float | None) -> float:
        if distance is None:
            distance = self.store.keep_number("distance", lambda: self._sample.typical_distance)
        return min(max(_WIDTHS_PER_DISTANCE * distance, _NARROWEST * self._longest), 1e100) or 1.0

    @cached_property
    def _longest(self) -> float:
        return math.sqrt(self._space.points.squares.max())

    def _extent(self) -> Array:
        rows = self._space.points.rounded
        numbers = rows.dense
        if rows.columns:
            numbers = np.concatenate([rows.dense.ravel(), rows.values, [0]])
        low, high = float(numbers.min()), float(numbers.max())
        return np.array([low, high if high > low else low + abs(low) + 1])

    def _learned(self, hashes: int, iterations: int) -> CentredPlanes:
        def learn() -> Array:
            planes = learn_planes(self._space.points.rounded, hashes, iterations, self._seed)
            return np.vstack([planes.centre, planes.normals])

        learned = self.store.keep(f"planes_{hashes}", learn).reshape(hashes + 1, -1)
        return CentredPlanes(learned[0], learned[1:])


class _MinHashOfRows(MinHash):
    """MinHash over `Rows`, each read as the set of its non-zero columns."""

    def hash(self, items: Any) -> Array:
        from scipy.sparse import csr_array

        indptr, indices, values, columns, _ = all_sparse(items)
        return super().hash(csr_array((values, indices, indptr), (items.size, columns)))


class SearchContext(NamedTuple):
    """The inputs from which an approximate search is built."""

    space: Space
    hashing: Hashing
    sample: Sample
    recall: float
    threads: int | None


class ApproximateSearch(ABC):
    """A search by hashing, tuned to the least effort that reaches the wanted recall on a sample."""

    batch = 32

    def __init__(self, context: SearchContext) -> None:
        self._context = context
        self._build()
        efforts, recall = self._efforts(), context.recall
        effort, self.sample_recall = context.hashing.store.keep(
            f"effort_{round(recall * 1e6)}",
            lambda: np.array(context.sample.min_effort(self._propose, efforts, recall)),
        ).tolist()
        self.effort, self._max_effort = int(effort), efforts[-1]

    def for_nearest(self, k: int) -> Proposer | None:
        """Return a proposer of the `k` nearest rows, or None if a scan is better at this `k`."""
        effort = self.effort * max(k, NEIGHBORS) // NEIGHBORS
        if effort > self._max_effort:
            return None
        return lambda queries: self._propose(queries, effort)

    @abstractmethod
    def for_radius(self, radius: float, c: float | None, recall: float) -> Proposer | None:
        """Return a proposer of each row within `radius`, with probability `recall`.

        Returns None if a scan is needed. `c` is given when one row within `c * radius` is enough.
        """

    @abstractmethod
    def _build(self) -> None: ...

    def _efforts(self) -> Sequence[int]:
        """Return the efforts to try, ascending. By default an effort is a number of rows scored."""
        return effort_steps(64, self._context.space.size)

    @abstractmethod
    def _propose(self, queries: Points, effort: int) -> CandidatePairs: ...


def effort_steps(least: int, most: int) -> list[int]:
    """Return integers from `least` to `most`, each about a quarter above the last."""
    steps = [least]
    while steps[-1] < most:
        steps.append(min(most, steps[-1] + 1 + steps[-1] // 4))
    return steps


support_old_pickles(__name__)
