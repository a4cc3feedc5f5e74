"""LSH banding: two items are candidates if all the hashes of any one band agree."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from docsim.core.arrays import Array, read_only
from docsim.core.kernels.intrinsics import folded_product
from docsim.core.kernels.jit import kernel
from docsim.errors import UsageError, require_count, require_number, require_recall

_MAX_ROWS = 64
_MAX_HASHES = 1 << 16
# What a document costs in a band, in units of one hash: inserting it, and comparing it with every
# other document of a large corpus. They are constants, so the plan does not depend on the corpus.
_INSERT_COST = 10
_ALL_PAIRS_COST = 100_000

_START = np.uint64(0x452821E638D01377)
_MIXER = np.uint64(0xBE5466CF34E90C6D)


@dataclass(frozen=True)
class Bands:
    """Two items are proposed as a pair when all `rows` hashes agree in any of the `bands`.

    >>> round(Bands(rows=6, bands=21).probability(0.8), 3)
    0.998
    """

    rows: int
    bands: int

    def __post_init__(self) -> None:
        require_count("rows", self.rows)
        require_count("bands", self.bands)

    @property
    def hashes(self) -> int:
        """How many hashes an item needs."""
        return self.rows * self.bands

    def probability(self, collision: Any) -> Any:
        """The chance that a pair is proposed, if one hash agrees with chance `collision`."""
        chance = np.asarray(collision) if isinstance(collision, list | tuple) else collision
        return 1 - (1 - chance**self.rows) ** self.bands

    def keys(self, codes: Array) -> Array:
        """One uint64 a band for each row of integer `codes`. Surplus columns are ignored."""
        codes = np.asarray(codes)
        if codes.ndim != 2 or codes.shape[1] < self.hashes or codes.dtype.kind not in "biu":
            raise UsageError(
                f"{self} needs integer codes of shape (items, at least {self.hashes}); "
                f"got {codes.dtype} of shape {codes.shape}."
            )
        keys = np.empty((len(codes), self.bands), np.uint64)
        _combine(read_only(np.ascontiguousarray(codes)), self.rows, keys)
        return keys


def plan_bands(collision: float, *, recall: float = 0.99, background: float | None = None) -> Bands:
    """The cheapest bands that propose a pair at the threshold with probability `recall`.

    Args:
        collision: the chance that one hash agrees for a pair at the threshold. For MinHash this
            is the threshold itself.
        recall: above 0 and below 1.
        background: that chance for a pair that should not be proposed. Longer bands cost more
            hashes and propose fewer of these. The default, a fifth of `collision`, suits MinHash.

    >>> plan_bands(0.8, recall=0.99)
    Bands(rows=6, bands=16)
    """
    false_chance = require_collision(collision) / 5
    if background is not None:
        false_chance = require_number(
            "background", background, "from 0 to 1", lambda p: 0 <= p <= 1
        )

    def cost(plan: Bands) -> float:
        false_pairs = _ALL_PAIRS_COST * false_chance**plan.rows
        return plan.bands * (plan.rows + _INSERT_COST + false_pairs)

    return min(sufficient_bands(collision, recall), key=cost)


def sufficient_bands(collision: float, recall: float) -> list[Bands]:
    """For each length of band, from 1 up, the fewest bands that reach `recall`."""
    require_collision(collision)
    require_recall(recall)
    plans = []
    for rows in range(1, _MAX_ROWS + 1):
        bands = bands_needed(collision**rows, recall)
        if rows * bands > _MAX_HASHES:
            break
        plans.append(Bands(rows, bands))
    if not plans:
        raise UsageError(
            f"A threshold this low needs more than {_MAX_HASHES:,} hashes a document. "
            "Raise the threshold or lower the recall."
        )
    return plans


def bands_needed(chance: float, recall: float) -> int:
    """How many bands, each agreeing with a `chance` above 0, reach `recall`."""
    return 1 if chance == 1 else math.ceil(min(math.log1p(-recall) / math.log1p(-chance), 2**62))


def require_collision(collision: Any) -> float:
    return require_number("collision", collision, "above 0 and at most 1", lambda p: 0 < p <= 1)


@kernel
def _combine(codes: Array, rows: int, keys: Array) -> None:
    for item in range(keys.shape[0]):
        for band in range(keys.shape[1]):
            key = _START
            for row in range(rows):
                code = np.uint64(codes[item, np.uint64(band * rows + row)])
                key = folded_product(key ^ code, _MIXER)
            keys[item, band] = key
