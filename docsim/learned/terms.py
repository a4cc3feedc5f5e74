"""What the model sees of a text: its sets of words, word pairs, codes and character 4-grams.

A term is one int64. From the top it holds a hash, a detail and a weight, so that sorted terms are
sorted by hash and one pass over two sets compares them. A word's detail sketches its spelling, and
any other term's is its position in the text. The weight says how rare the term is in its block.

A code is a token with a digit, alone and joined to each neighbour, so that `XL-330` meets `xl330`.
A marker is a word that numbers a thing: a number, a Roman numeral, a single letter, or the letters
in or just after a code.
"""

import unicodedata
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.kernels.intrinsics import count_ones, folded_product
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.lanes import prefetch
from docsim.learned.paging import Pager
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

_NUMERAL_LETTERS = 1 << _I % 32 | 1 << _V % 32 | 1 << _X % 32

LOOKAHEAD = 32
"""How many terms ahead a loop starts to load their slots of a large table."""

_BATCH_BYTES = 1 << 18
_HASHES, _FREE = 1 << 25, -1
_SLOTS_PER_TERM = 3
_MIXER = np.uint64(0x9E3779B97F4A7C15)


class Terms(NamedTuple):
    """The sorted terms of texts. Text `i`'s of one kind start at `offsets[KINDS * i + kind]`."""

    values: Array
    offsets: Array
    digits: Array  # for each text, a hash of its digits that ignores how long numbers are spaced
    longest: int = 0  # the most terms of one kind in a text

    @property
    def size(self) -> int:
        """The number of texts."""
        return len(self.offsets) // KINDS

    def counts(self, texts: Array, kind: int = WORDS) -> Array:
        """Return how many terms of one kind each of some texts has."""
        counts: Array = self.offsets[KINDS * texts + kind + 1] - self.offsets[KINDS * texts + kind]
        return counts


class _TextBuffers(NamedTuple):
    """One thread's scratch space for the terms of one text."""

    codes: Array  # its code points
    words: Array  # its words in order
    others: Array  # its terms of one other kind
    slots: Array  # an ordered hash table, all `_FREE` between uses


def table_size(terms: int) -> int:
    """Return a size for a hash table, a power of two, in which few of so many terms collide."""
    return min(1 << max(terms.bit_length() + 1, 18), _HASHES)


def extract_terms(
    read: Callable[[slice], pa.Array], sizes: Array, blocks: Array, rules: TextRules, pager: Pager
) -> Terms:
    """Return the terms of some texts, weighted by their rarity in each text's block.

    `read` gives a slice of them as a `large_string` array. They have about `sizes` bytes.
    """
    batches, total = slices_by_weight(offsets_from_sizes(sizes), _BATCH_BYTES), int(sizes.sum())
    batches = batches or [slice(0, 0)]
    offsets = pager.full((KINDS * len(sizes) + 1,), 0, np.int64)
    digits = pager.full((len(sizes),), 0, np.int64)
    # Normalising can make a text many times as long.
    counts = np.zeros(table_size(32 * total), np.int32)

    def count(rows: slice, part: Terms) -> Array:
        _count(part, blocks[rows], counts)
        own = offsets[KINDS * rows.start : KINDS * rows.stop + 1]
        own[:], digits[rows] = part.offsets + own[0], part.digits
        return part.values

    parts = pager.map(lambda rows: _extract_batch(read(rows), rules), batches)
    expected = total * 2 // 3 + int(sizes.clip(max=MAX_GRAMS).sum())
    terms = Terms(pager.join(map(count, batches, parts), expected), offsets, digits)
    if (size := table_size(len(terms.values))) < len(counts):
        counts = counts.reshape(-1, size).sum(axis=0, dtype=np.int32)
    logs, block_sizes = np.log(np.arange(terms.size + 2).clip(1)).round(9), np.bincount(blocks)

    def weigh(rows: slice) -> int:
        _weigh(terms, blocks, rows.start, rows.stop, block_sizes, logs, counts)
        return int(np.diff(offsets[KINDS * rows.start : KINDS * rows.stop + 1]).max(initial=0))

    return terms._replace(longest=max(pager.map(weigh, batches)))


@cache
def _digit_values() -> Array:
    """Return the value of each decimal digit of any script by code point, and -1 for the rest."""
    return np.array([unicodedata.decimal(chr(code), -1) for code in range(0x2000)], np.int8)


def _extract_batch(texts: pa.Array, rules: TextRules) -> Terms:
    tokens = tokenize(texts, rules)
    longest = int(np.diff(tokens.offsets).max(initial=0)) + 1
    buffers = _TextBuffers(
        np.empty(longest, np.uint32),
        np.empty(longest, np.int64),
        np.empty(longest, np.int64),
        np.full((_SLOTS_PER_TERM + 1) * longest, _FREE),
    )
    values = np.empty(KINDS * tokens.offsets[-1] + 1, np.int64)
    terms = Terms(
        values, np.zeros(KINDS * len(texts) + 1, np.int64), np.zeros(len(texts), np.int64)
    )
    _list_terms(tokens.data, tokens.offsets, _digit_values(), buffers, terms)
    return terms._replace(values=values[: terms.offsets[-1]])


@subroutine
def _term(state: int, detail: int) -> int:
    mixed = folded_product(folded_product(np.uint64(state), _MIXER), _MIXER)
    return np.int64(mixed >> np.uint64(HASH_SHIFT + 1)) << HASH_SHIFT | detail << DETAIL_SHIFT  # type: ignore[return-value]


@subroutine
def _digit(code: int, digits: Array) -> int:
    return digits[np.uint64(code)] if code < len(digits) else -1


@subroutine
def _hashed(state: int, code: int, digits: Array) -> int:
    """Add a character to a hash. A digit counts by its value, whatever its script."""
    digit = _digit(code, digits)
    return (state + (code if digit < 0 else digit + 1)) * 0x2545F4914F6CDD1D


@subroutine
def _decode(utf8: Array, start: int, end: int, codes: Array) -> int:
    """Write the code points of some UTF-8, and return their number."""
    highest = count = 0
    for place in range(end - start):
        codes[np.uint64(place)] = utf8[np.uint64(start + place)]
        highest |= utf8[np.uint64(start + place)]
    if highest < 0x80:
        return end - start
    for place in range(start, end):
        byte = utf8[place]
        if byte >> 6 == 2:
            codes[count - 1] = codes[count - 1] << 6 | byte & 0x3F
        else:
            codes[count] = byte & (0x7F if byte < 0xC0 else 0x1F >> (byte >= 0xE0) + (byte >= 0xF0))
            count += 1
    return count


@subroutine
def _is_numeral(codes: Array, start: int, end: int) -> bool:
    is_numeral = True
    for place in range(start, end):
        is_numeral &= codes[place] == _I or codes[place] == _V or codes[place] == _X
    return is_numeral and end - start <= _MAX_NUMERAL


@subroutine
def _list_words(size: int, digits: Array, buffers: _TextBuffers) -> tuple[int, int]:
    """Write a text's words and its codes, and return their numbers. Digits are words apart."""
    codes, words, others, _ = buffers
    place = token = previous = count = code_count = 0
    has_digits = follows_digits = False
    while place < size:
        start, state, letters = place, 0, 0
        code: int = np.int64(codes[np.uint64(place)])  # type: ignore[assignment]
        is_number, detail = _digit(code, digits) >= 0, code % 32 << _LETTER_BITS
        if is_number:
            detail = 0
            while _digit(codes[place], digits) >= 0:
                state, digit = _hashed(state, codes[place], digits), _digit(codes[place], digits)
                detail, place = (detail * 10 + digit) % 100_000_000, place + 1
            detail, has_digits = detail | IS_NUMBER, True
        else:
            while code != SPACE and _digit(code, digits) < 0:
                state, letters = _hashed(state, code, digits), letters | 1 << code % 32
                place += 1
                code = np.int64(codes[np.uint64(place)])  # type: ignore[assignment]
            has_digits |= code != SPACE
            is_brief = place - start <= (_MAX_SUFFIX if follows_digits else 1)
            is_marker = has_digits | is_brief & (codes[np.uint64(start)] < _FIRST_UNSPACED)
            if letters & ~_NUMERAL_LETTERS == 0:
                is_marker |= _is_numeral(codes, start, place)
            detail |= IS_MARKER * is_marker | (place - start & _LENGTHS) << _LENGTH_SHIFT
            detail |= (letters | letters >> _LETTER_BITS) & LETTERS
        words[np.uint64(count)] = _term(state, detail)
        count += place > start
        if codes[np.uint64(place)] == SPACE:
            if has_digits and place - token >= _MIN_CODE:
                others[code_count] = _code(codes, token, place, digits)
                code_count += 1
            if (has_digits or follows_digits) and previous < token:
                others[code_count] = _code(codes, previous, place, digits)
                code_count += 1
            place += 1
            previous, token, follows_digits, has_digits = token, place, has_digits, False
    return count, code_count


@subroutine
def _code(codes: Array, start: int, end: int, digits: Array) -> int:
    """Return the term of some tokens without their spaces."""
    state = 1
    for position in range(start, end):
        if codes[position] != SPACE:
            state = _hashed(state, codes[position], digits)
    return _term(state, 0)


@subroutine
def _list_grams(codes: Array, size: int, limit: int, out: Array) -> int:
    """Write the 4-grams with hashes below `limit` and their places, and return their number."""
    window, count, skipped = SPACE, 0, min(2, size - 1)
    for place in range(size):
        window = window << 16 ^ np.int64(codes[np.uint64(place)])  # type: ignore[assignment]
        if place >= skipped:
            out[np.uint64(count)] = term = _term(~window, place - skipped)
            count += term >> HASH_SHIFT < limit
    return count


@subroutine
def _write_set(
    terms: Array, size: int, kind: int, limit: int, slots: Array, out: Array, end: int
) -> int:
    """Sort terms with hashes below `limit` into `out` from `end` on, and return the new end.

    Of repeats, a word keeps its greatest detail, and so stays a marker. Any other term keeps its
    first. A word pair's becomes its rank in the text. Hashes spread evenly, so this is linear.
    """
    scale, seen, top = (_SLOTS_PER_TERM * size << 32) // limit, 0, -1
    for place in range(size):
        term = terms[np.uint64(place)] | (seen + 1) * (kind == WORD_PAIRS) << DETAIL_SHIFT
        slot = (term >> HASH_SHIFT) * scale >> 32
        held = slots[np.uint64(slot)]
        while min(held + 1, (held ^ term) >> HASH_SHIFT & _HASHES - 1) != 0:  # another term
            slots[np.uint64(slot)], term, slot = min(held, term), max(held, term), slot + 1
            held = slots[np.uint64(slot)]
        is_new = held == _FREE
        slots[np.uint64(slot)] = max(held, term if kind == WORDS else term | np.int64(is_new) - 1)
        seen, top = seen + is_new, max(top, slot)
    for slot in range(top + 1):
        out[np.uint64(end)] = slots[np.uint64(slot)]
        end += slots[np.uint64(slot)] != _FREE
        slots[np.uint64(slot)] = _FREE
    return end


@kernel
def _list_terms(
    utf8: Array, bounds: Array, digits: Array, buffers: _TextBuffers, terms: Terms
) -> None:
    """Write each text's sets of terms, one kind after another."""
    codes, words, others, slots = buffers
    out, offsets, end = terms.values, terms.offsets, 0
    for row in range(len(bounds) - 1):
        size = _decode(utf8, bounds[row], bounds[row + 1], codes)
        count, code_count = _list_words(size, digits, buffers)
        terms.digits[row] = _hash_digits(codes, size, digits)
        offsets[KINDS * row + 1] = end = _write_set(words, count, WORDS, _HASHES, slots, out, end)
        for word in range(count - 1):
            before, after = words[word] >> HASH_SHIFT, words[word + 1] >> HASH_SHIFT
            words[word] = _term(before ^ after << 29, 0)
        end = _write_set(words, max(count - 1, 0), WORD_PAIRS, _HASHES, slots, out, end)
        offsets[KINDS * row + 2] = end
        start = _write_set(others, code_count, CODES, _HASHES, slots, out, end)
        # Only the least hashes are kept, so most need no sorting. Repeats may take another try.
        limit = _HASHES * 2 * MAX_GRAMS // max(size, 2 * MAX_GRAMS) + 1
        while True:
            count = _list_grams(codes, size, limit, others)
            end = _write_set(others, count, GRAMS, limit, slots, out, start)
            if end - start >= MAX_GRAMS or limit >= _HASHES:
                break
            limit *= 2
        end = min(end, start + MAX_GRAMS)
        for place in range(start, end):
            share = 1 + detail_of(out[place]) * (GRAM_POSITIONS - 1) // max(size - 2, 1)
            out[place] = out[place] >> HASH_SHIFT << HASH_SHIFT | share << DETAIL_SHIFT
        offsets[KINDS * row + 3], offsets[KINDS * row + 4] = start, end


@subroutine
def _hash_digits(codes: Array, size: int, digits: Array) -> int:
    """Hash a text's digits. A gap counts in a short number such as 1.5, but not in a code."""
    total = place = 0
    while place < size:
        if _digit(codes[np.uint64(place)], digits) >= 0:
            spaced = joined = total
            is_code, count = place > 0 and codes[place - 1] != SPACE, 0
            while True:
                code = codes[place]
                if _digit(code, digits) >= 0:
                    joined, count = _hashed(joined, code, digits), count + 1
                elif code != SPACE or place + 1 == size or _digit(codes[place + 1], digits) < 0:
                    break
                spaced, place = _hashed(spaced, code, digits), place + 1
            total = joined if is_code or count >= _MIN_GROUPED else spaced
        place += 1
    return total


@subroutine
def slot_of(term: int, block: int, size: int) -> int:
    """Return the place of a block's term in a hash table whose size is a power of two."""
    return (term >> HASH_SHIFT) + block * _BLOCK_MIXER & size - 1


@subroutine
def fetch_slot(table: Array, size: int, values: Array, place: int, block: int) -> None:
    """Start loading the slot of the term that lies `LOOKAHEAD` after a place."""
    prefetch(
        table, slot_of(values[np.uint64(min(place + LOOKAHEAD, len(values) - 1))], block, size)
    )


@kernel
def _count(terms: Terms, blocks: Array, counts: Array) -> None:
    values, offsets = terms.values, terms.offsets
    for text in range(len(blocks)):
        block = blocks[text]
        for place in range(offsets[KINDS * text], offsets[KINDS * text + KINDS]):
            fetch_slot(counts, len(counts), values, place, block)
            counts[np.uint64(slot_of(values[np.uint64(place)], block, len(counts)))] += 1


@kernel
def _weigh(
    terms: Terms, blocks: Array, start: int, stop: int, sizes: Array, logs: Array, counts: Array
) -> None:
    """Put each term's weight in its low bits: its squared IDF in its block, up to `MAX_WEIGHT`.

    A term is not counted against the pair that shares it, so two texts alone are compared fairly.
    """
    values, offsets = terms.values, terms.offsets
    for text in range(start, stop):
        block, size = blocks[text], sizes[blocks[text]]
        scale = 1 / logs[size + 1]
        for place in range(offsets[KINDS * text], offsets[KINDS * text + KINDS]):
            fetch_slot(counts, len(counts), values, place, block)
            count = counts[np.uint64(slot_of(values[np.uint64(place)], block, len(counts)))]
            rarity = 1 - logs[np.uint64(min(count, size) - 1)] * scale
            values[np.uint64(place)] |= np.int64(np.ceil(MAX_WEIGHT * rarity * rarity))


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
    bit = 1 << (detail >> _LETTER_BITS & 31)
    return (bit | bit >> _LETTER_BITS) & LETTERS


@subroutine
def is_same_number(one: int, other: int) -> bool:
    """Return whether the details of two numbers suggest one, as 89 and 1989 do."""
    short, long = min(one, other) - IS_NUMBER, max(one, other) - IS_NUMBER
    modulus = 10
    while modulus <= short:
        modulus *= 10
    return long == short or (long >= 100 and long % modulus == short)


@subroutine
def are_variants(one: int, other: int) -> bool:
    """Return whether two details suggest one word of letters: a typo, or an abbreviation.

    It has no branch, so that a loop of it runs in SIMD.
    """
    ours, theirs = one & ~other & LETTERS, other & ~one & LETTERS
    common = count_ones(np.uint64(one & other & LETTERS))
    own, their = count_ones(np.uint64(ours)), count_ones(np.uint64(theirs))
    is_as_long = (one >> _LENGTH_SHIFT) - (other >> _LENGTH_SHIFT) + 1 & _LENGTHS <= 2
    is_part = (min(own, their) == 0) & (common + own + their >= 3)
    is_typo = (own == 1) & (their == 1) & (common + is_as_long >= 3)
    # Another first letter must be the typo.
    is_rest_alike = ours & ~initial_of(one) | theirs & ~initial_of(other) == 0
    is_first_typo = is_as_long & is_rest_alike & (common >= 2)
    has_initial = (one ^ other) >> _LETTER_BITS & 31 == 0
    are_alike: bool = has_initial & (is_part | is_typo) | ~has_initial & is_first_typo
    return are_alike & (one | other < IS_NUMBER)


@subroutine
def total_weight(values: Array, start: int, end: int) -> int:
    total = 0
    for place in range(np.uint64(start), np.uint64(end)):
        total += values[place] & MAX_WEIGHT
    return total
