"""The numbers by which the model judges a pair. None depends on a language or a subject.

Many are measured on each text of the pair, and given as the lesser and the greater of the two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import count_ones
from docsim.core.kernels.jit import kernel, subroutine
from docsim.learned.candidates import NEIGHBORS, NeighborLists
from docsim.learned.terms import (
    GRAM_POSITIONS,
    GRAMS,
    HASH_SHIFT,
    IS_NUMBER,
    KINDS,
    MAX_WEIGHT,
    WORD_PAIRS,
    WORDS,
    Terms,
    are_variants,
    detail_of,
    overlap,
    similarity,
)

_MAX_VARIANT_CHECKS = 2500  # pairs of words; among more, chance would explain too many
_MIN_PASSAGE = 8  # word pairs in a row that the other text lacks
_MAX_SECTIONS = 10
_MAX_DRIFT = GRAM_POSITIONS // 16  # between the positions of a 4-gram that counts as aligned
_OPENING = 8  # word pairs; a title, a name or a sender usually comes first
_MAX_SHORT_FIELD = 16  # words
_LARGE_CORPUS = 1000  # texts; beyond this, the size of a corpus says nothing more


class Feature(NamedTuple):
    """One input of the model."""

    name: str
    direction: int  # 1 if more of it can only speak for a duplicate, -1 if only against, else 0
    topic: str  # the features of one topic are explained together


def _both(name: str, direction: int, topic: str) -> list[Feature]:
    """Return the lesser and the greater feature of a measure that is taken on each text."""
    return [Feature(f"{side}_{name}", direction, topic) for side in ("lesser", "greater")]


_TEXT_FEATURES = [
    Feature("similarity", 1, "rare words"),
    *(
        feature
        for kind, topic in [("word", "words"), ("word_pair", "order"), ("gram", "spelling")]
        for feature in [
            Feature(f"{kind}_jaccard", 1, topic),
            Feature(f"{kind}_containment", 1, "containment"),
            Feature(f"weighted_{kind}_jaccard", 1, "rare words" if kind == "word" else topic),
            Feature(f"weighted_{kind}_containment", 1, "containment"),
        ]
    ),
    Feature("shared_word_weight", 1, "rare words"),
    Feature("shared_numbers", 1, "numbers"),
    Feature("shorter_length", 0, "length"),
    Feature("shared_word_rarity", 1, "rare words"),
    Feature("aligned_gram_share", 1, "alignment"),
    Feature("aligned_sections", 1, "alignment"),
    *_both("own_words", -1, "own words"),
    *_both("own_word_weight", -1, "own words"),
    *_both("own_word_share", -1, "own words"),
    *_both("rarest_own_word", -1, "own words"),
    *_both("own_numbers", -1, "numbers"),
    *_both("own_number_share", -1, "numbers"),
    *_both("shortened_numbers", -1, "numbers"),
    *_both("own_passage_share", -1, "passages"),
    *_both("longest_own_run", -1, "passages"),
    *_both("own_opening", -1, "opening"),
    *_both("unevenness", -1, "passages"),
    *_both("most_different_section", -1, "passages"),
]
_CONTEXT_FEATURES = [
    *_both("rank", -1, "rivals"),
    *_both("lead_over_best", 1, "rivals"),
    *_both("lead_over_next", 1, "contrast"),
    *_both("lead_over_fifth", 1, "contrast"),
    *_both("lead_over_last", 1, "contrast"),
    *_both("widest_gap_below", 1, "contrast"),
    Feature("corpus_size", 0, "contrast"),
]
_FIELD_FEATURES = [
    Feature("conflicting_short_fields", -1, "short fields"),
    Feature("agreeing_short_fields", 1, "short fields"),
    Feature("worst_field_conflict", -1, "fields"),
    Feature("agreeing_fields", 1, "fields"),
    Feature("gain_from_common_fields", 1, "fields"),
]
FEATURES = [*_TEXT_FEATURES, *_CONTEXT_FEATURES, *_FIELD_FEATURES]
COLUMNS = {feature.name: column for column, feature in enumerate(FEATURES)}
_SHARED_WEIGHT, _OWN_WORDS = COLUMNS["shared_word_weight"], COLUMNS["lesser_own_words"]
_ALIGNED = COLUMNS["aligned_gram_share"]
_PASSAGES, _RANK = COLUMNS["lesser_own_passage_share"], COLUMNS["lesser_rank"]


@dataclass(frozen=True)
class Profiles:
    """The terms, fields and neighbours of a corpus's distinct texts, which give the features."""

    terms: Terms
    fields: Sequence[Terms]
    neighbors: NeighborLists

    def features(self, first: Array, second: Array) -> Array:
        """Return float32 of shape (pairs, `len(FEATURES)`) for pairs of int64 text numbers."""
        features = _text_features(self.terms, first, second)
        _compare_contexts(self.neighbors, first, second, features)
        features[:, COLUMNS["corpus_size"]] = np.log1p(min(self.terms.size, _LARGE_CORPUS))
        if self.fields:
            features[:, -len(_FIELD_FEATURES) :] = self._field_features(first, second, features)
        return features

    def _field_features(self, first: Array, second: Array, whole: Array) -> Array:
        """Return the `_FIELD_FEATURES`, comparing each field where both rows have it."""
        conflicts, agreements, worst, evidence, matched, total = np.zeros((6, len(first)))
        for field in self.fields:
            shorter = np.minimum(_term_counts(field, first), _term_counts(field, second))
            pairs = np.flatnonzero(shorter)
            features = _text_features(field, first[pairs], second[pairs])
            own = {name: features[:, column] for name, column in COLUMNS.items()}
            is_short = shorter[pairs] <= _MAX_SHORT_FIELD
            in_conflict = own["lesser_own_numbers"] > 0
            conflicts[pairs] += is_short & in_conflict
            agreements[pairs] += is_short & ~in_conflict & (own["shared_numbers"] > 0)
            difference = own["lesser_own_word_share"] * own["lesser_own_word_weight"]
            worst[pairs] = np.maximum(worst[pairs], difference)
            evidence[pairs] += own["similarity"] ** 2 * own["shared_word_rarity"]
            matched[pairs] += shorter[pairs] * own["similarity"]
            total[pairs] += shorter[pairs]
        mean = matched / np.maximum(total, 1)
        gain = np.where(total > 0, mean - whole[:, COLUMNS["similarity"]], 0)
        counts = np.log1p([conflicts, agreements, evidence])
        return np.stack([*counts[:2], worst, counts[2], gain], axis=1)


def _term_counts(terms: Terms, texts: Array, kind: int = WORDS) -> Array:
    counts: Array = terms.offsets[KINDS * texts + kind + 1] - terms.offsets[KINDS * texts + kind]
    return counts


def _text_features(terms: Terms, first: Array, second: Array) -> Array:
    """Return a row of features for each pair, with only the `_TEXT_FEATURES` filled in."""
    features = np.zeros((len(first), len(FEATURES)), np.float32)
    texts = np.concatenate([first, second])
    longest = max(_term_counts(terms, texts, kind).max(initial=0) for kind in (WORDS, WORD_PAIRS))
    _compare_texts(terms, first, second, np.empty((2, longest + 1), np.int64), features)
    return features


@subroutine
def _put_both(
    features: Array, pair: int, column: int, one: tuple[float, ...], other: tuple[float, ...]
) -> None:
    """Write the lesser and the greater of each of two texts' measures, from `column` on."""
    for place in range(len(one)):
        features[pair, column + 2 * place] = min(one[place], other[place])
        features[pair, column + 2 * place + 1] = max(one[place], other[place])


@subroutine
def _list_unshared(terms: Terms, text: int, other: int, kind: int, out: Array) -> int:
    """Write the terms of `text` that `other` lacks to `out`, and return their number."""
    values, offsets = terms
    place, end = offsets[KINDS * text + kind], offsets[KINDS * text + kind + 1]
    other_place, other_end = offsets[KINDS * other + kind], offsets[KINDS * other + kind + 1]
    count = 0
    while place < end:
        term = values[np.uint64(place)]
        own = term >> HASH_SHIFT
        theirs = (
            values[np.uint64(other_place)] >> HASH_SHIFT if other_place < other_end else own + 1
        )
        out[np.uint64(count)] = term
        count += own < theirs
        place += own <= theirs
        other_place += theirs <= own
    return count


@subroutine
def _count_numbers(values: Array, start: int, end: int) -> int:
    count = 0
    for place in range(start, end):
        count += detail_of(values[place]) >= IS_NUMBER
    return count


@subroutine
def _own_words(
    unshared: Array,
    count: int,
    theirs: Array,
    their_count: int,
    total_weight: int,
    shared_numbers: int,
) -> tuple[float, ...]:
    """Measure a text's own words: those that the other text lacks, even as variants."""
    if count * their_count > _MAX_VARIANT_CHECKS:
        their_count = 0
    words = weight = rarest = numbers = shortened_numbers = 0
    for place in range(count):
        detail, has_variant = detail_of(unshared[place]), False
        for other in range(their_count):
            if are_variants(detail, detail_of(theirs[other])):
                has_variant = True
                break
        if detail >= IS_NUMBER:
            # One number may be shortened, as in 101-9. Pages 1-3 and 471-473 are a coincidence.
            shortened_numbers += has_variant
            numbers += not has_variant or shortened_numbers > 1
        elif not has_variant:
            words += 1
            weight += unshared[place] & MAX_WEIGHT
            rarest = max(rarest, unshared[place] & MAX_WEIGHT)
    return (
        np.log1p(words),
        np.log1p(weight / MAX_WEIGHT),
        weight / max(total_weight, 1),
        rarest / MAX_WEIGHT,
        np.log1p(numbers),
        numbers / (numbers + shared_numbers + 1),
        np.log1p(shortened_numbers),
    )


@subroutine
def _alignment(terms: Terms, first: int, second: int) -> tuple[float, float]:
    """Return the share of 4-grams that two texts have at one position, and of sections with any.

    A section is a sixteenth of a text. OCR errors and rewording leave 4-grams in place all along a
    text, which chance does not.
    """
    values, offsets = terms
    place, end = offsets[KINDS * first + GRAMS], offsets[KINDS * first + GRAMS + 1]
    other_place, other_end = offsets[KINDS * second + GRAMS], offsets[KINDS * second + GRAMS + 1]
    steps = aligned = aligned_sections = sections = 0
    while place < end and other_place < other_end:
        one, other = values[np.uint64(place)], values[np.uint64(other_place)]
        own_hash, other_hash = one >> HASH_SHIFT, other >> HASH_SHIFT
        here, there = detail_of(one), detail_of(other)
        is_aligned = np.int64((own_hash == other_hash) & (abs(here - there) <= _MAX_DRIFT))
        # The position of the 4-gram with the lower hash, or the mean of both if they are equal.
        position = here * (own_hash <= other_hash) + there * (other_hash <= own_hash)
        position >>= np.int64(own_hash == other_hash)
        section = np.uint64(position) // np.uint64(_MAX_DRIFT)
        sections |= 1 << np.int64(section)  # type: ignore[assignment]
        aligned_sections |= is_aligned << np.int64(section)  # type: ignore[assignment]
        aligned += is_aligned  # type: ignore[assignment]
        steps += 1
        place += own_hash <= other_hash
        other_place += other_hash <= own_hash
    used = max(np.int64(count_ones(np.uint64(sections))), 1)
    return aligned / max(steps, 1), count_ones(np.uint64(aligned_sections)) / used


@subroutine
def _own_sections(is_own: Array, size: int) -> tuple[float, float]:
    """Return the standard deviation and maximum of the unshared fraction of a text's sections."""
    sections = max(min(size // _MIN_PASSAGE, _MAX_SECTIONS), 1)
    total = squares = highest = 0.0
    for section in range(sections):
        start, end, own = section * size // sections, (section + 1) * size // sections, 0
        for position in range(start, end):
            own += is_own[position + 1]
        share = own / max(end - start, 1)
        total, squares, highest = total + share, squares + share**2, max(highest, share)
    return np.sqrt(max(squares / sections - (total / sections) ** 2, 0.0)), highest


@subroutine
def _own_passages(terms: Terms, text: int, other: int, scratch: Array) -> tuple[float, ...]:
    """Measure a text's runs of word pairs that the other text lacks.

    Returns the share in long runs, the longest run, the share of the opening, and `_own_sections`.
    Rewording changes a word here and there, whereas a reply or a filled-in form adds passages.
    """
    unshared, is_own = scratch[0], scratch[1]
    size = terms.offsets[KINDS * text + WORD_PAIRS + 1] - terms.offsets[KINDS * text + WORD_PAIRS]
    for position in range(size + 1):
        is_own[position] = 0
    for place in range(_list_unshared(terms, text, other, WORD_PAIRS, unshared)):
        is_own[detail_of(unshared[place])] = 1
    run = longest = in_passages = in_opening = 0
    for position in range(1, size + 1):
        run = (run + 1) * is_own[position]
        longest = max(longest, run)
        in_passages += (run > _MIN_PASSAGE) + (run == _MIN_PASSAGE) * _MIN_PASSAGE
        in_opening += is_own[position] * (position <= _OPENING)
    unevenness, highest = _own_sections(is_own, size)
    return in_passages / max(size, 1), np.log1p(longest), in_opening / _OPENING, unevenness, highest


@kernel
def _compare_texts(
    terms: Terms, firsts: Array, seconds: Array, scratch: Array, features: Array
) -> None:
    """Write the `_TEXT_FEATURES` of each pair."""
    values, offsets = terms
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        features[pair, 0] = similarity(values, offsets, first, second)
        for kind in range(KINDS - 1, -1, -1):  # words come last, since their figures are used below
            shared, one, other, shared_weight, weight, other_weight = overlap(
                values, offsets, first, second, kind
            )
            features[pair, 4 * kind + 1] = shared / max(one + other - shared, 1)
            features[pair, 4 * kind + 2] = shared / max(min(one, other), 1)
            union_weight = weight + other_weight - shared_weight
            features[pair, 4 * kind + 3] = shared_weight / max(union_weight, 1)
            features[pair, 4 * kind + 4] = shared_weight / max(min(weight, other_weight), 1)
        own, theirs = scratch[0], scratch[1]
        count = _list_unshared(terms, first, second, WORDS, own)
        their_count = _list_unshared(terms, second, first, WORDS, theirs)
        numbers = _count_numbers(values, offsets[KINDS * first], offsets[KINDS * first + 1])
        numbers -= _count_numbers(own, 0, count)
        features[pair, _SHARED_WEIGHT] = np.log1p(shared_weight / MAX_WEIGHT)
        features[pair, _SHARED_WEIGHT + 1] = np.log1p(numbers)
        features[pair, _SHARED_WEIGHT + 2] = np.log1p(min(one, other))
        features[pair, _SHARED_WEIGHT + 3] = shared_weight / MAX_WEIGHT / max(shared, 1)
        features[pair, _ALIGNED], features[pair, _ALIGNED + 1] = _alignment(terms, first, second)
        words = _own_words(own, count, theirs, their_count, weight, numbers)
        their_words = _own_words(theirs, their_count, own, count, other_weight, numbers)
        _put_both(features, pair, _OWN_WORDS, words, their_words)
        passages = _own_passages(terms, first, second, scratch)
        their_passages = _own_passages(terms, second, first, scratch)
        _put_both(features, pair, _PASSAGES, passages, their_passages)


@subroutine
def _context(neighbors: NeighborLists, text: int, partner: int, score: float) -> tuple[float, ...]:
    """Measure a pair's similarity against those of one text's other neighbours."""
    seen = rank = 0
    best = following = fifth = last = widest = 0.0
    previous = score
    for place in range(NEIGHBORS):
        if neighbors.entries[text, place] == partner or seen == NEIGHBORS - 1:
            continue
        last = np.float64(neighbors.similarities[text, place])
        seen += 1
        best = max(best, last)
        fifth = last if seen == 5 else fifth
        if last > score:
            rank += 1
        else:
            following, widest, previous = max(following, last), max(widest, previous - last), last
    following = score if rank == seen else following
    return np.log1p(rank), score - best, score - following, score - fifth, score - last, widest


@kernel
def _compare_contexts(
    neighbors: NeighborLists, firsts: Array, seconds: Array, features: Array
) -> None:
    """Write the `_CONTEXT_FEATURES` of each pair that come from its texts' neighbours."""
    for pair in range(len(firsts)):
        first, second, score = firsts[pair], seconds[pair], np.float64(features[pair, 0])
        context = _context(neighbors, first, second, score)
        their_context = _context(neighbors, second, first, score)
        _put_both(features, pair, _RANK, context, their_context)
