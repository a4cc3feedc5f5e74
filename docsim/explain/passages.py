"""The shared and the differing passages of two texts, as spans of their original characters."""

from collections.abc import Iterable
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from docsim.core.arrays import offsets_from_sizes, slices_by_weight
from docsim.explain.alignment import pair_tokens
from docsim.text.rules import STANDARD, TextRules
from docsim.text.spans import locate_tokens

_CHARACTERS_AT_ONCE = 1 << 18


class Passage(NamedTuple):
    """`text[start:end]`, and whether the other text has its words too."""

    start: int
    end: int
    shared: bool


def find_passages(
    a: str, b: str, rules: TextRules = STANDARD
) -> tuple[list[Passage], list[Passage]]:
    """The passages of each text. They cover it in order, shared and differing by turns.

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
    """`find_passages` for many pairs, which is quicker than one at a time."""
    pairs = list(pairs)
    sizes = offsets_from_sizes(np.array([len(a) + len(b) for a, b in pairs], np.int64))
    found: list[list[Passage]] = []
    for some in slices_by_weight(sizes, _CHARACTERS_AT_ONCE):
        found += _passages(list(chain.from_iterable(pairs[some])), rules)
    return list(zip(found[::2], found[1::2], strict=True))


def _passages(texts: list[str], rules: TextRules) -> Iterable[list[Passage]]:
    """Text `2i` faces text `2i + 1`."""
    hashes, starts, ends, offsets = locate_tokens(texts, rules)
    differs = pair_tokens(hashes, offsets) < 0
    is_edge = np.zeros(len(differs) + 1, bool)
    is_edge[offsets] = True
    opens_text, closes_text = is_edge[:-1], is_edge[1:]
    firsts = np.flatnonzero(differs & (opens_text | ~np.roll(differs, 1)))
    lasts = np.flatnonzero(differs & (closes_text | ~np.roll(differs, -1)))
    # No shared word lies beyond the first or last, so the punctuation there is not shared either.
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
