"""The numbers by which the prior judges a pair of texts. None depends on a language or a subject.

Many are measured on each text of the pair, and given as the lesser and the greater of the two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import count_ones
from docsim.core.kernels.jit import kernel, subroutine
from docsim.learned.candidates import NEIGHBORS, NeighborLists
from docsim.learned.differences import OwnWords, list_unshared, own_words, scratch_for
from docsim.learned.terms import (
    CODES,
    GRAM_POSITIONS,
    GRAMS,
    HASH_SHIFT,
    KINDS,
    MAX_WEIGHT,
    WORD_PAIRS,
    Terms,
    detail_of,
    overlap,
    similarity,
)

_MIN_PASSAGE = 8  # word pairs in a row that the other text lacks
_MAX_SECTIONS = 10
_MAX_DRIFT = GRAM_POSITIONS // 16  # between the positions of a 4-gram that counts as aligned
_OPENING = 8  # word pairs; a title, a name or a sender usually comes first
_LARGE_CORPUS = 1000  # texts; beyond this, the size of a corpus says nothing more


class Feature(NamedTuple):
    """One input of the model."""

    name: str
    direction: int  # 1 if more of it can only speak for a duplicate, -1 if only against, else 0
    topic: str = ""  # the features of one topic are explained together


def _both(name: str, direction: int, topic: str) -> list[Feature]:
    """Return the lesser and the greater feature of a measure that is taken on each text."""
    return [Feature(f"{side}_{name}", direction, topic) for side in ("lesser", "greater")]


_TEXT_FEATURES = [
    Feature("similarity", 1, "rare words"),
    *(
        feature
        for kind, topic in [
            ("word", "words"),
            ("word_pair", "order"),
            ("code", "codes"),
            ("gram", "spelling"),
        ]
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
    Feature("shared_code_weight", 1, "codes"),
    Feature("marker_swap", -1, "markers"),
    Feature("word_swap", -1, "own words"),
    Feature("aligned_gram_share", 1, "alignment"),
    Feature("aligned_sections", 1, "alignment"),
    *_both("own_words", -1, "own words"),
    *_both("own_word_weight", -1, "own words"),
    *_both("own_word_share", -1, "own words"),
    *_both("rarest_own_word", -1, "own words"),
    *_both("own_numbers", -1, "numbers"),
    *_both("own_number_share", -1, "numbers"),
    *_both("shortened_numbers", -1, "numbers"),
    *_both("own_markers", -1, "markers"),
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
FEATURES = [*_TEXT_FEATURES, *_CONTEXT_FEATURES]
COLUMNS = {feature.name: column for column, feature in enumerate(FEATURES)}
_SHARED_WEIGHT, _OWN_WORDS = COLUMNS["shared_word_weight"], COLUMNS["lesser_own_words"]
_ALIGNED = COLUMNS["aligned_gram_share"]
_PASSAGES, _RANK = COLUMNS["lesser_own_passage_share"], COLUMNS["lesser_rank"]


@dataclass(frozen=True)
class Profiles:
    """The terms and neighbours of a corpus's distinct texts, which give the features."""

    terms: Terms
    neighbors: NeighborLists
    block_sizes: Array  # for each text, the number of texts in its block

    def features(self, first: Array, second: Array) -> Array:
        """Return float32 of shape (pairs, `len(FEATURES)`) for pairs of int64 text numbers."""
        features = np.zeros((len(first), len(FEATURES)), np.float32)
        _compare_texts(self.terms, first, second, scratch_for(self.terms, first, second), features)
        one = standings(self.neighbors, first, second, features[:, 0])
        other = standings(self.neighbors, second, first, features[:, 0])
        features[:, _RANK:-1:2] = np.minimum(one, other)
        features[:, _RANK + 1 : -1 : 2] = np.maximum(one, other)
        sizes = np.minimum(self.block_sizes[first], _LARGE_CORPUS)
        features[:, COLUMNS["corpus_size"]] = np.log1p(sizes)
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
def _own_word_measures(own: OwnWords, total_weight: int) -> tuple[float, ...]:
    """Turn a text's own words into its measures, from `own_words` to `own_markers`."""
    return (
        np.log1p(own.words),
        np.log1p(own.weight / MAX_WEIGHT),
        own.weight / max(total_weight, 1),
        own.rarest / MAX_WEIGHT,
        np.log1p(own.numbers),
        own.numbers / (own.numbers + own.shared_numbers + 1),
        np.log1p(own.shortened_numbers),
        np.log1p(own.markers),
    )


@subroutine
def _swap(one: int, other: int, rest: int) -> float:
    """Return 1 if each text has one word of its own and no `rest`, and less if there are more."""
    return (min(one, other) > 0) * 4 / (2 + max(one + other, 2) + 2 * rest)


@subroutine
def _alignment(terms: Terms, first: int, second: int) -> tuple[float, float]:
    """Return the share of 4-grams that two texts have at one position, and of sections with any.

    A section is a sixteenth of a text. OCR errors and rewording leave 4-grams in place all along a
    text, which chance does not.
    """
    values, offsets, _ = terms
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
    for place in range(list_unshared(terms, text, other, WORD_PAIRS, unshared)):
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
    values, offsets, _ = terms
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
            if kind == CODES:
                features[pair, _SHARED_WEIGHT + 4] = np.log1p(shared_weight / MAX_WEIGHT)
        own, theirs = own_words(terms, first, second, scratch)
        features[pair, _SHARED_WEIGHT] = np.log1p(shared_weight / MAX_WEIGHT)
        features[pair, _SHARED_WEIGHT + 1] = np.log1p(own.shared_numbers)
        features[pair, _SHARED_WEIGHT + 2] = np.log1p(min(one, other))
        features[pair, _SHARED_WEIGHT + 3] = shared_weight / MAX_WEIGHT / max(shared, 1)
        rest = (
            own.words + own.numbers - own.markers + theirs.words + theirs.numbers - theirs.markers
        )
        features[pair, _SHARED_WEIGHT + 5] = _swap(own.markers, theirs.markers, rest)
        features[pair, _SHARED_WEIGHT + 6] = _swap(own.words, theirs.words, 0)
        features[pair, _ALIGNED], features[pair, _ALIGNED + 1] = _alignment(terms, first, second)
        words, their_words = (
            _own_word_measures(own, weight),
            _own_word_measures(theirs, other_weight),
        )
        _put_both(features, pair, _OWN_WORDS, words, their_words)
        passages = _own_passages(terms, first, second, scratch)
        their_passages = _own_passages(terms, second, first, scratch)
        _put_both(features, pair, _PASSAGES, passages, their_passages)


def standings(neighbors: NeighborLists, rows: Array, partners: Array, scores: Array) -> Array:
    """Measure each pair's score against those of one side's other neighbours.

    The columns are the log of its rank, its leads over the best, the next, the fifth and the last
    of them, and the widest gap below it.
    """
    found = np.empty((len(rows), 6), np.float32)
    _measure_standings(neighbors, rows, partners, np.array(scores, np.float32), found)
    return found


@kernel
def _measure_standings(
    neighbors: NeighborLists, rows: Array, partners: Array, scores: Array, found: Array
) -> None:
    for pair in range(len(rows)):
        row, score = rows[pair], np.float64(scores[pair])
        seen = rank = 0
        best = following = fifth = last = widest = 0.0
        previous = score
        for place in range(NEIGHBORS):
            if neighbors.entries[row, place] == partners[pair] or seen == NEIGHBORS - 1:
                continue
            last = np.float64(neighbors.similarities[row, place])
            seen += 1
            best = max(best, last)
            fifth = last if seen == 5 else fifth
            if last > score:
                rank += 1
            else:
                following, widest = max(following, last), max(widest, previous - last)
                previous = last
        following = score if rank == seen else following
        found[pair, 0], found[pair, 5] = np.log1p(rank), widest
        for column, rival in enumerate((best, following, fifth, last)):
            found[pair, column + 1] = score - rival
