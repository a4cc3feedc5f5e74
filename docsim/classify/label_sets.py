"""Multi-label classification: rows with any number of labels, each of which is voted on alone."""

import numpy as np

from docsim.classify.voting import MIN_SHARE, Calibration, Classes, NeighborWeights, Numbers, Voting
from docsim.core.arrays import Array, expand_ranges, offsets_from_sizes

_SCORE_STEP = 0.02  # scores are binned, since most of the rows x labels are nearly the same
_NEWTON_STEPS = 25
_MIN_SLOPE = 0.05


class LabelSets:
    """Multi-label targets. `members` has a row a training example, and is true for its labels.

    `classes` holds each example's rarest label, which stands for it wherever one class is needed:
    in term weights, block weights and folds. Examples with no label are a class of their own.
    """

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
        """The total weight of the neighbours that have each label, for each query."""
        size, voters = len(votes.weights), votes.neighbors
        sizes = self._sizes[voters]
        labels = self._labels[expand_ranges(self._starts[voters].ravel(), sizes.ravel())]
        cells = labels + self.count * np.arange(size).repeat(sizes.sum(axis=1))
        totals = np.bincount(cells, votes.weights.ravel().repeat(sizes.ravel()), size * self.count)
        return totals.reshape(size, self.count).astype(float, copy=False)

    def probabilities(
        self, votes: NeighborWeights, voting: Voting, calibration: Calibration | None
    ) -> Array:
        """The probability of each label, for each query. A row need not sum to 1.

        With a `calibration` it is a sigmoid of the label's score (Platt scaling), and else the
        label's share of the vote. With no votes it is the label's frequency.
        """
        if calibration is None:
            probabilities = np.clip(self.tally(votes), 0, 1)
        else:
            slope, intercept = calibration
            probabilities = _sigmoid(slope * self._scores(votes, voting) + intercept)
        probabilities[~votes.has_votes] = self._prior
        return np.asarray(probabilities)

    def decide(self, probabilities: Array) -> tuple[Array, Array]:
        """The labels that are likelier than not, and the probability that just these are right.

        If every training example has a label, so does every query: at least the likeliest.
        """
        chosen = probabilities > 0.5
        if not self._allows_none:
            chosen[np.arange(len(chosen)), probabilities.argmax(axis=1)] = True
        return chosen, np.where(chosen, probabilities, 1 - probabilities).prod(axis=1)

    def loss(
        self, votes: NeighborWeights, voting: Voting, rows: Array
    ) -> tuple[float, Calibration | None]:
        """Fit the sigmoid to the votes on some training rows. Returns the log loss of a row too."""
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
        """The labels' total weights under `ridge`, and else the log odds of their shares."""
        totals = self.tally(votes)
        if voting.weights == "ridge":
            return totals
        return np.asarray(np.log((totals + MIN_SHARE) / (1 - totals + MIN_SHARE)))


Targets = Classes | LabelSets | Numbers


def _sigmoid(logits: Array) -> Array:
    return np.asarray((1 + np.tanh(logits / 2)) / 2)


def _fit_sigmoid(scores: Array, cells: Array, wanted: Array) -> tuple[float, list[float]]:
    """Logistic regression on binned scores, by Newton's method with halved steps.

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
        step = np.linalg.solve(curvature, inputs.T @ (wanted - cells * chances))
        # Votes that tell nothing must not come to count against their own labels.
        if line[0] + step[0] < _MIN_SLOPE:
            step = np.array(
                [_MIN_SLOPE - line[0], (wanted - cells * chances).sum() / curvature[1, 1]]
            )
        line = min((line + step * share for share in (1, 0.5, 0.1, 0.01, 0)), key=loss)
    return loss(line), line.tolist()
