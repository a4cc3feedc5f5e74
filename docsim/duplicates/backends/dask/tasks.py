"""What workers run. Each task reads what it needs from shared storage, so any can be run again."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa

from docsim.cluster.constraints import RuleColumns
from docsim.core.arrays import Array, strings_from_pieces
from docsim.core.monitor import WarningCollector, muted, watching
from docsim.duplicates.backends import (
    Hasher,
    Outcome,
    RowMetadata,
    VectorHasher,
    VectorReader,
    digest_batch,
    pick_texts,
)
from docsim.duplicates.backends.dask.passes import StoredDigests
from docsim.duplicates.backends.passes import VectorBatch, no_vectors
from docsim.duplicates.buckets import collisions, link_buckets, link_fetched
from docsim.duplicates.candidates import Job
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.scans import Scanner
from docsim.duplicates.verify.blocks import Block
from docsim.io import Shard
from docsim.io.columns.others import InputColumns, RowValues, read_other_columns
from docsim.io.destinations import Reserved
from docsim.io.shards import Kept, SkippedRow, kept_pieces
from docsim.lsh.banding import Digests
from docsim.text.hashes import Shingle, choose_shingle
from docsim.text.rules import TextRules
from docsim.vectors.batches import stacked


class ShardReport(NamedTuple):
    """What reading a shard has to say."""

    rows: int
    skipped: int
    bad_rows: list[SkippedRow]
    warnings: list[str]


class Digested(NamedTuple):
    """A hashed shard, which stays on its worker."""

    report: ShardReport
    metadata: list[RowMetadata]  # of each batch
    sketches: Array
    keys: Array  # (bands, rows)
    stored: VectorBatch  # its rows if there was no hasher yet, and else none


def choose_shingle_of(shards: Sequence[Shard], rules: TextRules) -> Shingle:
    with muted():
        return choose_shingle((batch.texts for shard in shards for batch in shard.batches()), rules)


def digest_shard(
    shard: Shard,
    hasher: Hasher | None,
    keep: KeepRule,
    rules: RuleColumns,
    scanner: Scanner | None = None,
    read_vectors: VectorReader | None = None,
) -> Digested:
    digests, metadata = [Digests.empty(hasher.bands if hasher else 0)], []
    texts, vectors = [strings_from_pieces([])], [no_vectors(0)]
    with watching(collector := WarningCollector()):
        for batch in shard.batches():
            digested, facts = digest_batch(batch, hasher, keep, rules, scanner)
            digests.append(digested)
            metadata.append(facts)
            if hasher is None:
                texts.append(batch.texts)
                vectors.append(read_vectors(batch) if read_vectors else no_vectors(len(batch)))
    _, keys, sketches = Digests.concatenate(digests)
    report = ShardReport(len(keys), shard.skipped, shard.bad_rows, collector.warnings)
    stored = VectorBatch.of(pa.concat_arrays(texts), stacked(vectors))
    return Digested(report, metadata, sketches, np.ascontiguousarray(keys.T), stored)


def keys_in_band(digested: Digested | StoredDigests, band: int) -> Array:
    return np.asarray(digested.keys[band])


def find_collisions(keys: Sequence[Array], packed_rows: Array, partition: int, count: int) -> Array:
    """`collisions` of every shard's keys in one band, for the rows whose bits are set."""
    return collisions(keys, np.unpackbits(packed_rows).view(bool), partition, count)


def take_sketches(digested: Digested | StoredDigests, rows: Array, start: int) -> Array:
    """The sketches of those of some ascending rows that lie in a shard from `start` on."""
    first, last = np.searchsorted(rows, [start, start + len(digested.sketches)])
    return digested.sketches.take(rows[first:last] - start, axis=0)


def link_shards(entries: Array, sketches: Sequence[Array], limit: int) -> Array:
    return link_fetched(entries, np.concatenate(sketches), limit)


def link_whole_band(
    keys: Sequence[Array], packed_rows: Array, sketches: Array, limit: int
) -> Array:
    """The same in one task, for a corpus whose sketches are few enough to hold."""
    return link_buckets(find_collisions(keys, packed_rows, 0, 1), sketches, limit, 0)


def read_texts(shard: Shard, rows: Array) -> list[bytes]:
    """The texts of some ascending rows of a shard, in UTF-8."""
    return pick_texts(shard.batches(), rows)


def read_columns(
    shard: Shard, rows: Array, columns: InputColumns, is_clean: bool
) -> list[RowValues]:
    """The other columns of some ascending rows of a shard. `is_clean`: no row is bad."""
    return read_other_columns(shard.records(clean=is_clean), [(shard, columns)], rows)


ShufflePartition = tuple[int, int, list[bytes], Array]
"""A job's number, a shard's number, and that job's texts and vectors from that shard."""


def make_partitions(
    shard: Shard, number: int, rows: Array, jobs: Array, vectors: Array | None
) -> list[ShufflePartition]:
    """Read some rows, and sort them by the job of each. `vectors` are the whole shard's."""
    texts, places = read_texts(shard, rows), dict[int, list[int]]()
    brought = no_vectors(len(rows)) if vectors is None else vectors[rows]
    for place, (job, _) in enumerate(zip(jobs.tolist(), texts, strict=True)):
        places.setdefault(job, []).append(place)
    return [(job, number, [texts[at] for at in own], brought[own]) for job, own in places.items()]


def do_job(
    number: int,
    partitions: Iterable[ShufflePartition],
    jobs: Sequence[Job],
    work: Callable[[Block, Job], Outcome],
    hasher: Hasher,
) -> tuple[int, Outcome]:
    _, _, pieces, parts = zip(*sorted(partitions), strict=True)
    texts, vectors = strings_from_pieces(list(chain.from_iterable(pieces))), stacked(parts)
    if vectors.size:
        block = cast(VectorHasher, hasher).block(texts, 1, vectors)
    else:
        block = hasher.block(texts, 1)
    return number, work(block, jobs[number])


def write_file(
    output: Reserved, format: str, shards: Sequence[Shard], keep: Array, is_clean: bool
) -> list[str]:
    """Write the kept rows of whole inputs, and return the warnings. `is_clean`: no row is bad."""
    blocks = chain.from_iterable(shard.records(clean=is_clean) for shard in shards)
    with watching(collector := WarningCollector()), output.open() as file:
        Kept(shards, kept_pieces(blocks, keep, None)).write(file, format)
    return collector.warnings
