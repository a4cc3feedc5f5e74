"""The backend of one machine: threads, with texts and band keys in memory or on disk."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Self, Unpack

import numpy as np
import pyarrow as pa

from docsim.core.arrays import Array, strings_from_pieces
from docsim.core.grouping import components
from docsim.core.monitor import stage
from docsim.core.resources import ordered_map, thread_count
from docsim.duplicates.backends import (
    DigestedTexts,
    Hasher,
    Outcome,
    ResourceOptions,
    RowMetadata,
    VectorHasher,
    VectorReader,
    pick_texts,
)
from docsim.duplicates.backends.disk import Workspace
from docsim.duplicates.backends.local_passes import LocalCorpus, affordable_threads
from docsim.duplicates.backends.store import Store, store_corpus
from docsim.duplicates.buckets import BYTES_PER_SORTED_ROW, collisions, link_buckets
from docsim.duplicates.candidates import JOB_BYTES, Copies, Job
from docsim.duplicates.keep import KeepRule
from docsim.duplicates.row_arrays import joined, partition_count
from docsim.duplicates.scans import Scanner
from docsim.duplicates.verify.blocks import Block, Criteria
from docsim.execution.context import Inputs
from docsim.io import Corpus, Outputs
from docsim.io.columns.others import InputColumns, RowValues, read_other_columns
from docsim.text.hashes import Shingle, choose_shingle
from docsim.text.rules import TextRules
from docsim.vectors.batches import stacked


class ThreadBackend:
    """The `Backend` that a run has unless it names a scheduler."""

    holds_texts = True

    def __init__(self, keep: KeepRule, **resources: Unpack[ResourceOptions]) -> None:
        self.keep = keep
        self.threads = thread_count(resources.get("threads"))
        self.workspace = Workspace(resources.get("memory"), resources.get("work_dir"))
        self.memory = self.workspace.memory
        self._writes_rows = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.workspace.__exit__(*error)

    def require_readable(self, inputs: Inputs) -> None:
        """Any will do."""

    def require_writable(self, paths: Sequence[str | None]) -> None:
        """Any will do. That there are some means that the input will be read again."""
        self._writes_rows = any(paths)

    def begin(self, identity: Any) -> None:
        self.workspace.begin(identity)

    def choose_shingle(self, corpus: Corpus, rules: TextRules) -> Shingle:
        return choose_shingle((batch.texts for batch in corpus.batches()), rules)

    def hash(
        self,
        inputs: Inputs,
        hasher: Hasher,
        indexed: DigestedTexts | None,
        scanner: Scanner | None = None,
    ) -> "LocalTexts":
        stores = self._read(inputs, hasher, scanner, None)
        reference = Store.of_arrays(*indexed) if indexed else stores.get("reference")
        sides = inputs, stores["input"], reference
        return LocalTexts(*sides, hasher.criteria, self.workspace, self.threads, hasher)

    def store(self, inputs: Inputs, read_vectors: VectorReader | None) -> "LocalInputs":
        stores = self._read(inputs, None, None, read_vectors).items()
        corpora = [LocalCorpus(*named, self.workspace, self.threads) for named in stores]
        return LocalInputs(inputs, corpora, self.workspace, self.threads)

    def _read(
        self,
        inputs: Inputs,
        hasher: Hasher | None,
        scanner: Scanner | None,
        read_vectors: VectorReader | None,
    ) -> dict[str, Store]:
        store = partial(
            store_corpus,
            hasher=hasher,
            rules=inputs.rules.columns,
            workspace=self.workspace,
            threads=self.threads,
            read_vectors=read_vectors,
        )
        stores = {}
        if inputs.reference:
            stores["reference"] = store("reference", inputs.reference, keep=KeepRule())
        stores["input"] = store(
            "input", inputs.corpus, keep=self.keep, scanner=scanner, will_reread=self._writes_rows
        )
        return stores


@dataclass
class LocalInputs:
    """`StoredInputs` on this machine."""

    inputs: Inputs
    corpora: list[LocalCorpus]
    workspace: Workspace
    threads: int

    def hash(self, hasher: VectorHasher, indexed: DigestedTexts | None) -> "LocalVectors":
        stores = [corpus.hashed(hasher) for corpus in self.corpora]
        own = stores.pop()
        reference = Store.of_arrays(*indexed) if indexed else next(iter(stores), None)
        sides, threads = (self.inputs, own, reference), self.threads
        return LocalVectors(*sides, hasher.criteria, self.workspace, threads, hasher)


@dataclass
class LocalRows(ABC):
    """What all methods share of `HashedRows` on one machine."""

    inputs: Inputs
    input_store: Store
    reference_store: Store | None
    criteria: Criteria
    workspace: Workspace
    threads: int

    @property
    def input(self) -> RowMetadata:
        return self.input_store.metadata

    @property
    def reference(self) -> RowMetadata | None:
        return self.reference_store.metadata if self.reference_store else None

    @property
    def shingle(self) -> Shingle | None:
        return None

    @property
    def vector_weight(self) -> int:
        return 0

    @property
    def working_memory(self) -> int:
        return self.workspace.working_memory(sum(len(it.metadata.sizes) for it in self._stores))

    def group(self, copies: Copies) -> Array:
        return self.workspace.stage("groups", lambda: self._group(copies.is_distinct))["groups"]

    def verify(
        self, work: Callable[[Block, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        return ordered_map(lambda job: work(self.block(job), job), jobs, self.threads)

    @abstractmethod
    def block(self, job: Job) -> Block:
        """What the method needs to verify a job."""

    def texts(self, rows: Array) -> pa.Array:
        pieces: list[bytes | memoryview] = []
        for store in self._stores:
            size = len(store.metadata.sizes)
            own = rows[(rows >= 0) & (rows < size)]
            if store.holds(own):
                pieces += store.texts(own)
            else:
                pieces += pick_texts(self.inputs.corpus.batches(), own)
                self.inputs.corpus.require_unchanged()
            rows = rows - size
        return strings_from_pieces(pieces)

    def other_columns(self, rows: Array, columns: Sequence[InputColumns]) -> list[RowValues]:
        corpus, reference = self.inputs.corpus, self.inputs.reference
        files, values = len(corpus.inputs), []
        offset = len(self.reference.sizes) if self.reference else 0
        if reference is not None:
            inputs = zip(reference.whole_shards(), columns[files:], strict=True)
            values = read_other_columns(reference.records(), inputs, rows[rows < offset])
        held = self.input_store.batches
        blocks = corpus.records() if held is None else (batch.records for batch in held)
        inputs = zip(corpus.whole_shards(), columns[:files], strict=True)
        values += read_other_columns(blocks, inputs, rows[len(values) :] - offset)
        for each in self.inputs.corpora:
            each.require_unchanged()
        return values

    def write_rows(self, outputs: Outputs, path: str, rows: Array) -> None:
        corpus, places = self.inputs.corpus, self.input_store.places
        if places and places.has_all:
            every = np.broadcast_to(True, int(rows.sum()))
            outputs.write_kept(path, corpus, every, blocks=places.records(rows, self.threads))
        else:
            outputs.write_kept(path, corpus, rows, batches=self.input_store.batches)

    @property
    def _stores(self) -> list[Store]:
        return [store for store in (self.reference_store, self.input_store) if store]

    def _group(self, taking_part: Array) -> Mapping[str, Array]:
        sketches = joined([store.sketches for store in self._stores])
        memory = self.working_memory // self.threads
        count = partition_count(len(taking_part) * BYTES_PER_SORTED_ROW, memory)
        tasks = list(product(range(self.input_store.bands), range(count)))

        def link(task: tuple[int, int]) -> Array:
            band, partition = task
            keys = (run for store in self._stores for run in store.band_keys(band))
            entries = collisions(keys, taking_part, partition, count)
            edges = link_buckets(entries, sketches, self.criteria.sketch_limit, memory // 2)
            advance(1)
            return edges

        with stage("Grouping", len(tasks)) as advance:
            return {"groups": components(len(taking_part), ordered_map(link, tasks, self.threads))}


@dataclass
class LocalTexts(LocalRows):
    """Documents whose blocks are made again from their texts, for each job."""

    hasher: Hasher

    @property
    def shingle(self) -> Shingle | None:
        return self.hasher.shingle

    def block(self, job: Job) -> Block:
        self._expect(job)
        return self.hasher.block(self.texts(job.documents), _threads_for(job, self.threads))

    def _expect(self, job: Job) -> None:
        purpose = f"to verify {len(job.documents):,} documents that resemble each other"
        self.workspace.expect(job.weight * self.hasher.growth, purpose)


@dataclass
class LocalVectors(LocalTexts):
    """Documents whose blocks are made from their texts and their stored vectors."""

    hasher: VectorHasher

    @property
    def vector_weight(self) -> int:
        return self.hasher.vector_weight

    def group(self, copies: Copies) -> Array:
        """Not recorded for a killed run, since the digests are not."""
        return self._group(copies.is_distinct)["groups"]

    def verify(
        self, work: Callable[[Block, Job], Outcome], jobs: Sequence[Job]
    ) -> Iterator[Outcome]:
        threads = affordable_threads(self.workspace, self.threads)
        return ordered_map(lambda job: work(self.block(job), job), jobs, threads)

    def block(self, job: Job) -> Block:
        self._expect(job)
        threads = _threads_for(job, affordable_threads(self.workspace, self.threads))
        return self.hasher.block(self.texts(job.documents), threads, self._vectors(job.documents))

    def _vectors(self, rows: Array) -> Array:
        parts = []
        for store in self._stores:
            size = len(store.metadata.sizes)
            parts.append(store.vectors.take(rows[(rows >= 0) & (rows < size)]))
            rows = rows - size
        return stacked(parts)


def _threads_for(job: Job, threads: int) -> int:
    """One large group would otherwise leave the other cores idle."""
    return threads if job.weight > 2 * JOB_BYTES else 1
