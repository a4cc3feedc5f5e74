"""What the model sees of a text: its sets of words, word pairs and character 4-grams.

A term is one int64. From the top it holds a hash, a detail and a weight, so that sorted terms are
sorted by hash and one pass over two sets compares them. A word's detail sketches its spelling, and
any other term's is its position in the text. The weight says how rare the term is in the corpus.
"""

import unicodedata
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.kernels.intrinsics import count_ones, folded_product
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.resources import ordered_map
from docsim.text.hashes import Hashes, distinct
from docsim.text.rules import TextRules
from docsim.text.tokens import SPACE, tokenize

WORDS, WORD_PAIRS, GRAMS = range(3)
KINDS = 3
MAX_GRAMS = 128
"""The most 4-grams kept of a text: those with the least hashes, a bottom-k MinHash sketch."""
GRAM_POSITIONS = 1024
"""The number of steps in which a 4-gram's position is given, as a share of its text's length."""

HASH_SHIFT, DETAIL_SHIFT = 35, 8
MAX_DETAIL, MAX_WEIGHT = (1 << 27) - 1, 255
# A word's detail is this flag and its last seven digits, or its first letter and set of letters.
IS_NUMBER = 1 << 26
_LETTER_BITS = 21

_BATCH_BYTES = 1 << 18
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Terms(NamedTuple):
    """The sorted terms of texts. Text `i`'s of one kind start at `offsets[KINDS * i + kind]`."""

    values: Array
    offsets: Array

    @property
    def size(self) -> int:
        """The number of texts."""
        return len(self.offsets) // KINDS

    def table_size(self) -> int:
        """Return a size for a hash table, a power of two, in which few of these terms collide."""
        return 1 << min(max(len(self.values).bit_length() + 1, 18), 25)


def extract_terms(texts: pa.Array, rules: TextRules, threads: int | None) -> Terms:
    """Return the terms of a `large_string` array, weighted by their rarity in it."""
    batches = slices_by_weight(string_buffers(texts)[1], _BATCH_BYTES) or [slice(0, 0)]
    parts = list(ordered_map(lambda rows: _extract_batch(texts[rows], rules), batches, threads))
    offsets = offsets_from_sizes(np.concatenate([np.diff(part.offsets) for part in parts]))
    values, parts = [part.values for part in parts], []
    terms = Terms(concatenate_and_free(values), offsets)
    _weigh(terms.values, np.zeros(terms.table_size(), np.int32), _weights(terms.size))
    return terms


def concatenate_and_free(parts: list[Array]) -> Array:
    """Concatenate arrays while emptying their list, in half the memory of `np.concatenate`."""
    end = sum(map(len, parts))
    whole = np.empty((end, *parts[0].shape[1:]), parts[0].dtype)
    while parts:
        part = parts.pop()
        whole[end - len(part) : end] = part
        end -= len(part)
    return whole


def _weights(size: int) -> Array:
    """Return the weight of each document frequency: squared IDF, scaled to `MAX_WEIGHT`.

    A term is not counted against the pair that shares it, so two texts alone are compared fairly.
    """
    others = np.maximum(np.arange(size + 1) - 1, 1)
    rarity = 1 - np.log(others) / np.log(max(size, 1) + 1)
    weights: Array = np.ceil(MAX_WEIGHT * rarity**2).astype(np.uint8)
    return weights


@cache
def _digit_values() -> Array:
    """Return the value of each decimal digit of any script by code point, and -1 for the rest."""
    return np.array([unicodedata.decimal(chr(code), -1) for code in range(0x2000)], np.int8)


def _extract_batch(texts: pa.Array, rules: TextRules) -> Terms:
    tokens = tokenize(texts, rules)
    utf8 = tokens.data[: tokens.offsets[-1]]
    codes = np.frombuffer(utf8.tobytes().decode().encode("utf-32-le"), "<u4")
    continuations = np.flatnonzero(utf8 >> 6 == 2)
    bounds = tokens.offsets - np.searchsorted(continuations, tokens.offsets)
    in_order = Hashes(
        np.empty(KINDS * len(codes), np.uint64), np.zeros(KINDS * len(texts) + 1, np.int64)
    )
    _list_terms(codes, bounds, _digit_values(), *in_order)
    sets = distinct(in_order)
    values, offsets = np.empty(len(sets.values), np.int64), np.zeros_like(sets.offsets)
    _pack(*in_order, *sets, values, offsets)
    return Terms(values[: offsets[-1]].copy(), offsets)


@subroutine
def _term(state: int, detail: int) -> np.uint64:
    """Pack a term, one bit left of its final place so that its hash fills the top bits."""
    mixed = folded_product(folded_product(np.uint64(state), _MIXER), _MIXER)
    top: np.uint64 = mixed >> np.uint64(HASH_SHIFT + 1) << np.uint64(HASH_SHIFT + 1)
    return top | np.uint64(detail << DETAIL_SHIFT + 1)


@kernel
def _list_terms(codes: Array, bounds: Array, digits: Array, out: Array, offsets: Array) -> None:
    """Write each text's terms in order. Digits are words of their own, without leading zeros."""
    count = 0
    for row in range(len(bounds) - 1):
        start, end, first_word = bounds[row], bounds[row + 1], count
        state = detail = 0
        for position in range(start, end):
            code = np.int64(codes[position])
            digit = digits[code] if code < len(digits) else -1
            if detail and (code == SPACE or (digit >= 0) != (detail >= IS_NUMBER)):
                out[count] = _term(state, detail)
                count += 1
                state = detail = 0
            if digit >= 0:
                state = state * 10 + digit
                detail = IS_NUMBER | (detail % IS_NUMBER * 10 + digit) % 10_000_000
            elif code != SPACE:
                state = (state + code) * 0x2545F4914F6CDD1D  # type: ignore[assignment]
                detail = (detail or code % 32 << _LETTER_BITS) | 1 << code % _LETTER_BITS  # type: ignore[assignment]
        offsets[KINDS * row + WORDS + 1] = count
        for word in range(first_word + 1, count):
            out[count] = _term(np.int64(out[word - 1] >> np.uint64(29) ^ out[word]), 0)  # type: ignore[arg-type]
            count += 1
        offsets[KINDS * row + WORD_PAIRS + 1] = count
        window = SPACE
        for position in range(start, end):
            window = window << 16 ^ np.int64(codes[position])  # type: ignore[assignment]
            if position >= min(start + 2, end - 1):
                out[count] = _term(~window, 0)
                count += 1
        offsets[KINDS * row + GRAMS + 1] = count


@kernel
def _pack(
    in_order: Array, order_bounds: Array, sets: Array, bounds: Array, out: Array, offsets: Array
) -> None:
    """Copy the sets, cut the 4-grams short, and give each term but a word its position."""
    for part in range(len(bounds) - 1):
        start, size = offsets[part], bounds[part + 1] - bounds[part]
        if part % KINDS == GRAMS:
            size = min(size, MAX_GRAMS)
        for place in range(size):
            out[start + place] = sets[bounds[part] + place] >> np.uint64(1)
        offsets[part + 1] = start + size
        if part % KINDS == WORD_PAIRS:
            seen = 0
            for position in range(order_bounds[part], order_bounds[part + 1]):
                term = np.int64(in_order[position] >> np.uint64(1))
                place = lower_bound(out, start, start + size, term)  # type: ignore[arg-type]
                if out[place] == term:
                    seen = min(seen + 1, MAX_DETAIL)
                    out[place] = term | seen << DETAIL_SHIFT
        elif part % KINDS == GRAMS and size:
            first, count = order_bounds[part], order_bounds[part + 1] - order_bounds[part]
            greatest = out[start + size - 1]
            for position in range(count):
                term = np.int64(in_order[first + position] >> np.uint64(1))
                if term <= greatest:
                    place = lower_bound(out, start, start + size, term)  # type: ignore[arg-type]
                    if out[place] == term:
                        share = 1 + position * (GRAM_POSITIONS - 1) // count
                        out[place] = term | share << DETAIL_SHIFT


@kernel
def _weigh(values: Array, frequencies: Array, weights: Array) -> None:
    """Count how often each term occurs, and put the weight for that count in its low bits."""
    mask = len(frequencies) - 1
    for term in values:
        frequencies[term >> HASH_SHIFT & mask] += 1
    for place in range(len(values)):
        frequency = frequencies[values[place] >> HASH_SHIFT & mask]
        values[place] |= weights[min(frequency, len(weights) - 1)]


@subroutine
def lower_bound(values: Array, start: int, end: int, wanted: int) -> int:
    """Return the first index in an ascending range whose value is not less than `wanted`."""
    while start < end:
        middle = (start + end) >> 1
        is_less = values[np.uint64(middle)] < wanted
        start, end = (middle + 1 if is_less else start), (end if is_less else middle)
    return start


@subroutine
def detail_of(term: int) -> int:
    """Return a term's detail: a word's sketch of its spelling, or another term's position."""
    return term >> DETAIL_SHIFT & MAX_DETAIL


@subroutine
def are_variants(one: int, other: int) -> bool:
    """Return whether two details suggest one word: a typo, an abbreviation, or 89 for 1989."""
    if (one | other) & IS_NUMBER:
        short, long = min(one, other) - IS_NUMBER, max(one, other) - IS_NUMBER
        modulus = 10
        while modulus <= short:
            modulus *= 10
        return long >= 100 and long % modulus == short
    letters = (1 << _LETTER_BITS) - 1
    common = count_ones(np.uint64(one & other & letters))
    only_one = count_ones(np.uint64(one & ~other & letters))
    only_other = count_ones(np.uint64(other & ~one & letters))
    if one >> _LETTER_BITS != other >> _LETTER_BITS:
        return common >= 5 and max(only_one, only_other) <= 1  # type: ignore[no-any-return]
    if min(only_one, only_other) == 0:
        return common + only_one + only_other >= 3  # type: ignore[no-any-return]
    return common >= 3 and max(only_one, only_other) <= 1  # type: ignore[no-any-return]


@subroutine
def overlap(
    values: Array, offsets: Array, first: int, second: int, kind: int
) -> tuple[int, int, int, int, int, int]:
    """Return the counts of two texts' shared terms and of each one's terms, then their weights.

    Where 4-grams were cut short, only the range of hashes that both sets cover is counted.
    """
    start, end = offsets[KINDS * first + kind], offsets[KINDS * first + kind + 1]
    other_start, other_end = offsets[KINDS * second + kind], offsets[KINDS * second + kind + 1]
    place, other_place = start, other_start
    shared = shared_weight = 0
    while place < end and other_place < other_end:
        term = values[np.uint64(place)]
        one, other = term >> HASH_SHIFT, values[np.uint64(other_place)] >> HASH_SHIFT
        shared += one == other
        shared_weight += (one == other) * (term & MAX_WEIGHT)
        place += one <= other
        other_place += other <= one
    if kind == GRAMS and (
        (place == end and end - start == MAX_GRAMS)
        or (other_place == other_end and other_end - other_start == MAX_GRAMS)
    ):
        end, other_end = place, other_place
    weight = total_weight(values, start, end)
    other_weight = total_weight(values, other_start, other_end)
    return shared, end - start, other_end - other_start, shared_weight, weight, other_weight


@subroutine
def total_weight(values: Array, start: int, end: int) -> int:
    total = 0
    for place in range(np.uint64(start), np.uint64(end)):
        total += values[place] & MAX_WEIGHT
    return total


@subroutine
def similarity(values: Array, offsets: Array, first: int, second: int) -> np.float32:
    """Return the mean of the weighted cosines of words and of 4-grams, which ranks neighbours."""
    total = 0.0
    for kind in (WORDS, GRAMS):
        _, _, _, shared, one, other = overlap(values, offsets, first, second, kind)
        total += shared / np.sqrt(max(one * other, 1))
    return np.float32(total / 2)
