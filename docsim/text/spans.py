"""Locating each token among the characters of the original text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, strings_from_list
from docsim.core.kernels.jit import kernel
from docsim.text.hashes import hash_words
from docsim.text.markup import find_markup, original_spans, replace_markup
from docsim.text.rules import STANDARD, TextRules
from docsim.text.tokens import (
    ATTACHES_SHIFT,
    DROP,
    IS_MARK,
    KIND_SHIFT,
    LENGTH_SHIFT,
    SEQUENCE,
    character_table,
    emit,
    tokenize_plain,
)


class Spans(NamedTuple):
    """The tokens of some texts, with their start and end positions in characters.

    Text `i` has the tokens `offsets[i]:offsets[i + 1]`.
    """

    hashes: Array
    starts: Array
    ends: Array
    offsets: Array


def locate_tokens(texts: Sequence[str], rules: TextRules = STANDARD) -> Spans:
    """Return each token's hash and position.

    Tokens that one character or entity expands to share its position. A token's span includes the
    marks that the rules drop from it, and any tags between its characters.
    """
    strings = strings_from_list(texts)
    if not rules.is_loose or not (markup := find_markup(strings)).replacements:
        return _locate_plain(texts, strings, rules)
    replaced = replace_markup(strings, markup)
    plain = replaced.to_pylist()
    hashes, starts, ends, offsets = _locate_plain(plain, replaced, rules)
    plain_start, text_start = (
        np.repeat(_bounds(it)[:-1], np.diff(offsets)) for it in (plain, texts)
    )
    starts = original_spans(strings, markup, plain_start + starts)[0] - text_start
    ends = original_spans(strings, markup, plain_start + ends - 1)[1] - text_start
    return Spans(hashes, starts, ends, offsets)


def _locate_plain(texts: Sequence[str], strings: pa.Array, rules: TextRules) -> Spans:
    hashes, offsets = hash_words(tokenize_plain(strings, rules))
    codes = np.frombuffer("".join(texts).encode("utf-32-le", "surrogatepass"), np.uint32)
    codes = np.where(codes >> 11 == 0x1B, np.uint32(0xFFFD), codes)  # surrogates, as in `strings`
    table, beyond_ascii = character_table(rules), codes[codes > 127]
    table.learn(beyond_ascii[table.entries[beyond_ascii] == 0].tobytes().decode("utf-32-le"))
    spans = Spans(hashes, np.zeros(len(hashes), np.int64), np.zeros(len(hashes), np.int64), offsets)
    _locate(codes, _bounds(texts), table.entries, np.empty(32, np.uint8), spans)
    return spans


def _bounds(texts: Sequence[str]) -> Array:
    return offsets_from_sizes(np.fromiter(map(len, texts), np.int64, len(texts)))


@kernel
def _locate(codes: Array, bounds: Array, table: Array, scratch: Array, spans: Spans) -> None:
    """Run the tokeniser's state machine over the characters, recording each token's span."""
    _, starts, ends, offsets = spans
    for row in range(len(bounds) - 1):
        token, last_token = offsets[row] - 1, offsets[row + 1] - 1
        in_word, open_ends = False, 0
        for place in range(bounds[row + 1] - bounds[row] if last_token > token else 0):
            first = last = np.int64(codes[np.uint64(bounds[row] + place)])
            entry = table[np.uint64(first)]
            if entry >> KIND_SHIFT & 7 == DROP:
                if entry & IS_MARK and (in_word or open_ends):
                    ends[np.uint64(token)] = place + 1
                continue
            if entry >> KIND_SHIFT & 7 == SEQUENCE:
                first = entry & 0xFFFFFFFF
                last = first + (entry >> LENGTH_SHIFT & 31) - 1
            for part in range(first, last + 1):
                entry, was_in_word = table[np.uint64(part)], in_word
                attaches = open_ends & entry >> ATTACHES_SHIFT
                _, in_word, open_ends = emit(entry, scratch, 1, in_word, open_ends)
                opens = (in_word and not was_in_word) or (open_ends != 0 and attaches == 0)
                if opens and token < last_token:
                    token += 1
                    starts[np.uint64(token)] = place
                if in_word or open_ends:
                    ends[np.uint64(token)] = place + 1
