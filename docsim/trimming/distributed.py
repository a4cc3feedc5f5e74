"""Trimming on Dask. Workers read, hash, exchange windows and place the cuts."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes
from docsim.core.monitor import WarningCollector, muted, watching
from docsim.duplicates.backends.dask.backend import split_evenly, warn_once_each
from docsim.duplicates.backends.dask.cluster import Cluster
from docsim.execution.context import Inputs
from docsim.io import Corpus, Shard, join_ids, warn_of_repeated_ids
from docsim.io.shards import SkippedRow
from docsim.trimming.cuts import Findings, find_cuts, join_cuts
from docsim.trimming.repeats import (
    PARTITIONS,
    ROW_SHIFT,
    PairsInParts,
    RepeatRule,
    Unit,
    UnitCounts,
    find_repeats,
    join_pairs,
)

_WINDOWS_PER_TASK = 16_000_000


class ShardFacts(NamedTuple):
    """What the client learns of a shard."""

    rows: int
    tally: UnitCounts
    ids: list[pa.Array | None]
    skipped: int
    bad_rows: list[SkippedRow]
    warnings: list[str]


class HashedShard(NamedTuple):
    """It stays on its worker. The rows of its places count from the shard's first."""

    facts: ShardFacts
    windows: list[PairsInParts]


def find_on_dask(inputs: Inputs, unit: Unit, min_count: int, cluster: Cluster) -> Findings:
    """The stages of `find_on_threads`. Nothing is scattered, so a lost result can be redone."""
    submit = cluster.submit
    theirs = split_evenly(inputs.reference, cluster) if inputs.reference else []
    shards = theirs + split_evenly(inputs.corpus, cluster)
    hashed = [submit(_hash_shard, shard, unit) for shard in shards]
    facts = cluster.gather("Hashing", [submit(attrgetter("facts"), it) for it in hashed])
    reference_ids = _ids(inputs.reference, facts[: len(theirs)]) if inputs.reference else None
    ids = _ids(inputs.corpus, facts[len(theirs) :])

    starts = offsets_from_sizes(np.array([it.rows for it in facts]))
    rule = RepeatRule(unit.width, min_count, None if reference_ids is None else len(reference_ids))
    tasks = max(cluster.threads, 1 + sum(it.tally.units for it in facts) // _WINDOWS_PER_TASK)
    repeats = []
    for parts in np.array_split(np.arange(PARTITIONS), min(tasks, PARTITIONS)):
        # Picked out by a task of its own, so that only these partitions of a shard travel.
        picked = [submit(_pick, it, parts, row) for it, row in zip(hashed, starts, strict=False)]
        repeats.append(submit(_search, picked, rule, starts))
    cuts = [
        submit(_cut_shard, shards[at], int(starts[at]), unit, _of_shard(cluster, repeats, at))
        for at in range(len(theirs), len(shards))
    ]
    del hashed, picked, repeats  # so that workers drop each as soon as it has served
    try:
        found = join_cuts(cluster.gather("Cutting", cuts))
    finally:  # the texts were read again: a change explains an error, and spoils a success
        inputs.corpus.require_unchanged()
    tallies = [it.tally for it in facts]
    own, others = UnitCounts.total(tallies[len(theirs) :]), UnitCounts.total(tallies[: len(theirs)])
    return Findings(found, ids, reference_ids, own, others, sum(it.skipped for it in facts))


def _ids(corpus: Corpus, facts: Sequence[ShardFacts]) -> pa.Array:
    """One corpus's ids. What its workers had to report is passed on."""
    rows = sum(it.rows for it in facts)
    warn_once_each(it.warnings for it in facts)
    corpus.skips.add([row for it in facts for row in it.bad_rows])
    corpus.skips.finish(sum(it.skipped for it in facts), has_rows=rows > 0)
    ids = join_ids([part for it in facts for part in it.ids], rows)
    warn_of_repeated_ids(ids)
    return ids


def _of_shard(cluster: Cluster, repeats: Sequence[Any], number: int) -> list[Any]:
    return [cluster.submit(_part_of_all, blocks, number) for blocks in repeats]


def _hash_shard(shard: Shard, unit: Unit) -> HashedShard:
    windows, ids, tallies, rows = [], [], [], 0
    with watching(collector := WarningCollector()):
        for batch in shard.batches():
            found, tally = unit.windows(batch.texts, rows)
            windows.append(found)
            ids.append(batch.ids)
            tallies.append(tally)
            rows += len(batch)
    total = UnitCounts.total(tallies)
    facts = ShardFacts(rows, total, ids, shard.skipped, shard.bad_rows, collector.warnings)
    return HashedShard(facts, windows)


def _part_of_all(blocks: Sequence[PairsInParts], part: int) -> Array:
    return join_pairs(pairs[offsets[part] : offsets[part + 1]] for pairs, offsets in blocks)


def _pick(shard: HashedShard, parts: Array, first_row: int) -> list[Array]:
    """A shard's windows in each of some partitions, with their places in the whole run."""
    shift = np.array([0, first_row << ROW_SHIFT])
    return [_part_of_all(shard.windows, part) + shift for part in parts]


def _search(picked: Sequence[list[Array]], rule: RepeatRule, starts: Array) -> list[PairsInParts]:
    return [find_repeats(join_pairs(part), rule, starts) for part in zip(*picked, strict=True)]


def _cut_shard(shard: Shard, row: int, unit: Unit, parts: Sequence[Array]) -> Array:
    repeats, cuts = join_pairs(parts), []
    repeats = repeats[np.argsort(repeats[:, 0], kind="stable")]
    rows = repeats[:, 0] >> ROW_SHIFT
    with muted():
        for batch in shard.batches() if len(repeats) else ():
            first, stop = np.searchsorted(rows, [row, row + len(batch)])
            cuts.append(find_cuts(batch.texts, row, repeats[first:stop], unit))
            row += len(batch)
    return join_cuts(cuts)
