"""The words that one text of a pair has alone. Typos, abbreviations and acronyms are excused."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.intrinsics import count_ones
from docsim.core.kernels.jit import subroutine
from docsim.learned.overlaps import LANES, PairScratch, list_unshared
from docsim.learned.terms import (
    DETAIL_SHIFT,
    IS_MARKER,
    IS_NUMBER,
    KINDS,
    LETTERS,
    MAX_WEIGHT,
    WORDS,
    Terms,
    are_variants,
    detail_of,
    initial_of,
    is_same_number,
)

_MAX_VARIANT_CHECKS = 2500  # pairs of words; among more, chance would explain too many
_EXCUSED = -1 << 63  # a bit that no term has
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


@subroutine
def own_words(
    terms: Terms, first: int, second: int, shared: int, scratch: PairScratch
) -> tuple[OwnWords, OwnWords]:
    """Count the own words of each text of a pair, just after the `overlap` of their words."""
    ours, theirs = scratch.lists[0], scratch.lists[1]
    count = list_unshared(terms, first, WORDS, 0, shared, scratch)
    their_count = list_unshared(terms, second, WORDS, 1, shared, scratch)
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
    shortened = their_shortened = 0
    if count * their_count <= _MAX_VARIANT_CHECKS:
        _excuse_words(ours, count, theirs, their_count)
        if numbers and their_numbers:
            shortened = _excuse_numbers(ours, count, theirs, their_count)
            their_shortened = _excuse_numbers(theirs, their_count, ours, count)
    return (
        _count_own(ours, count, spelled, their_spelled, shortened, shared_numbers),
        _count_own(theirs, their_count, their_spelled, spelled, their_shortened, shared_numbers),
    )


@subroutine
def _count_numbers(values: Array, start: int, end: int) -> int:
    count = 0
    for place in range(np.uint64(start), np.uint64(end)):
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
def _excuse_words(ours: Array, count: int, theirs: Array, their_count: int) -> None:
    """Mark the words of letters in both lists that have a variant in the other."""
    if count < their_count:
        ours, count, theirs, their_count = theirs, their_count, ours, count
    padded = count if count < 3 else -(-count // LANES) * LANES
    for place in range(count, padded):
        ours[place] = IS_NUMBER << DETAIL_SHIFT
    for other in range(np.uint64(their_count)):
        detail, found = detail_of(theirs[other]), 0
        for place in range(np.uint64(padded)):
            mark = _EXCUSED if are_variants(detail_of(ours[place]), detail) else 0
            ours[place], found = ours[place] | mark, found | mark
        theirs[other] |= found


@subroutine
def _excuse_numbers(ours: Array, count: int, theirs: Array, their_count: int) -> int:
    """Mark our numbers that have a variant among `theirs`, and count the shortened ones."""
    shortened = 0
    for place in range(count):
        detail = detail_of(ours[place])
        for other in range(np.uint64(their_count * (detail >= IS_NUMBER))):
            variant = detail_of(theirs[other])
            if variant >= IS_NUMBER and is_same_number(detail, variant):
                # One number may be shortened, as in 101-9. Pages 1-3 and 471-473 are a coincidence.
                shortened += variant != detail
                ours[place] |= _EXCUSED * (variant == detail or shortened == 1)
                break
    return shortened


@subroutine
def _count_own(
    unshared: Array,
    count: int,
    initials: int,
    acronym: int,
    shortened_numbers: int,
    shared_numbers: int,
) -> OwnWords:
    """Count the unshared words that are not excused.

    `initials` are the letters of the other text's acronym, and `acronym` those of this text's.
    """
    words = weight = rarest = numbers = markers = 0
    for place in range(np.uint64(count)):
        detail, is_own = detail_of(unshared[place]), unshared[place] >= 0
        is_spelled = (initial_of(detail) & initials != 0) | (detail & LETTERS == acronym)
        is_number, is_word = (
            is_own & (detail >= IS_NUMBER),
            is_own & (detail < IS_NUMBER) & ~is_spelled,
        )
        words, numbers = words + is_word, numbers + is_number
        markers += is_number | is_word & (detail >= IS_MARKER)
        weight += is_word * (unshared[place] & MAX_WEIGHT)
        rarest = max(rarest, is_word * (unshared[place] & MAX_WEIGHT))
    return OwnWords(words, weight, rarest, numbers, shortened_numbers, markers, shared_numbers)
