"""What is predicted: classes or numbers. Each turns votes into answers, and rates the answers."""

import math
from typing import NamedTuple

import numpy as np

from docsim.classify.voting import Voting
from docsim.runtime.arrays import Array

_BINS = 5
_TIE = 1e-9
_SHARPNESS_RANGE = (0.05, 200.0)
_BISECTIONS = 9
# Shares of a vote count on a log scale down to about this; ridge sums count as they are.
_LEAST_SHARE = 0.02


class Ballots(NamedTuple):
    """A row a query, nearest neighbour first. A place with no vote has the distance NaN."""

    neighbors: Array  # positions among the training examples
    distances: Array
    weights: Array

    @property
    def is_cast(self) -> Array:
        """Whether each query got any vote."""
        return np.asarray(~np.isnan(self.distances).all(axis=1))

    def take(self, rows: Array | slice) -> "Ballots":
        return Ballots(*(part[rows] for part in self))


class Classes:
    """The class of each training example, as a number from 0 to `count - 1`."""

    def __init__(self, classes: Array, count: int) -> None:
        self.classes, self.count = classes, count
        self._prior = np.bincount(classes, minlength=count) / len(classes)
        self._commonest = classes[self._prior[classes].argmax()]

    def take(self, rows: Array) -> "Classes":
        return Classes(self.classes[rows], self.count)

    def tally(self, ballots: Ballots) -> Array:
        """The total weight of each class, for each query."""
        size = len(ballots.weights)
        cells = self.classes[ballots.neighbors] + self.count * np.arange(size)[:, None]
        totals = np.bincount(cells.ravel(), ballots.weights.ravel(), size * self.count)
        return totals.reshape(size, self.count).astype(float, copy=False)

    def winners(self, ballots: Ballots) -> Array:
        """The class with the most weight, and of equals the one with the nearer neighbour.

        With no votes it is the commonest class, and of equals that of the earliest example.
        """
        voters = self.classes[ballots.neighbors]
        totals = np.take_along_axis(self.tally(ballots), voters, 1)
        totals[np.isnan(ballots.distances)] = -np.inf
        first = np.argmax(totals >= totals.max(axis=1, keepdims=True) - _TIE, axis=1)
        elected: Array = voters[np.arange(len(first)), first]
        return np.where(ballots.is_cast, elected, self._commonest)

    def probabilities(self, ballots: Ballots, voting: Voting, sharpness: float | None) -> Array:
        """The probability of each class, for each query. The winner's is the greatest.

        It is a softmax of the classes' total weights under `ridge`, and else of their logarithms.
        Without a `sharpness` it is the share of the vote.
        """
        if sharpness is None:
            chances = np.maximum(self.tally(ballots), 0)
        else:
            chances = np.exp(sharpness * self._evidence(ballots, voting))
            # So many examples can vouch for no more than this.
            chances += chances.sum(axis=1, keepdims=True) / (self.count * len(self.classes))
        # Ridge weights can all be negative.
        chances[~ballots.is_cast | ~chances.any(axis=1)] = self._prior
        rows, winners = np.arange(len(chances)), self.winners(ballots)
        greatest = chances.max(axis=1)
        is_tied = np.count_nonzero(chances >= greatest[:, None] - _TIE, axis=1) > 1
        chances[rows, winners] = greatest + is_tied * _TIE
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))

    def rate(self, ballots: Ballots, voting: Voting, rows: Array) -> tuple[float, float | None]:
        """The log loss of ballots on training rows, at the sharpness that makes it least."""
        evidence = self._evidence(ballots, voting).astype(np.float32)
        # Each answer is doubted a little, or a sample without a mistake would claim certainty.
        doubt = 1 / (len(rows) + 2)
        own = evidence[np.arange(len(rows)), self.classes[rows]]
        wanted = (1 - doubt) * own.mean(dtype=float) + doubt * evidence.mean(dtype=float)
        low, high = _SHARPNESS_RANGE
        for _ in range(_BISECTIONS):
            sharpness = math.sqrt(low * high)
            odds = np.exp(np.maximum(sharpness * evidence, -60))
            totals = odds.sum(axis=1)
            expected = np.mean(np.einsum("ij,ij->i", odds, evidence) / totals, dtype=float)
            low, high = (sharpness, high) if expected < wanted else (low, sharpness)
        return float(np.log(totals).mean(dtype=float) - sharpness * wanted), round(sharpness, 3)

    def _evidence(self, ballots: Ballots, voting: Voting) -> Array:
        evidence = self.tally(ballots)
        if voting.weights != "ridge":
            evidence = np.log(evidence + _LEAST_SHARE)
        return np.asarray(evidence - evidence.max(axis=1, keepdims=True))


class Numbers:
    """The number of each training example. `classes` are its fifths, for weighing terms."""

    def __init__(self, values: Array) -> None:
        self.values = values
        edges = np.quantile(values, np.arange(1, _BINS) / _BINS)
        # A value that is itself an edge, as most are in a rating, gets a class of its own.
        sides = np.searchsorted(edges, values) + np.searchsorted(edges, values, "right")
        self.classes = np.unique(sides, return_inverse=True)[1]
        self.count = int(self.classes.max()) + 1
        self._mean, self._range = values.mean(), (values.min(), values.max())

    def take(self, rows: Array) -> "Numbers":
        return Numbers(self.values[rows])

    def means(self, ballots: Ballots) -> Array:
        """The weighted mean. What the weights lack of 1 goes to the mean of all examples."""
        shifts = (ballots.weights * (self.values[ballots.neighbors] - self._mean)).sum(axis=1)
        return np.asarray(np.clip(self._mean + shifts, *self._range))

    def spreads(self, ballots: Ballots) -> Array:
        """How far the neighbours that pull a prediction lie from it: a weighted deviation."""
        weights = np.maximum(ballots.weights, 0)
        squares = (self.values[ballots.neighbors] - self.means(ballots)[:, None]) ** 2
        totals = np.maximum(weights.sum(axis=1), 1e-30)
        return np.asarray(np.sqrt((weights * squares).sum(axis=1) / totals))

    def rate(self, ballots: Ballots, _voting: Voting, rows: Array) -> tuple[float, float | None]:
        """The mean squared error of ballots on training rows."""
        return float(np.mean((self.means(ballots) - self.values[rows]) ** 2)), None


Targets = Classes | Numbers
