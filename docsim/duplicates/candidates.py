"""From rows to jobs: the order in which rows are visited, their copies, and the packing of groups.

The keep rule orders the rows, and identical ones collapse into one document. A pair finder splits
the documents into groups, such that no match crosses two. The groups are then packed into jobs
that need nothing from each other. Rows are numbered through the reference and then the input.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from docsim.cluster.linkage import UNCONSTRAINED, ConstrainedSets
from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.grouping import components, first_copies
from docsim.duplicates.keep import KeepRule
from docsim.execution.workspace import RowArray, numbered, partition_count, windows

JOB_BYTES = 1 << 21
_BYTES_PER_DOCUMENT = 200  # the memory of its keys and lists, in bytes of text
_BYTES_PER_COLLAPSED_ROW = 120
_ROWS_PACKED_AT_ONCE = 1 << 20


class VisitOrder(NamedTuple):
    """The order in which rows are visited: the reference's first, and then by the keep rule."""

    keep: KeepRule
    scores: RowArray  # of the input
    references: int

    def of(self, rows: Array) -> Array:
        """Return the permutation that puts some ascending rows in visiting order."""
        before = int(np.searchsorted(rows, self.references))
        own = rows[before:] - self.references
        scores = self.scores[own] if len(self.scores) else self.keep.no_scores
        return np.append(np.arange(before), before + self.keep.order(scores, len(own)))


class Copies(NamedTuple):
    """Which rows are identical, and which of each set is visited first."""

    first: Array  # each row's first-visited copy
    order: VisitOrder
    is_distinct: Array  # whether a row is its own first copy, and not blank
    references: int | None  # rows below this are the reference's
    sets: ConstrainedSets = UNCONSTRAINED  # of all rows; copies are in one set, or all alone


def collapse_copies(
    fingerprints: RowArray, order: VisitOrder, references: int | None, memory: int
) -> Copies:
    """Find the copies, in as many partitions by fingerprint as `memory` requires."""
    size = len(fingerprints)
    first, is_distinct = np.arange(size), np.zeros(size, bool)
    count = partition_count(size * _BYTES_PER_COLLAPSED_ROW, memory)
    for partition in range(count):
        rows, prints = _partition(fingerprints, partition, count)
        places = first_copies(prints, order.of(rows))
        first[rows], is_distinct[rows] = rows[places], places == np.arange(len(rows))
    return Copies(first, order, is_distinct, references)


def _partition(fingerprints: RowArray, partition: int, count: int) -> tuple[Array, Array]:
    """Return the rows of one partition, blank ones aside, and their fingerprints."""
    rows, prints = [np.empty(0, np.int64)], [fingerprints[:0]]
    for window in windows(len(fingerprints)):
        own = fingerprints[window]
        places = np.flatnonzero(~is_blank(own) & in_partition(own[:, 1] >> 32, partition, count))
        rows.append(window.start + places)
        prints.append(own.take(places, axis=0))
    return np.concatenate(rows), np.concatenate(prints)


def in_partition(keys: Array, partition: int, count: int) -> Array:
    """Return a mask of the 32-bit keys in range number `partition` of `count` equal ones."""
    low, high = (number * 2**32 // count for number in (partition, partition + 1))
    inside: Array = (keys >= low) & (keys <= high - 1)
    return inside


def is_blank(fingerprints: RowArray) -> Array:
    """Return a mask of the blank rows, whose fingerprints are zero."""
    blank = np.empty(len(fingerprints), bool)
    for window in windows(len(blank)):
        own = fingerprints[window]
        blank[window] = (own[:, 0] | own[:, 1]) == 0
    return blank


class JobRecords(NamedTuple):
    """The content of a job's rows, for a check of conflicts."""

    contents: list[bytes]  # packed, for each of the job's rows
    group_offsets: Array  # where each group starts among the rows, and the last one ends
    sets: ConstrainedSets | None  # of its rows


class Job(NamedTuple):
    """A unit of verification: the rows of some whole groups."""

    documents: Array  # the first-visited row of each distinct document, ascending
    rows: Array  # every row that is one of these documents, in visiting order
    visits: Array  # for each of `rows`, its index in `documents`
    references: int | None  # rows below this are the reference's
    weight: int  # roughly its bytes of text
    sets: ConstrainedSets | None = None  # of its documents
    records: JobRecords | None = None


def pack_jobs(groups: Array, copies: Copies, sizes: RowArray, extra: int) -> list[Job]:
    """Pack every group of two or more distinct documents into jobs.

    `groups` holds each distinct document's group by row, and `sizes` each row's bytes of text.
    Each document weighs `extra` besides. With a reference, a group that lacks a side needs no job.
    """
    groups = groups if copies.sets is UNCONSTRAINED else _apply_constraints(groups, copies.sets)
    is_wanted = _wanted_groups(groups, copies)
    found = (
        it.start + np.flatnonzero(is_wanted[groups[copies.first[it]]])
        for it in windows(len(groups))
    )
    rows = np.concatenate([np.empty(0, np.int64), *found])
    group_of = groups[copies.first[rows]]
    count = partition_count(len(rows), _ROWS_PACKED_AT_ONCE)
    parts = (np.flatnonzero(group_of % count == part) for part in range(count))
    return [job for own in parts for job in _pack(rows[own], group_of[own], copies, sizes, extra)]


def _apply_constraints(groups: Array, sets: ConstrainedSets) -> Array:
    """Split groups by block, and join those that share a constrained set."""
    rows = np.arange(len(groups))
    codes = sets.blocks * len(groups) + groups
    _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
    links = (np.column_stack([rows, heads]) for heads in (firsts[places], sets.parents))
    return components(len(groups), links)


def _wanted_groups(groups: Array, copies: Copies) -> Array:
    """Return a mask of the groups that need a job, indexed by each group's lowest row."""
    is_wanted = np.zeros(len(groups), bool)
    for window in windows(len(groups)):
        rows, own = numbered(window), groups[window]
        is_wanted[own[(own != rows) & (copies.first[window] == rows)]] = True
    if copies.references is not None:
        has_input = np.zeros(len(groups), bool)
        for window in windows(len(groups), copies.references):
            has_input[groups[copies.first[window]]] = True
        is_wanted &= has_input
        is_wanted[copies.references :] = False
    return is_wanted


def _pack(rows: Array, groups: Array, copies: Copies, sizes: RowArray, extra: int) -> Iterator[Job]:
    """Yield the jobs for the ascending rows of some whole groups."""
    copy_of, order, _, references, sets = copies
    weights = np.where(copy_of[rows] == rows, sizes[rows] + _BYTES_PER_DOCUMENT + extra, 0)
    places = order.of(rows)
    places = places[np.argsort(groups[places], kind="stable")]
    rows, starts = rows[places], np.flatnonzero(np.diff(groups[places], prepend=-1, append=-1))
    group_offsets = offsets_from_sizes(weights[places])[starts]
    for packed in slices_by_weight(group_offsets, JOB_BYTES) if len(rows) else []:
        own = rows[starts[packed.start] : starts[packed.stop]]
        documents = np.sort(own[copy_of[own] == own])
        weight = int(group_offsets[packed.stop] - group_offsets[packed.start])
        visits = np.searchsorted(documents, copy_of[own])
        its_sets = None if sets is UNCONSTRAINED else sets.among(documents)
        yield Job(documents, own, visits, references, weight, its_sets)


def jobs_of_pairs(pairs: Array, sizes: RowArray) -> list[Job]:
    """Return jobs that visit the two rows of each pair in turn."""
    weights = sizes[pairs.ravel()].reshape(-1, 2) + _BYTES_PER_DOCUMENT
    offsets, jobs = offsets_from_sizes(weights.sum(axis=1)), []
    for some in slices_by_weight(offsets, JOB_BYTES):
        documents, visits = np.unique(rows := pairs[some].ravel(), return_inverse=True)
        weight = int(offsets[some.stop] - offsets[some.start])
        jobs.append(Job(documents, rows, visits, None, weight))
    return jobs
