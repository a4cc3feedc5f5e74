"""Gathering the evidence on pairs of rows: the prior's verdict, and what their fields say."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.learned.candidates import NeighborLists
from docsim.learned.context import TRAITS, Context, Evidence
from docsim.learned.features import COLUMNS
from docsim.learned.fields import SWAPPED, column_shares
from docsim.learned.logistic import sigmoid, weighted_sums
from docsim.learned.model import Network
from docsim.learned.records import DistinctRecords
from docsim.learned.terms import concatenate_and_free
from docsim.learned.weights import Weights, learn_weights

MIN_LOG_ODDS = -6.0
"""A less likely pair is dropped, unless it is among a row's best."""

_RIVALS = 4  # the best pairs of each row, which are kept however unlikely they are
_MANY_CANDIDATES, _MIN_LOG_ODDS_OF_MANY = 5_000_000, -3.5
_PAIRS_PER_BATCH = 1 << 14
_FEW_TEXTS, _MANY_WORDS, _MIN_SHARED_PHRASES, _PENALTY_SLOPE = 50, 60, 0.4, 20


class Verdict(NamedTuple):
    """What the prior says of some pairs."""

    log_odds: Array  # (pairs, 2): the higher and the lower over the views
    features: Array  # of the view with the higher


@dataclass(frozen=True)
class Examiner:
    """Gives the evidence on any pairs of one corpus's rows that are not blank."""

    records: DistinctRecords
    prior: Network
    weights: Weights
    context: Context

    def evidence(self, first: Array, second: Array) -> tuple[Evidence, Array]:
        """Return the evidence on some pairs of original rows, and their features for the prior."""
        priors, features = _ask_prior(self.records, self.prior, first, second)
        compared = _compare_fields(self.records, self.weights, first, second)
        return Evidence(first, second, priors, _traits(features), *compared), features


def examine(
    records: DistinctRecords, prior: Network, *, one_to_one: bool = False, threads: int | None = 1
) -> tuple[Examiner, Evidence]:
    """Find a corpus's candidate pairs and learn from them. Returns the likelier ones' evidence."""
    first, second, priors, traits = _likelier_pairs(records, prior, threads)
    weights = learn_weights(records.fields, records.numbers, first, second, priors[:, 0])
    compared = in_batches(
        "Comparing fields",
        len(first),
        lambda some: _compare_fields(records, weights, first[some], second[some]),
        threads,
    )
    pairs = Evidence(first, second, priors, traits, *compared)
    sought = records.distinct_rows[records.distinct_rows >= (records.references or 0)]
    two_tables = records.references is not None
    context = Context.of(
        pairs, records.blocks, sought, two_tables=two_tables, one_to_one=one_to_one
    )
    return Examiner(records, prior, weights, context), pairs


def in_batches(
    name: str, size: int, work: Callable[[slice], Sequence[Array]], threads: int | None
) -> list[Array]:
    """Run `work` on slices of some pairs as a stage, and join each array that it returns."""
    parts = []
    with stage(name, size) as advance:
        for part in ordered_map(work, slices(size, _PAIRS_PER_BATCH) or [slice(0, 0)], threads):
            parts.append(part)
            advance(_PAIRS_PER_BATCH)
    columns = list(map(list, zip(*parts, strict=True)))
    del parts, part
    return list(map(concatenate_and_free, columns))


def _likelier_pairs(records: DistinctRecords, prior: Network, threads: int | None) -> list[Array]:
    """Return the rows, the prior's log-odds and the traits of the likelier candidates."""
    first, second = records.candidates(threads)

    def ask(some: slice) -> tuple[Array, Array]:
        log_odds, features = _ask_prior(records, prior, first[some], second[some])
        return log_odds, _traits(features)

    priors, traits = in_batches("Scoring pairs", len(first), ask, threads)
    lists = NeighborLists.of_pairs(len(records.numbers), first, second, sigmoid(priors[:, 0] / 4))
    least = _MIN_LOG_ODDS_OF_MANY if len(first) > _MANY_CANDIDATES else MIN_LOG_ODDS
    kept = priors[:, 0] >= least
    for best in lists.entries[:, :_RIVALS].T:
        kept |= (best[first] == second) | (best[second] == first)
    return [column[kept] for column in (first, second, priors, traits)]


def _ask_prior(records: DistinctRecords, prior: Network, first: Array, second: Array) -> Verdict:
    one, other = records.numbers[first], records.numbers[second]
    by_view = [view.features(one, other) for view in records.views]
    log_odds = np.column_stack([prior.log_odds(it) - _small_corpus_penalty(it) for it in by_view])
    features, is_last = by_view[0], log_odds[:, -1] > log_odds[:, 0]
    features[is_last] = by_view[-1][is_last]
    return Verdict(np.column_stack([log_odds.max(axis=1), log_odds.min(axis=1)]), features)


def _small_corpus_penalty(features: Array) -> Array:
    """Return the log-odds to subtract in a tiny corpus from long texts with few shared phrases.

    A few texts cannot tell which words are rare, so two on one subject seem to share many.
    """
    is_tiny = features[:, COLUMNS["corpus_size"]] < np.log1p(_FEW_TEXTS - 0.5)
    is_long = features[:, COLUMNS["shorter_length"]] > np.log1p(_MANY_WORDS + 0.5)
    lack = np.maximum(_MIN_SHARED_PHRASES - features[:, COLUMNS["word_pair_containment"]], 0)
    penalty: Array = _PENALTY_SLOPE * lack * (is_tiny & is_long)
    return penalty


def _traits(features: Array) -> Array:
    """Return the `TRAITS` among some features, in half precision, to save memory."""
    return features[:, TRAITS].astype(np.float16)


def _compare_fields(
    records: DistinctRecords, weights: Weights, first: Array, second: Array
) -> tuple[Array, Array]:
    """Return the `similarities` and the `relations` of some pairs' `Evidence`."""
    one, other = records.numbers[first], records.numbers[second]
    measures, relations = zip(*(it.compare(one, other) for it in records.fields), strict=True)
    related = np.column_stack(relations)
    conflicts = weighted_sums(related >= SWAPPED, column_shares(records.fields))
    columns = [*weights.similarities(np.hstack(measures)), conflicts]
    return np.column_stack(columns).astype(np.float32), related
