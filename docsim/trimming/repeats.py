"""Finding repeats: hashing windows of words, lines or paragraphs, and spotting those seen before.

`Unit.windows` hashes each window with its place, into partitions. All occurrences of a window land
in one partition, so `find_repeats` can search each partition alone.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import (
    Array,
    offsets_from_sizes,
    string_buffers,
    strings_from_buffers,
    strings_from_list,
)
from docsim.core.kernels.jit import kernel, subroutine
from docsim.errors import UsageError, require_count
from docsim.text.hashes import count_words, hash_spans, hash_words
from docsim.text.rules import TextRules
from docsim.text.spans import Spans, locate_tokens
from docsim.text.tokens import Tokens, tokenize

ROW_SHIFT = 32
"""The row's shift in a place, an int64 that sorts in reading order: `row << ROW_SHIFT | unit`."""
PARTITIONS = 256
PEAK_BYTES_PER_WINDOW = 80
"""The memory that `find_repeats` takes, with its argument and result, if every window repeats."""
FEW_WORDS = 4
"""A line or paragraph of fewer words, such as "said.", often repeats by chance."""

_PARTITION_SHIFT = np.uint64(56)
_MAX_WIDTH = 1000  # from 1,024 words on, a crafted text can defeat a polynomial hash
_BASES = (0x9E3779B97F4A7C15, 0xD1342543DE82EF95)  # odd, with well mixed bits
_LF, _CR, _SPACE = b"\n\r "


class PairsInParts(NamedTuple):
    """Pairs of int64 in parts. Part `i` is `pairs[offsets[i]:offsets[i + 1]]`."""

    pairs: Array
    offsets: Array


class UnitCounts(NamedTuple):
    """The number of units in some texts, and how the texts divide into them."""

    units: int = 0
    texts: int = 0  # that have a unit
    too_short: int = 0  # the texts with units, but no window
    divided: int = 0  # the texts with several units
    only_lines: int = 0  # the texts that are one paragraph of several lines

    @staticmethod
    def total(parts: Iterable["UnitCounts"]) -> "UnitCounts":
        return UnitCounts(*map(sum, zip(UnitCounts(), *parts, strict=True)))


def join_pairs(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.empty((0, 2), np.int64), *parts])


@dataclass(frozen=True)
class Unit:
    """What can repeat: `width` consecutive words, a line or a paragraph, compared by tokens.

    A line or paragraph of under `min_words` words is a unit, but no window, and so never repeats.
    """

    kind: str
    width: int
    rules: TextRules
    min_words: int | None = None

    @staticmethod
    def parse(option: object, rules: TextRules, min_words: int | None = None) -> "Unit":
        """Parse the options `unit` (`words:N`, `line` or `paragraph`) and `min_words`."""
        if min_words is not None:
            min_words = require_count("`--min-words`", min_words)
        if option in ("line", "paragraph"):
            return Unit(str(option), 1, rules, min_words)
        match = re.fullmatch(r"words?:([1-9][0-9]{0,3})", str(option))
        if not match or int(match[1]) > _MAX_WIDTH:
            raise UsageError(
                f"`--unit` must be words:N with N from 1 to {_MAX_WIDTH}, paragraph or line; "
                f"got {option!r}."
            )
        if min_words is not None:
            raise UsageError(
                f"`--min-words` is for lines and paragraphs, and the unit {option} has its own "
                "least length. Set `--unit line` or `--unit paragraph`, or leave `--min-words` out."
            )
        return Unit("word", int(match[1]), rules)

    def __str__(self) -> str:
        return f"words:{self.width}" if self.kind == "word" else self.kind

    def windows(self, texts: pa.Array, first_row: int) -> tuple[PairsInParts, UnitCounts]:
        """Return each window's hash and place, partitioned by a second hash, and the counts."""
        if self.kind == "word":
            hashes, offsets = hash_words(tokenize(texts, self.rules))
        else:
            (hashes, _, _, offsets), tokens = self._segments(texts)
        found, lengths = self._partitioned(hashes, offsets, first_row), np.diff(offsets)
        has_window = lengths >= self.width
        if self.min_words is not None:
            is_long = count_words(tokens) >= self.min_words
            rows, indices = np.divmod(found.pairs[:, 1], 1 << ROW_SHIFT)
            stays = is_long[offsets[rows - first_row] + indices]
            found = PairsInParts(found.pairs[stays], offsets_from_sizes(stays)[found.offsets])
            has_window = np.diff(offsets_from_sizes(is_long)[offsets]) > 0
        only_lines = (lengths == 1) & (self.kind == "paragraph" and _count_lines(texts) > 1)
        masks = lengths > 0, (lengths > 0) & ~has_window, lengths > 1, only_lines
        return found, UnitCounts(len(hashes), *(int(mask.sum()) for mask in masks))

    def _partitioned(self, hashes: Array, offsets: Array, first_row: int) -> PairsInParts:
        count = int((np.diff(offsets) - self.width + 1).clip(min=0).sum())
        bases = np.array(_BASES, np.uint64)
        powers = np.array([pow(base, self.width, 1 << 64) for base in _BASES], np.uint64)
        sizes, parts = np.zeros(PARTITIONS, np.int64), np.empty(count, np.uint8)
        _choose_partitions(hashes, offsets, self.width, bases[0], powers[0], parts, sizes)
        found = PairsInParts(np.empty((count, 2), np.int64), offsets_from_sizes(sizes))
        ends, roll = found.offsets.copy(), (self.width, bases[1], powers[1])
        _scatter_windows(hashes, offsets, *roll, first_row, parts, ends, found.pairs)
        return found

    def locate(self, texts: Sequence[str]) -> tuple[Spans, Array]:
        """Return the character spans of each text's words, lines or paragraphs.

        Also returns the ascending numbers of the lines or paragraphs of under `FEW_WORDS` words.
        """
        if self.kind == "word":
            return locate_tokens(texts, self.rules), np.empty(0, np.int64)
        spans, tokens = self._segments(strings_from_list(texts))
        return spans, np.flatnonzero(count_words(tokens) < FEW_WORDS)

    def _segments(self, texts: pa.Array) -> tuple[Spans, Tokens]:
        """Return the lines or paragraphs that have tokens, and the tokens of each.

        A span includes the line breaks after it.
        """
        data, bounds = string_buffers(texts.fill_null("") if texts.null_count else texts)
        room = len(bounds) + np.count_nonzero(data[bounds[0] : bounds[-1]] <= _CR)
        starts, spans = np.empty(room, np.int64), np.empty((room, 2), np.int64)
        offsets = np.zeros(len(bounds), np.int64)
        _split(data, bounds, self.kind == "line", starts, spans, offsets)
        tokens = tokenize(strings_from_buffers(data, starts[: offsets[-1] + 1]), self.rules)
        has_tokens = np.diff(tokens.offsets) > 0
        hashes = hash_spans(tokens.data, tokens.offsets)[has_tokens, 1]
        first, last = spans[: offsets[-1]][has_tokens].T
        own = Tokens(tokens.data, tokens.offsets[np.append(has_tokens, True)])
        return Spans(hashes, first, last, offsets_from_sizes(has_tokens)[offsets]), own


def _count_lines(texts: pa.Array) -> Array:
    """Return each text's number of lines that are not empty."""
    data, bounds = string_buffers(texts)
    data, bounds = data[bounds[0] : bounds[-1]], bounds - bounds[0]
    controls = np.flatnonzero(data <= _CR)
    breaks = controls[np.isin(data[controls], [_LF, _CR])]
    edges = np.sort(np.r_[breaks + 1, bounds], kind="stable")
    starts = edges[:-1][np.diff(edges) > 0]
    counts: Array = np.diff(np.searchsorted(starts[~np.isin(data[starts], [_LF, _CR])], bounds))
    return counts


@kernel
def _split(
    data: Array, bounds: Array, by_line: bool, starts: Array, spans: Array, offsets: Array
) -> None:
    """Split texts into lines or paragraphs: first bytes in `starts`, characters in `spans`."""
    count = 0
    for row in range(len(bounds) - 1):
        at, end, characters, follows_blank = bounds[row], bounds[row + 1], 0, True
        while at < end:
            line_start, first_character, is_blank = at, characters, True
            while at < end:
                byte = data[np.uint64(at)]
                at += 1
                characters += byte & 0xC0 != 0x80
                if byte > _SPACE:
                    if is_blank and byte & 0xC0 != 0x80:
                        is_blank = _is_wide_space(data, at - 1)
                elif byte == _LF or (byte == _CR and (at == end or data[at] != _LF)):
                    break
            if by_line or first_character == 0 or (follows_blank and not is_blank):
                starts[count], spans[count, 0] = line_start, first_character
                count += 1
            spans[count - 1, 1], follows_blank = characters, is_blank
        offsets[row + 1] = count
    starts[count] = bounds[-1]


@subroutine
def _is_wide_space(data: Array, at: int) -> bool:
    """Return whether a no-break, typographic or ideographic space, which is blank, starts here."""
    if data[at] == 0xC2:
        return bool(data[at + 1] == 0xA0)
    if data[at] == 0xE2:
        return bool(data[at + 1] == 0x80 and data[at + 2] <= 0x8B)
    return bool(data[at] == 0xE3 and data[at + 1] == 0x80 and data[at + 2] == 0x80)


@kernel
def _choose_partitions(
    hashes: Array,
    offsets: Array,
    width: int,
    base: np.uint64,
    power: np.uint64,
    parts: Array,
    sizes: Array,
) -> None:
    """Assign each window a partition by a second rolling hash, which adds eight bits for free."""
    window = 0
    for row in range(len(offsets) - 1):
        full, state = offsets[row] + width - 1, np.uint64(0)
        for at in range(offsets[row], offsets[row + 1]):
            state = (state + hashes[np.uint64(at)]) * base
            if at >= full:
                parts[np.uint64(window)] = state >> _PARTITION_SHIFT
                sizes[state >> _PARTITION_SHIFT] += 1
                state -= hashes[np.uint64(at - width + 1)] * power
                window += 1


@kernel
def _scatter_windows(
    hashes: Array,
    offsets: Array,
    width: int,
    base: np.uint64,
    power: np.uint64,
    first_row: int,
    parts: Array,
    ends: Array,
    pairs: Array,
) -> None:
    """Append each window's rolling hash and place to its partition."""
    window = 0
    for row in range(len(offsets) - 1):
        full, state = offsets[row] + width - 1, np.uint64(0)
        for at in range(offsets[row], offsets[row + 1]):
            state = (state + hashes[np.uint64(at)]) * base
            if at >= full:
                part = parts[np.uint64(window)]
                slot = np.uint64(ends[part])
                pairs[slot, 0] = np.int64(state)
                pairs[slot, 1] = (first_row + row << ROW_SHIFT) + at - full
                ends[part] += 1
                state -= hashes[np.uint64(at - width + 1)] * power
                window += 1


class RepeatRule(NamedTuple):
    """What makes a window a repeat: it follows its first occurrence, and occurs `min_count` times.

    Occurrences that overlap count once, so periodic text keeps a whole window. With a reference,
    whose rows come first, only the input's windows repeat, and only those that the reference holds.
    """

    width: int
    min_count: int
    reference_rows: int | None


def find_repeats(windows: Array, rule: RepeatRule, row_starts: Array) -> PairsInParts:
    """Return the place of each repeat and of its first occurrence, in parts from `row_starts`.

    `windows` are hashes and places in reading order, with all the occurrences of each hash.
    """
    bits = max(1, 2 * len(windows)).bit_length()
    found = np.empty((len(windows), 2), np.int64)
    found = found[: _find_firsts(windows, bits, np.zeros(1 << bits, np.uint32), found)]
    places, firsts = windows[found[:, 0], 1], windows[found[:, 1], 1]
    is_repeat = places >= firsts + rule.width
    if rule.min_count > 2:
        counts = np.ones(len(windows), np.int64)
        _count_apart(found, windows[:, 1].copy(), rule.width, counts)
        is_repeat &= counts[found[:, 1]] >= rule.min_count
    if rule.reference_rows is not None:
        boundary = rule.reference_rows << ROW_SHIFT
        is_repeat &= (firsts < boundary) & (places >= boundary)
    places, firsts = places[is_repeat], firsts[is_repeat]
    offsets = np.searchsorted(places, row_starts << ROW_SHIFT)
    return PairsInParts(np.stack([places, firsts], axis=1), offsets)


@kernel
def _find_firsts(windows: Array, bits: int, table: Array, found: Array) -> int:
    """List each window whose hash came before, and the first with it. Returns their number.

    `table` is a hash table with linear probing, of indices counted from 1.
    """
    count, mask = 0, np.uint64(len(table) - 1)
    for index in range(len(windows)):
        key = windows[index, 0]
        slot = np.uint64(key) >> np.uint64(64 - bits)
        while table[slot] and windows[np.uint64(table[slot] - 1), 0] != key:
            slot = slot + np.uint64(1) & mask
        if table[slot]:
            found[count, 0], found[count, 1] = index, table[slot] - 1
            count += 1
        else:
            table[slot] = index + 1
    return count


@kernel
def _count_apart(found: Array, places: Array, width: int, counts: Array) -> None:
    """Count each window's occurrences that do not overlap.

    The place of a first occurrence is overwritten with that of the last one counted.
    """
    for at in range(len(found)):
        index, first = found[at, 0], found[at, 1]
        if places[index] >= places[first] + width:
            places[first] = places[index]
            counts[first] += 1
