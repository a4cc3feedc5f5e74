"""The stage that holds back the matches whose records conflict.

Verification of the texts finds the groups of rows that match. Only those rows are read again, for
their fields. A group in which every cluster is free of conflicts stands as it is, and the others
are linked anew, by `relink`. Rows are numbered through the reference and then the input.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from docsim.cluster.constraints import within_classes
from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.edges import Edges, pairs_within
from docsim.core.grouping import components, first_copies
from docsim.core.monitor import stage, warn
from docsim.duplicates.candidates import JOB_BYTES, Copies, Job, JobRecords, is_blank
from docsim.duplicates.conflicts.linking import MAX_RIVALS, Relinked, Witnesses, relink
from docsim.duplicates.conflicts.records import (
    Conflict,
    Judge,
    Record,
    record_cache,
)
from docsim.duplicates.run import Run, Search
from docsim.duplicates.safety.remedies import IGNORE_CONFLICTS, excerpts
from docsim.duplicates.stores.base import Work
from docsim.duplicates.verify.sweep import Links
from docsim.execution.workspace import numbered, windows
from docsim.io import Corpus, Shard
from docsim.io.columns.content import Content, Kind
from docsim.io.contents import ContentReader, packed, readers_of
from docsim.io.formats.source import Records
from docsim.methods import Method, MethodSpec

_STAGE = "conflicts"  # never recorded, so a resumed run does it again
_BYTES_PER_RECORD = 1500  # of its lists and clusters, while its group is linked
_JOBS_AT_ONCE = 16
_MIN_SHARED_TEXTS = 10
_TEXTS_AT_ONCE = 4096


class Held(NamedTuple):
    """Two rows whose texts match, and the conflict that keeps them apart."""

    first: int
    second: int
    conflict: Conflict


@dataclass(frozen=True)
class StoredContents:
    """The packed content of some ascending rows, in memory or in a work file."""

    rows: Array
    spans: Array  # by row: where its content starts in the buffer, its size, and its hash
    read_span: Callable[[int, int], bytes | memoryview]

    def read(self, row: int) -> bytes:
        start, size, _ = self.spans[self.rows.searchsorted(row)].tolist()
        return bytes(self.read_span(start, size))

    def of(self, rows: Array) -> Array:
        """Return the start, size and hash of each row's content."""
        spans: Array = self.spans[self.rows.searchsorted(rows)]
        return spans


class ConflictCheck:
    """The check of one search for conflicts."""

    def __init__(self, search: Search) -> None:
        self._search, self._store = search, search.rows
        self._contents: StoredContents | None = None
        self.identified = self._shared_identifiers()
        """An edge to each row from the first with its identifier, with shape (edges, 2)."""

    def hold_back(
        self,
        copies: Copies,
        matching: Sequence[Array],
        targets: Array,
        scores: Array,
        linkage: str,
        spec: MethodSpec,
        adapt: Callable[[Work[Relinked]], Work[Relinked]] | None = None,
    ) -> dict[str, Any]:
        """Correct `targets` and `scores` in place, and return the summary's entries.

        `matching` are edges that connect the documents whose texts match. `adapt` wraps the work
        on a job, for a run that allows only some of a block's matches.
        """
        offset, was_removed = self._store.offset, targets >= 0
        removed = np.flatnonzero(was_removed)
        links = np.column_stack([targets[removed], removed + offset])
        rows, groups = self._groups(copies, [links, self.identified, *matching])
        contents = self._read(rows)
        firsts = self._first_with_same_record(copies, rows)
        is_first = firsts == rows
        sizes = np.bincount(groups[is_first], minlength=len(rows))
        judge = self._judge(spec, sizes)
        work: Work[Relinked] = partial(relink, judge=judge, linkage=linkage)
        kept = rows.copy()
        kept[rows.searchsorted(links[:, 1])] = links[:, 0]
        is_common = sizes[groups] > judge.max_sharers
        conflicting = self._conflicts_in_clusters(judge, copies, rows, kept, firsts, is_common)
        found = np.fromiter(conflicting, (np.int64, 2))
        # Rows with one identifier may match even though their texts do not.
        heads, others = kept[rows.searchsorted(self.identified.T)]
        doubtful = np.concatenate([found[:, 1], others[heads != others]])
        is_doubtful = np.isin(groups, groups[rows.searchsorted(doubtful)])

        own = is_doubtful & (rows >= offset)
        targets[rows[own] - offset], scores[rows[own] - offset] = -1, np.nan
        chosen = is_doubtful & is_first
        relinked = self._relink(
            copies, rows[chosen], groups[chosen], contents, adapt(work) if adapt else work
        )
        for again in relinked:
            targets[again.rows - offset], scores[again.rows - offset] = again.targets, again.scores
        followers, leaders = rows[own & ~is_first] - offset, firsts[own & ~is_first] - offset
        follows_link = (leaders >= 0) & (targets[leaders.clip(0)] >= 0)
        if self._store.reference is None:
            targets[followers], scores[followers] = leaders, 1.0
        for column in (targets, scores):
            column[followers[follows_link]] = column[leaders[follows_link]]

        is_held, example = was_removed & (targets < 0), None
        if len(found):
            # The example is the earliest pair, and if possible one whose second row now stays.
            ranks = np.lexsort((found[:, 1], found[:, 0], ~is_held[found[:, 1] - offset]))
            first, second = found[ranks[0]].tolist()
            a, b = Record(contents.read(first)), Record(contents.read(second))
            conflict = judge.conflict(a, b, is_common=is_common[rows.searchsorted(second)])
            example = conflict and Held(first, second, conflict)
        return self.summary(int(np.count_nonzero(is_held)), example)

    def without_conflicts(
        self, copies: Copies, pairs: Edges, is_match: Array
    ) -> tuple[Edges, dict[str, Any]]:
        """Return the sorted pairs of rows that are duplicates, and the summary's entries.

        The pairs not set in `is_match` only share an identifier, and need a like heading too.
        """
        edges = np.column_stack(pairs[:2])
        rows, groups = self._groups(copies, [edges])
        record_at, constraints = record_cache(self._read(rows).read), self._search.constraints
        firsts = self._first_with_same_record(copies, rows)
        sizes = np.bincount(groups[firsts == rows], minlength=len(rows))
        places = rows.searchsorted(edges)
        is_tied = constraints.ties(*edges.T) if constraints else np.zeros(len(edges), bool)
        is_open = (firsts[places[:, 0]] != firsts[places[:, 1]]) & ~is_tied
        is_duplicate, example, judge = ~is_open, None, self._judge(self._search.run.spec, sizes)
        with stage("Comparing fields", int(is_open.sum())) as advance:
            for at in np.flatnonzero(is_open).tolist():
                a, b = map(record_at, firsts[places[at]].tolist())
                is_common = sizes[groups[places[at, 0]]] > judge.max_sharers
                conflict = judge.conflict(a, b, is_common=is_common)
                is_duplicate[at] = not conflict and (is_match[at] or a.is_identified_with(b))
                if conflict and is_match[at] and example is None:
                    example = Held(int(edges[at, 0]), int(edges[at, 1]), conflict)
                advance(1)
        held = int(np.count_nonzero(is_match & ~is_duplicate))
        return Edges(*(column[is_duplicate] for column in pairs)), self.summary(held, example)

    def among(self, rows: Array) -> tuple[Array, Callable[[int, int], Held | None]]:
        """Read some ascending rows. Returns their records' hashes, and a test for a conflict."""
        contents, judge = self._read(rows), Judge.of(self._search.run.spec)
        record_at = record_cache(contents.read)

        def held(first: int, second: int) -> Held | None:
            conflict = judge.conflict(record_at(first), record_at(second))
            return conflict and Held(first, second, conflict)

        return contents.of(rows)[:, 2], held

    def has_fields_to_check(self) -> bool:
        """Whether the input and the reference both have content that the method does not judge."""
        run = self._search.run
        return all(
            any(it and (it.form or it.judges_text or it.columns) for it in readers)
            for readers in (content_readers(run, [corpus]) for corpus in run.inputs.corpora)
        )

    def identified_pairs(self) -> Array:
        """Return every pair of rows that share an identifier, with shape (pairs, 2)."""
        rows, references = np.unique(self.identified), self._store.references
        heads = rows.copy()
        heads[rows.searchsorted(self.identified[:, 1])] = self.identified[:, 0]
        require_room = self._search.run.pair_budget.require
        pairs: Array = rows[np.column_stack(pairs_within(heads, require_room))]
        if references is not None:
            pairs = pairs[(pairs[:, 0] < references) & (pairs[:, 1] >= references)]
        return pairs

    def _judge(self, spec: MethodSpec, sizes: Array) -> Judge:
        """Return the run's judge, given the number of different records in each group.

        If most rows share their text with two others, as questions do a passage, then the text is
        not the record, and is no evidence against any column.
        """
        judge, shared = Judge.of(spec), sizes[sizes > 2]
        is_usual = len(shared) >= _MIN_SHARED_TEXTS and 2 * shared.sum() > self._store.count
        return replace(judge, max_sharers=1) if is_usual else judge

    def _shared_identifiers(self) -> Array:
        store, constraints, found = self._store, self._search.constraints, []
        for side, start in zip(store.sides, (0, store.offset), strict=False):
            for window in windows(len(side.identifiers)):
                own = side.identifiers[window] * ~is_blank(side.fingerprints[window])
                found.append(np.stack([start + numbered(window), own.view(np.int64)])[:, own != 0])
        rows, keys = np.concatenate([np.empty((2, 0), np.int64), *found], axis=1)
        digests = np.column_stack([keys, keys]).view(np.uint64)
        if constraints:
            digests = within_classes(digests, constraints.blocks[rows])
        heads = rows[first_copies(digests, np.arange(len(rows)))]
        edges: Array = np.column_stack([heads, rows])[heads != rows]
        return edges

    def _groups(self, copies: Copies, edge_lists: Sequence[Array]) -> tuple[Array, Array]:
        """Return the rows that edges or copies connect, and each one's group among those rows."""
        copied = [np.empty((0, 2), np.int64)]
        for window in windows(len(copies.first)):
            pairs = np.column_stack([copies.first[window], numbered(window)])
            copied.append(pairs[pairs[:, 0] != pairs[:, 1]])
        edges = np.concatenate([*copied, *edge_lists])
        if constraints := self._search.constraints:  # a job may hold several blocks
            edges = edges[np.equal(*constraints.blocks[edges.T])]
        rows, places = np.unique(edges.ravel(), return_inverse=True)
        return rows, components(len(rows), [places.reshape(-1, 2)])

    def _read(self, rows: Array) -> StoredContents:
        """Read and store the content of some ascending rows, unless the last call has."""
        if self._contents and np.isin(rows, self._contents.rows).all():
            return self._contents
        buffer = self._store.workspace.spill_buffer("contents", _STAGE)
        spans = [np.empty((0, 3), np.int64)]
        with stage("Reading fields", len(rows)) as advance:
            for contents in self._packed_contents(rows):
                distinct = dict.fromkeys(contents, (0, 0, 0))
                start = buffer.append(b"".join(distinct))
                for content in distinct:
                    digest = hashlib.blake2b(content, digest_size=8).digest()
                    distinct[content] = start, len(content), int.from_bytes(digest) >> 1
                    start += len(content)
                spans.append(np.array([distinct[content] for content in contents], np.int64))
                advance(len(contents))
        self._contents = StoredContents(rows, np.concatenate(spans), buffer.read)
        return self._contents

    def _packed_contents(self, rows: Array) -> Iterator[list[bytes]]:
        store, run = self._store, self._search.run
        if run.inputs.index is None or run.seen:
            yield from store.contents(rows, content_readers(run, run.inputs.corpora))
            return
        # An index has texts only, so each side's text is its one field.
        for start in range(0, len(rows), _TEXTS_AT_ONCE):
            texts = store.texts(rows[start : start + _TEXTS_AT_ONCE]).to_pylist()
            yield [packed(Content([("text", Kind.TEXT, text)])) for text in texts]

    def _first_with_same_record(self, copies: Copies, rows: Array) -> Array:
        """Return, for each row, the first visited with its text, its content and its ties."""
        assert self._contents is not None
        keys = np.column_stack([copies.first[rows], self._contents.of(rows)[:, 2]])
        if constraints := self._search.constraints:
            is_decided = np.isin(rows, constraints.pairs)
            keys[:, 1] ^= np.where(is_decided, -1 - rows, constraints.keys[rows] + 1)
        if self._store.reference is not None:  # a reference is never removed for another
            keys[:, 1] ^= (rows < self._store.offset).astype(np.int64) << 62
        keys[:, 0] += 1  # zero would mean a blank row
        keys[:, 0] ^= keys[:, 1] << 1
        firsts: Array = rows[first_copies(keys.view(np.uint64), copies.order.of(rows))]
        return firsts

    def _conflicts_in_clusters(
        self,
        judge: Judge,
        copies: Copies,
        rows: Array,
        kept: Array,
        firsts: Array,
        is_common: Array,
    ) -> Iterator[tuple[int, int]]:
        """Yield two conflicting rows of each cluster that has any. `kept` is each row's target."""
        assert self._contents is not None
        order, hashes = copies.order.of(rows), self._contents.of(rows)[:, 2]
        differs = hashes != hashes[rows.searchsorted(kept)]
        # Equal records that went to one kept row need one check. Most went where their first did.
        is_repeat = (firsts != rows) & (kept[rows.searchsorted(firsts)] == kept)
        order = order[(differs & ~is_repeat)[order]]
        order = order[np.argsort(kept[order], kind="stable")]
        bounds = np.flatnonzero(np.diff(kept[order], prepend=-1, append=-1)).tolist()
        record_at, has_reference = record_cache(self._contents.read), self._store.reference
        with stage("Comparing fields", len(order)) as advance:
            for start, stop in pairwise(bounds):
                head, common = int(kept[order[start]]), bool(is_common[order[start]])
                cluster = Witnesses([head], [head])
                for row in rows[order[start:stop]].tolist():
                    record = record_at(row)
                    witness = cluster.objector(record, record_at, judge, is_common=common)
                    if witness is not None:
                        yield witness, row
                        break
                    if has_reference is None:
                        cluster.add(row, record_at)
                advance(stop - start)

    def _relink(
        self,
        copies: Copies,
        rows: Array,
        groups: Array,
        stored: StoredContents,
        work: Work[Relinked],
    ) -> Iterator[Links]:
        """Yield the links of the groups that some ascending rows form, one job after another."""
        store, finder, constraints = self._store, self._search.finder, self._search.constraints
        order = copies.order.of(rows)
        order = order[np.argsort(groups[order], kind="stable")]
        rows, starts = rows[order], np.flatnonzero(np.diff(groups[order], prepend=-1, append=-1))
        documents = copies.first[rows]
        sizes = np.empty(len(rows), np.int64)
        sizes[np.argsort(documents)] = store.sizes()[np.sort(documents)] + finder.vector_weight
        weights = sizes * (documents == rows) + stored.of(rows)[:, 1]
        offsets, sets = offsets_from_sizes(weights)[starts], None
        if constraints and len(rows):
            everyone = np.arange(store.count)
            sets = constraints.join(everyone, copies.order.of(everyone))

        def job_of(some: slice) -> Job:
            bounds = starts[some.start : some.stop + 1]
            own = rows[bounds[0] : bounds[-1]]
            weight = int(offsets[some.stop] - offsets[some.start])
            purpose = f"to compare the fields of {len(own):,} records whose texts match"
            store.workspace.expect(weight + _BYTES_PER_RECORD * int(np.diff(bounds).max()), purpose)
            contents = list(map(stored.read, own.tolist()))
            records = JobRecords(contents, bounds - bounds[0], sets and sets.among(own))
            distinct, visits = np.unique(copies.first[own], return_inverse=True)
            return Job(distinct, own, visits, copies.references, weight, records=records)

        slices, crowded = slices_by_weight(offsets, JOB_BYTES) if len(rows) else [], 0
        at_once = max(_JOBS_AT_ONCE, store.workspace.share // (4 * JOB_BYTES))
        with stage("Linking by fields", len(slices)) as advance:
            for start in range(0, len(slices), at_once):
                jobs = list(map(job_of, slices[start : start + at_once]))
                for links, its_crowded in finder.verify(work, jobs):
                    yield links
                    crowded += its_crowded
                    advance(1)
        if crowded:
            warn(
                f"{crowded:,} kept rows have a text like that of over {MAX_RIVALS} others. Each "
                "was compared only with those that share an uncommon value with it, so a few "
                "duplicates may be left."
            )

    def summary(self, count: int, example: Held | None) -> dict[str, Any]:
        """Return the summary's entries, given how much was held back."""
        shown = None
        if count and example:
            field, *values = example.conflict
            other_value, value = excerpts(*values)
            shown = {
                "id": self._store.json_id(example.second),
                "other": self._store.json_id(example.first),
                "field": field,
                "value": value,
                "other_value": other_value,
                "options": dict(IGNORE_CONFLICTS),
            }
        return {"conflicts": "check", "held_back": count, "held_back_example": shown}


def content_readers(run: Run, corpora: Sequence[Corpus]) -> list[ContentReader | None]:
    """Return the reader of each input's content, for some of a run's corpora."""
    reader = partial(reader_of, method=run.spec.method, conflicts=run.options.conflicts)
    return readers_of([shard for corpus in corpora for shard in corpus.whole_shards()], reader)


def reader_of(
    shard: Shard, method: Method, conflicts: str | None, first: Records | None = None
) -> ContentReader | None:
    """Return the reader of an input's content. By default a whole document has none.

    A method that is made to match other wordings judges by itself the fields that it reads.
    """
    is_asked, selection = conflicts == "check", shard.selection
    if not (is_asked or selection.is_partial):
        return None
    reader = ContentReader.of(shard, first)
    if len(selection.texts) == 1 and not reader.in_chat:
        judges_text = method.is_jaccard and bool(is_asked or reader.columns)
    else:
        judges_text = is_asked or not selection.field_names
    return replace(reader, judges_text=judges_text)
