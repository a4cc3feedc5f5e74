"""The numbers by which the prior judges a pair of texts. None depends on a language or a subject.

Many are measured on each text of the pair, and given as the lesser and the greater of the two.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import count_ones, trailing_zeros
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import prefetch
from docsim.learned.candidates import NEIGHBORS, NeighborLists
from docsim.learned.differences import OwnWords, own_words
from docsim.learned.fields import FieldComparison, write_comparison
from docsim.learned.overlaps import PairScratch, common_grams, cosine, fetch_ahead, overlap
from docsim.learned.terms import (
    CODES,
    GRAM_POSITIONS,
    GRAMS,
    KINDS,
    MAX_WEIGHT,
    WORD_PAIRS,
    Terms,
    detail_of,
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

    def features(
        self, first: Array, second: Array, as_field: FieldComparison | None = None
    ) -> Array:
        """Return float32 of shape (pairs, `len(FEATURES)`) for pairs of int64 text numbers.

        `as_field` gets what a `TextField` of these terms would say, which takes no more work.
        """
        as_field = as_field or FieldComparison.of_missing_texts(0)
        features = np.zeros((len(first), len(FEATURES)), np.float32)
        _compare_texts(self.terms, first, second, PairScratch.of(self.terms), features, as_field)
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
def _alignment(
    terms: Terms, first: int, second: int, shared: int, scratch: PairScratch
) -> tuple[float, float]:
    """Return the share of 4-grams that two texts have at one position, and of sections with any.

    A section is a sixteenth of a text. OCR errors and rewording leave 4-grams in place all along a
    text, which chance does not.
    """
    values, places, marks = terms.values, scratch.places, scratch.lists
    starts = terms.offsets[KINDS * first + GRAMS], terms.offsets[KINDS * second + GRAMS]
    counts = common_grams(terms, first, second)
    for side in range(2):
        for place in range(np.uint64(counts[side])):
            marks[side, place] = _section(detail_of(values[np.uint64(starts[side]) + place]))
    aligned = aligned_sections = sections = 0
    for hit in range(np.uint64(shared)):
        here = detail_of(values[np.uint64(starts[0] + places[0, hit])])
        there = detail_of(values[np.uint64(starts[1] + places[1, hit])])
        # A shared 4-gram lies at the mean of its positions.
        marks[0, places[0, hit]] = marks[1, places[1, hit]] = section = _section(here + there >> 1)
        is_aligned = abs(here - there) <= _MAX_DRIFT
        aligned, aligned_sections = aligned + is_aligned, aligned_sections | is_aligned * section
    for side in range(2):
        for place in range(np.uint64(counts[side])):
            sections |= marks[side, place]
    used = max(np.int64(count_ones(np.uint64(sections))), 1)
    steps = counts[0] + counts[1] - shared
    return aligned / max(steps, 1), count_ones(np.uint64(aligned_sections)) / used


@subroutine
def _section(position: int) -> int:
    """Return the bit of the section that holds a 4-gram's position."""
    return 1 << position // _MAX_DRIFT


@subroutine
def _own_sections(positions: Array, size: int) -> tuple[float, float]:
    """Return the standard deviation and maximum of the unshared fraction of a text's sections."""
    sections = max(min(size // _MIN_PASSAGE, _MAX_SECTIONS), 1)
    total = squares = highest = 0.0
    end = before = 0
    for section in range(sections):
        start, end, count = end, (section + 1) * size // sections, 0
        for word in range(end >> 6):
            count += count_ones(np.uint64(positions[word]))
        count += count_ones(np.uint64(positions[end >> 6] & (1 << (end & 63)) - 1))
        share, before = (end - start - count + before) / max(end - start, 1), count
        total, squares, highest = total + share, squares + share**2, max(highest, share)
    return np.sqrt(max(squares / sections - (total / sections) ** 2, 0.0)), highest


@subroutine
def _own_passages(
    terms: Terms, text: int, places: Array, shared: int, positions: Array
) -> tuple[float, ...]:
    """Measure a text's runs of word pairs that the other text lacks, from the shared `places`.

    Returns the share in long runs, the longest run, the share of the opening, and `_own_sections`.
    Rewording changes a word here and there, whereas a reply or a filled-in form adds passages.
    """
    start = terms.offsets[KINDS * text + WORD_PAIRS]
    size = terms.offsets[KINDS * text + WORD_PAIRS + 1] - start
    for word in range((size >> 6) + 1):
        positions[word] = 0  # a bit for each shared word pair, and one for the end
    for hit in range(shared):
        position = detail_of(terms.values[np.uint64(start + places[hit])]) - 1
        positions[np.uint64(position >> 6)] |= 1 << (position & 63)
    in_opening = min(size, _OPENING) - count_ones(np.uint64(positions[0] & (1 << _OPENING) - 1))
    positions[size >> 6] |= 1 << (size & 63)
    run_start = longest = in_passages = 0
    for word in range((size >> 6) + 1):
        bits = positions[word]
        while bits:
            run = 64 * word + trailing_zeros(np.uint64(bits)) - run_start
            longest, in_passages = max(longest, run), in_passages + run * (run >= _MIN_PASSAGE)
            run_start, bits = run_start + run + 1, bits & bits - 1
    unevenness, highest = _own_sections(positions, size)
    return in_passages / max(size, 1), np.log1p(longest), in_opening / _OPENING, unevenness, highest


@kernel
def _compare_texts(
    terms: Terms,
    firsts: Array,
    seconds: Array,
    scratch: PairScratch,
    features: Array,
    as_field: FieldComparison,
) -> None:
    """Write the `_TEXT_FEATURES` of each pair."""
    places, lists = scratch.places, scratch.lists
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        grams, codes = (0, 0, 0), 0
        for kind in range(KINDS - 1, -1, -1):  # words come last, since their figures are used below
            fetch_ahead(terms, seconds, pair, kind)
            shared, one, other, shared_weight, weight, other_weight = overlap(
                terms, first, second, kind, scratch
            )
            features[pair, 4 * kind + 1] = shared / max(one + other - shared, 1)
            features[pair, 4 * kind + 2] = shared / max(min(one, other), 1)
            union_weight = weight + other_weight - shared_weight
            features[pair, 4 * kind + 3] = shared_weight / max(union_weight, 1)
            features[pair, 4 * kind + 4] = shared_weight / max(min(weight, other_weight), 1)
            if kind == GRAMS:
                grams = shared_weight, weight, other_weight
                aligned = _alignment(terms, first, second, shared, scratch)
                features[pair, _ALIGNED], features[pair, _ALIGNED + 1] = aligned
            elif kind == CODES:
                codes = shared_weight
                features[pair, _SHARED_WEIGHT + 4] = np.log1p(shared_weight / MAX_WEIGHT)
            elif kind == WORD_PAIRS:
                passages = _own_passages(terms, first, places[0], shared, lists[0])
                their_passages = _own_passages(terms, second, places[1], shared, lists[0])
                _put_both(features, pair, _PASSAGES, passages, their_passages)
        features[pair, 0] = (cosine(shared_weight, weight, other_weight) + cosine(*grams)) / 2
        own, theirs = own_words(terms, first, second, shared, scratch)
        if len(as_field.relations):
            of_words = shared, one, other, shared_weight, weight, other_weight
            write_comparison(as_field, pair, of_words, grams, codes, own, theirs)
        features[pair, _SHARED_WEIGHT] = np.log1p(shared_weight / MAX_WEIGHT)
        features[pair, _SHARED_WEIGHT + 1] = np.log1p(own.shared_numbers)
        features[pair, _SHARED_WEIGHT + 2] = np.log1p(min(one, other))
        features[pair, _SHARED_WEIGHT + 3] = shared_weight / MAX_WEIGHT / max(shared, 1)
        rest = (
            own.words + own.numbers - own.markers + theirs.words + theirs.numbers - theirs.markers
        )
        features[pair, _SHARED_WEIGHT + 5] = _swap(own.markers, theirs.markers, rest)
        features[pair, _SHARED_WEIGHT + 6] = _swap(own.words, theirs.words, 0)
        words, their_words = (
            _own_word_measures(own, weight),
            _own_word_measures(theirs, other_weight),
        )
        _put_both(features, pair, _OWN_WORDS, words, their_words)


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
        later = NEIGHBORS * rows[min(pair + 4, len(rows) - 1)]
        for place in (later, later + NEIGHBORS - 1):
            prefetch(neighbors.entries, place)
            prefetch(neighbors.similarities, place)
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
