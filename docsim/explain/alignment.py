"""Pairing the tokens of two texts, in time linear in their length.

Common runs are paired wherever they lie, the long ones first, so a moved paragraph still counts as
shared. Short gaps that face each other are then settled by their longest common subsequence.
"""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.core.kernels.jit import kernel, subroutine

_RUN_LENGTHS = (32, 8, 3)
_MAX_GAP = 48
_BASE = np.uint64(0x9E3779B97F4A7C15)

Range = tuple[int, int]


class _Work(NamedTuple):
    tokens: Array
    partners: Array
    windows: Array  # the hash of the run that starts at each token
    following: Array  # the next token that starts the same run
    keys: Array  # an open-addressed table of runs,
    heads: Array  # and the first token that starts each
    lengths: Array  # of the common subsequences of a gap


def pair_tokens(hashes: Array, offsets: Array) -> Array:
    """For each token of texts `2i` and `2i + 1`, its partner in the other text, or -1."""
    size, slots = len(hashes), 2 * int(np.diff(offsets).max(initial=0)) + 1
    work = _Work(
        hashes,
        np.full(size, -1),
        np.empty(size, np.uint64),
        np.empty(size, np.int64),
        np.empty(slots, np.uint64),
        np.empty(slots, np.int64),
        np.empty((_MAX_GAP + 1, _MAX_GAP + 1), np.int64),
    )
    _pair_all(work, offsets)
    return work.partners


@kernel
def _pair_all(work: _Work, offsets: Array) -> None:
    for text in range(0, len(offsets) - 1, 2):
        a, b = (offsets[text], offsets[text + 1]), (offsets[text + 1], offsets[text + 2])
        head = _extend(work, a, b, a[0], b[0], 1)
        tail = _extend(work, a, b, a[1] - 1, b[1] - 1, -1)
        a, b = (a[0] + head, a[1] - tail), (b[0] + head, b[1] - tail)
        for length in _RUN_LENGTHS:
            _pair_runs(work, a, b, length)
        _pair_gaps(work, a, b)


@subroutine
def _extend(work: _Work, a: Range, b: Range, left: int, right: int, step: int) -> int:
    """Pair free, equal tokens from `left` and `right` on. Returns how many."""
    tokens, partners, count = work.tokens, work.partners, 0
    while a[0] <= left < a[1] and b[0] <= right < b[1]:
        if tokens[left] != tokens[right] or max(partners[left], partners[right]) >= 0:
            break
        partners[left], partners[right] = right, left
        left, right, count = left + step, right + step, count + 1
    return count


@subroutine
def _pair_runs(work: _Work, a: Range, b: Range, length: int) -> None:
    """Pair each free run of `a` with the first free run of `b` that equals it."""
    heads, slots = work.heads, 2 * (b[1] - b[0]) + 1
    _hash_windows(work, a, length)
    _hash_windows(work, b, length)
    for slot in range(slots):
        work.keys[slot], heads[slot] = 0, -1
    for right in range(b[1] - length, b[0] - 1, -1):
        if _is_free(work, right, length):
            slot = _slot_of(work, right, slots)
            work.keys[slot], work.following[right] = work.windows[right], heads[slot]
            heads[slot] = right
    for left in range(a[0], a[1] - length + 1):
        if _is_free(work, left, length):
            slot = _slot_of(work, left, slots)
            while heads[slot] >= 0 and not _is_free(work, heads[slot], length):
                heads[slot] = work.following[heads[slot]]
            if heads[slot] >= 0:
                _extend(work, a, b, left, heads[slot], 1)


@subroutine
def _hash_windows(work: _Work, text: Range, length: int) -> None:
    leaving, window = np.uint64(1), np.uint64(0)
    for _ in range(length):
        leaving *= _BASE
    for token in range(text[1] - 1, text[0] - 1, -1):
        window = window * _BASE + work.tokens[token]
        if token + length < text[1]:
            window -= work.tokens[token + length] * leaving
        work.windows[token] = window | np.uint64(1)  # zero marks a free slot


@subroutine
def _is_free(work: _Work, start: int, length: int) -> bool:
    """Whether a run of tokens is still unpaired.

    No paired run is shorter than `length` yet, so it is enough to look at the two ends.
    """
    return bool(max(work.partners[start], work.partners[start + length - 1]) < 0)


@subroutine
def _slot_of(work: _Work, token: int, slots: int) -> int:
    key = work.windows[token]
    slot = int(np.int64((key >> np.uint64(32)) * np.uint64(slots) >> np.uint64(32)))
    while work.keys[slot] != 0 and work.keys[slot] != key:
        slot = slot + 1 if slot + 1 < slots else 0
    return slot


@subroutine
def _pair_gaps(work: _Work, a: Range, b: Range) -> None:
    partners, start = work.partners, a[0]
    while start < a[1]:
        end = start
        while end < a[1] and partners[end] < 0:
            end += 1
        if 0 < end - start <= _MAX_GAP:
            first = last = partners[start - 1] + 1 if start > a[0] else b[0]
            if first == b[1] or partners[first] >= 0:
                first = last = partners[end] if end < a[1] else b[1]
            while last < b[1] and partners[last] < 0 and last - first <= _MAX_GAP:
                last += 1
            while first > b[0] and partners[first - 1] < 0 and last - first <= _MAX_GAP:
                first -= 1
            if last - first <= _MAX_GAP:
                _pair_subsequence(work, (start, end), (first, last))
        start = end + 1


@subroutine
def _pair_subsequence(work: _Work, a: Range, b: Range) -> None:
    tokens, lengths = work.tokens, work.lengths
    rows, columns = a[1] - a[0], b[1] - b[0]
    for row in range(rows, -1, -1):
        for column in range(columns, -1, -1):
            if row == rows or column == columns:
                lengths[row, column] = 0
            elif tokens[a[0] + row] == tokens[b[0] + column]:
                lengths[row, column] = lengths[row + 1, column + 1] + 1
            else:
                lengths[row, column] = max(lengths[row + 1, column], lengths[row, column + 1])
    row = column = 0
    while row < rows and column < columns:
        left, right = a[0] + row, b[0] + column
        if tokens[left] == tokens[right]:
            work.partners[left], work.partners[right] = right, left
            row, column = row + 1, column + 1
        elif lengths[row + 1, column] >= lengths[row, column + 1]:
            row += 1
        else:
            column += 1
