"""Novelty detection: whether a query is like the training examples, by its nearest distance.

A vote only compares the labels, so one of them can win clearly even if all examples are far away.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array

# The other ordinary queries can lose some confidence, at a small cost in calibration.
_USUAL_QUANTILE = 0.95
# Texts made from templates are all very close. That must not make a small change look strange.
_ALWAYS_USUAL_SIMILARITY = 0.6
_STRANGE_SHARE = 0.6  # of the usual similarity, or of closeness where that is 1 / distance
_MIN_FAMILIARITY = 1e-3  # above 0, so that the labels keep their order


class Familiarity(NamedTuple):
    """Falls from 1, where the nearest example is within `usual`, to 0 at the distance `strange`.

    The field names are keys in saved models.
    """

    usual: float
    strange: float

    @staticmethod
    def fit(distances: Array, *, has_similarities: bool) -> "Familiarity | None":
        """From each left-out example's nearest distance. None if those give no scale."""
        distances = distances[~np.isnan(distances)]
        if not len(distances):
            return None
        usual = float(np.quantile(distances, _USUAL_QUANTILE))
        if has_similarities:
            usual = max(usual, 1 - _ALWAYS_USUAL_SIMILARITY)
            strange = 1 - _STRANGE_SHARE * (1 - usual)
        else:
            strange = usual / _STRANGE_SHARE
        usual, strange = (float(f"{distance:.4g}") for distance in (usual, strange))
        return Familiarity(usual, strange) if usual < strange else None

    def of(self, distances: Array) -> Array:
        """The familiarity of each query, from its nearest distance. With no neighbour it is 1."""
        falling = np.interp(distances, self, (1, _MIN_FAMILIARITY))
        return np.asarray(np.nan_to_num(falling, nan=1))

    def limit(self, probabilities: Array, distances: Array) -> Array:
        """Mix each row with equal probabilities, until its lead is no more than its familiarity.

        The lead runs from 0, where all classes are equal, to 1. A limit, unlike a factor, spares
        the ordinary queries whose vote already shows how far away their neighbours are.
        """
        even, most = 1 / probabilities.shape[1], self.of(distances)[:, None]
        lead = (probabilities.max(axis=1, keepdims=True) - even) / ((1 - even) or 1)
        kept = most / np.maximum(lead, most)
        return np.asarray(kept * probabilities + (1 - kept) * even)


DEFAULT_FAMILIARITY = Familiarity(0.85, 0.95)
"""For similarities, where the examples are too few to be left out."""
