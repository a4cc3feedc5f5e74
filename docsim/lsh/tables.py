"""Hash tables with multi-probe search."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from docsim.core.arrays import Array
from docsim.errors import UsageError, require_count
from docsim.lsh.banding import Bands
from docsim.lsh.family import Family, Perturbations, can_probe, in_blocks
from docsim.lsh.sorted_keys import SortedKeys

MAX_PROBES = 1024
_MAX_CHANGES = 11


class HashTables:
    """One table a band. Items that agree on all of a band's hashes share a bucket.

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
        """For each query, the ascending positions of the items in its buckets.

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
        """The keys of each table's likeliest buckets, as (tables, probes)."""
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
    # The same keys as from uint64, for which the kernel would be compiled once more.
    return bands.keys(codes.view(np.int64) if codes.dtype == np.uint64 else codes)


@cache
def _subsets(size: int) -> Array:
    """Row `i` marks the members of subset `i`."""
    return np.asarray(np.arange(1 << size)[:, None] >> np.arange(size) & 1, bool)
