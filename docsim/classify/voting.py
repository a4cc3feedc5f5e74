"""How much each neighbour's vote weighs."""

from typing import NamedTuple

import numpy as np

from docsim.runtime.arrays import Array

# Float32 vectors of equal texts can be this far apart.
_SAME = 1e-6


class Voting(NamedTuple):
    """A weighting with all its settings. Those that it does not use are None."""

    weights: str
    k: int | None  # None for all
    kernel: str | None = None
    bandwidth: float | str | None = None
    penalty: float | None = None
    offset: float | None = None

    def reach(self, available: int) -> int:
        """How many neighbours to fetch."""
        wanted = available if self.k is None else self.k + (self.bandwidth == "variable")
        return min(wanted, available)


def weights_by_distance(voting: Voting, distances: Array) -> Array:
    """Each neighbour's share of the vote, under any weighting but `ridge`.

    `distances` has a row a query, ascending, with NaN in the last places for those with no vote.
    """
    near = distances[:, : voting.k]
    votes = ~np.isnan(near)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        if voting.weights == "uniform":
            weights = np.ones(near.shape)
        elif voting.weights == "rank":
            weights = votes.sum(axis=1, keepdims=True) - np.arange(near.shape[1], dtype=float)
        elif voting.weights == "distance":
            same = near <= _SAME * np.fmin(np.fmax.reduce(near, axis=1, keepdims=True), 1)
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
    # That of neighbour k + 1, or of the last where there are no more.
    farthest = np.fmax.reduce(distances[:, : voting.reach(distances.shape[1])], axis=1)
    return np.asarray(np.where(farthest > 0, farthest, 1)[:, None])


def _window(kernel: str | None, scaled: Array) -> Array:
    if kernel == "gaussian":
        # Relative to the nearest, so that far queries do not underflow.
        return np.asarray(np.exp((scaled[:, :1] ** 2 - scaled**2) / 2))
    if kernel == "box":
        return np.asarray(scaled <= 1, float)
    return np.asarray(np.maximum(1 - scaled ** (2 if kernel == "epanechnikov" else 1), 0))
