"""Turning repeated windows into cuts: the ranges of characters to remove from each text."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple
from unicodedata import category

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.text.spans import Spans
from docsim.trimming.repeats import ROW_SHIFT, Unit, UnitCounts

INDEX_MASK = (1 << ROW_SHIFT) - 1
CUT = np.dtype(
    [
        ("row", np.int64),
        ("source", np.int64),  # the place where its first unit first occurred
        ("start", np.uint32),  # in characters, like the next two
        ("end", np.uint32),
        ("length", np.uint32),  # of the whole text
        ("units", np.uint32),
        ("short", np.uint32),  # how many of them are lines or paragraphs of under `FEW_WORDS`
    ]
)
"""The dtype of a cut. A run's cuts are in reading order, and never overlap."""

_CHARACTERS_PER_STEP = 250_000  # locating tokens takes about 30 bytes a character


class Findings(NamedTuple):
    """A run's cuts, ids and counts. Rows are numbered through the reference, then the input."""

    cuts: Array
    ids: pa.Array
    reference_ids: pa.Array | None
    tally: UnitCounts
    reference_tally: UnitCounts
    skipped: int


def join_cuts(parts: Iterable[Array]) -> Array:
    return np.concatenate([np.empty(0, CUT), *parts])


def find_cuts(texts: pa.Array, first_row: int, repeats: Array, unit: Unit) -> Array:
    """Return the cuts in some consecutive texts, given `find_repeats`'s results in any order."""
    rows = (repeats[:, 0] >> ROW_SHIFT) - first_row
    repeats = repeats[(rows >= 0) & (rows < len(texts))]
    if not len(repeats):
        return join_cuts([])
    firsts, stops, sources = _runs(repeats[np.argsort(repeats[:, 0], kind="stable")], unit.width)
    cuts = np.zeros(len(firsts), CUT)
    cuts["row"], cuts["source"], cuts["units"] = firsts >> ROW_SHIFT, sources, stops - firsts
    for step, strings in _text_batches(texts, cuts["row"] - first_row):
        _locate_cuts(cuts[step], firsts[step] & INDEX_MASK, strings, unit)
    kept: Array = cuts[cuts["start"] < cuts["end"]]
    return kept


def _runs(repeats: Array, width: int) -> tuple[Array, Array, Array]:
    """Merge sorted windows that touch and share a source document, into runs that do not overlap.

    Returns the place of each run's first unit, the place after its last, and its source.
    """
    places, sources = repeats.T
    breaks = (np.diff(places) > width) | (np.diff(sources >> ROW_SHIFT) != 0)
    opens, stops = np.r_[True, breaks], places[np.r_[breaks, True]] + width
    firsts = np.maximum(places[opens], np.r_[0, stops[:-1]])
    return firsts, stops, sources[opens] + firsts - places[opens]


def _text_batches(texts: pa.Array, rows: Array) -> Iterator[tuple[slice, list[str]]]:
    """Yield the texts of some ascending rows in small batches, each with its slice of `rows`."""
    starts = np.flatnonzero(np.diff(rows, prepend=-1)).tolist()
    strings, first, size = [], 0, 0
    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        strings.append(texts[rows[start]].as_py())
        size += len(strings[-1])
        if size >= _CHARACTERS_PER_STEP or stop == len(rows):
            yield slice(first, stop), strings
            strings, first, size = [], stop, 0


def _locate_cuts(cuts: Array, indices: Array, texts: list[str], unit: Unit) -> None:
    """Fill in each cut's range of characters, given the index of its first unit in its text."""
    spans, short = unit.locate(texts)
    _, starts, ends, offsets = spans
    own = np.cumsum(np.diff(cuts["row"], prepend=cuts["row"][0]) > 0)
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))[own]
    first = offsets[own] + indices
    stop = first + cuts["units"]
    cuts["short"] = np.searchsorted(short, stop) - np.searchsorted(short, first)
    # The neighbours bound a cut, also where one character, such as a fraction, makes two tokens.
    floor = np.where(indices > 0, ends[first - 1], 0)
    ceiling = np.where(stop < offsets[own + 1], starts[stop % len(starts)], lengths)
    start, end = np.maximum(starts[first], floor), np.minimum(ends[stop - 1], ceiling)
    if unit.kind == "word":
        bounds = zip(*(it.tolist() for it in (own, start, end, floor, ceiling)), strict=True)
        start, end = np.array([_with_punctuation(texts[at], *rest) for at, *rest in bounds]).T
    # What lies between two cuts goes with them, and so does the rest of a text with no unit left.
    touches = np.flatnonzero((first[1:] == stop[:-1]) & (own[1:] == own[:-1]))
    end[touches] = start[touches + 1]
    is_emptied = (np.bincount(own, cuts["units"]) == np.diff(offsets))[own]
    start[is_emptied & (indices == 0)] = 0
    cuts["start"], cuts["length"] = start, lengths
    cuts["end"] = np.where(is_emptied & (stop == offsets[own + 1]), lengths, end)
    if unit.kind == "word":
        heads, tails = (np.delete(np.arange(len(cuts)), it) for it in (touches + 1, touches))
        is_inside = (indices[heads] > 0) & (stop[tails] < offsets[own[tails] + 1])
        heads, tails = heads[is_inside], tails[is_inside]
        before = _slices(texts, own[heads], starts[first[heads] - 1], start[heads])
        after = _slices(texts, own[tails], end[tails], ends[stop[tails]])
        seams, _ = unit.locate([left + right for left, right in zip(before, after, strict=True)])
        fused = tails[np.diff(seams.offsets) < 2]
        _keep_separator(cuts, fused, stop[fused] - 1, spans)


def _slices(texts: list[str], rows: Array, starts: Array, ends: Array) -> Iterator[str]:
    for row, start, end in zip(rows.tolist(), starts.tolist(), ends.tolist(), strict=True):
        yield texts[row][start:end]


def _keep_separator(cuts: Array, which: Array, last_words: Array, spans: Spans) -> None:
    """Shorten the cuts that would make one word of their neighbours, as in `12中文字34`.

    Each ends in a mark, a symbol or a character that is a word by itself, and that stays.
    """
    ends = cuts["end"][which]
    has_mark = ends > spans.ends[last_words]
    cuts["end"][which] = np.where(has_mark, ends - 1, spans.starts[last_words])
    cuts["units"][which] -= ~has_mark


def _with_punctuation(text: str, start: int, end: int, floor: int, ceiling: int) -> tuple[int, int]:
    """Widen a span of words to its opening and closing marks, such as a bracket or a full stop."""
    if start >= end:
        return start, start
    while start > floor and (category(mark := text[start - 1]) in ("Ps", "Pi") or mark in "\"'¿¡"):
        start -= 1
    # An ampersand may begin an HTML entity.
    while end < ceiling and category(text[end]) in ("Pe", "Pf", "Po") and text[end] != "&":
        end += 1
    return start, end
