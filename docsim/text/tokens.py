"""The tokeniser: Arrow strings in, normalised tokens out, as one flat buffer."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, read_only, string_buffers
from docsim.core.kernels.intrinsics import load_word, store_word, trailing_zeros
from docsim.core.kernels.jit import kernel, subroutine
from docsim.core.kernels.simd import BLOCK_BYTES, fold_ascii
from docsim.text.characters import (
    ATTACHES_SHIFT,
    CODE_POINTS,
    COMPOSES_BACKWARD,
    COMPOSES_FORWARD,
    DROP,
    FIRST_CLASS_SHIFT,
    FOR_FLAG,
    FOR_MARK,
    FOR_SYMBOL,
    IS_MARK,
    KIND_SHIFT,
    LAST_CLASS_SHIFT,
    LENGTH_SHIFT,
    LETTER,
    OPENS_SHIFT,
    SEPARATOR,
    SEQUENCE,
    WHOLE_TOKEN,
    CharacterTable,
    character_table,
    fold,
)
from docsim.text.rules import STANDARD, TextRules

SPACE = 32
_SPARE_BYTES = 128  # for the longest expansion of one character, and for whole blocks
_MAX_GROWTH = 3  # bytes out for each byte in, of a character that folds to one
_CAPITAL, _SYMBOL = b"A+"
_ONE = np.uint64(1)
_LAST_BIT = np.uint64(1 << 63)
_HIGH_BITS = 0x8080808080808080 - (1 << 64)  # as an int64
_DONE, _UNKNOWN_CHARACTER, _NEEDS_CONTEXT, _NEEDS_ROOM = range(4)


class Tokens(NamedTuple):
    """Text `i` is `data[offsets[i]:offsets[i + 1]]`: its tokens in UTF-8, a space after each.

    Spare bytes end `data`, so that kernels can read a whole block from any token on.
    """

    data: Array
    offsets: Array

    @property
    def size(self) -> int:
        """The number of texts."""
        return len(self.offsets) - 1

    def words(self, row: int) -> list[str]:
        """The tokens of one text."""
        joined = self.data[self.offsets[row] : self.offsets[row + 1]].tobytes().decode()
        return joined.split(" ")[:-1]


def tokenize(texts: pa.Array, rules: TextRules = STANDARD) -> Tokens:
    """Normalise and split a `large_string` array. A missing text has no tokens."""
    if texts.null_count:
        texts = _without_hidden_bytes(texts)
    if rules.is_loose:
        from docsim.text.markup import find_markup, replace_markup

        texts = replace_markup(texts, find_markup(texts))
    return tokenize_plain(texts, rules)


def tokenize_plain(texts: pa.Array, rules: TextRules) -> Tokens:
    """`tokenize`, for texts whose markup has been dealt with."""
    source, bounds = string_buffers(texts)
    data = np.empty((bounds[-1] - bounds[0]) * 3 // 2 + len(texts) + _SPARE_BYTES, np.uint8)
    offsets = np.zeros(len(texts) + 1, np.int64)
    table = character_table(rules)
    return Tokens(_tokenize_into(data, offsets, source, bounds, table, folded=False), offsets)


def _without_hidden_bytes(texts: pa.Array) -> pa.Array:
    """Arrow lets a null keep the bytes of the value it masks; those must not become tokens."""
    validity = np.unpackbits(np.frombuffer(texts.buffers()[0], np.uint8), bitorder="little")
    missing = validity[texts.offset : texts.offset + len(texts)] == 0
    return texts.fill_null("") if np.diff(string_buffers(texts)[1])[missing].any() else texts


def _tokenize_into(
    data: Array,
    offsets: Array,
    source: Array,
    bounds: Array,
    table: CharacterTable,
    *,
    folded: bool,
) -> Array:
    """Run the kernel, supplying whatever it stops for. Returns `data`, which may have grown."""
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
        open_ends = 0  # of the last token, if it is a whole one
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
                if not SEPARATOR <= kind <= WHOLE_TOKEN or _interact(previous, entry):
                    break
                written, in_word, open_ends = emit(entry, out, written, in_word, open_ends)
                previous, kind = entry, DROP  # nothing is left to do for it
                if position >= stop:
                    break
                word = int(np.int64(load_word(source, position)))
                if word & _HIGH_BITS == 0:
                    break
            if entry == 0:
                return row, _UNKNOWN_CHARACTER
            if kind == DROP:
                continue
            if not folded and _interact(previous, entry):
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
    """Eight bytes as one number, or as many as the text has left."""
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
    """The code point and length of the character that some bytes start with.

    A broken byte is a space.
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
def _interact(previous: int, entry: int) -> bool:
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
