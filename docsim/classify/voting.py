"""The vote: how much each neighbour weighs, and how the weights become classes or numbers."""

import math
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array

# Float32 vectors of equal texts can be this far apart.
_SAME_DISTANCE = 1e-6

_QUANTILE_BINS = 5
_TIE = 1e-9
_INVERSE_TEMPERATURE_RANGE = (0.05, 200.0)
_BISECTIONS = 9
# Added to a share of the vote before its logarithm is taken.
MIN_SHARE = 0.02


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
        """How many neighbours to fetch."""
        wanted = available if self.k is None else self.k + (self.bandwidth == "variable")
        return min(wanted, available)


class Calibration(NamedTuple):
    """The line from a label's score to its logit. A softmax has no use for the intercept."""

    inverse_temperature: float
    intercept: float = 0.0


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
    # That of neighbour k + 1, or of the last where there are no more.
    farthest = np.fmax.reduce(distances[:, : voting.neighbors_needed(distances.shape[1])], axis=1)
    return np.asarray(np.where(farthest > 0, farthest, 1)[:, None])


def _window(kernel: str | None, scaled: Array) -> Array:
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


class Classes:
    """Classification targets: each training example's class, from 0 to `count - 1`."""

    def __init__(self, classes: Array, count: int) -> None:
        self.classes, self.count = classes, count
        self._prior = np.bincount(classes, minlength=count) / len(classes)
        self._commonest = classes[self._prior[classes].argmax()]

    def take(self, rows: Array) -> "Classes":
        return Classes(self.classes[rows], self.count)

    def tally(self, votes: NeighborWeights) -> Array:
        """The total weight of each class, for each query."""
        size = len(votes.weights)
        cells = self.classes[votes.neighbors] + self.count * np.arange(size)[:, None]
        totals = np.bincount(cells.ravel(), votes.weights.ravel(), size * self.count)
        return totals.reshape(size, self.count).astype(float, copy=False)

    def winners(self, votes: NeighborWeights) -> Array:
        """The class with the most weight, and of equals the one with the nearer neighbour.

        With no votes it is the commonest class, and of equals that of the earliest example.
        """
        voters = self.classes[votes.neighbors]
        totals = np.take_along_axis(self.tally(votes), voters, 1)
        totals[np.isnan(votes.distances)] = -np.inf
        first = np.argmax(totals >= totals.max(axis=1, keepdims=True) - _TIE, axis=1)
        elected: Array = voters[np.arange(len(first)), first]
        return np.where(votes.has_votes, elected, self._commonest)

    def probabilities(
        self, votes: NeighborWeights, voting: Voting, calibration: Calibration | None
    ) -> Array:
        """The probability of each class, for each query. The winner's is the greatest.

        With a `calibration` it is a softmax of the logits (temperature scaling). Without
        one it is the class's share of the vote.
        """
        if calibration is None:
            probabilities = np.maximum(self.tally(votes), 0)
        else:
            probabilities = np.exp(calibration.inverse_temperature * self._logits(votes, voting))
            # A training set of n examples cannot justify a probability of error below about 1 / n.
            probabilities += probabilities.sum(axis=1, keepdims=True) / (
                self.count * len(self.classes)
            )
        # Ridge weights can all be negative.
        probabilities[~votes.has_votes | ~probabilities.any(axis=1)] = self._prior
        rows, winners = np.arange(len(probabilities)), self.winners(votes)
        greatest = probabilities.max(axis=1)
        is_tied = np.count_nonzero(probabilities >= greatest[:, None] - _TIE, axis=1) > 1
        probabilities[rows, winners] = greatest + is_tied * _TIE
        return np.asarray(probabilities / probabilities.sum(axis=1, keepdims=True))

    def loss(
        self, votes: NeighborWeights, voting: Voting, rows: Array
    ) -> tuple[float, Calibration | None]:
        """Fit the temperature to the votes on some training rows. Returns the log loss too."""
        logits = self._logits(votes, voting).astype(np.float32)
        # Label smoothing, or a sample without a mistake would claim certainty.
        smoothing = 1 / (len(rows) + 2)
        own = logits[np.arange(len(rows)), self.classes[rows]]
        wanted = (1 - smoothing) * own.mean(dtype=float) + smoothing * logits.mean(dtype=float)
        low, high = _INVERSE_TEMPERATURE_RANGE
        for _ in range(_BISECTIONS):
            inverse_temperature = math.sqrt(low * high)
            odds = np.exp(np.maximum(inverse_temperature * logits, -60))
            totals = odds.sum(axis=1)
            expected = np.mean(np.einsum("ij,ij->i", odds, logits) / totals, dtype=float)
            low, high = (
                (inverse_temperature, high) if expected < wanted else (low, inverse_temperature)
            )
        loss = float(np.log(totals).mean(dtype=float) - inverse_temperature * wanted)
        return loss, Calibration(round(inverse_temperature, 3))

    def _logits(self, votes: NeighborWeights, voting: Voting) -> Array:
        """The classes' total weights under `ridge`, and else their logarithms."""
        logits = self.tally(votes)
        if voting.weights != "ridge":
            logits = np.log(logits + MIN_SHARE)
        return np.asarray(logits - logits.max(axis=1, keepdims=True))


class Numbers:
    """Regression targets: each training example's number.

    `classes` holds their quintiles, which serve as labels for the term and block weights.
    """

    def __init__(self, values: Array) -> None:
        self.values = values
        edges = np.quantile(values, np.arange(1, _QUANTILE_BINS) / _QUANTILE_BINS)
        # A value that is itself an edge, as most are in a rating, gets a class of its own.
        sides = np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")
        self.classes = np.unique(sides, return_inverse=True)[1]
        self.count = int(self.classes.max()) + 1
        self._mean, self._range = values.mean(), (values.min(), values.max())

    def take(self, rows: Array) -> "Numbers":
        return Numbers(self.values[rows])

    def means(self, votes: NeighborWeights) -> Array:
        """The weighted mean. What the weights lack of 1 goes to the mean of all examples."""
        shifts = (votes.weights * (self.values[votes.neighbors] - self._mean)).sum(axis=1)
        return np.asarray(np.clip(self._mean + shifts, *self._range))

    def spreads(self, votes: NeighborWeights) -> Array:
        """The weighted standard deviation of the neighbours' numbers about each prediction."""
        weights = np.maximum(votes.weights, 0)
        squares = (self.values[votes.neighbors] - self.means(votes)[:, None]) ** 2
        totals = np.maximum(weights.sum(axis=1), 1e-30)
        return np.asarray(np.sqrt((weights * squares).sum(axis=1) / totals))

    def loss(
        self, votes: NeighborWeights, _voting: Voting, rows: Array
    ) -> tuple[float, Calibration | None]:
        """The mean squared error of the votes on some training rows, and no temperature."""
        return float(np.mean((self.means(votes) - self.values[rows]) ** 2)), None
