"""The row store and the band keys on Dask.

Workers read, hash, group, verify and write, and the client holds only the row metadata. Texts are
not kept: a task that needs some reads its shard again. Functions that run on workers follow the
class that submits them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, pairwise, product, repeat
from operator import attrgetter, call, itemgetter
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from distributed import Future

from docsim.core.arrays import Array, strings_from_pieces
from docsim.core.grouping import components
from docsim.core.lazy import light_dataclass
from docsim.duplicates.annotations import Annotations
from docsim.duplicates.bands import collisions, link_buckets
from docsim.duplicates.candidates import Job, KeepRule
from docsim.duplicates.protocols import RowReader, Statistic
from docsim.duplicates.stores.base import (
    BandDigests,
    DigestedTexts,
    FirstPass,
    Hasher,
    MetadataBuffer,
    Outcome,
    RowBatch,
    RowMetadata,
    RowStore,
    Scanner,
    VectorReader,
    Work,
    no_vectors,
    pick_texts,
)
from docsim.duplicates.stores.passes import BATCH_WEIGHT, merge_all, split_batch
from docsim.execution.dask_cluster import Cluster, ShardedCorpus, TaskOutput, warn_once_each
from docsim.execution.executor import rereading
from docsim.execution.workspace import BASE_MEMORY, partition_count
from docsim.io import Batch, Corpus, Outputs, Shard
from docsim.io.contents import ContentReader, read_contents
from docsim.io.destinations import Reserved, mirrored_path
from docsim.io.outputs import renamed_to_avoid_clashes
from docsim.io.shards import Kept, as_stored, kept_pieces
from docsim.lsh.banding import Digests
from docsim.vectors.batches import stacked

# A larger corpus's bands are cut by key, so that a task needs a few bytes for each of all rows.
_ROWS_PER_PARTITION, _MAX_PARTITIONS = 2_000_000, 16
# A task groups several bands, as long as it has about this many keys: the least and the most.
_KEYS_PER_TASK = (4_000_000, 32_000_000)
_JOBS_PER_TASK = 32
_MAX_BRANCHES = 32  # into which one round of the shuffle cuts a task's texts


class RemoteSide(NamedTuple):
    """What the client keeps of the input or of the reference."""

    sharded: ShardedCorpus
    offset: int  # the number of its first row in the run
    metadata: RowMetadata
    vectors: Sequence[Future] = ()  # of each shard, if verification needs them


@dataclass
class RemoteReader(RowReader):
    """The `RowReader` on Dask. An index as the reference is refused earlier, so none is given."""

    cluster: Cluster
    _sides: list[RemoteSide] = field(default_factory=list)
    _corpora: list["RemoteCorpus"] = field(default_factory=list)

    def hash(
        self, hasher: Hasher, indexed: DigestedTexts | None, scanner: Scanner | None = None
    ) -> tuple["RemoteRows", "RemoteBands"]:
        first_pass = FirstPass(self.inputs.rules.columns, self.keep, hasher, scanner)
        sides, outputs = zip(*self._read("Hashing", first_pass), strict=True)
        return self._assemble(sides, outputs, hasher)

    def store(self, read_vectors: VectorReader | None) -> list["RemoteCorpus"]:
        first_pass = FirstPass(self.inputs.rules.columns, self.keep, read_vectors=read_vectors)
        for side, outputs in self._read("Reading", first_pass):
            texts = self.cluster.pick(attrgetter("batch.texts"), outputs)
            vectors = self.cluster.pick(attrgetter("batch.vectors"), outputs)
            self._sides.append(side)
            self._corpora.append(RemoteCorpus(self.cluster, texts, vectors))
        return self._corpora

    def hash_stored(
        self, hasher: Hasher, indexed: DigestedTexts | None, *, keep_vectors: bool
    ) -> tuple["RemoteRows", "RemoteBands"]:
        cluster, workspace = self.cluster, self.executor.workspace
        sent = cluster.send(hasher)
        outputs = [corpus.hash(sent) for corpus in self._corpora]
        vectors = [corpus.vectors if keep_vectors else () for corpus in self._corpora]
        self._corpora.clear()  # for `store`'s caller too, so that workers free the hashed texts
        cluster.wait("Hashing", list(chain.from_iterable(outputs)))
        sides = []
        for side, its_outputs, its_vectors in zip(self._sides, outputs, vectors, strict=True):
            prints = workspace.array_buffer("prints", "hashing", Digests.empty(0).fingerprints)
            for part in cluster.fetch(cluster.pick(attrgetter("fingerprints"), its_outputs)):
                prints.append(part)
            metadata = side.metadata._replace(fingerprints=prints.finish())
            sides.append(side._replace(metadata=metadata, vectors=its_vectors))
        return self._assemble(sides, outputs, hasher)

    def _assemble(
        self, sides: Sequence[RemoteSide], outputs: Iterable[list[Future]], hasher: Hasher
    ) -> tuple["RemoteRows", "RemoteBands"]:
        """Build the row store and the band keys, given each side's outputs that have `digests`."""
        metadata = [side.metadata for side in sides]
        starts = [it.offset + start for it in sides for start in it.sharded.starts[:-1].tolist()]
        return (
            RemoteRows(self.inputs, metadata, self.executor.workspace, sides, self.cluster),
            RemoteBands(self.cluster, list(chain.from_iterable(outputs)), starts, hasher.bands),
        )

    def _read(self, name: str, first_pass: FirstPass) -> Iterator[tuple[RemoteSide, list[Future]]]:
        """Run the first pass, and yield each side with its shards' `_ExaminedShard` outputs."""
        cluster, inputs, offset = self.cluster, self.inputs, 0
        inputs.corpus.whole_shards()  # so that the input's faults come before the reference's
        tasks: dict[Corpus, Any] = {}
        if inputs.reference:
            tasks[inputs.reference] = partial(_examine_shard, first_pass.for_reference())
        task = partial(_examine_shard, first_pass)
        # A scanner holds the whole reference, so it is sent once.
        tasks[inputs.corpus] = cluster.send(task) if first_pass.scanner else task
        workspace = self.executor.workspace
        buffers = {inputs.corpus: MetadataBuffer(workspace, "input", self.keep)}
        if inputs.reference:
            buffers[inputs.reference] = MetadataBuffer(workspace, "reference", KeepRule())

        def receive(corpus: Corpus, parts: Iterable[RowMetadata]) -> None:
            for part in parts:
                buffers[corpus].append(part)

        for sharded, outputs in cluster.read(name, tasks, attrgetter("metadata"), receive):
            is_input, buffer = sharded.corpus is inputs.corpus, buffers.pop(sharded.corpus)
            was_scanned = is_input and first_pass.scanner is not None
            counts = np.bincount([it.index for it in sharded.shards], np.diff(sharded.starts))
            record = buffer.record(sharded.skipped, counts.tolist())
            metadata = buffer.finish(record, sharded.corpus, was_scanned=was_scanned)
            yield RemoteSide(sharded, offset, metadata), outputs
            offset += sharded.rows


class _ExaminedShard(NamedTuple):
    """A shard after the first pass. It stays on its worker."""

    metadata: list[RowMetadata]  # of each batch
    digests: BandDigests
    batch: RowBatch  # its rows if the pass had no hasher, and else none


def _examine_shard(first_pass: FirstPass, batches: Iterable[Batch]) -> _ExaminedShard:
    metadata, digests = [], [BandDigests.of(Digests.empty(first_pass.bands))]
    texts, vectors = [strings_from_pieces([])], [no_vectors(0)]
    for batch in batches:
        examined = first_pass.examine(batch)
        metadata.append(examined.metadata)
        digests.append(examined.digests)
        if first_pass.hasher is None:
            texts.append(batch.texts)
            vectors.append(examined.vectors)
    keys, sketches = zip(*digests, strict=True)
    all_digests = BandDigests(np.concatenate(keys, axis=1), np.concatenate(sketches))
    return _ExaminedShard(
        metadata, all_digests, RowBatch.of(pa.concat_arrays(texts), stacked(vectors))
    )


@dataclass
class RemoteCorpus:
    """The `StoredCorpus` on Dask: a future for each shard's texts, and one for its vectors."""

    cluster: Cluster
    texts: Sequence[Future]
    vectors: Sequence[Future]

    def summarize(self, name: str, work: Callable[[RowBatch], Statistic]) -> Statistic:
        sent, shards = self.cluster.send(work), zip(self.texts, self.vectors, strict=True)
        futures = [self.cluster.submit(_summarize_shard, *shard, sent) for shard in shards]
        statistic: Statistic = merge_all(self.cluster.stream(name, futures))
        return statistic

    def embed(
        self, name: str, work: Callable[[RowBatch, int], Array], *, in_turn: bool = False
    ) -> None:
        cluster, sent = self.cluster, self.cluster.send(work)
        outputs = [cluster.submit_reporting(_embed_shard, texts, sent) for texts in self.texts]
        self.vectors = cluster.pick(np.asarray, outputs)
        cluster.relay_warnings(name, outputs)

    def hash(self, hasher: Future) -> list[Future]:
        """Start the last pass, and return each shard's `_HashedShard` output."""
        shards = zip(self.texts, self.vectors, strict=True)
        return [self.cluster.submit_reporting(_hash_shard, *shard, hasher) for shard in shards]


class _HashedShard(NamedTuple):
    """A stored shard after the last pass. It stays on its worker."""

    fingerprints: Array
    digests: BandDigests


def _batches(texts: pa.Array, vectors: Array | None = None) -> Iterator[RowBatch]:
    return split_batch(RowBatch.of(texts, vectors), 2 * BATCH_WEIGHT)


def _summarize_shard(
    texts: pa.Array, vectors: Array, work: Callable[[RowBatch], Statistic]
) -> Statistic:
    return merge_all(map(work, _batches(texts, vectors)))


def _embed_shard(texts: pa.Array, work: Callable[[RowBatch, int], Array]) -> Array:
    return stacked([work(batch, 1) for batch in _batches(texts)])


def _hash_shard(texts: pa.Array, vectors: Array, hasher: Hasher) -> _HashedShard:
    digests = Digests.concatenate(list(map(hasher.digest, _batches(texts, vectors))))
    return _HashedShard(digests.fingerprints, BandDigests.of(digests))


@dataclass
class RemoteBands:
    """The `BandKeys` on Dask. Output `i` has the digests of the rows from `starts[i]` on."""

    cluster: Cluster
    outputs: list[Future]
    starts: list[int]
    bands: int

    def group(self, taking_part: Array, sketch_limit: int) -> Array:
        edges = self._link(taking_part, sketch_limit) if self.bands else []
        self.outputs = []  # which frees the workers' memory, once the edges are found
        return components(len(taking_part), self.cluster.stream("Grouping", edges))

    def sketches(self, rows: Array) -> None:
        return None

    def _link(self, taking_part: Array, limit: int) -> list[Future]:
        """Start a task for each key range of some bands. Only colliding rows' sketches travel."""
        cluster, bundles, rows = self.cluster, self.cluster.bundles(self.outputs), len(taking_part)
        mask = cluster.submit(np.asarray, np.packbits(taking_part))  # sent once
        ranges = min(partition_count(rows, _ROWS_PER_PARTITION), _MAX_PARTITIONS)
        most, least = (partition_count(rows * self.bands, size) for size in _KEYS_PER_TASK)
        runs = _runs(range(self.bands), max(least, min(cluster.threads, most)))
        keys = [cluster.map(_keys_in_bands, product(bundles, [run])) for run in runs]
        found = cluster.spread(_find_collisions, product(keys, [mask], range(ranges), [ranges]))
        starts = [[self.starts[shard] for shard in bundle] for bundle in bundles]
        # Later steps go first, so that few ranges' entries and sketches are held at once.
        sketches = (
            cluster.map(_take_sketches, zip(bundles, starts, repeat(wanted)), priority=1)
            for wanted in cluster.map(itemgetter(1), zip(found), priority=1)
        )
        return cluster.spread(_link_bands, zip(found, sketches, repeat(limit)), priority=2)


def _runs(items: Sequence[Any], count: int) -> list[Any]:
    """Cut a sequence into `count` slices of about one length, or fewer if some would be empty."""
    ends = sorted({len(items) * number // count for number in range(count + 1)})
    return [items[start:stop] for start, stop in pairwise(ends)]


def _in_order(bundles: Iterable[dict[int, Array]]) -> list[Array]:
    by_shard = {shard: part for bundle in bundles for shard, part in bundle.items()}
    return [by_shard[shard] for shard in sorted(by_shard)]


def _keys_in_bands(bundle: dict[int, TaskOutput], bands: range) -> dict[int, Array]:
    return {at: it.value.digests.keys[bands.start : bands.stop] for at, it in bundle.items()}


def _find_collisions(
    keys: Iterable[dict[int, Array]], mask: Array, partition: int, count: int
) -> tuple[list[Array], Array]:
    """Return each band's colliding entries in one key range, and all their rows, ascending."""
    taking_part, by_band = np.unpackbits(mask).view(bool), zip(*_in_order(keys), strict=True)
    bands = [collisions(runs, taking_part, partition, count) for runs in by_band]
    collides = np.zeros_like(taking_part)
    for entries in bands:
        collides[entries[:, 0]] = True
    return bands, np.flatnonzero(collides)


def _take_sketches(
    bundle: dict[int, TaskOutput], starts: list[int], rows: Array
) -> dict[int, Array]:
    """Return the sketches of the ascending `rows` that lie in some shards, which have `starts`."""
    taken = {}
    for (shard, output), start in zip(bundle.items(), starts, strict=True):
        sketches = output.value.digests.sketches
        first, last = np.searchsorted(rows, [start, start + len(sketches)])
        taken[shard] = sketches.take(rows[first:last] - start, axis=0)
    return taken


def _link_bands(
    found: tuple[list[Array], Array], taken: Iterable[dict[int, Array]], limit: int
) -> Array:
    (bands, rows), sketches, edges = found, np.concatenate(_in_order(taken)), []
    places = np.empty(rows.max(initial=0) + 1, np.uint32)  # of each row's sketch
    places[rows] = np.arange(len(rows))
    for entries in bands:
        renumbered = np.column_stack([places[entries[:, 0]], entries[:, 1]])
        edges.append(rows[link_buckets(renumbered, sketches, limit, 0)])
    return np.concatenate(edges)


@light_dataclass
class RemoteRows(RowStore):
    """The `RowStore` on Dask."""

    stored: Sequence[RemoteSide]  # one for each of `sides`
    cluster: Cluster

    def working_memory(self) -> int:
        return max(self.workspace.memory - BASE_MEMORY, 8 * self.count)

    def map_jobs(
        self, hasher: Hasher, work: Work[Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        """Read the jobs' documents shard by shard, and shuffle them to tasks of a few jobs."""
        if not jobs:
            return iter([])
        cluster, sent, threads = self.cluster, self.cluster.send(hasher), self.cluster.threads or 1
        rows = np.concatenate([job.documents for job in jobs])
        job_numbers = np.repeat(np.arange(len(jobs)), [len(job.documents) for job in jobs])
        order, reads = np.argsort(rows), []
        for side, number, own, places in self._by_shard(rows[order]):
            vectors = side.vectors[number] if side.vectors else None
            reads.append((side.sharded.shards[number], own, job_numbers[order[places]], vectors))
        count = threads * partition_count(len(jobs), threads * _JOBS_PER_TASK)
        runs = _runs(range(len(jobs)), count)
        # In a `partial`, since Dask would search a plain argument for futures.
        tasks = (partial(_run_jobs, work, {at: jobs[at] for at in run}) for run in runs)
        parts = _shuffle(cluster, cluster.map(_read_job_parts, reads), runs)
        outcomes = cluster.spread(call, zip(tasks, parts, repeat(sent)))
        with rereading(*self.inputs.corpora):
            return chain(*cluster.fetch(outcomes))

    def texts(self, rows: Array) -> pa.Array:
        reads = [(side.sharded.shards[at], own) for side, at, own, _ in self._by_shard(rows)]
        with rereading(*self.inputs.corpora):
            texts = self.cluster.gather("Reading", self.cluster.map(_read_texts, reads))
        return strings_from_pieces(_joined(texts))

    def contents(
        self, rows: Array, readers: Sequence[ContentReader | None]
    ) -> Iterator[list[bytes]]:
        reads = []
        for side, number, own, _ in self._by_shard(rows):
            shard, is_clean = side.sharded.shards[number], not side.sharded.skipped
            first_file = 0 if side is self.stored[-1] else len(self.inputs.corpus.inputs)
            reader = readers[first_file + shard.index]
            reads.append((shard, own, reader, is_clean))
        with rereading(*self.inputs.corpora):
            yield from self.cluster.fetch(self.cluster.map(_read_contents, reads))

    def write_rows(
        self, outputs: Outputs, path: str, rows: Array, extra: Annotations | None = None
    ) -> None:
        """Have workers fill hidden files, which `outputs` puts in place when the run is done."""
        corpus, is_clean = self.inputs.corpus, not self.input.skipped
        wholes = corpus.whole_shards()
        if not outputs.is_folder(path):
            files = [(path, outputs.format_of(path), wholes, len(rows))]
        else:
            files = []
            for whole, (_, size) in zip(wholes, self.input.input_rows, strict=True):
                file, format = whole.source.file, whole.source.format
                # Whole files need only be copied, and a saved data set is described as a whole.
                if not (file and format) or file.described_by:
                    outputs.write_kept(path, corpus, rows, extra=extra)
                    return
                files.append((mirrored_path(path, file), format, [as_stored(whole)], size))
        extra = extra and renamed_to_avoid_clashes(extra, corpus.column_names)
        futures, start, flags = [], 0, (is_clean, outputs.is_main(path))
        for name, format, shards, size in files:
            own = rows[start : start + size], extra and extra.part(start, size)
            task = _write_file, outputs.reserve(name), format, shards, *own, *flags
            futures.append(self.cluster.submit_reporting(*task))
            start += size
        with rereading(corpus):
            warn_once_each([it.report for it in self.cluster.gather("Writing", futures)])

    def _by_shard(self, rows: Array) -> Iterator[tuple[RemoteSide, int, Array, slice]]:
        """Yield the items of `ShardedCorpus.locate` for both sides, each after its side."""
        for side in self.stored:
            for found in side.sharded.locate(rows - side.offset):
                yield side, *found


def _read_texts(shard: Shard, rows: Array) -> list[bytes]:
    return pick_texts(shard.batches(), rows)


def _read_contents(
    shard: Shard, rows: Array, reader: ContentReader | None, is_clean: bool
) -> list[bytes]:
    runs = read_contents(shard.records(clean=is_clean), [(shard, reader)], rows)
    return list(chain.from_iterable(runs))


_JobPart = tuple[int, pa.Array, Array]
"""A job's number, and its texts and vectors from one shard."""


def _read_job_parts(
    shard: Shard, rows: Array, jobs: Array, vectors: Array | None
) -> list[_JobPart]:
    """Read some rows of a shard, and group them by job. `vectors` are the whole shard's."""
    texts, places = _read_texts(shard, rows), dict[int, list[int]]()
    taken = no_vectors(len(rows)) if vectors is None else vectors[rows]
    for place, (job, _) in enumerate(zip(jobs.tolist(), texts, strict=True)):
        places.setdefault(job, []).append(place)
    return [
        (job, strings_from_pieces([texts[at] for at in own]), taken[own])
        for job, own in places.items()
    ]


def _shuffle(cluster: Cluster, parts: list[Future], runs: list[range]) -> Iterator[list[Future]]:
    """Yield the lists of parts that belong to each run of jobs, in the order of their shards.

    Many runs take several rounds, since a task for each run and shard would be too many.
    """
    for some in _runs(runs, _MAX_BRANCHES):
        own = cluster.map(_parts_of, product(parts, [some[0].start], [some[-1].stop]))
        if len(some) == 1:
            yield own
        else:
            together = _runs(own, partition_count(len(own), _MAX_BRANCHES))
            yield from _shuffle(cluster, cluster.map(_joined, zip(together)), some)


def _parts_of(parts: list[_JobPart], first_job: int, stop: int) -> list[_JobPart]:
    return [part for part in parts if first_job <= part[0] < stop]


def _joined(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))


def _run_jobs(
    work: Work[Outcome], jobs: dict[int, Job], parts: list[list[_JobPart]], hasher: Hasher
) -> list[Outcome]:
    outcomes, all_parts = [], _joined(parts)
    for number, job in jobs.items():
        _, pieces, vectors = zip(*_parts_of(all_parts, number, number + 1), strict=True)
        batch = RowBatch.of(pa.concat_arrays(pieces), stacked(vectors))
        outcomes.append(work(hasher.block(batch, 1), job))
    return outcomes


def _write_file(
    output: Reserved,
    format: str,
    shards: Sequence[Shard],
    keep: Array,
    extra: Annotations | None,
    is_clean: bool,
    is_main: bool,
) -> None:
    """Write the kept rows of whole inputs. `is_clean` says that they have no bad row."""
    blocks = chain.from_iterable(shard.records(clean=is_clean) for shard in shards)
    with output.open() as file:
        pieces = kept_pieces(blocks, keep, extra)
        Kept(shards, pieces, extra and extra.schema, is_main=is_main).write(file, format)
