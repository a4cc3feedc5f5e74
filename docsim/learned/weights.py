"""Learning from a corpus, without labels, how much each of its fields counts.

This is self-training. The clearest pairs of mutual nearest neighbours stand for duplicates, and
their rows' other candidates for different records. A logistic regression that tells them apart
gives new similarities, and so new pairs to learn from. Look-alikes teach nothing.
"""

from dataclasses import dataclass

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.candidates import NeighborLists
from docsim.learned.logistic import fit_logistic, sigmoid, weighted_sums
from docsim.learned.lookalikes import Noise, least_of_swapped
from docsim.learned.paging import Pager
from docsim.learned.records import DistinctRecords

_ROUNDS = 3
_MAX_PAIRS = 40_000  # to learn from
_MAX_DUPLICATES = 500  # more count no more than these, so the first weights keep some say
_RIVALS_PER_DUPLICATE = 3
_TOTAL_WEIGHT = 12  # at first: the log-odds between unrelated and equal records
_PRIOR_SHARE = 0.3  # of the prior's verdict in the choice of pairs, beside the similarity
_MIN_WEIGHT = 1e-6
# Before the corpus says otherwise, each measure's mean over this many duplicates and other pairs.
_IMAGINED_PAIRS, _TYPICAL_MEANS = 3, (0.8, 0.3)


@dataclass(frozen=True)
class Weights:
    """The weight of each measure of all fields, and its means in duplicates and in other pairs."""

    presence: Array  # the share of the candidate pairs that have it
    weights: Array
    duplicate_means: Array
    rival_means: Array

    @property
    def neutral(self) -> Array:
        """Each measure's value that speaks neither for a pair nor against it."""
        neutral: Array = (self.duplicate_means + self.rival_means) / 2
        return neutral.astype(np.float32)

    @property
    def evidence(self) -> Array:
        """What each measure adds to the mean log-odds of duplicates, over that of other pairs."""
        gaps = (self.duplicate_means - self.rival_means).clip(0)
        evidence: Array = self.weights * gaps * self.presence
        return evidence

    def similarities(self, measures: Array) -> tuple[Array, Array]:
        """Return the weighted means with missing measures as neutral, and without them."""
        is_present = ~np.isnan(measures)
        filled = weighted_sums(np.where(is_present, measures, self.neutral), self.weights)
        present = weighted_sums(np.nan_to_num(measures), self.weights)
        total = weighted_sums(is_present, self.weights)
        return filled * (total > 0) / self.weights.sum(), present / total.clip(1e-9)


def learn_weights(records: DistinctRecords, first: Array, second: Array, prior: Array) -> Weights:
    """Fit the weights to candidate pairs of rows, given the prior's log-odds for each."""
    fields, numbers = records.fields, records.numbers
    places, is_covered = _sample(len(numbers), first, second, prior, records.pager)
    first, second, prior = first[places], second[places], prior[places]
    measures, relations = records.sweep("Weighing fields", first, second, records.compare)
    is_distinct = numbers[first] != numbers[second]
    start = np.concatenate([field.weight * field.shares for field in fields]) + _MIN_WEIGHT
    start *= _TOTAL_WEIGHT / start.sum()
    presence = (np.isfinite(measures).sum(axis=0) + 1e-3) / (len(measures) + 1e-3)
    fitted = Weights(presence, start, *(np.full(len(start), mean) for mean in _TYPICAL_MEANS))
    for _ in range(_ROUNDS):
        scores = fitted.similarities(measures)[0] + _PRIOR_SHARE * sigmoid(prior / 2)
        seeds = _clearest_pairs(first, second, scores, is_covered, is_distinct)
        if not len(seeds):
            break
        purity = least_of_swapped(Noise.of(fields, relations[seeds]).purity, relations[seeds])
        trust = np.zeros(len(numbers))
        trust[first[seeds]] = trust[second[seeds]] = np.sqrt(sigmoid(prior[seeds])) * purity + 1e-3
        duplicates = np.zeros(len(first))
        duplicates[seeds] = trust[first[seeds]]
        rivals = np.maximum(trust[first], trust[second]) * sigmoid(-prior) * is_distinct
        rivals[seeds] = 0
        rivals *= min(1, _RIVALS_PER_DUPLICATE * duplicates.sum() / max(rivals.sum(), 1e-9))
        used, scale = duplicates + rivals > 0, min(1, _MAX_DUPLICATES / duplicates.sum())
        refitted = _fit(measures[used], scale * duplicates[used], scale * rivals[used], start)
        fitted = Weights(presence, *refitted)
    return fitted


def _sample(
    rows: int, first: Array, second: Array, prior: Array, pager: Pager
) -> tuple[Array, Array]:
    """Choose evenly spaced rows with their best partners. Returns all their pairs, and a mask."""
    is_covered = np.zeros(rows, bool)
    is_covered[:: 1 if len(first) <= _MAX_PAIRS else 4 * len(first) // _MAX_PAIRS] = True
    best = NeighborLists.of_pairs(rows, first, second, lambda it: sigmoid(prior[it] / 4), pager, 1)
    partners = best.entries[is_covered, 0]
    is_covered[partners[partners >= 0]] = True
    return np.flatnonzero(is_covered[first] | is_covered[second]), is_covered


def _clearest_pairs(
    first: Array, second: Array, scores: Array, is_covered: Array, is_distinct: Array
) -> Array:
    """Return the half of the mutual best pairs that have the highest scores and leads."""
    lists = NeighborLists.of_pairs(len(is_covered), first, second, scores.__getitem__, Pager(), 2)
    best = lists.entries[:, 0]
    is_mutual = (best[first] == second) & (best[second] == first)
    mutual = np.flatnonzero(is_mutual & is_covered[first] & is_covered[second] & is_distinct)
    runner_up = lists.similarities[:, 1]
    clarity = 2 * scores[mutual] - np.maximum(runner_up[first[mutual]], runner_up[second[mutual]])
    return mutual[np.argsort(-clarity, kind="stable")[: len(mutual) // 2]]


def _fit(measures: Array, duplicates: Array, rivals: Array, start: Array) -> list[Array]:
    """Return weights near `start` and not negative, and the measures' means in either kind.

    `duplicates` and `rivals` say how much each pair counts as one of that kind.
    """
    is_present, values = ~np.isnan(measures), np.nan_to_num(measures).astype(float)
    means = [
        ((own @ values + _IMAGINED_PAIRS * mean) / (own @ is_present + _IMAGINED_PAIRS)).round(4)
        for own, mean in zip((duplicates, rivals), _TYPICAL_MEANS, strict=True)
    ]
    centred = (values - sum(means) / 2) * is_present
    change, _ = fit_logistic(
        np.column_stack([centred, np.ones(len(centred))]),
        duplicates > 0,
        offsets=centred @ start,
        weights=duplicates + rivals,
        lowest=np.append(-start, -np.inf),
    )
    return [(start + change[:-1]).round(3).clip(_MIN_WEIGHT), *means]
