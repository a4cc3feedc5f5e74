"""Learning from a user's answers, and choosing what to ask next (active learning).

Answered pairs are rows, in an array of shape (pairs, 2). An answer is true for a duplicate.

From scored pairs to clusters, with copies, answers and keys in their places.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from docsim.cluster.linkage import average_linkage
from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.learned.model import sigmoid
from docsim.learned.scoring import ScoredPairs

# The prior's standard deviations, in log-odds: of a shift of all pairs, and of a feature's weight.
_SHIFT_PRIOR = 2.0
_FEATURE_PRIOR = 0.5
_MAX_NEWTON_STEPS = 50
_DECIMALS = 7  # the last bits of linear algebra differ between processors, and must decide nothing
_POOL = 200  # questions are chosen among so many of the most doubtful pairs


def adapt(scored: ScoredPairs, pairs: Array, answers: Array) -> Array:
    """The probabilities of `scored`, corrected by a ridge logistic regression on the answers.

    Pairs that were no candidates count too. An answered candidate gets 1 or 0; copies keep 1.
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
    """Up to `n` pairs whose answers would teach the most, best first, as places in `scored`.

    None is in `skipped`, is of identical texts, or has an answer that follows from those given.
    """
    pairs, answers = as_answers(pairs, answers)
    correction, precision = _fit_correction(scored, pairs, answers)
    log_odds = _corrected(scored, correction)
    places = np.flatnonzero(_is_open(scored, pairs, answers, as_answers(skipped, None)[0]))
    pool = places[np.argsort(np.abs(log_odds[places]), kind="stable")[: _POOL + n]]
    probability = sigmoid(log_odds[pool])
    design = (
        _design(scored, scored.features[pool]) * np.sqrt(probability * (1 - probability))[:, None]
    )
    # Greedy D-optimal design: ask where the correction is least known, so not twice about one kind.
    covariance, chosen = np.linalg.inv(precision), list[int]()
    for _ in range(min(n, len(pool))):
        variances = (design @ covariance * design).sum(axis=1).round(_DECIMALS)
        variances[chosen] = -1
        chosen.append(int(variances.argmax()))
        direction = covariance @ design[chosen[-1]]
        covariance -= np.outer(direction, direction) / (1 + variances[chosen[-1]])
    return pool[chosen]


def _design(scored: ScoredPairs, features: Array) -> Array:
    """Standardised features and a constant, scaled so that the prior is a standard normal."""
    standardized = _FEATURE_PRIOR * scored.model.standardize(features)
    return np.column_stack([standardized, np.full(len(features), _SHIFT_PRIOR)])


def _corrected(scored: ScoredPairs, correction: Array) -> Array:
    """The log-odds of all candidates, without a standardised copy of their features."""
    weights = _FEATURE_PRIOR * correction[:-1] / scored.model.scale
    shift = _SHIFT_PRIOR * correction[-1] - math.fsum(weights * scored.model.center)
    log_odds: Array = scored.log_odds.astype(np.float64) + shift
    _add_products(scored.features, weights, log_odds)
    return log_odds


@kernel
def _add_products(features: Array, weights: Array, out: Array) -> None:
    """A matrix product whose sums run in one order on every processor."""
    for pair in range(len(out)):
        total = 0.0
        for feature in range(len(weights)):
            total += features[pair, feature] * weights[feature]
        out[pair] += total


def _fit_correction(scored: ScoredPairs, pairs: Array, answers: Array) -> tuple[Array, Array]:
    """The most probable correction, and the precision matrix around it (Laplace's method)."""
    features, log_odds = scored.measure(pairs[:, 0], pairs[:, 1])
    is_usable = np.isfinite(log_odds)
    design, log_odds, answers = (
        _design(scored, features[is_usable]),
        log_odds[is_usable],
        answers[is_usable],
    )
    correction = np.zeros(design.shape[1])
    for _ in range(_MAX_NEWTON_STEPS):
        probability = sigmoid(log_odds + design @ correction)
        precision = np.eye(len(correction)) + design.T * (probability * (1 - probability)) @ design
        step = np.linalg.solve(precision, design.T @ (answers - probability) - correction)
        # Newton's method overshoots where the model was sure and wrong, so steps are kept short.
        longest = np.abs(design @ step).max(initial=0)
        correction += step / max(1, longest / 2)
        if longest < 1e-6:
            break
    return correction.round(_DECIMALS), precision


def _is_open(scored: ScoredPairs, pairs: Array, answers: Array, skipped: Array) -> Array:
    """Which candidates are still worth asking: if a = b and b != c, then (a, c) is not."""
    is_copy, nothing = np.isposinf(scored.log_odds), np.empty(0, np.int64)
    same = np.concatenate(
        [pairs[answers], np.stack([scored.first[is_copy], scored.second[is_copy]], axis=1)]
    )
    groups = average_linkage(scored.size, nothing, nothing, nothing, 1, must_link=same)
    one, other = groups[scored.first], groups[scored.second]
    closed = groups[np.concatenate([pairs[~answers], skipped])]
    codes = np.concatenate([closed @ [scored.size, 1], closed @ [1, scored.size]])
    is_open: Array = (one != other) & ~np.isin(one * scored.size + other, codes)
    return is_open


THRESHOLD = 0.5
_COPY_WEIGHT = 1e-15  # a copy has no pairs of its own, and must not dilute those of its original
_MIN_PAIRS_PER_ROW = 5  # with a larger cluster, a row counts as scored against at least so many


class _ScoredLinks(NamedTuple):
    first: Array
    second: Array
    similarity: Array


def cluster_pairs(
    scored: ScoredPairs,
    probability: Array | None = None,
    threshold: float = THRESHOLD,
    *,
    pairs: Array | None = None,
    answers: Array | None = None,
    keys: Array | None = None,
) -> Array:
    """Each row's cluster by average linkage, named by its lowest row.

    Answers bind, and no cluster holds two different `keys` (-1 is no key). Short of that, rows with
    one key or identical texts share a cluster. Pass `adapt`'s probabilities to learn as well.
    """
    pairs, answers = as_answers(pairs, answers)
    probability = scored.probability if probability is None else probability
    is_copy = np.isposinf(scored.log_odds)
    originals, copies = scored.first[is_copy], scored.second[is_copy]
    weights = np.ones(scored.size)
    weights[copies] = _COPY_WEIGHT
    must_link = [pairs[answers], np.stack([originals, copies], axis=1), _chains(copies, originals)]
    if keys is not None:
        must_link.insert(1, _chains(np.flatnonzero(keys >= 0), keys[keys >= 0]))
    links = _ScoredLinks(scored.first[~is_copy], scored.second[~is_copy], probability[~is_copy])
    link = partial(
        average_linkage, scored.size, threshold=threshold, cannot_link=pairs[~answers], keys=keys
    )
    clusters = link(*links, weights=weights, must_link=np.concatenate(must_link))
    while len((joins := _between_large_clusters(links, clusters, weights, threshold)).first):
        # Each cluster now counts as one row, its lowest.
        members = np.stack([clusters, np.arange(scored.size)], axis=1)
        merged = link(
            *joins, weights=np.where(clusters == members[:, 1], 1, _COPY_WEIGHT), must_link=members
        )
        if np.array_equal(merged, clusters):
            break
        clusters = merged
    return clusters


def _between_large_clusters(
    links: _ScoredLinks, clusters: Array, weights: Array, threshold: float
) -> _ScoredLinks:
    """The pairs of clusters that reach the threshold in a mean without most unscored pairs.

    A row is scored against its nearest neighbours only, so a large cluster would stay in pieces.
    """
    sizes = np.bincount(clusters, weights, len(clusters)).round()
    one, other = clusters[links.first], clusters[links.second]
    wanted = (one != other) & (np.maximum(sizes[one], sizes[other]) > _MIN_PAIRS_PER_ROW)
    codes = np.minimum(one, other)[wanted] * len(clusters) + np.maximum(one, other)[wanted]
    codes, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
    one, other = np.divmod(codes, max(len(clusters), 1))
    expected = _MIN_PAIRS_PER_ROW * np.minimum(sizes[one], sizes[other])
    means = np.bincount(places, links.similarity[wanted]) / np.maximum(counts, expected)
    return _ScoredLinks(*(column[means >= threshold] for column in (one, other, means)))


def _chains(rows: Array, groups: Array) -> Array:
    """Pairs that link each row to the next of its group."""
    order = np.argsort(groups, kind="stable")
    chains: Array = np.stack([rows[order[:-1]], rows[order[1:]]], axis=1)[
        np.diff(groups[order]) == 0
    ]
    return chains


def as_answers(pairs: Array | None, answers: Array | None) -> tuple[Array, Array]:
    """Pairs of rows as int64 of shape (pairs, 2), and their answers as booleans."""
    return (
        np.array([] if pairs is None else pairs, np.int64).reshape(-1, 2),
        np.array([] if answers is None else answers, bool),
    )
