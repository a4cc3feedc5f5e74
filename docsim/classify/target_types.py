"""The three kinds of target: one class a row, a set of labels a row, or a number.

Each holds the training examples' targets, and turns `NeighborWeights` into answers. All have
`predict`, `decide`, `loss` and `take`, and `classes` for whatever needs one class a row.
"""

import math
from typing import Literal

import numpy as np

from docsim.classify.voting import Calibration, Hyperparameters, NeighborWeights, Voting
from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes

_MIN_SHARE = 0.02  # added to a share of the vote before its logarithm is taken
_TIE = 1e-9
_QUANTILE_BINS = 5

_INVERSE_TEMPERATURE_RANGE = (0.05, 200.0)
_BISECTIONS = 9

_SCORE_STEP = 0.02  # scores are binned, since most of the rows x labels are nearly the same
_NEWTON_STEPS = 25
_MIN_SLOPE = 0.05


class Classes:
    """Classification targets: each training example's class, from 0 to `count - 1`."""

    is_regression: Literal[False] = False
    is_single_label: Literal[True] = True

    def __init__(self, classes: Array, count: int) -> None:
        self.classes, self.count = classes, count
        self._prior = np.bincount(classes, minlength=count) / len(classes)
        self._commonest = classes[self._prior[classes].argmax()]

    def take(self, rows: Array) -> "Classes":
        return Classes(self.classes[rows], self.count)

    def tally(self, votes: NeighborWeights) -> Array:
        """Return the total weight of each class, in shape (queries, classes)."""
        size = len(votes.weights)
        cells = self.classes[votes.neighbors] + self.count * np.arange(size)[:, None]
        totals = np.bincount(cells.ravel(), votes.weights.ravel(), size * self.count)
        return totals.reshape(size, self.count).astype(float, copy=False)

    def winners(self, votes: NeighborWeights) -> Array:
        """Return each query's class with the most weight. A tie goes to the nearer neighbour.

        With no votes it is the commonest class, and of equals that of the earliest example.
        """
        voters = self.classes[votes.neighbors]
        totals = np.take_along_axis(self.tally(votes), voters, 1)
        totals[np.isnan(votes.distances)] = -np.inf
        first = np.argmax(totals >= totals.max(axis=1, keepdims=True) - _TIE, axis=1)
        elected: Array = voters[np.arange(len(first)), first]
        return np.where(votes.has_votes, elected, self._commonest)

    def predict(self, votes: NeighborWeights, _settings: Hyperparameters) -> Array:
        return self.winners(votes)

    def decide(self, votes: NeighborWeights, settings: Hyperparameters) -> tuple[Array, Array]:
        """Return each query's class, and the probability that it is right."""
        return self.winners(votes), self.probabilities(votes, settings).max(axis=1)

    def probabilities(self, votes: NeighborWeights, settings: Hyperparameters) -> Array:
        """Return the probability of each class, for each query. The winner's is the greatest.

        If calibrated it is a softmax of the logits (temperature scaling), and else the class's
        share of the vote. The less familiar a query, the more even its probabilities.
        """
        if settings.inverse_temperature is None:
            odds = np.maximum(self.tally(votes), 0)
        else:
            odds = np.exp(settings.inverse_temperature * self._logits(votes, settings.voting))
            # A training set of n examples cannot justify a probability of error below about 1 / n.
            odds += odds.sum(axis=1, keepdims=True) / (self.count * len(self.classes))
        # Ridge weights can all be negative.
        odds[~votes.has_votes | ~odds.any(axis=1)] = self._prior
        greatest = odds.max(axis=1)
        is_tied = np.count_nonzero(odds >= greatest[:, None] - _TIE, axis=1) > 1
        odds[np.arange(len(odds)), self.winners(votes)] = greatest + is_tied * _TIE
        probabilities = np.asarray(odds / odds.sum(axis=1, keepdims=True))
        if settings.familiarity is None:
            return probabilities
        return settings.familiarity.limit(probabilities, votes.distances[:, 0])

    def label_margins(self, probabilities: Array, rows: Array) -> tuple[Array, Array]:
        """Return the class of each training row in `rows`, and its probability less the top one."""
        own = self.classes[rows]
        return own, probabilities[np.arange(len(rows)), own] - probabilities.max(axis=1)

    def loss(
        self, votes: NeighborWeights, voting: Voting, rows: Array
    ) -> tuple[float, Calibration | None]:
        """Return the least log loss of the votes on training `rows`, and its temperature."""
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
            if expected < wanted:
                low = inverse_temperature
            else:
                high = inverse_temperature
        loss = float(np.log(totals).mean(dtype=float) - inverse_temperature * wanted)
        return loss, Calibration(round(inverse_temperature, 3))

    def _logits(self, votes: NeighborWeights, voting: Voting) -> Array:
        """Return the classes' total weights under `ridge`, and else their logarithms."""
        logits = self.tally(votes)
        if voting.weights != "ridge":
            logits = np.log(logits + _MIN_SHARE)
        return np.asarray(logits - logits.max(axis=1, keepdims=True))


class LabelSets:
    """Multi-label targets: `members` is the indicator matrix. Each label is voted on alone.

    `classes` holds each example's rarest label, which stands for it wherever one class is needed:
    in term weights, block weights and folds. Examples with no label are a class of their own.
    """

    is_regression: Literal[False] = False
    is_single_label: Literal[False] = False

    def __init__(self, members: Array) -> None:
        self.members, self.count = members, members.shape[1]
        owners, self._labels = np.nonzero(members)
        self._sizes = np.bincount(owners, minlength=len(members))
        self._starts = offsets_from_sizes(self._sizes)[:-1]
        self._prior = members.mean(axis=0)
        self._allows_none = not self._sizes.all()
        by_rarity = self._labels[np.lexsort([self._prior[self._labels], owners])]
        self.classes = np.full(len(members), self.count)
        self.classes[self._sizes > 0] = by_rarity[self._starts[self._sizes > 0]]

    def take(self, rows: Array) -> "LabelSets":
        return LabelSets(self.members[rows])

    def tally(self, votes: NeighborWeights) -> Array:
        """Return the total weight of the neighbours with each label, in shape (queries, labels)."""
        size, voters = len(votes.weights), votes.neighbors
        sizes = self._sizes[voters]
        labels = self._labels[expand_ranges(self._starts[voters].ravel(), sizes.ravel())]
        cells = labels + self.count * np.arange(size).repeat(sizes.sum(axis=1))
        totals = np.bincount(cells, votes.weights.ravel().repeat(sizes.ravel()), size * self.count)
        return totals.reshape(size, self.count).astype(float, copy=False)

    def predict(self, votes: NeighborWeights, settings: Hyperparameters) -> Array:
        return self.decide(votes, settings)[0]

    def decide(self, votes: NeighborWeights, settings: Hyperparameters) -> tuple[Array, Array]:
        """Mark the labels that are likelier than not. Also returns the chance that all are right.

        If every training example has a label, so does every query: at least the likeliest.
        """
        probabilities = self.probabilities(votes, settings)
        chosen = probabilities > 0.5
        if not self._allows_none:
            chosen[np.arange(len(chosen)), probabilities.argmax(axis=1)] = True
        confidences = np.where(chosen, probabilities, 1 - probabilities).prod(axis=1)
        most = settings.familiarity.of(votes.distances[:, 0]) if settings.familiarity else 1
        return chosen, np.minimum(confidences, most)

    def probabilities(self, votes: NeighborWeights, settings: Hyperparameters) -> Array:
        """Return the probability of each label, for each query. A row need not sum to 1.

        If calibrated it is a sigmoid of the label's score (Platt scaling), and else the label's
        share of the vote. With no votes it is the label's frequency.
        """
        if settings.calibration is None:
            probabilities = np.clip(self.tally(votes), 0, 1)
        else:
            slope, intercept = settings.calibration
            probabilities = _sigmoid(slope * self._scores(votes, settings.voting) + intercept)
        probabilities[~votes.has_votes] = self._prior
        return np.asarray(probabilities)

    def label_margins(self, probabilities: Array, rows: Array) -> tuple[Array, Array]:
        """Return the indicators of each training row in `rows`, and its labels' least margin.

        A label's margin is the probability that its indicator is right, less that it is wrong.
        """
        own = self.members[rows]
        return own, np.where(own, 2 * probabilities - 1, 1 - 2 * probabilities).min(axis=1)

    def loss(
        self, votes: NeighborWeights, voting: Voting, rows: Array
    ) -> tuple[float, Calibration | None]:
        """Return the least log loss of the votes on training `rows`, and its sigmoid."""
        steps = np.round(self._scores(votes, voting).ravel() / _SCORE_STEP).astype(np.int64)
        bins = steps - steps.min()
        cells, found = np.bincount(bins), np.bincount(bins, self.members[rows].ravel())
        scores = (np.arange(len(cells)) + steps.min()) * _SCORE_STEP
        # Platt's smoothed targets, or a sample without a mistake would claim certainty.
        present, absent = found.sum(), (cells - found).sum()
        wanted = found * (present + 1) / (present + 2) + (cells - found) / (absent + 2)
        loss, (slope, intercept) = _fit_sigmoid(scores, cells, wanted)
        return loss / len(rows), Calibration(round(slope, 3), round(intercept, 3))

    def _scores(self, votes: NeighborWeights, voting: Voting) -> Array:
        """Return the labels' total weights under `ridge`, and else the log odds of their shares."""
        totals = self.tally(votes)
        if voting.weights == "ridge":
            return totals
        return np.asarray(np.log((totals + _MIN_SHARE) / (1 - totals + _MIN_SHARE)))


class Numbers:
    """Regression targets: each training example's number.

    `classes` holds their quintiles, which serve as labels for the term and block weights.
    """

    is_regression: Literal[True] = True
    is_single_label: Literal[False] = False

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

    def predict(self, votes: NeighborWeights, _settings: Hyperparameters) -> Array:
        """Return each query's number: the weighted mean of its neighbours'."""
        return self._means(votes)

    def decide(self, votes: NeighborWeights, _settings: Hyperparameters) -> tuple[Array, Array]:
        """Return each query's number, and its neighbours' weighted standard deviation about it."""
        means, weights = self._means(votes), np.maximum(votes.weights, 0)
        squares = (self.values[votes.neighbors] - means[:, None]) ** 2
        totals = np.maximum(weights.sum(axis=1), 1e-30)
        return means, np.sqrt((weights * squares).sum(axis=1) / totals)

    def loss(self, votes: NeighborWeights, _voting: Voting, rows: Array) -> tuple[float, None]:
        """Return the mean squared error of the votes on training `rows`, and no calibration."""
        return float(np.mean((self._means(votes) - self.values[rows]) ** 2)), None

    def _means(self, votes: NeighborWeights) -> Array:
        """Return the weighted means. What the weights lack of 1 goes to the overall mean."""
        shifts = (votes.weights * (self.values[votes.neighbors] - self._mean)).sum(axis=1)
        return np.asarray(np.clip(self._mean + shifts, *self._range))


Targets = Classes | LabelSets | Numbers


def _sigmoid(logits: Array) -> Array:
    return np.asarray((1 + np.tanh(logits / 2)) / 2)


def _fit_sigmoid(scores: Array, cells: Array, wanted: Array) -> tuple[float, list[float]]:
    """Fit a logistic regression to binned scores, by Newton's method with shortened steps.

    Of the `cells` with each score, `wanted` are true. Returns the loss, and slope and intercept.
    """
    inputs = np.stack([scores, np.ones_like(scores)], axis=1)

    def loss(line: Array) -> float:
        logits = inputs @ line
        return float(cells @ np.logaddexp(0, logits) - wanted @ logits)

    line = np.array([_MIN_SLOPE, np.log(wanted.sum() / (cells - wanted).sum())])
    for _ in range(_NEWTON_STEPS):
        chances = _sigmoid(inputs @ line)
        curvature = inputs.T * (cells * chances * (1 - chances)) @ inputs + 1e-6 * np.eye(2)
        residuals = wanted - cells * chances
        step = np.linalg.solve(curvature, inputs.T @ residuals)
        # Keep the slope positive, or uninformative votes could count against their own labels.
        if line[0] + step[0] < _MIN_SLOPE:
            step = np.array([_MIN_SLOPE - line[0], residuals.sum() / curvature[1, 1]])
        line = min((line + step * share for share in (1, 0.5, 0.1, 0.01, 0)), key=loss)
    return loss(line), line.tolist()
