"""Keeping look-alikes apart: twins, two flats of one house, two sizes of one product.

Such records agree in all but a few words of a field, and so do duplicates with an outdated value.
One pair cannot tell which it is. The corpus can: where a field is noisy, many of its likely
duplicates show it.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.fields import MISSING, RESPELLED, REWORDED, SWAPPED

# So many of the likely duplicates, and this share of them, may be look-alikes in any corpus.
_LOOKALIKES, _LOOKALIKE_SHARE = 12, 0.01
_MIN_TRUST = 0.3


class Noise(NamedTuple):
    """How often each field agrees and conflicts among likely duplicates."""

    agreements: Array
    conflicts: Array
    trust: Array  # from `_MIN_TRUST` to 1: how far its swaps may be put down to noise

    @staticmethod
    def of(relations: Array) -> "Noise":
        """Count the `relations` of the fields of likely duplicates.

        Look-alikes can be many too, but they differ in one thing only, and mostly the same one. So
        a conflict counts if its pair differs elsewhere as well, or as far as most fields have any.
        """
        is_conflict, differs = relations >= SWAPPED, relations >= RESPELLED
        conflicts = is_conflict.sum(axis=0)
        agreements = (relations != MISSING).sum(axis=0) - conflicts
        differs_elsewhere = (differs.sum(axis=1, keepdims=True) > 1) | (relations == REWORDED)
        compared = np.sort(conflicts[agreements + conflicts > 0])
        usual = np.minimum(agreements, compared[max(len(compared) // 2 - 1, 0) :][:1].sum())
        noise = np.minimum(conflicts, usual + (is_conflict & differs_elsewhere).sum(axis=0))
        expected = _LOOKALIKES + _LOOKALIKE_SHARE * (agreements + conflicts)
        return Noise(agreements, conflicts, np.clip(noise / expected, _MIN_TRUST, 1))

    def discounted(self, log_odds: Array, relations: Array) -> Array:
        """Multiply the probability of each look-alike by the trust in its swapped fields."""
        trust = np.where(relations == SWAPPED, self.trust, 1).min(axis=1)
        doubted = np.flatnonzero((trust < 1) & (relations != REWORDED).all(axis=1))
        trust, lowered = trust[doubted], log_odds.copy()
        lowered[doubted] = np.log(
            trust / (np.exp(-log_odds[doubted].astype(float)) + 1 - trust)
        ).round(5)
        return lowered
