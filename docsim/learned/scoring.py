"""From rows to scored pairs: find candidates, learn from them, and ask the model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.learned.candidates import NEIGHBORS, NeighborLists
from docsim.learned.context import TRAITS, Context, Evidence
from docsim.learned.evidence import MIN_LOG_ODDS, Examiner, examine
from docsim.learned.features import COLUMNS, FEATURES
from docsim.learned.fields import RESPELLED, SWAPPED, TextField
from docsim.learned.logistic import sigmoid
from docsim.learned.lookalikes import Guard, Noise
from docsim.learned.model import Network, PairModel, shipped_model
from docsim.learned.paging import Pager
from docsim.learned.reasons import explain
from docsim.learned.records import BLANK, DistinctRecords, read_records
from docsim.text.rules import STANDARD, TextRules

# The most log-odds that a corpus may take from the prior's, in one table and in two. Without
# a limit, the few plain duplicates of a clean corpus would be lost. Links must be doubted more,
# since two tables on one subject are full of look-alikes and may share no row.
_MAX_DOUBT, _MAX_LINK_DOUBT = (0, 1.5), 3.0
_ROWS_TO_DOUBT = (0, 50)  # a tiny table has little reason to doubt the prior
_CONFLICT_DOUBT = 10  # more where all fields conflict: the prior reads no numbers or dates
_GRAM_JACCARD, _MIN_JACCARD_OF_SLIP = TRAITS.index(COLUMNS["gram_jaccard"]), 0.85
_BYTES_PER_ROW = 3000  # of a scored corpus
_LIST_BYTES = 3 * 8 * NEIGHBORS  # of a row, in a `Context`
_FIELD_CENTER, _FIELD_SCALE = 0.5, 0.3  # of a field's similarity, and of whether it conflicts


class FieldWeight(NamedTuple):
    """How much a field counted in a corpus, and how noisy it is."""

    name: str
    weight: float  # its share of the evidence of all fields, from 0 to 1
    agreement: float | None  # the share of likely duplicates in which it agrees; None if unknown


class PairJudge(Protocol):
    """Answers for any pairs of rows that are their own originals, the lower first."""

    def measure(self, first: Array, second: Array) -> tuple[Array, Array]: ...

    def reasons(self, first: Array, second: Array) -> list[tuple[list[str], list[str]]]: ...


@dataclass(frozen=True)
class ScoredPairs:
    """Candidate pairs of rows, in order of `first` and then `second`, with `first < second`.

    Of rows with identical texts, the first stands for all: it is paired with other texts, and each
    further copy only with it, at infinite log-odds. With references, a further copy in the input
    is paired with its text's best reference instead.

    Attributes:
        texts: each row's number among the distinct texts of all blocks, or -1 if it is blank.
        originals: each row's first copy in its block and on its side, which stands for it.
        field_weights: how much each field counted. Plain texts have none.
        field_features: a name for each of the features that follow the prior's.
        pager: what holds the `features`.
    """

    first: Array  # int64
    second: Array  # int64
    log_odds: Array  # float32
    texts: Array
    originals: Array
    field_weights: list[FieldWeight]
    field_features: list[str]
    pager: Pager
    _judge: PairJudge | None

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.texts)

    @cached_property
    def probability(self) -> Array:
        """The probability that each pair is a duplicate."""
        return sigmoid(self.log_odds)

    @cached_property
    def features(self) -> Array:
        """Each pair's features as `measure` gives them. They are measured anew when first used."""
        return self.measure(self.first, self.second)[0]

    def measure(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the standardised features and the log-odds of any pairs of rows.

        The features are the prior's, and then each field's similarity and whether it conflicts.
        Blanks never match, and copies do.
        """
        assert self._judge is not None
        return self._judge.measure(*self._originals(first, second))

    def reasons(self, first: Array, second: Array) -> list[tuple[list[str], list[str]]]:
        """Return the evidence for each pair of rows being one document, and that against it."""
        assert self._judge is not None
        return self._judge.reasons(*self._originals(first, second))

    def without_judge(self) -> "ScoredPairs":
        """Return a copy that is small enough to send, and has no `measure` or `reasons`."""
        return replace(self, _judge=None)

    def __sizeof__(self) -> int:
        """Return a rough size, by which Dask knows not to move it, and when to spill it."""
        return _BYTES_PER_ROW * self.size * (self._judge is not None) + 3 * self.first.nbytes

    def find(self, pairs: Array) -> Array:
        """Return the index of each pair of rows, given in either order as (pairs, 2), or -1."""
        codes, wanted = self._codes, pairs.min(axis=1) * self.size + pairs.max(axis=1)
        places = np.searchsorted(codes, wanted)
        return np.where(codes[places] == wanted, places, -1)

    @cached_property
    def _codes(self) -> Array:
        return np.append(self.first * self.size + self.second, self.size**2)

    def _originals(self, first: Array, second: Array) -> tuple[Array, Array]:
        one, other = self.originals[first], self.originals[second]
        return np.minimum(one, other), np.maximum(one, other)


@dataclass(frozen=True)
class _CorpusJudge:
    """The `PairJudge` of a corpus that was scored as a whole."""

    examiner: Examiner
    network: Network
    guard: Guard

    def measure(self, first: Array, second: Array) -> tuple[Array, Array]:
        records = self.examiner.records
        ranges = records.ranges, records.ranges
        features, log_odds = records.pager.sweep(
            "Measuring pairs",
            first,
            second,
            ranges,
            lambda it: self._measure(first[it], second[it]),
        )
        return features, log_odds

    def _measure(self, one: Array, other: Array) -> tuple[Array, Array]:
        examiner, records = self.examiner, self.examiner.records
        is_judged = (records.numbers[one] != BLANK) & (records.numbers[other] != BLANK)
        pairs, own = examiner.evidence(one[is_judged], other[is_judged])
        numbers = records.numbers[pairs.first], records.numbers[pairs.second]
        similarities = [field.compare(*numbers).measures[:, 0] for field in records.fields]
        by_field = np.column_stack([*similarities, pairs.relations >= SWAPPED])
        by_field = np.nan_to_num((by_field - _FIELD_CENTER) / _FIELD_SCALE)
        features = np.zeros((len(one), len(FEATURES) + by_field.shape[1]), np.float32)
        features[is_judged] = np.hstack([examiner.prior.standardize(own), by_field])
        log_odds = np.full(len(one), -np.inf, np.float32)
        judged = _weigh(self.network, examiner.context, pairs)
        log_odds[is_judged] = _final_log_odds(judged, pairs, records, self.guard)
        return features, log_odds

    def reasons(self, first: Array, second: Array) -> list[tuple[list[str], list[str]]]:
        examiner, records, one, other = self.examiner, self.examiner.records, first, second
        is_blank = (records.numbers[one] == BLANK) | (records.numbers[other] == BLANK)
        found: list[tuple[list[str], list[str]]] = [
            ([], ["a text is blank"]) if blank else (["the words are the same"], [])
            for blank in is_blank
        ]
        places = np.flatnonzero(~is_blank & (records.numbers[one] != records.numbers[other]))
        one, other = one[places], other[places]

        def examine(some: Array | slice) -> tuple[Array, Array]:
            pairs, features = examiner.evidence(one[some], other[some])
            return features, pairs.relations

        found_by_pair = records.pager.sweep(
            "Explaining", one, other, (records.ranges, records.ranges), examine
        )
        names = np.array([field.name for field in records.fields])
        for place, own, relations in zip(places, *found_by_pair, strict=True):
            found[place] = explain(own, examiner.prior, names[relations >= SWAPPED].tolist())
        return found


def score_pairs(
    texts: pa.Array,
    *,
    fields: Mapping[str, pa.Array] | None = None,
    references: int | None = None,
    blocks: Array | None = None,
    vectors: Array | None = None,
    one_to_one: bool = False,
    rules: TextRules = STANDARD,
    fingerprints: Array | None = None,
    threads: int | None = None,
    pager: Pager | None = None,
    model: PairModel | None = None,
) -> ScoredPairs:
    """Find the pairs of a `large_string` array that may be duplicates, and score them.

    Args:
        fields: the `large_string` columns that the texts were joined from, if there are several.
        references: the number of leading rows that are a reference. Every pair then has one row of
            each side.
        blocks: an integer for each row. Both rows of a pair have the same one.
        vectors: each row's embedding, as a unit vector or zeros.
        one_to_one: whether neither side is expected to hold a record twice.
        fingerprints: those of the texts `with_signs`, if they are known.
        pager: where large arrays go, and on how many threads. By default they stay in memory.
    """
    model, pager = model or shipped_model(), pager or Pager(threads)
    records = read_records(
        texts,
        fields,
        references=references,
        blocks=blocks,
        vectors=vectors,
        rules=rules,
        fingerprints=fingerprints,
        pager=pager,
    )
    examiner, pairs = examine(records, model.prior, one_to_one=one_to_one)
    network = model.one_table if references is None else model.two_tables

    def judge(some: Array | slice) -> tuple[Array]:
        return (_weigh(network, examiner.context, pairs.take(some)),)

    first, second, ranges = (
        pairs.first,
        pairs.second,
        pager.ranges(_LIST_BYTES * np.arange(len(texts))),
    )
    (log_odds,) = pager.sweep("Weighing pairs", first, second, (ranges, ranges), judge)
    best = NeighborLists.of_pairs(
        len(texts), first, second, lambda it: sigmoid(log_odds[it] / 4), pager, 1
    )
    is_best = best.holds(first, second, pager)
    is_likely = (log_odds >= 0) & (records.numbers[first] != records.numbers[second])
    noise = Noise.of(records.fields, pairs.relations[is_likely & is_best])
    is_close = is_likely | (is_best & (pairs.relations.max(axis=1) == RESPELLED))
    guard = Guard.of(noise, *(it[is_close] for it in (first, second, pairs.relations)))
    for some in pager.windows(len(first)):
        log_odds[some] = _final_log_odds(log_odds[some], pairs.take(some), records, guard)
    kept = is_best | (log_odds >= MIN_LOG_ODDS)
    first, second, log_odds = (pager.where(kept, it) for it in (first, second, log_odds))
    columns = _with_copies(first, second, log_odds, records)
    pager.release()
    return ScoredPairs(
        *columns,
        texts=records.numbers,
        originals=records.originals,
        field_weights=_field_weights(examiner, noise),
        field_features=_field_features(records),
        pager=pager,
        _judge=_CorpusJudge(examiner, network, guard),
    )


def _weigh(network: Network, context: Context, pairs: Evidence) -> Array:
    """Return the log-odds of some pairs in the light of their corpus."""
    rows = context.sizes[context.blocks[pairs.first]]
    doubt = (
        _MAX_LINK_DOUBT if context.is_two_tables else np.interp(rows, _ROWS_TO_DOUBT, _MAX_DOUBT)
    )
    least = pairs.priors[:, 1] - doubt - _CONFLICT_DOUBT * pairs.similarities[:, 2]
    log_odds: Array = np.maximum(network.log_odds(context.inputs(pairs)), least, dtype=np.float32)
    return log_odds


def _final_log_odds(
    log_odds: Array, pairs: Evidence, records: DistinctRecords, guard: Guard
) -> Array:
    """Correct the network's log-odds by the corpus's noise, and make those of copies infinite."""
    is_slip = pairs.relations.max(axis=1) == RESPELLED
    if records.references is not None:  # where a slip cannot join a crowd through other copies
        is_slip |= pairs.traits[:, _GRAM_JACCARD] >= _MIN_JACCARD_OF_SLIP
    log_odds = guard.corrected(log_odds, pairs.first, pairs.second, pairs.relations, is_slip)
    log_odds[records.numbers[pairs.first] == records.numbers[pairs.second]] = np.inf
    return log_odds


def _with_copies(
    first: Array, second: Array, log_odds: Array, records: DistinctRecords
) -> tuple[Array, Array, Array]:
    """Add a pair for each further copy: with its original, or with that one's best reference."""
    originals, size = records.originals, len(records.numbers)
    copies = np.flatnonzero(originals != np.arange(size))
    added: tuple[Array, ...] = originals[copies], copies, np.full(len(copies), np.inf, np.float32)
    if records.references is not None:
        order = np.lexsort((-log_odds, second))
        matched, places = np.unique(second[order], return_index=True)
        best = np.full(size, -1)
        best[matched] = order[places]
        copies = copies[best[originals[copies]] >= 0]
        added = first[best[originals[copies]]], copies, log_odds[best[originals[copies]]]
    columns = zip((first, second, log_odds), added, strict=True)
    first, second, log_odds = (np.r_[own, more] for own, more in columns)
    order = np.argsort(first * size + second, kind="stable")
    return first[order], second[order], log_odds[order]


def _field_features(records: DistinctRecords) -> list[str]:
    """Name the features of the fields. One that is no column is known by its place from the end."""
    fields = records.fields
    names = [f"{type(it).__name__} {it.name or at - len(fields)}" for at, it in enumerate(fields)]
    return [f"{measure} of {name}" for measure in ("similarity", "conflict") for name in names]


def _field_weights(examiner: Examiner, noise: Noise) -> list[FieldWeight]:
    """Sum the evidence of each column's measures: their weights times how far they tell apart."""
    fields = examiner.records.fields
    ends = np.cumsum([len(field.shares) for field in fields])
    totals: dict[str, float] = {}
    agreements: dict[str, float | None] = {}
    for field, own, agreeing, conflicting in zip(
        fields, np.split(examiner.weights.evidence, ends[:-1]), *noise[:2], strict=True
    ):
        if name := field.name or ("text" if isinstance(field, TextField) and fields[1:] else ""):
            totals[name] = totals.get(name, 0) + own.sum()
            seen = agreeing + conflicting
            agreements[name] = agreeing / seen if seen else None
    total = max(sum(totals.values()), 1e-12)
    return [FieldWeight(name, own / total, agreements[name]) for name, own in totals.items()]
