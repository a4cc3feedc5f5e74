"""Using a user's answers: correcting probabilities, and choosing questions.

Answered pairs are rows, in an array of shape (pairs, 2). An answer is true for a duplicate.
"""

import numpy as np

from docsim.core.arrays import Array
from docsim.core.grouping import components
from docsim.learned.logistic import DECIMALS, fit_logistic, sigmoid, weighted_sums
from docsim.learned.scoring import ScoredPairs

# The prior's standard deviations, in log-odds: of a shift of all pairs, and of a feature's weight.
_SHIFT_PRIOR = 1.0
_FEATURE_PRIOR = 0.5
_POOL = 200  # questions are chosen among this many of the most doubtful pairs


def adapt(scored: ScoredPairs, pairs: Array, answers: Array) -> Array:
    """Return the pairs' probabilities, corrected by a ridge logistic regression on the answers.

    Answers on pairs that were not candidates count too.
    An answered candidate gets 1 or 0; copies keep 1.
    """
    pairs, answers = as_answers(pairs, answers)
    correction, _ = _fit_correction(scored, pairs, answers)
    probability = sigmoid(_corrected(scored, correction))
    places = scored.find(pairs)
    is_open = places >= 0
    is_open[is_open] = np.isfinite(scored.log_odds[places[is_open]])
    probability[places[is_open]] = answers[is_open]
    return probability


def next_questions(
    scored: ScoredPairs,
    pairs: Array | None = None,
    answers: Array | None = None,
    skipped: Array | None = None,
    n: int = 1,
) -> Array:
    """Return the indices in `scored` of up to `n` pairs to ask about, most informative first.

    Leaves out pairs in `skipped`, identical texts, and pairs whose answer follows from those given.
    """
    pairs, answers = as_answers(pairs, answers)
    correction, precision = _fit_correction(scored, pairs, answers)
    log_odds = _corrected(scored, correction)
    places = np.flatnonzero(_is_open(scored, pairs, answers, as_answers(skipped, None)[0]))
    pool = places[np.argsort(np.abs(log_odds[places]), kind="stable")[: _POOL + n]]
    probability = sigmoid(log_odds[pool])
    deviations = np.sqrt(probability * (1 - probability))
    design = (
        _design(scored.measure(scored.first[pool], scored.second[pool])[0]) * deviations[:, None]
    )
    # Greedy D-optimal design: ask where the correction is least known, so not twice about one kind.
    covariance, chosen = np.linalg.inv(precision), list[int]()
    for _ in range(min(n, len(pool))):
        variances = (design @ covariance * design).sum(axis=1).round(DECIMALS)
        variances[chosen] = -1
        chosen.append(int(variances.argmax()))
        direction = covariance @ design[chosen[-1]]
        covariance -= np.outer(direction, direction) / (1 + variances[chosen[-1]])
    return pool[chosen]


def _design(features: Array) -> Array:
    """Return the design matrix: standardised features and a constant, for a unit normal prior."""
    return np.column_stack([_FEATURE_PRIOR * features, np.full(len(features), _SHIFT_PRIOR)])


def _corrected(scored: ScoredPairs, correction: Array) -> Array:
    """Return all candidates' corrected log-odds."""
    log_odds: Array = scored.log_odds.astype(np.float64) + _SHIFT_PRIOR * correction[-1]
    if correction.any():
        for some in scored.pager.windows(len(log_odds), len(correction)):
            log_odds[some] += weighted_sums(scored.features[some], _FEATURE_PRIOR * correction[:-1])
    return log_odds


def _fit_correction(scored: ScoredPairs, pairs: Array, answers: Array) -> tuple[Array, Array]:
    """Return the most probable correction, and the precision matrix at it."""
    features, log_odds = scored.measure(pairs[:, 0], pairs[:, 1])
    usable = np.isfinite(log_odds)
    return fit_logistic(_design(features[usable]), answers[usable], offsets=log_odds[usable])


def _is_open(scored: ScoredPairs, pairs: Array, answers: Array, skipped: Array) -> Array:
    """Return which candidates are worth asking: if a = b and b != c, then (a, c) is not."""
    is_copy = np.isposinf(scored.log_odds)
    copies = np.column_stack([scored.first[is_copy], scored.second[is_copy]])
    groups = components(scored.size, [pairs[answers], copies])
    one, other = groups[scored.first], groups[scored.second]
    closed = groups[np.concatenate([pairs[~answers], skipped])]
    codes = np.concatenate([closed @ [scored.size, 1], closed @ [1, scored.size]])
    is_open: Array = (one != other) & ~np.isin(one * scored.size + other, codes)
    return is_open


def as_answers(pairs: Array | None, answers: Array | None) -> tuple[Array, Array]:
    """Return pairs of rows as int64 of shape (pairs, 2), and their answers as booleans."""
    return (
        np.array([] if pairs is None else pairs, np.int64).reshape(-1, 2),
        np.array([] if answers is None else answers, bool),
    )
