"""The shared and the differing passages of two texts, as spans of their original characters.

The texts' tokens are aligned in linear time. Common runs are paired wherever they lie, the long
ones first, so a moved paragraph still counts as shared. Short gaps that face each other are then
aligned by their longest common subsequence.
"""

import re
from collections.abc import Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.kernels.jit import kernel, subroutine
from docsim.text.rules import STANDARD, TextRules
from docsim.text.spans import locate_tokens

_CHARACTERS_AT_ONCE = 1 << 18
_RUN_LENGTHS = (32, 8, 3)  # in tokens
_MAX_GAP = 48  # the longest gap, in tokens, that is aligned by its common subsequence
_BASE = np.uint64(0x9E3779B97F4A7C15)  # of the rolling hash
# A word, or any other character. Scripts from U+2E80 on mostly have no spaces between words.
_VERBATIM_TOKEN = re.compile(r"[^\W\u2e80-\U0010ffff]+|.", re.DOTALL)

Range = tuple[int, int]  # a span of tokens: its start and end


class Passage(NamedTuple):
    """The span `text[start:end]`, and whether the other text has its words too."""

    start: int
    end: int
    shared: bool


def find_passages(
    a: str, b: str, rules: TextRules = STANDARD
) -> tuple[list[Passage], list[Passage]]:
    """Split each of two texts into passages that are shared and differing by turns.

    What the text rules ignore makes no difference, and a passage that moved is shared. A
    differing passage runs from its first word to its last; what lies between words goes with the
    shared ones.

    >>> a, b = "The red kite hunts at dawn.", "the GREY kite hunts, at dawn"
    >>> [(a[start:end], shared) for start, end, shared in find_passages(a, b)[0]]
    [('The ', True), ('red', False), (' kite hunts at dawn.', True)]
    """
    return find_all_passages([(a, b)], rules)[0]


def find_all_passages(
    pairs: Iterable[tuple[str, str]], rules: TextRules = STANDARD
) -> list[tuple[list[Passage], list[Passage]]]:
    """Return `find_passages` of each pair, faster than one call a pair would."""
    pairs = list(pairs)
    sizes = offsets_from_sizes(np.array([len(a) + len(b) for a, b in pairs], np.int64))
    found: list[list[Passage]] = []
    for some in slices_by_weight(sizes, _CHARACTERS_AT_ONCE):
        found += _passages(list(chain.from_iterable(pairs[some])), rules)
    return list(zip(found[::2], found[1::2], strict=True))


def find_verbatim_passages(a: str, b: str) -> tuple[list[Passage], list[Passage]]:
    """Return `find_passages` where every character counts. Unequal texts differ in some passage.

    >>> find_verbatim_passages("a < b", "a > b")[0][1]
    Passage(start=2, end=3, shared=False)
    """
    tokens = [_VERBATIM_TOKEN.findall(text) for text in (a, b)]
    numbers: dict[str, int] = {}
    codes = [numbers.setdefault(it, len(numbers) + 1) for it in chain(*tokens)]
    offsets = offsets_from_sizes(np.array([len(it) for it in tokens]))
    hashes = np.array(codes, np.uint64) * _BASE
    differs = _pair_tokens(hashes ^ (hashes >> np.uint64(29)), offsets) < 0
    if a != b and not differs.any():  # passages have only moved
        moved = np.flatnonzero(np.not_equal(*hashes.reshape(2, -1)))
        differs.reshape(2, -1)[:, moved[0] : moved[-1] + 1] = True

    def cover(words: list[str], marks: Array) -> list[Passage]:
        bounds = offsets_from_sizes(np.array([len(it) for it in words], np.int64)).tolist()
        return _cover(bounds[-1], [(bounds[at], bounds[at + 1]) for at in np.flatnonzero(marks)])

    return cover(tokens[0], differs[: offsets[1]]), cover(tokens[1], differs[offsets[1] :])


def shared_with_any(comparisons: Iterable[list[Passage]]) -> list[Passage]:
    """Merge the passages of one text against several others: shared is what any of them has."""
    passages = list(chain.from_iterable(comparisons))
    size = max((it.end for it in passages), default=0)
    differs = np.ones(size, bool)
    for start, end, shared in passages:
        differs[start:end] &= not shared
    edges = np.flatnonzero(np.diff(differs, prepend=False, append=False)).tolist()
    return _cover(size, list(zip(edges[::2], edges[1::2], strict=True)))


def _passages(texts: list[str], rules: TextRules) -> Iterable[list[Passage]]:
    """Yield the passages of each text, where text `2i` is compared with text `2i + 1`."""
    hashes, starts, ends, offsets = locate_tokens(texts, rules)
    differs = _pair_tokens(hashes, offsets) < 0
    is_edge = np.zeros(len(differs) + 1, bool)
    is_edge[offsets] = True
    opens_text, closes_text = is_edge[:-1], is_edge[1:]
    firsts = np.flatnonzero(differs & (opens_text | ~np.roll(differs, 1)))
    lasts = np.flatnonzero(differs & (closes_text | ~np.roll(differs, -1)))
    # A difference in a text's first or last word takes in the punctuation beyond it.
    sizes = np.repeat([len(text) for text in texts], np.diff(offsets))
    differing_starts = np.where(opens_text[firsts], 0, starts[firsts]).tolist()
    differing_ends = np.where(closes_text[lasts], sizes[lasts], ends[lasts]).tolist()
    runs = pairwise(np.searchsorted(firsts, offsets).tolist())
    for row, (text, (first, last)) in enumerate(zip(texts, runs, strict=True)):
        differing = list(zip(differing_starts[first:last], differing_ends[first:last], strict=True))
        if text and offsets[row] == offsets[row + 1] and text != texts[row ^ 1]:
            differing = [(0, len(text))]
        yield _cover(len(text), differing)


def _cover(size: int, differing: list[tuple[int, int]]) -> list[Passage]:
    """Return passages that cover a text: the `differing` spans, and shared ones in between."""
    passages, covered = [], 0
    for start, end in differing:
        if start > covered:
            passages.append(Passage(covered, start, True))
        # One character can hold several tokens, so runs can touch.
        opening = passages.pop().start if passages and start <= covered else start
        passages.append(Passage(opening, end, False))
        covered = end
    if covered < size:
        passages.append(Passage(covered, size, True))
    return passages


class _Work(NamedTuple):
    """The buffers of the alignment kernel, which cannot allocate its own."""

    tokens: Array  # the hash of each token
    partners: Array  # each token's partner in the other text, or -1
    windows: Array  # the hash of the run that starts at each token
    following: Array  # the next token that starts the same run
    keys: Array  # an open-addressed hash table: the hash of each slot's run
    heads: Array  # the first token that starts each slot's run
    lengths: Array  # the dynamic-programming table of a gap's longest common subsequence


def _pair_tokens(hashes: Array, offsets: Array) -> Array:
    """Align texts `2i` and `2i + 1`. Returns each token's partner in the other text, or -1."""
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
    """Pair equal, unpaired tokens by `step` from `left` and `right`. Returns how many."""
    tokens, partners, count = work.tokens, work.partners, 0
    while a[0] <= left < a[1] and b[0] <= right < b[1]:
        if tokens[left] != tokens[right] or max(partners[left], partners[right]) >= 0:
            break
        partners[left], partners[right] = right, left
        left, right, count = left + step, right + step, count + 1
    return count


@subroutine
def _pair_runs(work: _Work, a: Range, b: Range, length: int) -> None:
    """Pair each unpaired run of `length` tokens in `a` with the first equal one in `b`."""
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
    """Fill `work.windows` with the rolling hash of the `length` tokens from each position."""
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
    """Return whether a run of tokens is still unpaired.

    No paired run is shorter than `length` yet, so it is enough to look at the two ends.
    """
    return bool(max(work.partners[start], work.partners[start + length - 1]) < 0)


@subroutine
def _slot_of(work: _Work, token: int, slots: int) -> int:
    """Find the hash table's slot for the run that starts at `token`, by linear probing."""
    key = work.windows[token]
    slot = int(np.int64((key >> np.uint64(32)) * np.uint64(slots) >> np.uint64(32)))
    while work.keys[slot] != 0 and work.keys[slot] != key:
        slot = slot + 1 if slot + 1 < slots else 0
    return slot


@subroutine
def _pair_gaps(work: _Work, a: Range, b: Range) -> None:
    """Align each short unpaired gap of `a` with the gap of `b` that faces it."""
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
    """Pair the tokens of the longest common subsequence of two gaps."""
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
