"""The Dask backend: workers read, hash, group, verify and write; the client sees row metadata."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, partial
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, Self, Unpack

import dask
import dask.bag
import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, offsets_from_sizes, strings_from_pieces
from docsim.core.grouping import components
from docsim.core.monitor import warn
from docsim.core.resources import thread_count
from docsim.duplicates.backends import (
    Hasher,
    Outcome,
    ResourceOptions,
    RowMetadata,
    VectorHasher,
    VectorReader,
)
from docsim.duplicates.backends.dask import tasks
from docsim.duplicates.backends.dask.cluster import Cluster, connect
from docsim.duplicates.backends.dask.passes import RemoteCorpus
from docsim.duplicates.backends.disk import BASE_MEMORY, Workspace, default_memory
from docsim.duplicates.backends.metadata import MetadataBuffer
from docsim.duplicates.buckets import rows_of
from docsim.duplicates.candidates import Copies, Job
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.row_arrays import partition_count
from docsim.duplicates.scans import Scanner
from docsim.duplicates.verify.blocks import Block
from docsim.errors import UsageError
from docsim.execution.context import Inputs
from docsim.io import Corpus, Outputs, Shard
from docsim.io.columns.others import InputColumns, RowValues
from docsim.io.destinations import is_stream, mirrored_path
from docsim.io.shards import as_stored
from docsim.lsh.banding import Digests
from docsim.methods import MethodSpec
from docsim.text.hashes import Shingle
from docsim.text.rules import TextRules

# Shards are large enough to hide a task's overhead, and many enough to keep all workers busy.
_SHARD_BYTES = (4_000_000, 128_000_000)
_SHARDS_PER_THREAD = 8
# Beyond this, the client keeps what it knows of each row on its disk.
_CLIENT_MEMORY = BASE_MEMORY + 100_000_000
# A larger corpus's bands are cut by key, so that a task needs a few bytes for each of all rows.
_ROWS_PER_PARTITION, _MAX_PARTITIONS = 2_000_000, 16


class DaskBackend:
    """Inputs and outputs must lie where the client and every worker find them by one name."""

    holds_texts = False

    def __init__(
        self, scheduler: Any, spec: MethodSpec, keep: KeepRule, **resources: Unpack[ResourceOptions]
    ) -> None:
        _refuse({f"`--method {spec.method.name}`": not spec.method.scales})
        _refuse({"`--rerank wmd`": spec.rerank is not None})
        refuse_local(resources)
        self._scheduler, self._keep = scheduler, keep
        self.threads, self.memory = thread_count(resources.get("threads")), default_memory()
        self._connection = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._connection.__exit__(*error)

    def require_readable(self, inputs: Inputs) -> None:
        require_shared(inputs)

    def require_writable(self, paths: Sequence[str | None]) -> None:
        to_pipe = any(path and is_stream(path) for path in paths)
        _refuse({"Writing rows to a pipe (name a file with -o)": to_pipe})

    def begin(self, identity: Any) -> None:
        self._cluster = self._connection.enter_context(connect(self._scheduler, self.threads))

    def choose_shingle(self, corpus: Corpus, rules: TextRules) -> Shingle:
        future = self._cluster.submit(tasks.choose_shingle_of, corpus.whole_shards(), rules)
        shingle: Shingle = future.result()
        return shingle

    def hash(
        self, inputs: Inputs, hasher: Hasher, indexed: object, scanner: Scanner | None = None
    ) -> "RemoteRows":
        return RemoteRows(self._cluster, self._workspace(), inputs, hasher, self._keep, scanner)

    def store(self, inputs: Inputs, read_vectors: VectorReader | None) -> "RemoteInputs":
        workspace = self._workspace()
        return RemoteInputs(self._cluster, workspace, inputs, None, self._keep, None, read_vectors)

    def _workspace(self) -> Workspace:
        return self._connection.enter_context(Workspace(_CLIENT_MEMORY, None))


class RemoteRows:
    """`HashedRows` over Dask futures. Nothing is scattered, so a lost result can be redone."""

    _hasher: Hasher
    shingle: Shingle | None
    vector_weight = 0

    def __init__(
        self,
        cluster: Cluster,
        workspace: Workspace,
        inputs: Inputs,
        hasher: Hasher | None,
        keep: KeepRule,
        scanner: Scanner | None,
        read_vectors: VectorReader | None = None,
    ) -> None:
        self._cluster, self._inputs, submit = cluster, inputs, cluster.submit
        self._workspace, columns = workspace, inputs.rules.columns
        if hasher is not None:
            self._hasher, self.shingle = hasher, hasher.shingle
        own = split_evenly(inputs.corpus, cluster)
        theirs = split_evenly(inputs.reference, cluster) if inputs.reference else []
        self._shards, rules = theirs + own, [KeepRule()] * len(theirs) + [keep] * len(own)
        self._vectors: list[Any] = [None] * len(self._shards)  # those that blocks need
        sent = scanner and cluster.send(scanner)  # once, since it holds the reference
        scanners = [None] * len(theirs) + [sent] * len(own)
        self._digested = [
            submit(tasks.digest_shard, shard, hasher, rule, columns, its_scanner, read_vectors)
            for shard, rule, its_scanner in zip(self._shards, rules, scanners, strict=True)
        ]
        doing = "Hashing" if hasher else "Reading"
        reports = cluster.gather(doing, self._of_each_shard(attrgetter("report")))
        self._shard_starts = offsets_from_sizes(np.array([found.rows for found in reports]))
        self._own_shards, of_reference = slice(len(theirs), None), slice(len(theirs))

        def collect(name: str, corpus: Corpus, shards: slice) -> RowMetadata:
            _pass_on(corpus, reports[shards])
            buffer = MetadataBuffer(workspace, name)
            for parts in cluster.fetch(self._of_each_shard(attrgetter("metadata"), shards=shards)):
                for part in parts:
                    buffer.append(part)
            record = buffer.record(sum(found.skipped for found in reports[shards]))
            return buffer.finish(record, was_scanned=name == "input" and scanner is not None)

        reference = inputs.reference
        self.reference = collect("reference", reference, of_reference) if reference else None
        self.input = collect("input", inputs.corpus, self._own_shards)
        self.working_memory = max(_CLIENT_MEMORY - BASE_MEMORY, 8 * int(self._shard_starts[-1]))

    def write_rows(self, outputs: Outputs, path: str, rows: Array) -> None:
        """Workers fill hidden files, which `outputs` puts in place when the whole run is done."""
        corpus, is_clean = self._inputs.corpus, not self.input.skipped
        wholes = corpus.whole_shards()
        if not outputs.is_folder(path):
            files = [(path, outputs.format_of(path), wholes, rows)]
        else:
            files = []
            for whole, own in zip(wholes, self._by_input(rows), strict=True):
                file, format = whole.source.file, whole.source.format
                if not (file and format):  # files that are one document each need only be copied
                    outputs.write_kept(path, corpus, rows)
                    return
                files.append((mirrored_path(path, file), format, [as_stored(whole)], own))
        futures = [
            self._cluster.submit(tasks.write_file, outputs.reserve(name), *contents, is_clean)
            for name, *contents in files
        ]
        warn_once_each(self._cluster.gather("Writing", futures))
        corpus.require_unchanged()

    def _by_input(self, values: Array) -> list[Array]:
        """One value a row of the input, cut where each of its files ends."""
        shards, starts = self._shards[self._own_shards], self._shard_starts[self._own_shards]
        first_shards = np.flatnonzero(np.diff([shard.index for shard in shards])) + 1
        return np.split(values, starts[first_shards] - starts[0])

    def group(self, copies: Copies) -> Array:
        rows = self._cluster.submit(np.asarray, np.packbits(copies.is_distinct))  # sent once
        count = min(partition_count(len(copies.first), _ROWS_PER_PARTITION), _MAX_PARTITIONS)
        edges = list(self._link_bands(rows) if count == 1 else self._link_partitions(rows, count))
        self._cluster.wait("Grouping", edges)
        self._digested = []  # which frees the workers' memory, once the edges are fetched
        return components(len(copies.first), self._cluster.fetch(edges))

    def _link_bands(self, rows: Any) -> Iterator[Any]:
        submit, limit = self._cluster.submit, self._hasher.criteria.sketch_limit
        sketches = submit(np.concatenate, self._of_each_shard(attrgetter("sketches")))
        for band in range(self._hasher.bands):
            keys = self._of_each_shard(tasks.keys_in_band, band)
            yield submit(tasks.link_whole_band, keys, rows, sketches, limit)

    def _link_partitions(self, rows: Any, count: int) -> Iterator[Any]:
        """Only the sketches of rows that share a key leave their shard."""
        submit, limit = self._cluster.submit, self._hasher.criteria.sketch_limit
        shards = list(zip(self._digested, self._shard_starts.tolist(), strict=False))
        for band in range(self._hasher.bands):
            keys = self._of_each_shard(tasks.keys_in_band, band)
            for partition in range(count):
                entries = submit(tasks.find_collisions, keys, rows, partition, count)
                wanted = submit(rows_of, entries)
                sketches = [submit(tasks.take_sketches, it, wanted, start) for it, start in shards]
                yield submit(tasks.link_shards, entries, sketches, limit)

    def verify(
        self, work: Callable[[Block, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        if not jobs:
            return iter([])
        rows = np.concatenate([job.documents for job in jobs])
        numbers = np.repeat(np.arange(len(jobs)), [len(job.documents) for job in jobs])
        order, make_partitions = np.argsort(rows), dask.delayed(tasks.make_partitions, pure=False)
        partitions = [
            make_partitions(
                _whole(shard), number, own, numbers[order[places]], self._vectors[number]
            )
            for number, shard, own, places in self._by_shard(rows[order])
        ]
        by_job = dask.bag.from_delayed(partitions).groupby(itemgetter(0), shuffle="tasks")
        shared = {"jobs": _whole(list(jobs)), "hasher": _whole(self._hasher)}
        outcomes = self._cluster.compute(by_job.starmap(partial(tasks.do_job, work=work), **shared))
        # The texts were read a second time. A change explains an error, and spoils a success.
        outcomes.exception()
        for corpus in self._inputs.corpora:
            corpus.require_unchanged()
        return (outcome for _, outcome in sorted(outcomes.result(), key=itemgetter(0)))

    def texts(self, rows: Array) -> pa.Array:
        submit = self._cluster.submit
        futures = [
            submit(tasks.read_texts, shard, own) for _, shard, own, _ in self._by_shard(rows)
        ]
        return strings_from_pieces(self._read(futures))

    def other_columns(self, rows: Array, columns: Sequence[InputColumns]) -> list[RowValues]:
        """Their values in some ascending rows. `columns` are the input's, then the reference's."""
        futures = []
        for number, shard, own, _ in self._by_shard(rows):
            is_own = number >= self._own_shards.start
            its = columns[shard.index + (0 if is_own else len(self._inputs.corpus.inputs))]
            is_clean = not (self.input if is_own else self.reference or self.input).skipped
            futures.append(self._cluster.submit(tasks.read_columns, shard, own, its, is_clean))
        return self._read(futures)

    def _read(self, futures: Sequence[Any]) -> list[Any]:
        """The rows that some tasks read again. A change explains an error, and spoils a success."""
        try:
            return list(chain.from_iterable(self._cluster.gather("Reading", futures)))
        finally:
            for corpus in self._inputs.corpora:
                corpus.require_unchanged()

    def _of_each_shard(
        self, pick: Callable[..., Any], *arguments: Any, shards: slice = slice(None)
    ) -> list[Any]:
        """A future for a part of each shard's digests, so that only this part has to travel."""
        return [
            self._cluster.submit(pick, digested, *arguments) for digested in self._digested[shards]
        ]

    def _by_shard(self, rows: Array) -> Iterator[tuple[int, Shard, Array, slice]]:
        """For each shard with some of the ascending `rows`: which of its own, and their places."""
        starts = self._shard_starts
        cuts = np.searchsorted(rows, starts).tolist()
        for number, shard in enumerate(self._shards):
            places = slice(cuts[number], cuts[number + 1])
            if places.start < places.stop:
                yield number, shard, rows[places] - starts[number], places


class RemoteInputs(RemoteRows):
    """`StoredInputs`. They start without a hasher, and are `HashedRows` only after `hash`."""

    @cached_property
    def corpora(self) -> list[RemoteCorpus]:
        texts, vectors = (
            self._of_each_shard(attrgetter(f"stored.{it}")) for it in ("texts", "vectors")
        )
        self._digested = []
        sides = [slice(self._own_shards.start)] * bool(self.reference) + [self._own_shards]
        return [RemoteCorpus(self._cluster, texts[side], vectors[side]) for side in sides]

    def hash(self, hasher: VectorHasher, indexed: object) -> RemoteRows:
        self._hasher, self.shingle, sent = hasher, hasher.shingle, self._cluster.send(hasher)
        self._digested = [future for corpus in self.corpora for future in corpus.digest(sent)]
        self.vector_weight = hasher.vector_weight
        if hasher.needs_vectors:
            self._vectors = [future for corpus in self.corpora for future in corpus.vectors]
        self.corpora.clear()  # which frees the workers' texts, once they are hashed
        self._cluster.wait("Hashing", self._digested)
        if self.reference:
            self.reference = self._with_fingerprints(self.reference, slice(self._own_shards.start))
        self.input = self._with_fingerprints(self.input, self._own_shards)
        return self

    def _with_fingerprints(self, metadata: RowMetadata, shards: slice) -> RowMetadata:
        buffer = self._workspace.array_buffer("prints", "hashing", Digests.empty(0).fingerprints)
        futures = self._of_each_shard(attrgetter("fingerprints"), shards=shards)
        for part in self._cluster.fetch(futures):
            buffer.append(part)
        return metadata._replace(fingerprints=buffer.finish())


def refuse_local(resources: ResourceOptions) -> None:
    """Refuse the options that only one machine can follow."""
    local = {"`--memory`": "memory" in resources, "`--work-dir`": "work_dir" in resources}
    _refuse(local, "Leave it or `--scheduler` out.")


def require_shared(inputs: Inputs) -> None:
    """Refuse inputs that workers cannot read."""
    _refuse({"An index as `--against`": inputs.index is not None})
    _refuse({"Reading a pipe or a Python object": inputs.fingerprint() is None})


def warn_once_each(warnings_by_task: Iterable[list[str]]) -> None:
    for message in dict.fromkeys(chain.from_iterable(warnings_by_task)):
        warn(message)


def split_evenly(corpus: Corpus, cluster: Cluster) -> list[Shard]:
    even_share = (corpus.size or 0) // (_SHARDS_PER_THREAD * max(1, cluster.threads))
    return corpus.shards(int(np.clip(even_share, *_SHARD_BYTES)))


def _whole(value: Any) -> Any:
    """A value that Dask passes on as it is, without looking inside."""
    return dask.delayed(value, traverse=False, pure=False)


def _pass_on(corpus: Corpus, reports: Sequence[tasks.ShardReport]) -> None:
    """Report what the workers found while they read a corpus."""
    warn_once_each(found.warnings for found in reports)
    corpus.skips.add([row for found in reports for row in found.bad_rows])
    has_rows = any(found.rows for found in reports)
    corpus.skips.finish(sum(found.skipped for found in reports), has_rows=has_rows)


def _refuse(features: dict[str, bool], remedy: str = "Leave `--scheduler` out.") -> None:
    """Doing without a feature is no remedy where that would remove other rows."""
    for feature, is_used in features.items():
        if is_used:
            raise UsageError(f"{feature} does not run distributed. {remedy}")
