"""The safety net: checks on a sample of the removals, for signs that they are no duplicates.

The checks fetch the texts and other columns of the few rows that they need. Their findings are
worded in `remedies`.

The rows' numbers decide which are sampled, and `seed` does not. So a match that one seed finds and
another misses changes the sample by about that match.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, compress, pairwise
from operator import ne
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from docsim.core.arrays import Array, strings_from_list
from docsim.duplicates.contamination import facing_parts
from docsim.duplicates.run import Search
from docsim.duplicates.safety.remedies import MIN_SURE_PROBABILITY, Advisor, Finding, Removals
from docsim.duplicates.stores.base import RowStore
from docsim.io import Shard
from docsim.io.columns.fields import IDENTIFIER, LABEL_NAMES, plain_name
from docsim.methods import MethodSpec
from docsim.text.rules import TextRules
from docsim.text.tokens import tokenize

if TYPE_CHECKING:
    from docsim.duplicates.conflicts.records import Conflict

MAX_COLUMN_SAMPLE = 2000
# Texts are compared word by word in Python, so the longer they are, the fewer are taken.
MIN_TEXT_SAMPLE, MAX_TEXT_SAMPLE = 40, 200
MAX_SAMPLE_BYTES = 400_000
MAX_MATCH_BYTES = 500_000
_MATCHES_PER_DRAW = 3
_GOLDEN_STEP = np.uint64(0x9E3779B97F4A7C15)

# Any large corpus has a few templates and tables. "Many" is this share of the inexact matches.
MIN_SHARE = 0.25
MIN_ROWS = 2
# Two wordings of a passage are an edit. Three or more, with none in the majority, are a slot.
MIN_FILLINGS = 3
# One slot must hold a phrase or a fair part of the text, not a stray word. Two may hold anything.
MIN_SLOT_WORDS, MIN_SLOT_SHARE = 3, 0.1
_CONTEXT_WORDS = 3
# Without the boilerplate, true copies still share most of their word pairs.
MAX_OWN_SIMILARITY = 0.5
# Under containment, a removed row is suspect if it is this much longer than its kept row.
MAX_LENGTH_RATIO = 2

Words = tuple[str, ...]
Place = tuple[str, Words]
"""Where a passage stands: `after` or `before` some words."""
Fetched = TypeVar("Fetched")


def check_removals(
    search: Search, targets: Array, scores: Array, linkage: str, *, is_checked: bool
) -> list[dict[str, Any]]:
    """Return the summary's `warnings`, given each input row's `duplicate_of` and `similarity`.

    `is_checked` says that no removed row conflicts with its kept row.
    """
    store, spec, inputs = search.rows, search.run.spec, search.run.inputs
    own, theirs, offset = store.input, store.sides[0], store.offset
    removed = np.flatnonzero(targets >= 0)
    if not len(removed):
        return []
    is_containment, has_reference = spec.method.share_of == "shorter", store.reference is not None

    def removals_of(rows: Array) -> Removals:
        kept = targets[rows]
        is_inexact = theirs.fingerprints[kept][:, 0] != own.fingerprints[rows][:, 0]
        if is_containment:  # a text that is wholly inside the other has nothing of its own
            is_inexact &= scores[rows] < 1
        sizes = theirs.sizes[kept] + own.sizes[rows]
        return Removals(kept, rows + offset, scores[rows], is_inexact, sizes)

    is_tied = is_vouched = np.zeros(len(removed), bool)
    if constraints := search.constraints:  # the user has vouched for these
        is_tied = constraints.ties(targets[removed], removed + offset)
        is_vouched = constraints.decided[targets[removed]] == constraints.decided[removed + offset]
    is_identified = np.zeros(len(removed), bool)
    if is_checked and len(theirs.identifiers):
        identifiers = own.identifiers[removed]
        is_identified = (identifiers != 0) & (identifiers == theirs.identifiers[targets[removed]])
    removals = removals_of(removed[~is_tied & ~is_identified])

    # An index has texts only, so there is nothing to compare other columns with.
    # And a row that holds a test question must go, whatever else the two have in their columns.
    has_columns = not has_reference or (inputs.index is None and not is_containment)
    shards = [it for corpus in inputs.corpora if has_columns for it in corpus.whole_shards()]
    findings: list[Finding] = []
    if search.run.options.conflicts is None:  # else the user has chosen what columns count for
        findings += _check_columns(removals, store, spec, shards, is_checked)
    if spec.method.kind == "features":  # a model has weighed numbers and templates already
        findings += _check_certainty(removals, store, spec.threshold)
    else:
        findings += _check_texts(removals, store, spec)
    if is_containment and not has_reference:
        findings += _check_losses(removals, store, spec.threshold)
    named, columns = inputs.rules.columns, [shard.column_names for shard in shards]
    advisor = Advisor(removals, spec, linkage, columns, store.json_id, has_reference, named)
    warnings = list(map(advisor.warning, findings))
    if named.key and any(_is_doi(named.key, shard) for shard in shards):
        by_key = replace(advisor, matches=removals_of(removed[is_tied & ~is_vouched]))
        warnings += map(by_key.warning, _check_keys(by_key.matches, store, spec))
    return warnings


def _is_doi(column: str, shard: Shard) -> bool:
    field = shard.selection.columns.get(column)
    return bool(field) and (
        plain_name(column) == "doi" or field == shard.selection.columns.get(IDENTIFIER)
    )


def _check_texts(matches: Removals, store: RowStore, spec: MethodSpec) -> Iterator[Finding]:
    """Find out whether many matches differ mainly in numbers, or rest on a template."""
    population = np.flatnonzero(matches.is_inexact)
    sample = _within_budget(matches, _sample_by_cluster(matches, population))
    if len(sample) < MIN_ROWS:
        return
    texts = _both_texts(matches, sample, store)
    if spec.method.share_of == "shorter":  # the rest of the longer text was not compared
        texts = [facing_parts(*pair, spec.rules) for pair in texts]
    words = _words_of_pairs(texts, spec.rules)
    edits = [_Edit.between(*pair) for pair in words]
    number_shares = [edit.number_share() for edit in edits]
    numeric = [at for at, share in enumerate(number_shares) if share > 0.5]
    kept_rows = matches.kept[sample].tolist()
    on_template = {*_on_templates(kept_rows, edits), *_on_boilerplate(kept_rows, edits)}
    on_template.difference_update(numeric)
    for kind, found in (
        ("template", sorted(on_template, key=lambda at: (matches.similarity[sample[at]], at))),
        ("numbers", sorted(numeric, key=lambda at: -number_shares[at])),
    ):
        if len(found) >= max(MIN_ROWS, MIN_SHARE * len(sample)):
            flagged = [sample[at] for at in found]
            yield Finding(kind, flagged, len(sample), len(population), texts[found[0]])


def _check_columns(
    matches: Removals, store: RowStore, spec: MethodSpec, shards: Sequence[Shard], is_checked: bool
) -> Iterator[Finding]:
    """Find the removed rows that conflict with their kept row in a label or in other prose.

    In records that were checked for conflicts, only descriptive columns can still differ.
    """

    def is_judged(shard: Shard) -> bool:
        return is_checked and shard.selection.is_partial and not shard.source.labels_are_folders

    def warning_reader(shard: Shard) -> "ContentReader | None":
        make = ContentReader.of_details if is_judged(shard) else ContentReader.for_warnings
        return make(shard) if _has_other_columns(shard) else None

    if not len(matches.removed) or not any(map(_has_other_columns, shards)):
        return
    from docsim.io.contents import ContentReader, differ_beside_text, readers_of

    readers = readers_of(shards, warning_reader)
    if not any(readers):
        return
    population = len(matches.removed)
    sample = sorted(_lowest(_scattered(matches.removed), MAX_COLUMN_SAMPLE).tolist())
    pairs = _both_sides(matches, sample, lambda rows: [*chain(*store.contents(rows, readers))])
    label_kind = "folder" if all(shard.source.labels_are_folders for shard in shards) else "label"
    other_kind = "details" if all(map(is_judged, shards)) else "columns"
    found: dict[str, dict[int, list[Conflict]]] = {other_kind: {}, label_kind: {}}
    for match, (kept, removed) in zip(sample, pairs, strict=True):
        if not differ_beside_text(kept, removed):
            continue
        for conflict in _unweighed_conflicts(kept, removed, spec):
            column = re.split(r"[\[,]", conflict.field)[0]
            kind = label_kind if plain_name(column) in LABEL_NAMES else other_kind
            found[kind].setdefault(match, []).append(conflict._replace(field=column))
    for kind, by_match in found.items():
        if conflicts := list(chain(*by_match.values())):
            names = list(dict.fromkeys(conflict.field for conflict in conflicts))
            yield Finding(kind, list(by_match), len(sample), population, conflicts[0][1:], names)


def _has_other_columns(shard: Shard) -> bool:
    selection = shard.selection
    used = {".".join(field) for field in (*selection.texts, selection.id) if field}
    return not used.issuperset(shard.column_names)


def _unweighed_conflicts(kept: bytes, removed: bytes, spec: MethodSpec) -> Iterator["Conflict"]:
    """Yield two records' conflicts, but not in a value that their texts hold, as a title may be."""
    from docsim.duplicates.conflicts.records import Judge, Record

    a, b = Record(kept), Record(removed)
    text_a, text_b = (record.joined(record.parts).text for record in (a, b))
    for conflict in Judge.of(spec).conflicts(a, b):
        _, ours, theirs = conflict
        is_held = " " in ours and ours in text_a and theirs in text_b
        if not is_held or (ours in text_b and theirs in text_a):
            yield conflict


def _check_certainty(matches: Removals, store: RowStore, threshold: float) -> Iterator[Finding]:
    """Find the removals that the learned model is unsure of. The least sure is the example."""
    unsure = np.flatnonzero(matches.similarity < MIN_SURE_PROBABILITY)
    if len(unsure) and threshold < MIN_SURE_PROBABILITY:
        found = unsure[np.argsort(matches.similarity[unsure], kind="stable")].tolist()
        (example,) = _both_texts(matches, found[:1], store)
        yield Finding("unsure", found, len(matches.removed), len(matches.removed), example)


def _check_losses(matches: Removals, store: RowStore, threshold: float) -> Iterator[Finding]:
    """Find the rows that containment removed though their kept row lacks most of their text."""
    sizes = store.input.sizes
    is_longer = sizes[matches.removed] > MAX_LENGTH_RATIO * sizes[matches.kept]
    for kind, is_found in (
        ("longer", is_longer & (matches.similarity >= threshold)),
        ("chain", matches.similarity < threshold / MAX_LENGTH_RATIO),
    ):
        if found := np.flatnonzero(is_found).tolist():
            (example,) = _both_texts(matches, found[:1], store)
            yield Finding(kind, found, len(is_found), len(is_found), example)


def _check_keys(matches: Removals, store: RowStore, spec: MethodSpec) -> Iterator[Finding]:
    """Find the citations removed for their DOI that share hardly a word with their kept row.

    The chapters of a book, or the abstracts of a meeting, often carry the DOI of the whole.
    """
    population = np.flatnonzero(matches.is_inexact & (matches.similarity < MAX_OWN_SIMILARITY))
    draw = _lowest(_scattered(matches.removed[population]), MAX_TEXT_SAMPLE)
    sample = _within_budget(matches, population[draw].tolist())
    texts = _both_texts(matches, sample, store)
    if found := _unlike(texts, spec.rules):
        flagged = [sample[at] for at in found]
        yield Finding("key", flagged, len(sample), len(population), texts[found[0]])


def _scattered(rows: Array) -> Array:
    """Map row numbers to fractions that fill 0 to 1 evenly, by Fibonacci hashing."""
    return (rows.astype(np.uint64) + np.uint64(1)) * _GOLDEN_STEP / 2.0**64


def _lowest(priorities: Array, most: int) -> Array:
    """Return the positions of the lowest priorities, in their order."""
    bound = np.partition(priorities, most)[most] if len(priorities) > most else np.inf
    near = np.flatnonzero(priorities <= bound)
    return near[np.argsort(priorities[near], kind="stable")[:most]]


def _sample_by_cluster(matches: Removals, population: Array) -> list[int]:
    """Draw matches with equal chances, a few of a cluster at a time, since one shows no template.

    A cluster's draws divide the priorities from 0 to 1 among them, in proportion to their sizes.
    """
    kept = matches.kept[population]
    order = np.argsort(kept + _scattered(matches.removed[population]) / 2, kind="stable")
    kept = kept[order]
    starts = np.flatnonzero(np.diff(kept, prepend=-1))
    sizes = np.diff(starts, append=len(kept))
    draws = (np.arange(len(kept)) - starts.repeat(sizes)) // _MATCHES_PER_DRAW
    before, sizes = draws * _MATCHES_PER_DRAW, sizes.repeat(sizes)
    priorities = (before + _scattered(kept) * np.minimum(sizes - before, _MATCHES_PER_DRAW)) / sizes
    drawn = order[_lowest(priorities, _MATCHES_PER_DRAW * MAX_TEXT_SAMPLE)]
    return list(map(int, population[drawn]))


def _within_budget(matches: Removals, shuffled: list[int]) -> list[int]:
    """Return the leading matches that fit the budget, sorted. Huge texts are passed over."""
    sample = [match for match in shuffled if matches.sizes[match] <= MAX_MATCH_BYTES]
    fitting = int(np.count_nonzero(matches.sizes[sample].cumsum() <= MAX_SAMPLE_BYTES))
    return sorted(sample[: min(max(fitting, MIN_TEXT_SAMPLE), MAX_TEXT_SAMPLE)])


def _both_sides(
    matches: Removals, sample: list[int], fetch: Callable[[Array], list[Fetched]]
) -> list[tuple[Fetched, Fetched]]:
    """Fetch a value for the kept and the removed row of each match, in one call."""
    kept, removed = matches.kept[sample].tolist(), matches.removed[sample].tolist()
    rows = sorted({*kept, *removed})
    fetched = dict(zip(rows, fetch(np.array(rows, np.int64)) if rows else [], strict=True))
    return [(fetched[a], fetched[b]) for a, b in zip(kept, removed, strict=True)]


def _both_texts(matches: Removals, sample: list[int], store: RowStore) -> list[tuple[str, str]]:
    return _both_sides(matches, sample, lambda rows: store.texts(rows).to_pylist())


def _words_of_pairs(
    pairs: Sequence[tuple[str, str]], rules: TextRules
) -> list[tuple[list[str], list[str]]]:
    tokens = tokenize(strings_from_list([text for pair in pairs for text in pair]), rules)
    return [(tokens.words(row), tokens.words(row + 1)) for row in range(0, tokens.size, 2)]


def _unlike(pairs: Sequence[tuple[str, str]], rules: TextRules) -> list[int]:
    """Return the pairs whose longer text has under half the words of the shorter."""
    words = [sorted(map(set, pair), key=len) for pair in _words_of_pairs(pairs, rules)]
    return [at for at, (a, b) in enumerate(words) if 2 * len(a & b) < len(a)]


class _Edit(NamedTuple):
    """The words of a kept and a removed text. They agree before `start` and in the last `tail`."""

    kept: list[str]
    removed: list[str]
    start: int
    tail: int

    @staticmethod
    def between(kept: list[str], removed: list[str]) -> "_Edit":
        shorter = min(len(kept), len(removed))
        start = _common_length(kept, removed, shorter)
        tail = _common_length(reversed(kept), reversed(removed), shorter - start)
        return _Edit(kept, removed, start, tail)

    def middles(self) -> tuple[list[str], list[str]]:
        """Return both texts' words without their common start and tail."""
        kept, removed, start, tail = self
        return kept[start : len(kept) - tail], removed[start : len(removed) - tail]

    def number_share(self) -> float:
        """Return the share of numbers among the differing words; 0 unless one was replaced."""
        kept, removed = self.middles()
        if not kept or not removed:
            return 0.0
        in_kept, in_removed = Counter(kept), Counter(removed)
        unequal = {word for word, _ in in_kept.items() ^ in_removed.items()}
        surplus = {word: in_kept[word] - in_removed[word] for word in unequal}
        numbers = [count for word, count in surplus.items() if word[0].isdigit()]
        if not min(numbers, default=0) < 0 < max(numbers, default=0):
            return 0.0
        return sum(map(abs, numbers)) / sum(map(abs, surplus.values()))

    def replacements(self) -> dict[Place, tuple[Words, Words]]:
        """Return each place at which both texts have a passage of their own, with the two."""
        kept, removed = self.middles()
        if not kept or not removed:
            return {}
        in_kept = self._own_passages(self.kept, kept, removed)
        in_removed = self._own_passages(self.removed, removed, kept)
        return {at: (own, in_removed[at]) for at, own in in_kept.items() if at in in_removed}

    def _own_passages(
        self, words: list[str], middle: list[str], other: list[str]
    ) -> dict[Place, Words]:
        """Return the runs of words that are in no word pair which the other text has too."""
        shared = set(pairwise(other))
        is_shared = map(shared.__contains__, pairwise(middle))
        pairs = bytes([False, *is_shared, False, True])
        passages: dict[Place, Words] = {}
        # Word `i` lies between the pairs `i` and `i + 1`, so an own word is two zeros.
        first = pairs.find(b"\0\0")
        while first >= 0:
            last = pairs.index(1, first) - 1
            start, end = self.start + first, self.start + last
            before = words[max(0, start - _CONTEXT_WORDS) : start]
            passages["after", tuple(before)] = passage = tuple(words[start:end])
            passages["before", tuple(words[end : end + _CONTEXT_WORDS])] = passage
            first = pairs.find(b"\0\0", last + 1)
        # Unrelated texts can start or end in the same word or two, such as a year.
        return {at: passage for at, passage in passages.items() if len(at[1]) == _CONTEXT_WORDS}


def _common_length(a: Iterable[Any], b: Iterable[Any], limit: int) -> int:
    return next(compress(range(limit), map(ne, a, b)), limit)


def _on_templates(kept_rows: list[int], edits: Sequence[_Edit]) -> Iterator[int]:
    """Yield the edits that fill a template's slots with other words.

    Copies are edited here and there, so at any one place most of them agree. Rows on a template
    all differ at the same places.
    """
    replacements = [edit.replacements() for edit in edits]
    cluster_sizes = Counter(kept_rows)
    fillings: dict[Place, Counter[Words]] = defaultdict(Counter)
    counted = set()
    for kept_row, replaced in zip(kept_rows, replacements, strict=True):
        for place, (kept, removed) in replaced.items():
            if (place, kept_row) not in counted:  # its whole cluster agrees, until seen to differ
                counted.add((place, kept_row))
                fillings[place][kept] += 1 + cluster_sizes[kept_row]
            fillings[place][kept] -= 1
            fillings[place][removed] += 1
    slots = {
        place
        for place, counts in fillings.items()
        if len(+counts) >= MIN_FILLINGS and 2 * max(counts.values()) <= counts.total()
    }
    for at, (edit, replaced) in enumerate(zip(edits, replacements, strict=True)):
        filled = {pair for place, pair in replaced.items() if place in slots}
        words = sum(len(removed) for _, removed in filled)
        is_enough = words >= min(MIN_SLOT_WORDS, MIN_SLOT_SHARE * len(edit.removed))
        if len(filled) > 1 or (words and is_enough):
            yield at


def _on_boilerplate(kept_rows: list[int], edits: Sequence[_Edit]) -> Iterator[int]:
    """Yield the edits of texts that are alike only in how other clusters start or end too.

    Slots miss these where the fillings themselves start alike, as questions do.
    """
    groups: dict[Place, list[int]] = defaultdict(list)
    for at, edit in enumerate(edits):
        groups["after", tuple(edit.kept[:_CONTEXT_WORDS])].append(at)
        groups["before", tuple(edit.kept[-_CONTEXT_WORDS:])].append(at)
    for group in groups.values():
        clusters = {kept_rows[at]: edits[at].kept for at in group}
        if len(clusters) < MIN_FILLINGS or len(group) < MIN_SHARE * len(edits):
            continue
        counts = Counter(pair for words in clusters.values() for pair in set(pairwise(words)))
        shared = {pair for pair, count in counts.items() if 2 * count > len(clusters)}
        for at in group:
            sides = edits[at].kept, edits[at].removed
            kept, removed = (set(pairwise(words)) - shared for words in sides)
            is_unlike = len(kept & removed) < MAX_OWN_SIMILARITY * len(kept | removed)
            # Scattered edits of one notice are unlike too, but stand in different places.
            here, there = (_own_phrase_start(words, shared) for words in sides)
            if is_unlike and min(here, there) >= 0 and abs(here - there) <= _CONTEXT_WORDS:
                yield at


def _own_phrase_start(words: list[str], shared: set[tuple[str, str]]) -> int:
    """Return where a text first has several words of its own in a row; -1 if nowhere."""
    is_shared = bytes(map(shared.__contains__, pairwise(words)))
    return is_shared.find(bytes(MIN_SLOT_WORDS))
