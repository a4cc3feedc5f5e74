"""What each character becomes: the text rules, as a table that the tokeniser's kernel reads.

The table is filled as characters are met, since working out all of Unicode takes seconds.
"""

import threading
import unicodedata
from functools import cache

import numpy as np

# Soft hyphen, joiners, byte-order mark and variation selectors.
_DROPPED = dict.fromkeys(
    [
        *(0x00AD, 0x034F, 0x200C, 0x200D, 0x2060, 0xFEFF, 0x180B, 0x180C, 0x180D, 0x180F),
        *range(0xFE00, 0xFE10),
        *range(0xE0100, 0xE01F0),
    ]
)

_SCRIPTS_WITHOUT_SPACES = [
    (0x0E00, 0x0EFF),  # Thai, Lao
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x3005, 0x30FF),  # iteration marks, Han numerals, kana
    (0x31F0, 0x31FF),  # kana
    (0x3400, 0x9FFF),  # Han
    (0xA9E0, 0xA9FF),  # Myanmar
    (0xAA60, 0xAA7F),  # Myanmar
    (0xF900, 0xFAFF),  # Han
    (0x116D0, 0x116FF),  # Myanmar
    (0x1AFF0, 0x1B16F),  # kana
    (0x20000, 0x3FFFF),  # Han
]

# An entry is an int64, zero until it is known. Its low 32 bits are the folded character's UTF-8
# bytes or, for a SEQUENCE, where the entries of the characters it folds to lie in the table.
KIND_SHIFT = 32
SEPARATOR, LETTER, MARK, WHOLE_TOKEN, SEQUENCE, DROP = range(1, 7)
LENGTH_SHIFT = 35  # 5 bits: of the bytes, or of the sequence
# The rest tells whether two neighbours can be folded one by one.
FIRST_CLASS_SHIFT = 40  # 8 bits: the combining class its decomposition starts with
LAST_CLASS_SHIFT = 48  # 8 bits: and ends with
COMPOSES_BACKWARD = 1 << 56
COMPOSES_FORWARD = 1 << 57

CODE_POINTS = 0x110000
_ROOM_FOR_SEQUENCES = 0x4000
_BLOCK = 64


def fold(text: str) -> str:
    """Drop invisible characters, and apply NFKC and case folding."""
    compatible = unicodedata.normalize("NFKC", text.translate(_DROPPED))
    # Case folding can take a letter apart, as it does U+0390.
    return unicodedata.normalize("NFKC", compatible.casefold())


def is_blank(text: str) -> bool:
    """Whether a text holds nothing but white space and dropped characters."""
    return not text.translate(_DROPPED).strip()


class CharacterTable:
    """Entries by code point. Threads may read it while one of them adds to it."""

    def __init__(self) -> None:
        self.entries = np.zeros(CODE_POINTS + _ROOM_FOR_SEQUENCES, np.int64)
        self._next_sequence = CODE_POINTS
        self._lock = threading.Lock()
        for code in range(128):
            self.entries[code] = _plain_entry(chr(code).lower()) | COMPOSES_FORWARD

    def learn(self, text: str) -> None:
        """Add the characters of a text, and those around them, which are likely to follow."""
        with self._lock:
            for block in {ord(character) // _BLOCK for character in set(text)}:
                if not self.entries[block * _BLOCK]:
                    for code in range(block * _BLOCK, (block + 1) * _BLOCK):
                        self.entries[code] = self._entry(chr(code))

    def _entry(self, character: str) -> int:
        folded = fold(character)
        if not folded:
            return DROP << KIND_SHIFT
        neighbour_bits = _neighbour_bits(character, folded)
        if len(folded) == 1:
            return _plain_entry(folded) | neighbour_bits
        start, self._next_sequence = self._next_sequence, self._next_sequence + len(folded)
        self.entries[start : self._next_sequence] = [_plain_entry(part) for part in folded]
        return start | SEQUENCE << KIND_SHIFT | len(folded) << LENGTH_SHIFT | neighbour_bits


def _plain_entry(character: str) -> int:
    encoded = character.encode(errors="replace")
    kind = _kind(character)
    return int.from_bytes(encoded, "little") | kind << KIND_SHIFT | len(encoded) << LENGTH_SHIFT


def _kind(character: str) -> int:
    category = unicodedata.category(character)[0]
    if category == "M":
        return MARK
    if category not in "LN":
        return SEPARATOR
    code = ord(character)
    for first, last in _SCRIPTS_WITHOUT_SPACES:
        if code <= last:
            return WHOLE_TOKEN if code >= first else LETTER
    return LETTER


def _neighbour_bits(character: str, folded: str) -> int:
    firsts, seconds = _composing_characters()
    parts = unicodedata.normalize("NFKD", character)
    forward = folded[-1] in firsts or unicodedata.normalize("NFKC", character)[-1] in firsts
    return (
        unicodedata.combining(parts[0]) << FIRST_CLASS_SHIFT
        | unicodedata.combining(parts[-1]) << LAST_CLASS_SHIFT
        | (COMPOSES_BACKWARD if parts[0] in seconds else 0)
        | (COMPOSES_FORWARD if forward else 0)
    )


@cache
def _composing_characters() -> tuple[set[str], set[str]]:
    """The characters that come first, and second, in some pair that NFC joins."""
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
