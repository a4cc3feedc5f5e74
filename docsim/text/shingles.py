"""Shingles: overlapping runs of words or characters, each known by a 64-bit hash."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel
from docsim.errors import UsageError
from docsim.text.hashes import Hashes, fingerprint, hash_characters, hash_words
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import Tokens, tokenize

AUTO_SAMPLE = 10_000
_AUTO_SHORT_TEXT = 100
_BASE = np.uint64(0xD1342543DE82EF95)


@dataclass(frozen=True)
class Shingle:
    """Runs of `size` units, where `unit` is `word` or `char`."""

    unit: str
    size: int

    def __str__(self) -> str:
        return f"{self.unit}:{self.size}"

    def hashes(self, tokens: Tokens) -> Hashes:
        """Each text's shingles in order, repeats included. A short text is one shingle."""
        units = hash_words(tokens) if self.unit == "word" else hash_characters(tokens)
        values, offsets = np.empty_like(units.values), np.zeros_like(units.offsets)
        _roll(units.values, units.offsets, self.size, values, offsets)
        return Hashes(values[: offsets[-1]], offsets)

    def sets(self, tokens: Tokens) -> Hashes:
        """Each text's distinct shingles, ascending."""
        return distinct(self.hashes(tokens))


def parse_shingle(option: str) -> Shingle | None:
    """The shingle that an option names, or None for `auto`."""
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
    """What `auto` means for some texts. It reads no more batches than it needs."""
    lengths = np.empty(0, np.int64)
    for texts in batches:
        tokens = tokenize(texts, rules)
        counts = np.diff(hash_words(tokens).offsets)[fingerprint(texts, tokens).any(axis=1)]
        lengths = np.concatenate([lengths, counts])[:AUTO_SAMPLE]
        long = np.count_nonzero(lengths >= _AUTO_SHORT_TEXT)
        if len(lengths) == AUTO_SAMPLE or max(long, len(lengths) - long) > AUTO_SAMPLE // 2:
            break
    short = len(lengths) == 0 or np.median(lengths) < _AUTO_SHORT_TEXT
    return Shingle("char" if short else "word", 5)


def distinct(hashes: Hashes) -> Hashes:
    """Each text's hashes in ascending order, without repeats."""
    values, offsets = np.empty_like(hashes.values), np.zeros_like(hashes.offsets)
    slots = np.zeros(3 * np.diff(hashes.offsets).max(initial=0) + 1, np.uint64)
    _sort_distinct(hashes.values, hashes.offsets, slots, values, offsets)
    return Hashes(values[: offsets[-1]], offsets)


@kernel
def _roll(units: Array, bounds: Array, size: int, values: Array, offsets: Array) -> None:
    """A rolling polynomial hash of each window, so that a step costs the same for any size."""
    leaving = np.uint64(1)
    for _ in range(size):
        leaving *= _BASE
    count = 0
    for row in range(len(bounds) - 1):
        start, end = bounds[row], bounds[row + 1]
        window = np.uint64(0)
        for position in range(start, min(start + size, end)):
            window = window * _BASE + units[np.uint64(position)]
        if end > start:
            values[count] = window
            count += 1
        for position in range(start + size, end):
            change = units[np.uint64(position)] - units[np.uint64(position - size)] * leaving
            window = window * _BASE + change
            values[np.uint64(count)] = window
            count += 1
        offsets[row + 1] = count


@kernel
def _sort_distinct(
    hashes: Array, bounds: Array, slots: Array, values: Array, offsets: Array
) -> None:
    """Sort hashes and drop repeats, in linear time, by an ordered table: they are spread evenly."""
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
