"""Using a user's answers: correcting probabilities, choosing questions, and clustering.

Answered pairs are rows, in an array of shape (pairs, 2). An answer is true for a duplicate.
"""

import math
from functools import partial

import numpy as np

from docsim.cluster.linkage import average_linkage
from docsim.core.arrays import Array
from docsim.core.edges import Edges
from docsim.core.grouping import components
from docsim.core.kernels.jit import kernel
from docsim.learned.model import sigmoid
from docsim.learned.scoring import ScoredPairs

THRESHOLD = 0.5

# The prior's standard deviations, in log-odds: of a shift of all pairs, and of a feature's weight.
_SHIFT_PRIOR = 2.0
_FEATURE_PRIOR = 0.5
_MAX_NEWTON_STEPS = 50
_DECIMALS = 7  # the last bits of linear algebra differ between processors, and must decide nothing
_POOL = 200  # questions are chosen among this many of the most doubtful pairs
_COPY_WEIGHT = 1e-15  # a copy has no pairs of its own, and must not dilute those of its original
_MIN_PAIRS_PER_ROW = 5  # the fewest pairs that each row counts for in a mean with a large cluster


def adapt(scored: ScoredPairs, pairs: Array, answers: Array) -> Array:
    """Return the pairs' probabilities, corrected by a ridge logistic regression on the answers.

    Answers on pairs that were not candidates count too.
    An answered candidate gets 1 or 0; copies keep 1.
    """
    pairs, answers = _as_answers(pairs, answers)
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
    pairs, answers = _as_answers(pairs, answers)
    correction, precision = _fit_correction(scored, pairs, answers)
    log_odds = _corrected(scored, correction)
    places = np.flatnonzero(_is_open(scored, pairs, answers, _as_answers(skipped, None)[0]))
    pool = places[np.argsort(np.abs(log_odds[places]), kind="stable")[: _POOL + n]]
    probability = sigmoid(log_odds[pool])
    deviations = np.sqrt(probability * (1 - probability))
    design = _design(scored, scored.features[pool]) * deviations[:, None]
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
    """Return the design matrix: standardised features and a constant, for a unit normal prior."""
    standardized = _FEATURE_PRIOR * scored.model.standardize(features)
    return np.column_stack([standardized, np.full(len(features), _SHIFT_PRIOR)])


def _corrected(scored: ScoredPairs, correction: Array) -> Array:
    """Return all candidates' corrected log-odds, without a standardised copy of their features."""
    weights = _FEATURE_PRIOR * correction[:-1] / scored.model.scale
    shift = _SHIFT_PRIOR * correction[-1] - math.fsum(weights * scored.model.center)
    log_odds: Array = scored.log_odds.astype(np.float64) + shift
    _add_products(scored.features, weights, log_odds)
    return log_odds


@kernel
def _add_products(features: Array, weights: Array, out: Array) -> None:
    """Add `features @ weights` to `out`, summing in the same order on every processor."""
    for pair in range(len(out)):
        total = 0.0
        for feature in range(len(weights)):
            total += features[pair, feature] * weights[feature]
        out[pair] += total


def _fit_correction(scored: ScoredPairs, pairs: Array, answers: Array) -> tuple[Array, Array]:
    """Return the most probable correction, and the precision matrix at it (Laplace's method)."""
    features, log_odds = scored.measure(pairs[:, 0], pairs[:, 1])
    is_usable = np.isfinite(log_odds)
    design = _design(scored, features[is_usable])
    log_odds, answers = log_odds[is_usable], answers[is_usable]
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
    """Return which candidates are worth asking: if a = b and b != c, then (a, c) is not."""
    is_copy = np.isposinf(scored.log_odds)
    copies = np.column_stack([scored.first[is_copy], scored.second[is_copy]])
    groups = components(scored.size, [pairs[answers], copies])
    one, other = groups[scored.first], groups[scored.second]
    closed = groups[np.concatenate([pairs[~answers], skipped])]
    codes = np.concatenate([closed @ [scored.size, 1], closed @ [1, scored.size]])
    is_open: Array = (one != other) & ~np.isin(one * scored.size + other, codes)
    return is_open


def cluster_pairs(
    scored: ScoredPairs,
    probability: Array | None = None,
    threshold: float = THRESHOLD,
    *,
    pairs: Array | None = None,
    answers: Array | None = None,
    keys: Array | None = None,
) -> Array:
    """Return each row's cluster under average linkage, named by its lowest row.

    Answers are obeyed, and no cluster holds two different `keys` (-1 is no key). Where those rules
    allow, rows with one key or identical texts share a cluster. Pass `adapt`'s probabilities to let
    the answers influence other pairs as well.
    """
    pairs, answers = _as_answers(pairs, answers)
    probability = scored.probability if probability is None else probability
    is_copy = np.isposinf(scored.log_odds)
    originals, copies = scored.first[is_copy], scored.second[is_copy]
    weights = np.ones(scored.size)
    weights[copies] = _COPY_WEIGHT
    must_link = [pairs[answers], np.stack([originals, copies], axis=1), _chains(copies, originals)]
    if keys is not None:
        must_link.insert(1, _chains(np.flatnonzero(keys >= 0), keys[keys >= 0]))
    links = Edges(scored.first[~is_copy], scored.second[~is_copy], probability[~is_copy])
    link = partial(
        average_linkage, scored.size, threshold=threshold, cannot_link=pairs[~answers], keys=keys
    )
    clusters = link(*links, weights=weights, must_link=np.concatenate(must_link))
    while len((joins := _between_large_clusters(links, clusters, weights, threshold)).scores):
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
    links: Edges, clusters: Array, weights: Array, threshold: float
) -> Edges:
    """Return the pairs of clusters whose mean reaches the threshold without most unscored pairs.

    A row is scored against its nearest neighbours only, so a large cluster would stay in pieces.
    """
    sizes = np.bincount(clusters, weights, len(clusters)).round()
    one, other = clusters[links.firsts], clusters[links.seconds]
    wanted = (one != other) & (np.maximum(sizes[one], sizes[other]) > _MIN_PAIRS_PER_ROW)
    codes = np.minimum(one, other)[wanted] * len(clusters) + np.maximum(one, other)[wanted]
    codes, places, counts = np.unique(codes, return_inverse=True, return_counts=True)
    one, other = np.divmod(codes, max(len(clusters), 1))
    expected = _MIN_PAIRS_PER_ROW * np.minimum(sizes[one], sizes[other])
    means = np.bincount(places, links.scores[wanted]) / np.maximum(counts, expected)
    return Edges(one, other, means).at_least(threshold)


def _chains(rows: Array, groups: Array) -> Array:
    """Return pairs that link each row to the next of its group."""
    order = np.argsort(groups, kind="stable")
    neighbors = np.column_stack([rows[order[:-1]], rows[order[1:]]])
    return neighbors.compress(np.diff(groups[order]) == 0, axis=0)


def _as_answers(pairs: Array | None, answers: Array | None) -> tuple[Array, Array]:
    """Return pairs of rows as int64 of shape (pairs, 2), and their answers as booleans."""
    return (
        np.array([] if pairs is None else pairs, np.int64).reshape(-1, 2),
        np.array([] if answers is None else answers, bool),
    )
