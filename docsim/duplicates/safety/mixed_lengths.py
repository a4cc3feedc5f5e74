"""The warning for inputs that would each choose another `auto` shingle.

The first texts decide for all, so the order of such inputs changes what is removed. Files whose
names differ only in digits form a series, which is judged as a whole as well as file by file.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array
from docsim.core.monitor import warn
from docsim.execution.context import Inputs
from docsim.execution.executor import Executor
from docsim.io import Shard
from docsim.io.inputs import in_few_words
from docsim.text.hashes import AUTO_SHORT_TEXT, Shingle, first_lengths, shingle_for
from docsim.text.rules import TextRules

Item = TypeVar("Item")

MAX_INPUTS_READ = 12
_MAX_READ_OF_SERIES = 6
_MIN_DEVIATIONS = 4  # of the count of long texts from a half, so that chance is no cause
# A few small shards of any corpus have texts that are shorter or longer than the rest.
_MIN_TEXTS, _MIN_SHARE_OF_INPUTS = 2000, 1 / 3


class _InputGroup(NamedTuple):
    """One input or a series of them, with the word counts of the texts that were read."""

    names: list[str]
    lengths: Array
    texts: float  # an estimate of the least number that it holds
    share: float  # of the inputs


def warn_of_mixed_lengths(
    inputs: Inputs, chosen: Shingle, rules: TextRules, executor: Executor
) -> None:
    """Warn if each shingle is the clear choice of some of the files that decide `auto`.

    Call it after the first pass, which has opened every input and recorded the pipes.
    """
    sides: dict[Shingle, list[_InputGroup]] = defaultdict(list)
    for group in _groups(inputs.corpora[-1].whole_shards(), rules, executor):
        if _is_clear(group.lengths):
            sides[shingle_for(group.lengths)].append(group)
    if len(sides) < 2 or not all(map(_is_substantial, sides.values())):
        return
    short, long = sorted(sides, key=str)
    shorter, longer = (
        in_few_words([name for group in sides[it] for name in group.names]) for it in (short, long)
    )
    subject = "The inputs" if inputs.reference is None else "The files of `--against`"
    warn(
        f"{subject} would choose different shingles: {short} for {shorter}, whose first texts "
        f"mostly have under {AUTO_SHORT_TEXT} words, and {long} for {longer}. This run uses "
        f"{chosen} for all, and another order of the files may change that. To decide it "
        f"yourself, set `--shingle` to {short} or {long}."
    )


def _groups(shards: Sequence[Shard], rules: TextRules, executor: Executor) -> Iterator[_InputGroup]:
    """Read the start of a few inputs, whatever their order. Yield each, and their series."""
    by_name = {shard.source.name: shard for shard in shards if shard.column_names}
    all_series = defaultdict(list)
    for name in sorted(by_name):
        all_series[re.sub(r"\d+", "", name)].append(name)
    some = _spread(list(all_series.values()), MAX_INPUTS_READ)
    picks = [_spread(it, min(_MAX_READ_OF_SERIES, MAX_INPUTS_READ // len(some))) for it in some]
    read = [by_name[name] for names in picks for name in names]
    results = iter(executor.apply_to_each(partial(_lengths_until_clear, rules), read))
    for series, names in zip(some, picks, strict=True):
        parts = [next(results) for _ in names]
        for name, lengths in zip(names, parts, strict=True):
            yield _InputGroup([name], lengths, len(lengths), 1 / len(read))
        pooled = np.concatenate(parts)
        yield _InputGroup(series, pooled, len(pooled) * len(series) / len(names), 0)


def _spread(items: list[Item], most: int) -> list[Item]:
    """Pick items evenly, from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places.tolist()]


def _lengths_until_clear(rules: TextRules, batches: Iterable[pa.Array]) -> Array:
    """Return an input's first word counts, reading no further than `auto` would."""
    lengths = np.empty(0, np.int64)
    for lengths in first_lengths(batches, rules):
        if _is_clear(lengths):
            break
    return lengths


def _is_clear(lengths: Array) -> bool:
    surplus = 2 * int(np.count_nonzero(lengths >= AUTO_SHORT_TEXT)) - len(lengths)
    return surplus**2 >= _MIN_DEVIATIONS**2 * len(lengths) > 0


def _is_substantial(groups: Sequence[_InputGroup]) -> bool:
    is_large = any(group.texts >= _MIN_TEXTS for group in groups)
    return is_large or sum(group.share for group in groups) >= _MIN_SHARE_OF_INPUTS
