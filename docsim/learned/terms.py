"""What the model sees of a text: its sets of words, word pairs, codes and character 4-grams.

A term is one int64. From the top it holds a hash, a detail and a weight, so that sorted terms are
sorted by hash and one pass over two sets compares them. A word's detail sketches its spelling, and
any other term's is its position in the text. The weight says how rare the term is in its block.

A code is a token with a digit, alone and joined to each neighbour, so that `XL-330` meets `xl330`.
A marker is a word that numbers a thing: a number, a Roman numeral, a single letter, or the letters
in or just after a code.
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

WORDS, WORD_PAIRS, CODES, GRAMS = range(4)
KINDS = 4
MAX_GRAMS = 128
"""The most 4-grams kept of a text: those with the least hashes, a bottom-k MinHash sketch."""
GRAM_POSITIONS = 1024
"""The number of steps in which a 4-gram's position is given, as a share of its text's length."""

HASH_SHIFT, DETAIL_SHIFT = 38, 8
MAX_DETAIL, MAX_WEIGHT = (1 << 30) - 1, 255
# A number's detail is its flag and its last eight digits. Any other word's is, from the top, a
# flag if it is a marker, its length modulo 8, its first letter and its set of letters.
IS_NUMBER, IS_MARKER = 1 << 29, 1 << 28
_LENGTH_SHIFT, _LENGTHS, _LETTER_BITS = 25, 7, 20
LETTERS = (1 << _LETTER_BITS) - 1
_MAX_SUFFIX, _MAX_NUMERAL, _MIN_CODE = 3, 4, 3  # characters
_MIN_GROUPED = 5  # digits of a number that may be written in groups, as a phone number is
_FIRST_UNSPACED = 0x0E00  # from this code point on, one character may be a word
_I, _V, _X = b"ivx"
_BLOCK_MIXER = 0x9E3779B1

_BATCH_BYTES = 1 << 18
_UNPACKED_SHIFT = np.uint64(HASH_SHIFT + 1)  # of the hash in what `_term` returns
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Terms(NamedTuple):
    """The sorted terms of texts. Text `i`'s of one kind start at `offsets[KINDS * i + kind]`."""

    values: Array
    offsets: Array
    digits: Array  # for each text, a hash of its digits that ignores how long numbers are spaced

    @property
    def size(self) -> int:
        """The number of texts."""
        return len(self.offsets) // KINDS

    def counts(self, texts: Array, kind: int = WORDS) -> Array:
        """Return how many terms of one kind each of some texts has."""
        counts: Array = self.offsets[KINDS * texts + kind + 1] - self.offsets[KINDS * texts + kind]
        return counts

    def table_size(self) -> int:
        """Return a size for a hash table, a power of two, in which few of these terms collide."""
        return 1 << min(max(len(self.values).bit_length() + 1, 18), 25)


def extract_terms(texts: pa.Array, blocks: Array, rules: TextRules, threads: int | None) -> Terms:
    """Return the terms of a `large_string` array, weighted by their rarity in each text's block."""
    batches = slices_by_weight(string_buffers(texts)[1], _BATCH_BYTES) or [slice(0, 0)]
    parts = list(ordered_map(lambda rows: _extract_batch(texts[rows], rules), batches, threads))
    offsets = offsets_from_sizes(np.concatenate([np.diff(part.offsets) for part in parts]))
    digits = np.concatenate([part.digits for part in parts])
    values, parts = [part.values for part in parts], []
    terms = Terms(concatenate_and_free(values), offsets, digits)
    logs = np.log(np.arange(terms.size + 2).clip(1)).round(9)
    _weigh(terms, blocks, np.bincount(blocks), logs, np.zeros(terms.table_size(), np.int32))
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
        np.empty((KINDS + 1) * len(codes), np.uint64), np.zeros(KINDS * len(texts) + 1, np.int64)
    )
    _list_terms(codes, bounds, _digit_values(), *in_order)
    sets = distinct(in_order)
    values, offsets = np.empty(len(sets.values), np.int64), np.zeros_like(sets.offsets)
    _pack(*in_order, *sets, values, offsets)
    digits = np.empty(len(texts), np.int64)
    _hash_digits(codes, bounds, _digit_values(), digits)
    return Terms(values[: offsets[-1]].copy(), offsets, digits)


@subroutine
def _term(state: int, detail: int) -> np.uint64:
    """Pack a term, one bit left of its final place so that its hash fills the top bits."""
    mixed = folded_product(folded_product(np.uint64(state), _MIXER), _MIXER)
    top: np.uint64 = mixed >> _UNPACKED_SHIFT << _UNPACKED_SHIFT
    return top | np.uint64(detail << DETAIL_SHIFT + 1)


@subroutine
def _digit(code: int, digits: Array) -> int:
    return digits[code] if code < len(digits) else -1


@subroutine
def _hashed(state: int, code: int, digits: Array) -> int:
    """Add a character to a hash. A digit counts by its value, whatever its script."""
    digit = _digit(code, digits)
    return (state + (code if digit < 0 else digit + 1)) * 0x2545F4914F6CDD1D


@subroutine
def _read_token(codes: Array, start: int, digits: Array) -> tuple[int, int, bool]:
    """Return a token's end, its number of digits, and whether it could be a Roman numeral."""
    end, count, is_numeral = start, 0, True
    while codes[end] != SPACE:
        count += _digit(codes[end], digits) >= 0
        is_numeral &= codes[end] == _I or codes[end] == _V or codes[end] == _X
        end += 1
    return end, count, is_numeral and end - start <= _MAX_NUMERAL


@subroutine
def _list_words(codes: Array, start: int, end: int, digits: Array, out: Array, count: int) -> int:
    """Write a text's words from `out[count]` on, and return their end. Digits are words apart."""
    follows_digits = False
    while start < end:
        stop, digit_count, is_numeral = _read_token(codes, start, digits)
        is_brief = codes[start] < _FIRST_UNSPACED and stop - start <= (
            _MAX_SUFFIX if follows_digits else 1
        )
        flag = IS_MARKER * (digit_count > 0 or is_numeral or is_brief)
        state = detail = 0
        for position in range(start, stop + 1):
            code: int = np.int64(codes[position])  # type: ignore[assignment]
            digit = _digit(code, digits)
            if detail and (position == stop or (digit >= 0) != (detail >= IS_NUMBER)):
                out[count] = _term(state, detail)
                count += 1
                state = detail = 0
            state = _hashed(state, code, digits)
            if digit >= 0:
                detail = IS_NUMBER | (detail % IS_NUMBER * 10 + digit) % 100_000_000
            else:
                letter, length = code % 32, (detail >> _LENGTH_SHIFT) + 1 & _LENGTHS
                detail = (detail or flag | letter << _LETTER_BITS) & ~(_LENGTHS << _LENGTH_SHIFT)
                detail |= length << _LENGTH_SHIFT | 1 << letter % _LETTER_BITS
        start, follows_digits = stop + 1, digit_count > 0
    return count


@subroutine
def _code(codes: Array, start: int, end: int, digits: Array) -> np.uint64:
    """Return the term of some tokens without their spaces."""
    state = 1
    for position in range(start, end):
        if codes[position] != SPACE:
            state = _hashed(state, codes[position], digits)
    return _term(state, 0)


@subroutine
def _list_codes(codes: Array, start: int, end: int, digits: Array, out: Array, count: int) -> int:
    """Write a text's codes from `out[count]` on, and return their end."""
    previous, follows_digits = start, False
    while start < end:
        stop, digit_count, _ = _read_token(codes, start, digits)
        if digit_count and stop - start >= _MIN_CODE:
            out[count] = _code(codes, start, stop, digits)
            count += 1
        if (digit_count or follows_digits) and previous < start:
            out[count] = _code(codes, previous, stop, digits)
            count += 1
        previous, start, follows_digits = start, stop + 1, digit_count > 0
    return count


@kernel
def _list_terms(codes: Array, bounds: Array, digits: Array, out: Array, offsets: Array) -> None:
    """Write each text's terms in order, one kind after another."""
    count = 0
    for row in range(len(bounds) - 1):
        start, end, first_word = bounds[row], bounds[row + 1], count
        count = _list_words(codes, start, end, digits, out, count)
        offsets[KINDS * row + WORDS + 1] = count
        for word in range(first_word + 1, count):
            before, after = out[word - 1] >> _UNPACKED_SHIFT, out[word] >> _UNPACKED_SHIFT
            out[count] = _term(np.int64(before ^ after << np.uint64(29)), 0)  # type: ignore[arg-type]
            count += 1
        offsets[KINDS * row + WORD_PAIRS + 1] = count
        count = _list_codes(codes, start, end, digits, out, count)
        offsets[KINDS * row + CODES + 1] = count
        window = SPACE
        for position in range(start, end):
            window = window << 16 ^ np.int64(codes[position])  # type: ignore[assignment]
            if position >= min(start + 2, end - 1):
                out[count] = _term(~window, 0)
                count += 1
        offsets[KINDS * row + GRAMS + 1] = count


@kernel
def _hash_digits(codes: Array, bounds: Array, digits: Array, out: Array) -> None:
    """Hash each text's digits. A gap counts in a short number such as 1.5, but not in a code."""
    for row in range(len(out)):
        spaced = joined = count = 0
        is_code = False
        for position in range(bounds[row], bounds[row + 1]):
            code = codes[position]
            if _digit(code, digits) >= 0:
                spaced, joined = _hashed(spaced, code, digits), _hashed(joined, code, digits)
                count += 1
            elif (
                count
                and code == SPACE
                and position + 1 < bounds[row + 1]
                and _digit(codes[position + 1], digits) >= 0
            ):
                spaced = _hashed(spaced, code, digits)
            else:
                spaced = joined = joined if is_code or count >= _MIN_GROUPED else spaced
                count, is_code = 0, code != SPACE
        out[row] = spaced


@kernel
def _pack(
    in_order: Array, order_bounds: Array, sets: Array, bounds: Array, out: Array, offsets: Array
) -> None:
    """Copy the sets, cut the 4-grams short, and give each term but a word its position."""
    for part in range(len(bounds) - 1):
        start, size = offsets[part], bounds[part + 1] - bounds[part]
        if part % KINDS == GRAMS:
            size = min(size, MAX_GRAMS)
        end = start
        for place in range(bounds[part], bounds[part] + size):
            term = np.int64(sets[place] >> np.uint64(1))
            # A word that is a marker in only some places comes twice, and stays a marker.
            end -= end > start and out[end - 1] >> HASH_SHIFT == term >> HASH_SHIFT
            out[end] = term
            end += 1
        offsets[part + 1], size = end, end - start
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


@subroutine
def slot_of(term: int, block: int, size: int) -> int:
    """Return the place of a block's term in a hash table whose size is a power of two."""
    return (term >> HASH_SHIFT) + block * _BLOCK_MIXER & size - 1


@kernel
def _weigh(terms: Terms, blocks: Array, sizes: Array, logs: Array, frequencies: Array) -> None:
    """Put each term's weight in its low bits: its squared IDF in its block, up to `MAX_WEIGHT`.

    A term is not counted against the pair that shares it, so two texts alone are compared fairly.
    """
    values, offsets, _ = terms
    for text in range(len(blocks)):
        for place in range(offsets[KINDS * text], offsets[KINDS * text + KINDS]):
            frequencies[slot_of(values[place], blocks[text], len(frequencies))] += 1
    for text in range(len(blocks)):
        size = sizes[blocks[text]]
        scale = 1 / logs[size + 1]
        for place in range(offsets[KINDS * text], offsets[KINDS * text + KINDS]):
            frequency = frequencies[slot_of(values[place], blocks[text], len(frequencies))]
            rarity = 1 - logs[min(frequency, size) - 1] * scale
            values[place] |= np.int64(np.ceil(MAX_WEIGHT * rarity * rarity))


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
def initial_of(detail: int) -> int:
    """Return a word's first letter, as the bit that it has in a set of letters."""
    return 1 << (detail >> _LETTER_BITS & 31) % _LETTER_BITS


@subroutine
def may_be_variants(one: int, other: int) -> int:
    """Return 0 for most words that are not variants. It has no branch, so a loop of it is quick."""
    differing = (one ^ other) & LETTERS
    differing &= differing - 1
    has_two_at_most = differing & (differing - 1) == 0
    return has_two_at_most | ((one ^ other) >> _LETTER_BITS & 31 == 0) | (one & other >= IS_NUMBER)


@subroutine
def are_variants(one: int, other: int) -> bool:
    """Return whether two details suggest one word: a typo, an abbreviation, or 89 for 1989."""
    if (one ^ other) & IS_NUMBER:
        return False
    if one & IS_NUMBER:
        short, long = min(one, other) - IS_NUMBER, max(one, other) - IS_NUMBER
        modulus = 10
        while modulus <= short:
            modulus *= 10
        return long == short or (long >= 100 and long % modulus == short)
    ours, theirs = one & ~other & LETTERS, other & ~one & LETTERS
    common = np.int64(count_ones(np.uint64(one & other & LETTERS)))
    fewer = np.int64(min(count_ones(np.uint64(ours)), count_ones(np.uint64(theirs))))
    more = np.int64(max(count_ones(np.uint64(ours)), count_ones(np.uint64(theirs))))
    is_as_long = (one >> _LENGTH_SHIFT) - (other >> _LENGTH_SHIFT) + 1 & _LENGTHS <= 2
    if (one ^ other) >> _LETTER_BITS & 31:  # another first letter, which must be the typo
        is_rest_alike = ours & ~initial_of(one) | theirs & ~initial_of(other) == 0
        return bool(is_as_long and is_rest_alike and common >= 2)
    if fewer == 0:
        return bool(common + more >= 3)
    return bool(more == 1 and common >= 3 - is_as_long)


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
