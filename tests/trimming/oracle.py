"""A slow and obvious `trim`, which compares the tokens themselves and hashes nothing."""

import re
from collections import defaultdict

from tests import oracles

_BREAKS = {"line": r"\r\n|\r|\n", "paragraph": r"(?>\r\n|\r|\n)(?:[^\S\r\n]*(?>\r\n|\r|\n))+"}


def units_of(text, unit, tokens=oracles.tokens):
    """A text's words, lines or paragraphs, each as a tuple of tokens."""
    if unit.startswith("words:"):
        return [(token,) for token in tokens(text or "")]
    found = (tuple(tokens(part)) for part in re.split(_BREAKS[unit], text or ""))
    return [part for part in found if part]


def kept_tokens(texts, unit, min_count=2, against=None, tokens=oracles.tokens, min_words=1):
    """The tokens that each text is left with."""
    width, references = int(unit.partition(":")[2] or 1), len(against or ())
    documents = [units_of(text, unit, tokens) for text in [*(against or ()), *texts]]
    occurrences = defaultdict(list)
    for row, units in enumerate(documents):
        for at in range(len(units) - width + 1):
            if len(units[at]) >= min_words:
                occurrences[tuple(units[at : at + width])].append((row, at))
    cut = set()
    for first, *later in occurrences.values():
        apart = [first]
        for row, at in later:
            if (row, at - width) >= apart[-1]:
                apart.append((row, at))
        if len(apart) >= min_count and (against is None or first[0] < references):
            for row, at in later:
                if (row, at - width) >= first:
                    cut.update((row, index) for index in range(at, at + width))
    return [
        [token for at, unit in enumerate(units) if (row, at) not in cut for token in unit]
        for row, units in enumerate(documents)
    ][references:]
