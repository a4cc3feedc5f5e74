"""Hash tables with multi-probe search."""

from functools import cache
from typing import Any, Self

import numpy as np

from docsim.errors import UsageError
from docsim.lsh.banding import Bands
from docsim.lsh.family import Family, NearMisses, can_probe, in_blocks
from docsim.lsh.sorted_keys import SortedKeys
from docsim.runtime.arrays import Array
from docsim.runtime.checks import require_count

MOST_PROBES = 1024
_MOST_CHANGES = 11


class HashTables:
    """One table a band. Items that agree on all of a band's hashes share a bucket.

    >>> from docsim.lsh import MinHash
    >>> sets = [range(0, 100), range(500, 600), range(5, 105)]
    >>> HashTables(MinHash(64), sets, bands=Bands(4, 16)).candidates([range(2, 102)])
    [array([0, 2])]
    """

    def __init__(self, family: Family, X: Any, *, bands: Bands, threads: int | None = None) -> None:
        if family.hashes < bands.hashes:
            raise UsageError(
                f"{bands} needs {bands.hashes} hashes; the family has {family.hashes}."
            )
        self._family, self._bands = family, bands
        self._buckets = SortedKeys.build(in_blocks(self._keys, X, family.hashes, threads))

    @classmethod
    def _restore(cls, family: Family, bands: Bands, buckets: SortedKeys) -> Self:
        tables = cls.__new__(cls)
        tables._family, tables._bands, tables._buckets = family, bands, buckets
        return tables

    def candidates(self, queries: Any, *, probes: int = 1) -> list[Array]:
        """For each query, the ascending positions of the items in its buckets.

        With `probes` above 1, each table also gives the buckets that the query came closest to
        falling into, which does the work of more tables. Hyperplanes, `PStable` and `Unary` can
        tell which those are.
        """
        if require_count("probes", probes) > MOST_PROBES:
            raise UsageError(f"probes must be at most {MOST_PROBES}; got {probes}.")
        if probes == 1:
            keys = iter(self._keys(queries)[:, :, None])
        elif can_probe(self._family):
            misses = zip(*self._family._near_misses(queries), strict=True)  # type: ignore[attr-defined]
            keys = (self._probe_keys(NearMisses(*query), probes) for query in misses)
        else:
            raise UsageError(
                f"{type(self._family).__name__} has no neighbouring buckets, so probes must be 1. "
                "Use more bands instead."
            )
        return [self._buckets.union(*self._buckets.runs(wanted, wanted)) for wanted in keys]

    def _keys(self, X: Any) -> Array:
        codes = np.asarray(self._family.hash(X))
        # The same keys as from uint64, for which the kernel would be compiled once more.
        return self._bands.keys(codes.view(np.int64) if codes.dtype == np.uint64 else codes)

    def _probe_keys(self, query: NearMisses, probes: int) -> Array:
        """The keys of each table's likeliest buckets, as (tables, probes)."""
        rows, tables = self._bands.rows, self._bands.bands
        codes, runners_up, costs = (part[: rows * tables].reshape(tables, rows) for part in query)
        # Try every subset of the most doubtful hashes; a subset costs the sum of squares.
        subsets = _subsets(min(rows, _MOST_CHANGES, int(probes).bit_length() + 2))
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
        return self._bands.keys(variants.transpose(1, 0, 2).reshape(-1, tables * rows)).T


@cache
def _subsets(size: int) -> Array:
    """Row `i` marks the members of subset `i`."""
    return np.asarray(np.arange(1 << size)[:, None] >> np.arange(size) & 1, bool)
