"""Buckets as runs in sorted arrays: what tables and forests both store."""

from typing import NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges


class SortedKeys(NamedTuple):
    """Hash tables as sorted arrays: each table's uint64 keys in order, and the item of each.

    Both have shape (tables, items). The field names are saved in indexes.
    """

    keys: Array
    owners: Array

    @staticmethod
    def build(keys: Array) -> "SortedKeys":
        """From keys of shape (items, tables)."""
        ordered = np.ascontiguousarray(keys.T)
        owners = np.empty(ordered.shape, np.uint32)
        for table, unordered in enumerate(ordered):
            owners[table] = np.argsort(unordered)
            unordered.sort()
        return SortedKeys(ordered, owners)

    def runs(self, least: Array, greatest: Array) -> tuple[Array, Array]:
        """Where the keys between some bounds lie, as starts in `owners.flat` and sizes.

        The bounds, and both results, have shape (tables, runs).
        """
        starts, stops = np.empty(least.shape, np.int64), np.empty(least.shape, np.int64)
        for table, keys in enumerate(self.keys):
            starts[table] = keys.searchsorted(least[table], "left")
            stops[table] = keys.searchsorted(greatest[table], "right")
        return starts + np.arange(len(starts))[:, None] * self.keys.shape[1], stops - starts

    def union(self, starts: Array, sizes: Array) -> Array:
        """The items in some runs, ascending and each once."""
        items = self.owners.take(expand_ranges(starts.ravel(), sizes.ravel()))
        items.sort()
        first = np.ones(len(items), bool)
        np.not_equal(items[1:], items[:-1], out=first[1:])
        return np.asarray(items[first], np.int64)
