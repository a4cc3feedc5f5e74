"""The tokeniser: Arrow strings in, normalised tokens out, as one flat buffer.

Its kernel looks up each character in a `CharacterTable`, which holds the text rules. The table is
filled as characters are met, since working out all of Unicode takes seconds.
"""

import threading
import unicodedata
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, read_only, string_buffers
from docsim.core.kernels.intrinsics import (
    BLOCK_BYTES,
    fold_ascii,
    load_word,
    store_word,
    trailing_zeros,
)
from docsim.core.kernels.jit import kernel, subroutine
from docsim.text.rules import DROPPED, STANDARD, TextRules, fold

_ZERO_WIDTH_SPACE, _ZERO_WIDTH_JOINER = "\u200b", "\u200d"
_SKIN_TONES = range(0x1F3FB, 0x1F400)
_FLAG_LETTERS = range(0x1F1E6, 0x1F200)

_SCRIPTS_WITHOUT_SPACES = [
    (0x0E00, 0x0EFF),  # Thai, Lao
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x3005, 0x30FF),  # iteration marks, Han numerals, kana
    (0x3192, 0x319F),  # Han annotations
    (0x31F0, 0x31FF),  # kana
    (0x3400, 0x9FFF),  # Han
    (0xA9E0, 0xA9FF),  # Myanmar
    (0xAA60, 0xAA7F),  # Myanmar
    (0xF900, 0xFAFF),  # Han
    (0xFF66, 0xFF9F),  # half-width kana
    (0x116D0, 0x116FF),  # Myanmar
    (0x1AFF0, 0x1B16F),  # kana
    (0x20000, 0x3FFFF),  # Han
]

# An entry of the character table is an int64, zero until it is known. Its low 32 bits are the
# folded character's UTF-8 bytes or, for a SEQUENCE, the index of the entries that it folds to.
KIND_SHIFT = 32
SEPARATOR, LETTER, WHOLE_TOKEN, SEQUENCE, DROP = range(1, 6)
LENGTH_SHIFT = 35  # 5 bits: the number of bytes, or of characters in the sequence
# The next four tell whether two neighbours can be folded one by one.
FIRST_CLASS_SHIFT = 40  # 8 bits: the combining class its decomposition starts with
LAST_CLASS_SHIFT = 48  # 8 bits: the combining class its decomposition ends with
COMPOSES_BACKWARD = 1 << 56
COMPOSES_FORWARD = 1 << 57
# A WHOLE_TOKEN is a token by itself, but may continue with a mark, with a symbol after a joiner,
# or with a flag's other half. These bits, its open ends, say which of them it accepts.
FOR_MARK, FOR_SYMBOL, FOR_FLAG = 1, 2, 4
ATTACHES_SHIFT = 58  # 3 bits: the open ends that the character attaches to
IS_MARK = FOR_MARK << ATTACHES_SHIFT
OPENS_SHIFT = 60  # the 2 bits above those: the ends that it leaves open, besides FOR_MARK

CODE_POINTS = 0x110000
_ROOM_FOR_SEQUENCES = 0x4000
_BLOCK = 64

SPACE = 32
_SPARE_BYTES = 128  # for the longest expansion of one character, and for whole blocks
_MAX_GROWTH = 3  # bytes out for each byte in, of a character that folds to one
_CAPITAL, _SYMBOL = b"A+"
_ONE = np.uint64(1)
_LAST_BIT = np.uint64(1 << 63)
_HIGH_BITS = 0x8080808080808080 - (1 << 64)  # as an int64
_DONE, _UNKNOWN_CHARACTER, _NEEDS_CONTEXT, _NEEDS_ROOM = range(4)


class Tokens(NamedTuple):
    """The tokens of some texts in UTF-8, with a space after each token.

    Text `i` is `data[offsets[i]:offsets[i + 1]]`. Spare bytes end `data`, so that kernels can read
    a whole block from any token on.
    """

    data: Array
    offsets: Array

    @property
    def size(self) -> int:
        """The number of texts."""
        return len(self.offsets) - 1

    def words(self, row: int) -> list[str]:
        joined = self.data[self.offsets[row] : self.offsets[row + 1]].tobytes().decode()
        return joined.split(" ")[:-1]


def is_written_without_spaces(codes: Array) -> Array:
    """Return a mask of the code points of scripts, such as Chinese, that do not mark words."""
    bounds = [bound for first, last in _SCRIPTS_WITHOUT_SPACES for bound in (first, last + 1)]
    return np.asarray(np.searchsorted(bounds, codes, side="right") % 2 == 1)


def tokenize(texts: pa.Array, rules: TextRules = STANDARD) -> Tokens:
    """Normalise and split a `large_string` array. A missing text has no tokens."""
    if texts.null_count:
        texts = _without_hidden_bytes(texts)
    if rules.is_loose:
        from docsim.text.markup import find_markup, replace_markup

        texts = replace_markup(texts, find_markup(texts))
    return tokenize_plain(texts, rules)


def tokenize_plain(texts: pa.Array, rules: TextRules) -> Tokens:
    """Tokenise texts without looking for markup, which the caller has already replaced."""
    source, bounds = string_buffers(texts)
    data = np.empty((bounds[-1] - bounds[0]) * 3 // 2 + len(texts) + _SPARE_BYTES, np.uint8)
    offsets = np.zeros(len(texts) + 1, np.int64)
    table = character_table(rules)
    return Tokens(_tokenize_into(data, offsets, source, bounds, table, folded=False), offsets)


def _without_hidden_bytes(texts: pa.Array) -> pa.Array:
    """Drop the bytes that Arrow lets a null keep, so that they do not become tokens."""
    validity = np.unpackbits(np.frombuffer(texts.buffers()[0], np.uint8), bitorder="little")
    missing = validity[texts.offset : texts.offset + len(texts)] == 0
    return texts.fill_null("") if np.diff(string_buffers(texts)[1])[missing].any() else texts


def _tokenize_into(
    data: Array,
    offsets: Array,
    source: Array,
    bounds: Array,
    table: "CharacterTable",
    *,
    folded: bool,
) -> Array:
    """Run `_scan` to the end, supplying whatever it stops for. Returns `data`, which may grow."""
    row = 0
    while True:
        row, need = _scan(source, bounds, row, table.entries, folded, data, offsets)
        if need == _DONE:
            return data
        if need == _NEEDS_ROOM:
            data = np.concatenate([data, np.empty_like(data)])
            continue
        text = source[bounds[row] : bounds[row + 1]].tobytes().decode(errors="replace")
        if need == _UNKNOWN_CHARACTER:
            table.learn(text)
            continue
        whole = read_only(np.frombuffer(fold(text, table.rules).encode(), np.uint8))
        whole_bounds = read_only(np.array([0, len(whole)]))
        data = _tokenize_into(data, offsets[row : row + 2], whole, whole_bounds, table, folded=True)
        row += 1


class CharacterTable:
    """The tokeniser's entry for each code point. Threads may read it while one adds to it."""

    def __init__(self, rules: TextRules) -> None:
        self.rules = rules
        self.entries = np.zeros(CODE_POINTS + _ROOM_FOR_SEQUENCES, np.int64)
        self._next_sequence = CODE_POINTS
        self._lock = threading.Lock()
        for code in range(128):
            self.entries[code] = _folded_entry(fold(chr(code), rules), rules) | COMPOSES_FORWARD

    def learn(self, text: str) -> None:
        """Add the characters of a text, and their neighbours in Unicode, which may well follow."""
        with self._lock:
            for block in {ord(character) // _BLOCK for character in set(text)}:
                if not self.entries[block * _BLOCK]:
                    for code in range(block * _BLOCK, (block + 1) * _BLOCK):
                        self.entries[code] = self._entry(chr(code))

    def _entry(self, character: str) -> int:
        folded = fold(character, self.rules)
        if not folded:
            is_mark = unicodedata.category(character) != "Cf"
            return DROP << KIND_SHIFT | (IS_MARK if is_mark else 0)
        neighbour_bits = _neighbour_bits(character, folded, self.rules)
        if len(folded) == 1:
            return _folded_entry(folded, self.rules) | neighbour_bits
        start, self._next_sequence = self._next_sequence, self._next_sequence + len(folded)
        self.entries[start : self._next_sequence] = [
            _folded_entry(part, self.rules) for part in folded
        ]
        return start | SEQUENCE << KIND_SHIFT | len(folded) << LENGTH_SHIFT | neighbour_bits


@cache
def character_table(rules: TextRules) -> CharacterTable:
    return CharacterTable(rules)


def _folded_entry(character: str, rules: TextRules) -> int:
    """Return the table entry of a character that is already folded."""
    encoded = character.encode(errors="replace")
    return (
        int.from_bytes(encoded, "little")
        | len(encoded) << LENGTH_SHIFT
        | _kind_bits(character, rules)
    )


def _kind_bits(character: str, rules: TextRules) -> int:
    """Return the bits for a folded character's kind, and for how it attaches to its neighbours."""
    category, code = unicodedata.category(character), ord(character)
    separator, whole_token = SEPARATOR << KIND_SHIFT, WHOLE_TOKEN << KIND_SHIFT
    if category[0] in "LN":
        return whole_token if _is_written_without_spaces(code) else LETTER << KIND_SHIFT
    if category[0] == "M":
        stands_alone = rules.is_strict and code not in DROPPED
        return (whole_token if stands_alone else separator) | IS_MARK
    is_space = category[0] == "Z" or category == "Cc" or character == _ZERO_WIDTH_SPACE
    if is_space or not rules.keeps_symbols:
        return separator
    if category == "Cf":
        opens = FOR_SYMBOL if character == _ZERO_WIDTH_JOINER else 0
        return separator | IS_MARK | opens << OPENS_SHIFT
    if code in _FLAG_LETTERS:
        return whole_token | FOR_FLAG << ATTACHES_SHIFT | FOR_FLAG << OPENS_SHIFT
    return whole_token | (IS_MARK if code in _SKIN_TONES else FOR_SYMBOL << ATTACHES_SHIFT)


def _is_written_without_spaces(code: int) -> bool:
    for first, last in _SCRIPTS_WITHOUT_SPACES:
        if code <= last:
            return code >= first
    return False


def _neighbour_bits(character: str, folded: str, rules: TextRules) -> int:
    """Return the bits that say whether a character may combine with its neighbours."""
    firsts, seconds = _composing_characters()
    parts = unicodedata.normalize("NFD" if rules.is_strict else "NFKD", character)
    forward = folded[-1] in firsts or unicodedata.normalize("NFKC", character)[-1] in firsts
    return (
        unicodedata.combining(parts[0]) << FIRST_CLASS_SHIFT
        | unicodedata.combining(parts[-1]) << LAST_CLASS_SHIFT
        | (COMPOSES_BACKWARD if parts[0] in seconds else 0)
        | (COMPOSES_FORWARD if forward else 0)
    )


@cache
def _composing_characters() -> tuple[set[str], set[str]]:
    """Return the first characters and the second characters of the pairs that NFC joins."""
    # Hangul composes by rule: consonant + vowel, and open syllable + final consonant.
    firsts = set(map(chr, [*range(0x1100, 0x1113), *range(0xAC00, 0xD7A4, 28)]))
    seconds = set(map(chr, [*range(0x1161, 0x1176), *range(0x11A8, 0x11C3)]))
    # Outside these ranges lie ideographs, syllables and forms that never recompose.
    others = [*range(0xC0, 0x3100), *range(0x10000, 0x12000), *range(0x16100, 0x16E00)]
    for parts in filter(None, map(unicodedata.decomposition, map(chr, others))):
        if not parts.startswith("<"):
            pair = "".join(chr(int(part, 16)) for part in parts.split())
            if len(pair) == 2 and len(unicodedata.normalize("NFC", pair)) == 1:
                firsts.add(pair[0])
                seconds.add(pair[1])
    return firsts, seconds


@kernel
def _scan(
    source: Array, bounds: Array, first: int, table: Array, folded: bool, out: Array, offsets: Array
) -> tuple[int, int]:
    """Tokenise from text `first` on. Returns the text it stopped at, and what that text needs."""
    # Blocks of ASCII bypass the table, so they follow what it does with a capital and a symbol.
    case_bit = np.uint8(table[_CAPITAL] & 0xFF ^ _CAPITAL)
    keeps_symbols = table[_SYMBOL] >> KIND_SHIFT & 7 == WHOLE_TOKEN
    for row in range(first, len(bounds) - 1):
        position, end, written = bounds[row], bounds[row + 1], offsets[row]
        in_word = False  # the last token is open: its space is not written yet
        open_ends = 0  # of the last token, if it is a WHOLE_TOKEN
        previous = 0
        while position < end:
            room = len(out) - _SPARE_BYTES - written
            if room < end - position:
                return row, _NEEDS_ROOM
            word = _next_bytes(source, position, end)
            at_symbol = keeps_symbols and table[word & 0x7F] >> KIND_SHIFT & 7 == WHOLE_TOKEN
            if word & _HIGH_BITS == 0 and position + BLOCK_BYTES <= len(source) and not at_symbol:
                position, written, in_word = _copy_ascii(
                    source, position, end, out, written, in_word, case_bit, keeps_symbols
                )
                previous, open_ends = COMPOSES_FORWARD, 0
                continue
            # The usual character folds to one character, whatever comes before it.
            stop = min(end - 8, position + room // _MAX_GROWTH)
            while True:
                code, length = _decode(word)
                entry = table[np.uint64(code)]
                kind = entry >> KIND_SHIFT & 7
                position += length
                if not SEPARATOR <= kind <= WHOLE_TOKEN or _may_combine(previous, entry):
                    break
                written, in_word, open_ends = emit(entry, out, written, in_word, open_ends)
                previous, kind = entry, DROP  # DROP, since it has been emitted
                if position >= stop:
                    break
                word = int(np.int64(load_word(source, position)))
                if word & _HIGH_BITS == 0:
                    break
            if entry == 0:
                return row, _UNKNOWN_CHARACTER
            if kind == DROP:
                continue
            if not folded and _may_combine(previous, entry):
                return row, _NEEDS_CONTEXT
            previous, last = entry, code
            if kind == SEQUENCE:
                code = entry & 0xFFFFFFFF
                last = code + (entry >> LENGTH_SHIFT & 31) - 1
            while code <= last:
                written, in_word, open_ends = emit(
                    table[np.uint64(code)], out, written, in_word, open_ends
                )
                code += 1
        if in_word:
            out[written] = SPACE
        offsets[row + 1] = written + in_word
    return 0, _DONE


@subroutine
def _next_bytes(source: Array, position: int, end: int) -> int:
    """Load the next eight bytes as one number, or as many as the text has left."""
    if position + 8 <= end:
        return int(np.int64(load_word(source, position)))
    word = 0
    while end > position:
        end -= 1
        word = word << 8 | source[np.uint64(end)]
    return word


@subroutine
def _copy_ascii(
    source: Array,
    position: int,
    end: int,
    out: Array,
    written: int,
    in_word: bool,
    case_bit: np.uint8,
    keeps_symbols: bool,
) -> tuple[int, int, bool]:
    """Copy ASCII up to the first run of surplus separators, and step over that run.

    It stops before a symbol that is to be kept.
    """
    letters, symbols, beyond_ascii = fold_ascii(source, position, out, written, case_bit)
    stops = beyond_ascii | symbols if keeps_symbols else beyond_ascii
    after_letter = letters << _ONE | np.uint64(in_word)
    wanted = letters | after_letter
    usable = min(end - position, trailing_zeros(stops | _LAST_BIT))
    run = min(trailing_zeros(~wanted), usable)
    position += min(run + trailing_zeros(wanted >> np.uint64(run)), usable)
    return position, written + run, after_letter >> np.uint64(run) & _ONE == _ONE


@subroutine
def _decode(word: int) -> tuple[int, int]:
    """Decode the first UTF-8 character of eight bytes to its code point and length.

    An invalid byte is read as a space.
    """
    if word & 0x80 == 0:
        return word & 0x7F, 1
    code = (word & 0x1F) << 6 | word >> 8 & 0x3F
    if word & 0xC0E0 == 0x80C0 and code >= 0x80:
        return code, 2
    code = (code & 0x3FF) << 6 | word >> 16 & 0x3F
    if word & 0xC0C0F0 == 0x8080E0 and code >= 0x800 and code >> 11 != 0x1B:
        return code, 3
    code = code << 6 | word >> 24 & 0x3F
    if word & 0xC0C0C0F8 == 0x808080F0 and 0x10000 <= code < CODE_POINTS:
        return code, 4
    return SPACE, 1


@subroutine
def _may_combine(previous: int, entry: int) -> bool:
    """Whether normalising might reorder or join two neighbours, which the table cannot do."""
    if entry & (COMPOSES_BACKWARD | 0xFF << FIRST_CLASS_SHIFT) == 0:
        return False
    before, after = previous >> LAST_CLASS_SHIFT & 0xFF, entry >> FIRST_CLASS_SHIFT & 0xFF
    if entry & COMPOSES_BACKWARD:
        return previous & COMPOSES_FORWARD != 0 or (before != 0 and after != 0)
    return after < before


@subroutine
def emit(
    entry: int, out: Array, written: int, in_word: bool, open_ends: int
) -> tuple[int, bool, int]:
    """Append one folded character. Returns the new `written`, `in_word` and `open_ends`."""
    kind, length = entry >> KIND_SHIFT & 7, entry >> LENGTH_SHIFT & 31
    if kind == LETTER or (in_word and entry & IS_MARK != 0):
        store_word(out, written, entry)
        return written + length, True, 0
    if in_word:
        out[np.uint64(written)] = SPACE
        written += 1
    attached = open_ends & entry >> ATTACHES_SHIFT
    if attached:
        written -= 1  # it goes before the token's space
    elif kind != WHOLE_TOKEN:
        return written, False, 0
    store_word(out, written, entry)
    out[np.uint64(written + length)] = SPACE
    opened = entry >> OPENS_SHIFT & (FOR_SYMBOL | FOR_FLAG) & ~(attached & FOR_FLAG)
    return written + length + 1, False, opened | FOR_MARK
