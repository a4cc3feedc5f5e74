"""Hashes of words, characters, shingles and whole texts, equal in every process and release.

A shingle is a run of consecutive words or characters, known by its 64-bit hash.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, string_buffers
from docsim.core.kernels.intrinsics import (
    BLOCK_BYTES,
    folded_product,
    load_word,
    space_mask,
    trailing_zeros,
)
from docsim.core.kernels.jit import kernel, subroutine
from docsim.errors import UsageError
from docsim.text.rules import STANDARD, TextRules, is_blank
from docsim.text.tokens import Tokens, tokenize

# Arbitrary odd constants: the fractional digits of pi, e and the golden ratio.
_START = np.uint64(0x243F6A8885A308D3)
_OTHER_START = np.uint64(0xB7E151628AED2A6B)
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_OTHER_MIXER = np.uint64(0xA4093822299F31D1)
_BASE = np.uint64(0xD1342543DE82EF95)  # of the rolling hash

_ONE = np.uint64(1)

AUTO_SAMPLE = 10_000
"""The number of texts from which `shingle="auto"` chooses."""
AUTO_SHORT_TEXT = 100
"""The median number of words under which it chooses characters."""


class Hashes(NamedTuple):
    """The uint64 hashes of some texts. Text `i` has `values[offsets[i]:offsets[i + 1]]`."""

    values: Array
    offsets: Array


@dataclass(frozen=True)
class Shingle:
    """A kind of shingle: runs of `size` units, where `unit` is `word` or `char`."""

    unit: str
    size: int

    def __str__(self) -> str:
        return f"{self.unit}:{self.size}"

    def hashes(self, tokens: Tokens) -> Hashes:
        """Return each text's shingle hashes in order, with repeats. A short text is one shingle."""
        units = hash_words(tokens) if self.unit == "word" else hash_characters(tokens)
        _roll(units.values, units.offsets, self.size, offsets := _new_offsets(units))
        return Hashes(units.values[: offsets[-1]], offsets)

    def sets(self, tokens: Tokens) -> Hashes:
        """Return each text's distinct shingle hashes, ascending."""
        return distinct(self.hashes(tokens))


def parse_shingle(option: str) -> Shingle | None:
    """Parse the `shingle` option. Returns `None` for `auto`."""
    if option == "auto":
        return None
    match = re.fullmatch(r"(word|char):([1-9][0-9]{0,2})", str(option))
    if not match:
        raise UsageError(
            f"shingle must be auto, word:N or char:N with N from 1 to 999; got {option!r}. "
            "Try word:5 for long texts and char:5 for short ones."
        )
    return Shingle(match[1], int(match[2]))


def choose_shingle(batches: Iterable[pa.Array], rules: TextRules = STANDARD) -> Shingle:
    """Choose the shingle for `auto` by the median length, reading only the batches needed."""
    last = deque(first_lengths(batches, rules), maxlen=1)
    return shingle_for(last[0] if last else np.empty(0, np.int64))


def first_lengths(batches: Iterable[pa.Array], rules: TextRules) -> Iterator[Array]:
    """After each batch, yield the non-blank texts' word counts so far, until `auto` is sure."""
    lengths = np.empty(0, np.int64)
    for texts in batches:
        lengths = np.concatenate([lengths, word_counts(texts, rules)])[:AUTO_SAMPLE]
        yield lengths
        long = np.count_nonzero(lengths >= AUTO_SHORT_TEXT)
        if len(lengths) == AUTO_SAMPLE or max(long, len(lengths) - long) > AUTO_SAMPLE // 2:
            break


def word_counts(texts: pa.Array, rules: TextRules) -> Array:
    """Return the number of words in each text that is not blank."""
    tokens = tokenize(texts, rules)
    return np.asarray(count_words(tokens)[fingerprint(texts, tokens).any(axis=1)])


def shingle_for(lengths: Array) -> Shingle:
    """Return the shingle that `auto` means for texts with these `word_counts`."""
    short = len(lengths) == 0 or np.median(lengths[:AUTO_SAMPLE]) < AUTO_SHORT_TEXT
    return Shingle("char" if short else "word", 5)


def hash_words(tokens: Tokens) -> Hashes:
    """Hash each token, in order. Token `j` of the batch ends at space `j` of `tokens.data`."""
    values, offsets = np.empty(tokens.offsets[-1] // 2, np.uint64), _new_offsets(tokens)
    _hash_words(tokens.data, tokens.offsets, values, offsets)
    return Hashes(values[: offsets[-1]], offsets)


def count_words(tokens: Tokens) -> Array:
    """Return each text's number of tokens."""
    return np.diff(hash_words(tokens).offsets)


def hash_characters(tokens: Tokens) -> Hashes:
    """Hash each character of each text's tokens joined by single spaces, in order."""
    values, offsets = np.empty(tokens.offsets[-1], np.uint64), _new_offsets(tokens)
    _hash_characters(tokens.data, tokens.offsets, values, offsets)
    return Hashes(values[: offsets[-1]], offsets)


def fingerprint(texts: pa.Array, tokens: Tokens) -> Array:
    """Hash each text's tokens to 128 bits, as uint64 of shape (texts, 2).

    A blank or missing text gets zeros. Any other text with no tokens gets a hash of its bytes.
    """
    prints = hash_spans(tokens.data, tokens.offsets)
    has_bytes = np.diff(string_buffers(texts)[1]) > 0
    for row in np.flatnonzero(has_bytes & (np.diff(tokens.offsets) == 0)).tolist():
        text = texts[row].as_py() or ""
        if not is_blank(text):
            from hashlib import blake2b

            prints[row] = np.frombuffer(blake2b(text.encode(), digest_size=16).digest(), "<u8")
    return prints


def hash_spans(data: Array, offsets: Array) -> Array:
    """Hash each span of bytes to 128 bits, or zeros if empty. Eight spare bytes must end `data`."""
    prints = np.zeros((len(offsets) - 1, 2), np.uint64)
    _hash_spans(data, offsets, prints)
    return prints


def distinct(hashes: Hashes) -> Hashes:
    """Sort each text's hashes and drop the repeats. The lowest bit of each hash is set."""
    values, offsets = np.empty_like(hashes.values), np.zeros_like(hashes.offsets)
    slots = np.zeros(3 * np.diff(hashes.offsets).max(initial=0) + 1, np.uint64)
    _sort_distinct(hashes.values, hashes.offsets, slots, values, offsets)
    return Hashes(values[: offsets[-1]], offsets)


def _new_offsets(texts: Tokens | Hashes) -> Array:
    return np.zeros(len(texts.offsets), np.int64)  # `zeros_like` takes as long as hashing a text


@subroutine
def _first_bytes(word: np.uint64, count: int) -> np.uint64:
    return word & (_ONE << np.uint64(8 * count)) - _ONE


@kernel
def _hash_words(data: Array, bounds: Array, values: Array, offsets: Array) -> None:
    count = 0
    for row in range(len(bounds) - 1):
        start, text_end = bounds[row], bounds[row + 1]
        for block in range(start, text_end, BLOCK_BYTES):
            spaces = space_mask(data, block)
            if text_end - block < BLOCK_BYTES:
                spaces &= (_ONE << np.uint64(text_end - block)) - _ONE
            while spaces:
                end, state = block + trailing_zeros(spaces), _START
                spaces &= spaces - _ONE
                while end - start >= 16:
                    state = folded_product(state ^ load_word(data, start), _MIXER)
                    start += 8
                # Words of eight letters or more come at random, so a branch would be mispredicted.
                whole = (end - start) & 8
                mixed = folded_product(state ^ load_word(data, start), _MIXER)
                state ^= (state ^ mixed) & np.uint64(-(whole >> 3))
                ending = _first_bytes(load_word(data, start + whole), (end - start) & 7)
                values[np.uint64(count)] = folded_product(state ^ ending, _OTHER_MIXER)
                count, start = count + 1, end + 1
        offsets[row + 1] = count


@kernel
def _hash_characters(data: Array, bounds: Array, values: Array, offsets: Array) -> None:
    count = 0
    for row in range(len(bounds) - 1):
        position, end = bounds[row], bounds[row + 1] - 1
        while position < end:
            lead = data[np.uint64(position)]
            character = np.uint64(lead)
            position += 1
            if lead >= 0x80:
                length = 2 + (lead >= 0xE0) + (lead >= 0xF0)
                character = _first_bytes(load_word(data, position - 1), length)
                position += length - 1
            values[np.uint64(count)] = folded_product(_START ^ character, _MIXER)
            count += 1
        offsets[row + 1] = count


@kernel
def _hash_spans(data: Array, bounds: Array, prints: Array) -> None:
    for row in range(len(bounds) - 1):
        position, end = bounds[row], bounds[row + 1]
        first, second = _START, _OTHER_START
        while position < end:
            word = load_word(data, position)
            if end - position < 8:
                word = _first_bytes(word, end - position)
            first, second = (
                folded_product(first ^ word, _MIXER) + second,
                folded_product(second ^ word, _OTHER_MIXER) ^ first,
            )
            position += 8
        if end > bounds[row]:
            prints[row, 0], prints[row, 1] = first | _ONE, second


@kernel
def _roll(units: Array, bounds: Array, size: int, offsets: Array) -> None:
    """Overwrite units with each window's hash. It rolls, so a step costs the same for any size."""
    leaving = np.uint64(1)
    for _ in range(size):
        leaving *= _BASE
    count = 0
    for row in range(len(bounds) - 1):
        start, end = bounds[row], bounds[row + 1]
        window = np.uint64(0)
        for position in range(start, min(start + size, end)):
            window = window * _BASE + units[np.uint64(position)]
        for position in range(start + size, end):
            change = units[np.uint64(position)] - units[np.uint64(position - size)] * leaving
            units[np.uint64(count)] = window  # never after the unit that has just left
            window = window * _BASE + change
            count += 1
        if end > start:
            units[count] = window
            count += 1
        offsets[row + 1] = count


@kernel
def _sort_distinct(
    hashes: Array, bounds: Array, slots: Array, values: Array, offsets: Array
) -> None:
    """Sort and drop repeats in linear time with an ordered hash table, as hashes spread evenly."""
    count = 0
    for row in range(len(bounds) - 1):
        size = bounds[row + 1] - bounds[row]
        top = np.uint64(0)
        for position in range(bounds[row], bounds[row + 1]):
            value = hashes[np.uint64(position)] | np.uint64(1)  # zero marks a free slot
            slot = (value >> np.uint64(32)) * np.uint64(size) >> np.uint64(31)
            while slots[slot] != 0 and slots[slot] != value:
                slots[slot], value = min(slots[slot], value), max(slots[slot], value)
                slot += np.uint64(1)
            slots[slot] = value
            top = max(top, slot)
        # Every slot is stored and then counted or not; the last is full, so none overruns.
        for slot in range(top + np.uint64(size > 0)):
            values[np.uint64(count)] = slots[slot]
            count += slots[slot] != 0
            slots[slot] = 0
        offsets[row + 1] = count
