"""Gathering the evidence on pairs of rows: the prior's verdict, and what their fields say."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.learned.candidates import NeighborLists
from docsim.learned.context import TRAITS, Context, Evidence
from docsim.learned.features import COLUMNS
from docsim.learned.fields import SWAPPED, FieldComparison, column_shares
from docsim.learned.logistic import sigmoid, weighted_sums
from docsim.learned.model import Network
from docsim.learned.records import DistinctRecords
from docsim.learned.weights import Weights, learn_weights

MIN_LOG_ODDS = -6.0
"""A less likely pair is dropped, unless it is among a row's best."""

_RIVALS = 4  # the best pairs of each row, which are kept however unlikely they are
_MANY_CANDIDATES, _MIN_LOG_ODDS_OF_MANY = 5_000_000, -3.5
_BYTES_PER_PAIR = 100  # at most, for each that is kept, until the rows are clustered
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
        one, other = self.records.numbers[first], self.records.numbers[second]
        priors, features = _ask_prior(self.records, self.prior, one, other)
        compared = _weigh_fields(self.records, self.weights, *self.records.compare(one, other))
        return Evidence(first, second, priors, _traits(features), *compared), features


def examine(
    records: DistinctRecords, prior: Network, *, one_to_one: bool = False
) -> tuple[Examiner, Evidence]:
    """Find a corpus's candidate pairs and learn from them. Returns the likelier ones' evidence."""
    first, second, priors, traits, *known = _likelier_pairs(records, prior)
    weights = learn_weights(records, first, second, priors[:, 0])

    def compare(some: Array | slice) -> tuple[Array, Array]:
        one, other = records.numbers[first[some]], records.numbers[second[some]]
        found = [it[some] for it in known] or records.compare(one, other)
        return _weigh_fields(records, weights, *found)

    ranges = records.ranges, records.ranges
    compared = records.pager.sweep("Comparing fields", first, second, ranges, compare)
    known.clear()
    pairs = Evidence(first, second, priors, traits, *compared)
    sought = records.distinct_rows[records.distinct_rows >= (records.references or 0)]
    two_tables = records.references is not None
    context = Context.of(
        pairs, records.blocks, sought, records.pager, two_tables=two_tables, one_to_one=one_to_one
    )
    return Examiner(records, prior, weights, context), pairs


def _likelier_pairs(records: DistinctRecords, prior: Network) -> list[Array]:
    """Return the rows, the prior's log-odds and the traits of the likelier candidates.

    If the text is the only field, its measures and relations follow, which come at no cost.
    """
    (first, second), pager = records.candidates(), records.pager

    def ask(one: Array, other: Array) -> list[Array]:
        field = FieldComparison.of_missing_texts(len(one)) if len(records.fields) == 1 else None
        log_odds, features = _ask_prior(records, prior, one, other, field)
        known = [field.measures, field.relations[:, None]] if field else []
        return [log_odds, _traits(features), *known]

    priors, *others = records.sweep("Scoring pairs", first, second, ask)
    best = NeighborLists.of_pairs(
        len(records.numbers), first, second, lambda it: sigmoid(priors[it, 0] / 4), pager, _RIVALS
    )
    least = _MIN_LOG_ODDS_OF_MANY if len(first) > _MANY_CANDIDATES else MIN_LOG_ODDS
    kept = best.holds(first, second, pager)
    for some in pager.windows(len(first)):
        kept[some] |= priors[some, 0] >= least
    pager.expect(_BYTES_PER_PAIR * int(kept.sum()), f"for {kept.sum():,} pairs of similar texts")
    return [pager.where(kept, column) for column in (first, second, priors, *others)]


def _ask_prior(
    records: DistinctRecords,
    prior: Network,
    one: Array,
    other: Array,
    as_field: FieldComparison | None = None,
) -> Verdict:
    by_view = [records.views[0].features(one, other, as_field)]
    by_view += [view.features(one, other) for view in records.views[1:]]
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


def _weigh_fields(
    records: DistinctRecords, weights: Weights, measures: Array, related: Array
) -> tuple[Array, Array]:
    """Return the `similarities` and the `relations` of the `Evidence` on some compared pairs."""
    conflicts = weighted_sums(related >= SWAPPED, column_shares(records.fields))
    columns = [*weights.similarities(measures), conflicts]
    return np.column_stack(columns).astype(np.float32), related
