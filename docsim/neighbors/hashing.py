"""Which hash family serves a metric, and with what settings."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import UsageError, require_choice
from docsim.lsh.family import Family
from docsim.lsh.grid import ShiftedGrid
from docsim.lsh.hyperplane import Hyperplane
from docsim.lsh.inputs import all_sparse
from docsim.lsh.learned import CentredPlanes, learn_planes
from docsim.lsh.minhash import MinHash
from docsim.lsh.sampling import BitSampling, Unary
from docsim.lsh.stable import PStable
from docsim.neighbors.array_store import ArrayStore
from docsim.neighbors.sample import Sample
from docsim.neighbors.space import Space

_WIDTHS_PER_DISTANCE = 4
# Narrower buckets than this share of a vector's length would sort by rounding error.
_NARROWEST = 1e-4


def families_for(space: Space) -> tuple[str, ...]:
    """The families that are sensitive to the metric, the usual one first."""
    if space.by_overlap:
        return ("hyperplane", "learned") if space.metric == "cosine" else ("minhash",)
    by_power = {0.0: ("bits",), 1.0: ("pstable", "grid", "unary"), 2.0: ("pstable", "learned")}
    return by_power.get(space.p, ("pstable",) if space.p < 2 else ())


class Hashing:
    """Draws one family's hashes for a space. What it takes from the data goes into `store`."""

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

    def draw(self, hashes: int, distance: float | None = None, *, iterations: int = 10) -> Family:
        """A family that tells apart vectors at `distance`: by default, a typical neighbour's."""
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
        """The chance, at least, that a hash agrees at a distance in the space's metric."""
        if self.name == "learned" or (self._space.by_overlap and distance >= 1):
            return 0.0  # nothing is promised: of planes fitted to the data, or of zero vectors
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
        numbers = (
            np.concatenate([rows.dense.ravel(), rows.values, [0]]) if rows.columns else rows.dense
        )
        low, high = float(numbers.min()), float(numbers.max())
        return np.array([low, high if high > low else low + abs(low) + 1])

    def _learned(self, hashes: int, iterations: int) -> CentredPlanes:
        def learn() -> Array:
            planes = learn_planes(self._space.points.rounded, hashes, iterations, self._seed)
            return np.vstack([planes.centre, planes.normals])

        learned = self.store.keep(f"planes_{hashes}", learn).reshape(hashes + 1, -1)
        return CentredPlanes(learned[0], learned[1:])


class _MinHashOfRows(MinHash):
    """Takes `Rows` for the sets of their non-zero columns."""

    def hash(self, items: Any) -> Array:
        from scipy.sparse import csr_array

        indptr, indices, values, columns, _ = all_sparse(items)
        return super().hash(csr_array((values, indices, indptr), (items.size, columns)))
