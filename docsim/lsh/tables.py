"""Multi-probe hash tables and LSH forests. Both store their buckets as runs in sorted arrays."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from docsim.core.arrays import Array, expand_ranges
from docsim.errors import UsageError, require_count
from docsim.lsh.banding import Bands
from docsim.lsh.family import Family, Perturbations, can_probe, hash_bits, in_blocks, pack_bits

MAX_PROBES = 1024
_MAX_CHANGES = 11

DEPTH = 64
# The bits of a key that lie below each depth, from the root down.
_BELOW = np.array([(1 << DEPTH - depth) - 1 for depth in range(DEPTH + 1)], np.uint64)


class SortedKeys(NamedTuple):
    """Hash tables as sorted arrays: each table's uint64 keys in order, and the item of each.

    Both have shape (tables, items). The field names are saved in indexes.
    """

    keys: Array
    owners: Array

    @staticmethod
    def build(keys: Array) -> "SortedKeys":
        """Sort keys of shape (items, tables). `keys` itself may be overwritten."""
        ordered = np.ascontiguousarray(keys.T)
        owners = np.empty(ordered.shape, np.uint32)
        for table, unordered in enumerate(ordered):
            owners[table] = np.argsort(unordered)
            unordered.sort()
        return SortedKeys(ordered, owners)

    def runs(self, least: Array, greatest: Array) -> tuple[Array, Array]:
        """Find the keys between inclusive bounds, and return starts in `owners.flat` and sizes.

        The bounds, and both results, have shape (tables, runs).
        """
        starts, stops = np.empty(least.shape, np.int64), np.empty(least.shape, np.int64)
        for table, keys in enumerate(self.keys):
            starts[table] = keys.searchsorted(least[table], "left")
            stops[table] = keys.searchsorted(greatest[table], "right")
        return starts + np.arange(len(starts))[:, None] * self.keys.shape[1], stops - starts

    def union(self, starts: Array, sizes: Array) -> Array:
        """Return the distinct items of the given runs, ascending."""
        items = self.owners.take(expand_ranges(starts.ravel(), sizes.ravel()))
        items.sort()
        first = np.ones(len(items), bool)
        np.not_equal(items[1:], items[:-1], out=first[1:])
        return np.asarray(items[first], np.int64)


class HashTables:
    """LSH tables, one a band. Items that agree on all of a band's hashes share a bucket.

    >>> from docsim.lsh import MinHash
    >>> sets = [range(0, 100), range(500, 600), range(5, 105)]
    >>> HashTables(MinHash(64), sets, bands=Bands(4, 16)).candidates([range(2, 102)])
    [array([0, 2])]
    """

    def __init__(self, family: Family, items: Any, *, bands: Bands) -> None:
        if not isinstance(bands, Bands):
            raise UsageError(f"bands must be a Bands(rows, bands); got {bands!r}.")
        if family.hashes < bands.hashes:
            raise UsageError(
                f"{bands} needs {bands.hashes} hashes; the family has {family.hashes}."
            )
        self._tables = Tables.build(family, bands, items)

    def candidates(self, queries: Any, *, probes: int = 1) -> list[Array]:
        """Return, for each query, the ascending positions of the items in its buckets.

        With `probes` above 1, each table also gives the buckets that the query came closest to
        falling into, which does the work of more tables. Hyperplanes, `PStable` and `Unary` can
        tell which those are.
        """
        if require_count("probes", probes) > MAX_PROBES:
            raise UsageError(f"probes must be at most {MAX_PROBES}; got {probes}.")
        if probes > 1 and not can_probe(self._tables.family):
            raise UsageError(
                f"{type(self._tables.family).__name__} has no neighbouring buckets, so probes "
                "must be 1. Use more bands instead."
            )
        return self._tables.candidates(queries, probes)


class Tables(NamedTuple):
    """The contents of `HashTables`, without its checks and in a form that can be saved."""

    family: Any
    bands: Bands
    buckets: SortedKeys

    @staticmethod
    def build(family: Family, bands: Bands, items: Any, threads: int | None = 1) -> "Tables":
        keys = in_blocks(partial(_keys, family, bands), items, family.hashes, threads)
        return Tables(family, bands, SortedKeys.build(keys))

    def candidates(self, queries: Any, probes: int = 1) -> list[Array]:
        if probes == 1:
            keys = iter(_keys(self.family, self.bands, queries)[:, :, None])
        else:
            misses = zip(*self.family._perturbations(queries), strict=True)
            keys = (self._probe_keys(Perturbations(*query), probes) for query in misses)
        return [self.buckets.union(*self.buckets.runs(wanted, wanted)) for wanted in keys]

    def _probe_keys(self, query: Perturbations, probes: int) -> Array:
        """Return the keys of each table's likeliest buckets, with shape (tables, probes)."""
        rows, tables = self.bands.rows, self.bands.bands
        codes, runners_up, costs = (part[: rows * tables].reshape(tables, rows) for part in query)
        # Try every subset of the most doubtful hashes; a subset costs the sum of squares.
        subsets = _subsets(min(rows, _MAX_CHANGES, int(probes).bit_length() + 2))
        table = np.arange(tables)[:, None]
        doubtful = np.argsort(costs, axis=1, kind="stable")[:, : subsets.shape[1]]
        totals = np.zeros((tables, 1))
        for cost in np.square(costs[table, doubtful], dtype=float).T:
            totals = np.concatenate([totals, totals + cost[:, None]], axis=1)
        # The subset's number in the last bits settles ties, which a fast sort would leave open.
        ranks = np.sort(totals.view(np.int64) & -len(subsets) | np.arange(len(subsets)), axis=1)
        chosen = subsets[ranks[:, :probes] % len(subsets)]
        changed = np.zeros((tables, chosen.shape[1], rows), bool)
        changed[table, :, doubtful] = chosen.transpose(0, 2, 1)
        variants = np.where(changed, runners_up[:, None], codes[:, None])
        return self.bands.keys(variants.transpose(1, 0, 2).reshape(-1, tables * rows)).T


def _keys(family: Family, bands: Bands, items: Any) -> Array:
    codes = np.asarray(family.hash(items))
    # An int64 view gives the same keys, and saves compiling the kernel for uint64.
    return bands.keys(codes.view(np.int64) if codes.dtype == np.uint64 else codes)


@cache
def _subsets(size: int) -> Array:
    """Return all subsets of `size` elements as boolean rows. Row `i` holds the bits of `i`."""
    return np.asarray(np.arange(1 << size)[:, None] >> np.arange(size) & 1, bool)


class Forest:
    """An LSH forest: a prefix tree for every 64 of a family's hashes, so no band length to set.

    >>> from docsim.lsh import Hyperplane
    >>> forest = Forest(Hyperplane(512), [[1, 0], [0, 1], [1, 0.1], [-1, 0]])
    >>> forest.candidates([[1, 0.05]], 2)
    [array([0, 2])]
    """

    def __init__(self, family: Family, items: Any) -> None:
        if family.hashes % DEPTH:
            raise UsageError(
                f"A forest needs {DEPTH} hashes a tree, so a multiple of {DEPTH}; "
                f"the family has {family.hashes}."
            )
        self._family = family
        self._trees = SortedKeys.build(paths_of(family, items))

    def candidates(self, queries: Any, count: int) -> list[Array]:
        """Return, for each query, the ascending positions of at least `count` items, or of all.

        These items share the longest prefix with the query in any tree.
        """
        count = require_count("count", count)
        return longest_prefixes(self._trees, paths_of(self._family, queries), count)


def paths_of(family: Family, items: Any, threads: int | None = 1) -> Array:
    """Return each item's path through each tree, as uint64 of shape (items, trees)."""
    return in_blocks(
        lambda block: pack_bits(hash_bits(family, block)), items, family.hashes, threads
    )


def longest_prefixes(trees: SortedKeys, paths: Array, count: int) -> list[Array]:
    """Return, for each query, at least `count` items (or all) with the longest shared prefixes."""
    count, found = min(count, trees.keys.shape[1]), []
    for starts, sizes in _branches(trees, paths):
        depth = np.count_nonzero(sizes.sum(axis=0) >= count) - 1
        # Trees overlap, so their sizes overstate the union.
        while len(items := trees.union(starts[:, depth], sizes[:, depth])) < count:
            depth = np.count_nonzero(sizes.sum(axis=0) > sizes[:, depth].sum()) - 1
        found.append(items)
    return found


def prefixes_of_depth(trees: SortedKeys, paths: Array, depth: int) -> list[Array]:
    """Return, for each query, the items that share a prefix of `depth` bits in any tree."""
    branches = _branches(trees, paths)
    return [trees.union(starts[:, depth], sizes[:, depth]) for starts, sizes in branches]


def _branches(trees: SortedKeys, paths: Array) -> Iterator[tuple[Array, Array]]:
    """Yield each query's runs of matching keys, as starts and sizes of shape (trees, depths)."""
    for query in paths[:, :, None]:
        yield trees.runs(query & ~_BELOW, query | _BELOW)
