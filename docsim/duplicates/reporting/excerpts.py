"""The excerpts that a report or a notebook shows, gathered while the run can still read texts."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, zip_longest
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight, string_buffers
from docsim.core.edges import Edges
from docsim.duplicates.contamination import found_references, locate_passage
from docsim.duplicates.pipeline import collapse
from docsim.duplicates.results import Duplicates, Examples, Excerpt, Match, Pairs
from docsim.duplicates.run import Run, Search
from docsim.duplicates.stores.base import RowStore
from docsim.io import Corpus
from docsim.io.inputs import in_few_words
from docsim.text.rules import TextRules

Exampled = TypeVar("Exampled", Duplicates, Pairs)

MAX_MATCHES = 1500
_LARGEST_CLUSTERS, _FROM_EACH_CLUSTER = 8, 10
_TEXT_BYTES, _HELD_BYTES = 3_000_000, 1_000_000
_EXCERPT_BYTES = (10_000, 100_000)  # the fewer the matches, the more of each
_LEAD_BYTES = 300
_FETCHED_BYTES = 1 << 26
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def with_removal_examples(result: Duplicates, search: Search, **settings: Any) -> Duplicates:
    """Add excerpts of the most telling removals to a result, with the run's further `settings`."""
    removed = np.flatnonzero(~result.kept)
    removals = Edges(result.duplicate_of[removed], removed, result.similarity[removed])
    distance = None if result.distance is None else result.distance[removed]
    sizes = np.bincount(removals.firsts)
    largest = _lowest(-sizes, min(_LARGEST_CLUSTERS, int(np.count_nonzero(sizes)))).tolist()
    return replace(result, _examples=_examples(search, removals, distance, largest, settings))


def held_references(search: Search, targets: Array, scores: Array) -> tuple[list[Match], list[int]]:
    """Return excerpts of each found reference beside the rows that hold it, and those references.

    Both are empty but for containment with a reference.
    """
    run, store = search.run, search.rows
    if store.input.scan is None or store.reference is None:
        return [], []
    copies = collapse(store, run.keep, search.constraints)
    found, pairs = found_references(search, copies.first, targets, scores)
    firsts, seconds, scores = (column[:MAX_MATCHES] for column in pairs)
    sides = excerpts_of(store, firsts, seconds, run.spec.rules, _HELD_BYTES)
    held = [Match(*both, score, None) for both, score in zip(sides, scores.tolist(), strict=False)]
    return held, found.tolist()


def with_pair_examples(result: Pairs, search: Search) -> Pairs:
    """Add excerpts of the most telling pairs to a result."""
    pairs = Edges(result.a, result.b, result.similarity)
    return replace(result, _examples=_examples(search, pairs, result.distance, [], {}))


def _examples(
    search: Search,
    pairs: Edges,
    distance: Array | None,
    largest: list[int],
    settings: dict[str, Any],
) -> Examples:
    """Choose and excerpt some pairs. `largest` holds the kept rows of the largest clusters."""
    run, (firsts, seconds, similarity) = search.run, pairs
    chosen = _choose(similarity, [np.flatnonzero(firsts == head) for head in largest])
    sides = excerpts_of(search.rows, firsts[chosen], seconds[chosen], run.spec.rules, _TEXT_BYTES)
    matches = [
        Match(*both, float(similarity[at]), None if distance is None else float(distance[at]))
        for at, both in zip(chosen, sides, strict=False)
    ]
    matches = with_reasons(matches, search)
    return Examples(matches, largest, _name(run.inputs.corpus), settings | _settings(run))


def with_reasons(matches: list[Match], search: Search) -> list[Match]:
    """Add the evidence for and against each match, if the method gives any.

    A link also gets its fields.
    """
    offset = search.rows.offset
    rows = np.array([(it.first.row, it.second.row + offset) for it in matches])
    if not matches or (reasons := search.finder.reasons(*rows.T)) is None:
        return matches
    values = search.finder.field_values(rows.ravel()) if search.run.options.links else {}
    return [
        match._replace(
            reasons_for=tuple(pros),
            reasons_against=tuple(cons),
            fields=tuple((name, it[2 * at], it[2 * at + 1]) for name, it in values.items()),
        )
        for at, (match, (pros, cons)) in enumerate(zip(matches, reasons, strict=True))
    ]


def with_further(result: Exampled, **examples: Any) -> Exampled:
    """Return the result with some more fields of its `Examples` set."""
    assert result._examples is not None
    return replace(result, _examples=result._examples._replace(**examples))


def _settings(run: Run) -> dict[str, Any]:
    """Return the settings that a report shows and the run's summary lacks."""
    spec = run.spec
    settings: dict[str, Any] = {"recall": spec.recall, "seed": spec.seed}
    settings |= {"conflicts": run.options.conflicts} if run.options.conflicts else {}
    if reranking := spec.reranking:
        settings |= {"rerank": "wmd", "max_distance": spec.max_distance}
        settings["word_weights"] = reranking.word_weights
    given = spec.options.items()
    settings |= {name: value for name, value in given if isinstance(value, str | float)}
    rules = run.inputs.rules.summary().items()
    settings |= {name: ", ".join(it) if isinstance(it, list) else it for name, it in rules}
    if run.inputs.reference or run.inputs.index:
        settings["against"] = _name(run.inputs.reference) if run.inputs.reference else "an index"
    return settings


def _choose(similarity: Array, clusters: list[Array]) -> Array:
    """Choose matches in turn from the clusters, from the weakest, and evenly from all.

    Any prefix of the list is then a fair selection.
    """
    members = (rows[_lowest(similarity[rows], _FROM_EACH_CLUSTER)].tolist() for rows in clusters)
    count = min(len(similarity), MAX_MATCHES)
    steps = np.argsort(np.arange(count) * _GOLDEN_RATIO % 1)
    spread = steps * len(similarity) // max(count, 1)
    turns = _interleave(_interleave(*members), _lowest(similarity, count).tolist(), spread.tolist())
    return np.array(list(dict.fromkeys(turns))[:count], np.int64)


def _interleave(*lists: list[int]) -> list[int]:
    return [item for item in chain.from_iterable(zip_longest(*lists)) if item is not None]


def _lowest(values: Array, count: int) -> Array:
    """Return the positions of the lowest values in order, the earlier first on a tie."""
    near = np.arange(min(count, len(values)))
    if 0 < count < len(values):
        bound = np.partition(values, count - 1)[count - 1]
        near = np.r_[np.flatnonzero(values < bound), np.flatnonzero(values == bound)[:count]]
    return near[np.argsort(values[near], kind="stable")[:count]]


def excerpts_of(
    store: RowStore, firsts: Array, seconds: Array, rules: TextRules, max_bytes: int
) -> Iterator[tuple[Excerpt, Excerpt]]:
    """Yield both excerpts of as many matches as fit in `max_bytes`.

    With a reference, `firsts` counts its rows and `seconds` the input's.
    """
    own, theirs, offset = store.input, store.sides[0], store.offset
    sizes = np.stack([theirs.sizes[firsts], own.sizes[seconds]], axis=1)
    limit = int(np.clip(max_bytes // max(sizes.size, 1), *_EXCERPT_BYTES))
    sizes = sizes[np.minimum(sizes, limit).sum(axis=1).cumsum() <= max_bytes]
    weights = offsets_from_sizes(sizes.sum(axis=1))
    for some in slices_by_weight(weights, _FETCHED_BYTES):
        rows, places = np.unique(np.r_[firsts[some], seconds[some] + offset], return_inverse=True)
        data, offsets = string_buffers(store.texts(rows))
        texts = [data[offsets[place] : offsets[place + 1]] for place in places]
        matched = zip(firsts[some].tolist(), seconds[some].tolist(), strict=True)
        for at, (first, second) in enumerate(matched):
            a, b = texts[at], texts[at + len(texts) // 2]
            starts = [0, 0]
            if max(len(a), len(b)) > limit and own.scan is None:
                starts = [_before_difference(a, b, limit)] * 2
            elif max(len(a), len(b)) > limit:  # by containment
                shorter, longer = sorted([b, a], key=len)
                starts[len(a) < len(b)] = _before_passage(shorter, longer, limit, rules)
            in_a, in_b = (slice(start, start + limit) for start in starts)
            yield _excerpt(theirs.ids, first, a, in_a), _excerpt(own.ids, second, b, in_b)


def _before_passage(shorter: Array, longer: Array, limit: int, rules: TextRules) -> int:
    """Return the offset in the longer text from which `limit` bytes show the shorter one."""
    text = longer.tobytes().decode()
    passage = locate_passage(shorter.tobytes().decode(), text, rules)
    return max(0, min(len(text[: passage.start].encode()) - _LEAD_BYTES, len(longer) - limit))


def _before_difference(a: Array, b: Array, limit: int) -> int:
    """Return the offset from which `limit` bytes show the first difference."""
    common = min(len(a), len(b))
    differs = np.r_[a[:common] != b[:common], len(a) != len(b)]
    first = int(differs.argmax())
    return 0 if first < limit // 2 else first - _LEAD_BYTES


def _excerpt(ids: pa.Array, row: int, text: Array, window: slice) -> Excerpt:
    part = text[window]
    shown = part.tobytes().decode(errors="ignore")  # a cut can fall inside a character
    return Excerpt(row, ids[row].as_py(), shown, window.start, window.start + len(part), len(text))


def _name(corpus: Corpus) -> str:
    names = [input.folder or file.name for input in corpus.inputs for file in input.files]
    return in_few_words(names)
