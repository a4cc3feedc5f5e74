"""Each row's verdict as columns for the user's own records.

Only rows that are removed or have a duplicate are stored. The columns are made slice by slice.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, strings_from_list
from docsim.io import take
from docsim.io.arrow import number_array

COLUMNS = tuple(
    f"docsim_{name}"
    for name in ("kept", "cluster", "cluster_size", "duplicate_of", "similarity", "file")
)


class Clusters(NamedTuple):
    """The clusters of a run's rows, numbered in order of appearance. An unlisted row is alone."""

    rows: Array  # ascending
    numbers: Array
    sizes: Array
    followers: Array  # before each of `rows`, and after the last: the rows that start no cluster

    @staticmethod
    def of(duplicate_of: Array, first_own: int | None) -> "Clusters":
        """Group the rows. Targets count the rows themselves from `first_own` on, if ever."""
        rows = np.flatnonzero(duplicate_of >= 0)
        heads = duplicate_of[rows]
        if first_own is not None:
            own = np.unique(heads[heads >= first_own])
            order = np.argsort(rows := np.concatenate([rows, own - first_own]))
            rows, heads = rows[order], np.concatenate([heads, own])[order]
        _, firsts, places, sizes = np.unique(
            heads, return_index=True, return_inverse=True, return_counts=True
        )
        followers = offsets_from_sizes(firsts[places] != np.arange(len(rows)))
        return Clusters(rows, (rows - followers[:-1])[firsts[places]], sizes[places], followers)

    def span(self, start: int, stop: int) -> slice:
        """Return the entries of the rows from `start` to `stop`."""
        return slice(*np.searchsorted(self.rows, [start, stop]).tolist())

    def numbers_of(self, start: int, stop: int) -> Array:
        """Return the cluster of each row from `start` to `stop`."""
        own, numbers = self.span(start, stop), np.arange(start, stop)
        gaps = np.diff(self.rows[own], prepend=start, append=stop)
        numbers -= np.repeat(self.followers[own.start : own.stop + 1], gaps)
        numbers[self.rows[own] - start] = self.numbers[own]
        return numbers


@dataclass(frozen=True)
class Annotations:
    """The `AddedColumns` of `--annotate`, for the rows from `start` on. Workers get it pickled."""

    clusters: Clusters
    target_ids: pa.Array  # for each of the clusters' rows
    similarity: Array  # likewise; NaN for a kept row
    files: pa.Array
    file_ends: Array
    start: int = 0
    column_names: Sequence[str] = COLUMNS

    @staticmethod
    def of(
        clusters: Clusters,
        duplicate_of: Array,
        similarity: Array,
        ids: pa.Array,
        inputs: Sequence[tuple[str, int]],
    ) -> "Annotations":
        """Take what the columns need from a result.

        `ids` are those that `duplicate_of` counts, and `inputs` each input's name and rows.
        """
        files = strings_from_list(name for name, _ in inputs)
        ends = np.cumsum([size for _, size in inputs])
        targets = take(ids, duplicate_of[clusters.rows])
        return Annotations(clusters, targets, similarity[clusters.rows], files, ends)

    @property
    def schema(self) -> pa.Schema:
        return self.slice(0, 0).schema

    def rename_columns(self, names: Sequence[str]) -> Self:
        return replace(self, column_names=names)

    def part(self, offset: int, length: int) -> Self:
        """Return the annotations of some rows, holding no more than those need."""
        start = self.start + offset
        own = self.clusters.span(start, start + length)
        rows, numbers, sizes, followers = self.clusters
        return replace(
            self,
            clusters=Clusters(
                rows[own], numbers[own], sizes[own], followers[own.start : own.stop + 1]
            ),
            target_ids=take(self.target_ids, np.arange(own.start, own.stop)),
            similarity=self.similarity[own],
            start=start,
        )

    def slice(self, offset: int, length: int) -> pa.Table:
        start, stop = self.start + offset, self.start + offset + length
        own, entries = self.clusters.span(start, stop), np.full(length, -1)
        places = self.clusters.rows[own] - start
        sizes, similarity = np.ones(length, np.int64), np.full(length, np.nan)
        sizes[places], similarity[places] = self.clusters.sizes[own], self.similarity[own]
        entries[places], is_kept = np.arange(own.start, own.stop), np.isnan(similarity)
        columns = [
            number_array(is_kept),
            number_array(self.clusters.numbers_of(start, stop)),
            number_array(sizes),
            take(self.target_ids, entries),
            number_array(similarity, ~is_kept),
            take(self.files, np.searchsorted(self.file_ends, np.arange(start, stop), "right")),
        ]
        return pa.Table.from_arrays(columns, list(self.column_names))
