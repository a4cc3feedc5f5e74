"""The vote: how much each neighbour weighs, and the settings that turn weights into confidence."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from docsim.classify.calibration import Calibration
from docsim.core.arrays import Array
from docsim.old_pickles import support_old_pickles

# Float32 vectors of equal texts can be this far apart.
_SAME_DISTANCE = 1e-6

# Ordinary queries beyond this quantile can lose some confidence, at a small cost in calibration.
_USUAL_QUANTILE = 0.95
# Texts made from templates are all very close. That must not make a small change look strange.
_ALWAYS_USUAL_SIMILARITY = 0.6
_STRANGE_SHARE = 0.6  # of the usual similarity, or of closeness where that is 1 / distance
_MIN_FAMILIARITY = 1e-3  # above 0, so that the labels keep their order


class Voting(NamedTuple):
    """A weighting scheme with its parameters. Those that it does not use are None.

    The field names are keys in saved models and in `settings_`.
    """

    weights: str
    k: int | None  # None for all
    kernel: str | None = None
    bandwidth: float | str | None = None
    penalty: float | None = None
    offset: float | None = None
    curvature: float | None = None

    def neighbors_needed(self, available: int) -> int:
        """Return how many neighbours to fetch: k, and one more for a variable bandwidth."""
        wanted = available if self.k is None else self.k + (self.bandwidth == "variable")
        return min(wanted, available)


def weights_by_distance(voting: Voting, distances: Array) -> Array:
    """Return each neighbour's share of the vote, under any weighting but `ridge`.

    `distances` has an ascending row for each query, which ends in NaN for places with no vote.
    """
    near = distances[:, : voting.k]
    votes = ~np.isnan(near)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if voting.weights == "uniform":
            weights = np.ones(near.shape)
        elif voting.weights == "rank":
            weights = votes.sum(axis=1, keepdims=True) - np.arange(near.shape[1], dtype=float)
        elif voting.weights == "distance":
            same = near <= _SAME_DISTANCE * np.fmin(np.fmax.reduce(near, axis=1, keepdims=True), 1)
            weights = np.where(same[:, :1], same, near[:, :1] / near)
        else:
            weights = _window(voting.kernel, near / _bandwidths(voting, distances))
    weights = np.where(votes & ~np.isnan(weights), weights, 0)
    # Where a window is empty, the nearest neighbour decides.
    weights[:, 0] += votes[:, 0] & ~weights.any(axis=1)
    totals = weights.sum(axis=1, keepdims=True)
    return np.asarray(weights / np.where(totals > 0, totals, 1))


def _bandwidths(voting: Voting, distances: Array) -> Array:
    if voting.bandwidth != "variable":
        return np.asarray(voting.bandwidth)
    # The distance of neighbour k + 1, or of the last where there are no more.
    farthest = np.fmax.reduce(distances[:, : voting.neighbors_needed(distances.shape[1])], axis=1)
    return np.asarray(np.where(farthest > 0, farthest, 1)[:, None])


def _window(kernel: str | None, scaled: Array) -> Array:
    """Apply a Parzen kernel to distances that are divided by the bandwidth."""
    if kernel == "gaussian":
        # Relative to the nearest, so that far queries do not underflow.
        return np.asarray(np.exp((scaled[:, :1] ** 2 - scaled**2) / 2))
    if kernel == "box":
        return np.asarray(scaled <= 1, float)
    return np.asarray(np.maximum(1 - scaled ** (2 if kernel == "epanechnikov" else 1), 0))


class NeighborWeights(NamedTuple):
    """The neighbours of each query, nearest first, with their distances and weights.

    A place with no vote has the distance NaN.
    """

    neighbors: Array  # positions among the training examples
    distances: Array
    weights: Array

    @property
    def has_votes(self) -> Array:
        """Whether each query got any vote."""
        return np.asarray(~np.isnan(self.distances).all(axis=1))

    def take(self, rows: Array | slice) -> "NeighborWeights":
        return NeighborWeights(*(part[rows] for part in self))


NO_VOTES = NeighborWeights(np.empty((0, 1), np.int64), np.empty((0, 1)), np.empty((0, 1)))
"""The votes on no queries, from which an empty result gets its shape and type."""


class Familiarity(NamedTuple):
    """Novelty detection: a cap on confidence, by a query's distance to its nearest example.

    A vote only compares labels, so one can win clearly even if all examples are far away.
    Familiarity falls from 1 at the distance `usual` to 0 at `strange`. The field names are keys in
    saved models.
    """

    usual: float
    strange: float

    @staticmethod
    def fit(distances: Array, *, has_similarities: bool) -> "Familiarity | None":
        """Fit to the left-out examples' nearest distances. Returns None if they give no scale."""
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
        """Return each query's familiarity, from its nearest distance. With no neighbour it is 1."""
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
"""The familiarity under cosine or Jaccard distances, if examples are too few to fit one."""


class Hyperparameters(NamedTuple):
    """The settings that a model needs beside its examples and options."""

    block_weights: Mapping[str, float]
    voting: Voting
    inverse_temperature: float | None  # None if the confidence is not calibrated
    sample: int  # how many examples chose them; 0 if they were given, or are the defaults
    intercept: float = 0.0
    familiarity: Familiarity | None = None
    noise: float = 0.0
    shrinkage: float = 0.0  # see `shrunk_to_centroids`
    min_confidence: float | None = None  # the least that is answered, if a precision is asked for

    @property
    def calibration(self) -> Calibration | None:
        slope = self.inverse_temperature
        return None if slope is None else Calibration(slope, self.intercept, self.noise)

    def to_json(self) -> dict[str, Any]:
        """Return the settings under the keys of saved models, which must never change."""
        return {
            "shares": dict(self.block_weights),
            "voting": self.voting._asdict(),
            "sharpness": self.inverse_temperature,
            "sample": self.sample,
            "intercept": self.intercept,
            "familiarity": self.familiarity and self.familiarity._asdict(),
            "noise": self.noise,
            "shrinkage": self.shrinkage,
            "min_confidence": self.min_confidence,
        }

    @staticmethod
    def from_json(saved: dict[str, Any]) -> "Hyperparameters":
        voting, familiarity = Voting(**saved["voting"]), saved.get("familiarity")
        return Hyperparameters(
            saved["shares"],
            voting,
            saved["sharpness"],
            saved["sample"],
            saved.get("intercept", 0.0),
            familiarity and Familiarity(**familiarity),
            saved.get("noise", 0.0),
            saved.get("shrinkage", 0.0),
            saved.get("min_confidence"),
        )


support_old_pickles(__name__)
