"""From texts to scored pairs: collapse copies, find candidates, measure them, ask the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, slices_by_weight, string_buffers
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, slices
from docsim.learned.candidates import BlockedTexts, find_neighbors
from docsim.learned.features import COLUMNS, FEATURES, Profiles
from docsim.learned.model import PairModel, shipped_model, sigmoid
from docsim.learned.terms import concatenate_and_free, extract_terms
from docsim.text.hashes import fingerprint
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import tokenize

_BLANK = -1
_MIN_SIMILARITY = 0.1
_MIN_LOG_ODDS = -6.0  # a less likely pair is dropped, unless it is a text's nearest
_MANY_CANDIDATES, _MIN_LOG_ODDS_OF_MANY = 5_000_000, -3.5  # a kept pair takes 300 bytes
_PRIOR_TEXTS = 10  # imagined texts with a duplicate, and as many without; they steady small corpora
_PRIOR_STEPS, _PRIOR_DAMPING = 20, 0.6
_MIN_SHIFT, _MAX_SHIFT = -2.0, 1.0
_FEW_TEXTS, _MANY_WORDS, _MIN_SHARED_PHRASES, _PENALTY_SLOPE = 50, 60, 0.4, 20
_PAIRS_PER_BATCH = 1 << 14
_BATCH_BYTES = 1 << 20


@dataclass(frozen=True)
class ScoredPairs:
    """Candidate pairs of rows, in order of `first` and then `second`, with `first < second`.

    Of rows with identical texts, the first stands for all: it is paired with other texts, and each
    further copy only with it, at infinite log-odds. With references, a further copy in the input
    is paired with its text's best reference instead.
    """

    first: Array  # int64
    second: Array  # int64
    features: Array  # float32 (pairs, len(FEATURES))
    log_odds: Array  # float32
    texts: Array  # for each row, the number of its text in `profiles`, or -1 if blank
    profiles: Profiles
    model: PairModel
    prior_shift: float  # what the corpus's rate of duplicates added to the model's log-odds

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.texts)

    @cached_property
    def probability(self) -> Array:
        """The probability that each pair is a duplicate."""
        return sigmoid(self.log_odds)

    def measure(self, first: Array, second: Array) -> tuple[Array, Array]:
        """Return the features and log-odds of any pairs of rows, candidates or not."""
        one, other = self.texts[first], self.texts[second]
        features, log_odds = _measure(self.profiles, self.model, one, other)
        return features, log_odds + np.float32(self.prior_shift)

    def find(self, pairs: Array) -> Array:
        """Return the index of each pair of rows, given in either order as (pairs, 2), or -1."""
        codes = np.append(self.first * self.size + self.second, self.size**2)
        wanted = pairs.min(axis=1) * self.size + pairs.max(axis=1)
        places = np.searchsorted(codes, wanted)
        return np.where(codes[places] == wanted, places, -1)


def score_pairs(
    texts: pa.Array,
    *,
    fields: Mapping[str, pa.Array] | None = None,
    references: int | None = None,
    blocks: Array | None = None,
    rules: TextRules = STANDARD,
    threads: int | None = None,
    model: PairModel | None = None,
) -> ScoredPairs:
    """Find the pairs of a `large_string` array that may be duplicates, and score them.

    `fields` are the `large_string` columns that the texts were joined from, if there are several.
    `references` is the number of leading rows that are a reference; every pair then has one row of
    each side. `blocks` holds an integer for each row, and both rows of a pair have the same one.
    """
    model = model or shipped_model()
    numbers, profiles = profile_texts(texts, fields or {}, threads, rules)
    first, second = candidate_pairs(numbers, profiles, references, blocks, threads)
    nearest = profiles.neighbors.entries[:, 0]
    least = _MIN_LOG_ODDS_OF_MANY if len(first) > _MANY_CANDIDATES else _MIN_LOG_ODDS

    def score(batch: slice) -> tuple[Array, ...]:
        one, other = numbers[first[batch]], numbers[second[batch]]
        features, log_odds = _measure(profiles, model, one, other)
        kept = (log_odds >= least) | (nearest[one] == other) | (nearest[other] == one)
        return first[batch][kept], second[batch][kept], features[kept], log_odds[kept]

    parts: list[list[Array]] = [[], [], [], []]
    with stage("Scoring pairs", len(first)) as advance:
        for part in ordered_map(score, slices(len(first), _PAIRS_PER_BATCH) or [slice(0)], threads):
            for column, values in zip(parts, part, strict=True):
                column.append(values)
            advance(_PAIRS_PER_BATCH)
    columns = [concatenate_and_free(column) for column in parts]
    if references is not None:
        columns = _with_input_copies(columns, numbers, references, blocks)
    first, second, features, log_odds = columns
    shift = _estimate_prior_shift(numbers, first, second, log_odds, references)
    log_odds += np.float32(shift)
    return ScoredPairs(first, second, features, log_odds, numbers, profiles, model, shift)


def _estimate_prior_shift(
    numbers: Array, first: Array, second: Array, log_odds: Array, references: int | None = None
) -> float:
    """Return a shift of all log-odds: a doubtful pair is likelier where duplicates abound.

    The share of texts that have a duplicate is estimated by EM (Saerens et al. 2002), damped and
    bounded. Copies are left out, and with references only the input's texts count.
    """
    best, is_scored = np.full(len(numbers), -np.inf, np.float32), np.isfinite(log_odds)
    for side in (first, second):
        np.maximum.at(best, numbers[side[is_scored]], log_odds[is_scored])
    judged = numbers[references:]
    best, shift = best[np.flatnonzero(np.bincount(judged[judged != _BLANK]))], 0.0
    for _ in range(_PRIOR_STEPS):
        matched = sigmoid(best + shift).sum(dtype=np.float64)
        odds = (matched + _PRIOR_TEXTS) / (len(best) - matched + _PRIOR_TEXTS)
        shift = round(float(np.clip(_PRIOR_DAMPING * np.log(odds), _MIN_SHIFT, _MAX_SHIFT)), 3)
    return shift


def profile_texts(
    texts: pa.Array,
    fields: Mapping[str, pa.Array],
    threads: int | None,
    rules: TextRules = STANDARD,
) -> tuple[Array, Profiles]:
    """Return each row's number among the distinct texts (-1 if blank), and their profiles."""
    batches = slices_by_weight(string_buffers(texts)[1], _BATCH_BYTES) or [slice(0, 0)]
    parts = ordered_map(
        lambda rows: fingerprint(texts[rows], tokenize(texts[rows], rules)), batches, threads
    )
    prints = np.concatenate(list(parts))
    present = np.flatnonzero(prints.any(axis=1))
    originals = _first_alike(present, *prints[present].T)
    rows = present[originals == present]
    numbers = np.full(len(texts), _BLANK)
    numbers[present] = np.searchsorted(rows, originals)
    with stage("Counting words"):
        columns = [texts, *(fields.values() if len(fields) > 1 else [])]
        terms, *field_terms = (
            extract_terms(_take(column, rows), rules, threads) for column in columns
        )
    everything = BlockedTexts(np.arange(len(rows)), np.zeros(len(rows), np.int64))
    neighbors = find_neighbors(terms, everything, everything, threads)
    return numbers, Profiles(terms, field_terms, neighbors)


def candidate_pairs(
    numbers: Array,
    profiles: Profiles,
    references: int | None = None,
    blocks: Array | None = None,
    threads: int | None = None,
) -> tuple[Array, Array]:
    """Return sorted pairs of rows: each text with its neighbours, each copy with its original."""
    is_restricted = references is not None or blocks is not None
    blocks = np.zeros(len(numbers), np.int64) if blocks is None else np.asarray(blocks, np.int64)
    rows = np.flatnonzero(numbers != _BLANK)
    originals = _first_alike(rows, numbers[rows], blocks[rows])
    if references is None:
        queries = targets = rows[originals == rows]
        is_copy = originals != rows
    else:
        targets, inputs = rows[(originals == rows) & (rows < references)], rows[rows >= references]
        queries = inputs[_first_alike(inputs, numbers[inputs], blocks[inputs]) == inputs]
        is_copy = (originals < references) & np.isin(rows, queries)
    found = profiles.neighbors
    if is_restricted:  # the whole corpus's neighbours still say what is usual for a text
        sides = (BlockedTexts(numbers[side], blocks[side]) for side in (queries, targets))
        found = find_neighbors(profiles.terms, next(sides), next(sides), threads)
    is_near = found.similarities >= _MIN_SIMILARITY
    one = np.concatenate([queries.repeat(is_near.sum(axis=1)), rows[is_copy]])
    other = np.concatenate([targets[found.entries[is_near]], originals[is_copy]])
    codes = np.minimum(one, other) * len(numbers) + np.maximum(one, other)
    codes.sort()
    return np.divmod(codes[np.diff(codes, prepend=-1) > 0], max(len(numbers), 1))


def _measure(profiles: Profiles, model: PairModel, one: Array, other: Array) -> tuple[Array, Array]:
    """Return the features and log-odds of pairs of texts. Blanks never match, and copies do."""
    is_blank = (one == _BLANK) | (other == _BLANK)
    features = np.zeros((len(one), len(FEATURES)), np.float32)
    features[~is_blank] = profiles.features(one[~is_blank], other[~is_blank])
    log_odds = model.log_odds(features)
    if profiles.terms.size < _FEW_TEXTS:
        log_odds -= _small_corpus_penalty(features)
    log_odds[one == other] = np.inf
    log_odds[is_blank] = -np.inf
    return features, log_odds


def _small_corpus_penalty(features: Array) -> Array:
    """Return the log-odds to subtract in a tiny corpus from long texts with few shared phrases.

    A few texts cannot tell which words are rare, so two on one subject seem to share many.
    """
    is_long = features[:, COLUMNS["shorter_length"]] > np.log1p(_MANY_WORDS + 0.5)
    lack = np.maximum(_MIN_SHARED_PHRASES - features[:, COLUMNS["word_pair_containment"]], 0)
    penalty: Array = _PENALTY_SLOPE * lack * is_long
    return penalty


def _with_input_copies(
    columns: list[Array], numbers: Array, references: int, blocks: Array | None
) -> list[Array]:
    """Add a pair for each further copy in the input: the best pair of its original."""
    first, second, _, log_odds = columns
    inputs = np.arange(references, len(numbers))
    originals = _first_alike(inputs, numbers[inputs], *([] if blocks is None else [blocks[inputs]]))
    order = np.lexsort((-log_odds, second))
    matched, places = np.unique(second[order], return_index=True)
    best = np.full(len(numbers), -1)
    best[matched] = order[places]
    is_wanted = (originals != inputs) & (best[originals] >= 0)
    pairs = np.concatenate([np.arange(len(first)), best[originals[is_wanted]]])
    second = np.concatenate([second, inputs[is_wanted]])
    order = np.lexsort((second, first[pairs]))
    return [first[pairs[order]], second[order], *(column[pairs[order]] for column in columns[2:])]


def _first_alike(rows: Array, *columns: Array) -> Array:
    """Return, for each of the ascending `rows`, the first row that is equal in all columns."""
    order = np.lexsort(columns)
    starts = np.arange(len(rows)) == 0
    for column in columns:
        starts[1:] |= np.diff(column[order]) != 0
    firsts = np.empty_like(rows)
    firsts[order] = rows[order[starts]][np.cumsum(starts) - 1]
    return firsts


def _take(strings: pa.Array, rows: Array) -> pa.Array:
    if len(rows) == len(strings):
        return strings
    # `pyarrow.array` would import pandas.
    return strings.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)]))
