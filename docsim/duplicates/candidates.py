"""From rows to jobs: the order in which rows are visited, their copies, and the packing of groups.

The keep rule orders the rows, and identical ones collapse into one document. A pair finder splits
the documents into groups, such that no match crosses two. The groups are then packed into jobs
that need nothing from each other. Rows are numbered through the reference and then the input.
"""

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from docsim.cluster.decisions import cell_text
from docsim.cluster.linkage import UNCONSTRAINED, ConstrainedSets
from docsim.core.arrays import Array, offsets_from_sizes, slices_by_weight
from docsim.core.grouping import components, first_copies
from docsim.core.monitor import warn
from docsim.errors import UsageError
from docsim.execution.workspace import RowArray, numbered, partition_count, windows
from docsim.io import as_numbers
from docsim.io.arrow import python_values
from docsim.io.columns.fields import CITATION_ABSTRACT, listed

_BY_POSITION, _BY_LENGTH = ("first", "last"), ("longest", "shortest")
JOB_BYTES = 1 << 21
_BYTES_PER_DOCUMENT = 200  # the memory of its keys and lists, in bytes of text
_BYTES_PER_COLLAPSED_ROW = 120
_ROWS_PACKED_AT_ONCE = 1 << 20


class Preference(NamedTuple):
    """One rule, such as `longest`, `max:date` or `order:source=wiki,web`."""

    name: str
    column: str | None = None
    values: tuple[str, ...] = ()  # of `order`, the best first

    @staticmethod
    def parse(rule: object) -> "Preference":
        name, _, column = str(rule).partition(":")
        if rule in (*_BY_POSITION, *_BY_LENGTH) or (name in ("max", "min") and column):
            return Preference(name, column or None)
        column, _, values = column.partition("=")
        if name == "order" and column and values:
            with suppress(csv.Error):
                (cells,) = csv.reader([values], skipinitialspace=True)
                return Preference(name, column, tuple(dict.fromkeys(map(cell_text, cells))))
        raise UsageError(
            "keep must be first, last, longest, shortest, max:COL, min:COL or order:COL=a,b,c; "
            f"got {rule!r}."
        )

    def costs(self, texts: pa.Array, columns: Mapping[str, pa.Array]) -> Array:
        """Return a complex128 number for each row: lower is better, and NaN is missing."""
        if self.column is None:
            scores = _lengths(texts, columns.get(CITATION_ABSTRACT))
        elif self.values:
            ranks = {value: rank for rank, value in enumerate(self.values)}
            cells = map(cell_text, python_values(columns[self.column]))
            scores = np.array([ranks.get(cell, np.nan) for cell in cells])
        else:
            scores = _exact_numbers(columns[self.column], self.column)
        return (-scores if self.name in ("longest", "max") else scores).astype(np.complex128)


@dataclass(frozen=True)
class KeepRule:
    """A chain of rules. Each breaks the ties of those before it, and position breaks the rest."""

    preferences: tuple[Preference, ...] = ()
    prefers_last: bool = False

    @staticmethod
    def parse(option: str | Sequence[str]) -> "KeepRule":
        rules = list(option) if isinstance(option, list | tuple) and option else [option]
        chain = [*map(Preference.parse, rules), Preference("first")]
        end = next(at for at, it in enumerate(chain) if it.name in _BY_POSITION)
        if unused := [rule for rule in rules[end + 1 :] if rule != rules[end]]:
            warn(
                f"`--keep {rules[end]}` leaves no tie for {listed(list(map(str, unused)))} to "
                "break. Give it as the last rule, or leave it out."
            )
        return KeepRule(tuple(chain[:end]), chain[end].name == "last")

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(it.column or CITATION_ABSTRACT for it in self.preferences))

    @property
    def no_scores(self) -> Array:
        """The scores of no rows."""
        return np.empty((0, len(self.preferences)), np.complex128)

    def scores(self, texts: pa.Array, columns: Mapping[str, pa.Array]) -> Array:
        """Return each row's cost under each preference; none if the rule goes by position."""
        costs = [it.costs(texts, columns) for it in self.preferences]
        return np.column_stack(costs) if costs else self.no_scores

    def order(self, scores: Array, rows: int) -> Array:
        """Return the rows, best first. A missing score comes last."""
        order = np.arange(rows)[:: -1 if self.prefers_last else 1]
        for costs in scores.T[::-1]:
            order = order[np.argsort(costs[order], kind="stable")]
        return order

    def warn_of_unused_values(self, scores: RowArray) -> None:
        """Warn of the values of an `order` that no row has, since they may be mistyped."""
        for at, (_, column, values) in enumerate(self.preferences):
            unused = dict(enumerate(values))
            for window in windows(len(scores)) if values else ():
                ranks = scores[window][:, at].real
                unused = {rank: value for rank, value in unused.items() if rank not in ranks}
            if unused and len(scores):
                warn(f"`--keep`: no row has {listed(list(unused.values()))} in {column!r}.")


def _lengths(texts: pa.Array, abstracts: pa.Array | None) -> Array:
    """Return lengths in characters. An abstract counts too, as a citation's copies share a text."""
    import pyarrow.compute

    lengths = as_numbers(pyarrow.compute.utf8_length(texts), "length")
    if abstracts is None or abstracts.null_count == len(abstracts):
        return lengths
    more: Array = np.array([len(cell_text(it)) for it in python_values(abstracts)])
    return lengths + more


def _exact_numbers(values: pa.Array, column: str) -> Array:
    """Return each value as a complex number: its float, and the rounding error of that.

    NumPy orders complex numbers by the one and then the other, so 64-bit ids and nanoseconds that
    share a float still rank exactly.
    """
    if pa.types.is_timestamp(values.type):
        values = values.view(pa.int64())
    numbers = as_numbers(values, column).astype(np.complex128)
    for row in np.flatnonzero(np.abs(numbers) >= 2**53).tolist():
        with suppress(ValueError, OverflowError):  # not a whole number as written
            numbers[row] += 1j * (int(values[row].as_py()) - int(numbers[row].real))
    return numbers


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
