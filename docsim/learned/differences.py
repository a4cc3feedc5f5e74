"""The words that one text of a pair has alone. Typos, abbreviations and acronyms are excused."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import count_ones, trailing_zeros
from docsim.core.kernels.jit import subroutine
from docsim.learned.terms import (
    HASH_SHIFT,
    IS_MARKER,
    IS_NUMBER,
    KINDS,
    LETTERS,
    MAX_WEIGHT,
    WORD_PAIRS,
    WORDS,
    Terms,
    are_variants,
    detail_of,
    initial_of,
    may_be_variants,
)

_MAX_VARIANT_CHECKS = 2500  # pairs of words; among more, chance would explain too many
_MASK_BITS = 62
_MAX_ACRONYM = 6  # letters
_MAX_WORDS_BESIDE_ACRONYM = 2  # that it leaves out, such as "of"


class OwnWords(NamedTuple):
    """Counts of what one text has and the other lacks, even as a variant."""

    words: int  # those of letters
    weight: int  # their total weight
    rarest: int  # their greatest weight
    numbers: int
    shortened_numbers: int
    markers: int  # the numbers, and the words that are markers
    shared_numbers: int


def scratch_for(terms: Terms, first: Array, second: Array) -> Array:
    """Return room for the words or the word pairs of both texts of any of these pairs."""
    texts = np.concatenate([first, second])
    longest = max(terms.counts(texts, kind).max(initial=0) for kind in (WORDS, WORD_PAIRS))
    return np.empty((2, longest + 1), np.int64)


@subroutine
def list_unshared(terms: Terms, text: int, other: int, kind: int, out: Array) -> int:
    """Write the terms of `text` that `other` lacks to `out`, and return their number."""
    values, offsets, _ = terms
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
def own_words(terms: Terms, first: int, second: int, scratch: Array) -> tuple[OwnWords, OwnWords]:
    """Count the own words of each text of a pair."""
    ours, theirs = scratch[0], scratch[1]
    count = list_unshared(terms, first, second, WORDS, ours)
    their_count = list_unshared(terms, second, first, WORDS, theirs)
    start, end = terms.offsets[KINDS * first], terms.offsets[KINDS * first + 1]
    numbers, their_numbers = _count_numbers(ours, 0, count), _count_numbers(theirs, 0, their_count)
    shared_numbers = _count_numbers(terms.values, start, end) - numbers
    if numbers != their_numbers and terms.digits[first] == terms.digits[second]:  # only regrouped
        count, their_count = _drop_numbers(ours, count), _drop_numbers(theirs, their_count)
        shared_numbers += min(numbers, their_numbers)
    spelled, their_spelled = (
        _acronym(theirs, their_count, ours, count),
        _acronym(ours, count, theirs, their_count),
    )
    return (
        _count_own(ours, count, theirs, their_count, spelled, their_spelled, shared_numbers),
        _count_own(theirs, their_count, ours, count, their_spelled, spelled, shared_numbers),
    )


@subroutine
def _count_numbers(values: Array, start: int, end: int) -> int:
    count = 0
    for place in range(start, end):
        count += detail_of(values[place]) >= IS_NUMBER
    return count


@subroutine
def _drop_numbers(words: Array, count: int) -> int:
    kept = 0
    for place in range(count):
        words[kept] = words[place]
        kept += detail_of(words[place]) < IS_NUMBER
    return kept


@subroutine
def _acronym(unshared: Array, count: int, theirs: Array, their_count: int) -> int:
    """Return the letters of an unshared word that are the initials of the other text's, or 0."""
    if not 2 <= their_count <= _MAX_ACRONYM + _MAX_WORDS_BESIDE_ACRONYM:
        return 0
    initials = found = 0
    for place in range(their_count):
        detail = detail_of(theirs[place])
        initials |= initial_of(detail) * (detail < IS_NUMBER)
    for place in range(count):
        detail = detail_of(unshared[place])
        letters = detail & LETTERS
        size = count_ones(np.uint64(letters))
        is_spelled = detail < IS_NUMBER and letters & ~initials == 0
        if (
            is_spelled
            and max(2, count_ones(np.uint64(initials)) - _MAX_WORDS_BESIDE_ACRONYM) <= size
        ):
            found = letters
    return found


@subroutine
def _first_variant(detail: int, words: Array, count: int) -> int:
    """Return the detail of the first of some words that is a variant of this one, or -1."""
    for start in range(0, count, _MASK_BITS):
        hopeful = 0  # a bit for each of these words
        for place in range(min(count - start, _MASK_BITS)):
            hopeful |= may_be_variants(detail, detail_of(words[np.uint64(start + place)])) << place
        while hopeful:
            other = detail_of(words[start + np.int64(trailing_zeros(np.uint64(hopeful)))])
            if are_variants(detail, other):
                return other
            hopeful &= hopeful - 1
    return -1


@subroutine
def _count_own(
    unshared: Array,
    count: int,
    theirs: Array,
    their_count: int,
    initials: int,
    acronym: int,
    shared_numbers: int,
) -> OwnWords:
    """Count the unshared words that have no variant among `theirs`.

    `initials` are the letters of the other text's acronym, and `acronym` those of this text's.
    """
    if count * their_count > _MAX_VARIANT_CHECKS:
        their_count = 0
    words = weight = rarest = numbers = shortened_numbers = marker_words = 0
    for place in range(count):
        detail = detail_of(unshared[place])
        variant = _first_variant(detail, theirs, their_count)
        if detail >= IS_NUMBER:
            # One number may be shortened, as in 101-9. Pages 1-3 and 471-473 are a coincidence.
            is_shortened = variant >= 0 and variant != detail
            shortened_numbers += is_shortened
            numbers += variant < 0 or (is_shortened and shortened_numbers > 1)
        elif variant < 0 and not initial_of(detail) & initials and detail & LETTERS != acronym:
            words += 1
            marker_words += detail >= IS_MARKER
            weight += unshared[place] & MAX_WEIGHT
            rarest = max(rarest, unshared[place] & MAX_WEIGHT)
    markers = numbers + marker_words
    return OwnWords(words, weight, rarest, numbers, shortened_numbers, markers, shared_numbers)
