"""Linking records whose texts match, so that no cluster holds two that conflict.

Records are visited in the order of the keep rule, and each joins the best cluster that it has no
conflict with. Thousands of records can share a text, such as the stem of a question, and all pairs
of them would be too many. So in such a crowd a record meets only those that share an uncommon value
with it, or all its short values.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from docsim.cluster.linkage import ConstrainedSets, join_allowed
from docsim.core.edges import MatchGraph
from docsim.duplicates.candidates import Job, JobRecords
from docsim.duplicates.conflicts.records import (
    Judge,
    Record,
    record_cache,
)
from docsim.duplicates.verify.blocks import Block
from docsim.duplicates.verify.sweep import Links
from docsim.io.columns.content import Kind

MAX_RIVALS = 32
"""The most records that one is compared with for having a like text, or for sharing one value."""
_CACHED_RIVALS = 8192


class Relinked(NamedTuple):
    """A job's removals, and how many of its records were kept without meeting all their rivals."""

    links: Links
    crowded: int


@dataclass(eq=False, slots=True)
class Witnesses:
    """A cluster's members, and those that stand for it, each in the fields that the earlier lack.

    Without them, a kept record that lacks a field would take in records that conflict in it.
    """

    members: list[int] = field(default_factory=list)
    witnesses: list[int] = field(default_factory=list)
    _long_texts: Set[str] | None = None

    def long_texts(self, record_at: Callable[[int], Record]) -> Set[str]:
        """Return the fields in which every member has a long text."""
        if self._long_texts is None:
            return record_at(self.members[0]).long_texts
        return self._long_texts

    def add(self, member: int, record_at: Callable[[int], Record]) -> None:
        names = set(record_at(member).fields)
        self._long_texts = self.long_texts(record_at) & record_at(member).long_texts
        for witness in self.witnesses:
            names.difference_update(record_at(witness).fields)
        self.members.append(member)
        if names or not self.witnesses:
            self.witnesses.append(member)

    def objector(
        self,
        record: Record,
        record_at: Callable[[int], Record],
        judge: Judge,
        *,
        is_common: bool,
        skipped: Set[str] = frozenset(),
    ) -> int | None:
        """Return the first witness that a record conflicts with, or None."""
        for witness in self.witnesses:
            theirs = record_at(witness)
            if judge.conflict(theirs, record, is_common=is_common, skipped=skipped):
                return witness
            skipped = skipped | theirs.fields.keys()
        return None


def relink(
    block: Block, job: Job, judge: Judge, linkage: str, graph: MatchGraph | None = None
) -> Relinked:
    """Link a job's records anew. A `graph` replaces the block's own matches, as for `link`."""
    assert job.records is not None
    sweep = _RecordSweep(block, job, job.records, judge, linkage, graph)
    for start, stop in pairwise(job.records.group_offsets.tolist()):
        sweep.link_group(range(start, stop))
    steps = np.flatnonzero(sweep.targets >= 0)
    own, theirs = job.visits[steps], job.visits[sweep.targets[steps]]
    scores = np.ones(len(steps))
    if len(unequal := np.flatnonzero(own != theirs)):
        scores[unequal] = block.score(own[unequal], theirs[unequal])
    return Relinked(Links(job.rows[steps], job.rows[sweep.targets[steps]], scores), sweep.crowded)


class _RecordSweep:
    """The state of `relink`. A step is a position in the job's rows."""

    def __init__(
        self,
        block: Block,
        job: Job,
        records: JobRecords,
        judge: Judge,
        linkage: str,
        graph: MatchGraph | None,
    ) -> None:
        source = block.source()
        self._block, self._job, self._judge = block, job, judge
        self._graph = source.graph if graph is None and source.is_known else graph
        self._record_at = record_cache(records.contents.__getitem__, _CACHED_RIVALS)
        self._sets = records.sets and records.sets.copy()
        self._leaders = records.sets.parents if records.sets else np.arange(len(job.rows))
        self._follows_chains = linkage != "direct" and job.references is None
        self._allows_drift = linkage == "connected"
        self._clusters: dict[int, Witnesses] = {}
        self._is_common = False
        self.targets = np.full(len(job.rows), -1)
        self.crowded = 0

    def link_group(self, steps: range) -> None:
        """Cluster the records of one group, and set their targets."""
        references, self._clusters = self._job.references, {}
        self._is_common, is_crowd = len(steps) > self._judge.max_sharers, len(steps) > MAX_RIVALS
        lists: dict[int, list[int]] = defaultdict(list)
        for step in steps:
            keys = self._keys(step) if is_crowd else [0]
            is_reference = references is not None and self._job.rows[step] < references
            leader = int(self._leaders[step])
            if leader != step and not is_reference and leader in self._clusters:
                self._join(step, leader)  # a key or a decision says so
            elif not is_reference:
                self._join_best(step, _rivals(lists.get(key, ()) for key in keys))
            is_kept = self.targets[step] < 0 and step not in self._clusters
            self.crowded += is_kept and not is_reference and len(lists[keys[0]]) > MAX_RIVALS
            if is_kept and (is_reference or references is None):
                self._clusters[step] = Witnesses([step], [step])
            if step in self._clusters and (is_kept or self._follows_chains):
                for key in keys:
                    lists[key].append(step)
        for step, cluster in self._clusters.items():
            if cluster.members[0] != step:
                self.targets[step] = cluster.members[0]

    def _keys(self, step: int) -> list[int]:
        """Return the keys of the lists that a record is in. The first list is the whole group's."""
        record = self._record_at(step)
        fields = sorted(record.fields.items())
        values = [hash((name, value.key)) for name, (_, _, value) in fields]
        short = [
            key
            for key, (_, (_, kind, value)) in zip(values, fields, strict=True)
            if value.is_short and kind != Kind.BODY
        ]
        return [0, *{*values, hash(tuple(values)), hash(tuple(short)), hash(record.identifier)}]

    def _join_best(self, step: int, rivals: Sequence[int]) -> None:
        """Join a record to its most similar rival, and under chains to all that it can."""
        record, options = self._record_at(step), []
        for rival in rivals:
            theirs = self._record_at(rival)
            if not self._judge.conflict(theirs, record, is_common=self._is_common):
                is_identified = record.is_identified_with(theirs)
                if (score := self._similarity(step, rival)) or is_identified:
                    options.append((-score, self._job.rows[rival], rival))
        for _, _, rival in sorted(options):
            if self._may_join(step, rival) and (not self._sets or _join(self._sets, step, rival)):
                self._join(step, rival)
                if not self._follows_chains:
                    return

    def _may_join(self, step: int, rival: int) -> bool:
        theirs, record_at = self._clusters[rival], self._record_at
        if step not in self._clusters and theirs.witnesses == [rival]:
            return True
        own = self._clusters.get(step) or Witnesses([step], [step])
        skipped: Set[str] = frozenset()
        if self._allows_drift:  # a long text may drift along a chain, if every link has compared it
            skipped = own.long_texts(record_at) & theirs.long_texts(record_at)
        return own is not theirs and not any(
            theirs.objector(it, record_at, self._judge, is_common=self._is_common, skipped=skipped)
            is not None
            for it in map(record_at, own.witnesses)
        )

    def _join(self, step: int, rival: int) -> None:
        if self._job.references is not None:  # a reference takes in no fields
            self.targets[step] = rival
            return
        own, theirs = self._clusters.get(step, Witnesses([step])), self._clusters[rival]
        earlier, later = sorted((own, theirs), key=lambda cluster: cluster.members[0])
        for member in later.members:
            earlier.add(member, self._record_at)
            self._clusters[member] = earlier

    def _similarity(self, step: int, rival: int) -> float:
        """Return the similarity of two records' texts if they match, and else 0."""
        own, theirs = self._job.visits[[step, rival]]
        if own == theirs:
            return 1.0
        if self._graph is None:
            score = float(self._block.score(np.array([own]), np.array([theirs]))[0])
            return score if score >= self._block.threshold else 0.0
        edges = slice(*self._graph.offsets[own : own + 2])
        return float(self._graph.scores[edges][self._graph.neighbors[edges] == theirs].sum())


def _rivals(lists: Iterable[Sequence[int]]) -> list[int]:
    """Return the steps in some lists, but only the ends of a list that is too long."""
    some = (steps if len(steps) <= MAX_RIVALS else (steps[0], steps[-1]) for steps in lists)
    return sorted({step for steps in some for step in steps})


def _join(sets: ConstrainedSets, first: int, second: int) -> bool:
    """Merge two nodes' sets if keys and decisions allow it, and return whether they do."""
    join_allowed(sets, np.array([[first, second]]))
    while (sets.parents[first], sets.parents[second]) != (first, second):
        first, second = sets.parents[first], sets.parents[second]
    return first == second
