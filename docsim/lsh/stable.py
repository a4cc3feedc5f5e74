"""p-stable projections: the hash family for Lp distances, 0 < p <= 2."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from docsim.core.arrays import Array
from docsim.core.rows import Rows
from docsim.errors import require_count, require_number, require_positive
from docsim.lsh.family import Perturbations, in_blocks
from docsim.lsh.inputs import as_rows
from docsim.lsh.projection import RandomDirections, gaussian_directions
from docsim.lsh.splitmix import SplitMix64

# Heavy tails need a larger pool than the Gaussian does.
_POOL = 1 << 18
_MAX_WEIGHT = 1e18
_LAST_BUCKET = 2.0**62


class PStable:
    """Each hash is `floor((w.x + b) / width)`, for a p-stable direction w and a uniform shift b.

    The direction is Gaussian for Euclidean distance (`p=2`) and Cauchy for Manhattan (`p=1`).
    A `width` of about four times the distance of a near neighbour works well.

    >>> round(float(PStable(16, width=4).collision_probability(1)), 3)
    0.801
    """

    hashes: int

    def __init__(self, hashes: int, *, width: float, p: float = 2, seed: int = 1) -> None:
        self.hashes = require_count("hashes", hashes)
        self._width = require_positive("width", width)
        self._p = require_number("p", p, "above 0 and at most 2", lambda p: 0 < p <= 2)
        generator = SplitMix64(seed)
        if self._p == 2:
            self._directions = gaussian_directions(self.hashes, generator)
        else:
            pool = _stable_values(self._p)[generator.order(_POOL)]
            self._directions = RandomDirections(self.hashes, pool, generator)
        self._shifts = generator.fractions(self.hashes)

    def hash(self, items: Any) -> Array:
        """Bucket numbers, as int64 of shape (vectors, hashes). `items` may be sparse."""
        return in_blocks(lambda rows: _buckets(self._positions(rows)), as_rows(items), self.hashes)

    def collision_probability(self, distance: Any) -> Any:
        """The chance that one bucket agrees for two vectors at an Lp distance."""
        with np.errstate(divide="ignore"):
            ratio = np.clip(self._width / np.asarray(distance, float), 1e-100, 1e100)
        if self._p == 2:
            inside = np.vectorize(math.erf, otypes=[float])(ratio / math.sqrt(2))
            return inside + math.sqrt(2 / math.pi) * np.expm1(-(ratio**2) / 2) / ratio
        if self._p == 1:
            return (2 * np.arctan(ratio) - np.log1p(ratio**2) / ratio) / np.pi
        # The mean of max(0, 1 - |w| / ratio), for want of a closed form.
        sizes = np.sort(np.abs(_stable_values(self._p)))
        below = np.searchsorted(sizes, ratio)
        return (below - np.append(0, np.cumsum(sizes))[below] / ratio) / len(sizes)

    def _positions(self, rows: Rows) -> Array:
        positions = self._directions.project(rows) / np.float64(self._width) + self._shifts
        # Unlike `clip`, these also take care of a sum that overflowed both ways.
        return np.asarray(np.fmin(np.fmax(positions, -_LAST_BUCKET), _LAST_BUCKET))

    def _perturbations(self, items: Any) -> Perturbations:
        positions = self._positions(as_rows(items))
        codes = _buckets(positions)
        inside = positions - codes
        steps = np.where(inside < 0.5, -1, 1)
        return Perturbations(codes, codes + steps, np.minimum(inside, 1 - inside))


def _buckets(positions: Array) -> Array:
    return np.asarray(np.floor(positions), np.int64)


@lru_cache(maxsize=2)
def _stable_values(p: float) -> Array:
    """The Chambers-Mallows-Stuck transform of a lattice that covers the unit square evenly."""
    steps = np.arange(_POOL // 2) + 0.5
    angles = steps / len(steps) * np.pi / 2
    waits = -np.log(steps * (math.sqrt(5) - 1) / 2 % 1)
    logs = np.log(np.sin(p * angles)) - np.log(np.cos(angles)) / p
    logs += (1 - p) / p * np.log(np.cos((1 - p) * angles) / waits)
    sizes = np.exp(np.minimum(logs, math.log(_MAX_WEIGHT)))
    return np.concatenate([sizes, -sizes])
