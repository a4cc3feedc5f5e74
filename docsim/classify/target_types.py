"""The three kinds of target: one class a row, a set of labels a row, or a number.

Each holds the training examples' targets, and turns `NeighborWeights` into answers. All have
`predict`, `decide`, `loss` and `take`, and `classes` for whatever needs one class a row.
"""

from typing import Literal

import numpy as np

from docsim.classify.calibration import Calibration, fit_sigmoid, fit_softmax, sigmoid
from docsim.classify.voting import Hyperparameters, NeighborWeights, Voting
from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes

_MIN_SHARE = 0.02  # added to a share of the vote before its logarithm is taken
_TIE = 1e-9
_QUANTILE_BINS = 5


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
        voters, queries = self.classes[votes.neighbors], np.arange(len(votes.neighbors))
        totals, no_vote = self.tally(votes)[queries[:, None], voters], np.isnan(votes.distances)
        totals[no_vote] = -np.inf
        first = (totals >= totals.max(axis=1, keepdims=True) - _TIE).argmax(axis=1)
        elected: Array = voters[queries, first]
        return np.where(no_vote.all(axis=1), self._commonest, elected)

    def predict(self, votes: NeighborWeights, _settings: Hyperparameters) -> Array:
        return self.winners(votes)

    def decide(self, votes: NeighborWeights, settings: Hyperparameters) -> tuple[Array, Array]:
        """Return each query's class, and the probability that it is right."""
        return self.winners(votes), self.probabilities(votes, settings).max(axis=1)

    def probabilities(self, votes: NeighborWeights, settings: Hyperparameters) -> Array:
        """Return the probability of each class, for each query. The winner's is the greatest.

        If calibrated it is a softmax of the logits (temperature scaling) mixed with the label
        noise, and else the class's share of the vote. The less familiar a query, the more even its
        probabilities.
        """
        if settings.inverse_temperature is None:
            odds = np.maximum(self.tally(votes), 0)
        else:
            odds = np.exp(settings.inverse_temperature * self._logits(votes, settings.voting))
            # A training set of n examples cannot justify a probability of error below about 1 / n.
            floor = max(1 / len(self.classes), settings.noise / (1 - settings.noise))
            odds += odds.sum(axis=1, keepdims=True) * floor / self.count
        # Ridge weights can all be negative.
        odds[~votes.has_votes | ~odds.any(axis=1)] = self._prior
        greatest = odds.max(axis=1)
        is_tied = np.count_nonzero(odds >= greatest[:, None] - _TIE, axis=1) > 1
        odds[np.arange(len(odds)), self.winners(votes)] = greatest + is_tied * _TIE
        probabilities = np.asarray(odds / odds.sum(axis=1, keepdims=True))
        if settings.familiarity is None:
            return probabilities
        return settings.familiarity.limit(probabilities, votes.distances[:, 0])

    def given(self, rows: Array) -> Array:
        """Return the labels of training `rows`, encoded as answers are."""
        return np.asarray(self.classes[rows])

    def label_chances(self, probabilities: Array, rows: Array) -> tuple[Array, Array]:
        """Return the probability of each of the training `rows`' label, and of the likeliest."""
        return probabilities[np.arange(len(rows)), self.classes[rows]], probabilities.max(axis=1)

    def loss(
        self, votes: NeighborWeights, voting: Voting, rows: Array
    ) -> tuple[Array, Calibration]:
        """Return the log loss of the votes on each of the training `rows`, once calibrated."""
        return fit_softmax(self._logits(votes, voting), self.classes[rows])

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
            slope, intercept, _ = settings.calibration
            probabilities = sigmoid(slope * self._scores(votes, settings.voting) + intercept)
        probabilities[~votes.has_votes] = self._prior
        return np.asarray(probabilities)

    def given(self, rows: Array) -> Array:
        """Return the labels of training `rows`, encoded as answers are."""
        return np.asarray(self.members[rows])

    def label_chances(self, probabilities: Array, rows: Array) -> tuple[Array, Array]:
        """Return the probability of each row's least likely indicator, and of its opposite."""
        least = np.where(self.members[rows], probabilities, 1 - probabilities).min(axis=1)
        return least, 1 - least

    def loss(
        self, votes: NeighborWeights, voting: Voting, rows: Array
    ) -> tuple[Array, Calibration]:
        """Return the log loss of the votes on each of the training `rows`, once calibrated."""
        return fit_sigmoid(self._scores(votes, voting), self.members[rows])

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

    def loss(self, votes: NeighborWeights, _voting: Voting, rows: Array) -> tuple[Array, None]:
        """Return the squared error of the votes on each of the training `rows`."""
        return (self._means(votes) - self.values[rows]) ** 2, None

    def _means(self, votes: NeighborWeights) -> Array:
        """Return the weighted means. What the weights lack of 1 goes to the overall mean."""
        shifts = (votes.weights * (self.values[votes.neighbors] - self._mean)).sum(axis=1)
        return np.asarray(np.clip(self._mean + shifts, *self._range))


Targets = Classes | LabelSets | Numbers
