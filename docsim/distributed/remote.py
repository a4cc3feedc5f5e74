"""Hashed documents that live on a cluster. The client sees only their inventories."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import getitem, itemgetter
from typing import Any

import dask
import dask.bag
import numpy as np
import pyarrow as pa
from distributed import Client, as_completed

from docsim.distributed import tasks
from docsim.duplicates.components import components
from docsim.duplicates.evidence import Criteria, Evidence
from docsim.duplicates.hashed import Inventory, Outcome
from docsim.duplicates.jobs import Job
from docsim.duplicates.keep import KeepRule
from docsim.io import Shard, join_ids, warn_of_repeated_ids
from docsim.io.shards import MOST_PLACES
from docsim.lsh.digests import JaccardDigester
from docsim.runtime.arrays import Array, offsets_from_sizes, strings_from_pieces
from docsim.runtime.monitor import stage, warn


class Remote:
    """A `Hashed` over Dask futures. Nothing is scattered, so a lost result can be redone."""

    def __init__(
        self,
        client: Client,
        own: Sequence[Shard],
        reference: Sequence[Shard] | None,
        digester: JaccardDigester,
        criteria: Criteria,
        keep: KeepRule,
    ) -> None:
        self._client, self._digester, self._criteria = client, digester, criteria
        self.shingle, self._shards = digester.shingle, [*(reference or []), *own]
        references = len(reference or [])
        rules = [KeepRule()] * references + [keep] * len(own)
        self._digests = [
            self._submit(tasks.digest_shard, shard, digester, rule)
            for shard, rule in zip(self._shards, rules, strict=True)
        ]
        futures = [self._submit(getitem, digests, 0) for digests in self._digests]
        findings = gather("Hashing", futures)
        self.shard_sizes = np.array([len(found.inventory.sizes) for found in findings])
        self.reference = None if reference is None else _inventory(findings[:references])
        self.input = _inventory(findings[references:])

    def group(self, taking_part: Array) -> Array:
        submit, digests, limit = self._submit, self._digests, self._criteria.sketch_limit
        sketches = submit(np.concatenate, [submit(getitem, own, 1) for own in digests])
        rows = submit(np.asarray, np.packbits(taking_part))
        edges = [
            submit(
                tasks.link_shards,
                [submit(_band, own, band) for own in digests],
                rows,
                sketches,
                limit,
            )
            for band in range(self._digester.bands.bands)
        ]
        (groups,) = gather("Grouping", [submit(components, len(taking_part), edges)])
        self._digests = []  # which frees the workers' memory
        return np.asarray(groups)

    def verify(
        self, work: Callable[[Evidence, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        if not jobs:
            return iter([])
        rows = np.concatenate([job.documents for job in jobs])
        numbers = np.repeat(np.arange(len(jobs)), [len(job.documents) for job in jobs])
        order = np.argsort(rows)
        parcels = [
            dask.delayed(tasks.make_parcels)(_whole(shard), number, own, numbers[order[places]])
            for number, shard, own, places in self._by_shard(rows[order])
        ]
        by_job = dask.bag.from_delayed(parcels).groupby(itemgetter(0), shuffle="tasks")
        do_job = partial(tasks.do_job, work=work, digester=self._digester, criteria=self._criteria)
        outcomes = by_job.starmap(do_job, jobs=_whole(list(jobs)))
        numbered = self._client.compute(outcomes).result()
        return (outcome for _, outcome in sorted(numbered, key=itemgetter(0)))

    def texts(self, rows: Array) -> pa.Array:
        futures = [
            self._submit(tasks.read_texts, shard, own) for _, shard, own, _ in self._by_shard(rows)
        ]
        return strings_from_pieces([text for part in gather("Reading", futures) for text in part])

    def _by_shard(self, rows: Array) -> Iterator[tuple[int, Shard, Array, slice]]:
        """For each shard with some of the ascending `rows`: which of its own, and their places."""
        starts = offsets_from_sizes(self.shard_sizes)
        cuts = np.searchsorted(rows, starts).tolist()
        for number, shard in enumerate(self._shards):
            places = slice(cuts[number], cuts[number + 1])
            if places.start < places.stop:
                yield number, shard, rows[places] - starts[number], places

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Not pure: the same path may hold other text in another run.
        return self._client.submit(function, *arguments, pure=False)


def gather(name: str, futures: Sequence[Any]) -> list[Any]:
    """The futures' results, with a progress bar. Of several errors, the earliest is raised."""
    with stage(name, len(futures)) as advance:
        for future in as_completed(futures, loop=futures[0].client.loop) if futures else ():
            if future.status == "error":
                break
            advance(1)
        return [future.result() for future in futures]


def _whole(value: Any) -> Any:
    """A value that Dask passes on as it is, without looking inside."""
    return dask.delayed(value, traverse=False)


def _band(digests: tuple[Any, Array, Array], band: int) -> Array:
    return np.asarray(digests[2][band])


def _inventory(findings: Sequence[tasks.Findings]) -> Inventory:
    """One corpus's inventory. What its workers had to report is passed on."""
    fingerprints, sizes, scores, ids, skipped = zip(*(f.inventory for f in findings), strict=True)
    for message in dict.fromkeys(message for found in findings for message in found.warnings):
        warn(message)
    for place in [place for found in findings for place in found.bad_rows][:MOST_PLACES]:
        warn(f"Skipped {place}.")
    all_ids = join_ids(ids, sum(map(len, sizes)))
    warn_of_repeated_ids(all_ids)
    join = np.concatenate
    return Inventory(join(fingerprints), join(sizes), join(scores), all_ids, sum(skipped))
